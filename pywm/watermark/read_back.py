"""Reading a new mark back: from a finished copy, or from a sample of its files in memory."""

from collections.abc import Collection
from pathlib import Path

from pywm.carriers.branches.bits import Bits, bit_of
from pywm.carriers.pieces import Pool
from pywm.carriers.protocol import Draft, ScanOptions
from pywm.containers.unpacking import Binary, Bytecode, Found, Source, list_folders, unpack_stream
from pywm.cpython import pyc
from pywm.watermark.build import Build
from pywm.watermark.copies import MarkedCopy, broken_copy
from pywm.watermark.evidence import Evidence
from pywm.watermark.scan import Scan, scan_found

_SAMPLED_SITES = 20
"""The most sites that `read_sample` has to find.

The branch writer has read each site back already. The sample only shows that nothing undid its
work.
"""


def search_copy(
    build: Build, marked: MarkedCopy, copy: Path, jobs: int = 1, *, with_sites: bool = False
) -> tuple[str, Scan]:
    """Search a finished copy as `trace` would.

    Return the prefix that all its locations have, and the scan. Sites are read if `with_sites` is
    set, or if they alone carry the mark.
    """
    with_sites = with_sites or not (build.needs_pieces or marked.pieces)
    wanted = ScanOptions(sites=with_sites) if build.key else ScanOptions(graph_bits=None)
    if copy.is_dir():
        return str(copy), scan_found(list_folders([str(copy)]), wanted, jobs)
    # The search goes by a file's name too, and a staged copy does not have its name yet.
    name = build.release.output_name
    with copy.open("rb") as file:
        return name, scan_found(unpack_stream(name, file), wanted, jobs)


def is_readable(found: Scan, build: Build, marked: MarkedCopy) -> bool:
    """Tell whether a search of the copy gives its w.

    A copy with pieces must give w as `extract` reads it. A copy with only sites must pass as in
    `verify` or, when stamping, as in `trace`.
    """
    w = marked.payload.w
    if build.key is None:
        return any(piece.number == w for piece in found.graphs)
    if build.needs_pieces or marked.pieces:
        return w in Pool((piece.number for piece in found.pieces), build.key).open()
    evidence = Evidence(found, build.key, threshold=build.threshold)
    counted = marked.site_ids if build.is_recorded else None
    return evidence.is_certain(w, evidence.sites.counts(counted))


def read_back(build: Build, marked: MarkedCopy, copy: Path) -> None:
    """Check that the mark can be read in a copy other than the first.

    Such a copy differs from the first only in its mark. A sample is enough if `write_copy` has
    compared the written bytes. Otherwise the whole copy is searched.
    """
    if build.release.keeps_bytes:
        read_sample(build, marked)
    elif not is_readable(search_copy(build, marked, copy)[1], build, marked):
        raise broken_copy(build, "the mark did not read back")


def read_sample(build: Build, marked: MarkedCopy) -> Scan:
    """Search enough of the marked files in memory to show that each carrier did its work."""
    found = Scan()
    for plan in build.plans:
        found.add(_read_back(build, marked, plan.keys()))
    return found


def _read_back(build: Build, marked: MarkedCopy, files: Collection[str]) -> Scan:
    """Search one carrier's files, smallest first, until they have given enough pieces and sites.

    Raise `OutputError` if they never do.
    """
    written = MarkedCopy(marked.payload, {name: marked.drafts[name] for name in files})
    pieces, site_ids = set(written.pieces), written.site_ids
    # `pieces` and `site_ids` hold what is still unread. This many of each may stay unread.
    spare_pieces = max(0, len(pieces) - build.quota.needed)
    spare_sites = max(len(site_ids) - _SAMPLED_SITES, len(site_ids) // 2)
    sample = Scan()
    for name in sorted(files, key=lambda name: len(marked.drafts[name].data)):
        draft = marked.drafts[name]
        wants_pieces = len(pieces) > spare_pieces and bool(draft.pieces)
        wants_sites = len(site_ids) > spare_sites and bool(draft.sites and draft.sites.set_ids)
        if not (wants_pieces or wants_sites):
            continue
        shipped = build.release.shipped_name(name)
        wanted = ScanOptions(build.quota.nodes // 2, wants_pieces, wants_sites)
        found = scan_found([_as_found(shipped, draft, name in build.native.with_blanks)], wanted)
        pieces -= {piece.number for piece in found.pieces}
        for site in found.sites.get(shipped, ()):
            assert build.key
            site_id = Bits(build.key).site_id(site.description)
            if site.bit == bit_of(marked.payload.pattern, site_id):
                site_ids.discard(site_id)
        sample.add(found)
    if len(pieces) > spare_pieces or len(site_ids) > spare_sites:
        raise broken_copy(build, "the mark did not read back")
    return sample


def _as_found(name: str, draft: Draft, is_native: bool) -> Found:
    """Return a draft in the form that a search takes. A native file gives only its patches."""
    if is_native:
        return Binary(name, [patch for _, patch in draft.patches])
    data = draft.render()
    return Bytecode(name, data) if pyc.is_bytecode(name) else Source(name, data)
