"""The checksums in a program that cover its constants, and so change with them.

Each is taken for one only if it is right before the change, so no version has to be told apart.
"""

import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_NUITKA_CONSTANTS = re.compile(rb"\.bytecode\0")
"""How they begin. Before version 4, their CRC-32 and their size stand in front."""
_NUITKA_ONEFILE = b"NUITKA_ONEFILE_PARENT"
_EXECUTABLE = re.compile(rb"\x7fELF[\x01\x02]\x01\x01|MZ[\x90x]\0|\xcf\xfa\xed\xfe")
_TABLE_ENTRY = re.compile(rb"[\0-\x07]\0\0\0(?=.{4}(.{4})\0{4}[^\0])", re.DOTALL)
"""Flags, CRC-32, size and name of a file in a onefile program, from version 4."""


class Checksum(NamedTuple):
    offset: int
    span: range
    is_pe: bool = False
    """Whether it is that of a Windows header, and no CRC-32."""

    def of(self, data: bytes | bytearray) -> bytes:
        covered = memoryview(data)[self.span.start : self.span.stop]
        if not self.is_pe:
            return struct.pack("<I", zlib.crc32(covered))
        # The ones' complement sum of all 16-bit words but its own two, plus the size.
        own = int.from_bytes(data[self.offset : self.offset + 4], "little")
        words = (int.from_bytes(covered, "little") - own) % 0xFFFF or 0xFFFF
        return struct.pack("<I", words + len(covered))


def find_checksums(data: bytes, offsets: Sequence[int]) -> list[Checksum]:
    """Return those that cover any of `offsets`, each before any that covers it in turn."""
    found = []
    for checksum in _candidates(data):
        if checksum.span.stop > len(data) or not any(at in checksum.span for at in offsets):
            continue
        if checksum.of(data) == data[checksum.offset : checksum.offset + 4]:
            found.append(checksum)
    return sorted(found, key=lambda checksum: len(checksum.span))


def _candidates(data: bytes) -> Iterator[Checksum]:
    for match in _NUITKA_CONSTANTS.finditer(data, 8):
        start = match.start()
        yield Checksum(start - 8, range(start, start + _number(data[start - 4 : start])))

    # In cached mode a onefile program unpacks a file again unless its CRC-32 is the stored one.
    if _NUITKA_ONEFILE in data:
        starts = [match.start() for match in _EXECUTABLE.finditer(data, 12)]
        table = list(_TABLE_ENTRY.finditer(data, 0, starts[0])) if starts else []
        for start in starts:
            yield Checksum(start - 4, range(start, start + _number(data[start - 12 : start - 4])))
            for entry in table:
                yield Checksum(entry.end(), range(start, start + _number(entry[1])))

    if data.startswith(b"MZ"):
        yield Checksum(_number(data[0x3C:0x40]) + 88, range(len(data)), is_pe=True)


def _number(field: bytes) -> int:
    return int.from_bytes(field, "little")
