"""Readers for the containers that the system's libarchive opens: 7z, cpio, ar, RPM and ISO.

libarchive is told the one format that a file's signature names. Its own decompression filters stay
off, because they have no limits and some of them start other programs.
"""

import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

from pywm.base.errors import InputError
from pywm.containers.unpacking.blob import HEAD_BYTES, Blob, FileSlice, damaged
from pywm.containers.unpacking.found import Found

_ENCRYPTED = "the archive is encrypted; unpack it with its password first"
_SEVEN_ZIP_HEADER = struct.Struct("<8xIQQ4x")
"""The fields of a 7z header that are used: its CRC, and the offset and size of the index."""


@cache
def _library() -> Any:
    """Return the `libarchive` module, or None if it cannot be loaded."""
    import logging

    try:
        import libarchive  # type: ignore[import-untyped]
    except (ImportError, OSError, AttributeError, TypeError):  # The error varies with the system.
        return None
    logging.getLogger("libarchive").addHandler(logging.NullHandler())
    return libarchive


def is_available(_head: bytes) -> bool:
    """Tell whether libarchive can be loaded. The argument lets this serve as `Format.confirm`."""
    return _library() is not None


def has_7z_header(head: bytes) -> bool:
    """Tell whether `head` has the right checksum for a 7z header."""
    return head[8:12] == zlib.crc32(head[12:32]).to_bytes(4, "little")


def read_7z(blob: Blob) -> Iterator[Found]:
    _, index_at, index_size = _SEVEN_ZIP_HEADER.unpack(blob.head(_SEVEN_ZIP_HEADER.size))
    size = _SEVEN_ZIP_HEADER.size + index_at + index_size
    with blob.seekable_rest(size) as file:
        yield from _members(blob, _Feed(file), "7zip")


def read_stream(format_name: str, blob: Blob) -> Iterator[Found]:
    """Search an archive that can be read in one pass. `format_name` is libarchive's name for it."""
    yield from _members(blob, _Feed(blob), format_name)


def read_rpm(blob: Blob) -> Iterator[Found]:
    """Strip the headers of an RPM package, and search the compressed cpio archive behind them."""
    feed = _Feed(blob)
    with _opened(feed, "raw", "rpm") as archive:
        for entry in archive:
            yield from blob.search.member(blob.location, partial(_EntryStream, entry, feed))


def _members(blob: Blob, feed: "_Feed", format_name: str) -> Iterator[Found]:
    """Search each file in an archive, and put back any bytes that libarchive read past its end."""
    start = blob.tell()
    with _opened(feed, format_name, "none") as archive:
        for entry in archive:
            blob.search.count_member()
            name = os.fsdecode(entry.pathname or "").removeprefix("./")
            if entry.issym:
                blob.link(name, os.fsdecode(entry.linkpath or ""))
            if entry.isdir or entry.issym or not entry.size:
                continue
            content = _EntryStream(entry, feed)
            yield from blob.member(name, lambda: content)  # noqa: B023
            if str(content.error) == _ENCRYPTED:
                return  # libarchive would call the other members damaged.
            # Read the rest here. libarchive would decompress it to skip it, outside the allowance.
            while not content.error and (rest := content.read(HEAD_BYTES)):
                blob.search.spend(len(rest))
        if not feed.seekable() and (unused := blob.tell() - start - archive.bytes_read) > 0:
            blob.unread(feed.last_read[-unused:])


@contextmanager
def _opened(feed: "_Feed", format_name: str, filter_name: str) -> Iterator[Any]:
    """Open an archive with libarchive, and turn the library's errors into pywm's."""
    if not (library := _library()):
        raise InputError(
            "reading it takes libarchive; install that (the variable LIBARCHIVE can give its "
            "path), or unpack it with 7-Zip and search the folder"
        )
    try:
        with library.stream_reader(feed, format_name, filter_name, HEAD_BYTES) as archive:
            yield archive
    except library.ArchiveError as error:
        raise feed.error or _explained(error) from None
    if feed.error:
        raise feed.error


def _explained(error: Any) -> InputError:
    message = str(error.msg or "no detail")
    if "encrypted" in message.lower():
        return InputError(_ENCRYPTED)
    if "support" in message.lower() or "codec" in message.lower():
        return InputError(f"libarchive cannot read it ({message}); unpack it and search the folder")
    return damaged(message)


class _Feed:
    """The file object from which libarchive reads an archive.

    libarchive calls these methods from C, through which no exception can pass. An exception is
    therefore kept in `error`, and raised once the call has returned.
    """

    def __init__(self, source: Blob | FileSlice) -> None:
        self._source = source
        self.error: BaseException | None = None
        self.last_read = b""

    def readinto(self, buffer: Any) -> int:
        try:
            self.last_read = self._source.read(len(buffer))
        except BaseException as error:
            self.error = error
            return -1
        buffer.raw = self.last_read
        return len(self.last_read)

    def seekable(self) -> bool:
        return isinstance(self._source, FileSlice)

    def seek(self, offset: int, whence: int) -> None:
        assert isinstance(self._source, FileSlice)
        try:
            self._source.seek(offset, whence)
        except OSError as error:
            self.error = error

    def tell(self) -> int:
        return -1 if self.error else self._source.tell()


class _EntryStream:
    """The content of one member of an archive, as a stream."""

    def __init__(self, entry: Any, feed: _Feed) -> None:
        self._feed = feed
        self._blocks: Iterator[bytes] = entry.get_blocks(HEAD_BYTES)
        self._missing: int | None = entry.size
        """The number of bytes that are still to come, if the archive gives the member's size."""
        self._ahead = bytearray()
        self.error: BaseException | None = None

    def read(self, size: int, /) -> bytes:
        while len(self._ahead) < size and (block := self._next_block()):
            self._ahead += block
        data = bytes(self._ahead[:size])
        del self._ahead[:size]
        return data

    def _next_block(self) -> bytes:
        try:
            block = next(self._blocks, b"")
        except _library().ArchiveError as error:
            self.error = self._feed.error or _explained(error)
            raise self.error from None
        if self._missing is not None:
            self._missing -= len(block)
            # On a bad checksum, the Python binding only logs a warning and returns a block of the
            # wrong length. The length is therefore the only sign of the damage.
            if self._missing < 0 or (self._missing and not block):
                self.error = damaged("a member fails its check")
                raise self.error
        return block
