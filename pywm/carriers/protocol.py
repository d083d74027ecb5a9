"""The interface of a carrier, and the values that pass through it.

To mark a release, pywm calls each carrier's `plan` once, with the release as a `Program`. `plan`
returns a `Writer` for each file. A `Draft` is one recipient's version of that file, and a `Payload`
is that recipient's mark. A writer adds payloads to drafts, for several recipients at once.

To search a file, pywm calls each carrier's `scan`, with the file as a `ScannedFile`. The carrier
looks for pieces or sites, and adds them to the file's `Findings`.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

from pywm.base import limits
from pywm.carriers.pieces import GRAPH_BITS
from pywm.codec.forms import Form, node_count

# These imports are for type checking only. A search therefore does not load the planning code from
# here, and `extract` does not load the code for sites.
if TYPE_CHECKING:
    from pywm.base.key import Key
    from pywm.carriers.branches.read import Site
    from pywm.carriers.outline import CallCounts, Outline
    from pywm.cpython.reader import Code
    from pywm.cpython.versions import Version


class Carrier(Protocol):
    """One way to hold w. Each carrier is a package that has these two functions."""

    def plan(self, program: Program) -> Mapping[str, Writer]:
        """Return a writer for each file that is to carry something. The writers serve any w."""

    def scan(self, scanned: ScannedFile, wanted: ScanOptions, findings: Findings) -> None:
        """Search a file, and add the evidence in it to `findings`. No key is needed."""


class Writer(Protocol):
    """One carrier's work on one file. A writer is pickled, so that a worker process can run it."""

    def write(self, drafts: Sequence[Draft], payloads: Sequence[Payload]) -> list[Draft]:
        """Return the drafts, each with its payload added.

        There is one draft and one payload for each copy. The copies can share most of the work.
        """


