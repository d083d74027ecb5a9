"""Marking a PyInstaller program from its spec file.

Call `mark` on each `Analysis`, and `confirm` on each finished program:

    import pywm.pyinstaller

    a = Analysis(["app.py"])
    marked = pywm.pyinstaller.mark(a)
    exe = EXE(PYZ(a.pure), a.scripts, a.binaries, a.datas, name="app")
    marked.confirm(exe)

These calls are for a spec that `pyinstaller` runs. `pywm stamp app.spec` needs neither.
"""

import glob
import shutil
from collections.abc import Iterable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, Unpack

from pywm.base.errors import UsageError
from pywm.base.folders import sha256
from pywm.base.text import tell, warn
from pywm.containers.pyinstaller import analysis as toc
from pywm.containers.pyinstaller.spec import CLAIMS
from pywm.hooks import frozen
from pywm.hooks.marker import Stamper, Unmarked, failing_the_build, marker_for
from pywm.hooks.settings import Settings
from pywm.watermark.options import Options

__all__ = ["Marked", "mark"]


class Marked:
    """The result of `mark`. Call its `confirm` on each program that the spec builds."""

    def __init__(self, mark: frozen.MarkedAnalysis | Unmarked | None) -> None:
        self._mark = mark

    def confirm(self, target: Any) -> None:
        """Search a finished program as a leak, and record it if it is a recipient's copy.

        Under `pywm stamp` this does nothing, since `stamp` does both itself.

        Args:
            target: The EXE of a one-file program, or else the COLLECT or BUNDLE.

        Raises:
            SystemExit: The program lacks its mark, carries another recipient's, or holds the key.
                The program is then deleted.
        """
        if self._mark is None:
            return
        with failing_the_build(), frozen.deleting_on_failure(target):
            if isinstance(self._mark, Unmarked):
                frozen.refuse_secrets(getattr(target, "toc", ()), self._mark.key)
                self._mark.let_through(Path(target.name))
            else:
                self._mark.confirm(target)


def mark(analysis: Any, *, packages: Sequence[str] = (), **options: Unpack[Options]) -> Marked:
    """Replace your own modules and entry scripts in `analysis` with marked ones.

    Your own modules are those that are neither installed nor in the standard library.

    The key comes from PYWM_KEY or PYWM_KEY_FILE. To mark for a recipient, set PYWM_TO and
    PYWM_LEDGER. To embed a number, set PYWM_W, or `w` in `[tool.pywm]`. PYWM_UNMARKED=1 builds
    without a mark. Under `pywm stamp`, which does the marking itself, only `packages` is used.

    Args:
        analysis: PyInstaller's `Analysis`. Its `pure`, `scripts`, `binaries` and `datas` are
            changed to point at the marked files, so filter them by path before this call.
        packages: Top-level packages that are your own although they are installed.
        **options: The options of `pywm embed`, with _ for -, such as `as_source=["*"]`. They
            override `[tool.pywm]` in a pyproject.toml beside the spec.

    Returns:
        An object whose `confirm` you call on each program that is built from `analysis`.

    Raises:
        SystemExit: The settings or the environment are wrong, `analysis` is marked already, its
            data files hold the key or a ledger, or the modules cannot be marked.
    """
    if hasattr(analysis, CLAIMS):
        getattr(analysis, CLAIMS).update(packages)
        advice = "move it to the command line"
        tell([f"`pywm stamp` does not use {name}= of mark(); {advice}" for name in options])
        return Marked(None)
    config = import_module("PyInstaller.config").CONF
    work = Path(config["workpath"], "pywm", analysis.tocbasename)
    with failing_the_build():
        if analysis in frozen.marked_analyses:
            raise UsageError("this Analysis is marked already; call mark() once for each")
        settings = Settings(
            Path(config["specpath"]), options, optimize=toc.optimize_level(analysis)
        )
        marker = marker_for(settings, in_place=True)
        frozen.refuse_secrets(analysis.datas, marker.key)
        if isinstance(marker, Unmarked):
            return Marked(marker)
        if settings.label and isinstance(marker, Stamper):
            warn(f"{settings.label} stays as it is: only a wheel, folder or zip file takes a label")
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
        made = frozen.Stamped(marker) if isinstance(marker, Stamper) else frozen.Embedded(marker)
        made.write(source, output)
        # PyInstaller reuses its last build unless a path changes, so name the folder by its hash.
        folder = output.rename(work / sha256(output)[:16])
        rows = [*modules, *analysis.scripts, *analysis.binaries, *analysis.datas]
        made.watch(analysis, toc.marked_modules(own, folder), toc.origins(rows))
        analysis.datas = toc.with_marked_data(analysis.datas, own, folder)
        analysis.binaries = toc.with_marked(analysis.binaries, own, folder)
        analysis.pure = toc.with_marked(analysis.pure, own, folder)
        analysis.scripts = toc.with_marked(analysis.scripts, own, folder)
        # PyInstaller caches unmarked code under the `id` of a list. A new list can get the same
        # `id`, and would then be given that code.
        config.get("code_cache", {}).clear()
    return Marked(made)


def _ship_as_source(names: Iterable[str], settings: Settings) -> None:
    """Add the modules `names`, whose source the spec ships, to the `as_source` option.

    Source can only carry the branch mark. If the build has none, add them to `keep_source` instead.
    """
    options = settings.options
    has_branch_mark = options["carrier"] != "graphs" and not settings.plain
    option: Literal["as_source", "keep_source"]
    option = "as_source" if has_branch_mark else "keep_source"
    globs = [f"/{glob.escape(name)}" for name in sorted(names)]
    options[option] = [*options[option], *globs]
