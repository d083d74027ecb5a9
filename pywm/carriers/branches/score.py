"""The score: how well the sites that a search found agree with the pattern of one w.

If w was not embedded, its pattern is unrelated to the files. Each slot (see `bits.py`) then agrees
with the files or *misses*, like the toss of a fair coin. The less likely so few misses are by
chance, the stronger the evidence for w. Evidence is in bits: b bits mean a chance of at most 2^-b.

Unmarked code around a leak agrees only half of the time, and drowns the mark. So pywm scores
several *places*: all the input, and each folder and file that is large enough. The best place wins.
Each place is one more chance of an accident, so trying T places costs log2(T) bits. For example,
take a leak in app/ that lies beside unmarked code in lib/:

    place            slots   misses   bits
    all the input      460      202    7.5
    lib/               400      200    0.0
    app/                60        2   49.2

The score is 49.2 - log2(3) = 47.6 bits, which passes the default threshold of 43.

Small leaked files can also share a folder with other code. So pywm tries a *set* of the files that
agree best, too. That set is picked by looking at the pattern, so its score is lowered to allow for
every set that could have been picked. Say that 4 of 14 files have 20 slots each, with no miss.
Together they give 80 bits. Choosing the set's size, out of 14, costs 3.8 bits. Choosing its 4 files
costs 10.0, and `_SET_HANDICAP` costs 6. That leaves 60.2.

Start with `strongest`, which returns the better of the two scores. `count.py` prepares its input.
The caller still has to subtract log2 of the number of recipients that it tries. docs/format.md
derives the bound.
"""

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
"""The bits that a set of files pays besides the cost of choosing it.

A false claim from a set is then at most 1/64 as likely as one from a place.
"""
_WORTH_CHOOSING_BITS = 3
"""The least evidence that a file must add to join a set. Any value keeps the bound sound."""


@dataclass(frozen=True)
class Example:
    """One of the sites that were scored, for a report to show.

    Attributes:
        location: The file that holds the site, with `!` after each archive around it.
        function: The qualified name of the function that holds the site.
        kind: "arms" for the order of a branch's two arms, or "operands" for the order of a
            comparison's two operands.
        description: The attribute names near the site, which identify it in either variant.
        bit: The variant that was found. For arms, True means that the code has them in the opposite
            order to `description`. For operands, True means that the literal comes first.
        agrees: True if the variant that was found is the one that w picks.
        line: The site's line number, or None if the code has none for it.
    """

    location: str
    function: str
    kind: Kind
    description: str
    bit: bool
    agrees: bool
    line: int | None = None


@dataclass(frozen=True)
class BranchEvidence:
    """How well the branch sites of some files agree with one w.

    A site is a test that can be written in two variants, such as `x is None` and `None is x`. The
    key and w pick a variant for each site. In unrelated code, about half of the sites agree.

    Attributes:
        sites: The number of sites that were scored. Sites that follow the same bit of w's pattern
            count as one.
        agreeing: How many of the scored sites have the variant that w picks.
        evidence_bits: The strength of the evidence: b bits mean that the chance of an accident is
            at most 2^-b. The figure allows for every recipient, release and place that was tried.
        place: The folder or file that gave the strongest evidence. An empty string stands for
            all the input, unless `files` is given.
        examples: A few of the scored sites, chosen for being easy to read. They need not agree.
        files: The files that gave the strongest evidence together, if they were picked out from
            among other files. Otherwise it is empty.
    """

    sites: int = 0
    agreeing: int = 0
    evidence_bits: float = 0.0
    place: str = ""
    examples: tuple[Example, ...] = ()
    files: tuple[str, ...] = ()


class Strongest(NamedTuple):
    """The best score of one pattern, and the count that gave it."""

    bits: float = 0.0
    """The evidence, after paying for every place or set that was tried."""
    counted: Count | None = None
    """The count that gave the evidence, or None if there is no such count."""
    is_chosen: bool = False
    """True if the count is of a chosen set of files, and False if it is of a place."""


class ScoredSite(NamedTuple):
    """A site that stands for one slot of a count, and whether it agrees with the pattern."""

    location: str
    site: Site
    id: int
    agrees: bool

    def as_example(self) -> Example:
        site = self.site
        facts = site.function, site.kind, site.description, site.bit
        return Example(self.location, *facts, self.agrees, site.line)


