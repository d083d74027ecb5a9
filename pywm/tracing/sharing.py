"""This module applies the rule for shared evidence, which docs/format.md proves.

A mark shows whose copy a file first came from, but not who leaked the file. Suppose that Alice
sends a file of her copy back, and the vendor ships it unchanged in a later release. Everybody who
gets that release then holds Alice's mark, and any of them could get her accused.

The ledger therefore records the *fixed* evidence of each release: the pieces and the variants of
sites that are the same in all its copies. The rule is this: if a piece or a variant is fixed in any
release of the ledgers that `trace` is given, it is used against nobody. Say that Bob got the later
release. With the fixed evidence left out, his copy holds only his own mark, which agrees with
Alice's by chance alone.

For example, Alice's copy has her mark in the 100 sites of core.py and the 60 of util.py. Bob's
release, in a second ledger, has his mark in core.py, but ships Alice's util.py as it is. With two
recipients, it takes 44 sites to name one.

- Bob's copy leaks. All 60 sites of util.py agree with Alice, which would be enough to name her. But
  they are fixed in Bob's release, so only Bob is named, by the 100 sites of core.py.
- Alice's copy leaks. Her util.py does not count here either, but core.py names her.
- Alice's util.py leaks alone. It could be from either copy, so nobody is named, and the finding is
  "shared".

`releases_that_share` has the rules for old and edited ledgers. Apart from those, the one exemption
is a resale: a release whose copies are all recorded as made from the suspect's copy. Its evidence
did pass through the suspect's hands, so it still counts against them. Suppose that Bob's copy was
recorded in the same ledger as Alice's, with `allow_marked`. A leak of his copy would then name Bob
first, and Alice second, as the one who passed the files on to him.

To score a recipient, `suspects.py` calls `releases_that_share`, then `SharedEvidence.fixed`, and
then `SharedEvidence.mark_without`.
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
    """The evidence in a leak that must not count, because it is in every copy of some release."""

    variants: frozenset[Variant]
    pieces: frozenset[int]
    """The numbers of the pieces."""


def releases_that_share(w: int, every: Iterable[JoinedLedgers]) -> list[RecordedRelease]:
    """Return the releases whose fixed evidence must be left out when `w` is scored.

    These are all the releases in all ledgers, whatever their key or recipients, with two
    exceptions: a resale of the copy of `w`, and a release that is too old to have a record of what
    it fixed.
    """
    releases = []
    for ledgers in every:
        for release in ledgers.releases.values():
            # Before schema 3, a ledger did not record what a release ships fixed. Such a release is
            # normally ignored. But if the ledger lists no copy of it, the rows of its copies are
            # missing. They may have shown that it was made from somebody's marked copy, so such a
            # release is returned. All pieces, and all sites that the release did not mark, then
            # count as fixed.
            is_too_old = release.deliveries and not (release.knows_fixed or release.is_edited)
            # No release is exempt once a row was edited or lost. That row may have shown that one
            # copy of the release was not made from the suspect's copy.
            is_exempt = w in release.made_from and not ledgers.has_edits
            if not (is_too_old or is_exempt):
                releases.append(release)
    return releases


class SharedEvidence:
    """A `SharedEvidence` finds the evidence in a leak that releases ship fixed, and leaves it out.

    The leak is scored under one key, but the releases may have been recorded under any key.
    """

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        self._own_variants = cache(self._translate)
        self._fixed_variants = cache(self._find_fixed_variants)

    def fixed(self, w: int, releases: Iterable[RecordedRelease]) -> Fixed:
        """Return the leak's evidence for `w` that is fixed in any of `releases`."""
        found = self._evidence.pool.matching(w)
        variants: set[Variant] = set()
        pieces: set[int] = set()
        for release in releases:
            variants |= self._fixed_variants(release)
            pieces |= release.fixed_pieces_among(found)
        return Fixed(frozenset(variants), frozenset(pieces))

    def mark_without(self, w: int, fixed: Fixed, selections: Sequence[Selection]) -> Mark:
        """Score `w` without the `fixed` evidence.

        `selections` has the sites that carry the mark in each of the recipient's releases.
        """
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
        """Return the leak's variants that are fixed in `release`, with ids from the scored key."""
        own = self._own_variants(release.key)
        return {own[recorded] for recorded in release.fixed_among(own.keys())}

    def _translate(self, key: Key) -> dict[int, Variant]:
        """Return a table that translates the leak's variants from the ids of another key.

        A site's id depends on the key. The table maps each variant, as a ledger of `key` stores it,
        to the same variant under the key that is being scored.
        """
        by_file = self._evidence.sites.by_file.values()
        ids = {site.description: site_id for sites in by_file for site_id, site in sites}
        bits = Bits(key)
        variants = {}
        for description, site_id in ids.items():
            recorded = bits.site_id(description) << 1
            variants[recorded], variants[recorded | 1] = (site_id, False), (site_id, True)
        return variants