@dataclass(frozen=True)
class GraphQuota:
    """The graphs that a mark needs, and how much room they may take."""

    nodes: int
    """The number of branch nodes in each full graph."""
    needed: int
    """The number of different pieces that it takes to read w. That many are a *whole mark*."""
    budget: float | None
    """The most that graphs may add to the bytecode, in percent, or None if the user set no cap.

    A program always gets a minimum number of graphs, even if they exceed the cap.
    """
    per_module: bool = False
    """True if every module has to get a whole mark."""
    live: bool = True
    """True if some graphs may be live, which means that they run on import."""
    at_least: int = 0
    """The fewest graphs that the program gets, whatever the budget."""
    bundle: int = 1
    """The number of graphs that a host gets each time that it is chosen.

    The number is above 1 only for a plain mark of a small w. The graph of such a w looks like
    ordinary loops, so it has to be repeated before a search can trust it.
    """

    @property
    def lean(self) -> bool:
        """True if the budget is 0, which asks for the smallest mark that can be read."""
        return self.budget == 0

    @property
    def percent(self) -> float:
        """The budget in percent.

        If the user set no cap, the budget is 10%. In that case, top-up graphs do not count against
        the budget.
        """
        return 10 if self.budget is None else self.budget

    def nodes_in(self, form: Form | None) -> int:
        """Return the number of branch nodes in a graph of this form. Pass None for a full graph."""
        return node_count(self.nodes // 2, form or "f1")


class Program(NamedTuple):
    """A release as the carriers see it, and what the user asked of them."""

    files: Mapping[str, bytes]
    """The files that may carry a mark, as they would ship without one."""
    bytecode: Mapping[str, bytes]
    """Every module as an unmarked .pyc file, including the modules that ship as source."""
    outlines: Mapping[str, Outline]
    compiled: Set[str]
    """The modules that ship as bytecode."""
    read_source: Callable[[str], bytes]
    """A function that returns a module's file as it is in the input."""
    executables: Sequence[frozenset[str]]
    """The modules of each executable, if the release has several that can leak separately."""
    calls: CallCounts | None
    """The call counts from the user's profile, if there is one."""
    key: Key | None
    """The key, or None for a plain mark."""
    quota: GraphQuota
    carrier: str
    """The user's choice of "graphs", "branches" or "both"."""
    form: Form | None
    """The form of every graph, or None to let pywm choose for each."""
    optimize: int
    is_recorded: bool
    """True when stamping, which records the copies in a ledger.

    The ledger stores one list of sites for a release. A carrier must therefore mark the same sites
    in every copy.
    """


class Payload(NamedTuple):
    """One w, with its pieces for graphs and strings, and its pattern of bits for the sites."""

    w: int
    pieces: Sequence[int]
    pattern: int


@dataclass(frozen=True)
class Placement:
    """The place of one graph in a marked copy.

    Attributes:
        module: The path of the .pyc file in the release.
        function: The qualified name of the host, or "<module>" for the module's body.
        form: The graph's shape: "f1", "f2" or "half".
        live: True if the graph runs on import, and False if a guard always jumps over it.
    """

    module: str
    function: str
    form: str
    live: bool


class Sites(NamedTuple):
    """The branch sites of one file of one copy."""

    set_ids: frozenset[int] = frozenset()
    """The ids of the sites that carry the mark. pywm gave each of them the variant that w picks."""
    fixed: frozenset[tuple[int, bool]] = frozenset()
    """The id and bit of every remaining site."""


@dataclass(frozen=True)
class Draft:
    """One file of one copy, while it is being marked.

    A draft holds the file's bytes so far, and lists what the carriers have put into them.
    """

    data: bytes
    patches: Sequence[tuple[int, bytes]] = ()
    """Bytes to write over `data`, each with its offset. Many copies can thus share one `data`.

    A native file is not loaded into memory. Its `data` is empty, and the offsets refer to the
    unmarked file on disk.
    """
    pieces: Sequence[int] = ()
    """The piece in each of `graphs`, in the same order, and then the piece in each string."""
    graphs: Sequence[Placement] = ()
    sites: Sites | None = None
    """The file's sites, or None if no branch mark was tried here."""
    notes: Sequence[str] = ()
    """Messages that say what could not be marked, and why."""
    compiled_text: bytes | None = None
    """The marked source, if pywm has already compiled it without an error.

    If the finished file has exactly these bytes, pywm skips the check that the file loads.
    """

    def render(self) -> bytes:
        """Return the file's bytes, with the patches applied."""
        if not self.patches:
            return self.data
        data = bytearray(self.data)
        for offset, patch in self.patches:
            data[offset : offset + len(patch)] = patch
        return bytes(data)


class ScanOptions(NamedTuple):
    """The things that a search looks for."""

    graph_bits: int | None = GRAPH_BITS
    """The size of the numbers to look for. None asks for the intact graphs of any numbers."""
    pieces: bool = True
    sites: bool = False
    traits: bool = False
    """True to collect the facts that tell one release from the next. See `watermark/traits.py`."""


@dataclass(frozen=True)
class ScannedFile:
    """A file that is being searched, or one part of such a file."""

    location: str
    data: bytes
    codes: Sequence[Code]
    """The file's code objects. There are none if only its bytes are to be searched."""
    version: Version
    is_bytecode: bool = False
    """True if the file is bytecode.

    If it is False and there are `codes`, pywm made them by compiling the file's source.
    """

    @cached_property
    def sha256(self) -> str:
        return hashlib.sha256(self.data).hexdigest()

    @cached_property
    def is_vast(self) -> bool:
        """True if the file has too many instructions to read them one by one."""
        units = sum(len(code.bytecode) // 2 + len(code.names) for code in self.codes)
        return units > limits.MODULE_UNITS


@dataclass(frozen=True)
class Piece:
    """One graph or string that a search found.

    Attributes:
        location: The path of the file, with `!` after each archive around it.
        sha256: The SHA-256 of that file, in hexadecimal.
        function: The qualified name of the graph's host. It is empty for a string.
        number: The number that the graph or string encodes. In a plain mark, this is w itself.
        form: "f1", "f2" or "half" for a graph, and "string" for a string.
        strays: The number of branches that a rewrite has put in the middle of the graph's edges.
        repaired: The nodes at which an edge was lost or redirected.
    """

    location: str
    sha256: str
    function: str
    number: int
    form: Form | Literal["string"]
    strays: int = 0
    repaired: tuple[int, ...] = ()


class Damaged(NamedTuple):
    """The control flow of a function that may hold damaged graphs.

    Repair is costly, so it waits for the end of a search, when its effort can be shared out.
    """

    location: str
    sha256: str
    function: str
    graph: dict[int, tuple[int, int]]
    """Each branch of the function, with its two successors."""


@dataclass
class Findings:
    """Everything that the carriers found in one file."""

    pieces: list[Piece] = field(default_factory=list)
    sites: list[Site] = field(default_factory=list)
    damaged: list[Damaged] = field(default_factory=list)
    tags: set[bytes] = field(default_factory=set)
    """The tags of the modules that went through `pywm prepare`.

    Such a tag identifies a module's version, even in native code. It is unrelated to the tag of a
    ledger's row.
    """
    has_blanks: bool = False
    gaps: list[str] = field(default_factory=list)
    """Messages that say what was not read, and what to do about it."""
