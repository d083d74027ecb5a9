"""Following a clue in one module to all the files of the release that need their source."""

from collections.abc import Collection, Iterable, Mapping
from fnmatch import fnmatchcase
from posixpath import basename, dirname, join, normpath
from typing import NamedTuple

from pywm.cpython.pyc import import_name
from pywm.watermark.options import matches
from pywm.watermark.source_needs.scope import OWN_FOLDER

TEMPLATE_FOLDERS = ("templates", "template", "*[_-]template", "skeleton", "scaffold", "boilerplate")
TEST_FILES = ("test_*.py", "*_test.py")
_RECORDS = {"dataclass", "NamedTuple", "TypedDict", "define", "frozen", "BaseModel", "Struct"}
"""The decorators and base classes that make a class of fields, such as a dataclass."""
_IN_EVERY_PROJECT = {"__init__.py", "__main__.py", "setup.py", "conftest.py"}
"""File names so common that a string with one seldom means a file of this release."""


class Clue(NamedTuple):
    """The names and strings around a place where a module shows a cause."""

    owner: str
    """The top-level function or class that the place is in, or "" for the module's body."""
    names: set[str]
    """The globals and attributes that the scope uses."""
    strings: set[str]
    """The scope's strings that could be paths or names."""
    imports: set[str]
    """The last part of each dotted name that the module's body imports."""
    asked: set[str]
    """The names of the objects whose source the scope asks `inspect` for."""


class Signs(NamedTuple):
    """The facts about one module that decide which files need their source."""

    clues: dict[int, list[Clue]]
    """The clues, by the index of their cause in `CAUSES`. Most modules have none."""
    defines: tuple[str, ...]
    """The names of the functions and classes that the module defines."""
    loads: tuple[str, ...]
    """The names that the module and its classes use on import, such as decorators and bases."""
    imports: tuple[str, ...] = ()
    """The names that the module imports from others.

    This and `loads` are empty if the module defines nothing.
    """


