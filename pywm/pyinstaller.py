"""Marking a PyInstaller program from its spec file.

a = Analysis(["app.py"])
marked = pywm.pyinstaller.mark(a)
exe = EXE(PYZ(a.pure), a.scripts, a.binaries, a.datas, name="app")
marked.confirm(exe)
"""

import glob
import shutil
from collections.abc import Iterable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, Unpack

from pywm.base.errors import OutputError, UsageError
from pywm.base.folders import sha256
from pywm.containers.pyinstaller import analysis as toc
from pywm.containers.pyinstaller.read_back import check_programs, programs_in
from pywm.containers.pyinstaller.spec import CLAIMS
from pywm.hooks.marker import Marker, Unmarked, failing_the_build, marker_for, tell
from pywm.hooks.settings import Settings
from pywm.watermark.options import Options, checked
from pywm.watermark.secrets import refuse_secrets_at

__all__ = ["Marked", "mark"]

_marks: dict[Any, tuple[Marker, list[toc.MarkedModule]]] = {}
"""Of each Analysis so far, since one folder can hold the programs of several."""


class Marked:
    def __init__(self, marker: Marker | None) -> None:
        self._marker = marker

    def confirm(self, target: Any) -> None:
        """Search a finished EXE, COLLECT or BUNDLE. Delete it if it lacks a mark or has the key."""
        if self._marker is None:
            return
        path = Path(target.name)
        with failing_the_build():
            try:
                _refuse_secrets(getattr(target, "toc", ()), self._marker)
                if not isinstance(self._marker, Unmarked):
                    _check_each_program(target, self._marker.w)
                self._marker.confirm(path)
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
        settings = Settings(Path(config["specpath"]), options)
        settings.options.setdefault("optimize", toc.optimize_level(analysis))
        marker = marker_for(settings, in_place=True)
        _refuse_secrets(analysis.datas, marker)
        if isinstance(marker, Unmarked):
            return Marked(marker)
        data = toc.data_files(analysis.datas)
        modules = [*analysis.pure, *toc.modules_outside_archive(analysis, data)]
        own = toc.own_modules([analysis], modules, lambda name: toc.is_in_packages(name, packages))
        tell(toc.notes_on_data(own, data))
        _ship_as_source(toc.shipped_as_source(own, data), settings)
        shutil.rmtree(work, ignore_errors=True)
        for (_, path, _), name in own.items():
            (work / "source" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, work / "source" / name)
        libraries = toc.other_modules([*modules, *analysis.scripts], own)
        output = marker.embed(work / "source", work / "marked", libraries)
        # PyInstaller reuses its last build unless a path changes.
        folder = output.rename(work / sha256(output)[:16])
        analysis.datas = toc.with_marked_data(analysis.datas, own, folder)
        analysis.pure = toc.with_marked(analysis.pure, own, folder)
        analysis.scripts = toc.with_marked(analysis.scripts, own, folder)
        # PyInstaller keeps the unmarked code by the id of a list, which any new list can inherit.
        config.get("code_cache", {}).clear()
    _marks[analysis] = marker, toc.marked_modules(own, folder)
    return Marked(marker)


def _check_each_program(target: Any, w: int) -> None:
    # One process may build for several recipients in turn.
    marks = [(marker, modules) for marker, modules in _marks.values() if marker.w == w]
    check_programs(target, [module for _, modules in marks for module in modules])
    if len(programs := programs_in(target)) > 1:
        for program in programs:
            if not any(marker.is_found_in(program) for marker, _ in marks):
                raise OutputError(
                    f"{program.name}: has too little of the mark to be traced alone; give it an "
                    "Analysis of its own, and filter that before mark()"
                )


def _ship_as_source(names: Iterable[str], settings: Settings) -> None:
    options = checked(settings.options)
    has_branch_mark = options["carrier"] != "graphs" and not settings.plain
    option: Literal["as_source", "keep_source"]
    option = "as_source" if has_branch_mark else "keep_source"
    globs = [f"/{glob.escape(name)}" for name in sorted(names)]
    settings.options[option] = [*options[option], *globs]


def _refuse_secrets(contents: Iterable[toc.TocRow], marker: Marker) -> None:
    for path in toc.data_files(contents).values():
        refuse_secrets_at(path, marker.key)
