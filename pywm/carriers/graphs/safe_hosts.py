"""Finding the functions of a program that are safe to host a graph.

Some libraries, such as just-in-time compilers and query translators, read the bytecode of a
function that they are given. A graph in that function could break them. A function is *exposed* if
such a library might get hold of it. An exposed function is unsafe as a host. A function counts as
exposed in any of these cases:

- It has a decorator that is not known to be harmless.
- Some code in the program uses its name as a value, by passing, storing or returning it. A call
  does not count.
- It is a lambda or a `__call__` method, or is defined inside another function.
- It is a method, and one of the cases above applies to its class.
- It is a method, and its class has a base or metaclass whose effect is unknown.
- An exposed function mentions its name. A compiler also reads the functions that its input calls.

A function is also unsafe if it is *trivial*, which means that it seems to be empty or to consist of
one expression. Some libraries read such functions wherever they are defined.

Here are two exposed functions and a safe function:

    def helper(x): ...          # Exposed, since `kernel` mentions it.

    @numba.njit
    def kernel(x):              # Exposed by its decorator.
        y = helper(x)
        return y

    def main():                 # Safe.
        y = kernel(1)
        print(y)

`exposure` summarises one module, and `safe_hosts` combines those summaries for the program. Names
are matched without regard to their module or class, so some harmless functions are ruled out too.
That does little harm. If a function cannot take a graph, the module's body takes the graph instead.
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
"""The decorators that are known not to read bytecode."""
_WHOLE_MODULE_READERS = {"globals", "jit_module"}
"""A module that mentions one of these names exposes all its functions other than methods."""
_FUNCTION_PARTS = {"__code__", "__func__", "__wrapped__"}
"""If a code object uses one of these attributes, every function that it mentions is exposed."""
_INDIRECT_ACCESS = {"getattr", "attrgetter", "vars", "__dict__"}
"""If a code object uses one of these names, each of its strings may be the name of a function.

Every function with such a name counts as exposed.
"""

_Defined = tuple[str, CodePath]
"""A function or class in a program: the file name of its module, and its path in that module."""

_TRUSTED_PACKAGES = {*sys.stdlib_module_names, "typing_extensions"}
"""The packages whose classes are harmless as bases."""
_Key = TypeVar("_Key")
_Item = TypeVar("_Item")


class DefinedFunction(NamedTuple):
    """A function that a module defines."""

    path: CodePath
    name: str
    owner: CodePath | None
    """The path of the function's class, or None if it is not a method."""
    mentions: tuple[str, ...]
    """The names of the globals and attributes that the function uses, its nested code included."""


class DefinedClass(NamedTuple):
    """A class that a module defines."""

    path: CodePath
    name: str
    bases: tuple[str, ...]
    """The dotted names of the bases and the metaclass, with imports resolved."""


class Exposure(NamedTuple):
    """A summary of what one module defines, and of what it may hand to other code."""

    functions: list[DefinedFunction]
    classes: list[DefinedClass]
    exposed: set[CodePath]
    """The functions and classes that are exposed whatever the other modules do."""
    trivial: set[CodePath]
    """The functions that may be one expression long, or empty."""
    values: set[str]
    """The names of the globals and attributes that the module passes, stores or returns."""
    function_values: set[str]
    """Further names that the module uses, for example in annotations.

    A function with one of these names is exposed. A class with one of these names is not.
    """
    imports: dict[str, str]
    """The dotted name that each imported global stands for."""

    def outside_classes(self) -> list[CodePath]:
        """Return the paths of the functions that are not methods."""
        return [function.path for function in self.functions if function.owner is None]


def exposure(module: CodeType) -> Exposure:
    """Return a summary of what a module defines, and of what it may hand to other code."""
    return _ExposureReader(module).found


class _ExposureReader:
    """A walk over one module's code objects, which leaves the module's summary in `found`."""

    def __init__(self, module: CodeType) -> None:
        imports = symbols.imports(ExactListing(module))
        self.found = Exposure([], [], set(), set(), set(), set(), imports)
        own = [code.co_name for code in _inner(module).values()]
        self._origins = imports | {name: f".{name}" for name in own if name not in imports}
        mentions = self._read((), module, is_local=False)
        if not _WHOLE_MODULE_READERS.isdisjoint(mentions):
            self.found.exposed.update(self.found.outside_classes())

    def _read(self, path: CodePath, code: CodeType, *, is_local: bool) -> tuple[str, ...]:
        """Record what `code` does and defines. Return the names that it or its inner code mentions.

        If `is_local` is true, every function and class that `code` defines counts as exposed.
        """
        names, inner_names = code.co_names, list[str]()
        listing = ExactListing(code)
        statements: dict[int, Definition] = {}
        # This set collects the offsets of the instructions in signatures, base lists and
        # annotations. Naming a class in one of those places does not expose the class.
        in_types: set[int] = set()
        if code_facts.is_function(code):
            self.found.values.update(listing.names("IMPORT_FROM"))
            if not symbols.has_statements(listing):
                self.found.trivial.add(path)
            # Local variables are not tracked, so all that a function defines is exposed.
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
        """Record a function or class, and return the names that it mentions.

        `statement` describes the `def` or `class` statement. It is None if pywm cannot tell what
        happens to the function or class once it is made. The definition then counts as exposed.
        """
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
            return mentions  # A comprehension is part of the code around it, and hosts no graph.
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
        """Return `names`, with each imported name replaced by its full dotted name.

        If this module itself defines a name, a dot is put in front of that name.
        """
        parts = (name.partition(".") for name in names)
        return tuple(self._origins.get(head, head) + dot + rest for head, dot, rest in parts)


