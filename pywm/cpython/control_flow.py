"""Building control-flow graphs from instructions and exception tables, for any version."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

from pywm.base.errors import InputError
from pywm.cpython.reader import Code
from pywm.cpython.versions import Opcode, Version

Instruction = tuple[int, int, Opcode, int]
"""One decoded instruction: its start, end, opcode and argument.

The offsets count 2-byte units, and include the instruction's prefixes and inline caches.
"""


class Handler(NamedTuple):
    """One entry of an exception table.

    An exception in the `size` units from `start` leads to the offset `target`.
    """

    start: int
    size: int
    target: int
    depth_and_lasti: int
    """The stack depth to restore, times two, plus 1 if the failing offset is to be pushed."""


class Flow(NamedTuple):
    """A control-flow graph of basic blocks. Block 0 is the entry. Exceptions make no edges."""

    blocks: list[list[Instruction]]
    successors: list[tuple[int, ...]]
    """The blocks that can follow each block. A branch lists its fall-through before its jump."""
    handlers: list[int]
    """The blocks at which exception handlers start."""


def instructions(bytecode: bytes, version: Version) -> Iterator[Instruction]:
    """Yield each instruction of `bytecode`. Raise `InputError` at an unknown opcode."""
    opcodes, extended = version.by_number, version.by_name["EXTENDED_ARG"]
    numbers, args = bytecode[::2], bytecode[1::2]
    start = at = arg = 0
    size = len(args)
    while at < size:
        op = opcodes.get(numbers[at])
        if op is None:
            raise InputError(f"damaged bytecode (opcode {numbers[at]}); get an intact copy")
        arg |= args[at]
        at += 1 + op.caches
        if op is extended:
            arg = arg << 8 & 0xFFFFFFFF
        else:
            yield start, at, op, arg
            start, arg = at, 0


def jump_target(instruction: Instruction) -> int:
    _, end, op, arg = instruction
    return end + op.direction * arg


def jump_targets(decoded: Iterable[Instruction]) -> list[int]:
    return [end + op.direction * arg for _, end, op, arg in decoded if op.direction]


def read_handlers(table: bytes) -> list[Handler]:
    """Decode an exception table.

    Each entry is four numbers. A number has six bits in each byte, the highest first, and the bit
    0x40 says that more bytes follow.
    """
    numbers, number = [], 0
    for byte in table:
        number = (number << 6 | byte & 0x3F) & 0xFFFFFFFF
        if not byte & 0x40:
            numbers.append(number)
            number = 0
    return [Handler(*numbers[at : at + 4]) for at in range(0, len(numbers) - 3, 4)]


def write_handlers(handlers: Iterable[Handler]) -> bytes:
    """Encode an exception table, in the form that `read_handlers` describes."""
    table = bytearray()
    for handler in handlers:
        entry = len(table)
        for number in handler:
            shifts = range((number.bit_length() - 1) // 6 * 6, 0, -6)
            table += bytes([*(number >> shift & 0x3F | 0x40 for shift in shifts), number & 0x3F])
        table[entry] |= 0x80  # Marks where an entry starts, for CPython's binary search.
    return bytes(table)


def build_flow(code: Code, version: Version) -> Flow:
    """Return the control-flow graph of `code`, with its unreachable blocks.

    A jump whose target is not the start of an instruction gets no edge.
    """
    decoded = list(instructions(code.bytecode, version))
    handlers = sorted({handler.target for handler in read_handlers(code.exception_table)})
    leaders = {0, *handlers, *jump_targets(decoded)}
    leaders.update(end for _, end, op, _ in decoded if op.direction or not op.falls_through)
    cuts = [index for index, instruction in enumerate(decoded) if instruction[0] in leaders]
    blocks = [decoded[start:end] for start, end in pairwise([*cuts, len(decoded)])]
    block_at = {block[0][0]: index for index, block in enumerate(blocks)}
    successors = []
    for block in blocks:
        _, end, op, _ = block[-1]
        ahead: tuple[int, ...] = (block_at[end],) if op.falls_through and end in block_at else ()
        if op.direction and (target := jump_target(block[-1])) in block_at:
            ahead += (block_at[target],)
        successors.append(ahead)
    return Flow(blocks, successors, [block_at[at] for at in handlers if at in block_at])


def jump_graph(code: Code, version: Version) -> list[tuple[int, ...]]:
    """Return a coarser control-flow graph of `code`, as the successors of each node.

    A node is a run of instructions up to the next jump, return or raise. The graph has the same
    branches as that of `build_flow`, connected in the same way. It is several times as fast to
    build, because a regex skips all the other instructions.
    """
    bytecode, opcodes, up_to_jump = code.bytecode, version.by_number, version.up_to_jump.match
    ends, jumps, end = [], [], 0
    while end < len(bytecode):
        found = up_to_jump(bytecode, end)
        if not found:  # The code is damaged. `build_flow` reads what it can, or names the damage.
            return build_flow(code, version).successors
        end = found.end()
        ends.append(end)
        jumps.append(found.groups())
    successors = []
    for index, (prefixes, jump) in enumerate(jumps):
        ahead: tuple[int, ...] = ()
        if jump and (op := opcodes[jump[0]]).direction:
            if op.falls_through and index + 1 < len(jumps):
                ahead = (index + 1,)
            arg = int.from_bytes(prefixes[1::2][-3:] + jump[1:2]) if prefixes else jump[1]
            if 0 <= (target := ends[index] + 2 * op.direction * arg) < end:
                ahead += (bisect_right(ends, target),)
        successors.append(ahead)
    return successors
