"""Making copies from a `Build`.

`mark_copies` marks the files in memory, and `write_copy` writes one copy. `inspection` and
`read_back` then make sure that its mark can be read.
"""

from collections.abc import Iterator, Mapping, Sequence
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
from pywm.carriers.branches.bits import Bits, slot
from pywm.carriers.pieces import split
from pywm.carriers.protocol import Draft, Payload, Placement, Sites, Writer
from pywm.containers.releases import bundles
from pywm.containers.releases.release import Patched
from pywm.cpython import pyc
from pywm.watermark.build import Build

_BATCH_BYTES = 150_000
"""About how many bytes a worker gets to mark at a time, over all the copies."""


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
    budget, growth = build.quota.percent, size / max(1, build.original_size) - 1
    if copies[0].graphs and 100 * growth > budget > 0:
        cause = "this program is small, so the smallest default mark"
        if build.quota.per_module:
            cause = "this program is small, so a mark in every module"
        elif build.quota.budget is None and len({graph.module for graph in copies[0].graphs}) > 1:
            cause = "these modules are small, so making each of them traceable"
        whose = "the default budget of" if build.quota.budget is None else "--budget"
        yield Detail(f"{cause} adds more than {whose} {budget:g}%")


def refuse_untraceable(build: Build, marked: MarkedCopy, recipients: int) -> None:
    """Refuse a program that has no pieces, unless its sites can name one of `recipients`."""
    needed = build.threshold.sites_needed(recipients)
    for names in build.release.programs or [frozenset(marked.drafts)]:
        drafts = {name: draft for name, draft in marked.drafts.items() if name in names}
        program = MarkedCopy(marked.payload, drafts)
        if build.release.programs and not program.sites:
            continue  # This executable has no mark. The search of the copy will report that.
        if not program.pieces and program.site_count < needed:
            advice = (
                "let some modules be compiled, or start from source that `pywm prepare` has written"
            )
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
            raise broken_copy(build, f"{release.shipped_name(name)} would not load")
    members = bundles.with_metadata(release, {**patched, **files, **(data_files or {})})
    release.write_copy(copy, members)
    bundles.renew_boot_script(release, copy, members)
    if release.keeps_bytes and (names := release.differences(copy, members)):
        raise broken_copy(build, f"{listed(names, 3)} did not read back as written")


def _loads(name: str, data: bytes) -> bool:
    """Tell whether a .pyc file would load, or a source file would compile."""
    if pyc.is_bytecode(name):
        return pyc.is_loadable(data)
    try:
        pyc.compile_source(data, name, optimize=0)
    except InputError:
        return False
    return True


def broken_copy(build: Build, fault: str) -> OutputError:
    return OutputError(f"{build.release.path}: {fault}, so nothing was written; please report this")