class Program:
    """The files of a release, and the signs of its modules.

    Each public method can be the `reach` of a `Cause`. It takes a module and a clue that was found
    there, and returns the files that need their source.
    """

    def __init__(self, members: Collection[str], signs: Mapping[str, Signs]) -> None:
        self._members, self._signs = members, signs
        self._sources = sorted(name for name in members if name.endswith(".py"))

    def itself(self, module: str, clue: Clue) -> Iterable[str]:
        return [module]

    def outermost(self, module: str, clue: Clue) -> Iterable[str]:
        """Return the module, unless it is only a part of a package that shows the same cause.

        This serves causes without `uses`, which leave one clue in a module.
        """
        (cause,) = (index for index, clues in self._signs[module].clues.items() if clues[0] is clue)
        around = {join(folder, "__init__.py") for folder in folders_of(module)} - {module}
        is_part = any(cause in self._signs[name].clues for name in around & self._signs.keys())
        return [] if is_part else [module]

    def extension(self, module: str, clue: Clue) -> Iterable[str]:
        """Return the module, if the manifest of a Blender extension lies beside it."""
        return [module] if join(dirname(module), "blender_manifest.toml") in self._members else []

    def template_files(self, module: str, clue: Clue) -> Iterable[str]:
        """Return the module, unless the template folders around it are all packages."""
        folders = [path for path in folders_of(module) if matches(basename(path), TEMPLATE_FOLDERS)]
        return [] if all(f"{path}/__init__.py" in self._members for path in folders) else [module]

    def test_files(self, module: str, clue: Clue) -> Iterable[str]:
        """Yield the module, and the files in which pytest finds its fixtures and its package."""
        if matches(basename(module), TEST_FILES):  # In a path, a star can span folders.
            yield module
            for folder in folders_of(module):
                yield from (join(folder, "conftest.py"), join(folder, "__init__.py"))

    def subclasses(self, module: str, clue: Clue) -> Iterable[str]:
        """Return the module, and the modules that build on its classes, however indirectly."""
        reached, names = {module}, {clue.owner} if clue.owner else set(self._signs[module].defines)
        # Constants may hold shared settings.
        names |= {name for name in clue.names if name.isupper()}
        while new := self._loaders(names) - reached:
            reached |= new
            names = {name for file in new for name in self._signs[file].defines}
        return reached

    def decorated(self, module: str, clue: Clue) -> Iterable[str]:
        """Return the modules that use the clue's function on import, as when it is a decorator."""
        return self._loaders({clue.owner})

    def arguments(self, module: str, clue: Clue) -> Iterable[str]:
        """Yield the modules that are, or define, the objects whose source the clue asks for."""
        own = clue.asked & {"__name__", "__class__", "type", *self._signs[module].defines}
        if own:
            yield module
        if clue.asked & clue.imports:
            yield from (name for name in self._signs if (clue.asked - own) & self._known_as(name))

    def record_classes(self, module: str, clue: Clue) -> Iterable[str]:
        """Return the modules of the dataclasses and the like that the module depends on."""
        records = {file: self._signs[file] for file in self._loaders(_RECORDS)}
        reached, names = records.keys() & {module}, clue.names | clue.imports
        while True:
            for file in reached:
                names.update(records[file].loads, records[file].imports)
            used = {name for name in records if names & self._known_as(name)}
            if used <= reached:
                return reached
            reached |= used

    def config_packages(self, module: str, clue: Clue) -> Iterable[str]:
        """Return the __init__.py of each folder that the clue names, or that holds YAML files."""
        folders = {dirname(name) for name in self._members if name.endswith((".yaml", ".yml"))}
        folders.update(self._named_folders(module, clue))
        return [join(folder, "__init__.py") for folder in folders]

    def skipped_frames(self, module: str, clue: Clue) -> Iterable[str]:
        """Return the module's package, if the prefixes come from `__file__` or an import."""
        imported = (clue.names & clue.imports) - {"warnings", "warn"}
        return self._inside(dirname(module)) if imported or OWN_FOLDER & clue.names else []

    def hooked_packages(self, module: str, clue: Clue) -> Iterable[str]:
        """Return the modules of the packages that the clue names, or else of its own package."""
        paths = [text.replace(".", "/") for text in clue.strings]
        named = [name for name in self._sources if matches(name[:-3], paths)]
        return named or self._inside(dirname(module))

    def scripts(self, module: str, clue: Clue) -> Iterable[str]:
        """Return the module, and the files in the `pages` folder beside it.

        Return nothing if another module with the same cause imports it, since it is then a helper.
        """
        causes = self._signs[module].clues.keys()
        for name, signs in self._signs.items():
            clues = (other for cause in causes for other in signs.clues.get(cause, ()))
            if name != module and any(import_name(module) in other.imports for other in clues):
                return []
        return [module, *self._inside(join(dirname(module), "pages"))]

    def named_files(self, module: str, clue: Clue) -> Iterable[str]:
        """Yield the modules whose file names the clue has: the nearest module of each name."""
        for path in clue.strings:
            if not path.endswith(".py"):
                continue
            if path in _IN_EVERY_PROJECT and not {"__file__", "open"} <= clue.names:
                continue
            tail = "/" + normpath(path).lstrip("./")
            found = [name for name in self._sources if f"/{name}".endswith(tail)]
            homes = [*self._named_folders(module, clue), *folders_of(module)]
            nearest_first = [normpath(join(home, path)) for home in homes]
            if len(found) > 1:
                found = [name for name in nearest_first if name in found]
            yield from found[:1]

    def listed_files(self, module: str, clue: Clue) -> Iterable[str]:
        """Yield the modules in the folders that the clue names, or else those beside the module."""
        globs = [basename(text) for text in clue.strings if text.endswith(".py") and "*" in text]
        recurses = {"rglob", "walk"} & clue.names or any("**" in text for text in clue.strings)
        beside = [dirname(module)] if OWN_FOLDER & clue.names else []
        for folder in self._named_folders(module, clue) or beside:
            for name in self._inside(folder):
                is_wanted = any(fnmatchcase(basename(name), glob) for glob in globs or ["*"])
                if is_wanted and (recurses or dirname(name) == folder):
                    yield name

    def _named_folders(self, module: str, clue: Clue) -> list[str]:
        """Return the folders that the clue's strings lead to, from as near the module as can be."""
        paths = {text.partition("*")[0] for text in clue.strings}
        paths = {dirname(path) if path.endswith(".py") else path for path in paths}
        paths |= {path.replace(".", "/") for path in paths if ".." not in path}
        if OWN_FOLDER & clue.names:
            paths |= clue.names & clue.imports  # As in `plugins.__path__`.
        steps = [path.strip("/") for path in paths if path.strip("./")]
        around = folders_of(module)
        for home in around:
            found, new = set[str](), {home}
            while new:  # A path may be written in parts, as in `HERE / "db" / "versions"`.
                further = {normpath(join(path, step)) for path in new for step in steps}
                new = set(filter(self._inside, further - found))
                found |= new
            found -= {*around, *(outer for path in found for outer in folders_of(path))}
            if found:
                return sorted(found)
        return []

    def _inside(self, folder: str) -> list[str]:
        """Return the .py files under a folder, at any depth."""
        prefix = join(folder, "")
        return [name for name in self._sources if name.startswith(prefix)]

    def _known_as(self, module: str) -> set[str]:
        """Return the names by which other modules can refer to this one, or to a part of it."""
        return {import_name(module), *self._signs[module].defines}

    def _loaders(self, names: set[str]) -> set[str]:
        """Return the modules that use any of `names` on import."""
        return {file for file, signs in self._signs.items() if not names.isdisjoint(signs.loads)}


def folders_of(name: str) -> list[str]:
    """Return the folders around a file, from the nearest out to the root."""
    parts = name.split("/")
    return ["/".join(parts[:depth]) for depth in reversed(range(len(parts)))]
