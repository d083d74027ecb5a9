"""Searching files for graphs and sites. This takes no key; what they mean is decided afterwards."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from math import ceil
from typing import NamedTuple

from pywm.base import limits
from pywm.base.arguments import Paths, Progress, as_paths, check_jobs, quiet
from pywm.base.errors import InputError, LimitExceeded
from pywm.base.parallel import batched, parallel_map
from pywm.carriers.branches.read import Site, find_sites
from pywm.carriers.graphs.read import Graph, Match, examine, repair
from pywm.carriers.pieces import GRAPH_BITS
from pywm.codec import Form
from pywm.containers.releases.release import Release
from pywm.containers.unpacking import (
    Bytecode,
    Commit,
    Found,
    Source,
    Unopened,
    Unreadable,
    list_folders,
    unpack,
    unpack_stream,
)
from pywm.cpython import reader, versions
from pywm.watermark.traits import Traits, traits_of

_BATCH_BYTES = 400_000
_TYPICAL_MODULE_BYTES = 10_000
_OPENING_BYTES = 1_000
"""Opening a file takes as long as searching this much bytecode."""
_ARCHIVE_SUFFIXES = {".whl", ".zip", ".pyz", ".pex", ".tar", ".tgz", ".gz", ".xz", ".bz2", ".exe"}
_ARCHIVE_SUFFIXES |= {".7z", ".deb", ".rpm", ".zst", ".conda", ".run", ".so"}
_TYPICAL_COMPRESSION = 3
_FEWEST_STEPS_PER_NODE = 20
_MOST_STEPS_PER_NODE = 400
_LARGEST_CLAIM = 2_000


@dataclass(frozen=True)
class Piece:
    """One graph, as found."""

    location: str
    """The module, with `!` after each archive around it."""
    sha256: str
    """Of that module."""
    function: str
    number: int
    form: Form
    strays: int
    """Foreign branches on its edges."""
    repaired: tuple[int, ...]
    """Nodes at which an edge was lost or led elsewhere."""


@dataclass
class Scan:
    """What was searched."""

    inputs: list[str] = field(default_factory=list)
    modules: int = 0
    sources: int = 0
    """Source files. They can hold sites, but no graphs."""
    unreadable: list[Unreadable] = field(default_factory=list)
    graphs: list[Piece] = field(default_factory=list)
    """Under any key or none."""
    unrepaired: int = 0
    """Functions that may hold damaged graphs, but that the limit on work left out."""
    broken: int = 0
    """Functions in source files that do not compile."""
    sites: dict[str, list[Site]] = field(default_factory=dict, repr=False)
    """By location."""
    traits: dict[str, list[Traits]] = field(default_factory=dict, repr=False)
    """By location, which several members of an archive can share."""
    commits: dict[str, Commit] = field(default_factory=dict, repr=False)
    """By location, for what was found in a git repository's history."""
    unopened: int = 0
    """PDFs and other typeset documents. They leave a search complete."""

    @property
    def complete(self) -> bool:
        """Whether everything that could hold code was searched."""
        return not (self.unreadable or self.unrepaired)

    def first_commit(self, locations: Iterable[str]) -> Commit | None:
        """Go by ancestry inside a repository, and by date only between repositories."""
        firsts: dict[str, Commit] = {}
        for location in sorted(locations, key=lambda location: self.commits[location].order):
            commit = self.commits[location]
            firsts.setdefault(location.partition(f"!{commit.name}")[0], commit)
        return min(firsts.values(), key=lambda commit: commit.date, default=None)

    def add(self, part: "Scan") -> None:
        self.modules += part.modules
        self.sources += part.sources
        self.broken += part.broken
        self.unopened += part.unopened
        self.unreadable += part.unreadable
        self.graphs += part.graphs
        self.commits |= part.commits
        for location, sites in part.sites.items():
            self.sites.setdefault(location, []).extend(sites)
        for location, traits in part.traits.items():
            self.traits.setdefault(location, []).extend(traits)


