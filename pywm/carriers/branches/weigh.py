"""How well the sites that a search found agree with a w. docs/format.md derives the bound."""

import re
from collections import Counter, defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from math import lgamma, log, log2
from typing import NamedTuple

from pywm.carriers.branches.bits import Bits, bit_of, slot
from pywm.carriers.branches.read import Kind, Site

CERTAIN_BITS = 43
"""Branches alone prove a mark from here. That fits in what the graphs leave of 2^-40."""

_MOST_EXAMPLES = 6
_SEPARATOR = re.compile(r"[/\\!]|\.(?!pyc?$)")  # Frozen programs name their modules with dots.


class Tally(NamedTuple):
    """The sites below one place, as one bit for each slot on which most of them agree."""

    place: str
    slots: int
    bits: int
    size: int
    ids: Container[int] | None
    """The only sites that were counted, where a ledger says which the release has."""


@dataclass(frozen=True)
class Example:
    location: str
    function: str
    kind: Kind
    description: str
    bit: bool
    agrees: bool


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


class Scales:
    """The sites of a search, by module, under one key."""

    def __init__(self, sites: Mapping[str, Sequence[Site]], bits: Bits) -> None:
        self.bits = bits
        site_id = cache(bits.site_id)
        self._modules = {
            location: [(site_id(site.description), site) for site in found]
            for location, found in sites.items()
        }

    def tallies(self, ids: Container[int] | None = None) -> list[Tally]:
        """Tally all the input, and each folder and file that could prove a mark. Largest first.

        Other code around a leak can drown it in the whole, but not in its own folder.
        """
        votes: dict[str, Counter[int]] = defaultdict(Counter)
        for location, found in self._modules.items():
            own: Counter[int] = Counter()
            for site_id, site in found:
                if ids is None or site_id in ids:
                    own[slot(site_id)] += 1 if site.bit else -1
            for place in _places(location) if own else ():
                votes[place].update(own)
        distinct = {
            (tally.slots, tally.bits): tally
            for place, counts in votes.items()
            if not place or len(counts) >= CERTAIN_BITS
            if (tally := _tally(place, counts, ids)).size
        }
        return sorted(distinct.values(), key=lambda tally: -tally.size)

    def examples(self, tally: Tally, w: int) -> tuple[Example, ...]:
        """Return a few of the sites in `tally`, chosen for being easy to read, agreeing or not."""
        pattern, ids = self.bits.pattern(w), tally.ids
        by_kind: dict[Kind, dict[int, Example]] = {"arms": {}, "operands": {}}
        for location, found in self._modules.items():
            for site_id, site in found if tally.place in _places(location) else ():
                if (ids is None or site_id in ids) and bit_of(tally.slots, site_id):
                    agrees = site.bit == bit_of(pattern, site_id)
                    fields = site.function, site.kind, site.description, site.bit
                    by_kind[site.kind].setdefault(site_id, Example(location, *fields, agrees))
        return tuple(
            example
            for examples in by_kind.values()
            for _, example in sorted(examples.items(), key=_plainest)[: _MOST_EXAMPLES // 2]
        )


def strongest(tallies: Sequence[Tally], pattern: int) -> tuple[float, int, int]:
    """Return the evidence for `pattern`, allowing for all `tallies`; the best one; its misses."""
    best = 0.0, 0, 0
    for index, (_, slots, bits, size, _) in enumerate(tallies):
        misses = ((pattern ^ bits) & slots).bit_count()
        if (evidence := tail_bits(size, misses)) > best[0] or not index:
            best = evidence, index, misses
    return max(0.0, best[0] - log2(len(tallies))), best[1], best[2]


@cache
def tail_bits(tosses: int, misses: int) -> float:
    """Return b, where 2^-b bounds the chance that a fair coin misses this seldom or less."""
    hits = tosses - misses
    if hits <= misses:
        return 0.0
    ways = (lgamma(tosses + 1) - lgamma(hits + 1) - lgamma(misses + 1)) / log(2) if misses else 0
    # Each further term of the tail is at most misses / (hits + 1) of the one before.
    return max(0.0, tosses - ways + log2(1 - misses / (hits + 1)))


def _places(location: str) -> Iterator[str]:
    yield ""
    yield from (location[: each.end()] for each in _SEPARATOR.finditer(location))
    yield location


def _tally(place: str, votes: Counter[int], ids: Container[int] | None) -> Tally:
    slots = sum(1 << each for each, lead in votes.items() if lead)
    bits = sum(1 << each for each, lead in votes.items() if lead > 0)
    return Tally(place, slots, bits, slots.bit_count(), ids)


def _plainest(item: tuple[int, Example]) -> tuple[int, int]:
    site_id, example = item
    names = {word for word in example.description.split() if word.isidentifier()}
    return example.description.count("(") - len(names), site_id
