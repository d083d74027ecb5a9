"""Searching files for graphs. This takes no key; what the graphs mean is decided afterwards."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial

from pywm.api.common import Paths, Progress, as_paths, check_jobs
from pywm.artifacts.unpack import Bytecode, Found, Source, Unreadable, list_files, unpack
from pywm.codec import Form
from pywm.cpython import reader
from pywm.errors import InputError
from pywm.parallel import batched, parallel_map
from pywm.recognise import find_graphs

_BATCH_BYTES = 400_000
_FILE_WEIGHT = 3_000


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
    """Source files, which cannot hold a mark."""
    unreadable: list[Unreadable] = field(default_factory=list)
    graphs: list[Piece] = field(default_factory=list)
    """Under any key or none."""


def scan(paths: Paths, bits: int | None, jobs: int, progress: Progress) -> Scan:
    """Find the graphs of `bits`-bit numbers, or the intact graphs of any numbers."""
    result = Scan(as_paths(paths))
    batches = batched(_tasks(result.inputs), _BATCH_BYTES, _weight)
    for part in parallel_map(partial(scan_found, bits=bits), batches, check_jobs(jobs)):
        result.modules += part.modules
        result.sources += part.sources
        result.unreadable += part.unreadable
        result.graphs += part.graphs
        progress("Searching", result.modules, None)
    if not result.modules and result.unreadable:
        location, reason = result.unreadable[0]
        others = len(result.unreadable) - 1
        raise InputError(f"{location}: {reason}" + f" (and {others:,} more)" * bool(others))
    if not result.modules and not result.sources:
        raise InputError(
            f"{', '.join(result.inputs)}: no Python found; give a .pyc file, or a folder, "
            "archive or program that holds some"
        )
    return result


def contents(paths: Paths) -> Iterator[Found]:
    return _opened(_tasks(as_paths(paths)))


def scan_found(tasks: Iterable[str | Found], bits: int | None) -> Scan:
    result = Scan()
    for found in _opened(tasks):
        if isinstance(found, Source):
            result.sources += 1
        elif isinstance(found, Unreadable):
            result.unreadable.append(found)
        else:
            _scan_module(found, bits, result)
    return result


def _scan_module(module: Bytecode, bits: int | None, result: Scan) -> None:
    try:
        version, codes = reader.read_pyc(module.data)
    except InputError as error:
        result.unreadable.append(Unreadable(module.location, str(error)))
        return
    result.modules += 1
    digest = problem = ""
    for code in codes:
        try:
            matches = find_graphs(code, version, bits)
        except InputError as error:  # One bad function must not hide the rest of the module.
            problem = f"in {code.qualname}: {error}"
            continue
        for match in matches:
            digest = digest or hashlib.sha256(module.data).hexdigest()
            result.graphs.append(Piece(module.location, digest, code.qualname, *match))
    if problem:
        result.unreadable.append(Unreadable(module.location, problem))


def _tasks(inputs: list[str]) -> Iterator[str | Found]:
    """Leave a folder's files for the workers to open. Share out an archive by its modules."""
    for path in inputs:
        if not os.path.exists(path):
            raise InputError(f"{path}: no such file or folder; check the path")
    for path in inputs:
        yield from list_files(path) if os.path.isdir(path) else unpack(path)


def _opened(tasks: Iterable[str | Found]) -> Iterator[Found]:
    for task in tasks:
        yield from unpack(task) if isinstance(task, str) else [task]


def _weight(task: str | Found) -> int:
    return len(task.data) if isinstance(task, Bytecode) else _FILE_WEIGHT