class Wanted(NamedTuple):
    """What to look for."""

    graph_bits: int | None = GRAPH_BITS
    """The graphs of numbers of this size. None stands for the intact graphs of any numbers."""
    graphs: bool = True
    sites: bool = False
    traits: bool = False


class _Place(NamedTuple):
    location: str
    sha256: str
    function: str

    def piece(self, match: Match) -> Piece:
        return Piece(self.location, self.sha256, self.function, *match)


_Damaged = list[tuple[_Place, Graph]]


def scan(paths: Paths, wanted: Wanted, jobs: int, progress: Progress) -> Scan:
    inputs = as_paths(paths)
    result = scan_found(_tasks(inputs), wanted, check_jobs(jobs), progress)
    result.inputs = inputs
    if result.unreadable and not (result.modules or (wanted.sites and result.sources)):
        (location, reason), *others = result.unreadable
        more = f" (and {len(others):,} more)" if others else ""
        raise InputError(f"{location}: {reason}{more}")
    if not result.modules and not result.sources:
        advice = "give a .pyc or .py file, or a folder, archive or program that holds some"
        if result.unopened:
            advice += "; if it is in a PDF or the like, save that as plain text"
        raise InputError(f"{', '.join(inputs)}: no Python found; {advice}")
    return result


def scan_found(
    tasks: Iterable[str | Found], wanted: Wanted, jobs: int = 1, progress: Progress = quiet
) -> Scan:
    """Scan what `unpack` found, and the files named by any strings among `tasks`."""
    result = Scan()
    damaged: _Damaged = []
    batches = batched(tasks, _guess_bytecode, _BATCH_BYTES)
    for part, more in parallel_map(partial(_scan_batch, wanted), batches, jobs):
        result.add(part)
        damaged += more
        progress("Searching", result.modules + result.sources, None)
    if wanted.graph_bits and damaged:
        _repair_all(damaged, wanted.graph_bits, result, jobs, progress)
    return result


def contents(paths: Paths) -> Iterator[Found]:
    return _opened(_tasks(as_paths(paths)))


def unpack_member(release: Release, name: str) -> Iterator[Found]:
    if release.sizes[name]:
        with release.open(name) as member:
            yield from unpack_stream(release.location(name), member)


def _scan_batch(wanted: Wanted, tasks: list[str | Found]) -> tuple[Scan, _Damaged]:
    result = Scan()
    damaged: _Damaged = []
    for found in _opened(tasks):
        try:
            if isinstance(found, Unreadable):
                result.unreadable.append(found)
            elif isinstance(found, Unopened):
                result.unopened += 1
            elif isinstance(found, Source):
                _scan_source(found, wanted, result)
            else:
                _scan_bytecode(found, wanted, result, damaged)
        except InputError as error:
            result.unreadable.append(Unreadable(found.location, str(error)))
    return result, damaged


def _scan_source(source: Source, wanted: Wanted, result: Scan) -> None:
    if not wanted.sites:
        result.sources += 1
        return
    from pywm.watermark import source_text  # `extract` starts sooner without it.

    is_source = not source.is_document
    for location, codes, broken, is_garbled, has_untried in source_text.read_source(source):
        sites = _study(location, codes, versions.running(), wanted, result)
        if is_garbled and not sites:
            result.unreadable.append(Unreadable(location, source_text.NOTHING_COMPILES))
        elif has_untried:
            result.unreadable.append(Unreadable(location, source_text.UNTRIED))
        is_source = is_source or is_garbled or any(code.is_function for code in codes)
        if is_source:
            result.broken += broken
        if source.commit:
            result.commits[location] = source.commit
    if is_source:
        result.sources += 1


