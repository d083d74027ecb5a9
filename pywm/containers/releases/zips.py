"""Zip files and zipapps as releases."""

import hashlib
import os
import re
import shutil
import stat
import tempfile
import threading
import time
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from pywm.base import limits
from pywm.base.errors import InputError, LimitExceeded, UsageError
from pywm.containers.releases.release import Members, Release, without_stale_bytecode
from pywm.containers.zip_members import DAMAGE, open_member

Digests = dict[str, tuple[bytes, int]]
"""The SHA-256 and the size of each member that has been written, by its name in the copy."""

_EARLIEST_TIME, _LATEST_TIME = 315532800, 4354819198  # A zip file's dates run from 1980 to 2107.
_UTF_8 = 0x800
"""The flag by which a zip header says that its name is in UTF-8."""
_CONDA_PAYLOAD = re.compile(r"pkg-[^/]+\.tar\.zst")
_UNSAFE_NAME = re.compile(r"^[/\\]|^[A-Za-z]:|(^|[/\\])\.\.([/\\]|$)")
"""Matches a name that is absolute, has a drive letter, or has `..` as one of its parts."""


class _Header(zipfile.ZipInfo):
    """A zip header that writes a name with the same bytes and UTF-8 flag as in the input.

    `zip -r` writes UTF-8 names without the flag. zipfile reads such a name as code page 437, and
    would write the garbled result as UTF-8. It has no public way to do otherwise.
    """

    def __init__(self, name: str, like: zipfile.ZipInfo) -> None:
        """Make a header for `name` with the date and attributes of the input's header `like`.

        `name` must be either the name of `like`, perhaps with another suffix, or pure ASCII.
        """
        super().__init__(name, _source_date() or like.date_time)
        self.external_attr, self.create_system = like.external_attr, like.create_system
        self.file_size = like.file_size  # Tells zipfile early whether it needs ZIP64.
        if like.compress_type != zipfile.ZIP_STORED:
            self.compress_type = zipfile.ZIP_DEFLATED
        # If `filename` differs from `orig_filename`, an extra field gave the true name. Only UTF-8
        # can hold that name.
        is_legacy = not like.flag_bits & _UTF_8 and like.filename == like.orig_filename
        self._is_utf_8 = not (is_legacy or name.isascii())

    def _encodeFilenameFlags(self) -> tuple[bytes, int]:
        if self._is_utf_8:
            return self.filename.encode(), self.flag_bits | _UTF_8
        return self.filename.encode("cp437"), self.flag_bits & ~_UTF_8


