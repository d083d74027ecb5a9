"""The search of a release's first finished copy, made with the code that `trace` uses.

pywm has to know which evidence is *fixed*, or the same in every copy of a release. To find out, it
writes one copy and searches that copy as it would search a leak. It then removes the new mark from
the findings. The evidence that remains is the fixed evidence.

Suppose that a release for Bob has Alice's zipped copy among its data files. The search opens the
zip file and finds her pieces. This run did not write those pieces, so they are listed in
`Inspection.inherited`. If they are enough to name Alice, `stamp` refuses the release, except in a
resale. If `stamp` does go ahead, the ledger records her pieces as fixed.
"""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from dataclasses import dataclass, replace
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

from pywm.base.errors import InputError, OutputError
from pywm.base.text import count, listed
from pywm.carriers.branches.bits import Bits, bit_of
from pywm.carriers.branches.count import Variant
from pywm.carriers.protocol import Draft, Piece, ScanOptions, Sites
from pywm.containers.unpacking import Binary, Bytecode, Found, unpack_stream
from pywm.cpython.pyc import is_bytecode
from pywm.watermark.build import Build
from pywm.watermark.copies import MarkedCopy
from pywm.watermark.read_back import is_readable, search_copy
from pywm.watermark.scan import Scan, scan_found, unpack_member


class MarkedFile(NamedTuple):
    """A file that pywm wrote into a copy."""

    build: Build
    name: str
    """The file's name in the input."""
    draft: Draft


class CopyLayout(NamedTuple):
    """The places of the files in a finished copy.

    A search reports each file by a *location*, such as "app.whl!app/cli.pyc". In this module, a
    file's *place* is its location without the path of the copy itself, such as "!app/cli.pyc".
    """

    marked: Mapping[str, MarkedFile]
    """The files that pywm wrote, by their places."""
    origin: Callable[[str], str]
    """A function that maps a place to the input file that it came from. Messages name that file."""


@dataclass(frozen=True)
class Inspection:
    """The findings of the search of a finished copy."""

    confirmed: MarkedCopy
    """The marked copy, without any pieces and sites that the search failed to find."""
    inherited: Scan
    """The pieces and sites that the input already had. Their locations name the input's files."""
    fixed_sites: Set[Variant]
    """The variants of the sites that this run did not set. Only `stamp` collects them."""
    tags: Set[bytes]
    """The tags of the prepared modules in the copy."""
    warnings: list[str]
    """Warnings of blanks that were left unfilled, and of files that the search could not open."""


def layout_of(build: Build, marked: MarkedCopy) -> CopyLayout:
    """Return the layout of a copy that `build.release` wrote."""
    release = build.release
    files = {
        place: MarkedFile(build, name, marked.drafts[name])
        for place, name in release.places().items()
        if name in marked.drafts
    }
    return CopyLayout(files, release.origin)


def inspect_copy(
    build: Build, marked: MarkedCopy, copy: Path, layout: CopyLayout, jobs: int
) -> Inspection:
    """Search a finished copy, and refuse it unless its mark can be read."""
    root, found = search_copy(build, marked, copy, jobs, with_sites=build.is_recorded)

    def origin(location: str) -> str:
        return layout.origin(location.removeprefix(root))

    # A piece is this copy's own if pywm wrote it into the file where it was found.
    inherited = _search_unmarked(layout.marked.values(), build, jobs)
    own_pieces: dict[int, set[int]] = defaultdict(set)  # By the id of the draft.
    for piece in found.pieces:
        file = _file_around(piece.location.removeprefix(root), layout)
        if file and piece.number in file.draft.pieces:
            own_pieces[id(file.draft)].add(piece.number)
        else:
            _add_piece(inherited, replace(piece, location=origin(piece.location)))

    # A site is this copy's own if pywm chose its variant, and the search found that same variant.
    own_sites: dict[int, set[int]] = defaultdict(set)
    fixed: set[Variant] = set()
    if build.key and build.is_recorded:
        site_id = cache(Bits(build.key).site_id)
        for location, sites in found.sites.items():
            variants = {(site_id(site.description), site.bit) for site in sites}
            file = layout.marked.get(location.removeprefix(root))
            if file and file.draft.sites and file.draft.sites.set_ids:
                set_ids, also_fixed = file.draft.sites
                meant = {(each, bit_of(marked.payload.pattern, each)) for each in set_ids}
                own_sites[id(file.draft)].update(each for each, _ in variants & meant)
                fixed |= variants - meant | also_fixed
            else:
                inherited.sites.setdefault(origin(location), []).extend(sites)
                fixed |= variants

    drafts = {}
    for name, draft in marked.drafts.items():
        found_ids = own_sites[id(draft)] if build.is_recorded else None
        drafts[name] = _narrowed(draft, own_pieces[id(draft)], found_ids)
    confirmed = MarkedCopy(marked.payload, drafts)
    if build.is_recorded and not (build.needs_pieces or marked.pieces):
        # The sites must reach the threshold for a ledger with a single recipient. The number that
        # `trace` will count depends on the ledger, so `stamp` reports that number separately.
        is_enough = confirmed.site_count >= build.threshold.sites_needed(1)
    else:
        is_enough = is_readable(found, build, marked)
    if not is_enough:
        raise _unreadable_mark(build, marked, found)
    return Inspection(confirmed, inherited, fixed, found.tags, list(_warnings(found, origin)))