def _scan_bytecode(module: Bytecode, wanted: Wanted, result: Scan, damaged: _Damaged) -> None:
    version, codes = reader.read_pyc(module.data)
    result.modules += 1
    if module.commit:
        result.commits[module.location] = module.commit
    digest = problem = ""
    # Marshal can give any number of functions one body, which is worth one look.
    for code in {id(code.bytecode): code for code in codes}.values() if wanted.graphs else ():
        try:
            findings = examine(code, version, wanted.graph_bits)
        except InputError as error:  # One bad function must not hide the rest of the module.
            problem = f"in {code.qualname}: {error}"
            continue
        if any(findings):
            digest = digest or hashlib.sha256(module.data).hexdigest()
            place = _Place(module.location, digest, code.qualname)
            result.graphs += [place.piece(match) for match in findings.intact]
            damaged += [(place, graph) for graph in findings.damaged]
    if problem:
        result.unreadable.append(Unreadable(module.location, problem))
    if wanted.sites:
        _study(module.location, codes, version, wanted, result)


def _study(
    location: str, codes: list[reader.Code], version: versions.Version, wanted: Wanted, result: Scan
) -> int:
    """Add a module's sites and traits to `result`, and return how many sites it has."""
    if sum(len(code.bytecode) // 2 + len(code.names) for code in codes) > limits.MODULE_UNITS:
        raise LimitExceeded("too much code in one module to weigh its branches; leave it out")
    sites = (site for code in codes for site in find_sites(code, version))
    if found := list(islice(sites, limits.MODULE_SITES)):
        result.sites.setdefault(location, []).extend(found)
    if next(sites, None):
        reason = (
            f"only its first {limits.MODULE_SITES:,} sites were read; split it and search again"
        )
        result.unreadable.append(Unreadable(location, reason))
    if wanted.traits:
        result.traits.setdefault(location, []).append(traits_of(codes, version))
    return len(found)


def _repair_all(damaged: _Damaged, bits: int, result: Scan, jobs: int, progress: Progress) -> None:
    """Share the run's allowance by size. If that spreads it too thin, take an even sample."""
    nodes = sum(_claim(graph) for _, graph in damaged)
    sample = damaged[:: ceil(nodes * _FEWEST_STEPS_PER_NODE / limits.REPAIR_STEPS)]
    result.unrepaired = len(damaged) - len(sample)
    per_node = limits.REPAIR_STEPS / sum(_claim(graph) for _, graph in sample)
    work = partial(_repair, bits, min(per_node, _MOST_STEPS_PER_NODE))
    known = set(result.graphs)
    for done, pieces in enumerate(parallel_map(work, sample, jobs), start=1):
        result.graphs += [piece for piece in pieces if piece not in known]
        known.update(pieces)
        progress("Repairing", done, len(sample))


def _claim(graph: Graph) -> int:
    """One vast function must not starve the rest."""
    return min(len(graph), _LARGEST_CLAIM)


def _repair(bits: int, steps_per_node: float, damaged: tuple[_Place, Graph]) -> list[Piece]:
    place, graph = damaged
    matches = repair(graph, bits, int(steps_per_node * _claim(graph)))
    return [place.piece(match) for match in matches]


def _tasks(inputs: list[str]) -> Iterator[str | Found]:
    """Leave a folder's files for the workers to open. Share out an archive by its modules."""
    for path in inputs:
        if not os.path.exists(path):
            raise InputError(f"{path}: no such file or folder; check the path")
    for path in inputs:
        if not os.path.isdir(path):
            yield from unpack(path)
    yield from list_folders([path for path in inputs if os.path.isdir(path)])


def _opened(tasks: Iterable[str | Found]) -> Iterator[Found]:
    for task in tasks:
        yield from unpack(task) if isinstance(task, str) else [task]


def _guess_bytecode(task: str | Found) -> int:
    """Guess how much there is to search, mostly by name: asking for each file's size is slow."""
    if isinstance(task, Bytecode | Source):
        return len(task.data)
    if isinstance(task, str):
        suffix = os.path.splitext(task)[1]
        if suffix in (".pyc", ".py"):
            return _TYPICAL_MODULE_BYTES
        if suffix in _ARCHIVE_SUFFIXES or not suffix:  # Programs and image layers have none.
            with suppress(OSError):
                return _OPENING_BYTES + _TYPICAL_COMPRESSION * os.path.getsize(task)
    return _OPENING_BYTES