def _inner(code: CodeType) -> dict[int, CodeType]:
    """Return the code objects directly inside `code`, by their index in `co_consts`."""
    return {index: const for index, const in enumerate(code.co_consts) if type(const) is CodeType}


def safe_hosts(modules: Mapping[str, Exposure]) -> dict[str, set[CodePath]]:
    """Return the paths of the functions that are safe to host a graph, by file name."""
    unsafe = _ProgramExposure(modules).unsafe
    safe = {}
    for file, module in modules.items():
        paths = {path for path, *_ in module.functions if (file, path) not in unsafe}
        # Trivial functions are left out too. Query translators and checkers may read such a
        # function even if it is not exposed.
        safe[file] = paths - module.trivial
    return safe


def _look_up(keys: Set[_Key], index: Mapping[_Key, list[_Item]]) -> list[_Item]:
    """Return all the items that `index` lists under any of `keys`."""
    return [item for key in index.keys() & keys for item in index[key]]


def _closure(start: set[_Key], edges: Mapping[_Key, list[_Key]]) -> set[_Key]:
    """Return `start`, and all that `edges` lead to from it."""
    reached, new = set(start), start
    while new := set(_look_up(new, edges)) - reached:
        reached |= new
    return reached


def _last(dotted: str) -> str:
    return dotted.rpartition(".")[2]


class _ProgramExposure:
    """The functions and classes of a whole program, indexed by name.

    `unsafe` holds the functions and classes that are exposed. A library might read their bytecode.
    """

    def __init__(self, modules: Mapping[str, Exposure]) -> None:
        self.unsafe: set[_Defined] = set()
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
        self._spread([*self._exposed(), *self._watched_classes()])

    def _exposed(self) -> list[_Defined]:
        """Return the functions and classes that are exposed directly.

        Either the module that defines them exposes them, or some module uses them as values.
        """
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

    def _spread(self, exposed: list[_Defined]) -> None:
        """Add these functions and classes to `unsafe`, with all that they may call.

        An exposed class exposes its own methods and those that it inherits.
        """
        classes = _closure(self._bases.keys() & exposed, self._parents)
        functions = exposed + [place for _, place in _look_up(classes, self._methods)]
        followed: set[str] = set()
        while new := set(functions) - self.unsafe:
            self.unsafe |= new
            mentions = filter(None, map(self._mentions.get, new))
            names = self._with_originals(*mentions) - followed
            followed |= names
            classes = _closure(set(_look_up(names, self._classes)), self._parents)
            methods = _look_up(classes, self._methods)
            # Special methods, such as `__init__`, are called without being named.
            special = [place for name, place in methods if name.endswith("__")]
            functions = _look_up(names, self._functions) + special

    def _with_originals(self, *groups: Iterable[str]) -> set[str]:
        """Return the names in `groups`, and the original name of each `import ... as` alias."""
        return _closure(set[str]().union(*groups), self._aliases)

    def _find_parents(self, place: _Defined) -> list[_Defined]:
        """Return the program's own classes that may be direct bases of a class."""
        bases = {_last(base) for base in self._bases[place] if not self._is_foreign(base)}
        return _look_up(bases, self._classes)

    def _watched_classes(self) -> set[_Defined]:
        """Return the classes that other code may inspect while the class is being created.

        An unknown base, a metaclass or an `__init_subclass__` method can inspect a new class. It
        can inspect the subclasses of that class too, so the result includes them.
        """
        watched = {(file, path[:-1]) for file, path in self._functions.get("__init_subclass__", ())}
        for place, bases in self._bases.items():
            if "type" in bases or not all(map(self._is_known, bases)):
                watched.add(place)
        return _closure(watched, self._children)

    def _is_foreign(self, base: str) -> bool:
        """Tell whether a base is imported from a package outside the program."""
        package, dot, _ = base.partition(".")
        return bool(dot and package) and package not in self._own_packages

    def _is_known(self, base: str) -> bool:
        """Tell whether a base is built in, is from a trusted package, or is the program's own."""
        if base.partition(".")[0] in _TRUSTED_PACKAGES or hasattr(builtins, base):
            return True
        return _last(base) in self._classes and not self._is_foreign(base)
