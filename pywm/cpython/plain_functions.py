"""Which functions of a program are plain, so that nothing has a reason to read their bytecode.

`exposure` sums up one module, and `plain_functions` follows that across the program. Names are
followed without regard to which module or class they belong to. That doubts too much, which costs
little: a module's body takes the graphs that its functions cannot.
"""

import builtins
import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping, Set
from posixpath import splitext
from types import CodeType
from typing import NamedTuple, TypeVar

from pywm.cpython import code_facts, symbols
from pywm.cpython.listing import ExactListing
from pywm.cpython.pyc import CodePath, import_name
from pywm.cpython.symbols import Definition

_HARMLESS_DECORATORS = {
    *("staticmethod", "classmethod", "abc.abstractmethod"),
    *("contextlib.contextmanager", "contextlib.asynccontextmanager"),
    *("dataclasses.dataclass", "enum.unique"),
    *("functools.cache", "functools.lru_cache", "functools.total_ordering"),
    *("typing.final", "typing.override", "typing_extensions.final", "typing_extensions.override"),
}
_WHOLE_MODULE_READERS = {"globals", "jit_module"}
_FUNCTION_PARTS = {"__code__", "__func__", "__wrapped__"}
_INDIRECT_ACCESS = {"getattr", "attrgetter", "vars", "__dict__"}

_Defined = tuple[str, CodePath]
"""A module's name, and a function or class in it."""

_TRUSTED_PACKAGES = {*sys.stdlib_module_names, "typing_extensions"}
_Key = TypeVar("_Key")
_Item = TypeVar("_Item")


class DefinedFunction(NamedTuple):
    path: CodePath
    name: str
    owner: CodePath | None
    """The class, for a method."""
    mentions: tuple[str, ...]
    """The globals and attributes in it, and in all that it defines."""


class DefinedClass(NamedTuple):
    path: CodePath
    name: str
    bases: tuple[str, ...]
    """As dotted names, with imports resolved. The metaclass is among them."""


class Exposure(NamedTuple):
    functions: list[DefinedFunction]
    classes: list[DefinedClass]
    exposed: set[CodePath]
    """The functions and classes that this module alone puts in doubt."""
    trivial: set[CodePath]
    """The functions that may be one expression long, or empty."""
    values: set[str]
    """Names of what the module passes or stores."""
    function_values: set[str]
    """Names that are such values if they are functions, and mere types if they are classes."""
    imports: dict[str, str]

    def outside_classes(self) -> list[CodePath]:
        """Return the functions that are no methods."""
        return [function.path for function in self.functions if function.owner is None]


def exposure(module: CodeType) -> Exposure:
    return _ExposureReader(module).found


class _ExposureReader:
    def __init__(self, module: CodeType) -> None:
        imports = symbols.imports(ExactListing(module))
        self.found = Exposure([], [], set(), set(), set(), set(), imports)
        own = [code.co_name for code in _inner(module).values()]
        self._origins = imports | {name: f".{name}" for name in own if name not in imports}
        mentions = self._read((), module, is_local=False)
        if not _WHOLE_MODULE_READERS.isdisjoint(mentions):
            self.found.exposed.update(self.found.outside_classes())

    def _read(self, path: CodePath, code: CodeType, *, is_local: bool) -> tuple[str, ...]:
        """Record what `code` does and defines. Return the names that all of it mentions."""
        names, inner_names = code.co_names, list[str]()
        listing = ExactListing(code)
        statements: dict[int, Definition] = {}
        # Signatures, bases and annotations hand their classes to no one.
        in_types: set[int] = set()
        if code_facts.is_function(code):
            self.found.values.update(listing.names("IMPORT_FROM"))
            if not symbols.has_statements(listing):
                self.found.trivial.add(path)
            # Where local variables go is not followed, so all that a function defines is exposed.
            is_local, owner = True, None
        else:
            statements = {found.constant: found for found in symbols.definitions(listing)}
            in_types.update(*symbols.annotation_spans(listing))
            in_types.update(*(statement.span for statement in statements.values()))
            owner = path or None
        for index, inner in _inner(code).items():
            statement = None if is_local else statements.get(index)
            inner_names += self._define((*path, index), inner, statement, owner)
        for at in symbols.values(listing):
            values = self.found.function_values if at in in_types else self.found.values
            values.add(listing.name(at))
        if not _INDIRECT_ACCESS.isdisjoint(names):
            strings = (const for const in code.co_consts if type(const) is str)
            self.found.function_values.update(filter(str.isidentifier, strings))
        if not _FUNCTION_PARTS.isdisjoint(names):
            self.found.function_values.update(names)
        return names + tuple(inner_names)

    def _define(
        self, path: CodePath, code: CodeType, statement: Definition | None, owner: CodePath | None
    ) -> tuple[str, ...]:
        """Record a function or class. No `statement` means that what it is given to is unknown."""
        name = code.co_name
        if symbols.is_annotation_scope(code):
            self.found.function_values.update(code.co_names)
            return ()
        if statement and symbols.is_generic_scope(code):
            for inner in symbols.definitions(ExactListing(code)):
                if defined := _inner(code).get(inner.constant):
                    whole = inner._replace(decorators=statement.decorators)
                    return self._define((*path, inner.constant), defined, whole, owner)
        mentions = self._read(path, code, is_local=not statement)
        if name.endswith(("comp>", "<genexpr>")):
            return mentions  # It is a part of the code around it, and no host.
        if code_facts.is_function(code):
            self.found.functions.append(DefinedFunction(path, name, owner, mentions))
        else:
            bases = self._resolve(statement.bases if statement else ())
            self.found.classes.append(DefinedClass(path, name, bases))
        is_harmless = statement and set(self._resolve(statement.decorators)) <= _HARMLESS_DECORATORS
        if not is_harmless or name in ("<lambda>", "__call__"):
            self.found.exposed.add(path)
        return mentions

    def _resolve(self, names: Iterable[str]) -> tuple[str, ...]:
        """Expand imported names. What the module defines itself starts with a dot."""
        parts = (name.partition(".") for name in names)
        return tuple(self._origins.get(head, head) + dot + rest for head, dot, rest in parts)


