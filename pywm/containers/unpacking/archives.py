"""Readers for tar files, zip files and PyInstaller's archives.

A tar file is read in one pass. A zip file and a PyInstaller package each end in a *trailer*, a
record that says where the index is. `find_parts` finds them by their trailers, so they can have
anything before and after them.
"""

import re
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from pywm.base import limits
from pywm.base.errors import InputError, LimitExceeded
from pywm.containers.pyinstaller import archive
from pywm.containers.unpacking.blob import Blob, FileSlice, Reader, Search, damaged
from pywm.containers.unpacking.found import Found, Unreadable

_TAR_BLOCK = 512

ZIP_END = b"PK\x05\x06"
"""The signature of a zip file's trailer, the "end of central directory" record."""
_ZIP_END_BYTES = 22
ZIP_TAIL_BYTES = _ZIP_END_BYTES + (1 << 16)
"""How far from the end of a zip file its trailer can start. A comment can follow the trailer."""
_STEP = 1 << 16
"""The number of bytes that `find_parts` looks through at a time."""


def has_tar_header(head: bytes) -> bool:
    """Tell whether `head` starts with a tar header, by its checksum. A v7 tar has no signature."""
    import tarfile

    try:
        tarfile.TarInfo.frombuf(head[:_TAR_BLOCK], "utf-8", "replace")
    except tarfile.HeaderError:
        return False
    return True


def read_tar(blob: Blob) -> Iterator[Found]:
    import tarfile

    tape = _Tape(blob)
    with tarfile.TarFile(fileobj=tape) as tar:  # type: ignore[arg-type]
        while member := tar.next():
            # tarfile would remember every member.
            tar.members.clear()  # type: ignore[attr-defined]
            if member.isreg() or member.type not in tarfile.SUPPORTED_TYPES:
                content = partial(tar.extractfile, member)
                yield from blob.member(member.name, content)  # type: ignore[arg-type]
            elif member.issym():
                blob.link(member.name, member.linkname)
    # tarfile mistakes a bad header for the end. The true end is a block of zeros.
    if any(tape.last_read):
        if b"ustar" not in tape.last_read:
            blob.unread(tape.last_read)  # The block may be the start of another container.
        yield Unreadable(blob.location, str(damaged("a bad tar header")))


class _Tape:
    """A blob as a file for tarfile, which needs `seek` but only ever seeks forwards."""

    def __init__(self, blob: Blob) -> None:
        self._blob = blob
        self.tell = blob.tell
        self.last_read = b""

    def read(self, size: int, /) -> bytes:
        if not 0 <= size <= limits.MODULE_BYTES:
            raise LimitExceeded("an archive header of absurd size; get an intact copy")
        self.last_read = self._blob.read(size)
        return self.last_read

    def seek(self, position: int, whence: int = 0) -> int:
        if whence or position < self.tell():
            raise InputError("a damaged archive that points backwards; get an intact copy")
        self._blob.skip_to(position)
        return self.tell()

    def seekable(self) -> bool:
        return True


class Part(NamedTuple):
    """A zip file or PyInstaller package inside a larger file: its byte range, and its reader."""

    span: range
    read: Reader


def find_parts(file: FileSlice, search: Search) -> list[Part]:
    """Return the outermost zip files and PyInstaller packages in `file`, in order.

    The file is scanned backwards for trailers. After a match, the scan goes on from the start of
    that archive, so archives that are stored inside it are left to its reader.
    """
    parts = []
    stop = file.size
    while stop:
        start = max(0, stop - _STEP)
        chunk = file.read_at(start, stop - start + len(archive.COOKIE_MAGIC))
        trailers = []
        for magic in _TRAILERS:
            trailers += [(match.start(), magic) for match in re.finditer(re.escape(magic), chunk)]
        for at, magic in sorted(trailers, reverse=True):
            if start + at < stop:
                search.spend(limits.GUESS_BYTES)
                if part := _TRAILERS[magic](file, start + at, search):
                    parts.append(part)
                    stop = part.span.start
        stop = min(start, stop)
    return parts[::-1]


def _zip_ending(file: FileSlice, at: int, search: Search) -> Part | None:
    """Return the zip file whose trailer starts at `at`, or None if there is no intact one."""
    record = file.read_at(at, _ZIP_END_BYTES)
    index_size = int.from_bytes(record[12:16], "little")
    # Zip64 puts 0xFFFF_FFFF here, and the true size in a record of its own.
    if not index_size or at < index_size < 0xFFFF_FFFF:
        # Many programs hold a trailer's signature. Rule them out before the slow import of zipfile.
        return None
    import zipfile

    from pywm.containers.zip_members import DAMAGE, open_member

    search.spend(min(index_size, at))
    try:
        zip_file = zipfile.ZipFile(file.part(0, at + _ZIP_END_BYTES))
    except (*DAMAGE, OSError):
        return None  # If it is a damaged zip file, `formats.carve` finds a member and reports that.
    # Put .pyc files first. They keep the workers busy while the other members are examined.
    infos = sorted(zip_file.infolist(), key=lambda info: not info.filename.endswith(".pyc"))

    def read(blob: Blob) -> Iterator[Found]:
        for info in infos:
            yield from blob.member(info.filename, partial(open_member, zip_file, info))

    start = min([at, *(max(0, info.header_offset) for info in infos)])
    return Part(range(start, at + _ZIP_END_BYTES), read)


def _package_ending(file: FileSlice, at: int, _search: Search) -> Part | None:
    """Return the PyInstaller package whose cookie starts at `at`, or None if there is none."""
    if not (span := archive.package_span(file, at)):
        return None
    package = file.part(span.start, span.stop)
    return Part(span, partial(_read_entries, package, archive.package_entries(package)))


def read_pyz(blob: Blob) -> Iterator[Found]:
    with blob.seekable_rest() as file:
        yield from _read_entries(file, archive.pyz_entries(file), blob)


def _read_entries(
    file: FileSlice, entries: Iterator[archive.Member], blob: Blob
) -> Iterator[Found]:
    for entry in entries:
        blob.search.spend(entry.size)
        yield from blob.member(entry.name, partial(archive.Content, file, entry))


_TRAILERS = {ZIP_END: _zip_ending, archive.COOKIE_MAGIC: _package_ending}
"""The signature of each kind of trailer, and the function that checks a match."""
