"""Finding bytecode in whatever wrapping it came, by content and without writing to disk."""

import io
import os
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple, Protocol

from pywm import limits
from pywm.artifacts import frozen
from pywm.cpython import versions
from pywm.errors import InputError, LimitExceeded

_HEAD_BYTES = 512
_PREFIXED = (b"PK\x03\x04", b"#!", b"\x7fELF", b"MZ", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe")
"""How files begin that can end in a zip file or a PyInstaller package."""
_ZIP_END = b"PK\x05\x06"
_ZIP_END_BYTES = 22 + (1 << 16)
"""The last record of a zip file, and the longest comment after it."""
_COMPRESSED = {b"\x1f\x8b\x08": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "lzma"}
_SOURCE_SUFFIXES = (".py", ".pyw")
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


class Bytecode(NamedTuple):
    location: str
    data: bytes


class Source(NamedTuple):
    location: str
    data: bytes
    """Cut off one byte past `limits.SOURCE_BYTES`."""


class Unreadable(NamedTuple):
    location: str
    reason: str


Found = Bytecode | Source | Unreadable


class Stream(Protocol):
    def read(self, size: int, /) -> bytes: ...


def list_files(folder: str) -> Iterator[str | Unreadable]:
    """Yield the regular files below `folder`.

    Links are not followed: one in a suspect's folder could point at another recipient's copy.
    """
    root = os.path.join(os.path.realpath(folder), "")
    pending = [folder]
    for current in pending:
        try:
            with os.scandir(current) as listing:
                entries = sorted(listing, key=lambda entry: entry.name)
        except OSError as error:
            yield Unreadable(current, f"{error.strerror}; make it readable")
            continue
        for entry in entries:
            if entry.is_file(follow_symlinks=False):
                yield entry.path
            elif entry.is_dir(follow_symlinks=False):
                pending.append(entry.path)
            elif (os.path.isdir(entry) or entry.name.endswith(".pyc")) and not (
                os.path.join(os.path.realpath(entry), "").startswith(root)
            ):
                yield Unreadable(entry.path, "a link out of the folder; name it too to search it")


def unpack(path: str) -> Iterator[Found]:
    """Yield the modules in a file, and whatever could not be read."""
    try:
        with open(path, "rb") as file:
            yield from _Unpacker(os.fstat(file.fileno()).st_size).search(path, file)
    except OSError as error:
        yield Unreadable(path, f"{error.strerror}; check the path and its permissions")
    except _Exhausted as error:
        yield Unreadable(path, f"{error}; if you trust it, unpack it and search the folder")


class _Exhausted(Exception):
    """The whole input file has used up its allowance."""


class _Unpacker:
    def __init__(self, size: int) -> None:
        self._bytes = limits.unpacked_bytes(size)
        self._members = limits.ARCHIVE_MEMBERS
        self._buffered = 0
        self._depth = 0

    def spend(self, size: int) -> None:
        self._bytes -= size
        if self._bytes < 0:
            raise _Exhausted("unpacks to far more than its size suggests")

    def search(self, location: str, stream: Stream | Callable[[], Stream]) -> Iterator[Found]:
        """Search one file or member. Damage in it ends this search and no other."""
        self._members -= 1
        if self._members < 0:
            raise _Exhausted(f"has more than {limits.ARCHIVE_MEMBERS:,} members")
        self._depth += 1
        try:
            if self._depth > limits.ARCHIVE_NESTING:
                raise LimitExceeded("archives nested too deeply; unpack the outer ones first")
            yield from self._dispatch(location, stream() if callable(stream) else stream)
        except InputError as error:
            yield Unreadable(location, str(error))
        except _Exhausted:
            raise
        except Exception as error:  # Each archive library has many ways to say "damaged".
            yield Unreadable(location, f"a cut or damaged archive ({error}); get an intact copy")
        finally:
            self._depth -= 1

    def _dispatch(self, location: str, raw: Stream) -> Iterator[Found]:
        head = raw.read(_HEAD_BYTES)
        stream = _Metered(head, raw, self)
        if head[257:262] == b"ustar" and not versions.looks_like_pyc(head):
            yield from self._tar(location, stream)
        elif versions.looks_like_pyc(head):
            yield Bytecode(location, stream.read_all(limits.MODULE_BYTES))
        elif module := next((m for start, m in _COMPRESSED.items() if head.startswith(start)), ""):
            yield from self.search(location, __import__(module).open(stream))
        elif head.startswith(_ZSTANDARD):
            yield from self.search(location, _open_zstandard(stream))
        elif head.startswith(b"#!") and location.endswith(_SOURCE_SUFFIXES):
            yield Source(location, stream.read(limits.SOURCE_BYTES + 1))
        elif head.startswith((*_PREFIXED, frozen.PYZ_MAGIC)):
            yield from self._seekable(location, head, raw, stream)
        elif location.endswith(".pyc"):
            yield Bytecode(location, head)
        elif location.endswith(_SOURCE_SUFFIXES):
            yield Source(location, stream.read(limits.SOURCE_BYTES + 1))

    def _tar(self, location: str, stream: "_Metered") -> Iterator[Found]:
        import tarfile

        stream.forbid_reads_above(limits.MODULE_BYTES)
        with tarfile.TarFile(fileobj=stream) as archive:  # type: ignore[arg-type]
            while member := archive.next():
                archive.members.clear()  # type: ignore[attr-defined]
                if member.isreg() and not member.issparse():
                    content = archive.extractfile(member)
                    assert content
                    yield from self.search(f"{location}!{member.name}", content)

    def _seekable(
        self, location: str, head: bytes, raw: Stream, stream: "_Metered"
    ) -> Iterator[Found]:
        if self._depth == 1:
            assert isinstance(raw, io.BufferedReader)
            yield from self._indexed(location, head, raw)
            return
        data = stream.read_all(limits.BUFFERED_BYTES - self._buffered)
        self._buffered += len(data)
        try:
            yield from self._indexed(location, head, io.BytesIO(data))
        finally:
            self._buffered -= len(data)

    def _indexed(self, location: str, head: bytes, file: IO[bytes]) -> Iterator[Found]:
        """Search the containers that keep their index at the end."""
        file.seek(0)
        is_pyz = head.startswith(frozen.PYZ_MAGIC)
        entries = list(frozen.pyz_entries(file) if is_pyz else frozen.package_entries(file))
        if head.startswith(b"PK") or (not entries and not is_pyz and _ends_in_zip(file)):
            yield from self._zip(location, file)
            return
        for entry in entries:
            self.spend(entry.size)
            member = f"{location}!{entry.name}"
            yield from self.search(member, lambda: frozen.Content(file, entry))  # noqa: B023

    def _zip(self, location: str, file: IO[bytes]) -> Iterator[Found]:
        import zipfile

        from pywm.artifacts.zips import open_member

        with zipfile.ZipFile(file) as archive:
            # Modules first: they keep workers busy while the other members are sniffed.
            for info in sorted(archive.infolist(), key=lambda i: not i.filename.endswith(".pyc")):
                member = f"{location}!{info.filename}"
                yield from self.search(member, lambda: open_member(archive, info))  # noqa: B023


class _Metered:
    """A forward-only stream that gives back the head already read, and pays for every byte."""

    def __init__(self, head: bytes, rest: Stream, account: _Unpacker) -> None:
        self._head, self._rest, self._account = head, rest, account
        self._position = 0
        self._largest_read = limits.BUFFERED_BYTES
        account.spend(len(head))

    def forbid_reads_above(self, size: int) -> None:
        self._largest_read = size

    def read(self, size: int, /) -> bytes:
        if not 0 <= size <= self._largest_read:
            raise LimitExceeded("an archive header of absurd size; get an intact copy")
        data, self._head = self._head[:size], self._head[size:]
        if len(data) < size:
            more = self._rest.read(size - len(data))
            self._account.spend(len(more))
            data += more
        self._position += len(data)
        return data

    def read_all(self, most: int) -> bytes:
        content = io.BytesIO()
        while chunk := self.read(limits.MIB):
            if content.tell() + len(chunk) > most:
                raise LimitExceeded(
                    f"larger than {most // limits.MIB} MiB; unpack it, or leave this file out"
                )
            content.write(chunk)
        return content.getvalue()

    def tell(self) -> int:
        return self._position

    def seek(self, position: int, whence: int = 0) -> int:
        if whence or position < self._position:
            raise InputError("a damaged archive that points backwards; get an intact copy")
        while self._position < position and self.read(min(limits.MIB, position - self._position)):
            pass
        return self._position

    def seekable(self) -> bool:
        return True


def _ends_in_zip(file: IO[bytes]) -> bool:
    file.seek(max(0, file.seek(0, os.SEEK_END) - _ZIP_END_BYTES))
    if _ZIP_END not in file.read(_ZIP_END_BYTES):
        return False  # Most scripts and libraries stop here, and zipfile is slow to import.
    import zipfile

    return zipfile.is_zipfile(file)


def _open_zstandard(stream: Stream) -> Stream:
    import importlib

    try:
        opened: Stream = importlib.import_module("compression.zstd").open(stream)
    except ImportError:
        raise InputError("compressed with Zstandard; run pywm with Python 3.14 or later") from None
    return opened
