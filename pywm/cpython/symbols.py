"""What compiled code defines and imports, and what it does with its names.

This is read from bytecode and not from `ast`, since an input may be a .pyc file.
"""

import re
from collections.abc import Iterator
from itertools import islice
from types import CodeType
from typing import NamedTuple

from pywm.cpython import code_facts, versions
from pywm.cpython.listing import ExactListing, ops

_MINOR = versions.running().minor
_UNREADABLE = "?"
"""Stands for a decorator or base that does not start with a dotted name."""
_GENERIC_SCOPE = "<generic parameters"
_TYPE_TESTS = {"isinstance", "issubclass", "super"}

_CALL = ops("CALL CALL_KW CALL_FUNCTION_EX")
_STORE = ops("STORE_NAME STORE_GLOBAL STORE_DEREF STORE_FAST*")
_VARIABLES = "LOAD_GLOBAL LOAD_NAME LOAD_FAST* LOAD_DEREF"
# The low bit of some arguments says that a call follows, and the third that there are annotations.
_NOT_CALLED, _CALLED = range(0, 256, 2), range(1, 256, 2)
_NOT_ANNOTATED = [flags for flags in range(17) if not flags & 4]

_MAKE_FUNCTION = re.compile(
    f"{ops('LOAD_CONST')}(?={ops('MAKE_FUNCTION')})"
    f"(?P<stored>{ops('MAKE_FUNCTION SET_FUNCTION_ATTRIBUTE', _NOT_ANNOTATED)}+{_STORE})?"
)
# To apply a decorator counts as a call with no arguments.
_DECORATE_AND_STORE = re.compile(f"(?:{ops('PRECALL', [0])}?{ops('CALL', [0])})*{_STORE}")
_CLASS_CALL = re.compile(
    rf"(?:{ops('KW_NAMES')}?{ops('PRECALL')}?{ops('CALL')}|{ops('LOAD_CONST')}{ops('CALL_KW')})\Z"
)
_DOTTED_NAME = re.compile(
    f"{ops('PUSH_NULL')}?{ops('LOAD_NAME LOAD_GLOBAL LOAD_FROM_DICT_OR_GLOBALS')}"
    f"{ops('LOAD_ATTR LOAD_METHOD')}*"
)
_IMPORT = re.compile(
    f"{ops('IMPORT_NAME IMPORT_FROM')}(?P<store>{ops('STORE_NAME STORE_GLOBAL')})?"
)
_ITEM_OF_GLOBAL = re.compile(ops("LOAD_NAME") + ops("LOAD_CONST"))
_CALL_OF_NAMES = re.compile(
    f"{ops('LOAD_GLOBAL', _CALLED)}{ops(f'{_VARIABLES} LOAD_ATTR BUILD_TUPLE')}+"
    f"{ops('PRECALL')}?{_CALL}"
)
_TWO_CALLS = re.compile(f"{_CALL}{ops('POP_TOP')}.*{_CALL}", re.DOTALL)

_LOOKS_ONLY = (
    "LOAD_ATTR LOAD_METHOD STORE_ATTR DELETE_* BINARY_* COMPARE_OP IS_OP CONTAINS_OP UNARY_* "
    "POP_* TO_BOOL GET_ITER FORMAT_* CHECK_* RAISE_VARARGS"
)
_FLAGGED = "LOAD_GLOBAL" + (" LOAD_ATTR" if _MINOR >= 12 else "")
_UNFLAGGED = "LOAD_NAME LOAD_FROM_DICT_OR_GLOBALS" + (" LOAD_ATTR" if _MINOR < 12 else "")
# Up to 3.12 the NULL of a call comes in front of the callee, and later it follows.
_LOOKS_ONLY += " PUSH_NULL" if _MINOR >= 13 else ""
_CALLEES_AFTER_NULL = [
    re.compile(f"{ops('PUSH_NULL')}{ops(_VARIABLES)}{ops('LOAD_ATTR')}*"),
    re.compile(f"{ops('LOAD_GLOBAL', _CALLED)}{ops('LOAD_ATTR')}+"),
]
_VALUE = re.compile(f"{ops(_FLAGGED, _NOT_CALLED, also=_UNFLAGGED)}(?!{ops(_LOOKS_ONLY)})")


class Definition(NamedTuple):
    constant: int
    """Where in `co_consts` its code is, or the scope of its type parameters."""
    span: range = range(0)
    """The offsets of its signature or bases. There may be none if those name no types."""
    decorators: tuple[str, ...] = ()
    """The dotted name that each starts with."""
    bases: tuple[str, ...] = ()
    """Likewise, and with the metaclass and other keyword arguments."""


def is_generic_scope(code: CodeType) -> bool:
    """From 3.12, `def f[T]` compiles to a hidden function that makes T and returns f."""
    return code.co_name.startswith(_GENERIC_SCOPE)


def is_annotation_scope(code: CodeType) -> bool:
    """From 3.14, annotations compile to a hidden function that runs on demand."""
    return code.co_name == "__annotate__"


