"""The vendor's own modules in a PyInstaller `Analysis`, and putting marked ones in their place."""

import itertools
import os
import site
import sysconfig
from collections.abc import Callable, Container, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pywm.base.errors import UsageError
from pywm.base.text import Remark, count, listed

TocRow = tuple[str, str, str]
"""A row of a PyInstaller table of contents: name, path and type."""


class MarkedModule(NamedTuple):
    name: str
    """As PyInstaller knows it."""
    kind: str
    """The type of its row."""
    file: Path
    """Where it lies in a program that ships it as a file."""
    original: Path
    marked: Path


def own_modules(
    analyses: Iterable[Any], modules: Iterable[TocRow], is_claimed: Callable[[str], bool]
) -> dict[TocRow, str]:
    """Give a file name to each entry script, and to each of `modules` that is not installed.

    `is_claimed` picks, by that name, the installed modules that are the vendor's too.
    """
    own: dict[TocRow, str] = {}
    paths: dict[str, str] = {}
    for module, path, kind in modules:
        is_native = kind == "EXTENSION"  # Its row is named after its file.
        if is_native or (path and path.endswith((".py", ".pyc"))):  # A namespace has no file.
            name = Path(module).as_posix() if is_native else _file_name(module, Path(path))
            if is_claimed(name) or not _is_installed(Path(path)):
                if not Path(path).samefile(other := paths.setdefault(name, path)):
                    raise UsageError(
                        f"{other} and {path} are both the module {module}; give each program a "
                        "spec file of its own"
                    )
                own[module, path, kind] = name
    for analysis in analyses:
        if analysis.noarchive:
            raise UsageError("noarchive=True hides the modules from pywm; turn it off")
        scripts = {Path(path).resolve() for path in analysis.inputs}
        for module, path, kind in analysis.scripts:
            if Path(path).resolve() in scripts:
                own.setdefault((module, path, kind), _script_name(module, own.values()))
    return own


def _script_name(module: str, taken: Container[str]) -> str:
    """The first script surely runs, which its name tells the planner. Others may be namesakes."""
    numbered = (f"{module}-script-{number}.py" for number in itertools.count(2))
    names = itertools.chain(["__main__.py", f"{module}-script.py"], numbered)
    return next(name for name in names if name not in taken)


def modules_outside_archive(analysis: Any, data: Container[str]) -> list[TocRow]:
    """Return the modules that `module_collection_mode` ships only as files, among `data`."""
    found = []
    for module, path, kind in getattr(analysis, "_modules_outside_pyz", ()):
        name = _file_name(module, Path(path or ""))
        if name in data or f"{name}c" in data:
            found.append((module, path, kind))
    return found


def extensions(contents: Iterable[TocRow]) -> list[TocRow]:
    """Return the native modules, less those of the standard library."""
    return [
        (name, path, kind)
        for name, path, kind in contents
        if kind == "EXTENSION" and Path(path).parent.name not in ("lib-dynload", "DLLs")
    ]


def notes_on_extensions(own: Container[TocRow], contents: Iterable[TocRow]) -> list[str]:
    others = {row for row in extensions(contents) if row not in own}
    modules = count(len(others), "third-party native module")
    return [Remark(f"{modules} will ship unmarked")] if others else []


def shipped_as_source(own: Mapping[TocRow, str], data: Mapping[str, Path]) -> frozenset[str]:
    """Return those of the vendor's modules whose source is among the data files."""
    return frozenset(name for name in own.values() if name.endswith(".py") and name in data)


def notes_on_data(own: Mapping[TocRow, str], data: Mapping[str, Path]) -> list[str]:
    """Name the vendor's Python files that ship as data, and say which of them get no mark."""
    notes: list[str] = []
    if sources := sorted(shipped_as_source(own, data)):
        notes.append(Remark(f"the spec ships source, which can hold no graphs: {listed(sources)}"))
    handled = {*own.values(), *(f"{name}c" for name in own.values())}
    python = sorted(name for name in data if name.endswith((".py", ".pyc")))
    unmarked = [name for name in python if not (name in handled or _is_installed(data[name]))]
    if unmarked:
        notes.append(
            f"the spec ships these as data files, so they get no mark: {listed(unmarked)}; "
            "list those that the program imports in hiddenimports"
        )
    return notes


def origins(contents: Iterable[TocRow]) -> dict[str, str]:
    """Return the file that each row came from, by the row's name. pywm's search opens the rest."""
    archives = ("PYZ", "PKG", "EXECUTABLE")
    return {name: path for name, path, kind in contents if path and kind not in archives}


def origin_of(program: str, origins: Mapping[str, str], place: str) -> str:
    """Return the file from which a place in a program came, such as "!PYZ.pyz!app.cli"."""
    steps = place.split("!")
    for depth, step in enumerate(steps):
        name = step.removeprefix(os.sep).removeprefix(f"_internal{os.sep}")
        if name in origins:
            return "!".join([origins[name], *steps[depth + 1 :]])
    return program + place


def is_in_packages(name: str, packages: Container[str]) -> bool:
    return name.partition("/")[0].partition(".")[0] in packages


def marked_modules(own: Mapping[TocRow, str], folder: Path) -> list[MarkedModule]:
    return [
        MarkedModule(module, kind, Path(name), Path(path), marked)
        for (module, path, kind), name in own.items()
        if (marked := _marked_file(folder, name))
    ]


def with_marked(rows: Iterable[TocRow], own: Mapping[TocRow, str], folder: Path) -> list[TocRow]:
    """Point `rows` at the modules in `folder`."""
    result = []
    for module, path, kind in rows:
        name = own.get((module, path, kind))
        marked = _marked_file(folder, name) if name else None
        result.append((module, str(marked) if marked else path, kind))
    return result


def with_marked_data(
    datas: Iterable[TocRow], own: Mapping[TocRow, str], folder: Path
) -> list[TocRow]:
    """Return the data files, with the modules in `folder` that are source or were among them."""
    rows = {Path(name): (name, path, kind) for name, path, kind in datas}
    for (_, _, kind), name in own.items():
        marked = _marked_file(folder, name)
        if marked and kind.startswith("PYMODULE"):  # No entry script is imported from a file.
            was_data = rows.pop(Path(name).with_suffix(".pyc"), None)
            if was_data or marked.suffix == ".py":
                place = marked.relative_to(folder)
                rows[place] = str(place), str(marked), "DATA"
    return list(rows.values())


def optimize_level(analysis: Any) -> int:
    """PyInstaller has had this setting since 6.6, where -1 stands for the default."""
    return max(0, int(getattr(analysis, "optimize", 0)))


def data_files(contents: Iterable[TocRow]) -> dict[str, Path]:
    """Return the files that ship as they are, by their names in the program."""
    files = ((name, Path(path)) for name, path, kind in contents if kind == "DATA")
    return {Path(name).as_posix(): path for name, path in files if path.is_file()}


def _marked_file(folder: Path, name: str) -> Path | None:
    source = folder / name
    compiled = source.with_suffix(".pyc") if source.suffix == ".py" else source
    return next((path for path in (compiled, source) if path.exists()), None)


def _is_installed(path: Path) -> bool:
    file = path.resolve()
    homes = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return "site-packages" in file.parts or any(
        file.is_relative_to(Path(home).resolve()) for home in homes
    )


def _file_name(module: str, path: Path) -> str:
    return module.replace(".", "/") + ("/__init__" if path.stem == "__init__" else "") + path.suffix
