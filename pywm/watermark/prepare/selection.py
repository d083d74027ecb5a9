"""Choosing the source files of a project that get blanks.

Only the program's code gets them. A project also holds Python files that are no part of the
program, or that another tool reads as text. A statement added to such a file does no good, and can
break the build.
"""

import ast
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from posixpath import basename, dirname, join
from typing import NamedTuple

from pywm.base.text import Detail, listed
from pywm.containers.releases.folder import SingleFile
from pywm.containers.releases.release import Release
from pywm.cpython import pyc
from pywm.watermark.options import Options, idle_globs, matches, may_mark
from pywm.watermark.shipping import note_on_capitals
from pywm.watermark.source_needs.causes import CAUSES
from pywm.watermark.source_needs.program import Clue, Program, folders_of

SUFFIXES = (".py", ".pyw", ".pyx")
PROJECT_FILES = ("pyproject.toml", "setup.py", "setup.cfg")
"""The files that mark a folder as the top of a project."""

_BUILD_OUTPUT, _ENVIRONMENT = "build output", "an environment"
_MARKERS = {
    "pyvenv.cfg": _ENVIRONMENT,
    "conda-meta/history": _ENVIRONMENT,
    "CMakeCache.txt": _BUILD_OUTPUT,
    "meson-private/coredata.dat": _BUILD_OUTPUT,
    "CACHEDIR.TAG": _BUILD_OUTPUT,
}
"""The files by which tools mark a folder as their own, whatever it is called."""
_ENVIRONMENT_NAMES = {"site-packages", "node_modules", "__pypackages__", ".eggs", ".tox", ".nox"}
_BUILD_NAME = re.compile(r"_?build|_skbuild|dist|.+\.(build|dist|onefile-build)")
"""The names that setuptools, scikit-build and Nuitka give to their output folders."""

_DATA_BYTES = 1 << 16
"""The size above which a file is taken for code without being parsed."""
_VERSION_FILE = re.compile(r"_*(version|about)_*\.py")
"""The name of a file that build tools read the version from, such as _version.py or __about__.py.
"""
_VERSION_NAME = re.compile(r"_*version(_info|_tuple)?_*", re.IGNORECASE)
"""The name of a variable that holds a version, such as `__version__` or `VERSION_INFO`."""
_PLACEHOLDER = re.compile(rb"\{\{|\{%|<%|\$\{?\w|@\w+@")
"""The start of a placeholder in a template: `{{`, `{%`, `<%`, `$name`, `${name}` or `@NAME@`."""
_NO_CLUE = Clue("", set(), set(), set(), set())


class _NotCode(NamedTuple):
    """The reason why a source file is not code."""

    path: str
    """The file itself, or the folder around it that is not code."""
    kind: str
    """What the file is instead, in words for the user, such as "build output"."""


def select(release: Release, options: Options) -> tuple[list[str], list[str]]:
    """Return the source files that should get blanks, and notes on those that should not."""
    sources = [name for name in release.sizes if name.endswith(SUFFIXES)]
    notes = list(note_on_capitals(release, options))
    for option in ("include", "exclude"):
        notes += idle_globs(option, options, sources)
    wanted = [name for name in sources if may_mark(name, options)]
    if isinstance(release, SingleFile):  # The user has named it.
        return wanted, notes

    layout, selected = _Layout(release), []
    left: defaultdict[str, set[str]] = defaultdict(set)
    for name in wanted:
        cause = layout.why_not_code(name)
        if cause is None or _is_named(name, cause, options["include"]):
            selected.append(name)
        else:
            left[cause.kind].add(name if cause.path == name else f"{cause.path}/")
    for kind, paths in left.items():
        names = listed(sorted(paths), most=len(paths))
        notes.append(Detail(f"left without blanks as {kind}, unless --include names it: {names}"))
    return selected, notes


