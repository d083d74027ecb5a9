"""Searching files for pieces and sites. This takes no key: `evidence` weighs the findings later.

Start reading at `scan`. It unpacks the inputs, has workers show each file to the carriers
(`_study`), and at the end repairs damaged graphs (`repair_all`). A *location* is a file's path,
with `!` after each archive around it, such as "app.whl!app/cli.pyc".
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

from pywm.base.arguments import Paths, Progress, as_paths, check_jobs, quiet
from pywm.base.errors import InputError
from pywm.base.parallel import batched, parallel_map
from pywm.carriers import CARRIERS
from pywm.carriers.branches.read import Site
from pywm.carriers.graphs.read.effort import repair_all
from pywm.carriers.protocol import Damaged, Findings, Piece, ScannedFile, ScanOptions
from pywm.containers.releases.release import Release
from pywm.containers.unpacking import (
    Binary,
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
from pywm.watermark.traits import TRAIT_BYTES, Traits, traits_of

_BATCH_BYTES = 400_000
"""About how much bytecode a worker gets to search at a time."""
_TYPICAL_MODULE_BYTES = 10_000
_OPENING_BYTES = 1_000
"""The amount of bytecode that takes as long to search as a file takes to open."""
_ARCHIVE_SUFFIXES = {".whl", ".zip", ".pyz", ".pex", ".tar", ".tgz", ".gz", ".xz", ".bz2", ".exe"}
_ARCHIVE_SUFFIXES |= {".7z", ".deb", ".rpm", ".zst", ".conda", ".run", ".so"}
_TYPICAL_COMPRESSION = 3
_BY_NUITKA = (
    "compiled to machine code by Nuitka, and only the constants of a prepared program outlast "
    "that; look for the files that it was built from"
)
_MOST_GAPS = 5
"""The most messages about unread parts that one file adds to `Scan.unreadable`."""


@dataclass
class Scan:
    """The record of a search: what it looked at, and what it found without the key.

    A location is a file's path, with `!` after each archive around it.

    Attributes:
        inputs: The paths that were given.
        modules: The number of bytecode modules that were searched.
        sources: The number of source files. They can hold sites and strings, but no graphs.
        unreadable: The location of everything that could not be searched, each with the reason.
        graphs: Every graph that was found, whichever key made it, and the proposals of repair.
        unrepaired: The number of functions that may hold damaged graphs, but that the limit on work
            left out.
        broken: The number of functions in source files that do not compile.
        sites: The sites, by location.
        traits: The facts that tell one release from the next, by location. Several members of an
            archive can share a location.
        commits: The commit of each location that lies in a git repository's history.
        unopened: The number of PDFs and other typeset documents, which are not searched. They do
            not make a search incomplete.
        damaged: The control flow that waits for repair. A finished scan has none.
        binaries: The number of native files in which pieces or blanks were found.
        constants: The pieces that are strings. Equal strings in one file count once.
        blanks: The locations of the files that were prepared and never stamped.
        tags: The tags that identify the prepared modules, cut to the length of a trait.
    """

    inputs: list[str] = field(default_factory=list)
    modules: int = 0
    sources: int = 0
    unreadable: list[Unreadable] = field(default_factory=list)
    graphs: list[Piece] = field(default_factory=list)
    unrepaired: int = 0
    broken: int = 0
    sites: dict[str, list[Site]] = field(default_factory=dict, repr=False)
    traits: dict[str, list[Traits]] = field(default_factory=dict, repr=False)
    commits: dict[str, Commit] = field(default_factory=dict, repr=False)
    unopened: int = 0
    damaged: list[Damaged] = field(default_factory=list, repr=False)
    binaries: int = 0
    constants: list[Piece] = field(default_factory=list)
    blanks: list[str] = field(default_factory=list)
    tags: set[bytes] = field(default_factory=set, repr=False)

    @property
    def pieces(self) -> list[Piece]:
        """All the graphs and strings that were found."""
        return [*self.graphs, *self.constants]

    @property
    def complete(self) -> bool:
        """True if everything that could hold code was searched."""
        return not (self.unreadable or self.unrepaired)

    def first_commit(self, locations: Iterable[str]) -> Commit | None:
        """Return the earliest commit of any of `locations`, which must all be in `commits`.

        Within a repository, ancestry decides. Dates decide only between repositories.
        """
        firsts: dict[str, Commit] = {}
        for location in sorted(locations, key=lambda location: self.commits[location].order):
            commit = self.commits[location]
            firsts.setdefault(location.partition(f"!{commit.name}")[0], commit)
        return min(firsts.values(), key=lambda commit: commit.date, default=None)

    def add(self, part: "Scan") -> None:
        """Add the counts and findings of another part of the same search."""
        self.modules += part.modules
        self.sources += part.sources
        self.broken += part.broken
        self.unopened += part.unopened
        self.unreadable += part.unreadable
        self.graphs += part.graphs
        self.damaged += part.damaged
        self.binaries += part.binaries
        self.constants += part.constants
        self.blanks += part.blanks
        self.tags |= part.tags
        self.commits |= part.commits
        for location, sites in part.sites.items():
            self.sites.setdefault(location, []).extend(sites)
        for location, traits in part.traits.items():
            self.traits.setdefault(location, []).extend(traits)


def scan(paths: Paths, wanted: ScanOptions, jobs: int, progress: Progress) -> Scan:
    """Search files and folders. Raise `InputError` if they hold no Python that can be searched."""
    inputs = as_paths(paths)
    result = scan_found(_tasks(inputs), wanted, check_jobs(jobs), progress)
    result.inputs = inputs
    has_code = result.modules or result.binaries or result.constants or result.blanks
    if result.unreadable and not (has_code or (wanted.sites and result.sources)):
        (location, reason), *others = result.unreadable
        more = f" (and {len(others):,} more)" if others else ""
        raise InputError(f"{location}: {reason}{more}")
    if not has_code and not result.sources:
        advice = "give a .pyc or .py file, or a folder, archive or program that holds some"
        advice += " (native code has a mark only if it was prepared and stamped)"
        if result.unopened:
            advice += "; if it is in a PDF or the like, save that as plain text"
        raise InputError(f"{', '.join(inputs)}: no Python found; {advice}")
    return result


def scan_found(
    tasks: Iterable[str | Found], wanted: ScanOptions, jobs: int = 1, progress: Progress = quiet
) -> Scan:
    """Search `tasks`, each of which is a file's path or something that `unpack` has found.

    Unlike `scan`, this raises no error if there is nothing to search.
    """
    result = Scan()
    # A binary can be read only while its archive is open, so it cannot wait for a worker.
    ready = (_read_binary(task, wanted) if isinstance(task, Binary) else task for task in tasks)
    batches = batched(ready, _guess_bytecode, _BATCH_BYTES)
    for part in parallel_map(partial(_read_batch, wanted), batches, jobs):
        result.add(part)
        progress("Searching", result.modules + result.sources, None)
    if wanted.graph_bits and result.damaged:
        proposals, result.unrepaired = repair_all(result.damaged, wanted.graph_bits, jobs, progress)
        known, result.damaged = set(result.graphs), []
        result.graphs += [piece for piece in dict.fromkeys(proposals) if piece not in known]
    return result


def contents(paths: Paths) -> Iterator[Found]:
    """Yield everything that `unpack` finds in `paths`, without searching it."""
    return _opened(_tasks(as_paths(paths)))


def unpack_member(release: Release, name: str) -> Iterator[Found]:
    """Yield everything that unpacking finds in one member of a release."""
    if release.sizes[name]:
        with release.open(name) as member:
            yield from unpack_stream(release.location(name), member)


def _read_batch(wanted: ScanOptions, tasks: list[str | Found | Scan]) -> Scan:
    """Do one worker's share of a search. A task that is a `Scan` has been searched already."""
    result = Scan()
    for task in tasks:
        if isinstance(task, Scan):
            result.add(task)
            continue
        for found in _opened([task]):
            _read_item(found, wanted, result)
    return result


