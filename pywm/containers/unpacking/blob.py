"""The streams that readers work on, and the limits that all readers share.

A `Blob` is one file or archive member, which is read from front to back. A `FileSlice` is a range
of bytes that can be read in any order. A `Search` holds the state for one input file.

A small hostile archive can expand without end, so each search has an *allowance* of bytes, which
depends on the size of the input. Readers *spend* it on the bytes that they read, and on other work
that takes time or memory. When the allowance runs out, `Exhausted` ends the search of that input.
"""

import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

from pywm.base import limits
from pywm.base.errors import InputError, LimitExceeded
from pywm.containers.pyinstaller.archive import File
from pywm.containers.unpacking.found import Found, Unreadable
from pywm.containers.unpacking.pointers import Pointers

_OVERLAP = 512
"""The number of bytes that neighbouring chunks share. No signature is this long."""

HEAD_BYTES = 40 * 1024
"""The size of a file's *head*, the first bytes by which its format is recognised.

It is this large because a CD image names its file systems only after 32 KiB.
"""

Reader = Callable[["Blob"], Iterator[Found]]
"""A function that reads one kind of file, and yields what it finds there."""


class FileSlice:
    """A range of bytes in a seekable file, which acts as a read-only file of its own.

    Each slice has its own position, so many slices can share one file.
    """

    def __init__(self, file: File, start: int, size: int) -> None:
        self._file, self._start, self.size = file, start, size
        self._position = 0

    @classmethod
    def of(cls, data: bytes) -> "FileSlice":
        return cls(io.BytesIO(data), 0, len(data))

    def part(self, start: int, stop: int) -> "FileSlice":
        """Return the bytes from `start` to `stop` as a new slice, which stays within this one."""
        return FileSlice(self._file, self._start + start, max(0, min(stop, self.size) - start))

    def read_at(self, start: int, size: int) -> bytes:
        if (size := min(size, self.size - start)) <= 0:
            return b""
        self._file.seek(self._start + start)
        return self._file.read(size)

    def chunks(self) -> Iterator[tuple[int, bytes]]:
        """Yield the offset and bytes of each MiB. Chunks overlap, so no signature is split."""
        for start in range(0, self.size, limits.MIB):
            yield start, self.read_at(start, limits.MIB + _OVERLAP)

    def read(self, size: int = -1, /) -> bytes:
        data = self.read_at(self._position, self.size if size < 0 else size)
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        position = offset + (0, self._position, self.size)[whence]
        if position < 0:
            raise OSError("an offset before the start of the file")
        self._position = position
        return position

    def tell(self) -> int:
        return self._position

    def seekable(self) -> bool:
        return True


class ClosedFile:
    """A file on disk that is open only during each read.

    A git repository can have more files than a process may keep open.
    """

    def __init__(self, path: str) -> None:
        self._path, self._position = path, 0

    def seek(self, offset: int, _whence: int = os.SEEK_SET, /) -> int:
        self._position = offset
        return offset

    def read(self, size: int, /) -> bytes:
        with open(self._path, "rb") as file:
            file.seek(self._position)
            return file.read(size)


class Stream(Protocol):
    """A source of bytes that can only be read forwards."""

    def read(self, size: int, /) -> bytes: ...


class Exhausted(Exception):
    """Raised when an input file has used up its allowance of bytes or of members.

    Other errors end only the reading of one member. This one ends the search of the whole input.
    """


class SetAside(NamedTuple):
    """A file that is kept for later, because it can be read only together with its neighbours.

    Git's object files are the one case: an object can be stored as changes to one in another file.
    """

    location: str
    file: FileSlice


