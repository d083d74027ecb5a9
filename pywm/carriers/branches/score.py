"""The score, which says how well the sites of a leak agree with one w.

Each w has a *pattern*, a long row of pseudo-random bits. A *slot* is one position in that row. Each
site belongs to one slot. The pattern's bit in that slot says which variant the site should have.
The slot is a *miss* if the site in the leak does not have that variant.

If w was not embedded, each slot is a miss with a chance of one half. Having very few misses is
therefore evidence for w. Evidence is measured in bits: b bits mean that an accident has a chance of
at most 2^-b.

## Places

A leak may be mixed with unmarked code. About half of that code's slots are misses, which can drown
the mark. pywm therefore scores several *places* separately, and keeps the best score. The whole
input is one place. So is each folder and each file that has enough slots.
For example, here is a leak in app/ that lies beside unmarked code in lib/:

    place            slots   misses   bits
    all the input      460      202    7.5
    lib/               400      200    0.0
    app/                60        2   49.2

Trying three places makes an accident three times as likely, so log2(3) bits are subtracted. The
score is 49.2 - 1.6 = 47.6 bits, which is enough: by default, sites alone have to give 43 bits.

## Sets of files

A few small leaked files may share a folder with unmarked code. Every place that holds all those
files then holds unmarked code too. pywm therefore also picks the files that agree best, and scores
them together as a *set*. There are far more possible sets than places, so more bits are subtracted
for a set. Say that there are 14 files, and that 4 of them have 20 slots each and no miss:

    80 slots without a miss                              80.0 bits
    log2(14), for choosing how many files to take        -3.8
    log2(1001), for choosing which 4 of the 14 files    -10.0
    `_SET_HANDICAP`                                      -6.0
    score                                                60.2 bits

Start reading at `strongest`, which scores the best place and the best set, and returns the higher
score. Its input is the *counts* from `count.py`, each of which summarises the sites of some files.
The score is for one w. If several values of w were tried, `watermark/evidence.py` lowers the score.
docs/format.md derives the bound.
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
"""The extra bits that are subtracted from the score of a set of files.

Scoring a set as well as the places adds to the risk of a false claim. Subtracting six bits makes
the added risk 64 times smaller.
"""
_WORTH_CHOOSING_BITS = 3
"""The least evidence that a file must add to join a set.

The bound on false claims does not depend on this number.
"""


@dataclass(frozen=True)
class Example:
    """One of the sites that were scored, for a report to show.

    Attributes:
        location: The file that holds the site, with `!` after each archive around it.
        function: The qualified name of the function that holds the site.
        kind: "arms" for the order of a branch's two arms, or "operands" for the order of a
            comparison's two operands.
        description: A text that identifies the site, such as "load | save". It is the same for both
            variants. It is made from the attribute names around the site.
        bit: The variant that was found. For "operands", True means `None is x`, and False means
            `x is None`. For "arms", False means that the arms are in the order of `description`,
            and True means that they are the other way round.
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
        sites: The number of sites that were scored. If one bit of w's pattern decides the variants
            of several sites, those sites count as one.
        agreeing: How many of the scored sites have the variant that w picks.
        evidence_bits: The strength of the evidence: b bits mean that the chance of an accident is
            at most 2^-b. The figure allows for every recipient, release and place that was tried.
        place: The folder or file that gave the strongest evidence. It is an empty string if that
            evidence came from the set in `files`, or from several inputs together.
        examples: A few of the scored sites, chosen for being easy to read. They need not agree.
        files: The set of files that gave the strongest evidence. It is empty if the strongest
            evidence came from one folder, one file or all the input.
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
    """The evidence, lowered for the number of places or sets that were tried."""
    counted: Count | None = None
    """The count that gave the evidence, or None if there is no such count."""
    is_chosen: bool = False
    """True if the count is of a chosen set of files, and False if it is of a place."""


class ScoredSite(NamedTuple):
    """One of the sites that were scored, and whether it agrees with the pattern."""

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
    """Return the score of the place that agrees best, lowered for the number of places."""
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

    The set grows by one file at a time, starting with the best file. The set is scored after each
    addition, and the highest score is returned. This greedy search may overlook a better set. The
    bound on false claims still holds, because the score is lowered as if every set had been tried.
    """
    promising = []
    for count in counts.files:
        bits = tail_bits(count.size, count.misses(pattern))
        if bits >= _WORTH_CHOOSING_BITS:
            promising.append((bits, count))
    promising.sort(key=lambda scored: -scored[0])

    # The sites of a file vote for a 0 or a 1 in each of the file's slots. `ones` is a mask of the
    # slots where some chosen file voted for 1, and `zeros` of those where one voted for 0.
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

    A result of b means that the chance of so few misses is at most 2^-b. For example, take 60
    tosses. No miss gives 60 bits, 2 misses give 49.2 bits, and 30 misses give 0 bits.
    """
    hits = tosses - misses
    if hits <= misses:
        return 0.0
    # The chance is the sum of C(tosses, m) / 2^tosses for m = misses, ..., 0. The ratio of each
    # term to the previous term is at most misses / (hits + 1). A geometric series therefore bounds
    # the sum.
    return max(0.0, tosses - _log2_choose(tosses, misses) + log2(1 - misses / (hits + 1)))


def bits_to_choose(chosen: int, among: int) -> float:
    """Return the bits to subtract for having picked a set of `chosen` files out of `among`."""
    return log2(among) + _log2_choose(among, chosen)


def _log2_choose(many: int, few: int) -> float:
    """Return log2 of the binomial coefficient C(many, few)."""
    if few in (0, many):
        return 0.0
    return (lgamma(many + 1) - lgamma(few + 1) - lgamma(many - few + 1)) / log(2)


def scored_sites(found: FoundSites, count: Count, pattern: int) -> tuple[ScoredSite, ...]:
    """Return one site to represent each slot of `count`, for a report to list.

    If the sites of a slot have different bits, a site with the bit of the majority is returned.
    """
    by_slot: dict[int, ScoredSite] = {}
    selection = count.selection
    sites = [(location, *pair) for location in count.files for pair in found.by_file[location]]
    maybe_fixed = {site_id for _, site_id, site in sites if (site_id, site.bit) in selection.fixed}
    maybe_fixed |= selection.doubled
    # Sort the sites in `maybe_fixed` last, because they might not be part of the mark.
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
