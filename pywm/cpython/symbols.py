"""What compiled code defines and imports, and what it does with its names.

These facts are read from bytecode and not from a syntax tree, since an input may be a .pyc file.
The regexes here match instructions in `ExactListing.units`, which `listing.py` explains.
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
"""The name that is given to a decorator or base that does not start with a dotted name."""
_GENERIC_SCOPE = "<generic parameters"
"""How the name of the hidden function for `def f[T]` or `class C[T]` starts."""
_TYPE_TESTS = {"isinstance", "issubclass", "super"}
"""The built-in functions that only look at a class that is passed to them."""

_CALL = ops("CALL CALL_KW CALL_FUNCTION_EX")
_STORE = ops("STORE_NAME STORE_GLOBAL STORE_DEREF STORE_FAST*")
_VARIABLES = "LOAD_GLOBAL LOAD_NAME LOAD_FAST* LOAD_DEREF"
# In the argument of LOAD_GLOBAL, and from 3.12 of LOAD_ATTR, bit 0 says that a call follows.
_NOT_CALLED, _CALLED = range(0, 256, 2), range(1, 256, 2)
_NOT_ANNOTATED = [flags for flags in range(17) if not flags & 4]
"""The arguments of MAKE_FUNCTION or SET_FUNCTION_ATTRIBUTE that lack the flag for annotations."""

_MAKE_FUNCTION = re.compile(
    f"{ops('LOAD_CONST')}(?={ops('MAKE_FUNCTION')})"
    f"(?P<stored>{ops('MAKE_FUNCTION SET_FUNCTION_ATTRIBUTE', _NOT_ANNOTATED)}+{_STORE})?"
)
"""A regex for the making of a function from its code.

The group `stored` matches if the function is stored at once, with no annotations or decorators.
"""
_DECORATE_AND_STORE = re.compile(f"(?:{ops('PRECALL', [0])}?{ops('CALL', [0])})*{_STORE}")
"""A regex for applying any decorators and storing the result.

