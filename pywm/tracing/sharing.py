"""The rule for shared evidence, which docs/format.md proves.

If a file of Alice's copy gets into a release, then all who get that release hold her mark in it.
So what any recorded release ships *fixed*, the same for all, counts against nobody. The one
exemption is a release whose copies are all recorded as made from the suspect's.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

from pywm.base.key import Key
from pywm.carriers.branches.bits import Bits
from pywm.carriers.branches.count import Selection, Variant
from pywm.tracing.joined_ledgers import JoinedLedgers, RecordedRelease
from pywm.watermark.evidence import Evidence, Mark


class Fixed(NamedTuple):
    """Evidence that counts against nobody."""

    variants: frozenset[Variant]
    pieces: frozenset[int]


def releases_against(w: int, every: Iterable[JoinedLedgers]) -> list[RecordedRelease]:
    """Return the releases whose fixed sites and pieces do not count against `w`."""
    releases = []
    for ledgers in every:
        for release in ledgers.releases.values():
            # Before schema 3 nothing fixed was recorded, and only the copies told of a resale.
            is_too_old = release.deliveries and not (release.knows_fixed or release.is_edited)
            # An edited row may have been the one copy that was not made from the suspect's.
            is_exempt = w in release.made_from and not ledgers.has_edits
            if not (is_too_old or is_exempt):
                releases.append(release)
    return releases


class SharedEvidence:
    """A scan under one key, compared with what releases under any key ship fixed."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        self._own_variants = cache(self._translate)
        self._fixed_variants = cache(self._find_fixed_variants)

    def fixed(self, w: int, releases: Iterable[RecordedRelease]) -> Fixed:
        """Return the pieces of `w` and the variants of the scan's sites that `releases` fix."""
        found = self._evidence.pool.matching(w)
        variants: set[Variant] = set()
        pieces: set[int] = set()
        for release in releases:
            variants |= self._fixed_variants(release)
            pieces |= release.fixed_pieces_among(found)
        return Fixed(frozenset(variants), frozenset(pieces))

    def mark_without(self, w: int, fixed: Fixed, selections: Sequence[Selection]) -> Mark:
        narrowed = [selection._replace(fixed=fixed.variants) for selection in selections]
        return self._evidence.best_mark(w, self._evidence.sites.counts_for(narrowed), fixed.pieces)

    def files_shared_with(self, release: RecordedRelease, mark: Mark) -> set[str]:
        """Return the files that hold evidence of `mark` which `release` ships fixed."""
        fixed = self.fixed(mark.w, [release])
        files = {piece.location for piece in mark.pieces if piece.number in fixed.pieces}
        for location, site, site_id, agrees in mark.weighed:
            if agrees and (site_id, site.bit) in fixed.variants:
                files.add(location)
        return files

    def _find_fixed_variants(self, release: RecordedRelease) -> set[Variant]:
        own = self._own_variants(release.key)
        return {own[recorded] for recorded in release.fixed_among(own.keys())}

    def _translate(self, key: Key) -> dict[int, Variant]:
        """Return both variants of each site, by how a ledger of `key` would record them."""
        by_file = self._evidence.sites.by_file.values()
        ids = {site.description: site_id for sites in by_file for site_id, site in sites}
        bits = Bits(key)
        variants = {}
        for description, site_id in ids.items():
            recorded = bits.site_id(description) << 1
            variants[recorded], variants[recorded | 1] = (site_id, False), (site_id, True)
        return variants
