"""Reading the archives inside PyInstaller programs, without PyInstaller.

An executable holds an archive that PyInstaller calls a *package*. A package consists of its
entries, a table of contents, and a last record called the *cookie*, which says where the other two
are. One entry is usually a *PYZ*, an inner archive that holds the pure modules.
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
"""The layout of a cookie.

The fields are the magic bytes, the package's length, the offset and the size of the table of
contents, the Python version (311 for 3.11), and the name of Python's library.
"""
_ENTRY = struct.Struct("!IIII?c")
"""The layout of a record in a package's table of contents, up to the entry's name.

The fields are the record's size, the entry's offset, its stored size, its full size, whether it is
compressed, and its type. The types "s", "m" and "M" are code: a script, a module and a package.
"""


class File(Protocol):
    """A binary file that can be read at any offset."""

    def read(self, size: int, /) -> bytes: ...
    def seek(self, offset: int, whence: int = 0, /) -> int: ...


class Member(NamedTuple):
    """One entry of a package or a PYZ, and where its stored bytes lie in that archive."""

    name: str
    offset: int
    size: int
    compressed: bool
    header: bytes
    """The .pyc header to put before bare marshalled code. It is empty for other content."""


def package_span(file: File, cookie_at: int) -> range | None:
    """Return the byte range of the package that ends in the cookie at `cookie_at`.

    Return None if the bytes there are not a real cookie. PyInstaller's bootloader holds the magic
    bytes too, because it searches for them.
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
    """Yield the modules of a PYZ that fills `file`.

    The table of contents is a marshalled list or dict. It maps a name to a kind, offset and size.
    """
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
