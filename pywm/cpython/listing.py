"""A code object's instructions as text, which regexes can search at C speed.

Decoding every instruction, as `control_flow` does, is slow. A listing has one character for each
2-byte unit, so the position of a match is an offset into the code. The caller then decodes only
the instructions that it found. There are two kinds of listing.

`Listing.letters` says roughly what each instruction does, in the same way for every version:

    a  uses an attribute    k  loads a constant        s  ends a statement    d  copies a value
    i  `is` or `is not`     c  `==`, `<` and the like  o  arithmetic          m  matches an error
    b  jumps on a bool      n  jumps on None           j  always jumps        f  runs a `for`
    r  returns              x  raises                  _  is idle             .  anything else

Without its idle instructions, `if x.size == 0: raise x` reads `.akcb.x`: x, its size, the 0, the
comparison, the jump, x again and the raise. So the regex `k_*c` finds comparisons with a constant.

`ExactListing.units` has the exact opcodes and arguments, for the running version only. `ops` makes
the regexes that search it:

    >>> listing = ExactListing(compile("x = os.sep + y", "", "exec"))
    >>> found = re.search(ops("LOAD_NAME") + ops("LOAD_ATTR"), listing.units)
    >>> listing.name(found.start())
    'os'
"""

import re
import sys
from codecs import utf_16_be_decode
from collections.abc import Iterator, Sequence
from functools import cache
from types import CodeType

from pywm.cpython import versions
from pywm.cpython.reader import Code
from pywm.cpython.versions import Opcode, Version

_LETTERS = {  # A later row overrides an earlier one.
    ".": "*",
    "a": "LOAD_ATTR LOAD_METHOD LOAD_SUPER_ATTR STORE_ATTR DELETE_ATTR",
    "k": "LOAD_CONST LOAD_SMALL_INT LOAD_COMMON_CONSTANT LOAD_ASSERTION_ERROR",
    "s": "POP_TOP STORE_FAST STORE_DEREF STORE_SUBSCR STORE_NAME",
    "i": "IS_OP",
    "c": "COMPARE_OP",
    "o": "BINARY_OP",
    "d": "COPY",
    "m": "CHECK_EXC_MATCH CHECK_EG_MATCH WITH_EXCEPT_START",
    "b": "POP_JUMP_* JUMP_IF_*",
    "n": "POP_JUMP_IF_NO* POP_JUMP_FORWARD_IF_NO* POP_JUMP_BACKWARD_IF_NO*",
    "j": "JUMP_FORWARD JUMP_BACKWARD",
    "f": "GET_ITER FOR_ITER GET_AITER GET_ANEXT",
    "r": "RETURN_VALUE RETURN_CONST",
    "x": "RAISE_VARARGS RERAISE",
    "_": "CACHE EXTENDED_ARG NOP NOT_TAKEN TO_BOOL JUMP_BACKWARD_NO_INTERRUPT",
}
_LONGEST_OPERAND = 200
"""How far back, in units, to look for an operand. This number is part of the format of sites."""


class _Instructions:
    """The decoding of single instructions, which both kinds of listing share.

    `at` is always an offset in 2-byte units. Indices into names and constants are checked, since
    the code may be damaged.
    """

    def __init__(
        self, version: Version, bytecode: bytes, names: Sequence[object], consts: Sequence[object]
    ) -> None:
        self._version, self._bytecode, self._names, self._consts = version, bytecode, names, consts

    def opcode(self, at: int) -> Opcode:
        return self._version.by_number[self._bytecode[2 * at]]

    def argument(self, at: int) -> int:
        """Return the argument of the instruction at `at`, reading at most one EXTENDED_ARG."""
        bytecode = self._bytecode
        if at and bytecode[2 * at - 2] == self._version.extended_arg:
            return bytecode[2 * at - 1] << 8 | bytecode[2 * at + 1]
        return bytecode[2 * at + 1]

    def target(self, at: int) -> int:
        """Return the offset that the jump at `at` leads to."""
        opcode = self.opcode(at)
        return max(0, at + 1 + opcode.caches + opcode.direction * self.argument(at))

    def name(self, at: int) -> str:
        """Return the global or attribute name that the instruction at `at` uses, or ""."""
        index = self.argument(at) >> self._version.name_shifts[self._bytecode[2 * at]]
        name = self._names[index] if index < len(self._names) else None
        return name if type(name) is str else ""

    def constant(self, at: int) -> object:
        """Return the literal that the instruction at `at` loads, or `NotImplemented` if none."""
        index, consts = self.argument(at), self._consts
        match self.opcode(at).name:
            case "LOAD_CONST" if index < len(consts):
                return consts[index]
            case "LOAD_SMALL_INT":
                return index
            case "LOAD_COMMON_CONSTANT":
                return self._version.common_constants.get(index, NotImplemented)
        return NotImplemented


