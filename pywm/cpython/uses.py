"""What compiled code does with the names in it."""

import re
from types import CodeType

from pywm.cpython import spelling
from pywm.cpython.spelling import MINOR, PREFIX, ops

_EVEN, _ODD = range(0, 256, 2), range(1, 256, 2)
_NULL = ops("PUSH_NULL")
_CALL = ops("CALL CALL_KW CALL_FUNCTION_EX")
_CALLED_GLOBAL = ops("LOAD_GLOBAL", args=_ODD)
_ATTRIBUTE = ops("LOAD_ATTR")
_VARIABLE = ops("LOAD_GLOBAL LOAD_NAME LOAD_FAST* LOAD_DEREF")
_NAMED = "LOAD_GLOBAL LOAD_NAME LOAD_FROM_DICT_OR_GLOBALS LOAD_ATTR"
_METHOD = ops("LOAD_METHOD") if MINOR == 11 else ops("LOAD_ATTR", args=_ODD)
_LOOKS_ONLY = ops(
    "LOAD_ATTR LOAD_METHOD STORE_ATTR DELETE_* BINARY_* COMPARE_OP IS_OP CONTAINS_OP UNARY_* "
    "POP_* TO_BOOL GET_ITER FORMAT_* CHECK_* RAISE_VARARGS" + " PUSH_NULL" * (MINOR >= 13)
)
# Up to 3.12 the NULL of a call is pushed in front of the callee, and later after it.
_CALLEE_START = f"{_CALLED_GLOBAL}|{_NULL}{PREFIX}?{_VARIABLE}" if MINOR < 13 else _CALLED_GLOBAL
_VALUE = re.compile(
    f"(?={ops(f'{_NAMED} EXTENDED_ARG PUSH_NULL')})"  # Only to be quick.
    f"(?:{PREFIX}?(?:{_METHOD}|(?:{_CALLEE_START})(?:{PREFIX}?{_ATTRIBUTE})*)"
    f"|({PREFIX}?{ops(_NAMED)})(?!{PREFIX}?{_LOOKS_ONLY}))"
)
_CALL_OF_NAMES = re.compile(
    f"({PREFIX}?{_CALLED_GLOBAL})(?:{PREFIX}|{_VARIABLE}|{_ATTRIBUTE}|{ops('BUILD_TUPLE')})+"
    f"{ops('PRECALL')}?{_CALL}"
)
_TYPE_TESTS = frozenset({"isinstance", "issubclass", "super"})
_ANNOTATED = re.compile(f"({PREFIX}?{ops('LOAD_NAME')}){PREFIX}?{ops('LOAD_CONST')}")
_IMPORTED = re.compile(f"{PREFIX}?{ops('IMPORT_FROM')}")
_IMPORTED_MODULE = re.compile(f"{PREFIX}?{ops('IMPORT_NAME')}")
_LOADED = re.compile(f"{PREFIX}?{ops('LOAD_NAME LOAD_ATTR LOAD_METHOD')}")

_STATEMENT = ops("STORE_ATTR STORE_SUBSCR STORE_SLICE STORE_GLOBAL DELETE_* PUSH_EXC_INFO")
_TWO_STATEMENTS = re.compile(f"{_STATEMENT}|{_CALL}{ops('POP_TOP')}.*{_CALL}", re.DOTALL)
_BINDING = re.compile(ops("STORE_FAST* STORE_DEREF"))
_COMPREHENSION_VARIABLE = re.compile(ops("LOAD_FAST_AND_CLEAR"))


def values(code: CodeType, text: str) -> list[str]:
    """Return the globals and attributes that `text` passes, stores or returns.

    Those that it only calls, tests or takes an attribute of are left out.
    """
    if not _TYPE_TESTS.isdisjoint(code.co_names):
        text = _CALL_OF_NAMES.sub(
            lambda call: " " if spelling.name(code, call[1]) in _TYPE_TESTS else call[0], text
        )
    return spelling.names(code, filter(None, _VALUE.findall(text)))


def annotation_spans(code: CodeType, text: str) -> list[tuple[int, int]]:
    """Return where a module or class body evaluates the annotations of its variables."""
    if "__annotations__" not in code.co_names:
        return []
    stores = _ANNOTATED.finditer(text)
    ends = [each.start() for each in stores if spelling.name(code, each[1]) == "__annotations__"]
    return [(spelling.operand_start(text, end) or end, end) for end in ends]


def imported(code: CodeType, text: str) -> list[str]:
    return spelling.names(code, _IMPORTED.findall(text))


def has_statements(code: CodeType, text: str) -> bool:
    """Tell whether a function certainly is more than one expression."""
    if _BINDING.search(text):
        inlined = len(set(_COMPREHENSION_VARIABLE.findall(text)))
        parameters = code.co_argcount + code.co_kwonlyargcount + (code.co_flags & 12).bit_count()
        if not inlined or code.co_nlocals > parameters + inlined:
            return True
    return _TWO_STATEMENTS.search(text) is not None


def loaded(code: CodeType) -> list[str]:
    """Return the globals and attributes that a module or class body reads."""
    return spelling.names(code, set(_LOADED.findall(spelling.spell(code))))


def imported_modules(code: CodeType) -> list[str]:
    return spelling.names(code, _IMPORTED_MODULE.findall(spelling.spell(code)))


def imported_names(code: CodeType) -> list[str]:
    return imported(code, spelling.spell(code))
