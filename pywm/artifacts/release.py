"""What every kind of input to `embed` offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Set
from pathlib import Path
from posixpath import splitext

from pywm import limits
from pywm.errors import LimitExceeded

Digests = dict[str, tuple[bytes, int]]
"""The SHA-256 and size of each member written, where the kind of release needs them."""

Modules = Iterable[tuple[str, bytes]]
"""The name of each compiled member, with its bytecode."""


class Release(ABC):
    """A program as a set of members, named by their relative paths."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.output_name = path.resolve().name if path.name in ("", "..") else path.name
        self.product = splitext(self.output_name)[0]
        self.version = ""
        self.sizes: dict[str, int] = {}
        """The members that are files."""
        self.notes: list[str] = []

    @abstractmethod
    def read(self, name: str) -> bytes: ...

    @abstractmethod
    def start_copy(self, copy: Path, compiled: Set[str]) -> Digests:
        """Write all but the `compiled` members. This may run in another process, or many times."""

    @abstractmethod
    def finish_copy(self, copy: Path, started: Digests, bytecode: Modules) -> None:
        """Add the bytecode of each compiled member, and whatever has to come last."""

    @abstractmethod
    def read_back(self, copy: Path, names: Iterable[str]) -> Iterator[bytes]:
        """Yield the bytecode that a finished copy holds for the members `names`."""

    def location(self, name: str) -> str:
        return f"{self.path}!{name}"

    def modules(self) -> list[str]:
        return [name for name in self.sizes if name.endswith((".py", ".pyc"))]

    def read_module(self, name: str) -> bytes:
        if self.sizes[name] > limits.MODULE_BYTES:
            raise LimitExceeded(
                f"{self.location(name)}: larger than {limits.MODULE_BYTES // limits.MIB} MiB; "
                "split it, or ship it as it is with --keep-source"
            )
        return self.read(name)

    def close(self) -> None:  # noqa: B027 - most kinds hold nothing open.
        """Let go of open files."""


def compiled_name(name: str) -> str:
    return splitext(name)[0] + ".pyc"


def without_stale_bytecode(sizes: dict[str, int]) -> dict[str, int]:
    """Drop what Python would ignore in favour of a source file."""
    return {
        name: size
        for name, size in sizes.items()
        if "__pycache__" not in name.split("/")
        and not (name.endswith(".pyc") and name[:-1] in sizes)
    }