class Zip(Release):
    """A release that is a zip file, perhaps with a shebang line or a launcher in front.

    Most members are the same in every copy. They are compressed once, into a temporary zip file
    called the *base*. Each copy is the base with the changed members appended, so every call of
    `write_copy` must replace the same members.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._open = ExitStack()
        self._base: tuple[IO[bytes], list[zipfile.ZipInfo], Digests] | None = None
        """The base's file, headers and digests, once the first copy has been written."""
        self._base_in_use = threading.Lock()
        try:
            self._archive = self._open.enter_context(zipfile.ZipFile(path))
        except (*DAMAGE, OSError):
            raise InputError(
                f"{path}: not a .py, a .pyc, a folder, a wheel, native code or an intact zip "
                "file; give one of those"
            ) from None
        try:
            self._index()
        except BaseException:
            self.close()
            raise

    def _index(self) -> None:
        """List the members, and refuse an archive that is unsafe, too large or a conda package."""
        self.infos: dict[str, zipfile.ZipInfo] = {}
        for info in self._archive.infolist():
            if _UNSAFE_NAME.search(info.filename) or not info.filename:
                raise InputError(
                    f"{self.location(info.filename)}: the name leads outside the archive; "
                    "rebuild the archive without it"
                )
            if self.infos.setdefault(info.filename, info) is not info:
                raise InputError(
                    f"{self.location(info.filename)}: in the archive twice; rebuild the archive"
                )
        if "metadata.json" in self.infos and any(map(_CONDA_PAYLOAD.fullmatch, self.infos)):
            raise InputError(
                f"{self.path}: a conda package, which pywm can search but cannot mark; stamp the "
                "wheel first, and build a package from each copy of it"
            )
        sizes = {name: info.file_size for name, info in self.infos.items()}
        self.sizes = without_stale_bytecode(sizes)
        if sum(sizes.values()) > limits.unpacked_bytes(self.path.stat().st_size):
            raise LimitExceeded(
                f"{self.path}: unpacks to far more than its size suggests; "
                "if you trust it, unpack it and mark the folder"
            )

    def close(self) -> None:
        self._open.close()

    def modules(self) -> list[str]:
        """Return the names of the modules, except those that are stored as symbolic links."""
        names = super().modules()
        return [name for name in names if not stat.S_ISLNK(self.infos[name].external_attr >> 16)]

    @contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        try:
            try:
                member = open_member(self._archive, self.infos[name])
            except InputError as error:
                raise error.at(self.location(name)) from None
            with member:
                yield member
        except DAMAGE as error:
            raise InputError(
                f"{self.location(name)}: damaged ({error}); get an intact copy"
            ) from None

    def write_copy(self, copy: Path, members: Members) -> None:
        # The members that never change are compressed only once, however many copies there are.
        with self._base_in_use, copy.open("wb") as file:
            if self._base is None:
                self._base = self._compress_all_but(members)
            base, headers, digests = self._base
            base.seek(0)
            shutil.copyfileobj(base, file)
        digests = dict(digests)
        with zipfile.ZipFile(copy, "a") as archive:
            # The headers that zipfile has just read could garble names. See `_Header`.
            archive.filelist = list(headers)
            for name, content in members.items():
                if isinstance(content, bytes):
                    digests |= self.add(archive, self.shipped_name(name), content, like=name)
                else:
                    digests[name] = self._copy(archive, name, members)
            self.finish(archive, digests)
        copy.chmod(stat.S_IMODE(self.path.stat().st_mode) | stat.S_IWUSR)

    def _compress_all_but(
        self, modules: Iterable[str]
    ) -> tuple[IO[bytes], list[zipfile.ZipInfo], Digests]:
        """Write the base: any launcher, and all members but `modules` and the trailing ones."""
        later = {*modules, *self.trailing_members()}
        base = self._open.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with self.path.open("rb") as file:
            base.write(file.read(min(info.header_offset for info in self.infos.values())))
        with zipfile.ZipFile(base, "w") as archive:
            archive.comment = self._archive.comment
            names = [name for name in self.sizes if name not in later]
            return base, archive.filelist, {name: self._copy(archive, name, {}) for name in names}

    def trailing_members(self) -> Iterable[str]:
        """Return the members that are not copied, because `finish` writes or drops them."""
        return ()

    def finish(self, archive: zipfile.ZipFile, digests: Digests) -> None:
        """Write the members that have to come last. `digests` describes all the earlier ones."""

    def add(self, archive: zipfile.ZipFile, name: str, data: bytes, *, like: str) -> Digests:
        """Write `data` as the member `name`, with the attributes of the input's member `like`."""
        archive.writestr(_Header(name, self.infos[like]), data)
        return {name: (hashlib.sha256(data).digest(), len(data))}

    def _copy(self, archive: zipfile.ZipFile, name: str, members: Members) -> tuple[bytes, int]:
        """Copy a member into `archive` with any patches, and return its SHA-256 and its size."""
        digest = hashlib.sha256()
        header = _Header(name, self.infos[name])
        with archive.open(header, "w") as target:
            for chunk in self.chunks(name, members):
                digest.update(chunk)
                target.write(chunk)
        return digest.digest(), self.sizes[name]

    def checksum(self, name: str) -> int:
        return self.infos[name].CRC

    def checksums_in(self, copy: Path) -> dict[str, int]:
        # zipfile computed these CRCs from the bytes that it wrote, so nothing has to be inflated.
        with zipfile.ZipFile(copy) as archive:
            return {info.filename: info.CRC for info in archive.infolist()}


def _source_date() -> tuple[int, int, int, int, int, int] | None:
    """Return the date that SOURCE_DATE_EPOCH sets for a reproducible build, if it is set."""
    epoch = os.environ.get("SOURCE_DATE_EPOCH")
    if not epoch:
        return None
    try:
        return time.gmtime(max(_EARLIEST_TIME, min(int(epoch), _LATEST_TIME)))[:6]
    except ValueError:
        raise UsageError("SOURCE_DATE_EPOCH must be a whole number of seconds") from None
