"""Finding the vendor's own modules in a PyInstaller `Analysis`, and swapping in marked ones.

Many functions here take `own`, the result of `own_modules`. It maps the row of each of the vendor's
modules to a file name such as "app/cli.py". Where they take `folder`, the marked modules lie in
that folder under those names, with .pyc for .py if they were compiled.
"""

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
"""A row of a PyInstaller table of contents: a name, the path of a file, and a type.

An example is ("app.cli", "/src/app/cli.py", "PYMODULE").
"""


class MarkedModule(NamedTuple):
    """One of the vendor's modules, with the paths of its original file and its marked file."""

    name: str
    """The name in the module's row, such as "app.cli"."""
    kind: str
    """The type in the module's row, such as "PYMODULE", "PYSOURCE" or "EXTENSION"."""
    file: Path
    """The module's relative path, such as app/cli.py, in a program that ships it as a file."""
    original: Path
    marked: Path


def own_modules(
    analyses: Iterable[Any], modules: Iterable[TocRow], is_claimed: Callable[[str], bool]
) -> dict[TocRow, str]:
    """Return the rows of the vendor's own modules, each with a file name such as "app/cli.py".

    The vendor's own are the entry scripts, and the `modules` that are neither installed nor in the
    standard library. An installed module counts too if `is_claimed` accepts its file name.
    """
    own: dict[TocRow, str] = {}
    paths: dict[str, str] = {}
    for module, path, kind in modules:
        is_native = kind == "EXTENSION"  # The row of an extension is named after its file.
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
    """Return a file name for an entry script that is not `taken` yet.

    The first script becomes __main__.py, which tells the planner that it is sure to run. Later
    scripts get a suffix, since they may have the same name as a module or as each other.
    """
    numbered = (f"{module}-script-{number}.py" for number in itertools.count(2))
    names = itertools.chain(["__main__.py", f"{module}-script.py"], numbered)
    return next(name for name in names if name not in taken)


def modules_outside_archive(analysis: Any, data: Container[str]) -> list[TocRow]:
    """Return the modules that ship only as data files, because of `module_collection_mode`.

    `data` holds the names of the program's data files.
    """
    found = []
    for module, path, kind in getattr(analysis, "_modules_outside_pyz", ()):
        name = _file_name(module, Path(path or ""))
        if name in data or f"{name}c" in data:
            found.append((module, path, kind))
    return found


def extensions(contents: Iterable[TocRow]) -> list[TocRow]:
    """Return the rows of the extension modules, except those of the standard library."""
    return [
        (name, path, kind)
        for name, path, kind in contents
        if kind == "EXTENSION" and Path(path).parent.name not in ("lib-dynload", "DLLs")
    ]


def notes_on_extensions(own: Container[TocRow], contents: Iterable[TocRow]) -> list[str]:
    """Return a note that counts the third-party extension modules, if there are any."""
    others = {row for row in extensions(contents) if row not in own}
    modules = count(len(others), "third-party native module")
    return [Remark(f"{modules} will ship unmarked")] if others else []


def shipped_as_source(own: Mapping[TocRow, str], data: Mapping[str, Path]) -> frozenset[str]:
    """Return the names of the vendor's modules whose source is among the data files."""
    return frozenset(name for name in own.values() if name.endswith(".py") and name in data)


def notes_on_data(own: Mapping[TocRow, str], data: Mapping[str, Path]) -> list[str]:
    """Return notes on the vendor's Python files that ship as data files.

    A module whose source ships can hold no graphs. A file that is only data gets no mark at all.
    """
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
    """Return the path of the file that each row came from, by the row's name.

    Archives are left out. A search opens them, so that `origin_of` can look up their members.
    """
    archives = ("PYZ", "PKG", "EXECUTABLE")
    return {name: path for name, path, kind in contents if path and kind not in archives}


def origin_of(program: str, origins: Mapping[str, str], place: str) -> str:
    """Return the input file behind a place in a program, such as "!PYZ.pyz!app.cli".

    If no part of the place is in `origins`, return the `program` name followed by the place.
    """
    steps = place.split("!")
    for depth, step in enumerate(steps):
        name = step.removeprefix(os.sep).removeprefix(f"_internal{os.sep}")
        if name in origins:
            return "!".join([origins[name], *steps[depth + 1 :]])
    return program + place


def is_in_packages(name: str, packages: Container[str]) -> bool:
    """Tell whether a file name such as "app/cli.py" is in one of the top-level `packages`."""
    return name.partition("/")[0].partition(".")[0] in packages


def marked_modules(own: Mapping[TocRow, str], folder: Path) -> list[MarkedModule]:
    """Return the vendor's modules that have a file in `folder`."""
    return [
        MarkedModule(module, kind, Path(name), Path(path), marked)
        for (module, path, kind), name in own.items()
        if (marked := _marked_file(folder, name))
    ]


def with_marked(rows: Iterable[TocRow], own: Mapping[TocRow, str], folder: Path) -> list[TocRow]:
    """Return `rows`, with the path of each of the vendor's modules pointing into `folder`."""
    result = []
    for module, path, kind in rows:
        name = own.get((module, path, kind))
        marked = _marked_file(folder, name) if name else None
        result.append((module, str(marked) if marked else path, kind))
    return result


def with_marked_data(
    datas: Iterable[TocRow], own: Mapping[TocRow, str], folder: Path
) -> list[TocRow]:
    """Return the rows of the data files, with marked modules from `folder` swapped in or added.

    A marked module becomes a data file if it is source, or if its .pyc file was a data file before.
    """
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
    """Return the level of optimisation that an Analysis asks for: 0, 1 or 2.

    PyInstaller has had this setting since 6.6. Its value -1 stands for the default.
    """
    return max(0, int(getattr(analysis, "optimize", 0)))


def data_files(contents: Iterable[TocRow]) -> dict[str, Path]:
    """Return the path of each data file, by its name in the program."""
    files = ((name, Path(path)) for name, path, kind in contents if kind == "DATA")
    return {Path(name).as_posix(): path for name, path in files if path.is_file()}


def _marked_file(folder: Path, name: str) -> Path | None:
    """Return the file of the module `name` in `folder`, compiled or not, if there is one."""
    source = folder / name
    compiled = source.with_suffix(".pyc") if source.suffix == ".py" else source
    return next((path for path in (compiled, source) if path.exists()), None)


def _is_installed(path: Path) -> bool:
    """Tell whether a file belongs to the standard library or to an installed package."""
    file = path.resolve()
    homes = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return "site-packages" in file.parts or any(
        file.is_relative_to(Path(home).resolve()) for home in homes
    )


def _file_name(module: str, path: Path) -> str:
    """Turn "app.cli" into "app/cli.py", and the package "app" into "app/__init__.py"."""
    return module.replace(".", "/") + ("/__init__" if path.stem == "__init__" else "") + path.suffix
