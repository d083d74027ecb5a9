"""Releases that lie on disk as plain files: a folder, or a single file."""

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


class SingleModule(Release):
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


class NativeFile(SingleModule):
    """An extension module or an executable."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.product = path.name.partition(".")[0]

    def modules(self) -> list[str]:
        return []


class Folder(Release):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.product = self.output_name
        self._prefix = os.path.join(path, "")
        self.folders: list[str] = []
        self.links: dict[str, str] = {}
        """Symbolic links that stay links, with their targets."""
        self._modes: dict[str, int] = {}
        try:
            self._list()
        except OSError as error:
            raise InputError(f"{error.filename}: {error.strerror}; make it readable") from None
        self.sizes = without_stale_bytecode(dict(sorted(self.sizes.items())))

    def _list(self) -> None:
        root = self.path.resolve()
        homes = {root: "."}  # Each real tree that is being copied, and where it goes.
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
        """Tell whether to copy a linked folder. One that is copied anyway stays a link."""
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
        mode = stat.S_IMODE(self._modes[name]) | stat.S_IWUSR
        if name in self.compiled:  # As private as its source, but no script.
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
