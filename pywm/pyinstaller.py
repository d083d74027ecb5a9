"""Marking a PyInstaller program from its spec file.

a = Analysis(["app.py"])
marked = pywm.pyinstaller.mark(a)
exe = EXE(PYZ(a.pure), a.scripts, a.binaries, a.datas, name="app")
marked.confirm(exe)
"""

import shutil
import site
import sysconfig
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, Unpack

from pywm.artifacts.digest import sha256
from pywm.errors import UsageError
from pywm.hooks.settings import Marker, Settings, failing_the_build
from pywm.marking.options import EmbedOptions

_Entry = tuple[str, str | None, str]
"""A row of a PyInstaller table of contents: name, path and type."""


class Marked:
    def __init__(self, marker: Marker) -> None:
        self._marker = marker

    def confirm(self, target: Any) -> None:
        """Extract from a finished EXE, COLLECT or BUNDLE, and delete it if it has no mark."""
        path = Path(target.name)
        with failing_the_build():
            try:
                self._marker.confirm(path)
            except BaseException:
                shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
                raise


def mark(analysis: Any, *, packages: Sequence[str] = (), **options: Unpack[EmbedOptions]) -> Marked:
    """Replace your own modules and entry scripts in `analysis` with marked bytecode.

    Your own are those that are neither installed nor in the standard library, and the top-level
    `packages` that you name. `options` override `[tool.pywm]` in a pyproject.toml beside the spec.
    """
    config = import_module("PyInstaller.config").CONF
    work = Path(config["workpath"], "pywm")
    with failing_the_build():
        settings = Settings(Path(config["specpath"]), options)
        settings.options.setdefault("optimize", max(0, analysis.optimize))
        marker = Marker(settings)
        if analysis.noarchive:
            raise UsageError("noarchive=True hides the modules from pywm; turn it off")

        scripts = {Path(path).resolve() for path in analysis.inputs}
        own = {entry: _file_name(entry) for entry in analysis.pure if _is_own(entry, packages)}
        for entry in analysis.scripts:
            if Path(entry[1]).resolve() in scripts:
                # The first script surely runs, which the name tells `embed`.
                first = "__main__.py" not in own.values()
                own[entry] = "__main__.py" if first else f"{entry[0]}-script.py"

        shutil.rmtree(work, ignore_errors=True)
        for (_, path, _), name in own.items():
            (work / "source" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, work / "source" / name)
        output = marker.embed(work / "source", work / "marked")
        # PyInstaller reuses its last build unless a path changes.
        output = output.rename(work / sha256(output)[:16])

    def replaced(entry: _Entry) -> _Entry:
        compiled = (output / own[entry]).with_suffix(".pyc") if entry in own else None
        return (entry[0], str(compiled), entry[2]) if compiled and compiled.exists() else entry

    # These have to be new lists: PyInstaller caches code by the identity of the old ones.
    analysis.pure = list(map(replaced, analysis.pure))
    analysis.scripts = list(map(replaced, analysis.scripts))
    return Marked(marker)


def _is_own(entry: _Entry, packages: Sequence[str]) -> bool:
    name, path, _ = entry
    if not path or not path.endswith((".py", ".pyc")):
        return False
    installed = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    file = Path(path).resolve()
    foreign = "site-packages" in file.parts or any(
        file.is_relative_to(Path(folder).resolve()) for folder in installed
    )
    return name.partition(".")[0] in packages or not foreign


def _file_name(entry: _Entry) -> str:
    name, path = entry[0], Path(entry[1] or "")
    return name.replace(".", "/") + ("/__init__" if path.stem == "__init__" else "") + path.suffix
