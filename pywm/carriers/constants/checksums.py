"""Mending the checksums and page hashes that cover the blanks of a native file.

A checksum is mended only if it was right before the change. pywm therefore need not tell the
versions of a compiler apart, and bytes that merely look like a checksum stay as they are.

`find_checksums` reads the whole file once. After that, each checksum works out its new value from
the changes alone, so that no copy of a large file has to be in memory.

A *onefile* is a program from Nuitka that holds other files, and unpacks them when it starts.
"""

import hashlib
import re
import struct
import zlib
from bisect import bisect_left, insort
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter, itemgetter
from typing import NamedTuple

from pywm.base.limits import MIB
from pywm.carriers.constants.signatures import CodeDirectory, find_signatures

_NUITKA_CONSTANTS = re.compile(rb"\.bytecode\0")
"""The start of Nuitka's constants. Before version 4, their CRC-32 and size stand in front."""
_NUITKA_ONEFILE = b"NUITKA_ONEFILE_PARENT"
"""A string by which a onefile is recognised."""
_EXECUTABLE = re.compile(
    rb"\x7fELF[\x01\x02]\x01\x01|MZ[\x90x]\0|\xcf\xfa\xed\xfe|\xca\xfe\xba[\xbe\xbf]"
)
"""The first bytes of an ELF, Windows, Mach-O or universal Mach-O file."""
_TABLE_HEADER = re.compile(rb"\0\0\0\0(?=(?!\0{4}).{4}\0{4}[\0-\x07]\0{3}.{8}\0{4})", re.DOTALL)
"""The start of a onefile's table of files, from its fifth byte on.

The header has two 64-bit sizes: that of the table, and that of all the files. The regex matches the
upper half of the first, which is zero. A plausible second size and first entry must follow.
"""
_TABLE_ENTRY = struct.Struct("<IIQ")
"""The flags, CRC-32 and size of one file. Its name follows, and the target if it is a link."""
_IS_LINK = 2
"""The flag of an entry that is a symbolic link."""
_NAME = re.compile(rb"[^\0]++\0")
"""A name in the table, which ends with a zero byte."""
_WINDOWS_NAME = re.compile(rb"(?:[^\0].|\0[^\0])++\0\0", re.DOTALL)
"""A name in the table on Windows, where it is in UTF-16."""
_ZEROS = memoryview(bytes(1 << 16))
_ALL_ONES = 0xFFFF_FFFF


class Change(NamedTuple):
    """The replacement of some bytes of a file with the same number of other bytes."""

    offset: int
    old: bytes
    new: bytes


class Crc(NamedTuple):
    """A CRC-32 that is stored at `offset` as `stored`, and covers `span`."""

    offset: int
    stored: bytes
    span: range

    def is_right(self, data: bytes) -> bool:
        covered = memoryview(data)[self.span.start : self.span.stop]
        return zlib.crc32(covered) == _number(self.stored)

    def after(self, changes: Sequence[Change]) -> bytes:
        return struct.pack("<I", crc_after(_number(self.stored), changes, self.span.stop))


class WindowsChecksum(NamedTuple):
    """The checksum in a Windows header: the sum of the other 16-bit words, plus the file's size."""

    offset: int
    stored: bytes
    span: range

    def is_right(self, data: bytes) -> bool:
        words = sum(_number(data[at : at + MIB]) % 0xFFFF for at in self.span[::MIB])
        return self._of(words - _number(self.stored)) == self.stored

    def after(self, changes: Sequence[Change]) -> bytes:
        words = _number(self.stored) - len(self.span)
        for offset, old, new in changes:
            words += (_number(new) - _number(old)) << 8 * (offset % 2)
        return self._of(words)

    def _of(self, words: int) -> bytes:
        """Return the checksum's bytes, given the sum of the words."""
        # The sum is in ones' complement, which is the remainder by 0xFFFF, but never zero.
        return struct.pack("<I", (words % 0xFFFF or 0xFFFF) + len(self.span))


class PageHash(NamedTuple):
    """The hash of one page in the ad hoc signature of a Mach-O file."""

    offset: int
    stored: bytes
    span: range
    algorithm: str
    page: bytes

    def is_right(self, data: bytes) -> bool:
        return self.after([]) == self.stored

    def after(self, changes: Sequence[Change]) -> bytes:
        page = bytearray(self.page)
        for offset, _, new in changes:
            page[offset - self.span.start : offset - self.span.start + len(new)] = new
        return hashlib.new(self.algorithm, page, usedforsecurity=False).digest()[: len(self.stored)]


Checksum = Crc | WindowsChecksum | PageHash
"""Any kind of checksum. Each lies at `offset`, has the value `stored`, and covers `span`.

`is_right` tells whether the stored value fits the file. `after` returns the value that the checksum
must have after some changes within its span.
"""


def find_checksums(data: bytes, changes: Iterable[Change]) -> list[Checksum]:
    """Return the checksums that `changes` would spoil, in the order in which to mend them.

    Mending one checksum can spoil another that covers it, which then comes later in the list.
    """
    spoiled = sorted(changes)
    found = []
    for _, checksums in sorted(_candidates(data), key=itemgetter(0)):
        for checksum in checksums:
            offset, stored, span = checksum.offset, checksum.stored, checksum.span
            if span.stop > len(data) or not _within(span, spoiled):
                continue
            is_taken = _within(range(offset, offset + len(stored)), spoiled)
            if not is_taken and checksum.is_right(data):
                found.append(checksum)
                insort(spoiled, Change(offset, stored, stored))
    return found