class Search:
    """The search of one input file, through all that is nested in it."""

    def __init__(
        self,
        size: int,
        read_anything: Reader,
        read_together: Callable[[list[SetAside], "Search"], Iterator[Found]],
        pointers: Pointers | None = None,
    ) -> None:
        """Start the search of an input of `size` bytes.

        `read_anything` is called for the input and for each member. `read_together` is called for
        each group of files that were set aside.
        """
        self._read_anything, self._read_together = read_anything, read_together
        self._bytes = limits.unpacked_bytes(size)
        self._history_bytes = limits.GIT_EXPANSION * size
        self._members = limits.ARCHIVE_MEMBERS
        self.depth = 0
        """The number of levels of nesting that are open. The input file itself is level 1."""
        self.free_memory = limits.BUFFERED_BYTES
        """The number of bytes of members that may still be held in memory."""
        self.set_aside: list[SetAside] = []
        self.pointers = pointers or Pointers()

    def allow_for_history(self) -> None:
        """Raise the allowance for a git history, whose revisions compress unusually well.

        Only the first call has an effect.
        """
        self._bytes += self._history_bytes
        self._history_bytes = 0

    def spend(self, size: int) -> None:
        """Take `size` bytes from the allowance, and raise `Exhausted` if it runs out."""
        self._bytes -= size
        if self._bytes < 0:
            raise Exhausted("unpacks to far more than its size suggests")

    def count_member(self) -> None:
        self._members -= 1
        if self._members < 0:
            raise Exhausted(f"has more than {limits.ARCHIVE_MEMBERS:,} members")

    def member(self, location: str, open_stream: Callable[[], Stream]) -> Iterator[Found]:
        """Search one file or member of any kind, one level of nesting down.

        `open_stream` is called during the search, so a failure to open counts as damage too.
        """
        # Locations stay in memory, and an archive can give many members a long name.
        self.spend(len(location))
        self.pointers.locations.append(location)

        def read() -> Iterator[Found]:
            if self.depth > limits.ARCHIVE_NESTING:
                raise LimitExceeded("archives nested too deeply; unpack the outer ones first")
            yield from self._read_anything(Blob(location, open_stream(), self))

        return self.level(location, read())

    def level(self, location: str, reading: Iterator[Found]) -> Iterator[Found]:
        """Run `reading` one level of nesting down, and then read what its members set aside."""
        first, free_memory = len(self.set_aside), self.free_memory
        self.depth += 1
        try:
            yield from self.contained(location, reading)
            # A file that set itself aside waits for its neighbours, one level up.
            if any(file.location != location for file in self.set_aside[first:]):
                yield from self.read_set_aside(first)
                self.free_memory = free_memory
        finally:
            self.depth -= 1

    def read_set_aside(self, first: int = 0) -> Iterator[Found]:
        """Read the files that were set aside, from index `first` on, and any that they add."""
        while files := self.set_aside[first:]:
            del self.set_aside[first:]
            yield from self._read_together(files, self)

    def contained(self, location: str, reading: Iterator[Found]) -> Iterator[Found]:
        """Run `reading`, and turn an error into an `Unreadable`, so that the search goes on."""
        self.count_member()
        try:
            yield from reading
        except Exhausted:
            raise
        except Exception as error:  # Each archive library has many ways to say "damaged".
            yield explain(location, error)


def explain(location: str, error: Exception) -> Unreadable:
    """Return the report for a file whose reader raised `error`. An unknown error means damage."""
    return Unreadable(location, str(error if isinstance(error, InputError) else damaged(error)))


def damaged(detail: object) -> InputError:
    return InputError(f"a cut or damaged archive ({detail}); get an intact copy")


