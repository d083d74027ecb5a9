"""Counting the sites of a search by file and by folder. No count depends on any w."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence, Set
from functools import cache, partial
from typing import NamedTuple

from pywm.base.threshold import DEFAULT_THRESHOLD, Threshold
from pywm.carriers.branches.bits import site_id, slot
from pywm.carriers.branches.read import Site

Variant = tuple[int, bool]
"""A site's id and its bit."""

_SMALLEST_FILE = 3
"""Fewer sites than this add less to a set of files than choosing the file costs."""
_SEPARATOR = re.compile(r"[/\\!]|\.(?!pyc?$)")  # Frozen programs name their modules with dots.


class Selection(NamedTuple):
    """The sites that can carry the mark of one release."""

    ids: frozenset[int] | None = None
    """None stands for all, where no ledger says which were set."""
    fixed: frozenset[Variant] = frozenset()
    """Variants that a release ships to all its recipients. They count against nobody."""
    doubled: frozenset[int] = frozenset()
    """A proof has these in place of `fixed`: ids that are fixed somewhere, without their bits."""

    def has(self, site_id: int) -> bool:
        return self.ids is None or site_id in self.ids


class Count(NamedTuple):
    """Some files' sites as two masks, with one bit for each slot."""

    place: str
    """The file or folder. It is empty for all the input, and for a chosen set of files."""
    files: Sequence[str]
    selection: Selection
    slots: int
    bits: int
    size: int

    def misses(self, pattern: int) -> int:
        return ((pattern ^ self.bits) & self.slots).bit_count()


class Counts(NamedTuple):
    """All that is tried for one candidate. Equal counts are one try."""

    places: Sequence[Count] = ()
    """All the input, and each folder and file that could prove a mark. The largest comes first."""
    files: Sequence[Count] = ()
    """What sets of files are chosen from."""
    place_count: int = 0
    file_count: int = 0
    """The bound pays for these many, even where some were passed over."""


class FoundSites:
    """The sites of a search, with the ids that one key gives them."""

    def __init__(
        self,
        sites: Mapping[str, Sequence[Site]],
        id_key: bytes,
        threshold: Threshold = DEFAULT_THRESHOLD,
    ) -> None:
        identify = cache(partial(site_id, id_key=id_key))
        self.ids: set[int] = set()
        self.by_file: dict[str, list[tuple[int, Site]]] = {}
        self._variants: dict[str, list[Variant]] = {}
        for location, found in sites.items():
            ids = [identify(site.description) for site in found]
            self.ids.update(ids)
            self.by_file[location] = list(zip(ids, found, strict=True))
            self._variants[location] = list(zip(ids, (site.bit for site in found), strict=True))
        self._places = cache(partial(count_places, self._variants, threshold=threshold))
        self._file_counts = cache(self._count_files)

    def counts(self, ids: Set[int] | None = None) -> Counts:
        return self.counts_for([Selection(None if ids is None else frozenset(ids))])

    def counts_for(self, selections: Collection[Selection]) -> Counts:
        """Return the counts for a recipient who has these releases."""
        places = _distinct(count for selection in selections for count in self._places(selection))
        files = _distinct(self._file_counts(_union(selections)))
        return Counts(places, files, len(places), len(files))

    def _count_files(self, selection: Selection) -> list[Count]:
        counts = (_count(name, [name], self._variants, selection) for name in self._variants)
        return [count for count in counts if count.size >= _SMALLEST_FILE]


def count_places(
    variants: Mapping[str, Collection[Variant]], selection: Selection, threshold: Threshold
) -> list[Count]:
    """Other code around a leak can drown it in the whole, but not in its own folder."""
    selected: dict[str, list[Variant]] = {}
    below: dict[str, list[str]] = defaultdict(list)
    for location, found in variants.items():
        selected[location] = [variant for variant in found if selection.has(variant[0])]
        if selected[location]:
            for place in _places_of(location):
                below[place].append(location)
    # Of the places that hold the same files, the innermost is kept.
    innermost = {tuple(files): place for place, files in below.items()}
    counts = []
    for files, place in innermost.items():
        is_whole = len(files) == len(below[""])
        if is_whole or sum(len(selected[file]) for file in files) >= threshold.branch_bits:
            count = _count(place, files, selected, selection)
            if count.size >= (1 if is_whole else threshold.branch_bits):
                counts.append(count)
    return _distinct(counts)


def _union(selections: Collection[Selection]) -> Selection:
    if len(selections) == 1:
        return next(iter(selections))
    sets = [selection.ids for selection in selections if selection.ids is not None]
    fixed = frozenset.intersection(*(selection.fixed for selection in selections))
    return Selection(frozenset[int]().union(*sets) if sets else None, fixed)


def _count(
    place: str,
    files: Sequence[str],
    variants: Mapping[str, Collection[Variant]],
    selection: Selection,
) -> Count:
    """Give each slot the bit of most of its sites, and drop ties.

    An id is left out if any of its sites here has a fixed variant. A doubled id counts only in a
    slot that no other id decides, and only if its sites there all have the same bit.
    """
    found = [variant for file in files for variant in variants[file]]
    left_out = {found_id for found_id, _ in selection.fixed.intersection(found)}
    leads: Counter[int] = Counter()
    doubled: dict[int, set[bool]] = defaultdict(set)
    for found_id, bit in found:
        if found_id in left_out or not selection.has(found_id):
            continue
        if found_id in selection.doubled:
            doubled[slot(found_id)].add(bit)
        else:
            leads[slot(found_id)] += 1 if bit else -1
    for index, seen in doubled.items():
        if index not in leads and len(seen) == 1:
            leads[index] = 1 if True in seen else -1
    slots = sum(1 << index for index, lead in leads.items() if lead)
    bits = sum(1 << index for index, lead in leads.items() if lead > 0)
    return Count(place, files, selection, slots, bits, slots.bit_count())


def _distinct(counts: Iterable[Count]) -> list[Count]:
    by_content = {(count.slots, count.bits): count for count in counts}
    return sorted(by_content.values(), key=lambda count: -count.size)


def _places_of(location: str) -> Iterator[str]:
    yield ""
    for separator in _SEPARATOR.finditer(location[:-1]):
        yield location[: separator.end()]
    yield location