def with_checksums(changes: Iterable[Change], checksums: Iterable[Checksum]) -> list[Change]:
    """Return `changes`, with the further changes that mend `checksums`, sorted by offset."""
    result = sorted(changes)
    for checksum in checksums:
        mended = checksum.after(_within(checksum.span, result))
        insort(result, Change(checksum.offset, checksum.stored, mended))
    return result


def crc_after(crc: int, changes: Sequence[Change], end: int) -> int:
    """Return the CRC-32 of some data after the sorted `changes`, given its `crc` before them.

    `end` is the offset at which the data stops. A CRC is linear, so the data itself is not needed.
    The CRC changes by the CRC of a message that has ones where bits flipped, and zeros elsewhere.
    """
    flipped = _ALL_ONES  # zlib inverts this, and so starts from zero.
    stops = [*(change.offset for change in changes[1:]), end]
    for (offset, old, new), stop in zip(changes, stops, strict=True):
        flipped = zlib.crc32((_number(old) ^ _number(new)).to_bytes(len(old), "little"), flipped)
        for at in range(offset + len(old), stop, len(_ZEROS)):
            flipped = zlib.crc32(_ZEROS[: stop - at], flipped)
    return crc ^ flipped ^ _ALL_ONES


def _within(span: range, changes: Sequence[Change]) -> list[Change]:
    """Return the parts of the sorted `changes` that lie in `span`.

    A change that crosses an end of the span, such as the edge of a page, is cut there.
    """
    first, stop = (
        bisect_left(changes, at, key=attrgetter("offset")) for at in (span.start, span.stop)
    )
    parts = []
    for offset, old, new in changes[max(0, first - 1) : stop]:
        part = slice(max(0, span.start - offset), span.stop - offset)
        if old[part]:
            parts.append(Change(offset + part.start, old[part], new[part]))
    return parts


def _candidates(data: bytes) -> Iterator[tuple[int, Iterable[Checksum]]]:
    """Yield groups of possible checksums, each with the size of the data that the group protects.

    Protected data nests. Nuitka's constants lie in a signed program, which lies in a signed
    onefile. The caller sorts by size, so that the inner checksums are mended first.
    """
    for field, start, size in (*_crcs_of_constants(data), *_crcs_of_onefile(data)):
        yield size, [Crc(field, data[field : field + 4], range(start, start + size))]
    for signature in find_signatures(data):
        if not signature.has_certificate:  # Only the developer's key can mend that kind.
            for directory in signature.directories:
                yield len(directory.code), _page_hashes(data, directory)
    if data.startswith(b"MZ"):
        # 0x3C holds the offset of the PE header, and the checksum lies 88 bytes into that.
        field = _number(data[0x3C:0x40]) + 88
        yield len(data), [WindowsChecksum(field, data[field : field + 4], range(len(data)))]


def _page_hashes(data: bytes, directory: CodeDirectory) -> Iterator[PageHash]:
    for field, page in directory.pages():
        if stored := data[field : field + directory.hash_bytes]:
            yield PageHash(field, stored, page, directory.algorithm, data[page.start : page.stop])


class _Field(NamedTuple):
    """The place where a CRC-32 may be stored, and the start and size of what it would cover."""

    offset: int
    start: int
    size: int


def _crcs_of_constants(data: bytes) -> Iterator[_Field]:
    for match in _NUITKA_CONSTANTS.finditer(data, 8):
        start = match.start()
        yield _Field(start - 8, start, _number(data[start - 4 : start]))


def _crcs_of_onefile(data: bytes) -> Iterator[_Field]:
    """Yield the possible CRC-32 fields of the files inside a onefile.

    In cached mode, a onefile unpacks a file again unless the file's CRC-32 is the stored one.
    Before Nuitka 4, the size and the CRC stand in front of each file. Later they are in a table.
    """
    if _NUITKA_ONEFILE not in data:
        return
    for match in _EXECUTABLE.finditer(data, 12):
        start = match.start()
        yield _Field(start - 4, start, _number(data[start - 12 : start - 4]))
    at = 4
    while header := _TABLE_HEADER.search(data, at):
        yield from _read_table(data, header.start() - 4)
        at = header.start() + 1  # A false match can overlap the true one.


def _read_table(data: bytes, header: int) -> list[_Field]:
    """Return the entries of a onefile's table, or none unless they add up to its header's sizes."""
    table_bytes, file_bytes = struct.unpack_from("<QQ", data, header)
    at = header + 16
    start = end_of_table = at + table_bytes
    if end_of_table + file_bytes > len(data):
        return []
    name = _WINDOWS_NAME if data.startswith(b"MZ") else _NAME
    fields = []
    while at + _TABLE_ENTRY.size < end_of_table:
        flags, _, size = _TABLE_ENTRY.unpack_from(data, at)
        fields.append(_Field(at + 4, start, size))
        at, start = at + _TABLE_ENTRY.size, start + size
        for _ in range(2 if flags & _IS_LINK else 1):
            if start > len(data) or not (match := name.match(data, at, end_of_table)):
                return []
            at = match.end()
    return fields if (at, start) == (end_of_table, end_of_table + file_bytes) else []


def _number(field: bytes) -> int:
    return int.from_bytes(field, "little")
