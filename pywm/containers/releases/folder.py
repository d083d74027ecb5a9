"""Releases that are ordinary files on disk: a folder, or a single file."""

import os
import stat
from collections.abc import Set
from operator import attrgetter
from pathlib import Path
from typing import IO, Self

from pywm.base.errors import InputError
from pywm.base.folders import crc32
from pywm.containers.releases.release import Members, Release, without_stale_bytecode

_VERSION_CONTROL = {".git", ".hg", ".svn"}


def _open(path: str | Path) -> IO[bytes]:
    try:
        return open(path, "rb")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; make it readable") from None


def _checksum(path: str | Path) -> int:
    with open(path, "rb", buffering=0) as file:
        return crc32(file)


class SingleFile(Release):
    """A release of one .py, .pyw or .pyc file. Each copy is a single file too."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.sizes = {path.name: path.stat().st_size}

    def modules(self) -> list[str]:
        return list(self.sizes)

    def location(self, name: str) -> str:
        return str(self.path)

    def place_of(self, name: str) -> str:
        return ""

    def with_compiled(self, names: Set[str]) -> Self:
        release = super().with_compiled(names)
        release.output_name = release.shipped_name(self.path.name)
        return release

    def open(self, name: str) -> IO[bytes]:
        return _open(self.path)

    def write_copy(self, copy: Path, members: Members) -> None:
        with copy.open("wb") as file:
            file.writelines(self.chunks(self.path.name, members))
        mode = stat.S_IMODE(self.path.stat().st_mode) | stat.S_IWUSR
        copy.chmod(mode & copy.stat().st_mode if self.compiled else mode)

    def checksums_in(self, copy: Path) -> dict[str, int]:
        return {self.output_name: _checksum(copy)}


class NativeFile(SingleFile):
    """A release of one extension module or executable."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.product = path.name.partition(".")[0]

    def modules(self) -> list[str]:
        return []


class Folder(Release):
    """A release that is a folder, with all the files below it.

    Version control folders and stale bytecode are left out. A link to a file is copied as a file.
    For links to folders, see `_follow`.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.product = self.output_name
        self._prefix = os.path.join(path, "")
        self.folders: list[str] = []
        """The names of all subfolders, each after its parent."""
        self.links: dict[str, str] = {}
        """The target of each symbolic link that stays a link in a copy, by the link's name."""
        self._modes: dict[str, int] = {}
        try:
            self._list()
        except OSError as error:
            raise InputError(f"{error.filename}: {error.strerror}; make it readable") from None
        self.sizes = without_stale_bytecode(dict(sorted(self.sizes.items())))

    def _list(self) -> None:
        """Walk the folder, and record its files, subfolders and links."""
        root = self.path.resolve()
        homes = {root: "."}  # The name in the copy of each real folder that is being copied.
        pending = [""]
        for prefix in pending:  # Grows as folders are found.
            with os.scandir(self.location(prefix)) as listing:
                entries = sorted(listing, key=attrgetter("name"))
            for entry in entries:
                name = prefix + entry.name
                if entry.name in _VERSION_CONTROL:
                    self.notes.append(f"left out {name}, which would give away the source")
                elif entry.is_symlink() and not os.path.exists(entry):
                    self.links[name] = os.readlink(entry)
                elif entry.is_file():
                    status = entry.stat()
                    self.sizes[name], self._modes[name] = status.st_size, status.st_mode
                    if entry.is_symlink():
                        self.linked.append(Path(entry))
                elif not entry.is_dir():
                    self.notes.append(f"left out {name}, which is not a regular file")
                elif entry.name == "__pycache__":
                    continue
                elif not entry.is_symlink() or self._follow(name, Path(entry).resolve(), homes):
                    self.folders.append(name)
                    pending.append(f"{name}/")

    def _follow(self, name: str, target: Path, homes: dict[Path, str]) -> bool:
        """Tell whether to copy the contents of `target`, the folder to which `name` links.

        If `target` is being copied already, `name` stays a link and is added to `links`. If
        `target` holds a folder that is being copied, following the link would loop, so it is left
        out.
        """
        for real, home in homes.items():
            if target.is_relative_to(real):
                inside = os.path.join(home, target.relative_to(real))
                self.links[name] = os.path.relpath(inside, os.path.dirname(name) or ".")
                return False
        if any(real.is_relative_to(target) for real in homes):
            self.notes.append(f"left out {name}, a link to a folder that holds the input")
            return False
        homes[target] = name
        self.linked.append(target)
        return True

    def location(self, name: str) -> str:
        return self._prefix + name

    def place_of(self, name: str) -> str:
        return f"/{self.shipped_name(name)}".replace("/", os.sep)

    def open(self, name: str) -> IO[bytes]:
        return _open(self.location(name))

    def write_copy(self, copy: Path, members: Members) -> None:
        for name in ("", *self.folders):
            mode = stat.S_IMODE(os.stat(self.location(name)).st_mode)
            os.mkdir(f"{copy}/{name}", mode | stat.S_IRWXU)
        for name in self.sizes:
            with self._create(copy, name) as file:
                file.writelines(self.chunks(name, members))
        for name, target in self.links.items():
            os.symlink(target, f"{copy}/{name}")

    def _create(self, copy: Path, name: str) -> IO[bytes]:
        """Create a member's file in a copy, with the permissions that it has in the input."""
        mode = stat.S_IMODE(self._modes[name]) | stat.S_IWUSR
        if name in self.compiled:  # A .pyc file is as private as its source, but not executable.
            mode &= 0o666
        path = f"{copy}/{self.shipped_name(name)}"
        return open(path, "xb", opener=lambda path, flags: os.open(path, flags, mode))

    def checksums_in(self, copy: Path) -> dict[str, int]:
        checksums = {}
        for folder, _, files in os.walk(copy):
            prefix = f"{folder}/"[len(f"{copy}/") :].replace(os.sep, "/")
            for file in files:
                if prefix + file not in self.links:
                    checksums[prefix + file] = _checksum(f"{folder}/{file}")
        return checksums
