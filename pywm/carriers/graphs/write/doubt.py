"""Which functions of a program are plain, so that nothing has a reason to read their bytecode.

Names are followed without regard to which module or class they belong to. That doubts too much,
which costs little: a module's body takes the graphs that its functions cannot.
"""

import builtins
import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping
from posixpath import basename, splitext

from pywm.carriers.graphs.write.exposure import Exposure
from pywm.cpython.pyc import CodePath

Place = tuple[str, CodePath]
"""A module's name, and a function or class in it."""

_TRUSTED_PACKAGES = {*sys.stdlib_module_names, "typing_extensions"}
_SEES_SUBCLASSES = "__init_subclass__"


def plain_functions(modules: Mapping[str, Exposure]) -> dict[str, set[CodePath]]:
    program = _Program(modules)
    doubted = program.with_callees(program.exposed_functions())
    return {
        name: {path for path, *_ in module.functions if (name, path) not in doubted} - module.short
        for name, module in modules.items()
    }


def _last(dotted: str) -> str:
    return dotted.rpartition(".")[2]


def _import_name(file: str) -> str:
    return basename(splitext(file)[0].removesuffix("/__init__"))


class _Program:
    def __init__(self, modules: Mapping[str, Exposure]) -> None:
        self._modules = modules
        self._own_packages = {part for name in modules for part in splitext(name)[0].split("/")}
        self._mentions: dict[Place, tuple[str, ...]] = {}
        self._functions: defaultdict[str, list[Place]] = defaultdict(list)
        self._methods: defaultdict[Place, list[tuple[str, Place]]] = defaultdict(list)
        self._classes: defaultdict[str, list[Place]] = defaultdict(list)
        self._bases: dict[Place, tuple[str, ...]] = {}
        self._aliases: defaultdict[str, set[str]] = defaultdict(set)
        for file, module in modules.items():
            for path, name, owner, mentions in module.functions:
                place = file, path
                self._mentions[place] = mentions
                self._functions[name].append(place)
                if owner:
                    self._methods[file, owner].append((name, place))
            for path, name, bases in module.classes:
                self._classes[name].append((file, path))
                self._bases[file, path] = bases
            for alias, origin in module.imports.items():
                if _last(origin) != alias:
                    self._aliases[alias].add(_last(origin))

    def exposed_functions(self) -> list[Place]:
        """Return those that some other code is given, alone or with their class or module."""
        modules = self._modules
        values = self._with_originals(*(module.values for module in modules.values()))
        names = self._with_originals(values, *(each.function_values for each in modules.values()))
        exposed = [(file, path) for file, module in modules.items() for path in module.exposed]
        exposed += [place for name in names for place in self._functions.get(name, ())]
        exposed += [place for name in values for place in self._classes.get(name, ())]
        handed = {
            _last(module.imports[name])
            for module in modules.values()
            for name in module.values & module.imports.keys()
        }
        for file, module in modules.items():
            if _import_name(file) in handed:
                exposed += [(file, path) for path, _, owner, _ in module.functions if not owner]
        classes = self._with_ancestors({*exposed, *self._watched_classes()} & self._bases.keys())
        return exposed + [place for each in classes for _, place in self._methods[each]]

    def with_callees(self, functions: Iterable[Place]) -> set[Place]:
        """Add all that they may call, since tracing compilers follow calls."""
        reached, seen = set[Place](), set[str]()
        while new := set(functions) - reached:
            reached |= new
            names = self._with_originals(*(self._mentions.get(each, ()) for each in new)) - seen
            seen |= names
            functions = [place for name in names for place in self._functions.get(name, ())]
            classes = {place for name in names for place in self._classes.get(name, ())}
            for each in self._with_ancestors(classes):  # Special methods are called unnamed.
                functions += [place for name, place in self._methods[each] if name.endswith("__")]
        return reached

    def _with_originals(self, *groups: Iterable[str]) -> set[str]:
        """Return all the names, and what they were called before an `import ... as`."""
        names = new = set[str]().union(*groups)
        while new := {old for name in new & self._aliases.keys() for old in self._aliases[name]}:
            new -= names
            names = names | new
        return names

    def _parents(self, place: Place) -> list[Place]:
        bases = [base for base in self._bases[place] if not self._is_foreign(base)]
        return [parent for base in bases for parent in self._classes.get(_last(base), ())]

    def _with_ancestors(self, classes: set[Place]) -> set[Place]:
        new = classes
        while new := {parent for each in new for parent in self._parents(each)} - classes:
            classes = classes | new
        return classes

    def _watched_classes(self) -> set[Place]:
        """Return the classes that a base or metaclass of unknown effect sees being made."""
        watched = {
            place
            for place, bases in self._bases.items()
            if not all(map(self._is_known, bases))
            or "type" in bases
            or any(name == _SEES_SUBCLASSES for name, _ in self._methods[place])
        }
        children = defaultdict(list)
        for place in self._bases:
            for parent in self._parents(place):
                children[parent].append(place)
        new = watched
        while new := {child for each in new for child in children[each]} - watched:
            watched |= new
        return watched

    def _is_foreign(self, base: str) -> bool:
        package, dot, _ = base.partition(".")
        return bool(dot and package) and package not in self._own_packages

    def _is_known(self, base: str) -> bool:
        if base.partition(".")[0] in _TRUSTED_PACKAGES or hasattr(builtins, base):
            return True
        return _last(base) in self._classes and not self._is_foreign(base)
