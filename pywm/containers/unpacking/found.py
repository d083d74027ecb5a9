"""What a search of files comes up with."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from pywm.base.folders import Unreadable as Unreadable


class Commit(NamedTuple):
    """The earliest commit that holds one revision of a file."""

    id: str
    date: str
    """When it was committed, in ISO 8601 and UTC."""
    path: str
    """Of the file in that commit."""
    order: int = 0
    """Its place in its repository, oldest first. Dates can tie, or run backwards."""

    @property
    def name(self) -> str:
        """What follows the repository in the location of the file."""
        return f"{self.id[:12]}/{self.path}"


class Bytecode(NamedTuple):
    location: str
    data: bytes
    commit: Commit | None = None


class Source(NamedTuple):
    location: str
    data: bytes
    """A source file is cut off one byte past `limits.SOURCE_BYTES`."""
    is_document: bool = False
    """Whether only its content suggests Python, which may be wrapped in other text."""
    commit: Commit | None = None


class Binary(NamedTuple):
    """Native code, or any other file that is no text. It may be too large to hold.

    It can be read only until the next thing is asked for, since the file may then be closed.
    """

    location: str
    chunks: Iterable[bytes]
    sha256: Callable[[], str] | None = None
    """Gives the digest of the whole file, if what is found in it will be reported."""
    is_by_nuitka: bool = False
    commit: Commit | None = None


class Unopened(NamedTuple):
    """A PDF or the like. It could show source, but hardly any does, so it is only counted."""

    location: str


Found = Binary | Bytecode | Source | Unopened | Unreadable
