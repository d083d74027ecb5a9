"""Weighing the pieces and sites of a scan as evidence for a w.

Evidence is measured in bits: b bits mean that an accident has a chance of at most 2^-b. By default,
a whole run may err with a chance of 2^-40. Matches get half of that risk, so pywm claims a match if
the evidence reaches 41 bits. It makes three tests, and takes the best:

- The pieces alone, whose bits come from `carriers/pieces.py`.
- The sites alone, whose bits come from `carriers/branches/score.py`.
- The pieces and sites together. Fisher's rule for combining two tests gives their bits.

Making three tests raises the risk of a false claim. To make up for that, pywm subtracts 2 bits from
the test of the sites alone, and 3 bits from the combined test. That is why sites alone need 43 bits
and not 41. For example, say that one piece and some sites were found:

    pieces alone    26 bits
    sites alone     30 - 2 = 28 bits
    together        26 + 30 = 56, which Fisher's rule lowers to 50.7; 50.7 - 3 = 47.7 bits

The best test gives 47.7 bits, so `verify` reports a match. `trace` tries every recipient, so it
also subtracts log2 of the number of recipients. With 1,000 recipients, only 37.7 bits are left, and
nobody is named.

docs/format.md derives the bounds.
"""

from collections.abc import Set
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import log, log2

from pywm.base import limits
from pywm.base.key import Key
from pywm.base.threshold import DEFAULT_THRESHOLD, Threshold
from pywm.carriers.branches import score
from pywm.carriers.branches.bits import Bits, bit_of
from pywm.carriers.branches.count import Counts, FoundSites
from pywm.carriers.branches.score import BranchEvidence, ScoredSite
from pywm.carriers.pieces import EXTRACT_BITS, Pool, pieces_needed
from pywm.carriers.protocol import Piece
from pywm.containers.unpacking import Commit
from pywm.watermark.scan import Scan

# The 2 and 3 bits that are subtracted from the test of the sites alone, and from the joint test.
_BRANCH_HANDICAP = DEFAULT_THRESHOLD.branch_bits - DEFAULT_THRESHOLD.mark_bits
_JOINT_HANDICAP = _BRANCH_HANDICAP + 1
_SIGN_OF_MARK_BITS = 16.0
"""The evidence, in bits, at which `first_commit` considers a single file to hold the mark."""


@dataclass(frozen=True)
class Mark:
    """A number w, and the evidence that some files carry it.

    Attributes:
        w: The number.
        pieces: The graphs and strings that hold pieces of w. A piece can occur more than once.
        needed: The number of different pieces that it takes to read w without knowing it.
        evidence_bits: The strength of the pieces and sites together. The chance that they match w
            by accident is at most 2 ** -evidence_bits. A plain mark has 0 bits of evidence.
        graph_bits: The strength of the pieces alone, both graphs and strings.
        branches: The evidence in the sites alone.
        weighed: Every site that was scored for `branches`.
    """

    w: int
    pieces: tuple[Piece, ...]
    needed: int
    evidence_bits: float
    graph_bits: float = 0.0
    branches: BranchEvidence = field(default_factory=BranchEvidence)
    weighed: tuple[ScoredSite, ...] = field(default=(), repr=False)

    @property
    def distinct(self) -> int:
        """The number of different pieces that were found."""
        return len({piece.number for piece in self.pieces})


