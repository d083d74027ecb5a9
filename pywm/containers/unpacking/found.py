"""The types of the results that unpacking yields.

Each result has a `location`, such as "leak.zip!app/cli.pyc". Its `commit` is set if the file came
from a git history.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from pywm.base.folders import Unreadable as Unreadable


class Commit(NamedTuple):
    """The earliest commit that holds one revision of a file."""

    id: str
    date: str
    """The time of the commit, in ISO 8601 and UTC."""
    path: str
    """The path of the file in this commit."""
    order: int = 0
    """The commit's position in its repository, oldest first. Dates can tie, or run backwards."""

    @property
    def name(self) -> str:
        """The part of the file's location after the repository: a short commit id and the path."""
        return f"{self.id[:12]}/{self.path}"


class Bytecode(NamedTuple):
    """The content of a .pyc file, which has not been parsed yet."""

    location: str
    data: bytes
    commit: Commit | None = None


class Source(NamedTuple):
    """A Python source file, or a document that seems to have Python in it."""

    location: str
    data: bytes
    """The content. A source file is cut off one byte past `limits.SOURCE_BYTES`."""
    is_document: bool = False
    """True if only the content suggests Python. The code may then be wrapped in other text."""
    commit: Commit | None = None


class Binary(NamedTuple):
    """Native code, or another file with no Python in it, whose strings may hold pieces.

    The file may be too large for memory, so it comes in chunks. Use `chunks` and `sha256` before
    asking for the next result, since the file may then be closed.
    """

    location: str
    chunks: Iterable[bytes]
    """The content. Neighbouring chunks overlap, so that no piece is split between two."""
    sha256: Callable[[], str] | None = None
    """A function that returns the digest of the whole file. Call it after reading `chunks`."""
    is_by_nuitka: bool = False
    commit: Commit | None = None


class Unopened(NamedTuple):
    """A PDF or a similar document, whose text pywm does not read.

    Such a file could show source, but hardly any does. It is counted, and not reported as an error.
    """

    location: str


Found = Binary | Bytecode | Source | Unopened | Unreadable
