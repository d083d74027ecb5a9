"""The rule for shared evidence, which keeps `trace` from accusing the wrong recipient.

Suppose that Alice sends the vendor a file from her copy. The vendor then ships that file unchanged
in a later release. Every copy of that release holds part of Alice's mark. If any of those copies
leaks, the evidence seems to point to Alice.

The ledger therefore records the *fixed* evidence of each release. A piece, or the variant of a
site, is fixed if every copy of the release has it, whoever the copy is for. The rule is this:
evidence that is fixed in any release is not used against anybody. docs/format.md proves that the
rule is enough.

## An example

A program ships as source, and has two files: core.py with 100 sites, and util.py with 60 sites.
Either file has enough sites to name a recipient. Alice gets a copy, and later sends util.py back.

The vendor then makes a new release for Bob. Its core.py gets Bob's mark. Its util.py is Alice's
file, which the vendor ships untouched by passing `--keep-source`. The vendor uses a new ledger for
this release, so `stamp` does not recognise Alice's mark. It records the 60 sites as fixed.

Now suppose that there is a leak, and that `trace` is given both ledgers:

- Bob's copy leaks. The 60 sites of util.py agree with Alice, but they do not count. The 100 sites
  of core.py name Bob.
- Alice's copy leaks. Again util.py does not count. Her core.py names her.
- util.py leaks alone. It could be from either copy, so nobody is named. `trace` reports the mark
  as "shared".

## Exceptions

- In a *resale*, Alice is a reseller, and the vendor makes Bob's copy from hers on purpose. Her mark
  then still counts. If Bob's copy leaks, `trace` names Bob first and Alice second.
- Before version 1.2, pywm did not record what is fixed. The rule therefore ignores the releases
  that those versions stamped.
- If a release's row in the ledger was edited, all evidence counts as fixed, and nobody is named.
  `RecordedRelease` in `joined_ledgers.py` sees to that.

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

    Nearly every release in every ledger is returned. `_is_resale` and `_is_too_old` describe the
    two exceptions.
    """
    return [
        release
        for ledgers in every
        for release in ledgers.releases.values()
        if not (_is_resale(release, w, ledgers) or _is_too_old(release))
    ]


def _is_resale(release: RecordedRelease, w: int, ledgers: JoinedLedgers) -> bool:
    """Tell whether `release` is a resale by the recipient whose mark is `w`.

    The ledger must record that every copy of the release was made from that recipient's copy. If
    the ledgers were edited, their records cannot be trusted, and no release counts as a resale.
    """
    return w in release.made_from and not ledgers.has_edits


def _is_too_old(release: RecordedRelease) -> bool:
    """Tell whether a release is too old for the rule to be applied to it.

    Before version 1.2, pywm did not record what is fixed.

    A release whose records were tampered with never counts as too old. Otherwise, an edit to the
    ledger could switch the rule off.
    """
    # `stamp` never records a release without a recipient. If this one has none, rows were deleted.
    is_tampered_with = release.is_edited or not release.deliveries
    return not release.knows_fixed and not is_tampered_with


class SharedEvidence:
    """A `SharedEvidence` finds the fixed evidence in a leak, and scores the leak without it.

    A vendor may have several keys. Each `SharedEvidence` scores the recipients of one key, but
    looks for fixed evidence in the releases of all keys.
    """

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        self._variants_under = cache(self._list_variants_under)
        self._fixed_variants = cache(self._find_fixed_variants)

    def fixed(self, w: int, releases: Iterable[RecordedRelease]) -> Fixed:
        """Return the leak's variants, and its pieces of `w`, that any of `releases` has fixed."""
        found = self._evidence.pool.matching(w)
        variants: set[Variant] = set()
        pieces: set[int] = set()
        for release in releases:
            variants |= self._fixed_variants(release)
            pieces |= release.fixed_pieces_among(found)
        return Fixed(frozenset(variants), frozenset(pieces))

    def mark_without(self, w: int, fixed: Fixed, selections: Sequence[Selection]) -> Mark:
        """Score `w` without the `fixed` evidence.

        `selections` has one item for each release that the recipient got.
        """
        narrowed = [selection._replace(fixed=fixed.variants) for selection in selections]
        return self._evidence.best_mark(w, self._evidence.sites.counts_for(narrowed), fixed.pieces)

    def files_shared_with(self, release: RecordedRelease, mark: Mark) -> set[str]:
        """Return the leaked files where some evidence for `mark` is fixed in `release`."""
        fixed = self.fixed(mark.w, [release])
        files = {piece.location for piece in mark.pieces if piece.number in fixed.pieces}
        for location, site, site_id, agrees in mark.weighed:
            if agrees and (site_id, site.bit) in fixed.variants:
                files.add(location)
        return files

    def _find_fixed_variants(self, release: RecordedRelease) -> set[Variant]:
        """Return the leak's variants that are fixed in `release`."""
        variants = self._variants_under(release.key)
        return {variants[number] for number in release.fixed_among(variants.keys())}

    def _list_variants_under(self, key: Key) -> dict[int, Variant]:
        """Return a table for comparing the leak with a ledger whose key is `key`.

        The leak was searched with one key, and `key` may be a different one. The same site has a
        different id under each key. The table translates from the ledger's ids to those of the
        search. It maps the number `2 * id + bit`, as the ledger stores it, to a pair `(id, bit)`.
        """
        by_file = self._evidence.sites.by_file.values()
        ids = {site.description: site_id for sites in by_file for site_id, site in sites}
        bits = Bits(key)
        variants = {}
        for description, site_id in ids.items():
            recorded = bits.site_id(description) << 1
            variants[recorded], variants[recorded | 1] = (site_id, False), (site_id, True)
        return variants
