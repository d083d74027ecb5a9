"""Marking a PyInstaller program from its spec file.

a = Analysis(["app.py"])
marked = pywm.pyinstaller.mark(a)
exe = EXE(PYZ(a.pure), a.scripts, a.binaries, a.datas, name="app")
marked.confirm(exe)
"""

import glob
import shutil
from collections.abc import Iterable, Sequence
from contextlib import closing
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, Unpack

import pywm
from pywm.base.errors import OutputError, UsageError
from pywm.base.folders import sha256
from pywm.base.staging import staged
from pywm.base.text import Detail, say, tell
from pywm.carriers.constants.strings import find_pieces
from pywm.containers.pyinstaller import analysis as toc
from pywm.containers.pyinstaller.read_back import check_programs, programs_in
from pywm.containers.pyinstaller.spec import CLAIMS
from pywm.containers.releases import open_release
from pywm.hooks.marker import Embedder, Stamper, Unmarked, failing_the_build, marker_for, say_marked
from pywm.hooks.settings import Settings
from pywm.tracing.enrolment import Enrolment
from pywm.tracing.stamp import StampRun
from pywm.watermark.copies import is_found_in, write_copy
from pywm.watermark.options import Options
from pywm.watermark.secrets import refuse_secrets_at

__all__ = ["Marked", "mark"]


class _Embedded:
    """The modules of an Analysis, marked with a w."""

    def __init__(self, embedder: Embedder, source: Path, output: Path) -> None:
        self._embedder, self.w = embedder, embedder.w
        embedder.embed(source, output)

    def is_found_in(self, program: Path) -> bool:
        key, max_error = self._embedder.key, self._embedder.settings.options["max_error"]
        if key is None:
            return self.w in pywm.extract(program, plain=True).values
        return pywm.verify(program, self.w, key=key, max_error=max_error).matched


class _Stamped:
    """The modules of an Analysis, marked for a recipient. Only a finished program is recorded."""

    def __init__(
        self, stamper: Stamper, source: Path, output: Path, libraries: Iterable[Path]
    ) -> None:
        settings = stamper.settings
        self._title = settings.title
        self._enrolment = Enrolment([stamper.recipient], stamper.ledger, stamper.key)
        with closing(open_release(source)) as release:
            self._run = StampRun(
                release, self._enrolment, settings.options, jobs=settings.jobs, libraries=libraries
            )
            (self._copy,) = next(self._run.copies())
            with staged(output) as unpublished:
                write_copy(self._run.build, self._copy, unpublished)
        self.w = self._copy.payload.w
        tell([*self._run.notes, Detail(self._run.strength)])

    def is_found_in(self, program: Path) -> bool:
        return is_found_in(program, self._run.build, self._copy)

    def record(self, program: Path) -> None:
        product, version = self._title
        title = product or program.stem, version
        tell(self._run.recorder.title_warnings(*title))
        self._run.recorder.record(self._copy, program, *title)
        name = self._enrolment.people[self.w].name
        ledger = self._enrolment.ledger.path
        say(f"recorded the copy for {name} in {ledger}; {self._run.strength.summary}")


_marks: dict[Any, tuple[_Embedded | _Stamped, list[toc.MarkedModule]]] = {}
"""Of each Analysis so far, since one folder can hold the programs of several."""


class Marked:
    def __init__(
        self, mark: _Embedded | _Stamped | Unmarked | None, key: pywm.Key | None = None
    ) -> None:
        self._mark, self._key = mark, key

    def confirm(self, target: Any) -> None:
        """Search a finished EXE, COLLECT or BUNDLE. Delete it if it lacks a mark or has the key."""
        if self._mark is None:
            return
        path = Path(target.name)
        with failing_the_build():
            try:
                _refuse_secrets(getattr(target, "toc", ()), self._key)
                if isinstance(self._mark, Unmarked):
                    self._mark.let_through(path)
                    return
                _check_each_program(target, self._mark.w)
                if not self._mark.is_found_in(path):
                    raise OutputError(f"{path.name}: the mark did not reach the finished artifact")
                say_marked(path)
                if isinstance(self._mark, _Stamped):
                    self._mark.record(path)
            except BaseException:
                if path.is_dir():
                    shutil.rmtree(path)
                path.unlink(missing_ok=True)
                raise


