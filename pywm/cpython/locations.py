"""The line table, as described in CPython's InternalDocs/code_objects.md."""

from collections.abc import Sequence

Position = tuple[int | None, int | None, int | None, int | None]
"""First line, last line, first column and last column, as `co_positions` gives them."""

NOWHERE: Position = (None, None, None, None)

_ENTRY_UNITS = 8
_LINE_ONLY, _LONG_FORM, _NO_LOCATION = 13, 14, 15


def encode(runs: Sequence[tuple[int, Position]], line: int) -> bytes:
    """Encode runs of (units, position) that follow an entry on `line`."""
    table = bytearray()
    for size, (first, last, left, right) in runs:
        if first is None:
            kind, body = _NO_LOCATION, b""
        elif left is None and right is None and last == first:
            kind, body = _LINE_ONLY, b""
        else:
            columns = (0 if column is None else column + 1 for column in (left, right))
            kind, body = _LONG_FORM, b"".join(map(_varint, [(last or first) - first, *columns]))
        for remaining in range(size, 0, -_ENTRY_UNITS):
            table.append(0x80 | kind << 3 | min(remaining, _ENTRY_UNITS) - 1)
            if first is not None:
                table += _varint(abs(first - line) << 1 | (first < line)) + body
                line = first
    return bytes(table)


def insert(
    table: bytes, first_line: int, positions: list[Position], at: int, size: int, where: Position
) -> bytes:
    """Add `size` units at offset `at`, encoding anew only the one entry that they fall into."""
    start = offset = 0
    while True:
        covered = (table[start] & 7) + 1
        end = start + 1
        while end < len(table) and table[end] < 0x80:
            end += 1
        if offset + covered > at:
            break
        start, offset = end, offset + covered
    earlier = (position[0] for position in reversed(positions[:offset]))
    line = next((line for line in earlier if line is not None), first_line)
    runs = [(at - offset, positions[at]), (size, where), (offset + covered - at, positions[at])]
    return table[:start] + encode(runs, line) + table[end:]


def _varint(number: int) -> bytes:
    chunks = bytearray()
    while number >= 0x40:
        chunks.append(number & 0x3F | 0x40)
        number >>= 6
    return bytes([*chunks, number])
