"""A PyInstaller spec file as a release. This is the only kind of input that pywm runs.

The spec first runs unchanged. That run analyses the program and shows which files ship. The spec
then runs again for each copy, and gets the recorded `Analysis` in place of a new one.

The marked modules are swapped in late, when the spec hands its lists to PYZ, EXE or COLLECT. Until
then the lists of modules have the original paths, so a spec that filters them gets the same result
in every run.
"""

import copy as copying
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, redirect_stdout
from importlib import import_module
from pathlib import Path
from typing import IO, Any

from pywm.base.errors import InputError, PywmError, UsageError
from pywm.containers.pyinstaller import analysis
from pywm.containers.pyinstaller.places import PlaceFinder, files_below
from pywm.containers.pyinstaller.read_back import FindPieces, check_programs, is_finished, is_step
from pywm.containers.releases.release import Members, Release

CLAIMS = "pywm_packages"
"""The name of an attribute that `Spec` sets on each Analysis.

The attribute tells `pywm.pyinstaller.mark` that `stamp` is running the spec. Its value is a set, to
which `mark` adds the `packages` that the spec claims as the vendor's own.
"""


class Spec(Release):
    """A release whose copies are built by running a spec file.

    Its members are the vendor's own modules and the program's data files.
    """

    keeps_bytes = False

    def __init__(
        self, path: Path, is_claimed: Callable[[str], bool], find_pieces: FindPieces
    ) -> None:
        """Run the spec once. `is_claimed` picks the installed files that are the vendor's own."""
        super().__init__(path)
        if not path.is_file():
            raise InputError(f"{path}: no such file or folder; check the path")
        self._find_pieces = find_pieces
        self._scratch = tempfile.TemporaryDirectory(prefix="pywm-", ignore_cleanup_errors=True)
        self._in_use = threading.Lock()  # PyInstaller keeps its state in globals.
        self._analyses: list[Any] = []
        self._compressed: dict[tuple[object, ...], tuple[Path, tuple[Any, ...]]] = {}
        """The files that `_compress_once` has compressed: each result, and its archive entry."""
        try:
            self._index(is_claimed)
        except BaseException:
            self.close()
            raise

    def _index(self, is_claimed: Callable[[str], bool]) -> None:
        """Build the program unmarked, and record each Analysis and the rows of all that ships."""

        def analyse(real: Any, *arguments: Any, **keywords: Any) -> Any:
            result = real(*arguments, **keywords)
            setattr(result, CLAIMS, set())
            self._analyses.append(_duplicate(result))
            return result

        def assemble(real: Any, target: Any, *arguments: Any, **keywords: Any) -> None:
            real(target, *arguments, **keywords)
            targets.append(target)
            if is_finished(target):
                assembled.update(files_below(Path(target.name)))

        targets: list[Any] = []
        assembled: set[Path] = set()
        built = self._run(Path(self._scratch.name, "unmarked"), analyse, assemble)
        self.output_name = built.name
        self._finder = PlaceFinder(built, is_rearranged=files_below(built) != assembled)
        if not self._analyses:
            raise InputError(f"{self.path}: has no Analysis; give a PyInstaller spec file")
        packages = {name for result in self._analyses for name in getattr(result, CLAIMS)}
        shipped = _rows_of(targets)
        data = analysis.data_files(shipped)
        modules = [(name, path, kind) for name, path, kind in shipped if "PYMODULE" in kind]
        modules += analysis.extensions(shipped)
        for result in self._analyses:
            modules += analysis.modules_outside_archive(result, data)
        own = analysis.own_modules(
            self._analyses,
            modules,
            lambda name: is_claimed(name) or analysis.is_in_packages(name, packages),
        )
        kept = {*shipped, *modules}  # The spec may have dropped a script.
        self._own = {row: name for row, name in own.items() if row in kept}
        programs = _programs(targets)
        if len(programs) > 1:
            self.programs = [frozenset(own[row] for row in rows if row in own) for rows in programs]
        self._origins = analysis.origins(shipped)
        self.optimize = analysis.optimize_level(self._analyses[0])
        self.as_source = analysis.shipped_as_source(self._own, data)
        self.notes += analysis.notes_on_data(self._own, data)
        self.notes += analysis.notes_on_extensions(self._own, shipped)
        self._files = data | {name: Path(path) for (_, path, _), name in self._own.items()}
        self.sizes = {name: path.stat().st_size for name, path in self._files.items()}

    def close(self) -> None:
        self._scratch.cleanup()

    def modules(self) -> list[str]:
        return sorted({name for (_, _, kind), name in self._own.items() if kind != "EXTENSION"})

    def places(self) -> Mapping[str, str]:
        """Return the vendor's own modules by their places. It is empty until a copy is written."""
        return self._finder.places

    def origin(self, place: str) -> str:
        return analysis.origin_of(self.output_name, self._origins, place)

    def location(self, name: str) -> str:
        return str(self._files[name])

    def open(self, name: str) -> IO[bytes]:
        return self._files[name].open("rb")

    def write_copy(self, copy: Path, members: Members) -> None:
        with self._in_use, tempfile.TemporaryDirectory(dir=self._scratch.name) as work:
            marked = Path(work, "marked")
            for name in members:
                path = marked / self.shipped_name(name)
                path.parent.mkdir(parents=True, exist_ok=True)
                with path.open("wb") as file:
                    file.writelines(self.chunks(name, members))
            expected = analysis.marked_modules(self._own, marked)
            recorded = iter(self._analyses)

            def analyse(*_: Any, **__: Any) -> Any:
                result = _duplicate(next(recorded))
                result.datas = analysis.with_marked_data(result.datas, self._own, marked)
                return result

            def assemble(real: Any, target: Any, *arguments: Any, **keywords: Any) -> None:
                swapped = []
                for argument in arguments:
                    if isinstance(argument, Iterable):
                        argument = analysis.with_marked(argument, self._own, marked)
                    swapped.append(argument)
                real(target, *swapped, **keywords)
                if is_finished(target):
                    checked = check_programs(target, expected, self._find_pieces)
                    self._finder.note({at: each.file.as_posix() for at, each in checked.items()})

            built = self._run(Path(work), analyse, assemble)
            self._finder.finish(built)
            shutil.move(built, copy)

    def _run(self, work: Path, analyse: Callable[..., Any], assemble: Callable[..., None]) -> Path:
        """Run the spec in the folder `work`, and return the file or folder that it built.

        `analyse` is called in place of `Analysis`, and `assemble` in place of the `__init__` of
        PYZ, EXE and COLLECT. Each gets the real function as its first argument.
        """
        try:
            main = import_module("PyInstaller.__main__")
            building = import_module("PyInstaller.building.build_main")
            writers = import_module("PyInstaller.archive.writers")
        except ImportError:
            raise UsageError(
                f"{self.path}: PyInstaller is not installed beside pywm; install both in the "
                "environment that holds your program's dependencies"
            ) from None
        dist = work / "dist" / self.path.stem
        options = ["--distpath", dist, "--workpath", work / "build", "--log-level", "WARN", "-y"]
        with ExitStack() as undo, redirect_stdout(sys.stderr):
            undo.callback(setattr, sys, "path", list(sys.path))
            undo.callback(os.chdir, os.getcwd())
            _wrap(undo, building, "Analysis", analyse)
            for step in building.PYZ, building.EXE, building.COLLECT:
                _wrap(undo, step, "__init__", assemble)
            _wrap(undo, writers.CArchiveWriter, "_write_file", self._compress_once)
            try:
                main.run([str(word) for word in (self.path.absolute(), *options)])
            except PywmError:
                raise
            except (Exception, SystemExit) as error:
                raise InputError(
                    f"{self.path}: the build failed ({type(error).__name__}: {error}); "
                    "check that `pyinstaller` builds it"
                ) from error
        built = list(dist.iterdir())
        if not built:
            raise InputError(f"{self.path}: built nothing in DISTPATH; let it write there")
        return built[0] if len(built) == 1 else dist

    def _compress_once(
        self, real: Any, writer: Any, out: Any, path: str, *rest: Any, **more: Any
    ) -> Any:
        """Write a file to an executable's archive, reusing its compressed form from earlier runs.

        This replaces PyInstaller's `CArchiveWriter._write_file`, which is `real`. Compressing the
        same libraries again would be most of a one-file build. Stamping wordstats.spec for three
        recipients takes 17 s of CPU time with this cache, and 37 s without.
        """
        if not more.get("compress"):
            return real(writer, out, path, *rest, **more)
        status = os.stat(path)
        name = path, status.st_size, status.st_mtime_ns, *rest
        if name not in self._compressed:
            stored = Path(self._scratch.name, f"entry-{len(self._compressed)}")
            with stored.open("wb") as file:
                self._compressed[name] = stored, real(writer, file, path, *rest, **more)
        stored, entry = self._compressed[name]
        offset = out.tell()
        with stored.open("rb") as file:
            shutil.copyfileobj(file, out)
        return offset, *entry[1:]  # Only the entry's offset differs between archives.


