"""`JoinedLedgers` presents all the ledgers of one key as a single ledger, in memory.

One ledger may be a backup or a fork of another, and so repeat many of its rows. In the joined
ledger, each recipient, copy and release appears only once.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence, Set
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from pywm.base.key import Key
from pywm.carriers.branches.bits import ID_BYTES
from pywm.carriers.branches.count import Selection
from pywm.tracing.ledger.records import (
    PIECE_BYTES,
    VARIANT_BYTES,
    Checkpoint,
    Contents,
    Copy,
    Entry,
    ReleaseDigests,
    piece_digest,
    unpacked,
)
from pywm.watermark.traits import TRAIT_BYTES


class Delivery(NamedTuple):
    """A `Delivery` is one copy together with its recipient."""

    entry: Entry
    copy: Copy


class RecordedRelease:
    """A `RecordedRelease` holds the unpacked ledger row of a release, and that release's copies.

    Some sites carry the recipient's mark, and differ from copy to copy. A site or piece that is the
    same in every copy is *fixed*. The ledger stores a site's variant as one number: twice the
    site's id, plus its bit.

    `digests` is None if the row was edited or deleted.
    """

    def __init__(self, digests: ReleaseDigests | None, key: Key) -> None:
        self.key = key
        self.is_edited = digests is None
        self._digests = digests or ReleaseDigests(b"", b"")
        self.knows_fixed = self._digests.fixed_sites is not None
        """True if the row lists what is fixed. Edited rows and rows from before schema 3 do not."""
        self.deliveries: list[Delivery] = []

    @cached_property
    def set_ids(self) -> frozenset[int]:
        """The ids of the sites that carry the recipient's mark."""
        return unpacked(self._digests.sites, ID_BYTES)

    @cached_property
    def traits(self) -> frozenset[int]:
        return unpacked(self._digests.traits, TRAIT_BYTES)

    @cached_property
    def fixed(self) -> frozenset[int]:
        """The variants that are fixed in this release, each as the number 2 * id + bit."""
        return unpacked(self._digests.fixed_sites or b"", VARIANT_BYTES)

    @cached_property
    def fixed_pieces(self) -> frozenset[int]:
        """The digests of the pieces that are fixed in this release."""
        return unpacked(self._digests.fixed_pieces or b"", PIECE_BYTES)

    @cached_property
    def made_from(self) -> frozenset[int]:
        """The w of each reseller from whose copy this release was made.

        A reseller is included only if the row of every copy names that reseller. The rows of an old
        ledger have no protection against edits, so their lists of resellers are ignored.
        """
        origins = [
            frozenset(copy.made_from if copy.authenticated_since else ())
            for _, copy in self.deliveries
        ]
        return frozenset.intersection(*origins) if origins else frozenset()

    @cached_property
    def selection(self) -> Selection:
        """The sites to score in a leak of this release. An edited row selects every site.

        A marked site and a fixed site can have the same id, if they have the same description. The
        fixed site's variant then goes into `Selection.fixed`, so that it is not taken for the mark.
        """
        if self.is_edited:
            return Selection()
        also_set = set()
        for variant in self.fixed:
            if (site_id := variant >> 1) in self.set_ids:
                also_set.add((site_id, bool(variant & 1)))
        return Selection(self.set_ids, frozenset(also_set))

    def fixed_among(self, variants: Set[int]) -> Set[int]:
        """Return the members of `variants` that are fixed in this release.

        If the ledger was tampered with, it may have no trustworthy list of the fixed sites. This
        method then assumes the worst: a site counts as fixed unless its id is in `set_ids`.
        """
        if self.knows_fixed:
            return variants & self.fixed
        return {variant for variant in variants if variant >> 1 not in self.set_ids}

    def fixed_pieces_among(self, numbers: Set[int]) -> Set[int]:
        """Return the pieces among `numbers` that are fixed in this release.

        If the ledger does not know what is fixed, every piece is taken to be fixed.
        """
        if not self.knows_fixed:
            return numbers
        fixed = self.fixed_pieces
        return {piece for piece in numbers if fixed and piece_digest(piece, self.key) in fixed}


