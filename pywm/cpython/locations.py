"""Reading and editing a code object's line table, which gives each instruction's source position.

CPython's InternalDocs/code_objects.md describes the format. The table is a sequence of entries.
Each entry covers up to eight 2-byte units, and gives their line relative to the previous entry's.
An entry's first byte has the top bit set, then four bits for its kind, and then three bits for its
number of units less one.
"""

from bisect import bisect_right
from collections.abc import Sequence
from functools import lru_cache

Position = tuple[int | None, int | None, int | None, int | None]
"""The first line, last line, first column and last column, as `co_positions` gives them."""

NOWHERE: Position = (None, None, None, None)

_ENTRY_UNITS = 8
_ONE_LINE_FORMS = range(10, 13)
"""The kinds of entry that move on by 0, 1 and 2 lines."""
_LINE_ONLY, _LONG_FORM, _NO_LOCATION = 13, 14, 15


def encode(runs: Sequence[tuple[int, Position]], line: int) -> bytes:
    """Return the table entries for `runs`, each of which is a number of units and their position.

    `line` is the line of the previous entry, or the code's first line if there is none.
    """
    table = bytearray()
    for size, (first, last, left, right) in runs:
        if first is None:
            kind, body = _NO_LOCATION, b""
        elif left is None and right is None and last == first:
            kind, body = _LINE_ONLY, b""
        else:
            # Columns are stored plus one, so that 0 can stand for none.
            columns = (0 if column is None else column + 1 for column in (left, right))
            kind, body = _LONG_FORM, b"".join(map(_varint, [(last or first) - first, *columns]))
        for remaining in range(size, 0, -_ENTRY_UNITS):
            table.append(0x80 | kind << 3 | min(remaining, _ENTRY_UNITS) - 1)
            if first is not None:
                # A signed number has its sign in the lowest bit.
                table += _varint(abs(first - line) << 1 | (first < line)) + body
                line = first
    return bytes(table)


def insert(
    table: bytes, first_line: int, positions: list[Position], at: int, size: int, where: Position
) -> bytes:
    """Return `table` with `size` units added at the offset `at`, all with the position `where`.

    `positions` has the old position of each unit up to `at`, inclusive. Only the one entry that the
    new units fall into is encoded again.
    """
    start = offset = 0
    while True:
        covered = (table[start] & 7) + 1
        end = start + 1
        while end < len(table) and table[end] < 0x80:  # Only a first byte has its top bit set.
            end += 1
        if offset + covered > at:
            break
        start, offset = end, offset + covered
    earlier = (position[0] for position in reversed(positions[:offset]))
    line = next((line for line in earlier if line is not None), first_line)
    runs = [(at - offset, positions[at]), (size, where), (offset + covered - at, positions[at])]
    return table[:start] + encode(runs, line) + table[end:]


def line_at(table: bytes, first_line: int, offset: int) -> int | None:
    """Return the line of the unit at `offset`, or None if it has none. The table may be damaged."""
    ends, steps = _decode_lines(table)
    index = bisect_right(ends, offset)
    step = steps[index] if index < len(steps) else None
    return None if step is None else first_line + step


@lru_cache(1)
def _decode_lines(table: bytes) -> tuple[list[int], list[int | None]]:
    """Return the end offset of each entry, and each entry's line relative to the first line."""
    ends: list[int] = []
    steps: list[int | None] = []
    end = step = 0
    for at, byte in enumerate(table):
        if byte < 0x80:
            continue
        kind = byte >> 3 & 0xF
        if kind in _ONE_LINE_FORMS:
            step += _ONE_LINE_FORMS.index(kind)
        elif kind in (_LINE_ONLY, _LONG_FORM):
            size, is_negative = divmod(_read_varint(table[at + 1 : at + 7]), 2)
            step += -size if is_negative else size
        end += (byte & 7) + 1
        ends.append(end)
        steps.append(None if kind == _NO_LOCATION else step)
    return ends, steps


def _read_varint(data: bytes) -> int:
    number = 0
    for index, byte in enumerate(data):
        number |= (byte & 0x3F) << 6 * index
        if not byte & 0x40:
            break
    return number


def _varint(number: int) -> bytes:
    """Encode a number with six bits in each byte, the lowest first. 0x40 says that more follow."""
    chunks = bytearray()
    while number >= 0x40:
        chunks.append(number & 0x3F | 0x40)
        number >>= 6
    return bytes([*chunks, number])