def _rows_of(targets: Sequence[Any]) -> list[analysis.TocRow]:
    """Return the rows of all that ships, except the loader that PyInstaller adds to each PYZ."""
    loader = {row for target in targets if is_step(target, "PYZ") for row in target.dependencies}
    return [row for target in targets for row in target.toc if row not in loader]


def _programs(targets: Sequence[Any]) -> list[list[analysis.TocRow]]:
    """Return a list of rows for each executable, including the rows of its PYZ."""
    archives = {target.name: target.toc for target in targets if is_step(target, "PYZ")}
    return [
        [*target.toc, *(row for _, path, _ in target.toc for row in archives.get(path, ()))]
        for target in targets
        if is_step(target, "EXE")
    ]


def _wrap(undo: ExitStack, owner: object, name: str, wrapper: Callable[..., Any]) -> None:
    """Replace the function `owner.name` with `wrapper` until `undo` closes.

    `wrapper` gets the real function as its first argument. A function that is missing is skipped.
    """
    if real := getattr(owner, name, None):
        undo.callback(setattr, owner, name, real)
        setattr(owner, name, lambda *arguments, **keywords: wrapper(real, *arguments, **keywords))


def _duplicate(original: Any) -> Any:
    """Return a copy of an Analysis with lists of its own, since spec files edit the lists."""
    result = copying.copy(original)
    for name, value in vars(original).items():
        if isinstance(value, list):
            setattr(result, name, copying.copy(value))
    return result
