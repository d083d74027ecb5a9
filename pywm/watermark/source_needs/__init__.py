"""Finding the modules that will not work without their source, with one message for each cause.

A *cause* is a known reason, such as that Alembic lists .py files to find migrations. `causes` is
the table of them. `module_signs` looks for each cause in one module, one `scope` at a time, and
leaves a *clue* where it finds one. `program` follows each clue to the files that need their source,
which may be other files than the one with the clue.
"""

import glob
import os
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence, Set
from functools import partial
from posixpath import basename, dirname, join
from typing import NamedTuple

from pywm.base.text import listed
from pywm.containers.releases.bundles import import_path
from pywm.watermark.options import matches
from pywm.watermark.source_needs.causes import CAUSES, Cause
from pywm.watermark.source_needs.module_signs import signs
from pywm.watermark.source_needs.program import Program, Signs, folders_of

__all__ = ["Need", "Signs", "find_needs", "signs"]

_listed = partial(listed, most=3, separator=", ")
_NUITKA_DATA = Cause(
    "Nuitka",
    "the program beside them reads .py files as data, and will not find them once compiled",
    option="--keep-source",
)


class Need(NamedTuple):
    """One cause that was found in a release, and what to do about it."""

    cause: str
    """The label of the cause."""
    modules: tuple[str, ...]
    """The modules that have to ship as source. There are none if this is only a warning."""
    message: str
    option: str = ""
    """The option that ships the modules in the right way: --as-source or --keep-source."""


def find_needs(
    members: Collection[str],
    by_module: Mapping[str, Signs],
    compiled: Collection[str],
    *,
    can_mark_source: bool = True,
    nuitka_programs: Iterable[str] = (),
) -> list[Need]:
    """Return what breaks if the `compiled` members of a release ship without their source.

    `by_module` has the signs of each module. If `can_mark_source` is False, the build would refuse
    --as-source, so the advice is --keep-source. `nuitka_programs` are the members that are
    executables from Nuitka.
    """
    as_source = "--as-source" if can_mark_source else "--keep-source"
    program = Program(members, by_module)
    losing = {name for name in compiled if name.endswith(".py")}
    affected: defaultdict[str, set[str]] = defaultdict(set)
    for module, found in by_module.items():
        for index, clues in found.clues.items():
            cause = CAUSES[index]
            if not _is_part_of_tool(module, cause):
                for clue in clues:
                    affected[cause.label] |= losing.intersection(cause.reach(program, module, clue))

    needs = []
    untouched = losing.intersection(_data_of(nuitka_programs, members))
    if untouched:
        needs.append(_need(_NUITKA_DATA, _NUITKA_DATA.option, sorted(untouched), losing))
    for cause in {cause.label: cause for cause in CAUSES}.values():
        if modules := sorted(affected[cause.label] - untouched):
            option = as_source if cause.option == "--as-source" else cause.option
            needs.append(_need(cause, option, modules, losing))
            if cause.option == "--keep-source":  # A template never runs, so no other cause applies.
                untouched.update(modules)
    return [*needs, *_missing_types(members, losing - untouched, as_source)]


def _data_of(programs: Iterable[str], members: Collection[str]) -> Iterator[str]:
    """Yield the files in the folder of each Nuitka program.

    A program's own modules are all compiled into it, so any .py file beside it is data.
    """
    for folder in set(map(dirname, programs)):
        # If the folder is a package, its .py files are the package's own modules.
        if join(folder, "__init__.py") not in members:
            yield from (name for name in members if name.startswith(join(folder, "")))


def _is_part_of_tool(module: str, cause: Cause) -> bool:
    """Tell whether a module belongs to the very package that the cause is about, as in a bundle."""
    package, slash, _ = import_path(module).partition("/")
    return bool(slash) and package in cause.imports


def _need(cause: Cause, option: str, modules: Sequence[str], losing: Set[str]) -> Need:
    options = _options(option, _globs(modules, losing))
    advice = "add" if cause.is_certain else "if that matters, add"
    message = f"{_listed(modules)} ({cause.label}): {cause.effect}; {advice} {options}"
    return Need(cause.label, tuple(modules) if cause.is_certain else (), message, option)


def _missing_types(members: Collection[str], losing: Set[str], option: str) -> Iterator[Need]:
    """Warn of packages that promise types with py.typed, and will have nothing to show them."""
    broken = {}
    for marker in sorted(members):
        # No type checker looks into a bundle.
        if basename(marker) == "py.typed" and import_path(marker) == marker:
            inside = (name for name in losing if name.startswith(marker.removesuffix("py.typed")))
            public = (name for name in inside if "/_" not in name.removesuffix("__init__.py"))
            if untyped := [name for name in public if f"{name}i" not in members]:
                broken[marker] = untyped
    if broken:
        globs = (join(glob.escape(dirname(marker)), "*") for marker in broken)
        message = (
            f"{_listed(list(broken))}: type checkers will find no types for "
            f"{_listed(sorted(set().union(*broken.values())))}; "
            f"ship .pyi stubs, such as stubgen writes, or add {_options(option, globs)}"
        )
        yield Need("py.typed", (), message)


def _globs(modules: Sequence[str], losing: Set[str]) -> list[str]:
    """Return a few globs that match `modules`, and no other module in `losing`."""
    others = losing - set(modules)
    mixed = {folder for name in others for folder in folders_of(name)}
    sizes = Counter(folder for name in modules for folder in folders_of(name))
    globs = set()
    for name in modules:
        whole = [path for path in folders_of(name) if path not in mixed and sizes[path] > 1]
        # If several folders hold the same files, name the innermost.
        folder = max(whole, key=sizes.__getitem__, default=None)
        globs.add(glob.escape(name) if folder is None else join(glob.escape(folder), "*"))
    # If a glob would also match other files further down, a leading slash ties it to the root.
    return [f"/{path}" if _matches_any(path, others) else path for path in sorted(globs)]


def _matches_any(pattern: str, names: Iterable[str]) -> bool:
    start = pattern.partition("[")[0].removesuffix("*")  # Rules out most names quickly.
    return any(start in name and matches(name, [pattern]) for name in names)


def _options(option: str, globs: Iterable[str]) -> str:
    """Return `option` once for each glob, quoted for this system's shell."""
    if os.name == "nt":  # cmd.exe would pass single quotes on, and no Windows name has double ones.
        return " ".join(f'{option} "{pattern}"' for pattern in globs)
    escaped = (pattern.replace("'", "'\\''") for pattern in globs)
    return " ".join(f"{option} '{pattern}'" for pattern in escaped)
