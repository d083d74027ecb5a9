"""Making instructions for the running interpreter, and splicing them into code objects.

The functions return instructions as bytes, which can simply be joined. The `bytecode` library
encodes them. `splice` then puts them into a code object.
"""

import dis
import sys
from functools import cache, lru_cache
from itertools import islice
from types import CodeType
from typing import Literal

from bytecode import ConcreteInstr

from pywm.cpython import code_facts, control_flow, locations, versions
from pywm.cpython.listing import ExactListing

Condition = Literal["TRUE", "FALSE", "NONE", "NOT_NONE"]
"""What a conditional jump asks about the value that it pops."""

OPPOSITE: dict[Condition, Condition] = {
    "TRUE": "FALSE",
    "FALSE": "TRUE",
    "NONE": "NOT_NONE",
    "NOT_NONE": "NONE",
}
SHORT_JUMP = 255
"""The longest jump that needs no EXTENDED_ARG."""
END_OF_FOR = {11: 0, 12: 1}.get(sys.version_info.minor, 2)
"""The number of instructions that must stay at the target of a FOR_ITER, such as END_FOR."""
MAY_INLINE_A_CALL = ("BINARY_", "CALL", "FOR_ITER", "LOAD_ATTR", "SEND")
"""The name prefixes of the instructions that may run a Python function inline.

When such a call raises, 3.13 looks up the handler of the instruction before it.
"""
TAKES_CONSTANT = {dis.opname[number] for number in dis.hasconst}
"""The names of the instructions whose argument is an index into `co_consts`."""
TAKES_VARIABLE = {dis.opname[number] for number in (*dis.haslocal, *dis.hasfree)}
"""The names of the instructions whose argument is the index of a local, cell or free variable."""

_OPCODES = versions.running().by_name
_CHECKED_UNITS = 64
"""How many units after a splice have their source positions checked."""


def units(code: bytes) -> int:
    """Return the length of some instructions in 2-byte units."""
    return len(code) // 2


@lru_cache(maxsize=1 << 14)
def op(name: str, arg: int | None = None) -> bytes:
    """Return one instruction, with its EXTENDED_ARG prefixes and its inline caches."""
    instruction = ConcreteInstr(name) if arg is None else ConcreteInstr(name, arg)
    return instruction.assemble() + b"\0\0" * instruction.use_cache_opcodes()


def _if_it_exists(name: str) -> bytes:
    return op(name) if name in _OPCODES else b""


@cache
def operator(symbol: str) -> bytes:
    """Return the instruction that pops b and a, and pushes `a <symbol> b`.

    The symbol "[]" stands for `a[b]`. A comparison pushes a bool that a jump can test.
    """
    # Every version encodes operators in its own way, so this copies what the compiler makes.
    use = "a[b]" if symbol == "[]" else f"a {symbol} b"
    code = compile(use if symbol in ("+=", "-=") else f"if {use}: c", "", "exec")
    listing = ExactListing(code)
    (at,) = listing.find("BINARY_* COMPARE_OP IS_OP")
    return code.co_code[2 * at : 2 * (at + 1 + listing.opcode(at).caches)]


def to_bool() -> bytes:
    """Return the instruction, if this version needs one, that comes before a TRUE or FALSE jump."""
    return _if_it_exists("TO_BOOL")


def load_local(index: int) -> bytes:
    return op("LOAD_FAST_BORROW" if "LOAD_FAST_BORROW" in _OPCODES else "LOAD_FAST", index)


def branch_name(condition: Condition) -> str:
    """Return the name of the instruction that pops a value and jumps forward on `condition`."""
    # Only 3.11 has conditional jumps in both directions.
    direction = "FORWARD_" if sys.version_info < (3, 12) else ""
    return f"POP_JUMP_{direction}IF_{condition}"


@cache
def condition_of(name: str) -> Condition | None:
    """Return the condition of the POP_JUMP instruction with this name, or None for any other."""
    _, _, asked = name.partition("_IF_")
    return asked if name.startswith("POP_JUMP") and asked in OPPOSITE else None