class JoinedLedgers:
    """A `JoinedLedgers` holds the recipients and releases of all the given ledgers of one key."""

    def __init__(self, ledgers: Sequence[Contents], key: Key) -> None:
        self.key, self.ledgers = key, ledgers
        self.has_edits = any(ledger.edits or ledger.losses for ledger in ledgers)
        """True if a row of any of the ledgers was edited, or is known to be lost."""
        self.entries: dict[int, Entry] = {}
        """The recipients by w, each with their copies from all the ledgers."""
        self._homes: dict[int, Contents] = {}
        """The ledger from which each recipient's name was taken, by w."""
        for ledger in ledgers:
            for entry in ledger.entries:
                self._add(entry, ledger)
        self.edited_ws = {w for ledger in ledgers for w in ledger.edited_ws} - self.entries.keys()
        """The values of w that occur only in edited rows, and so have no trusted name."""

        self.releases: dict[str, RecordedRelease] = {}
        """The releases, by the SHA-256 of their rows."""
        for ledger in ledgers:
            for sha256, digests in ledger.releases.items():
                # An intact row in one ledger takes the place of an edited row in another.
                if digests or sha256 not in self.releases:
                    self.releases[sha256] = RecordedRelease(digests, key)
        for entry in self.entries.values():
            for copy in entry.copies:
                if release := self.releases.get(copy.release_sha256):
                    release.deliveries.append(Delivery(entry, copy))

    def releases_of(self, w: int) -> frozenset[str]:
        """Return the SHA-256 of each release that a recipient got.

        Version 1 of the ledger's schema recorded no releases. A copy from that version gives "".
        """
        return frozenset([copy.release_sha256 for copy in self.entries[w].copies])

    def by_releases(self) -> dict[frozenset[str], list[int]]:
        """Group the values of w by the releases that their recipients got."""
        groups = defaultdict(list)
        for w in self.entries:
            groups[self.releases_of(w)].append(w)
        return groups

    def selections(self, releases: Iterable[str]) -> list[Selection]:
        """Return the sites to score for each of `releases`, which are given by SHA-256.

        A copy from schema 1 has no recorded release, so all sites are selected for it.
        """
        known = self.releases
        found = [
            known[sha256].selection if sha256 in known else Selection()
            for sha256 in sorted(releases)
        ]
        return found or [Selection()]

    def checkpoints_of(self, copies: Sequence[Copy]) -> list[Checkpoint]:
        """Return the checkpoints of any ledger that cover one of `copies`, the earliest first."""
        covering = (found for ledger in self.ledgers for found in ledger.checkpoints_of(copies))
        return sorted(dict.fromkeys(covering), key=lambda checkpoint: checkpoint.time)

    def home_of(self, w: int, copies: Sequence[Copy]) -> Contents:
        """Return the ledger that a report should cite for a recipient.

        A ledger that records one of `copies` is preferred.
        """
        if len(self.ledgers) == 1:
            return self.ledgers[0]
        tags = {copy.tag for copy in copies}
        for ledger in (self._homes[w], *self.ledgers):
            entries = (entry for entry in ledger.entries if entry.w == w)
            if any(copy.tag in tags for entry in entries for copy in entry.copies):
                return ledger
        return self._homes[w]

    def _add(self, entry: Entry, ledger: Contents) -> None:
        """Add one ledger's entry, and join it with any entry for the same w from another ledger."""
        known = self.entries.get(entry.w)
        if known is None or _authority(entry) > _authority(known):
            self._homes[entry.w] = ledger
        if known is not None:
            both = sorted((known, entry), key=_authority, reverse=True)
            copies = {copy.tag: copy for version in reversed(both) for copy in version.copies}
            entry = replace(both[0], copies=sorted(copies.values(), key=lambda copy: copy.time))
        self.entries[entry.w] = entry


def _authority(entry: Entry) -> tuple[bool, int]:
    """Return a sort key that decides which ledger's entry supplies a recipient's name.

    The entry that sorts highest wins. An entry that the key has authenticated ranks above any other
    entry. In a tie, the entry that records more changes of name ranks higher.
    """
    return bool(entry.enrolled_as), len(entry.former_names)
