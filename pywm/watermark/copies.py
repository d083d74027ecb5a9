"""Making copies from a `Build`.

`mark_copies` marks the files in memory, and `write_copy` writes one copy. `search_copy` and
`read_back` then make sure that its mark can be read.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from pywm.base.arguments import Progress
from pywm.base.errors import InputError, OutputError
from pywm.base.parallel import batched, parallel_map
from pywm.base.text import Detail, count, listed
from pywm.base.threshold import HIGHEST_MAX_ERROR, Threshold
from pywm.carriers.branches.bits import Bits, bit_of, slot
from pywm.carriers.pieces import Pool, split
from pywm.carriers.protocol import Draft, Payload, Placement, Sites, Wanted, Writer
from pywm.containers.releases import bundles
from pywm.containers.releases.release import Patched
from pywm.containers.unpacking import Binary, Bytecode, Found, Source, list_folders, unpack_stream
from pywm.cpython import pyc
from pywm.watermark.build import Build
from pywm.watermark.evidence import Evidence
from pywm.watermark.scan import Scan, scan_found

_BATCH_BYTES = 150_000
"""About how many bytes a worker gets to mark at a time, over all the copies."""
_SAMPLED_SITES = 20
"""The most sites that `read_sample` has to find.

The branch writer has read each site back already. The sample only shows that nothing undid its
work.
"""


@dataclass(frozen=True)
class MarkedCopy:
    """One copy, before it is written."""

    payload: Payload
    drafts: dict[str, Draft]
    """The draft of each file that pywm writes, by the file's name in the input."""

    @property
    def graphs(self) -> list[Placement]:
        return [graph for draft in self.drafts.values() for graph in draft.graphs]

    @property
    def pieces(self) -> list[int]:
        return [piece for draft in self.drafts.values() for piece in draft.pieces]

    @property
    def constants(self) -> dict[str, int]:
        """The number of blanks that were filled, for each file that had any."""
        counts = {
            name: len(draft.pieces) - len(draft.graphs) for name, draft in self.drafts.items()
        }
        return {name: filled for name, filled in counts.items() if filled}

    @property
    def sites(self) -> dict[str, Sites]:
        return {name: draft.sites for name, draft in self.drafts.items() if draft.sites}

    @property
    def site_ids(self) -> set[int]:
        """The ids of all the sites that were set."""
        return set[int]().union(*(sites.set_ids for sites in self.sites.values()))

    @property
    def site_count(self) -> int:
        """The number of sites that were set. Sites that share a slot of the pattern count once."""
        return len(set(map(slot, self.site_ids)))

    @property
    def size(self) -> int:
        """The size of the modules. Native files do not count."""
        return sum(len(draft.data) for draft in self.drafts.values())


class _Task(NamedTuple):
    """One file for a worker to mark, with its writers in order."""

    name: str
    data: bytes
    writers: list[Writer]