@lru_cache(maxsize=1 << 10)
def skip_if(condition: Condition, distance: int) -> bytes:
    """Return code that pops a value and, on `condition`, jumps over the next `distance` units."""
    marker = _if_it_exists("NOT_TAKEN")  # From 3.14, sys.monitoring expects it after a branch.
    return op(branch_name(condition), distance + units(marker)) + marker


def loop_if(condition: Condition, arm: bytes, *, far: bool) -> tuple[bytes, str]:
    """Return code that pops a value and, on `condition`, runs `arm` and jumps back.

    The result is the code up to the backward jump, and the name of that jump. The caller adds the
    jump, once it knows the distance. `far` says that the distance will be above `SHORT_JUMP`.
    """
    if sys.version_info < (3, 12) and not arm:
        return b"", f"POP_JUMP_BACKWARD_IF_{condition}"
    distance = units(arm + op("JUMP_BACKWARD", SHORT_JUMP + 1 if far else 0))
    return skip_if(OPPOSITE[condition], distance) + arm, "JUMP_BACKWARD"


class Constants:
    """A table of constants that only grows at its end, so that existing indices stay valid."""

    def __init__(self, values: tuple[object, ...]) -> None:
        self.values = list(values)
        self._ints = {value: index for index, value in enumerate(values) if type(value) is int}

    def load(self, value: object) -> bytes:
        """Return an instruction that loads `value`, and add `value` to the table if need be."""
        index = len(self.values)
        if type(value) is int:
            if 0 <= value < 256 and "LOAD_SMALL_INT" in _OPCODES:
                return op("LOAD_SMALL_INT", value)
            index = self._ints.setdefault(value, index)
        if index == len(self.values):
            self.values.append(value)
        return op("LOAD_CONST", index)


def splice(
    code: CodeType,
    span: tuple[int, int],
    new: bytes,
    constants: Constants,
    *,
    stack: int,
    traced: bool,
) -> CodeType | None:
    """Return `code` with the instructions in `span` replaced by `new`, or None if that is unsafe.

    `span` is a start and an end in units, and may be empty. No jump may cross it, since this
    function adjusts only the line table and the exception table. A round trip through the
    `bytecode` library would encode the whole function again, which is slow and can reorder locals
    or merge constants.

    `constants` becomes the table of constants. `stack` is how many more stack entries `new` needs.
    If `traced` is true, `new` gets the line of the instruction at the start of `span`. Otherwise
    `new` has no line, and so can loop without causing trace events.
    """
    start, end = span
    growth = units(new) - (end - start)
    positions = list(islice(code.co_positions(), start + _CHECKED_UNITS))
    if not 0 < start < len(positions):
        return None
    line = positions[start][0]
    where = (line, line, None, None) if traced else locations.NOWHERE
    try:
        table = locations.insert(
            code.co_linetable, code.co_firstlineno, positions, start, growth, where
        )
    except IndexError:
        return None
    handlers = []
    for first, size, target, depth in control_flow.read_handlers(code.co_exceptiontable):
        if first >= start:
            first += growth
        elif first + size > start:
            size += growth
        if target >= start:
            target += growth
        handlers.append(control_flow.Handler(first, size, target, depth))
    result = code.replace(
        co_code=code.co_code[: 2 * start] + new + code.co_code[2 * end :],
        co_consts=tuple(constants.values),
        co_stacksize=code.co_stacksize + stack,
        co_linetable=table,
        co_exceptiontable=control_flow.write_handlers(handlers),
    )
    # Code from other tools may have a line table that CPython itself would not have written.
    positions[start:start] = [where] * growth
    return result if list(islice(result.co_positions(), len(positions))) == positions else None


def can_splice(code: CodeType) -> bool:
    """Tell whether `splice` accepts instructions at the entry of `code`."""
    entry, constants = code_facts.entry_offset(code), Constants(code.co_consts)
    return splice(code, (entry, entry), op("NOP"), constants, stack=0, traced=True) is not None