def strongest(counts: Counts, pattern: int) -> Strongest:
    """Return the score of the best place or of the best set of files, whichever is higher."""
    place = _strongest_place(counts, pattern)
    chosen = _strongest_set(counts, pattern)
    return chosen if chosen.bits > place.bits else place


def _strongest_place(counts: Counts, pattern: int) -> Strongest:
    """Return the score of the place that agrees best, less the cost of trying every place."""
    if not counts.places:
        return Strongest()
    most, best = 0.0, counts.places[0]
    for count in counts.places:
        bits = tail_bits(count.size, count.misses(pattern))
        if bits > most:
            most, best = bits, count
    return Strongest(max(0.0, most - log2(counts.place_count)), best)


def _strongest_set(counts: Counts, pattern: int) -> Strongest:
    """Return the score of the files that agree best, taken together.

    Files join the set one at a time, the best first, and the highest score on the way is kept. The
    score pays for every possible set of the same size, so any way of choosing is sound.
    """
    promising = []
    for count in counts.files:
        bits = tail_bits(count.size, count.misses(pattern))
        if bits >= _WORTH_CHOOSING_BITS:
            promising.append((bits, count))
    promising.sort(key=lambda scored: -scored[0])

    # `ones` has the slots in which some chosen file has a 1, and `zeros` likewise for a 0.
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
    """Return the evidence, in bits, of having only `misses` misses in `tosses` tosses of a coin.

    A result of b means that a fair coin does as well or better with a chance of at most 2^-b. So 60
    tosses give 60 bits with no miss, 49.2 bits with 2 misses, and 0 bits with 30.
    """
    hits = tosses - misses
    if hits <= misses:
        return 0.0
    # The chance is the sum of C(tosses, m) / 2^tosses for m = misses, ..., 0. Each term is at most
    # misses / (hits + 1) of the one before, so a geometric series bounds the sum.
    return max(0.0, tosses - _log2_choose(tosses, misses) + log2(1 - misses / (hits + 1)))


def bits_to_choose(chosen: int, among: int) -> float:
    """Return the cost, in bits, of picking the size of a set of files and then its members."""
    return log2(among) + _log2_choose(among, chosen)


def _log2_choose(many: int, few: int) -> float:
    """Return log2 of the binomial coefficient C(many, few)."""
    if few in (0, many):
        return 0.0
    return (lgamma(many + 1) - lgamma(few + 1) - lgamma(many - few + 1)) / log(2)


def scored_sites(found: FoundSites, count: Count, pattern: int) -> tuple[ScoredSite, ...]:
    """Return one site for each slot of `count`, in the variant that the count has for that slot."""
    by_slot: dict[int, ScoredSite] = {}
    selection = count.selection
    sites = [(location, *pair) for location in count.files for pair in found.by_file[location]]
    maybe_fixed = {site_id for _, site_id, site in sites if (site_id, site.bit) in selection.fixed}
    maybe_fixed |= selection.doubled
    # To represent a slot, prefer a site whose variant is not the same in every copy.
    for location, site_id, site in sorted(sites, key=lambda item: item[1] in maybe_fixed):
        if slot(site_id) in by_slot or (site_id, site.bit) in selection.fixed:
            continue
        is_counted = selection.has(site_id) and bit_of(count.slots, site_id)
        if is_counted and site.bit == bit_of(count.bits, site_id):
            agrees = site.bit == bit_of(pattern, site_id)
            by_slot[slot(site_id)] = ScoredSite(location, site, site_id, agrees)
    return tuple(by_slot.values())


def examples(sites: Sequence[ScoredSite]) -> tuple[Example, ...]:
    """Return a few sites of each kind that are easy to read, whether or not they agree."""
    chosen = []
    for kind in ("arms", "operands"):
        of_kind = [scored for scored in sites if scored.site.kind == kind]
        chosen += sorted(of_kind, key=_reading_effort)[:_EXAMPLES_OF_EACH_KIND]
    return tuple(scored.as_example() for scored in chosen)


def _reading_effort(scored: ScoredSite) -> tuple[int, int]:
    """Return a sort key that puts sites with many names and few nested branches first."""
    description = scored.site.description
    names = {word for word in description.split() if word.isidentifier()}
    return description.count("(") - len(names), scored.id