def _file_around(place: str, layout: CopyLayout) -> MarkedFile | None:
    """Return the marked file at `place`, or else the marked native program that contains it."""
    file = layout.marked.get(place)
    while not file and "!" in place:
        place = place.rpartition("!")[0]
        outer = layout.marked.get(place)
        if outer and outer.name not in outer.build.surveyed:
            file = outer
    return file


def _add_piece(scan: Scan, piece: Piece) -> None:
    (scan.constants if piece.form == "string" else scan.graphs).append(piece)


def _search_unmarked(files: Iterable[MarkedFile], build: Build, jobs: int) -> Scan:
    """Search the original versions of the marked files, to find any mark that the new mark hides.

    The new mark can hide an earlier mark in two ways:

    - Setting a site overwrites the variant that an earlier branch mark gave it.
    - The first copy may be for Alice, while the input already holds one of her pieces. pywm may
      then write the same piece again. The search of the copy would mistake the old piece for the
      new piece.
    """

    def contents() -> Iterator[Found]:
        for owner, name, draft in {id(file.draft): file for file in files}.values():
            location, data = owner.release.location(name), owner.unmarked[name]
            if build.is_recorded and draft.sites and draft.sites.set_ids:
                yield Bytecode(location, owner.surveyed[name].data)
            if not draft.pieces:
                continue
            if name in owner.native.with_blanks:
                yield from unpack_member(owner.release, name)
            elif not is_bytecode(name):
                yield Binary(location, [data])  # Source holds no graphs, but it can hold strings.
            else:
                yield from unpack_stream(location, BytesIO(data))

    return (
        scan_found(contents(), ScanOptions(sites=build.is_recorded), jobs) if build.key else Scan()
    )


def _narrowed(draft: Draft, pieces: Set[int], site_ids: Set[int] | None) -> Draft:
    """Return a draft with only `pieces` and `site_ids`. If `site_ids` is None, all sites stay."""
    placed = zip(draft.graphs, draft.pieces, strict=False)  # The pieces of strings come last.
    sites = draft.sites
    if sites and site_ids is not None:
        sites = Sites(frozenset(site_ids), sites.fixed)
    return replace(
        draft,
        pieces=[piece for piece in draft.pieces if piece in pieces],
        graphs=[graph for graph, piece in placed if piece in pieces],
        sites=sites,
    )


def _warnings(found: Scan, origin: Callable[[str], str]) -> Iterator[str]:
    if found.blanks:
        names = list(dict.fromkeys(map(origin, found.blanks)))
        yield (
            f"{listed(names, 5)}: will ship with blanks that pywm did not fill, so a leak of that "
            "names nobody; pywm fills them only in the modules and native files that it marks"
        )
    gaps = [f"{origin(location)} ({reason})" for location, reason in found.unreadable]
    if found.unrepaired:
        gaps.append(f"{count(found.unrepaired, 'function')} that may hold damaged graphs")
    if gaps:
        yield (
            f"could not search {listed(gaps, 3)}; if a marked copy is in there, whoever unpacks "
            "it can leak it, and that copy's recipient would be named"
        )


def _unreadable_mark(build: Build, marked: MarkedCopy, found: Scan) -> Exception:
    """Return the error that explains why the search did not read the mark."""
    path, needed = build.release.path, build.quota.needed
    causes = [note for draft in marked.drafts.values() for note in draft.notes]
    causes += [f"{os.path.basename(where)}: {reason}" for where, reason in found.unreadable]
    written = len(set(marked.pieces))
    if build.needs_pieces and written < needed:
        return InputError(
            f"{path}: has room for only {count(written, 'different piece')} of the {needed} that "
            "it takes to read w; mark more modules, or give their source",
            *causes,
        )
    if not (build.needs_pieces or build.is_recorded):
        return InputError(
            f"{path}: `pywm verify` would not find the mark, since too many of the sites cannot "
            "be set; let some modules be compiled and carry graphs, or use `pywm stamp`, whose "
            "ledger says which sites count",
            *causes,
        )
    fault = f"{path}: the mark did not read back, so nothing was written; please report this"
    return OutputError(fault, *causes)
