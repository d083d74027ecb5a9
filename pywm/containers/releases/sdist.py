"""Source distributions (sdists), which `prepare` reads and writes.

pywm never extracts a member to a path that the archive names. Other tools will unpack the copy,
though, so an archive is refused if unpacking it could touch anything outside its own folder.
"""

import gzip
import io
import re
import stat
import tarfile
import tempfile
import zlib
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import IO

from pywm.base import limits
from pywm.base.errors import InputError, LimitExceeded
from pywm.base.folders import crc32
from pywm.containers.releases.release import Members, Release

_ABSOLUTE = re.compile(r"[/\\]|[A-Za-z]:")
"""The start of an absolute path on any system: a slash, a backslash or a drive letter."""
_SEPARATOR = re.compile(r"[/\\]")
_DAMAGE = (tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError)
_DAMAGE_IN_HEADERS = (ValueError, OverflowError, RecursionError)
"""The other exceptions that tarfile raises for a malformed header, or an endless chain of them."""


class Sdist(Release):
    """A release that is a .tar.gz file.

    Members are named as in a work tree: "app-1.0/src/app.py" in the archive is "src/app.py".
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._entries: dict[str, tarfile.TarInfo] = {}
        """Every entry by its path in the archive. A hard link maps to the entry of its target."""
        self._room = limits.unpacked_bytes(path.stat().st_size)
        """The number of bytes to which the archive may still expand."""
        # gzip can only seek back by starting again, so the tar file is kept uncompressed.
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - `close` closes it.
        try:
            self._load()
        except BaseException:
            self.close()
            raise
        paths = [name for name in self._entries if not self._is_folder(name)]
        top = min(paths, default="").partition("/")[0] + "/"
        self._root = top if all(path.startswith(top) for path in paths) else ""
        """The folder that holds everything, such as "app-1.0/"."""
        for name, entry in self._entries.items():
            if entry.isreg():
                self.sizes[name.removeprefix(self._root)] = entry.size

    def _load(self) -> None:
        """Decompress the archive, list its entries, and refuse it if it is damaged or unsafe."""
        try:
            self._decompress()
            self._archive = tarfile.TarFile(fileobj=self._file)
            end = 0
            for entry in self._archive:
                self._add(entry)
                end = self._archive.offset
            # tarfile mistakes a damaged header for the end. After the true end come only zeros.
            self._file.seek(end)
            if self._file.read(limits.MIB).strip(b"\0"):
                raise tarfile.ReadError("a bad header")
        except (*_DAMAGE, *_DAMAGE_IN_HEADERS) as error:
            raise InputError(
                f"{self.path}: not an intact .tar.gz file ({error}); build the sdist again"
            ) from None
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot unpack it ({error.strerror}); make it readable, and check "
                "the free space for temporary files"
            ) from None
        # Refuse an entry below a link or a file. Sorting puts a path just before those below it.
        for above, name in pairwise(sorted(self._entries, key=lambda name: name.split("/"))):
            if name.startswith(f"{above}/") and not self._is_folder(above):
                raise self._unsafe(name, f"lies in {above}, which is a link or a file")

    def _decompress(self) -> None:
        with gzip.open(self.path) as packed:
            while chunk := packed.read(limits.MIB):
                self._file.write(chunk)
                if self._file.tell() > self._room:
                    raise self._too_large()
        self._file.seek(0)

    def _add(self, entry: tarfile.TarInfo) -> None:
        """Record one entry, or refuse the archive if the entry is unsafe or too large."""
        name = str(PurePosixPath(entry.name))
        if _ABSOLUTE.match(name) or ".." in _SEPARATOR.split(name):
            raise self._unsafe(entry.name, "the name leads outside the archive")
        if entry.size < 0 or not abs(entry.mtime) < 1 << 63:
            raise tarfile.ReadError("a bad header")
        if entry.issym():
            if not _stays_inside(name, entry.linkname):
                raise self._unsafe(name, f"a link to {entry.linkname}, outside the project")
        elif entry.islnk():
            target = self._entries.get(str(PurePosixPath(entry.linkname)))
            if not (target and target.isreg()):
                raise self._unsafe(name, f"a link to {entry.linkname}, which the archive lacks")
            entry = target
        elif not (entry.isreg() or entry.isdir()):
            raise self._unsafe(name, "neither a file, a folder nor a link")
        self._room -= entry.size  # A sparse file or hard link unpacks to more than is stored.
        if self._room < 0:
            raise self._too_large()
        if name == "." and entry.isdir():
            return
        first = self._entries.setdefault(name, entry)
        if first is not entry and self._content(first) != self._content(entry):
            raise self._unsafe(name, "in the archive twice, with different contents")

    def _content(self, entry: tarfile.TarInfo) -> tuple[bytes, str, int]:
        """Return a value that is equal for two entries if they unpack to the same thing."""
        return entry.type, entry.linkname, crc32(self._open(entry)) if entry.isreg() else 0

    def _is_folder(self, name: str) -> bool:
        return self._entries[name].isdir()

    def _unsafe(self, name: str, fault: str) -> InputError:
        return InputError(f"{self.path}!{name}: {fault}; build the sdist again without it")

    def _too_large(self) -> LimitExceeded:
        return LimitExceeded(
            f"{self.path}: unpacks to far more than its size suggests; "
            "if you trust it, unpack it and prepare the folder"
        )

    def close(self) -> None:
        self._file.close()

    def location(self, name: str) -> str:
        return super().location(self._root + name)

    def open(self, name: str) -> IO[bytes]:
        return self._open(self._entries[self._root + name])

    def _open(self, entry: tarfile.TarInfo) -> IO[bytes]:
        member = self._archive.extractfile(entry)
        assert member
        return member

    def write_copy(self, copy: Path, modules: Members) -> None:
        """Write the sdist with `modules` replaced. The same input always gives the same bytes.

        The replaced modules get the newest timestamps. A build then makes again any file that was
        generated from them, such as Cython's C output.
        """
        latest = max(int(entry.mtime) for entry in self._entries.values())
        with (
            copy.open("wb") as file,
            gzip.GzipFile(filename="", mode="wb", fileobj=file, mtime=0) as packed,
            tarfile.TarFile(fileobj=packed, mode="w", format=tarfile.PAX_FORMAT) as archive,
        ):
            for path, entry in self._entries.items():
                name, header = path.removeprefix(self._root), _minimal_header(path, entry)
                if not entry.isreg():
                    archive.addfile(header)
                elif name in modules:
                    data = b"".join(self.chunks(name, modules))
                    header.size, header.mtime = len(data), latest + 1
                    archive.addfile(header, io.BytesIO(data))
                elif name in self.sizes:
                    archive.addfile(header, self._open(entry))
        copy.chmod(stat.S_IMODE(self.path.stat().st_mode) | stat.S_IWUSR)

    def checksums_in(self, copy: Path) -> dict[str, int]:
        checksums = {}
        with tarfile.open(copy, "r|gz") as archive:
            for entry in archive:
                if entry.isreg() and (member := archive.extractfile(entry)):
                    checksums[entry.name.removeprefix(self._root)] = crc32(member)
        return checksums


def _stays_inside(link: str, target: str) -> bool:
    """Tell whether a symbolic link stays in the archive's top folder, whatever other links do.

    The target may have `..` only at its start, where it climbs through the real folders that hold
    the link. A later `..` could climb out of wherever another link has led. For a link at
    app-1.0/docs/x, "../README" is accepted, but "../../README" and "a/../README" are not.
    """
    steps = [step for step in _SEPARATOR.split(target) if step not in ("", ".")]
    climbs = steps.count("..")
    depth = max(0, link.count("/") - 1)
    return not _ABSOLUTE.match(target) and climbs <= depth and ".." not in steps[climbs:]


def _minimal_header(path: str, entry: tarfile.TarInfo) -> tarfile.TarInfo:
    """Return a header for `entry` with only what a build needs: no owner or set-user-ID bit."""
    header = tarfile.TarInfo(path)
    header.mode, header.mtime = entry.mode & 0o777, entry.mtime
    if entry.isreg():
        header.size = entry.size
    else:
        header.type, header.linkname = entry.type, entry.linkname
    return header
