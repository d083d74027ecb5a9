"""The containers that the system's libarchive reads.

Each is opened with the one format that its signature names. libarchive's own decompression
filters stay off: they know no limits, and some start other programs.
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


@cache
def _library() -> Any:
    import logging

    try:
        import libarchive  # type: ignore[import-untyped]
    except (ImportError, OSError, AttributeError, TypeError):  # It varies with the system.
        return None
    logging.getLogger("libarchive").addHandler(logging.NullHandler())
    return libarchive


def is_available(_head: bytes) -> bool:
    return _library() is not None


def has_7z_header(head: bytes) -> bool:
    return head[8:12] == zlib.crc32(head[12:32]).to_bytes(4, "little")


def read_7z(blob: Blob) -> Iterator[Found]:
    _, index_at, index_size = _SEVEN_ZIP_HEADER.unpack(blob.head(_SEVEN_ZIP_HEADER.size))
    size = _SEVEN_ZIP_HEADER.size + index_at + index_size
    with blob.seekable_rest(size) as file:
        yield from _members(blob, _Feed(file), "7zip")


def read_stream(format_name: str, blob: Blob) -> Iterator[Found]:
    yield from _members(blob, _Feed(blob), format_name)


def read_rpm(blob: Blob) -> Iterator[Found]:
    """Strip the headers. What is left is a cpio archive, compressed in any way."""
    feed = _Feed(blob)
    with _opened(feed, "raw", "rpm") as archive:
        for entry in archive:
            yield from blob.search.member(blob.location, partial(_EntryStream, entry, feed))


def _members(blob: Blob, feed: "_Feed", format_name: str) -> Iterator[Found]:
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
            # Left to skip it, libarchive would decompress the rest without paying.
            while not content.error and (rest := content.read(HEAD_BYTES)):
                blob.search.spend(len(rest))
        if not feed.seekable() and (unused := blob.tell() - start - archive.bytes_read) > 0:
            blob.unread(feed.last_read[-unused:])


@contextmanager
def _opened(feed: "_Feed", format_name: str, filter_name: str) -> Iterator[Any]:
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
    """The input, as libarchive calls for it. No exception can pass through C, so it is kept."""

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
    def __init__(self, entry: Any, feed: _Feed) -> None:
        self._feed = feed
        self._blocks: Iterator[bytes] = entry.get_blocks(HEAD_BYTES)
        self._missing: int | None = entry.size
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
            # The binding only logs a bad checksum, and gives a block of some other length.
            if self._missing < 0 or (self._missing and not block):
                self.error = damaged("a member fails its check")
                raise self.error
        return block
