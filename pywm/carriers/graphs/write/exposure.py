"""What one module shows of its functions to code that might read their bytecode.

`doubt` follows this across the modules of a program.
"""

from collections.abc import Iterable
from itertools import chain, pairwise
from types import CodeType
from typing import NamedTuple

from pywm.cpython import definitions, spelling, survey, uses
from pywm.cpython.definitions import Definition
from pywm.cpython.pyc import CodePath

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

Body = tuple[CodePath, str, CodePath | None, tuple[str, ...]]
"""A function's path, name, class, and the names that it mentions. Plain tuples pickle faster."""


class Class(NamedTuple):
    path: CodePath
    name: str
    bases: tuple[str, ...]
    """As dotted names, with imports resolved. The metaclass is among them."""


class Exposure(NamedTuple):
    functions: list[Body]
    classes: list[Class]
    exposed: set[CodePath]
    """The functions and classes that this module alone puts in doubt."""
    short: set[CodePath]
    """Functions of one expression or none. Query translators and checkers take only those."""
    values: set[str]
    """Names of what is passed, stored or returned."""
    function_values: set[str]
    """Names that are such values if they are functions, and mere types if they are classes."""
    imports: dict[str, str]


def exposure(module: CodeType) -> Exposure:
    return _Reader(module).found


class _Reader:
    def __init__(self, module: CodeType) -> None:
        imports = definitions.imports(module, spelling.spell(module))
        self.found = Exposure([], [], set(), set(), set(), set(), imports)
        own = [each.co_name for each in module.co_consts if type(each) is CodeType]
        self._origins = imports | {name: f".{name}" for name in own if name not in imports}
        mentions = self._read((), module, is_local=False)
        if not _WHOLE_MODULE_READERS.isdisjoint(mentions):
            self.found.exposed.update(each[0] for each in self.found.functions if each[2] is None)

    def _read(self, path: CodePath, code: CodeType, *, is_local: bool) -> tuple[str, ...]:
        """Record what `code` does and defines. Return the names that all of it mentions."""
        text, mentions = spelling.spell(code), code.co_names
        is_function = survey.is_function(code)
        if is_function and not uses.has_statements(code, text):
            self.found.short.add(path)
        statements: dict[int, Definition] = {}
        if CodeType in map(type, code.co_consts):
            statements = {each.constant: each for each in definitions.definitions(code, text)}
            owner = path if path and not is_function else None
            for at, inner in enumerate(code.co_consts):
                if type(inner) is not CodeType:
                    continue
                if definitions.is_annotation_scope(inner):
                    self.found.function_values.update(inner.co_names)
                else:
                    mentions += self._define(
                        (*path, at), inner, statements.get(at), owner, is_local or is_function
                    )
        if is_function:
            self.found.values.update(uses.imported(code, text))
        else:
            spans = [each.span for each in statements.values()]
            text = self._without_types(code, text, spans + uses.annotation_spans(code, text))
        self.found.values.update(uses.values(code, text))
        if not _INDIRECT_ACCESS.isdisjoint(code.co_names):
            strings = (each for each in code.co_consts if type(each) is str and each.isidentifier())
            self.found.function_values.update(strings)
        if not _FUNCTION_PARTS.isdisjoint(code.co_names):
            self.found.function_values.update(code.co_names)
        return mentions

    def _define(
        self,
        path: CodePath,
        code: CodeType,
        statement: Definition | None,
        owner: CodePath | None,
        is_local: bool,
    ) -> tuple[str, ...]:
        if statement and definitions.is_generic_scope(code):
            for inner in definitions.definitions(code, spelling.spell(code)):
                statement = inner._replace(decorators=statement.decorators)
                return self._define(
                    (*path, inner.constant),
                    code.co_consts[inner.constant],
                    statement,
                    owner,
                    is_local,
                )
        name, mentions = code.co_name, self._read(path, code, is_local=is_local)
        if name.endswith(("comp>", "<genexpr>")):
            return mentions  # It is a part of the code around it, and no host.
        if survey.is_function(code):
            self.found.functions.append((path, name, owner, mentions))
        else:
            bases = self._resolve(statement.bases if statement else ())
            self.found.classes.append(Class(path, name, bases))
        if (
            is_local  # Where local variables go is not followed.
            or name in ("<lambda>", "__call__")
            or not statement
            or (statement.decorators and not self._are_harmless(statement.decorators))
        ):
            self.found.exposed.add(path)
        return mentions

    def _are_harmless(self, decorators: Iterable[str]) -> bool:
        return _HARMLESS_DECORATORS.issuperset(self._resolve(decorators))

    def _resolve(self, names: Iterable[str]) -> tuple[str, ...]:
        parts = (name.partition(".") for name in names)
        return tuple(self._origins.get(head, head) + dot + rest for head, dot, rest in parts)

    def _without_types(self, code: CodeType, text: str, spans: list[tuple[int, int]]) -> str:
        """Take out signatures, bases and annotations: the classes there are handed to no one."""
        edges = [0, *chain.from_iterable(sorted(spans)), len(text)]
        parts = [text[start:end] for start, end in pairwise(edges)]
        self.found.function_values.update(uses.values(code, " ".join(parts[1::2])))
        return " ".join(parts[::2])