def mark(analysis: Any, *, packages: Sequence[str] = (), **options: Unpack[Options]) -> Marked:
    """Replace your own modules and entry scripts in `analysis` with marked ones.

    Your own are those that are neither installed nor in the standard library, and the top-level
    `packages` that you name. `options` override `[tool.pywm]` in a pyproject.toml beside the spec.
    Under `pywm stamp`, which does the marking itself, only `packages` count.
    """
    if hasattr(analysis, CLAIMS):
        getattr(analysis, CLAIMS).update(packages)
        tell([f"`pywm stamp` does not use {name}= of mark(); pass its option" for name in options])
        return Marked(None)
    config = import_module("PyInstaller.config").CONF
    work = Path(config["workpath"], "pywm", analysis.tocbasename)
    with failing_the_build():
        if analysis in _marks:
            raise UsageError("this Analysis is marked already; call mark() once for each")
        settings = Settings(
            Path(config["specpath"]), options, optimize=toc.optimize_level(analysis)
        )
        marker = marker_for(settings, in_place=True)
        _refuse_secrets(analysis.datas, marker.key)
        if isinstance(marker, Unmarked):
            return Marked(marker, marker.key)
        data = toc.data_files(analysis.datas)
        modules = [*analysis.pure, *toc.modules_outside_archive(analysis, data)]
        modules += toc.extensions(analysis.binaries)
        own = toc.own_modules([analysis], modules, lambda name: toc.is_in_packages(name, packages))
        tell([*toc.notes_on_data(own, data), *toc.notes_on_extensions(own, modules)])
        _ship_as_source(toc.shipped_as_source(own, data), settings)
        shutil.rmtree(work, ignore_errors=True)
        source, output = work / "source", work / "marked"
        for (_, path, _), name in own.items():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, source / name)
        made: _Embedded | _Stamped
        if isinstance(marker, Stamper):
            libraries = toc.other_modules([*modules, *analysis.scripts], own)
            made = _Stamped(marker, source, output, libraries)
        else:
            made = _Embedded(marker, source, output)
        # PyInstaller reuses its last build unless a path changes.
        folder = output.rename(work / sha256(output)[:16])
        analysis.datas = toc.with_marked_data(analysis.datas, own, folder)
        analysis.binaries = toc.with_marked(analysis.binaries, own, folder)
        analysis.pure = toc.with_marked(analysis.pure, own, folder)
        analysis.scripts = toc.with_marked(analysis.scripts, own, folder)
        # PyInstaller keeps the unmarked code by the id of a list, which any new list can inherit.
        config.get("code_cache", {}).clear()
    _marks[analysis] = made, toc.marked_modules(own, folder)
    return Marked(made, marker.key)


def _check_each_program(target: Any, w: int) -> None:
    # One process may build for several recipients in turn.
    marks = [(made, modules) for made, modules in _marks.values() if made.w == w]
    check_programs(target, [module for _, modules in marks for module in modules], find_pieces)
    if len(programs := programs_in(target)) > 1:
        for program in programs:
            if not any(made.is_found_in(program) for made, _ in marks):
                raise OutputError(
                    f"{program.name}: has too little of the mark to be traced alone; give it an "
                    "Analysis of its own, and filter that before mark()"
                )


def _ship_as_source(names: Iterable[str], settings: Settings) -> None:
    options = settings.options
    has_branch_mark = options["carrier"] != "graphs" and not settings.plain
    option: Literal["as_source", "keep_source"]
    option = "as_source" if has_branch_mark else "keep_source"
    globs = [f"/{glob.escape(name)}" for name in sorted(names)]
    options[option] = [*options[option], *globs]


def _refuse_secrets(contents: Iterable[toc.TocRow], key: pywm.Key | None) -> None:
    for path in toc.data_files(contents).values():
        refuse_secrets_at(path, key)
