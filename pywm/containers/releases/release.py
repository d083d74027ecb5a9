"""`Release`, the interface to every kind of input that pywm marks.

Three terms name a file of a release. For a module of a wheel they are:

    name      app/cli.py          its path within the input
    location  app.whl!app/cli.py  the full path that messages show; "!" enters an archive
    place     !app/cli.pyc        its location in a copy, minus the path of that copy

A file has the same place in every copy.
"""

import base64
import re
import zlib
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import AbstractContextManager
from copy import copy as shallow_copy
from pathlib import Path
from posixpath import splitext
from typing import IO, NamedTuple, Self

from pywm.base import limits
from pywm.base.errors import LimitExceeded
from pywm.base.folders import crc32

SOURCE_SUFFIXES = (".py", ".pyw")
_CHUNK_BYTES = 1 << 16
_ONE_PYTHON = re.compile(
    r"-cp3(?P<wheel>\d+)-(?![^-]*abi3)[^-]+-[^-]+\.whl$"
    r"|\.(?:cpython-|cp)3(?P<module>\d+)t?-[\w-]+\.(?:so|pyd)$"
)
"""Matches a file name that is tied to one CPython, and captures the minor version.

Examples are app-1.0-cp312-cp312-win_amd64.whl and core.cpython-312-x86_64-linux-gnu.so.
"""


class Patched(NamedTuple):
    """A member of the input with some bytes overwritten.

    The patches are applied as the member is copied, so a large file is never in memory as a whole.
    """

    patches: Sequence[tuple[int, bytes]]
    """The offset and the new bytes of each change, in the order of the file."""
    crc: int
    """The CRC-32 that the result should have."""


Members = Mapping[str, bytes | Patched]
"""The new content of some members of a release, by their names in the input."""