def _is_named(name: str, cause: _NotCode, globs: Sequence[str]) -> bool:
    """Tell whether a glob asks for this very file, or for the folder that is not code.

    `acme` and `*.py` also match build/lib/acme/core.py, but whoever gives them does not mean it.
    """
    targets = basename(name), basename(cause.path)
    for glob in globs:
        parts = [part for part in glob.split("/") if part.lstrip("*") not in ("", *SUFFIXES)]
        if matches(name, [glob]) and any(fnmatchcase(t, part) for t in targets for part in parts):
            return True
    return False


class _Layout:
    """The files of a project, from which each source file's purpose is judged."""

    def __init__(self, release: Release) -> None:
        self._release, self._files = release, release.sizes
        self._program = Program(release.sizes, {})
        script = release.read_module("setup.py") if "setup.py" in self._files else b""
        self._script_that_reads = script if re.search(rb"open\(|read_text\(", script) else b""

    def why_not_code(self, name: str) -> _NotCode | None:
        return next(self._causes(name), None)

    def _causes(self, name: str) -> Iterator[_NotCode]:
        """Yield the reasons why a file is not code, from the cheapest to find to the costliest."""
        for folder in reversed(folders_of(name)[:-1]):
            if kind := self._kind_of_folder(folder):
                yield _NotCode(folder, kind)
        if name == "setup.py":
            yield _NotCode(name, "a build script")
        # What has to ship untouched, such as a template, is read as text by another tool.
        for cause in CAUSES:
            is_untouched = cause.option == "--keep-source" and matches(name, cause.files)
            if is_untouched and name in cause.reach(self._program, name, _NO_CLUE):
                paths = [name, *folders_of(name)]
                outermost = min((path for path in paths if matches(path, cause.files)), key=len)
                yield _NotCode(outermost, f"text for another tool ({cause.label})")
        if name.endswith(".py") and self._files[name] <= _DATA_BYTES:
            source = self._release.read_module(name)
            tree = pyc.parse(source)
            if tree is None and _PLACEHOLDER.search(source):
                yield _NotCode(name, "text for another tool (templates)")
            if tree and self._is_data(name, tree):
                yield _NotCode(name, "data for another tool")

    def _kind_of_folder(self, folder: str) -> str | None:
        """Return "build output" or "an environment" for such a folder, and otherwise None."""
        if join(folder, "__init__.py") in self._files:  # A package may well be called `build`.
            return None
        for marker, kind in _MARKERS.items():
            if join(folder, marker) in self._files:
                return kind
        if basename(folder) in _ENVIRONMENT_NAMES:
            return _ENVIRONMENT
        # Further down, a folder of such a name is more likely a namespace package.
        parent = dirname(folder)
        is_at_top = not parent or any(join(parent, name) in self._files for name in PROJECT_FILES)
        return _BUILD_OUTPUT if is_at_top and _BUILD_NAME.fullmatch(basename(folder)) else None

    def _is_data(self, name: str, tree: ast.Module) -> bool:
        """Tell whether a module only holds values that tools take from its text."""
        body = tree.body
        if len(body) == 1 and isinstance(body[0], ast.Expr):
            # As a module, a lone literal does nothing. It is there for `ast.literal_eval`.
            return isinstance(body[0].value, ast.Dict | ast.List | ast.Tuple | ast.Set)
        if _holds(tree, ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef):
            return False
        if _VERSION_FILE.fullmatch(basename(name)):
            return True
        if _holds(tree, ast.Call, ast.Import, ast.ImportFrom):
            return False
        variables = (node.id for node in ast.walk(tree) if isinstance(node, ast.Name))
        return any(map(_VERSION_NAME.fullmatch, variables)) or self._is_read_by_setup(name)

    def _is_read_by_setup(self, name: str) -> bool:
        """Tell whether setup.py reads files, and has a string that ends in this file's name."""
        file = re.escape(basename(name).encode(errors="surrogateescape"))
        return bool(re.search(rb"""["'/]%s["']""" % file, self._script_that_reads))


def _holds(tree: ast.Module, *kinds: type[ast.AST]) -> bool:
    return any(isinstance(node, kinds) for node in ast.walk(tree))