class Listing(_Instructions):
    """Code of any version, to be searched by letter."""

    def __init__(self, code: Code, version: Version) -> None:
        super().__init__(version, code.bytecode, code.names, code.consts)
        self.letters = code.bytecode[::2].translate(_alphabet(version)).decode()

    def comparison(self, at: int) -> int:
        """Return the operator of the comparison at `at`, as an index into <, <=, ==, !=, >, >=."""
        return self._version.comparison(self.argument(at))

    def before(self, at: int) -> int:
        """Return the offset of the last instruction before `at` that is not idle, or -1."""
        start = max(0, at - _LONGEST_OPERAND)
        kept = len(self.letters[start:at].rstrip("_"))
        return start + kept - 1 if kept else -1

    def before_value(self, end: int) -> int:
        """Return the offset of the instruction before the expression that ends just before `end`.

        In `a == b`, that leads from the comparison to the last instruction of `a`. The result is -1
        if the expression has a jump in it, or is too long.
        """
        depth, at = 0, end
        while depth < 1:
            at = self.before(at)
            if at <= max(0, end - _LONGEST_OPERAND) or self.letters[at] in "bnjf?":
                return -1
            depth += self.opcode(at).effect(self.argument(at))
        return self.before(at) if depth == 1 else -1

    def is_decision(self, at: int) -> bool:
        """Tell whether the branch at `at` tests a condition, as the branch of an `if` does.

        The branches of `x = a or b`, `except` and `with` do not.
        """
        return self.letters[self.before(at)] not in "dm" and "OR_POP" not in self.opcode(at).name

    def fails_assertion(self, at: int) -> bool:
        """Tell whether the instruction at `at` loads the AssertionError of an `assert`."""
        return self.letters[at] == "k" and self.constant(at) is NotImplemented


class ExactListing(_Instructions):
    """Code of the running version, to be searched by opcode.

    A `globs` argument lists the names of opcodes, such as "NOP LOAD_*".
    """

    def __init__(self, code: CodeType) -> None:
        super().__init__(versions.running(), code.co_code, code.co_names, code.co_consts)
        self.code = code
        self.units, _ = utf_16_be_decode(self._bytecode, "replace")
        """One character for each unit, `chr(opcode << 8 | argument)`.

        Inline caches and EXTENDED_ARG prefixes are zeros.
        """
        if self._version.extended_arg in self._bytecode:
            self.units = _any_of("EXTENDED_ARG").sub(lambda found: "\0" * len(found[0]), self.units)

    def find(self, globs: str, start: int = 0, end: int = sys.maxsize) -> list[int]:
        """Return the offsets of the instructions that `globs` names, from `start` up to `end`."""
        return list(map(re.Match.start, _any_of(globs).finditer(self.units, start, end)))

    def has(self, globs: str) -> bool:
        return _any_of(globs).search(self.units) is not None

    def names(self, globs: str, start: int = 0, end: int = sys.maxsize) -> list[str]:
        """Return the names that the instructions matching `globs` use, from `start` up to `end`."""
        return list(map(self.name, self.find(globs, start, end)))

    def backwards(self, end: int) -> Iterator[int]:
        """Yield the offsets of the instructions before `end`, the last one first."""
        return (at for at in range(end - 1, -1, -1) if self.units[at] != "\0")

    def start_of_value(self, end: int) -> int | None:
        """Return the start of the expression that ends just before `end`, or None if it jumps."""
        depth = 0
        for at in range(end - 1, -1, -1):
            if (effect := _stack_effect(self.units[at])) is None:
                break
            depth += effect
            if depth > 0:
                return at
        return None


def ops(globs: str, args: Sequence[int] = (), *, also: str = "") -> str:
    """Return a regex for one instruction in `ExactListing.units`, and the zeros that follow it.

    The instruction is any that `globs` names. If `args` is given, its argument must be one of
    those. An instruction that `also` names matches too, with any argument.
    """
    members, version = [], versions.running()
    for number in version.numbers(globs):
        members += [chr(number << 8 | arg) for arg in args] or [_any_argument(number)]
    members += map(_any_argument, version.numbers(also))
    return rf"(?:[{''.join(members)}]\0*+)" if members else "(?!)"


def _any_argument(number: int) -> str:
    """Return the range of a regex's character class that holds an opcode with any argument."""
    return f"{chr(number << 8)}-{chr(number << 8 | 255)}"


@cache
def _stack_effect(unit: str) -> int | None:
    """Return the change in stack depth for one character of `units`, or None for a jump."""
    number, arg = divmod(ord(unit), 256)
    opcode = versions.running().by_number[number]
    return None if opcode.direction else opcode.effect(arg)


@cache
def _any_of(globs: str) -> re.Pattern[str]:
    return re.compile(ops(globs))


@cache
def _alphabet(version: Version) -> bytes:
    """Return a table for `bytes.translate` from opcodes to letters. Unknown opcodes become "?"."""
    table = bytearray(b"?" * 256)
    for letter, globs in _LETTERS.items():
        for number in version.numbers(globs):
            table[number] = ord(letter)
    return bytes(table)
