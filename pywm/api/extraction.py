"""`pywm.extract` and `pywm.verify`."""

from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter

from pywm.arguments import Paths, Progress, as_key, quiet
from pywm.carriers.graphs.combine import BLIND_BITS, CERTAIN_BITS, Pool
from pywm.carriers.graphs.pieces import GRAPH_BITS, check_w, pieces_needed
from pywm.key import Key
from pywm.searching.scanning import Piece, Scan, scan

_number = attrgetter("number")


@dataclass(frozen=True)
class Mark:
    """A number and the evidence for it."""

    w: int
    pieces: tuple[Piece, ...]
    needed: int
    """How many different pieces it takes to read w without knowing it."""
    evidence_bits: float
    """The chance that this evidence is an accident is at most 2 ** -evidence_bits."""

    @property
    def distinct(self) -> int:
        """How many different pieces were found."""
        return len({piece.number for piece in self.pieces})


@dataclass(frozen=True)
class Extraction:
    marks: tuple[Mark, ...]
    scan: Scan
    authenticated: bool = True
    gave_up: bool = False
    """Whether there was too much junk to try every combination of pieces."""

    @property
    def values(self) -> list[int]:
        """Each w that was found."""
        return [mark.w for mark in self.marks]

    def __bool__(self) -> bool:
        return bool(self.marks)


@dataclass(frozen=True)
class Verification:
    mark: Mark
    """The claimed w, with whatever evidence there is, which may be none."""
    scan: Scan

    @property
    def matched(self) -> bool:
        return self.mark.evidence_bits >= CERTAIN_BITS

    def __bool__(self) -> bool:
        return self.matched


def extract(
    paths: Paths,
    *,
    key: Key | str | None = None,
    plain: bool = False,
    jobs: int = 1,
    progress: Progress = quiet,
) -> Extraction:
    """Find every mark made with `key` in files, folders, archives or programs."""
    if plain:
        found = scan(paths, None, jobs, progress)
        by_number = groupby(sorted(found.graphs, key=_number), key=_number)
        marks = (Mark(w, tuple(pieces), 1, 0.0) for w, pieces in by_number)
        return Extraction(tuple(marks), found, authenticated=False)
    key = as_key(key)
    return open_marks(scan(paths, GRAPH_BITS, jobs, progress), key)


def verify(
    paths: Paths, w: int, *, key: Key | str | None = None, jobs: int = 1, progress: Progress = quiet
) -> Verification:
    """Test the claim that `paths` carry `w`. This takes fewer pieces than `extract` does."""
    check_w(w)
    key = as_key(key)
    found = scan(paths, GRAPH_BITS, jobs, progress)
    pool = pool_of(found, key)
    return Verification(mark_in(found, pool, w, pool.evidence_bits(w)), found)


def open_marks(found: Scan, key: Key) -> Extraction:
    pool = pool_of(found, key)
    marks = tuple(mark_in(found, pool, w, BLIND_BITS) for w in pool.open())
    return Extraction(marks, found, gave_up=pool.gave_up)


def pool_of(found: Scan, key: Key) -> Pool:
    return Pool((piece.number for piece in found.graphs), key)


def mark_in(found: Scan, pool: Pool, w: int, evidence_bits: float) -> Mark:
    numbers = pool.matching(w)
    pieces = tuple(piece for piece in found.graphs if piece.number in numbers)
    return Mark(w, pieces, pieces_needed(w), evidence_bits)
