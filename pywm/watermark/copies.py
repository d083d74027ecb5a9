"""Marking all the modules of a build, in memory, for several values of w."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from importlib.util import MAGIC_NUMBER
from itertools import chain
from pathlib import Path
from types import CodeType
from typing import NamedTuple

from pywm.base.arguments import Progress, quiet
from pywm.base.errors import InputError, OutputError
from pywm.base.key import Key
from pywm.base.parallel import batched, parallel_map
from pywm.base.text import Remark, listed
from pywm.carriers.branches.bits import Bits
from pywm.carriers.branches.write import Encoder, SourceEncoder
from pywm.carriers.graphs.read import examine
from pywm.carriers.graphs.write import inject
from pywm.carriers.graphs.write.planner import Demand, ModulePlan
from pywm.carriers.pieces import split
from pywm.codec import Form
from pywm.containers.releases import bundles
from pywm.cpython import pyc, reader
from pywm.watermark.build import Build
from pywm.watermark.evidence import Evidence
from pywm.watermark.scan import Wanted, scan

_BATCH_BYTES = 150_000


@dataclass
class MarkedCopy:
    """The modules of one copy, before they are written."""

    payload: EncodedMark
    modules: dict[str, bytes]
    """By their names in the input."""
    graphs: list[Placement] = field(default_factory=list)
    sites: dict[str, ModuleSites] = field(default_factory=dict)
    """For each module that carries anything."""
    notes: list[str] = field(default_factory=list)
    """What could not be marked, and why."""

    @property
    def site_ids(self) -> set[int]:
        return set[int]().union(*(module.set_ids for module in self.sites.values()))


def mark_copies(build: Build, ws: Sequence[int], jobs: int, progress: Progress) -> list[MarkedCopy]:
    """Return a copy for each w. Several at once share the parsing of the source."""
    payloads = [_payload(build, w) for w in ws]
    copies = [MarkedCopy(payload, dict(build.unmarked)) for payload in payloads]
    tasks = [
        build.task(name) for name in build.unmarked if name in build.encoded or name in build.plans
    ]
    work = partial(mark_modules, build.style, payloads)
    batches = batched(tasks, Task.size, _BATCH_BYTES // len(ws))
    marked = chain.from_iterable(parallel_map(work, batches, jobs))
    for done, module in enumerate(marked, start=1):
        for copy, data, sites in zip(copies, module.versions, module.sites, strict=True):
            copy.modules[module.name] = data
            copy.sites[module.name] = sites
            copy.graphs += module.graphs
            copy.notes += module.notes
        progress("Marking", done, len(tasks))
    return copies


def remarks_on_size(build: Build, copy: MarkedCopy) -> list[str]:
    """Say so if the smallest mark that was asked for takes more than the budget."""
    budget = build.options.budget
    added = sum(map(len, copy.modules.values())) - build.original_size
    if not (copy.graphs and 100 * added / build.original_size > budget > 0):
        return []
    mark = "a mark in every module" if build.options.per_module else "the smallest default mark"
    return [Remark(f"this program is small, so {mark} adds more than --budget {budget:g}%")]


def _payload(build: Build, w: int) -> EncodedMark:
    if build.key is None:
        return EncodedMark(w, [w], 0)
    return EncodedMark(w, split(w, build.key), Bits(build.key).pattern(w))


@dataclass(frozen=True)
class Placement:
    """Where one graph went."""

    module: str
    function: str
    form: str
    live: bool


class EncodedMark(NamedTuple):
    """One w, as each carrier takes it."""

    w: int
    numbers: Sequence[int]
    pattern: int


class Style(NamedTuple):
    """What all modules of a build are marked with."""

    key: Key
    demand: Demand
    form: Form | None
    optimize: int
    affordable_cost: float = 0
    """In run time, for any one site."""
    is_recorded: bool = False
    """Whether a ledger will hold the sites, so that all copies had better have the same."""


class Task(NamedTuple):
    name: str
    shipped_name: str
    data: bytes
    """The module as an unmarked .pyc file."""
    source: bytes | None
    """Given if its branches are to be spelled."""
    as_source: bool
    plan: ModulePlan | None
    heats: Mapping[str, int]
    """Of its functions, by qualified name."""

    def size(self) -> int:
        return len(self.data)


class ModuleSites(NamedTuple):
    """The sites of one version of a module."""

    set_ids: frozenset[int] = frozenset()
    """Those that are spelled as the pattern says."""
    fixed: frozenset[tuple[int, bool]] = frozenset()
    """The id and bit of each other site, as it reads back."""


class MarkedModule(NamedTuple):
    name: str
    versions: list[bytes]
    """One for each payload."""
    graphs: list[Placement]
    """As they lie in the first version."""
    sites: list[ModuleSites]
    """One for each payload. They are empty if the module is not spelled."""
    notes: Sequence[str] = ()


def mark_modules(
    style: Style, payloads: Sequence[EncodedMark], tasks: list[Task]
) -> list[MarkedModule]:
    return [_mark_module(task, style, payloads) for task in tasks]


def speller_for(task: Task, style: Style, module: CodeType) -> Encoder:
    assert task.source is not None
    if task.as_source:
        return SourceEncoder(task.source, module, Bits(style.key))
    return Encoder(task.source, module, Bits(style.key), style.optimize)


def _mark_module(task: Task, style: Style, payloads: Sequence[EncodedMark]) -> MarkedModule:
    module = pyc.load(task.data)
    encoder = None if task.source is None else speller_for(task, style, module)
    if encoder:
        encoder.drop_costly(task.heats, style.affordable_cost)
        if style.is_recorded:
            encoder.drop_unsteady()

    @cache
    def version_for(pattern: int) -> tuple[inject.Template, ModuleSites, list[str]]:
        if encoder is None:
            return _template(task, style, module, module), ModuleSites(), []
        encoded = encoder.encode(pattern)
        sites = ModuleSites(encoded.set_ids, encoded.fixed)
        if task.as_source:
            return inject.Template(encoded.text), sites, encoded.notes
        return _template(task, style, module, encoded.code), sites, encoded.notes

    # Without the bits that this module does not use, many recipients share a spelling.
    used = encoder.slots if encoder else 0
    templates, sites, notes = zip(*(version_for(p.pattern & used) for p in payloads), strict=True)
    versions = [
        each.fill(payload.numbers) for each, payload in zip(templates, payloads, strict=True)
    ]
    graphs = [Placement(task.shipped_name, s.host, s.form, s.live) for s in templates[0].slots]
    warnings = [f"{task.name}: {note}" for note in dict.fromkeys(chain.from_iterable(notes))]
    return MarkedModule(task.name, versions, graphs, list(sites), warnings)


def _template(task: Task, style: Style, module: CodeType, encoded: CodeType) -> inject.Template:
    if task.plan is None:
        return inject.Template(task.data if encoded is module else pyc.dump(encoded))
    plan = _moved(task.plan, module, encoded)
    return inject.build(task.name, encoded, plan, style.demand, style.form, style.key)


def _moved(plan: ModulePlan, module: CodeType, encoded: CodeType) -> ModulePlan:
    """Turning a branch keeps the order of functions, but not their indices among the constants."""
    paths = {
        old: new for (old, _), (new, _) in zip(pyc.walk(module), pyc.walk(encoded), strict=True)
    }
    return replace(plan, guarded={paths[host]: serials for host, serials in plan.guarded.items()})


def write_copy(build: Build, marked: MarkedCopy, copy: Path) -> None:
    """Write a copy, and check each of its files without running any."""
    release = build.release
    for name, data in marked.modules.items():
        if not _is_sound(build, name, data):
            raise _broken(build, f"{release.shipped_name(name)} would not load")
    members = bundles.with_metadata(release, marked.modules)
    release.write_copy(copy, members)
    bundles.renew_boot_script(release, copy, members)
    if release.path.suffix == ".spec":  # PyInstaller changes the bytes of each module.
        if not is_found_in(copy, build, marked):
            raise not_read_back(build)
    elif names := release.differences(copy, members):
        raise _broken(build, f"{listed(names, 3)} did not read back as written")
    if build.plans and not _hold_enough_graphs(build, marked):
        raise not_read_back(build)


def _is_sound(build: Build, name: str, data: bytes) -> bool:
    """Tell whether a module is as it would ship unmarked, or else loads as what its name says."""
    if data == build.unmarked[name]:
        return True
    if name in build.release.compiled:
        return _is_loadable(data)
    try:
        pyc.compile_source(data, name, optimize=0)
    except InputError:
        return False
    return True


def _is_loadable(data: bytes) -> bool:
    try:
        return data.startswith(MAGIC_NUMBER) and isinstance(pyc.load(data), CodeType)
    except (EOFError, ValueError, TypeError):
        return False


def is_found_in(copy: Path, build: Build, marked: MarkedCopy) -> bool:
    """Search a finished copy, as `trace` would."""
    assert build.key
    found = scan(copy, Wanted(sites=not build.plans), 1, quiet)
    evidence = Evidence(found, build.key, threshold=build.options.threshold)
    return evidence.is_certain(marked.payload.w, evidence.sites.counts(marked.site_ids))


def _hold_enough_graphs(build: Build, marked: MarkedCopy) -> bool:
    numbers, found = set(marked.payload.numbers), set[int]()
    for version, codes in (reader.read_pyc(marked.modules[name]) for name in build.plans):
        for code in codes:
            graphs = examine(code, version, build.style.demand.nodes // 2).intact
            found |= numbers & {graph.number for graph in graphs}
            if len(found) >= build.style.demand.needed:
                return True
    return False


def not_read_back(build: Build) -> OutputError:
    return _broken(build, "the mark did not read back")


def _broken(build: Build, fault: str) -> OutputError:
    return OutputError(f"{build.release.path}: {fault}, so nothing was written; please report this")
