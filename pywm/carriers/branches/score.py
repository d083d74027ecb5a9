"""How well the sites that a search found agree with a w. docs/format.md derives the bound."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from math import lgamma, log, log2
from typing import NamedTuple

from pywm.carriers.branches.bits import bit_of, slot
from pywm.carriers.branches.count import Count, Counts, FoundSites
from pywm.carriers.branches.read import Kind, Site

_EXAMPLES_OF_EACH_KIND = 3
_SET_HANDICAP = 6
"""Sets of files get 2^-6 as much of the allowed error as places do."""
_WORTH_CHOOSING_BITS = 3


@dataclass(frozen=True)
class Example:
    location: str
    function: str
    kind: Kind
    description: str
    bit: bool
    agrees: bool
    line: int | None = None


@dataclass(frozen=True)
class BranchEvidence:
    sites: int = 0
    """How many different sites were scored."""
    agreeing: int = 0
    evidence_bits: float = 0.0
    """As for a whole mark, with every recipient, release and place tried allowed for."""
    place: str = ""
    """The folder or file that gave the strongest evidence, or nothing for all the input."""
    examples: tuple[Example, ...] = ()
    files: tuple[str, ...] = ()
    """In place of `place`, a set of files that were picked out from among others."""


class Strongest(NamedTuple):
    bits: float = 0.0
    """With every count that was tried allowed for."""
    counted: Count | None = None
    is_chosen: bool = False
    """Whether the count is of a chosen set of files."""


class ScoredSite(NamedTuple):
    location: str
    site: Site
    id: int
    agrees: bool

    def as_example(self) -> Example:
        site = self.site
        facts = site.function, site.kind, site.description, site.bit
        return Example(self.location, *facts, self.agrees, site.line)


def strongest(counts: Counts, pattern: int) -> Strongest:
    place = _strongest_place(counts, pattern)
    chosen = _strongest_set(counts, pattern)
    return chosen if chosen.bits > place.bits else place


def _strongest_place(counts: Counts, pattern: int) -> Strongest:
    if not counts.places:
        return Strongest()
    most, best = 0.0, counts.places[0]
    for count in counts.places:
        bits = tail_bits(count.size, count.misses(pattern))
        if bits > most:
            most, best = bits, count
    return Strongest(max(0.0, most - log2(counts.place_count)), best)


def _strongest_set(counts: Counts, pattern: int) -> Strongest:
    """Gather the files that agree best, for a leak that shares its folder with other code.

    The bound pays for every set of that size, so any way of choosing is sound.
    """
    promising = []
    for count in counts.files:
        bits = tail_bits(count.size, count.misses(pattern))
        if bits >= _WORTH_CHOOSING_BITS:
            promising.append((bits, count))
    promising.sort(key=lambda scored: -scored[0])

    best, chosen, ones, zeros = Strongest(), [], 0, 0
    for _, count in promising:
        unseen = count.slots & ~(ones | zeros)
        misses = ((pattern ^ count.bits) & unseen).bit_count()
        if tail_bits(unseen.bit_count(), misses) < _WORTH_CHOOSING_BITS:
            continue
        chosen.append(count.place)
        ones |= count.bits
        zeros |= count.slots ^ count.bits
        slots = ones ^ zeros  # A slot on which the files differ is dropped.
        together = Count("", tuple(chosen), count.selection, slots, ones & slots, slots.bit_count())
        tries = bits_to_choose(len(chosen), among=counts.file_count)
        bits = tail_bits(together.size, together.misses(pattern)) - tries - _SET_HANDICAP
        if bits > best.bits:
            best = Strongest(bits, together, is_chosen=True)
    return best


@cache
def tail_bits(tosses: int, misses: int) -> float:
    """Return b, where 2^-b bounds the chance that a fair coin misses this seldom or less."""
    hits = tosses - misses
    if hits <= misses:
        return 0.0
    # Each further term of the tail is at most misses / (hits + 1) of the one before.
    return max(0.0, tosses - _log2_choose(tosses, misses) + log2(1 - misses / (hits + 1)))


def bits_to_choose(chosen: int, among: int) -> float:
    """Return what it costs to pick how many files to take, and then which."""
    return log2(among) + _log2_choose(among, chosen)


def _log2_choose(many: int, few: int) -> float:
    if few in (0, many):
        return 0.0
    return (lgamma(many + 1) - lgamma(few + 1) - lgamma(many - few + 1)) / log(2)


def scored_sites(found: FoundSites, count: Count, pattern: int) -> tuple[ScoredSite, ...]:
    """Return one site for each slot of `count`, with the bit that the count gives it."""
    by_slot: dict[int, ScoredSite] = {}
    selection = count.selection
    sites = [(location, *pair) for location in count.files for pair in found.by_file[location]]
    doubtful = {site_id for _, site_id, site in sites if (site_id, site.bit) in selection.fixed}
    doubtful |= selection.doubled
    # An id that may be a fixed one stands for its slot only where there is no other.
    for location, site_id, site in sorted(sites, key=lambda item: item[1] in doubtful):
        if slot(site_id) in by_slot or (site_id, site.bit) in selection.fixed:
            continue
        is_counted = selection.has(site_id) and bit_of(count.slots, site_id)
        if is_counted and site.bit == bit_of(count.bits, site_id):
            agrees = site.bit == bit_of(pattern, site_id)
            by_slot[slot(site_id)] = ScoredSite(location, site, site_id, agrees)
    return tuple(by_slot.values())


def examples(sites: Sequence[ScoredSite]) -> tuple[Example, ...]:
    """Return a few of `sites`, chosen for being easy to read, agreeing or not."""
    chosen = []
    for kind in ("arms", "operands"):
        of_kind = [scored for scored in sites if scored.site.kind == kind]
        chosen += sorted(of_kind, key=_plainest)[:_EXAMPLES_OF_EACH_KIND]
    return tuple(scored.as_example() for scored in chosen)


def _plainest(scored: ScoredSite) -> tuple[int, int]:
    description = scored.site.description
    names = {word for word in description.split() if word.isidentifier()}
    return description.count("(") - len(names), scored.id
