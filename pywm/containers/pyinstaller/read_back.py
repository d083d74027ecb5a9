"""Comparing what PyInstaller built with the marked modules that it was given."""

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
"""Types of entry in an executable's archive."""

FindPieces = Callable[[bytes], Iterable[object]]
"""Reads the mark in a native module, whose other bytes change if PyInstaller strips or signs it."""


class Entry(NamedTuple):
    kind: Literal["script", "module", "file"]
    name: str


def check_programs(target: Any, marked: Iterable[MarkedModule], find_pieces: FindPieces) -> None:
    """Refuse a finished EXE, COLLECT or BUNDLE, unless each program in it is marked throughout.

    A module may be missing, since specs filter their lists. It may have several marked versions,
    one for each Analysis.
    """

    def is_among(content: CodeType | bytes, files: Iterable[Path]) -> bool:
        return any(_is_made_from(content, file, find_pieces) for file in files)

    versions, originals = defaultdict(list), defaultdict(list)
    for module in marked:
        for entry in _entries_of(module):
            versions[entry].append(module.marked)
            originals[entry].append(module.original)
    beside = list(_files_beside(target, versions))
    for program in programs_in(target):
        held = [*_contents(program, versions), *beside]
        wrong = {entry.name for entry, content in held if not is_among(content, versions[entry])}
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
        if all(is_among(content, originals[entry]) for entry, content in held):
            raise OutputError(
                f"{program.name}: holds no marked module; mark its Analysis, and include some "
                "of its modules"
            )


def programs_in(target: Any) -> list[Path]:
    """Return the file that holds the archive of each executable."""
    path = Path(target.name)
    if not path.is_dir():
        return [path if target.append_pkg else path.with_name(Path(target.pkgname).name)]
    folder = path / "Contents/MacOS" if path.suffix == ".app" else path
    names = [name for name, _, kind in target.toc if kind == "EXECUTABLE"]
    # With append_pkg=False, the archive lies beside its executable.
    apart = {name.removesuffix(".pkg"): name for name, _, kind in target.toc if kind == "PKG"}
    return [folder / apart.get(name.removesuffix(".exe"), name) for name in names]


def _entries_of(module: MarkedModule) -> list[Entry]:
    if module.kind == "EXTENSION":
        return [Entry("file", module.file.as_posix())]
    if module.kind.startswith("PYSOURCE"):
        return [Entry("script", module.name)]
    files = (module.file.with_suffix(suffix).as_posix() for suffix in (".py", ".pyc"))
    return [Entry("module", module.name), *(Entry("file", name) for name in files)]


def _contents(program: Path, wanted: Container[Entry]) -> Iterator[tuple[Entry, CodeType | bytes]]:
    archive = import_module("PyInstaller.archive.readers").CArchiveReader(str(program))
    for name, (*_, kind) in archive.toc.items():
        if kind == _PYZ:
            pyz = archive.open_embedded_archive(name)
            for module in pyz.toc:
                if (entry := Entry("module", module)) in wanted:
                    yield entry, pyz.extract(module)
        elif kind == _SCRIPT:
            if (entry := Entry("script", name)) in wanted:
                yield entry, pyc.load(bytes(HEADER_BYTES) + archive.extract(name))
        elif (entry := Entry("file", Path(name).as_posix())) in wanted:
            yield entry, archive.extract(name)


def _files_beside(target: Any, wanted: Iterable[Entry]) -> Iterator[tuple[Entry, bytes]]:
    path = Path(target.name)
    if not path.is_dir():
        return
    inner = "Contents/Frameworks" if path.suffix == ".app" else target.contents_directory
    for entry in wanted:
        file = Path(path, inner or "", entry.name)
        if entry.kind == "file" and file.is_file():
            yield entry, file.read_bytes()


def _is_made_from(content: CodeType | bytes, file: Path, find_pieces: FindPieces) -> bool:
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
    """PyInstaller rewrites file names, and code with a NaN among its constants equals no other."""
    return [(code.co_code, code.co_names, code.co_linetable) for _, code in pyc.walk(module)]