def defined_names(code: CodeType) -> tuple[str, ...]:
    """Return the names of the functions and classes that `code` itself defines."""
    names = []
    for inner in code.co_consts:
        if type(inner) is CodeType and not is_annotation_scope(inner):
            names.append(inner.co_name.removeprefix(f"{_GENERIC_SCOPE} of ").removesuffix(">"))
    return tuple(filter(str.isidentifier, names))


def definitions(listing: ExactListing) -> Iterator[Definition]:
    """Yield the `def` and `class` statements of a body."""
    for made in _MAKE_FUNCTION.finditer(listing.units):
        index, inner = listing.argument(made.start()), listing.constant(made.start())
        if made["stored"]:  # As most are.
            yield Definition(index)
            continue
        if type(inner) is not CodeType or is_annotation_scope(inner):
            continue
        if inner.co_name.startswith("<") and not is_generic_scope(inner):
            continue
        if is_generic_scope(listing.code):
            # It returns what it defines, and its caller decorates that.
            end, count = len(listing.units) - 1, 0
        else:
            after = made.end()
            if is_generic_scope(inner):  # The first call is that of the hidden function.
                after = min(listing.find("CALL", after), default=after) + 1
            if not (rest := _DECORATE_AND_STORE.search(listing.units, after)):
                continue
            end, count = rest.start(), len(listing.find("CALL", *rest.span()))
        start = listing.start_of_value(end)
        span = range(made.start() if start is None else start, end)
        bases = () if code_facts.is_function(inner) else _bases(listing, made.start(), end)
        yield Definition(index, span, _operands(listing, start, count), bases)


def _bases(listing: ExactListing, start: int, end: int) -> tuple[str, ...]:
    if not (call := _CLASS_CALL.search(listing.units, start, end)):
        return (_UNREADABLE,)
    # The first two arguments are the body and the name, and a generic class has a base of its own.
    count = listing.argument(next(listing.backwards(end))) - 2
    bases = _operands(listing, call.start(), count)
    return bases[1:] if is_generic_scope(listing.code) and bases[:1] == (_UNREADABLE,) else bases


def _operands(listing: ExactListing, end: int | None, count: int) -> tuple[str, ...]:
    """Return the names of the `count` expressions in front of `end`, the last one first."""
    names: list[str] = []
    for _ in range(count):
        start = None if end is None else listing.start_of_value(end)
        if start is None:
            return (*names, _UNREADABLE)
        # So soon after a jump, this may be only the last choice of a conditional expression.
        earlier = [listing.opcode(at).name for at in islice(listing.backwards(start), 2)]
        if "JUMP_FORWARD" in earlier:
            return (*names, _UNREADABLE)
        dotted = _DOTTED_NAME.match(listing.units, start)
        names.append(".".join(listing.names("LOAD_*", *dotted.span())) if dotted else _UNREADABLE)
        end = start
    return tuple(names)


def imports(listing: ExactListing) -> dict[str, str]:
    """Return the dotted name that each imported global stands for."""
    origins, module = {}, ""
    for step in _IMPORT.finditer(listing.units):
        name = listing.name(step.start())
        if listing.opcode(step.start()).name == "IMPORT_NAME":
            module, origin = name, name.partition(".")[0]  # `import a.b` binds a.
        else:
            origin = f"{module}.{name}"
        if step["store"]:
            origins[listing.name(step.start("store"))] = origin
    return origins


def values(listing: ExactListing) -> list[int]:
    """Return the loads of the globals and attributes that the code passes, stores or returns.

    Those that it only calls, tests or takes an attribute of are left out.
    """
    units = listing.units
    if not _TYPE_TESTS.isdisjoint(listing.code.co_names):
        units = _CALL_OF_NAMES.sub(
            lambda call: _blank(call) if listing.name(call.start()) in _TYPE_TESTS else call[0],
            units,
        )
    if _MINOR < 13:
        for callee in _CALLEES_AFTER_NULL:
            units = callee.sub(_blank, units)
    return [load.start() for load in _VALUE.finditer(units)]


def _blank(match: re.Match[str]) -> str:
    return " " * len(match[0])


def annotation_spans(listing: ExactListing) -> Iterator[range]:
    """Yield where a module or class body evaluates the annotations of its variables."""
    if "__annotations__" in listing.code.co_names:
        for store in _ITEM_OF_GLOBAL.finditer(listing.units):
            if listing.name(end := store.start()) == "__annotations__":
                yield range(listing.start_of_value(end) or end, end)


def has_statements(listing: ExactListing) -> bool:
    """Tell whether a function certainly is more than one expression."""
    if listing.has("STORE_FAST* STORE_DEREF"):
        # From 3.12, the variables of a comprehension are those of the function around it.
        inlined = len(set(map(listing.argument, listing.find("LOAD_FAST_AND_CLEAR"))))
        variables = listing.code.co_nlocals - code_facts.count_parameters(listing.code)
        if not inlined or variables > inlined:
            return True
    if listing.has("STORE_ATTR STORE_SUBSCR STORE_SLICE STORE_GLOBAL DELETE_* PUSH_EXC_INFO"):
        return True
    return _TWO_CALLS.search(listing.units) is not None