def _inner(code: CodeType) -> dict[int, CodeType]:
    return {index: const for index, const in enumerate(code.co_consts) if type(const) is CodeType}


def plain_functions(modules: Mapping[str, Exposure]) -> dict[str, set[CodePath]]:
    """Return the paths of each module's plain functions."""
    doubted = _Doubts(modules).doubted
    plain = {}
    for file, module in modules.items():
        paths = {path for path, *_ in module.functions if (file, path) not in doubted}
        # Query translators and checkers take trivial functions, wherever those are.
        plain[file] = paths - module.trivial
    return plain


def _look_up(keys: Set[_Key], index: Mapping[_Key, list[_Item]]) -> list[_Item]:
    return [item for key in index.keys() & keys for item in index[key]]


def _closure(start: set[_Key], edges: Mapping[_Key, list[_Key]]) -> set[_Key]:
    """Return `start`, and all that `edges` lead to from it."""
    reached, new = set(start), start
    while new := set(_look_up(new, edges)) - reached:
        reached |= new
    return reached


def _last(dotted: str) -> str:
    return dotted.rpartition(".")[2]


class _Doubts:
    """The functions and classes of a program, indexed by name, and which are in doubt."""

    def __init__(self, modules: Mapping[str, Exposure]) -> None:
        self.doubted: set[_Defined] = set()
        self._modules = modules
        self._own_packages = {part for name in modules for part in splitext(name)[0].split("/")}
        self._mentions: dict[_Defined, tuple[str, ...]] = {}
        self._functions: defaultdict[str, list[_Defined]] = defaultdict(list)
        self._methods: defaultdict[_Defined, list[tuple[str, _Defined]]] = defaultdict(list)
        self._classes: defaultdict[str, list[_Defined]] = defaultdict(list)
        self._bases: dict[_Defined, tuple[str, ...]] = {}
        self._files: defaultdict[str, list[str]] = defaultdict(list)
        self._aliases: defaultdict[str, list[str]] = defaultdict(list)
        for file, module in modules.items():
            self._files[import_name(file)].append(file)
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
                    self._aliases[alias].append(_last(origin))
        self._parents = {place: self._find_parents(place) for place in self._bases}
        self._children: defaultdict[_Defined, list[_Defined]] = defaultdict(list)
        for place, parents in self._parents.items():
            for parent in parents:
                self._children[parent].append(place)
        self._doubt([*self._exposed(), *self._watched_classes()])

    def _exposed(self) -> list[_Defined]:
        """Return what a module puts in doubt itself, and what any module hands around."""
        places: list[_Defined] = []
        values, function_values, packages = set[str](), set[str](), set[str]()
        for file, module in self._modules.items():
            places += [(file, path) for path in module.exposed]
            values |= module.values
            function_values |= module.function_values
            imported = module.values & module.imports.keys()
            packages.update(_last(module.imports[name]) for name in imported)
        places += _look_up(self._with_originals(values, function_values), self._functions)
        places += _look_up(self._with_originals(values), self._classes)
        for file in _look_up(packages, self._files):  # A module that is itself handed around.
            places += [(file, path) for path in self._modules[file].outside_classes()]
        return places

    def _doubt(self, exposed: list[_Defined]) -> None:
        """Doubt these functions and classes, and all that they may call: compilers follow calls."""
        classes = _closure(self._bases.keys() & exposed, self._parents)
        functions = exposed + [place for _, place in _look_up(classes, self._methods)]
        followed: set[str] = set()
        while new := set(functions) - self.doubted:
            self.doubted |= new
            mentions = filter(None, map(self._mentions.get, new))
            names = self._with_originals(*mentions) - followed
            followed |= names
            classes = _closure(set(_look_up(names, self._classes)), self._parents)
            methods = _look_up(classes, self._methods)
            special = [place for name, place in methods if name.endswith("__")]  # Called unnamed.
            functions = _look_up(names, self._functions) + special

    def _with_originals(self, *groups: Iterable[str]) -> set[str]:
        """Return all the names, and what they were called before an `import ... as`."""
        return _closure(set[str]().union(*groups), self._aliases)

    def _find_parents(self, place: _Defined) -> list[_Defined]:
        bases = {_last(base) for base in self._bases[place] if not self._is_foreign(base)}
        return _look_up(bases, self._classes)

    def _watched_classes(self) -> set[_Defined]:
        """Return the classes that a base or metaclass of unknown effect sees being made."""
        watched = {(file, path[:-1]) for file, path in self._functions.get("__init_subclass__", ())}
        for place, bases in self._bases.items():
            if "type" in bases or not all(map(self._is_known, bases)):
                watched.add(place)
        return _closure(watched, self._children)

    def _is_foreign(self, base: str) -> bool:
        package, dot, _ = base.partition(".")
        return bool(dot and package) and package not in self._own_packages

    def _is_known(self, base: str) -> bool:
        if base.partition(".")[0] in _TRUSTED_PACKAGES or hasattr(builtins, base):
            return True
        return _last(base) in self._classes and not self._is_foreign(base)
