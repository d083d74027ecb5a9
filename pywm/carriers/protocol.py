"""What a carrier is, and what it is given and gives back.

Marking asks each carrier to `plan` once for a release, and each of its writers to `write` once for
a group of recipients. Searching shows it every file to `scan`.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

from pywm.base import limits
from pywm.carriers.pieces import GRAPH_BITS
from pywm.codec.flowgraph import Form, node_count

if TYPE_CHECKING:  # Searching does without the modules that plan, and `extract` without sites.
    from pywm.base.key import Key
    from pywm.carriers.branches.read import Site
    from pywm.carriers.outline import CallCounts, Outline
    from pywm.cpython.reader import Code
    from pywm.cpython.versions import Version


class Carrier(Protocol):
    def plan(self, program: Program) -> Mapping[str, Writer]:
        """Return a writer for each file that is to carry something, whatever w is."""

    def scan(self, specimen: Specimen, wanted: Wanted, findings: Findings) -> None:
        """Add what a file carries to `findings`. This takes no key."""


class Writer(Protocol):
    """What one carrier does to one file. It is pickled, to run in a worker."""

    def write(self, drafts: Sequence[Draft], payloads: Sequence[Payload]) -> list[Draft]:
        """Add each payload to its draft. Several at once can share most of the work."""


@dataclass(frozen=True)
class Demand:
    """What has to be embedded, and how much room it may take."""

    nodes: int
    """The number of branch nodes in each full graph."""
    needed: int
    """Pieces in one whole mark."""
    budget: float | None
    """The most that graphs may add to the bytecode, in percent. None if the user set no cap."""
    per_module: bool = False
    live: bool = True
    at_least: int = 0
    bundle: int = 1
    """How many graphs a host gets each time that it is chosen."""

    @property
    def lean(self) -> bool:
        return self.budget == 0

    @property
    def percent(self) -> float:
        """The budget. With no cap it is 10, and the graphs that top modules up are extra."""
        return 10 if self.budget is None else self.budget

    def nodes_in(self, form: Form | None) -> int:
        """Return the number of branch nodes in a graph of this form. None is either full form."""
        return node_count(self.nodes // 2, form or "f1")


class Program(NamedTuple):
    """A release as the carriers see it, and what the user asked of them."""

    files: Mapping[str, bytes]
    """Those that may carry a mark, as they would ship without one."""
    bytecode: Mapping[str, bytes]
    """Every module as an unmarked .pyc file, however it ships."""
    outlines: Mapping[str, Outline]
    compiled: Set[str]
    """The modules that ship as bytecode."""
    read_source: Callable[[str], bytes]
    executables: Sequence[frozenset[str]]
    """The modules of each, if there are several that can leak apart."""
    calls: CallCounts | None
    key: Key | None
    """None makes a plain mark."""
    demand: Demand
    carrier: str
    form: Form | None
    optimize: int
    is_recorded: bool
    """Whether a ledger will hold the sites, so that all copies had better have the same."""


class Payload(NamedTuple):
    """One w, in the two forms that carriers take."""

    w: int
    pieces: Sequence[int]
    pattern: int


@dataclass(frozen=True)
class Placement:
    """Where one graph went."""

    module: str
    function: str
    form: str
    live: bool


class Sites(NamedTuple):
    """The branch sites of one file of one copy."""

    set_ids: frozenset[int] = frozenset()
    """Those that follow the pattern."""
    fixed: frozenset[tuple[int, bool]] = frozenset()
    """The id and bit of each other site, as it reads back."""


@dataclass(frozen=True)
class Draft:
    """One file of one copy, as the carriers so far have left it, and what it carries."""

    data: bytes
    patches: Sequence[tuple[int, bytes]] = ()
    """Bytes to write at offsets of `data`, which many copies can thus share.

    A native file stays on disk. Its `data` is empty, and the offsets are those in the input's file.
    """
    pieces: Sequence[int] = ()
    graphs: Sequence[Placement] = ()
    sites: Sites | None = None
    """None if no branch mark was tried here."""
    notes: Sequence[str] = ()
    """What could not be marked, and why."""
    compiled_text: bytes | None = None
    """Source that the compiler has accepted. A file that ends up as just that is known to load."""

    def render(self) -> bytes:
        if not self.patches:
            return self.data
        data = bytearray(self.data)
        for offset, patch in self.patches:
            data[offset : offset + len(patch)] = patch
        return bytes(data)


class Wanted(NamedTuple):
    """What a search looks for."""

    graph_bits: int | None = GRAPH_BITS
    """The graphs of numbers of this size. None stands for the intact graphs of any numbers."""
    pieces: bool = True
    sites: bool = False
    traits: bool = False


@dataclass(frozen=True)
class Specimen:
    """A file of a search, or a passage of one."""

    location: str
    data: bytes
    codes: Sequence[Code]
    version: Version
    is_bytecode: bool = False
    """If not, any `codes` were compiled for the search."""

    @cached_property
    def sha256(self) -> str:
        return hashlib.sha256(self.data).hexdigest()

    @cached_property
    def is_vast(self) -> bool:
        """Whether it has too many instructions to read them one by one."""
        units = sum(len(code.bytecode) // 2 + len(code.names) for code in self.codes)
        return units > limits.MODULE_UNITS


@dataclass(frozen=True)
class Piece:
    """One graph or string, as found."""

    location: str
    """The module, with `!` after each archive around it."""
    sha256: str
    """Of that module."""
    function: str
    """Empty for a string."""
    number: int
    form: Form | Literal["string"]
    strays: int = 0
    """Foreign branches on its edges."""
    repaired: tuple[int, ...] = ()
    """Nodes at which an edge was lost or led elsewhere."""


class Damaged(NamedTuple):
    """Control flow that may hold pieces. Repair is dear, so it waits for the end of a search."""

    location: str
    sha256: str
    function: str
    graph: dict[int, tuple[int, int]]


@dataclass
class Findings:
    """What one specimen carries."""

    pieces: list[Piece] = field(default_factory=list)
    sites: list[Site] = field(default_factory=list)
    damaged: list[Damaged] = field(default_factory=list)
    tags: set[bytes] = field(default_factory=set)
    """Each stands for one version of one module, where its code cannot be read."""
    has_blanks: bool = False
    gaps: list[str] = field(default_factory=list)
    """What was not read, and what to do about it."""