def _read_item(found: Found, wanted: ScanOptions, result: Scan) -> None:
    """Search one unpacked item according to its kind, and add the findings to `result`."""
    try:
        if isinstance(found, Binary):
            result.add(_read_binary(found, wanted))
        elif isinstance(found, Unreadable):
            result.unreadable.append(found)
        elif isinstance(found, Unopened):
            result.unopened += 1
        elif isinstance(found, Source):
            _read_source(found, wanted, result)
        else:
            version, codes = reader.read_pyc(found.data)
            result.modules += 1
            scanned = ScannedFile(found.location, found.data, codes, version, is_bytecode=True)
            _study(scanned, found.commit, wanted, result)
    except InputError as error:
        result.unreadable.append(Unreadable(found.location, str(error)))


def _read_binary(binary: Binary, wanted: ScanOptions) -> Scan:
    """Search a native file for strings, one chunk at a time."""
    location, findings, result = binary.location, Findings(), Scan()
    for chunk in binary.chunks:
        for carrier in CARRIERS:
            carrier.scan(ScannedFile(location, chunk, [], versions.running()), wanted, findings)
    if findings.pieces or findings.has_blanks:
        sha256 = binary.sha256() if binary.sha256 else ""
        findings.pieces = [replace(piece, sha256=sha256) for piece in findings.pieces]
        _record(location, findings, binary.commit, result)
        result.binaries = 1
    elif binary.is_by_nuitka:
        result.unreadable.append(Unreadable(location, _BY_NUITKA))
    return result


