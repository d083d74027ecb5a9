"""A release as a whole, and the ways in which a cause in one module reaches others."""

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
_IN_EVERY_PROJECT = {"__init__.py", "__main__.py", "setup.py", "conftest.py"}


class Clue(NamedTuple):
    """What stands near the place where a cause shows."""

    owner: str
    """The top-level function or class, if any."""
    names: set[str]
    strings: set[str]
    """Those that could be paths or names."""
    imports: set[str]
    """The last part of everything that the module imports."""
    asked: set[str]
    """The names in what it asks `inspect` for the source of."""


class Signs(NamedTuple):
    clues: dict[int, list[Clue]]
    """By the index of a cause. Most modules have none."""
    defines: tuple[str, ...]
    loads: tuple[str, ...]
    """What the module and its classes use while being imported, such as decorators and bases."""
    imports: tuple[str, ...] = ()
    """The names that it imports from other modules. Like `loads`, only if it defines anything."""


class Program:
    """Each public method is a reach: from a module and a clue to the files that need source."""

    def __init__(self, members: Collection[str], signs: Mapping[str, Signs]) -> None:
        self._members, self._signs = members, signs
        self._sources = sorted(name for name in members if name.endswith(".py"))

    def itself(self, module: str, clue: Clue) -> Iterable[str]:
        return [module]

    def outermost(self, module: str, clue: Clue) -> Iterable[str]:
        """The module, unless it is only a part of a package that shows the same cause.

        This serves causes without `uses`, which leave one clue in a module.
        """
        (cause,) = (index for index, clues in self._signs[module].clues.items() if clues[0] is clue)
        around = {join(folder, "__init__.py") for folder in folders_of(module)} - {module}
        is_part = any(cause in self._signs[name].clues for name in around & self._signs.keys())
        return [] if is_part else [module]

    def extension(self, module: str, clue: Clue) -> Iterable[str]:
        """The module, if the manifest of a Blender extension lies beside it."""
        return [module] if join(dirname(module), "blender_manifest.toml") in self._members else []

    def template_files(self, module: str, clue: Clue) -> Iterable[str]:
        """The module, unless the folder that looks like one of templates is a package."""
        folders = [path for path in folders_of(module) if matches(basename(path), TEMPLATE_FOLDERS)]
        return [] if all(f"{path}/__init__.py" in self._members for path in folders) else [module]

    def test_files(self, module: str, clue: Clue) -> Iterable[str]:
        """The module, and the files in which pytest finds its fixtures and its package."""
        if matches(basename(module), TEST_FILES):  # In a path, a star can span folders.
            yield module
            for folder in folders_of(module):
                yield from (join(folder, "conftest.py"), join(folder, "__init__.py"))

    def subclasses(self, module: str, clue: Clue) -> Iterable[str]:
        """The module, and those that build on its classes, however indirectly."""
        reached, names = {module}, {clue.owner} if clue.owner else set(self._signs[module].defines)
        names |= {name for name in clue.names if name.isupper()}  # Shared settings.
        while new := self._loaders(names) - reached:
            reached |= new
            names = {name for file in new for name in self._signs[file].defines}
        return reached

    def decorated(self, module: str, clue: Clue) -> Iterable[str]:
        """The modules that apply the clue's function to their own while they are imported."""
        return self._loaders({clue.owner})

    def arguments(self, module: str, clue: Clue) -> Iterable[str]:
        """The modules that are, or define, what the clue asks for the source of."""
        own = clue.asked & {"__name__", "__class__", "type", *self._signs[module].defines}
        if own:
            yield module
        if clue.asked & clue.imports:
            yield from (name for name in self._signs if (clue.asked - own) & self._known_as(name))

    def record_classes(self, module: str, clue: Clue) -> Iterable[str]:
        """The modules with dataclasses or the like that the module uses, however indirectly."""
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
        """The __init__.py of each folder that the clue names, or that holds YAML files."""
        folders = {dirname(name) for name in self._members if name.endswith((".yaml", ".yml"))}
        folders.update(self._named_folders(module, clue))
        return [join(folder, "__init__.py") for folder in folders]

    def skipped_frames(self, module: str, clue: Clue) -> Iterable[str]:
        """The module's package, if the prefixes come from `__file__` or from another module."""
        imported = (clue.names & clue.imports) - {"warnings", "warn"}
        return self._inside(dirname(module)) if imported or OWN_FOLDER & clue.names else []

    def hooked_packages(self, module: str, clue: Clue) -> Iterable[str]:
        """The packages that the clue names, or else the module's own."""
        paths = [text.replace(".", "/") for text in clue.strings]
        named = [name for name in self._sources if matches(name[:-3], paths)]
        return named or self._inside(dirname(module))

    def scripts(self, module: str, clue: Clue) -> Iterable[str]:
        """The module with its pages, unless it is a helper that a module of its kind imports."""
        causes = self._signs[module].clues.keys()
        for name, signs in self._signs.items():
            clues = (other for cause in causes for other in signs.clues.get(cause, ()))
            if name != module and any(import_name(module) in other.imports for other in clues):
                return []
        return [module, *self._inside(join(dirname(module), "pages"))]

    def named_files(self, module: str, clue: Clue) -> Iterable[str]:
        """The modules whose file names the clue gives, the nearest of each name."""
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
        """The modules in the folders that the clue names, or else beside the module."""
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
        prefix = join(folder, "")
        return [name for name in self._sources if name.startswith(prefix)]

    def _known_as(self, module: str) -> set[str]:
        """Return the names by which other modules can refer to this one, or to a part of it."""
        return {import_name(module), *self._signs[module].defines}

    def _loaders(self, names: set[str]) -> set[str]:
        return {file for file, signs in self._signs.items() if not names.isdisjoint(signs.loads)}


def folders_of(name: str) -> list[str]:
    """Return the folders around a file, from the nearest out to the root."""
    parts = name.split("/")
    return ["/".join(parts[:depth]) for depth in reversed(range(len(parts)))]