class Blob:
    """One file or member, as a forward-only stream that can look ahead.

    Each byte that is read from the underlying stream is spent from the search's allowance. The
    class has nothing to do with git's blobs.
    """

    def __init__(self, location: str, stream: Stream, search: Search) -> None:
        self.location, self.search = location, search
        self.stream = stream
        self._ahead = b""
        """The bytes that were taken from `stream`, and that the next read returns first."""
        self._position = 0

    def member(self, name: str, open_stream: Callable[[], Stream]) -> Iterator[Found]:
        """Search the member `name` of this archive."""
        return self.search.member(f"{self.location}!{name}", open_stream)

    def link(self, name: str, target: str) -> None:
        """Take note of a member that is a symbolic link, which may be a pointer."""
        location = f"{self.location}!{name}"
        self.search.spend(len(location))
        self.search.pointers.add_file(location, target.encode(errors="replace"))

    def head(self, size: int = HEAD_BYTES) -> bytes:
        """Return the next `size` bytes without consuming them."""
        if len(self._ahead) < size:
            self.unread(self.read(size))
        return self._ahead[:size]

    def read(self, size: int, /) -> bytes:
        data, self._ahead = self._ahead[:size], self._ahead[size:]
        if len(data) < size:
            more = self.stream.read(size - len(data))
            self.search.spend(len(more))
            data += more
        self._position += len(data)
        return data

    def read_some(self) -> bytes:
        """Read the next few bytes, from the look-ahead alone if it has any.

        The stream may be damaged further on, so it is not touched until it is needed.
        """
        return self.read(min(len(self._ahead) or HEAD_BYTES, HEAD_BYTES))

    def unread(self, data: bytes) -> None:
        """Put back bytes that were just read, so that the next read returns them again."""
        self._ahead = data + self._ahead
        self._position -= len(data)

    def read_all(self, most: int) -> bytes:
        """Read to the end, or raise `LimitExceeded` if more than `most` bytes are left."""
        if not self.look_ahead(most):
            self.read(len(self._ahead))
            raise LimitExceeded(
                f"larger than {most // limits.MIB} MiB; unpack it, or leave this file out"
            )
        return self.read(len(self._ahead))

    def look_ahead(self, most: int) -> bool:
        """Buffer the rest without consuming it, and tell whether it fits in `most` bytes."""
        content = io.BytesIO(self.read(len(self._ahead)))
        content.seek(0, os.SEEK_END)
        while content.tell() <= most and (chunk := self.read(limits.MIB)):
            content.write(chunk)
        self.unread(content.getvalue())
        return len(self._ahead) <= most

    def chunks(self) -> Iterator[tuple[bytes, bytes]]:
        """Yield the rest a MiB at a time, as pairs of an overlap and a new chunk.

        The overlap is the end of what came before. With it, no short string is split.
        """
        ahead, overlap = io.BytesIO(self.read(len(self._ahead))), b""
        while chunk := ahead.read(limits.MIB) or self.read(limits.MIB):
            yield overlap, chunk
            overlap = (overlap + chunk)[-_OVERLAP:]

    def tell(self) -> int:
        return self._position

    def skip_to(self, position: int) -> None:
        while self._position < position and self.read(min(limits.MIB, position - self._position)):
            pass

    def skip_padding(self) -> bool:
        """Skip zero bytes, and tell whether anything follows them."""
        while chunk := self.read_some():
            if chunk != bytes(len(chunk)):
                self.unread(chunk.lstrip(b"\0"))
                return True
        return False

    @contextmanager
    def seekable_rest(self, most: int = sys.maxsize) -> Iterator[FileSlice]:
        """Consume up to `most` bytes, and provide them as a `FileSlice`.

        If the stream is a slice already, nothing more is read. Otherwise the bytes are read into
        memory, and `LimitExceeded` is raised if they do not fit.
        """
        if isinstance(self.stream, FileSlice):
            rest = self.stream.part(self._position, self._position + most)
            if rest.size <= len(self._ahead):  # Most files are small, and have been read.
                rest = FileSlice.of(self._ahead[: rest.size])
            self._ahead, self._position = b"", self.stream.seek(self._position + rest.size)
            yield rest
            return
        free = max(0, self.search.free_memory)
        try:
            data = self.read(most) if most <= free else self.read_all(free)
        except LimitExceeded:
            # Read on: a decompression bomb raises `Exhausted`, and a merely large file does not.
            self.skip_to(sys.maxsize)
            raise
        with self.holding(data) as file:
            yield file

    def set_aside(self) -> None:
        """Consume the rest, and keep it until the other members of the archive have been seen."""
        if isinstance(self.stream, FileSlice) and self.search.depth == 1:  # It is on disk.
            file = self.stream.part(self._position, self.stream.size)
            self._ahead, self._position = b"", self.stream.seek(self.stream.size)
        else:
            file = FileSlice.of(self.read_all(max(0, self.search.free_memory)))
            self.search.free_memory -= file.size
        self.search.set_aside.append(SetAside(self.location, file))

    @contextmanager
    def holding(self, data: bytes) -> Iterator[FileSlice]:
        """Provide `data` as a `FileSlice`, and count it against the limit on memory meanwhile."""
        self.search.free_memory -= len(data)
        try:
            # Closing frees the data, even if a result still refers to the slice.
            with io.BytesIO(data) as file:
                yield FileSlice(file, 0, len(data))
        finally:
            self.search.free_memory += len(data)