class Release(ABC):
    """A program as a set of files, its *members*, which are named by their relative paths.

    A subclass fills in `sizes`, and implements `open`, `write_copy` and `checksums_in`.
    """

    keeps_bytes = True
    """True if a copy holds exactly the bytes that `write_copy` was given.

    Only then can `differences` check the copy. PyInstaller, for one, rewrites what it is given.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.output_name = path.resolve().name if path.name in ("", "..") else path.name
        """The name that a copy's file or folder gets by default."""
        self.product = splitext(self.output_name)[0]
        """The product's name for the ledger, unless the user gives another."""
        self.version = ""
        self.optimize = 0
        """The level of optimisation that the release itself asks for."""
        self.sizes: dict[str, int] = {}
        """The size of each member in bytes, by its name. Every member is listed here."""
        self.as_source = frozenset[str]()
        """The modules that the release itself ships as source, whatever the options say."""
        self.compiled = frozenset[str]()
        """The modules that ship as .pyc files."""
        self.programs: list[frozenset[str]] = []
        """The modules of each executable, if the release has several that could leak separately."""
        self.linked: list[Path] = []
        """The files and folders that symbolic links bring into the release."""
        self.notes: list[str] = []
        """Messages for the user from opening the release, such as which files were left out."""
        self._checksums: dict[str, int] = {}
        self._origins: dict[str, str] = {}

    @abstractmethod
    def open(self, name: str) -> AbstractContextManager[IO[bytes]]:
        """Open a member of the input for reading."""

    @abstractmethod
    def write_copy(self, copy: Path, members: Members) -> None:
        """Write the release to the path `copy`, with `members` replaced.

        Several threads may call this at once.
        """

    def chunks(self, name: str, members: Members) -> Iterator[bytes | bytearray]:
        """Yield a member's content in chunks, as it should be in a copy with `members` replaced."""
        content = members.get(name)
        if isinstance(content, bytes):
            yield content
            return
        pending, start = deque(content.patches if content else ()), 0
        with self.open(name) as member:
            while chunk := bytearray(member.read(_CHUNK_BYTES)):
                stop = start + len(chunk)
                while pending and pending[0][0] < stop:
                    offset, patch = pending.popleft()
                    fitting, rest = patch[: stop - offset], patch[stop - offset :]
                    chunk[offset - start : offset - start + len(fitting)] = fitting
                    if rest:
                        pending.appendleft((stop, rest))
                yield chunk
                start = stop

    def differences(self, copy: Path, members: Members) -> list[str]:
        """Return the names of the files in a finished copy that are missing, surplus or wrong."""
        found, meant = self.checksums_in(copy), self.checksums_for(members)
        return sorted({name for name, _ in found.items() ^ meant.items()})

    def checksums_in(self, copy: Path) -> dict[str, int]:
        """Return the CRC-32 of each file in a finished copy."""
        raise NotImplementedError

    def checksums_for(self, members: Members) -> dict[str, int]:
        """Return the CRC-32 that each file should have in a copy with `members` replaced."""
        meant = {name: self.checksum(name) for name in self.sizes if name not in members}
        for name, content in members.items():
            crc = zlib.crc32(content) if isinstance(content, bytes) else content.crc
            meant[self.shipped_name(name)] = crc
        return meant

    def checksum(self, name: str) -> int:
        """Return the CRC-32 of a member of the input."""
        if name not in self._checksums:
            with self.open(name) as member:
                self._checksums[name] = crc32(member)
        return self._checksums[name]

    def with_compiled(self, names: Set[str]) -> Self:
        """Return a view of this release in which the modules `names` ship as .pyc files.

        The view shares this release's open files.
        """
        release = shallow_copy(self)
        release.compiled = frozenset(names)
        return release

    def without(self, names: Set[str]) -> Self:
        """Return a view of this release in which the members `names` are left out.

        The view shares this release's open files.
        """
        release = shallow_copy(self)
        release.sizes = {name: size for name, size in self.sizes.items() if name not in names}
        return release

    def places(self) -> Mapping[str, str]:
        """Return the name of each member, by the place where a search finds it in a copy."""
        return {self.place_of(name): name for name in self.sizes}

    def place_of(self, name: str) -> str:
        """Return the place of a member in a copy, such as "!app/cli.pyc"."""
        return f"!{self.shipped_name(name)}"

    def origin(self, place: str) -> str:
        """Return the location in the input from which a place in a copy came.

        The place may lie inside a member that is an archive, as "!vendor.zip!six.py" does.
        """
        if not self._origins:
            self._origins = {at: self.location(name) for at, name in self.places().items()}
        outer = place
        while outer not in self._origins and "!" in outer:
            outer = outer.rpartition("!")[0]
        return self._origins.get(outer, f"{self.path}{outer}") + place.removeprefix(outer)

    def shipped_name(self, name: str) -> str:
        """Return a member's name in a copy, which ends in .pyc if the member is compiled."""
        return splitext(name)[0] + ".pyc" if name in self.compiled else name

    def location(self, name: str) -> str:
        """Return the location of a member in the input, for messages."""
        return f"{self.path}!{name}"

    def modules(self) -> list[str]:
        """Return the names of the members that are Python source or bytecode."""
        return [name for name in self.sizes if name.endswith((*SOURCE_SUFFIXES, ".pyc"))]

    def read_module(self, name: str) -> bytes:
        """Return the whole content of a member, unless it is larger than a module may be."""
        if self.sizes[name] > limits.MODULE_BYTES:
            raise LimitExceeded(
                f"{self.location(name)}: larger than {limits.MODULE_BYTES // limits.MIB} MiB; "
                "split it, or ship it as it is with --keep-source"
            )
        with self.open(name) as member:
            return member.read(self.sizes[name])

    def close(self) -> None:  # noqa: B027 - most kinds hold nothing open.
        """Close any files that the release holds open."""


def python_in_name(path: Path) -> str | None:
    """Return the Python version, such as "3.12", that a wheel or extension module is named for.

    Return None if the name is not tied to one version, as with a wheel tagged `py3` or `abi3`.
    """
    found = _ONE_PYTHON.search(path.name)
    return f"3.{found['wheel'] or found['module']}" if found and not path.is_dir() else None


def record_row(path: str, sha256: bytes, size: int) -> list[str]:
    """Return a row for the RECORD file of a wheel or an installed distribution."""
    return [path, f"sha256={base64.urlsafe_b64encode(sha256).rstrip(b'=').decode()}", str(size)]


def without_stale_bytecode(sizes: dict[str, int]) -> dict[str, int]:
    """Return `sizes` without `__pycache__`, and without .pyc files that lie beside their source.

    Python would prefer the source to those files, or make them again from the source.
    """
    return {
        name: size
        for name, size in sizes.items()
        if "__pycache__" not in name.split("/")
        and not (name.endswith(".pyc") and name[:-1] in sizes)
    }
