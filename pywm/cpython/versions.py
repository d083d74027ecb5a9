"""The supported CPython versions and what their opcodes do."""

import re
import sys
from collections.abc import Iterable
from functools import cache, cached_property
from typing import NamedTuple

from pywm.base.errors import InputError
from pywm.cpython.opcodes import OPCODES, VERSIONS

SUPPORTED = {magic: name for name, (magic, _) in VERSIONS.items()}
"""The name of each supported version, such as "3.12", by the magic number of its .pyc files."""

HEADER_BYTES = 16
"""The length of the header of a .pyc file."""
EQUALITIES = (2, 3)
"""What `Version.comparison` gives for `==` and `!=`."""
CASE_ENDS_ON_LAST_LINE = sys.version_info < (3, 11, 4)
"""True if the jump out of a `case` has the line of its last statement, even if that did not run."""

_EXITS = {"RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS", "RERAISE"}
_GOTOS = {"JUMP_FORWARD", "JUMP_BACKWARD", "JUMP_BACKWARD_NO_INTERRUPT"}


class Opcode(NamedTuple):
    """One opcode of one version, and how it affects the stack and the flow of control."""

    name: str
    number: int
    caches: int
    """The number of inline cache units that follow the instruction."""
    base_effect: int
    """The change in stack depth if the argument is 0 and the instruction does not jump."""
    effect_per_unit: int
    """The further change for each 1 in the argument, if the argument is a count."""
    effect_per_bit: tuple[int, ...]
    """The further change for each bit of the argument, lowest first, if the argument is flags."""
    jump_effect: int
    """The change in stack depth when the instruction jumps."""
    direction: int
    """The direction of the jump: 1 for forward, -1 for backward, and 0 if it is not a jump."""
    falls_through: bool
    """True if the next instruction can run after this one."""

    @property
    def is_branch(self) -> bool:
        """True for a conditional jump."""
        return bool(self.direction) and self.falls_through

    def effect(self, arg: int) -> int:
        """Return the change in stack depth when the instruction does not jump."""
        if self.name == "BUILD_SLICE":  # Up to 3.13, `dis` is right only for the arguments 2 and 3.
            return 1 - arg
        if not self.effect_per_bit:
            return self.base_effect + self.effect_per_unit * arg
        if self.name == "UNPACK_EX":  # Its argument is two counts.
            return sum(divmod(arg, 256))
        weights = enumerate(self.effect_per_bit)
        return self.base_effect + sum(weight for bit, weight in weights if arg >> bit & 1)