def mark_copies(build: Build, ws: Sequence[int], jobs: int, progress: Progress) -> list[MarkedCopy]:
    """Return a copy for each w, marked in memory. The source is parsed once for them all."""
    payloads = [_payload(build, w) for w in ws]
    unmarked = {name: Draft(data) for name, data in build.unmarked.items()}
    copies = [MarkedCopy(payload, dict(unmarked)) for payload in payloads]
    tasks = []
    for name, data in build.unmarked.items():
        if writers := [plan[name] for plan in build.plans if name in plan]:
            tasks.append(_Task(name, data, writers))
    batches = batched(tasks, lambda task: len(task.data), _BATCH_BYTES // len(ws))
    results = chain.from_iterable(parallel_map(partial(_mark_files, payloads), batches, jobs))
    for done, (task, drafts) in enumerate(zip(tasks, results, strict=True), start=1):
        for copy, draft in zip(copies, drafts, strict=True):
            copy.drafts[task.name] = draft
        progress("Marking", done, len(tasks))
    return copies


def _payload(build: Build, w: int) -> Payload:
    if build.key is None:
        return Payload(w, [w], 0)
    return Payload(w, split(w, build.key), Bits(build.key).pattern(w))


def _mark_files(payloads: Sequence[Payload], tasks: list[_Task]) -> list[list[Draft]]:
    results = []
    for task in tasks:
        drafts = [Draft(task.data)] * len(payloads)
        for writer in task.writers:
            drafts = writer.write(drafts, payloads)
        results.append(drafts)
    return results


def notes_on(build: Build, copies: Sequence[MarkedCopy]) -> Iterator[str]:
    """Yield notes on what could not be marked, and on why a mark exceeds the budget."""
    drafts = (draft for copy in copies for draft in copy.drafts.values())
    yield from dict.fromkeys(note for draft in drafts for note in draft.notes)
    size = copies[0].size + build.native_size
    budget, growth = build.demand.percent, size / max(1, build.original_size) - 1
    if copies[0].graphs and 100 * growth > budget > 0:
        cause = "this program is small, so the smallest default mark"
        if build.demand.per_module:
            cause = "this program is small, so a mark in every module"
        elif build.demand.budget is None and len({graph.module for graph in copies[0].graphs}) > 1:
            cause = "these modules are small, so a mark that names the recipient of each"
        yield Detail(f"{cause} adds more than --budget {budget:g}%")


def refuse_untraceable(build: Build, marked: MarkedCopy, recipients: int) -> None:
    """Refuse a program that has no pieces, unless its sites can name one of `recipients`."""
    needed = build.threshold.sites_needed(recipients)
    for names in build.release.programs or [frozenset(marked.drafts)]:
        drafts = {name: draft for name, draft in marked.drafts.items() if name in names}
        program = MarkedCopy(marked.payload, drafts)
        if build.release.programs and not program.sites:
            continue  # Nothing in it is marked, which reading it back will say by name.
        if not program.pieces and program.site_count < needed:
            advice = "mark more modules, or let some be compiled and carry graphs"
            if program.site_count >= Threshold(HIGHEST_MAX_ERROR).sites_needed(recipients):
                advice += ", or accept a higher risk with --max-error"
            raise InputError(
                f"{build.release.path}: too small to be traced by its branches alone, with "
                f"{count(program.site_count, 'site')} where {needed} are needed; {advice}",
                *build.obstacles,
            )


def write_copy(
    build: Build, marked: MarkedCopy, copy: Path, data_files: Mapping[str, bytes] | None = None
) -> None:
    """Write a copy, and check each of its files without running any.

    `data_files` replace other members of the release. The caller then searches the copy, with
    `inspect_copy` if it is the release's first, and otherwise with `read_back`.
    """
    release = build.release
    files, patched = {}, {}
    for name, draft in marked.drafts.items():
        if filler := build.native.with_blanks.get(name):
            patched[name] = Patched(draft.patches, filler.crc_of(draft))
        else:
            files[name] = draft.render()
    for name, data in files.items():
        known_to_load = build.unmarked[name], marked.drafts[name].compiled_text
        if data not in known_to_load and not _loads(release.shipped_name(name), data):
            raise _broken(build, f"{release.shipped_name(name)} would not load")
    members = bundles.with_metadata(release, {**patched, **files, **(data_files or {})})
    release.write_copy(copy, members)
    bundles.renew_boot_script(release, copy, members)
    if release.keeps_bytes and (names := release.differences(copy, members)):
        raise _broken(build, f"{listed(names, 3)} did not read back as written")


def search_copy(
    build: Build, marked: MarkedCopy, copy: Path, jobs: int = 1, *, with_sites: bool = False
) -> tuple[str, Scan]:
    """Search a finished copy as `trace` would.

    Return the prefix that all its locations have, and the scan. Sites are read if `with_sites` is
    set, or if they alone carry the mark.
    """
    with_sites = with_sites or not (build.needs_pieces or marked.pieces)
    wanted = Wanted(sites=with_sites) if build.key else Wanted(graph_bits=None)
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

    Such a copy differs from the first only in its mark, so a sample is enough wherever `write_copy`
    has compared the written bytes.
    """
    if build.release.keeps_bytes:
        read_sample(build, marked)
    elif not is_readable(search_copy(build, marked, copy)[1], build, marked):
        raise _broken(build, "the mark did not read back")


def read_sample(build: Build, marked: MarkedCopy) -> Scan:
    """Search enough of the marked files in memory to show that each carrier did its work."""
    found = Scan()
    for plan in build.plans:
        found.add(_read_back(build, marked, plan.keys()))
    return found


def _loads(name: str, data: bytes) -> bool:
    """Tell whether a .pyc file would load, or a source file would compile."""
    if pyc.is_bytecode(name):
        return pyc.is_loadable(data)
    try:
        pyc.compile_source(data, name, optimize=0)
    except InputError:
        return False
    return True


def _read_back(build: Build, marked: MarkedCopy, files: Collection[str]) -> Scan:
    """Search one carrier's files, smallest first, until they have given enough pieces and sites.

    Raise `OutputError` if they never do.
    """
    written = MarkedCopy(marked.payload, {name: marked.drafts[name] for name in files})
    pieces, site_ids = set(written.pieces), written.site_ids
    # `pieces` and `site_ids` hold what is still unread. This many of each may stay unread.
    spare_pieces = max(0, len(pieces) - build.demand.needed)
    spare_sites = max(len(site_ids) - _SAMPLED_SITES, len(site_ids) // 2)
    sample = Scan()
    for name in sorted(files, key=lambda name: len(marked.drafts[name].data)):
        draft = marked.drafts[name]
        wants_pieces = len(pieces) > spare_pieces and bool(draft.pieces)
        wants_sites = len(site_ids) > spare_sites and bool(draft.sites and draft.sites.set_ids)
        if not (wants_pieces or wants_sites):
            continue
        shipped = build.release.shipped_name(name)
        wanted = Wanted(build.demand.nodes // 2, wants_pieces, wants_sites)
        found = scan_found([_as_found(shipped, draft, name in build.native.with_blanks)], wanted)
        pieces -= {piece.number for piece in found.pieces}
        for site in found.sites.get(shipped, ()):
            assert build.key
            site_id = Bits(build.key).site_id(site.description)
            if site.bit == bit_of(marked.payload.pattern, site_id):
                site_ids.discard(site_id)
        sample.add(found)
    if len(pieces) > spare_pieces or len(site_ids) > spare_sites:
        raise _broken(build, "the mark did not read back")
    return sample


def _as_found(name: str, draft: Draft, is_native: bool) -> Found:
    """Return a draft in the form that a search takes. A native file gives only its patches."""
    if is_native:
        return Binary(name, [patch for _, patch in draft.patches])
    data = draft.render()
    return Bytecode(name, data) if pyc.is_bytecode(name) else Source(name, data)


def _broken(build: Build, fault: str) -> OutputError:
    return OutputError(f"{build.release.path}: {fault}, so nothing was written; please report this")
