"""How well the sites that a search found agree with a w. docs/format.md derives the bound."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from math import lgamma, log, log2
from typing import NamedTuple

from pywm.carriers.branches.bits import bit_of, slot
from pywm.carriers.branches.count import FoundSites, Tallies, Tally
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
    """How many different sites were weighed."""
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
    """With every tally that was tried allowed for."""
    tally: Tally | None = None
    is_chosen: bool = False
    """Whether the tally is of a chosen set of files."""


class WeighedSite(NamedTuple):
    location: str
    site: Site
    id: int
    agrees: bool

    def as_example(self) -> Example:
        site = self.site
        facts = site.function, site.kind, site.description, site.bit
        return Example(self.location, *facts, self.agrees, site.line)


def strongest(tallies: Tallies, pattern: int) -> Strongest:
    place = _strongest_place(tallies, pattern)
    chosen = _strongest_set(tallies, pattern)
    return chosen if chosen.bits > place.bits else place


def _strongest_place(tallies: Tallies, pattern: int) -> Strongest:
    if not tallies.places:
        return Strongest()
    most, best = 0.0, tallies.places[0]
    for tally in tallies.places:
        bits = tail_bits(tally.size, tally.misses(pattern))
        if bits > most:
            most, best = bits, tally
    return Strongest(max(0.0, most - log2(tallies.place_count)), best)


def _strongest_set(tallies: Tallies, pattern: int) -> Strongest:
    """Gather the files that agree best, for a leak that shares its folder with other code.

    The bound pays for every set of that size, so any way of choosing is sound.
    """
    promising = []
    for tally in tallies.files:
        bits = tail_bits(tally.size, tally.misses(pattern))
        if bits >= _WORTH_CHOOSING_BITS:
            promising.append((bits, tally))
    promising.sort(key=lambda each: -each[0])

    best, chosen, ones, zeros = Strongest(), [], 0, 0
    for _, tally in promising:
        unseen = tally.slots & ~(ones | zeros)
        misses = ((pattern ^ tally.bits) & unseen).bit_count()
        if tail_bits(unseen.bit_count(), misses) < _WORTH_CHOOSING_BITS:
            continue
        chosen.append(tally.place)
        ones |= tally.bits
        zeros |= tally.slots ^ tally.bits
        slots = ones ^ zeros  # A slot on which the files differ is dropped.
        together = Tally("", tuple(chosen), tally.selection, slots, ones & slots, slots.bit_count())
        tries = bits_to_choose(len(chosen), among=tallies.file_count)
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


def weighed_sites(found: FoundSites, tally: Tally, pattern: int) -> tuple[WeighedSite, ...]:
    """Return one site for each slot of `tally`, spelled as the tally has it."""
    by_slot: dict[int, WeighedSite] = {}
    selection = tally.selection
    sites = [(location, *pair) for location in tally.files for pair in found.by_file[location]]
    doubtful = {site_id for _, site_id, site in sites if (site_id, site.bit) in selection.fixed}
    doubtful |= selection.doubled
    # An id that may be a fixed one stands for its slot only where there is no other.
    for location, site_id, site in sorted(sites, key=lambda item: item[1] in doubtful):
        if slot(site_id) in by_slot or (site_id, site.bit) in selection.fixed:
            continue
        is_counted = selection.has(site_id) and bit_of(tally.slots, site_id)
        if is_counted and site.bit == bit_of(tally.bits, site_id):
            agrees = site.bit == bit_of(pattern, site_id)
            by_slot[slot(site_id)] = WeighedSite(location, site, site_id, agrees)
    return tuple(by_slot.values())


def examples(sites: Sequence[WeighedSite]) -> tuple[Example, ...]:
    """Return a few of `sites`, chosen for being easy to read, agreeing or not."""
    chosen = []
    for kind in ("arms", "operands"):
        of_kind = [each for each in sites if each.site.kind == kind]
        chosen += sorted(of_kind, key=_plainest)[:_EXAMPLES_OF_EACH_KIND]
    return tuple(each.as_example() for each in chosen)


def _plainest(weighed: WeighedSite) -> tuple[int, int]:
    description = weighed.site.description
    names = {word for word in description.split() if word.isidentifier()}
    return description.count("(") - len(names), weighed.id
