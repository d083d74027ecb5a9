"""Releases that lie on disk as plain files: a folder, or a single module."""

import os
import shutil
import stat
from collections.abc import Iterable, Iterator, Set
from io import FileIO
from operator import attrgetter
from pathlib import Path

from pywm.artifacts.release import Digests, Modules, Release, compiled_name, without_stale_bytecode
from pywm.errors import InputError

_VERSION_CONTROL = {".git", ".hg", ".svn"}


def _open(path: str | Path) -> FileIO:
    try:
        return FileIO(path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; make it readable") from None


def _read(path: str | Path) -> bytes:
    with _open(path) as file:
        return file.readall()


class SingleModule(Release):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.output_name = compiled_name(path.name)
        self.sizes = {path.name: path.stat().st_size}

    def modules(self) -> list[str]:
        return list(self.sizes)

    def location(self, name: str) -> str:
        return str(self.path)

    def read(self, name: str) -> bytes:
        return _read(self.path)

    def start_copy(self, copy: Path, compiled: Set[str]) -> Digests:
        return {}

    def finish_copy(self, copy: Path, started: Digests, bytecode: Modules) -> None:
        copy.write_bytes(dict(bytecode)[self.path.name])

    def read_back(self, copy: Path, names: Iterable[str]) -> Iterator[bytes]:
        yield copy.read_bytes()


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
        for prefix in pending:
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
                elif not entry.is_dir():
                    self.notes.append(f"left out {name}, which is not a regular file")
                elif entry.name != "__pycache__" and (
                    not entry.is_symlink() or self._follow(name, Path(entry).resolve(), homes)
                ):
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
        return True

    def location(self, name: str) -> str:
        return self._prefix + name

    def read(self, name: str) -> bytes:
        return _read(self.location(name))

    def start_copy(self, copy: Path, compiled: Set[str]) -> Digests:
        for name in ("", *self.folders):
            os.mkdir(f"{copy}/{name}")
        for name in self.sizes:
            if name not in compiled:
                self._copy_file(name, f"{copy}/{name}")
        for name, target in self.links.items():
            os.symlink(target, f"{copy}/{name}")
        return {}

    def finish_copy(self, copy: Path, started: Digests, bytecode: Modules) -> None:
        for name, data in bytecode:
            with open(f"{copy}/{compiled_name(name)}", "xb") as file:
                file.write(data)

    def _copy_file(self, name: str, destination: str) -> None:
        mode = stat.S_IMODE(self._modes[name]) | stat.S_IWUSR
        with (
            _open(self.location(name)) as source,
            open(destination, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as copy,
        ):
            shutil.copyfileobj(source, copy)

    def read_back(self, copy: Path, names: Iterable[str]) -> Iterator[bytes]:
        return (_read(f"{copy}/{compiled_name(name)}") for name in names)

    def foreign_file(self, output: Path) -> Path | None:
        """Return a file in `output` that no earlier run on this folder can have put there."""
        root = os.path.join(output, "")
        for folder, _, files in os.walk(root):
            prefix = os.path.join(folder, "")[len(root) :].replace(os.sep, "/")
            for file in files:
                name = prefix + file
                if not (name.endswith(".pyc") or name in self.sizes or name in self.links):
                    return Path(folder, file)
        return None
