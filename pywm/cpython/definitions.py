"""What the `def`, `class` and `import` statements of compiled code said."""

import re
from collections.abc import Iterator
from types import CodeType
from typing import NamedTuple

from pywm.cpython import patterns
from pywm.cpython.patterns import one, ops
from pywm.cpython.reader import CO_OPTIMIZED

UNREADABLE = "?"
"""Stands for a decorator or base that does not start with a dotted name."""

_GENERIC_SCOPE = "<generic parameters"
_STORE = one("STORE_NAME STORE_GLOBAL STORE_DEREF STORE_FAST*")
_MAKING = "MAKE_FUNCTION SET_FUNCTION_ATTRIBUTE"
_WITHOUT_ANNOTATIONS = [flags for flags in range(17) if not flags & 4]
_MAKE = re.compile(
    f"({one('LOAD_CONST')})(?={ops('MAKE_FUNCTION')})"
    f"({ops(_MAKING, _WITHOUT_ANNOTATIONS)}+{_STORE})?"
)
_DECORATION = f"{ops('PRECALL', [0])}?{ops('CALL', [0])}"
_DECORATION_LENGTH = 2 if patterns.MINOR == 11 else 1
_REST = re.compile(f"(.*?)((?:{_DECORATION})*){_STORE}", re.DOTALL)
_GENERIC_CALL = re.compile(ops("CALL"))
_CLASS_CALL = re.compile(
    f"{one('KW_NAMES')}?{ops('PRECALL')}?({ops('CALL')})$|{one('LOAD_CONST')}({ops('CALL_KW')})$"
)
_GLOBAL = one("LOAD_NAME LOAD_GLOBAL LOAD_FROM_DICT_OR_GLOBALS")
_DOTTED = re.compile(f"{ops('PUSH_NULL')}?({_GLOBAL}{one('LOAD_ATTR LOAD_METHOD')}*)")
_INSTRUCTION = re.compile(f".{ops('EXTENDED_ARG')}?", re.DOTALL)
_IMPORT_STEP = re.compile(
    f"(?:({one('IMPORT_NAME')})|({one('IMPORT_FROM')}))({one('STORE_NAME STORE_GLOBAL')})?"
)


class Definition(NamedTuple):
    constant: int
    """Where in `co_consts` its code is, or the scope of its type parameters."""
    span: tuple[int, int]
    """Of its signature or bases, in the spelling. It may be empty if those name no types."""
    decorators: tuple[str, ...]
    """The dotted name that each starts with."""
    bases: tuple[str, ...]
    """Likewise, and with the metaclass and other keyword arguments."""


def is_generic_scope(code: CodeType) -> bool:
    return code.co_name.startswith(_GENERIC_SCOPE)


def is_annotation_scope(code: CodeType) -> bool:
    return code.co_name == "__annotate__"


def definitions(code: CodeType, text: str) -> Iterator[Definition]:
    """Yield the `def` and `class` statements of `code`, which `text` spells."""
    for made in _MAKE.finditer(text):
        index = patterns.argument(made[1])
        if made[2]:  # Most are stored at once.
            yield Definition(index, (0, 0), (), ())
            continue
        inner = code.co_consts[index] if index < len(code.co_consts) else None
        if type(inner) is not CodeType or is_annotation_scope(inner):
            continue
        if inner.co_name.startswith("<") and not is_generic_scope(inner):
            continue
        if is_generic_scope(code):  # It returns what it defines, and its caller decorates that.
            end, count = len(text) - 1, 0
        else:
            call = _GENERIC_CALL.search(text, made.end()) if is_generic_scope(inner) else None
            if not (rest := _REST.match(text, (call or made).end())):
                continue
            end, count = rest.end(1), len(rest[2]) // _DECORATION_LENGTH
        start = patterns.operand_start(text, end)
        decorators = _operands(code, text, start, count) if count else ()
        bases = () if inner.co_flags & CO_OPTIMIZED else _bases(code, text, end)
        yield Definition(index, (made.start() if start is None else start, end), decorators, bases)


def _bases(code: CodeType, text: str, end: int) -> tuple[str, ...]:
    if not (call := _CLASS_CALL.search(text, max(0, end - 4), end)):
        return (UNREADABLE,)
    # The first two arguments are the body and the name, and a generic class has a base of its own.
    count = patterns.argument(call[1] or call[2]) - 2
    bases = _operands(code, text, call.start(), count)
    return bases[1:] if is_generic_scope(code) and bases[:1] == (UNREADABLE,) else bases


def _operands(code: CodeType, text: str, end: int | None, count: int) -> tuple[str, ...]:
    """Return the names of the `count` expressions in front of `end`, the last one first."""
    names: list[str] = []
    for _ in range(count):
        start = None if end is None else patterns.operand_start(text, end)
        # After a jump, this is only the last choice of a conditional expression.
        if start is None or patterns.follows_goto(text, start):
            return (*names, UNREADABLE)
        dotted = _DOTTED.match(text, start)
        parts = _INSTRUCTION.findall(dotted[1]) if dotted else []
        names.append(".".join(patterns.name(code.co_names, part) for part in parts) or UNREADABLE)
        end = start
    return tuple(names)


def imports(code: CodeType, text: str) -> dict[str, str]:
    """Return the dotted name that each imported global stands for."""
    origins, package = {}, ""
    for module, member, store in _IMPORT_STEP.findall(text):
        package = patterns.name(code.co_names, module) if module else package
        if store and member:
            origins[patterns.name(code.co_names, store)] = (
                f"{package}.{patterns.name(code.co_names, member)}"
            )
        elif store:  # `import a.b` binds a.
            origins[patterns.name(code.co_names, store)] = package.partition(".")[0]
    return origins


def defined_names(code: CodeType) -> tuple[str, ...]:
    """Return the names of the functions and classes that `code` itself defines."""
    inner = (each for each in code.co_consts if type(each) is CodeType)
    names = (each.co_name for each in inner if not is_annotation_scope(each))
    names = (name.removeprefix(f"{_GENERIC_SCOPE} of ").removesuffix(">") for name in names)
    return tuple(filter(str.isidentifier, names))
