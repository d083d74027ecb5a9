"""What every kind of input to `embed` offers."""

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


class Patched(NamedTuple):
    """A member of the input with some bytes overwritten. It is never in memory as a whole."""

    patches: Sequence[tuple[int, bytes]]
    """The offset and the new bytes of each change, in the order of the file."""
    crc: int
    """The CRC-32 that the result should have."""


Members = Mapping[str, bytes | Patched]
"""The new content of some members of a release, by their names in the input."""


class Release(ABC):
    """A program as a set of members, named by their relative paths."""

    keeps_bytes = True
    """Whether a copy holds its files as they were given, so that they can be compared."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.output_name = path.resolve().name if path.name in ("", "..") else path.name
        self.product = splitext(self.output_name)[0]
        self.version = ""
        self.optimize = 0
        """The level of optimisation that the release itself asks for."""
        self.sizes: dict[str, int] = {}
        """The members that are files."""
        self.as_source = frozenset[str]()
        """The modules that the release itself ships as source, whatever the options say."""
        self.compiled = frozenset[str]()
        """The modules that ship as .pyc files."""
        self.programs: list[frozenset[str]] = []
        """The modules of each executable, if there are several that can leak apart."""
        self.linked: list[Path] = []
        """What symbolic links bring in from outside `path`."""
        self.notes: list[str] = []
        self._checksums: dict[str, int] = {}
        self._origins: dict[str, str] = {}

    @abstractmethod
    def open(self, name: str) -> AbstractContextManager[IO[bytes]]: ...

    @abstractmethod
    def write_copy(self, copy: Path, members: Members) -> None:
        """Write the release with these members replaced. Threads may call this at once."""

    def chunks(self, name: str, members: Members) -> Iterator[bytes | bytearray]:
        """Yield a member's content, a part at a time, for a copy that has these `members`."""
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
        """Name the files of a finished copy that are missing, surplus or not as they were meant."""
        found, meant = self.checksums_in(copy), self.checksums_for(members)
        return sorted({name for name, _ in found.items() ^ meant.items()})

    def checksums_in(self, copy: Path) -> dict[str, int]:
        """Return the CRC-32 of each file in a finished copy."""
        raise NotImplementedError

    def checksums_for(self, members: Members) -> dict[str, int]:
        """Return those that a copy should have, in which `members` are replaced."""
        meant = {name: self.checksum(name) for name in self.sizes if name not in members}
        for name, content in members.items():
            crc = zlib.crc32(content) if isinstance(content, bytes) else content.crc
            meant[self.shipped_name(name)] = crc
        return meant

    def checksum(self, name: str) -> int:
        if name not in self._checksums:
            with self.open(name) as member:
                self._checksums[name] = crc32(member)
        return self._checksums[name]

    def with_compiled(self, names: Set[str]) -> Self:
        """Return this release as it ships when `names` are .pyc files. It shares the open files."""
        release = shallow_copy(self)
        release.compiled = frozenset(names)
        return release

    def without(self, names: Set[str]) -> Self:
        """Return this release as it ships when `names` are left out. It shares the open files."""
        release = shallow_copy(self)
        release.sizes = {name: size for name, size in self.sizes.items() if name not in names}
        return release

    def places(self) -> Mapping[str, str]:
        """Return the members by their *places*: where a search finds them, after a copy's path."""
        return {self.place_of(name): name for name in self.sizes}

    def place_of(self, name: str) -> str:
        return f"!{self.shipped_name(name)}"

    def origin(self, place: str) -> str:
        """Return the location in the input from which a place in a copy came."""
        if not self._origins:
            self._origins = {at: self.location(name) for at, name in self.places().items()}
        outer = place
        while outer not in self._origins and "!" in outer:
            outer = outer.rpartition("!")[0]
        return self._origins.get(outer, f"{self.path}{outer}") + place.removeprefix(outer)

    def shipped_name(self, name: str) -> str:
        return splitext(name)[0] + ".pyc" if name in self.compiled else name

    def location(self, name: str) -> str:
        return f"{self.path}!{name}"

    def modules(self) -> list[str]:
        return [name for name in self.sizes if name.endswith((*SOURCE_SUFFIXES, ".pyc"))]

    def read_module(self, name: str) -> bytes:
        if self.sizes[name] > limits.MODULE_BYTES:
            raise LimitExceeded(
                f"{self.location(name)}: larger than {limits.MODULE_BYTES // limits.MIB} MiB; "
                "split it, or ship it as it is with --keep-source"
            )
        with self.open(name) as member:
            return member.read(self.sizes[name])

    def close(self) -> None:  # noqa: B027 - most kinds hold nothing open.
        """Let go of open files."""


def python_in_name(path: Path) -> str | None:
    """Return the one Python that a wheel or an extension module is for, such as "3.12", if any.

    A wheel that is tagged `py3` or `abi3` is for several.
    """
    found = _ONE_PYTHON.search(path.name)
    return f"3.{found['wheel'] or found['module']}" if found and not path.is_dir() else None


def record_row(path: str, sha256: bytes, size: int) -> list[str]:
    """Return a row for the RECORD file of a wheel or an installed distribution."""
    return [path, f"sha256={base64.urlsafe_b64encode(sha256).rstrip(b'=').decode()}", str(size)]


def without_stale_bytecode(sizes: dict[str, int]) -> dict[str, int]:
    """Drop what Python would ignore in favour of a source file."""
    return {
        name: size
        for name, size in sizes.items()
        if "__pycache__" not in name.split("/")
        and not (name.endswith(".pyc") and name[:-1] in sizes)
    }
