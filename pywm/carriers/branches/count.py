"""Counts, which summarise the sites of a leak so that they can be scored.

Each site has a *bit*, which says which of its two variants was found. Each site also belongs to a
*slot*, as `bits.py` explains.

A *count* summarises the sites of one *place*, which is a file, a folder or all the input. The count
holds one bit for each slot that those sites belong to. Repeated code adds no evidence, since its
sites fall into the same slots again.

If a slot has several sites, they vote. Three sites with the bits 1, 1 and 0 give the slot a 1. If
the vote is tied, the slot is left out.

A count does not depend on w. pywm can therefore make the counts once, and score them against every
recipient. The bound on false claims also relies on this independence. Start reading at
`FoundSites`.
"""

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
"""The fewest slots that a file needs, if `score.py` is to include it in a set of files.

A smaller file cannot add enough evidence to be worth picking.
"""
_SEPARATOR = re.compile(r"[/\\!]|\.(?!pyc?$)")
"""A regex for the characters that split a location into places.

The characters are a slash, the `!` that follows the name of an archive, and a dot. The dot is
needed for frozen programs. Their modules have names such as "app.cli", where "app" is a package.
"""


class Selection(NamedTuple):
    """The sites that count as evidence for the mark of one release."""

    ids: frozenset[int] | None = None
    """The ids of the sites that carry the mark in this release, as the ledger lists them.

    None means that there is no such list, and selects all sites.
    """
    fixed: frozenset[Variant] = frozenset()
    """The variants that are the same in every copy of some release, and so are not evidence."""
    doubled: frozenset[int] = frozenset()
    """The ids that belong to two sites of the release, one marked and one unmarked.

    Two sites get the same id if the code around them looks alike. If a leak has a site with such an
    id, it may be the unmarked site, so it is weak evidence. Only `check` sets this field.
    """

    def has(self, site_id: int) -> bool:
        return self.ids is None or site_id in self.ids


class Count(NamedTuple):
    """The result of the vote in each slot, for the sites of some files."""

    place: str
    """The innermost file or folder that holds all of `files`.

    It is empty if the files have no folder in common, or if `score.py` picked them as a set.
    """
    files: Sequence[str]
    selection: Selection
    slots: int
    """A bit mask of the slots that have a result. The others have no site, or a tied vote."""
    bits: int
    """A bit mask of the slots whose result is 1."""
    size: int
    """The number of slots that have a result."""

    def misses(self, pattern: int) -> int:
        """Return the number of slots whose result differs from `pattern`."""
        return ((pattern ^ self.bits) & self.slots).bit_count()


class Counts(NamedTuple):
    """All the counts of a leak, ready to be scored. Equal counts are listed once."""

    places: Sequence[Count] = ()
    """The counts of all the input, and of each folder and file that could prove a mark alone.

    The largest count comes first.
    """
    files: Sequence[Count] = ()
    """The counts of single files, from which a set of files is chosen."""
    place_count: int = 0
    """The number of places. The score is lowered by log2 of this number.

    To save time, a caller may remove some counts from `places`. This number then stays the same.
    """
    file_count: int = 0
    """The original length of `files`. It stays the same if a caller shortens `files`."""


class FoundSites:
    """The sites that a search found, with the ids that one key gives them."""

    def __init__(
        self,
        sites: Mapping[str, Sequence[Site]],
        id_key: bytes,
        threshold: Threshold = DEFAULT_THRESHOLD,
    ) -> None:
        identify = cache(partial(site_id, id_key=id_key))
        self.ids: set[int] = set()
        self.by_file: dict[str, list[tuple[int, Site]]] = {}
        """The `(id, site)` pairs that were found in each file, by the file's location."""
        self._variants: dict[str, list[Variant]] = {}
        for location, found in sites.items():
            ids = [identify(site.description) for site in found]
            self.ids.update(ids)
            self.by_file[location] = list(zip(ids, found, strict=True))
            self._variants[location] = list(zip(ids, (site.bit for site in found), strict=True))
        self._places = cache(partial(count_places, self._variants, threshold=threshold))
        self._file_counts = cache(self._count_files)

    def counts(self, ids: Set[int] | None = None) -> Counts:
        """Return the counts of the sites that have these ids, or by default of all sites."""
        return self.counts_for([Selection(None if ids is None else frozenset(ids))])

    def counts_for(self, selections: Collection[Selection]) -> Counts:
        """Return the counts for one recipient, given a selection for each of their releases."""
        places = _distinct(count for selection in selections for count in self._places(selection))
        files = _distinct(self._file_counts(_union(selections)))
        return Counts(places, files, len(places), len(files))

    def _count_files(self, selection: Selection) -> list[Count]:
        counts = (_count(name, [name], self._variants, selection) for name in self._variants)
        return [count for count in counts if count.size >= _SMALLEST_FILE]


def count_places(
    variants: Mapping[str, Collection[Variant]], selection: Selection, threshold: Threshold
) -> list[Count]:
    """Return the counts of all the input, and of each place with enough slots to prove a mark.

    `variants` has the sites of each file, by the file's location.
    """
    selected: dict[str, list[Variant]] = {}
    below: dict[str, list[str]] = defaultdict(list)
    for location, found in variants.items():
        selected[location] = [variant for variant in found if selection.has(variant[0])]
        if selected[location]:
            for place in _places_of(location):
                below[place].append(location)
    # If several places hold the same files, only the innermost place is kept.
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
    """Combine the selections of several releases into one.

    The result selects the ids that any of the releases lists. If no release has a list of ids, the
    result selects all sites. The result's fixed variants are those that all the selections share.
    """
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
    """Hold the vote in each slot among the sites of `files`, and return the count.

    Two kinds of site do not vote as usual:

    - If a site's variant is in `selection.fixed`, no site with that id votes.
    - Sites whose id is in `selection.doubled` are a last resort. They vote only if their slot has
      no ordinary site, and only if they all have the same bit.
    """
    found = [variant for file in files for variant in variants[file]]
    left_out = {found_id for found_id, _ in selection.fixed.intersection(found)}
    leads: Counter[int] = Counter()  # For each slot, the votes for 1 minus the votes for 0.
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
    """Return the counts without repeats, the largest first."""
    by_content = {(count.slots, count.bits): count for count in counts}
    return sorted(by_content.values(), key=lambda count: -count.size)


def _places_of(location: str) -> Iterator[str]:
    """Yield the places that hold a file, from the outermost to the file itself.

    For "app/cli.pyc" they are "" (all the input), "app/" and "app/cli.pyc".
    """
    yield ""
    for separator in _SEPARATOR.finditer(location[:-1]):
        yield location[: separator.end()]
    yield location
