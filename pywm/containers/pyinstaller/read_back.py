"""Checking that a program from PyInstaller holds the marked modules that it was given.

Start with `check_programs`. The programs are the vendor's own, so PyInstaller's reader opens them.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator
from importlib import import_module
from pathlib import Path
from types import CodeType
from typing import Any, Literal, NamedTuple

from pywm.base.errors import OutputError
from pywm.base.text import listed
from pywm.containers.pyinstaller.analysis import MarkedModule
from pywm.cpython import pyc
from pywm.cpython.versions import HEADER_BYTES

_SCRIPT, _PYZ = "s", "z"
"""The type codes of an entry script and of a PYZ in an executable's archive."""

FindPieces = Callable[[bytes], Iterable[object]]
"""A function that returns the pieces in the bytes of a native module.

Native modules are compared by their pieces, since PyInstaller may strip or sign them.
"""


class Entry(NamedTuple):
    """A name under which a program holds a module: as an entry script, in a PYZ, or as a file."""

    kind: Literal["script", "module", "file"]
    name: str


class _Held(NamedTuple):
    """An entry that a finished program holds, with its content."""

    entry: Entry
    location: str
    """Where a search finds the entry. A search follows no links, so this is a resolved path."""
    content: CodeType | bytes


def check_programs(
    target: Any, marked: Iterable[MarkedModule], find_pieces: FindPieces
) -> dict[str, MarkedModule]:
    """Refuse a finished EXE, COLLECT or BUNDLE unless each program in it is fully marked.

    A program must hold at least one marked module, and no unmarked version of any module in
    `marked`. A module may be absent, since specs filter their lists. A module may also have several
    marked versions, one for each Analysis, and any of them will do.

    Return the marked modules that were found, by their locations in `target`.
    """
    versions = defaultdict(list)
    for module in marked:
        for entry in _entries_of(module):
            versions[entry].append(module)
    beside = list(_files_beside(target, versions))
    locations = {}
    for program in programs_in(target):
        wrong, has_mark = set(), False
        for entry, location, content in [*_contents(program, versions), *beside]:
            candidates = versions[entry]
            made_from = [m for m in candidates if _is_made_from(content, m.marked, find_pieces)]
            if made_from:
                locations[location] = made_from[0]
            else:
                wrong.add(entry.name)
            has_mark = has_mark or not any(
                _is_made_from(content, module.original, find_pieces) for module in candidates
            )
        if native := sorted(name for name in wrong if name.endswith((".so", ".pyd"))):
            raise OutputError(
                f"{program.name}: holds {listed(native)} without the mark; let the spec take "
                "these only from the binaries of a marked Analysis, and keep UPX off them"
            )
        if wrong:
            raise OutputError(
                f"{program.name}: holds {listed(sorted(wrong))} without the mark; let the spec "
                "take these only from a marked Analysis, and give that its datas as an argument"
            )
        if not has_mark:
            raise OutputError(
                f"{program.name}: holds no marked module; mark its Analysis, and include some "
                "of its modules"
            )
    return locations


def is_finished(target: Any) -> bool:
    """Tell whether a step of a spec has built something that can ship.

    The EXE of a one-folder program cannot ship until a COLLECT has added its libraries.
    """
    return is_step(target, "COLLECT") or (is_step(target, "EXE") and not target.exclude_binaries)


def is_step(target: Any, step: str) -> bool:
    """Tell whether `target` is an instance of the PyInstaller class named `step`, such as "EXE"."""
    return isinstance(target, getattr(import_module("PyInstaller.building.api"), step))


def programs_in(target: Any) -> list[Path]:
    """Return, for each executable in `target`, the file that holds its archive."""
    path = Path(target.name)
    if not path.is_dir():
        return [path if target.append_pkg else path.with_name(Path(target.pkgname).name)]
    folder = path / "Contents/MacOS" if path.suffix == ".app" else path
    names = [name for name, _, kind in target.toc if kind == "EXECUTABLE"]
    # With append_pkg=False, the archive lies beside its executable.
    apart = {name.removesuffix(".pkg"): name for name, _, kind in target.toc if kind == "PKG"}
    return [folder / apart.get(name.removesuffix(".exe"), name) for name in names]


def _entries_of(module: MarkedModule) -> list[Entry]:
    """Return every entry under which a program could hold `module`."""
    if module.kind == "EXTENSION":
        return [Entry("file", module.file.as_posix())]
    if module.kind.startswith("PYSOURCE"):
        return [Entry("script", module.name)]
    files = (module.file.with_suffix(suffix).as_posix() for suffix in (".py", ".pyc"))
    return [Entry("module", module.name), *(Entry("file", name) for name in files)]


def _contents(program: Path, wanted: Container[Entry]) -> Iterator[_Held]:
    """Yield the `wanted` entries that are in an executable's archive, or in a PYZ inside it."""
    archive = import_module("PyInstaller.archive.readers").CArchiveReader(str(program))
    for name, (*_, kind) in archive.toc.items():
        location = f"{program.resolve()}!{name}"
        if kind == _PYZ:
            pyz = archive.open_embedded_archive(name)
            for module in pyz.toc:
                if (entry := Entry("module", module)) in wanted:
                    yield _Held(entry, f"{location}!{module}", pyz.extract(module))
        elif kind == _SCRIPT:
            if (entry := Entry("script", name)) in wanted:
                yield _Held(entry, location, pyc.load(bytes(HEADER_BYTES) + archive.extract(name)))
        elif (entry := Entry("file", Path(name).as_posix())) in wanted:
            yield _Held(entry, location, archive.extract(name))


def _files_beside(target: Any, wanted: Iterable[Entry]) -> Iterator[_Held]:
    """Yield the `wanted` entries that a one-folder program holds as files on disk."""
    path = Path(target.name)
    if not path.is_dir():
        return
    inner = "Contents/Frameworks" if path.suffix == ".app" else target.contents_directory
    for entry in wanted:
        file = Path(path, inner or "", entry.name)
        if entry.kind == "file" and file.is_file():
            yield _Held(entry, str(file.resolve()), file.read_bytes())


def _is_made_from(content: CodeType | bytes, file: Path, find_pieces: FindPieces) -> bool:
    """Tell whether `content`, which was read from a program, came from `file`.

    PyInstaller compiles source itself, so code may match at any level of optimisation.
    """
    data = file.read_bytes()
    if isinstance(content, bytes):
        if file.suffix in (".py", ".pyc"):
            return content == data
        return list(find_pieces(content)) == list(find_pieces(data))
    if file.suffix == ".pyc":
        return _instructions(content) == _instructions(pyc.load(data))
    compiled = (pyc.compile_source(data, file.name, optimize) for optimize in range(3))
    return _instructions(content) in map(_instructions, compiled)


def _instructions(module: CodeType) -> list[object]:
    """Return the parts of a module's code by which two modules are compared.

    Comparing code objects is not reliable here. PyInstaller rewrites their file names, and code
    with a NaN among its constants equals no other code.
    """
    return [(code.co_code, code.co_names, code.co_linetable) for _, code in pyc.walk(module)]