class Version:
    """One CPython version's instruction set."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.minor = int(name.partition(".")[2])
        _, self.common_constants = VERSIONS[name]
        self.by_name: dict[str, Opcode] = {}
        column = list(VERSIONS).index(name)
        for op, numbers, caches, effect, per_unit, per_bit, jump_effect in OPCODES:
            if (number := numbers[column]) is None:
                continue
            # END_ASYNC_FOR has a target only to label a branch for sys.monitoring.
            jumps = jump_effect is not None and op != "END_ASYNC_FOR"
            direction = jumps * (-1 if "BACKWARD" in op else 1)
            falls = op not in _EXITS and op not in _GOTOS
            self.by_name[op] = Opcode(
                op, number, caches, effect, per_unit, per_bit, jump_effect or 0, direction, falls
            )
        self.by_number = {op.number: op for op in self.by_name.values()}
        self.extended_arg = self.by_name["EXTENDED_ARG"].number
        branches = {op.number for op in self.by_name.values() if op.is_branch}
        self._not_branches = bytes(set(range(256)) - branches)

    def numbers(self, globs: str) -> list[int]:
        """Return the opcodes that a list such as "NOP LOAD_*" names. A * works only at the end."""
        names = globs.split()
        starts = tuple(name[:-1] for name in names if name.endswith("*"))
        known = self.by_name.values()
        return [op.number for op in known if op.name in names or op.name.startswith(starts)]

    def count_branches(self, bytecode: bytes) -> int:
        """Count the conditional jumps in `bytecode` at C speed.

        Junk in the inline caches can make the count too high, but never too low.
        """
        return len(bytecode[::2].translate(None, self._not_branches))

    def is_well_formed(self, bytecode: bytes) -> bool:
        """Tell whether every opcode exists and is followed by all its inline caches."""
        return self._instruction_stream.fullmatch(bytecode) is not None

    def comparison(self, arg: int) -> int:
        """Return the index into `dis.cmp_op` that the argument of COMPARE_OP stands for."""
        # From 3.12 the bits below the index hold a mask of outcomes, and from 3.13 a flag too.
        return arg >> {11: 0, 12: 4}.get(self.minor, 5)

    @cached_property
    def name_shifts(self) -> list[int]:
        """The number of flag bits below the index into `co_names`, for each opcode number."""
        shifts = {"LOAD_GLOBAL": 1, "LOAD_ATTR": int(self.minor >= 12), "LOAD_SUPER_ATTR": 2}
        shifts["IMPORT_NAME"] = 2 if self.minor >= 15 else 0
        ops = map(self.by_number.get, range(256))
        return [shifts.get(op.name, 0) if op else 0 for op in ops]

    @cached_property
    def _instruction_stream(self) -> re.Pattern[bytes]:
        """A regex for a sequence of whole, valid instructions."""
        return re.compile(_one_of(self.by_name.values()) + b"++", re.DOTALL)

    @cached_property
    def up_to_jump(self) -> re.Pattern[bytes]:
        """A regex for the instructions up to the next jump, return or raise, or up to the end.

        Group 1 is the EXTENDED_ARG prefixes of that last instruction, and group 2 is the rest of
        it.
        """
        prefix = self.by_name["EXTENDED_ARG"]
        jumps = {op for op in self.by_name.values() if op.direction or not op.falls_through}
        prefixes, others = _one_of([prefix]) + b"*+", {*self.by_name.values()} - jumps - {prefix}
        parts = prefixes, _one_of(others), prefixes, _one_of(jumps)
        return re.compile(rb"(?:%s%s)*+(%s)(%s|\Z)" % parts, re.DOTALL)


def _one_of(opcodes: Iterable[Opcode]) -> bytes:
    """Return a regex for any of these instructions, with its argument and inline caches."""
    by_caches: dict[int, bytes] = {}
    for op in opcodes:
        by_caches[op.caches] = by_caches.get(op.caches, b"") + b"\\x%02x" % op.number
    choices = (b"[%s].{%d}" % (ops, 1 + 2 * caches) for caches, ops in sorted(by_caches.items()))
    return b"(?:%s)" % b"|".join(choices)


@cache
def named(name: str) -> Version:
    """Return the version with a name such as "3.12"."""
    return Version(name)


@cache
def running() -> Version:
    """Return the version of the running interpreter."""
    return named("{}.{}".format(*sys.version_info))


def looks_like_pyc(head: bytes) -> bool:
    """Tell whether a file begins like a .pyc file of any Python 3."""
    magic = int.from_bytes(head[:2], "little")
    return 3000 <= magic < 4000 and head[2:4] == b"\r\n" and b"\0" in head[4:16]


def of_magic(head: bytes) -> Version:
    """Return the version of the .pyc file that starts with `head`, or raise `InputError`."""
    magic = int.from_bytes(head[:2], "little")
    if head[2:4] != b"\r\n":
        raise InputError("not a .pyc file, or a damaged one; get an intact copy")
    if magic not in SUPPORTED:
        raise _unsupported(f"magic number {magic}")
    return named(SUPPORTED[magic])


def pyc_header(name: str) -> bytes:
    """Return the header of a .pyc file for the version with this name.

    The header has no time stamp and no source size, since a module without source needs neither.
    """
    for magic, supported in SUPPORTED.items():
        if supported == name:
            return (magic.to_bytes(2, "little") + b"\r\n").ljust(HEADER_BYTES, b"\0")
    raise _unsupported(name)


def _unsupported(which: str) -> InputError:
    oldest, *_, newest = SUPPORTED.values()
    return InputError(
        f"compiled by an unsupported Python version ({which}); "
        f"pywm works with CPython {oldest} to {newest}, so compile it with one of those"
    )
