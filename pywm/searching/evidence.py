"""What a scan shows of one w, by each carrier and by both. docs/format.md derives the bounds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import log, log2

from pywm import limits
from pywm.carriers.branches import weigh
from pywm.carriers.branches.bits import Bits
from pywm.carriers.branches.weigh import BranchEvidence, Scales, Tally
from pywm.carriers.graphs.combine import BLIND_BITS, CERTAIN_BITS, Pool
from pywm.carriers.graphs.pieces import pieces_needed
from pywm.key import Key
from pywm.searching.scanning import Piece, Scan

# A run may err with chance 2^-40. These give the two later tests their smaller shares of that.
_BRANCH_HANDICAP = weigh.CERTAIN_BITS - CERTAIN_BITS
_JOINT_HANDICAP = _BRANCH_HANDICAP + 1


@dataclass(frozen=True)
class Mark:
    """A number and the evidence for it."""

    w: int
    pieces: tuple[Piece, ...]
    needed: int
    """How many different pieces it takes to read w without knowing it."""
    evidence_bits: float
    """The chance that this evidence is an accident is at most 2 ** -evidence_bits."""
    graph_bits: float = 0.0
    """The same for the pieces alone."""
    branches: BranchEvidence = field(default_factory=BranchEvidence)

    @property
    def distinct(self) -> int:
        """How many different pieces were found."""
        return len({piece.number for piece in self.pieces})


class Evidence:
    """A scan under one of a run's `keys` keys, against which `candidates` values of w are tried."""

    def __init__(self, found: Scan, key: Key, candidates: int = 1, keys: int = 1) -> None:
        self._found, self._keys = found, keys
        self._search_bits = log2(max(1, candidates))
        self.pool = Pool((piece.number for piece in found.graphs), key)
        self.scales = Scales(found.sites, Bits(key))

    @cached_property
    def opened(self) -> list[int]:
        """Each w that the graphs give blind."""
        return self.pool.open(limits.COMBINATIONS // self._keys)

    @cached_property
    def _has_loose_pieces(self) -> bool:
        """Whether any graph is left for a w that was not read blind."""
        taken = set[int]().union(*map(self.pool.matching, self.opened))
        return any(piece.number not in taken for piece in self._found.graphs)

    def blind_mark(self, w: int) -> Mark:
        return Mark(w, self._pieces(w), pieces_needed(w), BLIND_BITS, BLIND_BITS)

    def is_certain(self, w: int, tallies: Sequence[Tally]) -> bool:
        """Decide quickly what `mark` would: a ledger may hold a great many recipients."""
        branches = weigh.strongest(tallies, self.scales.bits.pattern(w))[0] if tallies else 0
        graphs = self.pool.evidence_bits(w) if self._has_loose_pieces or w in self.opened else 0
        return self._together(graphs, branches) >= CERTAIN_BITS

    def mark(self, w: int, tallies: Sequence[Tally], *, read_blind: bool = False) -> Mark:
        graphs, branches, details = self.pool.evidence_bits(w), 0.0, BranchEvidence()
        if tallies:
            branches, index, misses = weigh.strongest(tallies, self.scales.bits.pattern(w))
            best = tallies[index]
            alone = max(0.0, branches - self._search_bits)
            examples = self.scales.examples(best, w)
            details = BranchEvidence(best.size, best.size - misses, alone, best.place, examples)
        graph_bits = max(BLIND_BITS if read_blind else 0.0, graphs - self._search_bits)
        together = max(graph_bits, self._together(graphs, branches))
        return Mark(w, self._pieces(w), pieces_needed(w), together, graph_bits, details)

    def _together(self, graphs: float, branches: float) -> float:
        best = max(graphs, branches - _BRANCH_HANDICAP)
        if graphs and branches:  # Fisher's rule for two independent tests.
            both = graphs + branches
            best = max(best, both - log2(1 + both * log(2)) - _JOINT_HANDICAP)
        return best - self._search_bits

    def _pieces(self, w: int) -> tuple[Piece, ...]:
        numbers = self.pool.matching(w)
        return tuple(piece for piece in self._found.graphs if piece.number in numbers)