In bytecode, applying a decorator is a call with no arguments.
"""
_CLASS_CALL = re.compile(
    rf"(?:{ops('KW_NAMES')}?{ops('PRECALL')}?{ops('CALL')}|{ops('LOAD_CONST')}{ops('CALL_KW')})\Z"
)
"""A regex for the call that builds a class, at the very end of the searched range."""
_DOTTED_NAME = re.compile(
    f"{ops('PUSH_NULL')}?{ops('LOAD_NAME LOAD_GLOBAL LOAD_FROM_DICT_OR_GLOBALS')}"
    f"{ops('LOAD_ATTR LOAD_METHOD')}*"
)
"""A regex for loading a dotted name, such as `functools.cache`."""
_IMPORT = re.compile(
    f"{ops('IMPORT_NAME IMPORT_FROM')}(?P<store>{ops('STORE_NAME STORE_GLOBAL')})?"
)
"""A regex for one step of an import. The group `store` matches if the step binds a global."""
_ITEM_OF_GLOBAL = re.compile(ops("LOAD_NAME") + ops("LOAD_CONST"))
"""A regex for the start of `name["key"]`, as in a store to `__annotations__`."""
_CALL_OF_NAMES = re.compile(
    f"{ops('LOAD_GLOBAL', _CALLED)}{ops(f'{_VARIABLES} LOAD_ATTR BUILD_TUPLE')}+"
    f"{ops('PRECALL')}?{_CALL}"
)
"""A regex for a call of a global whose arguments are only names, as in `isinstance(x, a.B)`."""
_TWO_CALLS = re.compile(f"{_CALL}{ops('POP_TOP')}.*{_CALL}", re.DOTALL)
"""A regex for a call whose result is discarded, followed later by another call."""

_LOOKS_ONLY = (
    "LOAD_ATTR LOAD_METHOD STORE_ATTR DELETE_* BINARY_* COMPARE_OP IS_OP CONTAINS_OP UNARY_* "
    "POP_* TO_BOOL GET_ITER FORMAT_* CHECK_* RAISE_VARARGS"
)
"""The instructions that use the value just loaded without handing it to other code."""
# The loads whose argument says whether a call follows, and the loads whose argument does not.
_FLAGGED = "LOAD_GLOBAL" + (" LOAD_ATTR" if _MINOR >= 12 else "")
_UNFLAGGED = "LOAD_NAME LOAD_FROM_DICT_OR_GLOBALS" + (" LOAD_ATTR" if _MINOR < 12 else "")
# Up to 3.12 the NULL of a call comes in front of the callee, and later it follows.
_LOOKS_ONLY += " PUSH_NULL" if _MINOR >= 13 else ""
_CALLEES_AFTER_NULL = [
    re.compile(f"{ops('PUSH_NULL')}{ops(_VARIABLES)}{ops('LOAD_ATTR')}*"),
    re.compile(f"{ops('LOAD_GLOBAL', _CALLED)}{ops('LOAD_ATTR')}+"),
]
"""Regexes for loading a function that is about to be called, on 3.11 and 3.12."""
_VALUE = re.compile(f"{ops(_FLAGGED, _NOT_CALLED, also=_UNFLAGGED)}(?!{ops(_LOOKS_ONLY)})")
"""A regex for loading a global or attribute that is then neither called nor only looked at."""


class Definition(NamedTuple):
    """A `def` or `class` statement, as read from bytecode."""

    constant: int
    """The index in `co_consts` of its code, or of the hidden function for its type parameters."""
    span: range = range(0)
    """The offsets that evaluate its signature or bases. It may be empty if those name no types."""
    decorators: tuple[str, ...] = ()
    """The dotted name that each decorator starts with."""
    bases: tuple[str, ...] = ()
    """The dotted name that each base starts with, and each keyword argument such as a metaclass."""


def is_generic_scope(code: CodeType) -> bool:
    """Tell whether `code` is the hidden function that makes T for `def f[T]`, from 3.12."""
    return code.co_name.startswith(_GENERIC_SCOPE)


def is_annotation_scope(code: CodeType) -> bool:
    """Tell whether `code` is a hidden function that evaluates annotations on demand, from 3.14."""
    return code.co_name == "__annotate__"


def defined_names(code: CodeType) -> tuple[str, ...]:
    """Return the names of the functions and classes that `code` itself defines."""
    names = []
    for inner in code.co_consts:
        if type(inner) is CodeType and not is_annotation_scope(inner):
            names.append(inner.co_name.removeprefix(f"{_GENERIC_SCOPE} of ").removesuffix(">"))
    return tuple(filter(str.isidentifier, names))


def definitions(listing: ExactListing) -> Iterator[Definition]:
    """Yield the `def` and `class` statements in the body of a module or class."""
    for made in _MAKE_FUNCTION.finditer(listing.units):
        index, inner = listing.argument(made.start()), listing.constant(made.start())
        if made["stored"]:  # The usual case: no annotations and no decorators.
            yield Definition(index)
            continue
        if type(inner) is not CodeType or is_annotation_scope(inner):
            continue
        if inner.co_name.startswith("<") and not is_generic_scope(inner):
            continue
        if is_generic_scope(listing.code):
            # The hidden function returns what it defines, and its caller applies the decorators.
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
    """Return the names of the bases in the class statement between `start` and `end`."""
    if not (call := _CLASS_CALL.search(listing.units, start, end)):
        return (_UNREADABLE,)
    # The first two arguments are the body and the name, and a generic class has a base of its own.
    count = listing.argument(next(listing.backwards(end))) - 2
    bases = _operands(listing, call.start(), count)
    return bases[1:] if is_generic_scope(listing.code) and bases[:1] == (_UNREADABLE,) else bases


def _operands(listing: ExactListing, end: int | None, count: int) -> tuple[str, ...]:
    """Return the dotted names that start the `count` expressions before `end`, the last first."""
    names: list[str] = []
    for _ in range(count):
        start = None if end is None else listing.start_of_value(end)
        if start is None:
            return (*names, _UNREADABLE)
        # Just after a jump, the expression may be only the `b` of `a if c else b`.
        earlier = [listing.opcode(at).name for at in islice(listing.backwards(start), 2)]
        if "JUMP_FORWARD" in earlier:
            return (*names, _UNREADABLE)
        dotted = _DOTTED_NAME.match(listing.units, start)
        names.append(".".join(listing.names("LOAD_*", *dotted.span())) if dotted else _UNREADABLE)
        end = start
    return tuple(names)


def imports(listing: ExactListing) -> dict[str, str]:
    """Return the dotted name that each imported global stands for.

    For example, `from functools import cache as memo` gives `{"memo": "functools.cache"}`.
    """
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
    """Return the offsets that load a global or attribute in order to pass, store or return it.

    A name that the code only calls, tests or takes an attribute of is left out. So in `run(task)`,
    the load of `task` counts and the load of `run` does not.
    """
    units = listing.units
    if not _TYPE_TESTS.isdisjoint(listing.code.co_names):
        units = _CALL_OF_NAMES.sub(
            lambda call: _erase(call) if listing.name(call.start()) in _TYPE_TESTS else call[0],
            units,
        )
    if _MINOR < 13:
        for callee in _CALLEES_AFTER_NULL:
            units = callee.sub(_erase, units)
    return [load.start() for load in _VALUE.finditer(units)]


def _erase(match: re.Match[str]) -> str:
    """Return spaces to put in place of a match, which hide it and keep all offsets the same."""
    return " " * len(match[0])


def annotation_spans(listing: ExactListing) -> Iterator[range]:
    """Yield the offsets at which a module or class body evaluates each variable's annotation."""
    if "__annotations__" in listing.code.co_names:
        for store in _ITEM_OF_GLOBAL.finditer(listing.units):
            if listing.name(end := store.start()) == "__annotations__":
                yield range(listing.start_of_value(end) or end, end)


def has_statements(listing: ExactListing) -> bool:
    """Tell whether a function is certainly more than one expression."""
    if listing.has("STORE_FAST* STORE_DEREF"):
        # From 3.12, the variables of a comprehension are those of the function around it.
        inlined = len(set(map(listing.argument, listing.find("LOAD_FAST_AND_CLEAR"))))
        variables = listing.code.co_nlocals - code_facts.count_parameters(listing.code)
        if not inlined or variables > inlined:
            return True
    if listing.has("STORE_ATTR STORE_SUBSCR STORE_SLICE STORE_GLOBAL DELETE_* PUSH_EXC_INFO"):
        return True
    return _TWO_CALLS.search(listing.units) is not None
