"""Tar files, zip files and PyInstaller's archives.

A tar file is read in one pass. The others end in their index, so they are found from the back, and
can have anything before and after them.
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
_ZIP_END_BYTES = 22
ZIP_TAIL_BYTES = _ZIP_END_BYTES + (1 << 16)
"""The last record of a zip file, and the longest comment after it."""
_STEP = 1 << 16


def has_tar_header(head: bytes) -> bool:
    """Go by the checksum, as a v7 tar has no magic number."""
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
    if any(tape.last_read):  # tarfile takes a bad header for the end.
        if b"ustar" not in tape.last_read:
            blob.unread(tape.last_read)  # It may be the start of something else.
        yield Unreadable(blob.location, str(damaged("a bad tar header")))


class _Tape:
    """Gives tarfile the seeks that it needs, which are all forwards."""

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
    span: range
    read: Reader


def find_parts(file: FileSlice, search: Search) -> list[Part]:
    """Return the outermost of these containers in `file`, in order."""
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
    record = file.read_at(at, _ZIP_END_BYTES)
    index_size = int.from_bytes(record[12:16], "little")
    # Zip64 puts 0xFFFF_FFFF here, and the true size in a record of its own.
    if not index_size or at < index_size < 0xFFFF_FFFF:
        return None  # Many programs hold these four bytes, and zipfile is slow to import.
    import zipfile

    from pywm.containers.zip_members import DAMAGE, open_member

    search.spend(min(index_size, at))
    try:
        zip_file = zipfile.ZipFile(file.part(0, at + _ZIP_END_BYTES))
    except (*DAMAGE, OSError):
        return None  # If it has members, carving reports them.
    # Modules first: they keep workers busy while the other members are sniffed.
    infos = sorted(zip_file.infolist(), key=lambda info: not info.filename.endswith(".pyc"))

    def read(blob: Blob) -> Iterator[Found]:
        for info in infos:
            yield from blob.member(info.filename, partial(open_member, zip_file, info))

    start = min([at, *(max(0, info.header_offset) for info in infos)])
    return Part(range(start, at + _ZIP_END_BYTES), read)


def _package_ending(file: FileSlice, at: int, _search: Search) -> Part | None:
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