class Evidence:
    """The pieces and sites of a scan under one key, ready to be tested against values of w.

    `candidates` is the number of values of w that the run tries. Each result is lowered by log2 of
    that number.

    `keys` is the number of keys that the run tries. To read w, a run may try only
    `limits.COMBINATIONS` combinations of pieces. Each key gets an equal share of that limit.
    """

    def __init__(
        self,
        found: Scan,
        key: Key,
        candidates: int = 1,
        keys: int = 1,
        threshold: Threshold = DEFAULT_THRESHOLD,
    ) -> None:
        self.found, self.key, self.threshold = found, key, threshold
        self._keys = keys
        self._search_bits = log2(max(1, candidates))
        self.pool = Pool((piece.number for piece in found.pieces), key)
        self.bits = Bits(key)
        self.sites = FoundSites(found.sites, self.bits.id_key, threshold)

    @cached_property
    def opened(self) -> list[int]:
        """Each w that can be read from the pieces alone, as `extract` reads it."""
        return self.pool.open(limits.COMBINATIONS // self._keys)

    @cached_property
    def _has_loose_pieces(self) -> bool:
        """True if some piece belongs to no w in `opened`, and so might match another candidate."""
        taken = set[int]().union(*map(self.pool.matching, self.opened))
        return any(piece.number not in taken for piece in self.found.pieces)

    def passes(self, mark: Mark) -> bool:
        return mark.evidence_bits >= self.threshold.mark_bits

    def extracted_mark(self, w: int) -> Mark:
        """Return the mark of a w in `opened`. Its evidence is always `EXTRACT_BITS`."""
        return Mark(
            w, self._pieces(self.pool.matching(w)), pieces_needed(w), EXTRACT_BITS, EXTRACT_BITS
        )

    def is_certain(self, w: int, counts: Counts) -> bool:
        """Tell whether the evidence for w reaches the threshold."""
        return self.bits_for(w, counts) >= self.threshold.mark_bits

    def bits_for(self, w: int, counts: Counts) -> float:
        """Return the evidence for w, as `mark` computes it, but without the details.

        This method has to be quick, since it is called for every recipient in a ledger. The result
        can be negative.
        """
        graphs = branches = 0.0
        if counts.places or counts.files:
            branches = score.strongest(counts, self.bits.pattern(w)).bits
        if self._has_loose_pieces or w in self.opened:
            graphs = self.pool.evidence_bits(w)
        return combined_bits(graphs, branches) - self._search_bits

    def mark(self, w: int, counts: Counts, left_out: Set[int] = frozenset()) -> Mark:
        """Return the evidence for w in the pieces and in the sites of `counts`.

        The pieces whose numbers are in `left_out` do not count.
        """
        pieces = self._pieces(self.pool.matching(w) - left_out)
        graphs = self.pool.evidence_bits(w, left_out)
        pattern = self.bits.pattern(w)
        return score_mark(w, pieces, graphs, self.sites, counts, pattern, self._search_bits)

    def best_mark(self, w: int, counts: Counts, left_out: Set[int] = frozenset()) -> Mark:
        """Return the stronger of two results: `self.mark(w, ...)` and `self.extracted_mark(w)`.

        If w was read from the pieces alone, its evidence is at least `EXTRACT_BITS`, however many
        candidates there are. That floor does not apply if some pieces are in `left_out`, because w
        may have been read from those very pieces.
        """
        mark = self.mark(w, counts, left_out)
        if left_out or w not in self.opened:
            return mark
        return replace(
            mark,
            evidence_bits=max(mark.evidence_bits, EXTRACT_BITS),
            graph_bits=max(mark.graph_bits, EXTRACT_BITS),
        )

    def first_commit(self, mark: Mark) -> Commit | None:
        return first_commit(mark, self.found, self.sites, self.bits.pattern(mark.w))

    def _pieces(self, numbers: Set[int]) -> tuple[Piece, ...]:
        return tuple(piece for piece in self.found.pieces if piece.number in numbers)


def score_mark(
    w: int,
    pieces: tuple[Piece, ...],
    graph_bits: float,
    sites: FoundSites,
    counts: Counts,
    pattern: int,
    search_bits: float = 0.0,
) -> Mark:
    """Score the sites against `pattern`, and combine the result with the pieces' `graph_bits`.

    `search_bits` is log2 of the number of candidates, and is subtracted from the evidence. This
    function needs no key, so `check` can call it with the pattern from a proof.
    """
    branch_bits, count, is_chosen = score.strongest(counts, pattern)
    branches, weighed = BranchEvidence(), tuple[ScoredSite, ...]()
    if count is not None:
        weighed = score.scored_sites(sites, count, pattern)
        branches = BranchEvidence(
            sites=count.size,
            agreeing=count.size - count.misses(pattern),
            evidence_bits=max(0.0, branch_bits - search_bits),
            place=count.place,
            examples=score.examples(weighed),
            files=tuple(count.files) if is_chosen else (),
        )
    together = max(0.0, combined_bits(graph_bits, branch_bits) - search_bits)
    alone = max(0.0, graph_bits - search_bits)
    return Mark(w, pieces, pieces_needed(w), together, alone, branches, weighed)


def first_commit(mark: Mark, found: Scan, sites: FoundSites, pattern: int) -> Commit | None:
    """Return the earliest git commit in which some single file has clear evidence of the mark."""
    if not found.commits:
        return None
    ids = {each.id for each in mark.weighed}
    bits = dict.fromkeys((piece.location for piece in mark.pieces), _SIGN_OF_MARK_BITS)
    for location, in_file in sites.by_file.items():
        votes = {each: site.bit == bit_of(pattern, each) for each, site in in_file if each in ids}
        misses = len(votes) - sum(votes.values())
        bits.setdefault(location, score.tail_bits(len(votes), misses))
    # If no file has that much evidence, take the file that has the most.
    needed = min(_SIGN_OF_MARK_BITS, max(bits.values(), default=0.0))
    marked = [location for location in found.commits if 0 < needed <= bits.get(location, 0)]
    return found.first_commit(marked)


def combined_bits(graphs: float, branches: float) -> float:
    """Return the evidence for one candidate, given that of the pieces and that of the sites."""
    best = max(graphs, branches - _BRANCH_HANDICAP)
    if graphs and branches:  # Fisher's rule for two independent tests.
        both = graphs + branches
        best = max(best, both - log2(1 + both * log(2)) - _JOINT_HANDICAP)
    return best