def _read_source(source: Source, wanted: ScanOptions, result: Scan) -> None:
    """Search a text for strings and, if sites are wanted, compile it and search the code too."""
    text = source.data.replace(b"\0", b"")  # Without its zero bytes, UTF-16 reads as ASCII.
    _study(
        ScannedFile(source.location, text, [], versions.running()), source.commit, wanted, result
    )
    if not wanted.sites:
        result.sources += 1
        return
    from pywm.watermark import source_text  # Imported here, so that `extract` starts sooner.

    is_source = not source.is_document
    for location, codes, broken, is_garbled, has_untried in source_text.read_source(source):
        scanned = ScannedFile(location, b"", codes, versions.running())
        findings = _study(scanned, source.commit, wanted, result)
        if is_garbled and not findings.sites:
            result.unreadable.append(Unreadable(location, source_text.NOTHING_COMPILES))
        elif has_untried:
            result.unreadable.append(Unreadable(location, source_text.UNTRIED))
        is_source = is_source or is_garbled or any(code.is_function for code in codes)
        if is_source:
            result.broken += broken
    if is_source:
        result.sources += 1


def _study(
    scanned: ScannedFile, commit: Commit | None, wanted: ScanOptions, result: Scan
) -> Findings:
    """Show a file to each carrier, and add what they find to `result`."""
    findings, location = Findings(), scanned.location
    for carrier in CARRIERS:
        carrier.scan(scanned, wanted, findings)
    if wanted.traits and scanned.codes and not scanned.is_vast:
        result.traits.setdefault(location, []).append(traits_of(scanned.codes, scanned.version))
    _record(location, findings, commit, result)
    return findings


def _record(location: str, findings: Findings, commit: Commit | None, result: Scan) -> None:
    """Add the findings of one file to `result`."""
    result.graphs += [piece for piece in findings.pieces if piece.form != "string"]
    result.constants += dict.fromkeys(piece for piece in findings.pieces if piece.form == "string")
    result.damaged += findings.damaged
    result.unreadable += [Unreadable(location, gap) for gap in findings.gaps[:_MOST_GAPS]]
    if findings.sites:
        result.sites.setdefault(location, []).extend(findings.sites)
    if findings.has_blanks:
        result.blanks.append(location)
    for tag in sorted(findings.tags):
        trait = bytes.fromhex(tag.decode())[:TRAIT_BYTES]
        result.tags.add(trait)
        result.traits.setdefault(location, []).append(Traits(trait, b"", trait))
    if commit:
        result.commits[location] = commit


def _tasks(inputs: list[str]) -> Iterator[str | Found]:
    """Yield the tasks of a search, in units that workers can share.

    A file that was named is unpacked here, so that the modules of one archive go to several
    workers. The files in a folder are yielded as paths, for the workers to open.
    """
    for path in inputs:
        if not os.path.exists(path):
            raise InputError(f"{path}: no such file or folder; check the path")
    for path in inputs:
        if not os.path.isdir(path):
            yield from unpack(path)
    yield from list_folders(inputs)


def _opened(tasks: Iterable[str | Found]) -> Iterator[Found]:
    for task in tasks:
        yield from unpack(task) if isinstance(task, str) else [task]


def _guess_bytecode(task: str | Found | Scan) -> int:
    """Guess how many bytes a task has to search.

    The guess goes mostly by the file's name, because asking for the size of each file is slow.
    """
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
