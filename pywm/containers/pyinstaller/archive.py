"""The archives inside PyInstaller programs, read without PyInstaller.

An executable holds a package: its entries, a table of contents, and a cookie that says where
they are. One entry is usually a PYZ, which holds the pure modules.
"""

import os
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple, Protocol

from pywm.base import limits
from pywm.base.errors import InputError
from pywm.cpython import reader, versions

PYZ_MAGIC = b"PYZ\0"
COOKIE_MAGIC = b"MEI\x0c\x0b\x0a\x0b\x0e"

_COOKIE = struct.Struct("!8sIIII64s")
_ENTRY = struct.Struct("!IIII?c")


class File(Protocol):
    def read(self, size: int, /) -> bytes: ...
    def seek(self, offset: int, whence: int = 0, /) -> int: ...


class Member(NamedTuple):
    name: str
    offset: int
    size: int
    compressed: bool
    header: bytes
    """What makes the content a .pyc file, if it is bare marshalled code."""


def package_span(file: File, cookie_at: int) -> range | None:
    """Return where the package lies that ends in this cookie, if it is one.

    Bootloaders hold the magic bytes too, as the thing that they search for.
    """
    file.seek(cookie_at)
    _, length, toc_offset, toc_size, _, _ = _read_cookie(file)
    end = cookie_at + _COOKIE.size
    if length <= end and toc_size and toc_offset + toc_size + _COOKIE.size == length:
        return range(end - length, end)
    return None


def _read_cookie(file: File) -> tuple[bytes, int, int, int, int, bytes]:
    return _COOKIE.unpack(file.read(_COOKIE.size).ljust(_COOKIE.size, b"\0"))


def package_entries(file: File) -> Iterator[Member]:
    """Yield the entries of a package that fills `file`."""
    file.seek(max(0, file.seek(0, os.SEEK_END) - _COOKIE.size))
    magic, _, toc_offset, toc_size, python, _ = _read_cookie(file)
    if magic != COOKIE_MAGIC or toc_size > limits.MODULE_BYTES:
        raise _damaged()
    header = versions.pyc_header("{}.{}".format(*divmod(python, 100)))
    file.seek(toc_offset)
    toc = file.read(toc_size)
    at = 0
    while at + _ENTRY.size <= len(toc):
        entry_size, offset, size, _, compressed, kind = _ENTRY.unpack_from(toc, at)
        if entry_size < _ENTRY.size or offset + size > toc_offset:
            raise _damaged()
        name = toc[at + _ENTRY.size : at + entry_size].rstrip(b"\0").decode(errors="replace")
        yield Member(name, offset, size, compressed, header if kind in b"smM" else b"")
        at += entry_size


def pyz_entries(file: File) -> Iterator[Member]:
    head = file.read(12)
    header = versions.pyc_header(versions.of_magic(head[4:]).name)
    file.seek(int.from_bytes(head[8:]))
    toc = reader.read_value(file.read(limits.MODULE_BYTES))
    if not isinstance(toc, reader.Collection):
        raise _damaged()
    items = toc.items if toc.kind == "list" else zip(toc.items[::2], toc.items[1::2], strict=False)
    for item in items:
        match item:
            case (str(name), (int(kind), int(offset), int(size))) if 0 <= offset | size < 1 << 40:
                if size and kind in (0, 1):  # A module or a package.
                    yield Member(name, offset, size, True, header)
            case _:
                raise _damaged()


class Content:
    """A stream of one entry's content, which inflates no more than is asked for."""

    def __init__(self, file: File, entry: Member) -> None:
        self._file, self._header = file, entry.header
        self._position, self._end = entry.offset, entry.offset + entry.size
        self._inflater = zlib.decompressobj() if entry.compressed else None

    def read(self, size: int) -> bytes:
        data, self._header = bytearray(self._header[:size]), self._header[size:]
        while missing := size - len(data):
            self._file.seek(self._position)
            packed = self._file.read(min(missing, self._end - self._position))
            try:
                chunk = self._inflater.decompress(packed, missing) if self._inflater else packed
            except zlib.error:
                raise _damaged() from None
            self._position += len(packed) - len(
                self._inflater.unconsumed_tail if self._inflater else b""
            )
            data += chunk
            if not (packed or chunk) or (self._inflater and self._inflater.eof):
                self._position = self._end
                break
        return bytes(data)


def _damaged() -> InputError:
    return InputError("a damaged PyInstaller archive; get an intact copy")
