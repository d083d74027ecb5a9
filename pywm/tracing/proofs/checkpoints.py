"""Checkpoints: one digest that fixes who got each copy and when, and what a checker needs."""

import json
import struct
from collections.abc import Iterator, Mapping, Sequence
from hashlib import sha256
from typing import NamedTuple

from pywm.base.errors import LedgerError
from pywm.base.key import Key
from pywm.carriers.branches.bits import ID_BYTES, SLOTS, Bits
from pywm.carriers.pieces import PIECE_COUNT, split, split_all
from pywm.tracing.joined_ledgers import Delivery, JoinedLedgers
from pywm.tracing.ledger.records import Checkpoint, Contents, Copy, now, packed
from pywm.tracing.proofs import merkle

_BATCH = 2_500
"""Marks that are split at once: enough for `Key.permute_all` to use its tables."""
_PIECES = struct.Struct(f">{PIECE_COUNT}Q")


class Record(NamedTuple):
    """One leaf of a checkpoint."""

    salt: str
    """Keeps the leaf's hash, which other proofs show, from giving away the rest."""
    recipient: str
    """Their name when the copy was made."""
    w: str
    product: str
    version: str
    form: str
    python: str
    time: str
    input_sha256: str
    output_sha256: str
    mark_sha256: str
    sites_sha256: str

    def leaf(self) -> bytes:
        return merkle.leaf_hash(canonical(self._asdict()))


class OpenMark(NamedTuple):
    """One recipient's mark, as the key gives it, so that nobody needs the key."""

    pieces: Sequence[int]
    pattern: bytes
    site_key: bytes

    def sha256(self) -> str:
        return sha256(_PIECES.pack(*self.pieces) + self.pattern + self.site_key).hexdigest()


class OpenSites(NamedTuple):
    """The sites of one release that carry the mark."""

    ids: frozenset[int] | None
    """None stands for all: a ledger of schema 1 did not record them."""
    doubled: frozenset[int] = frozenset()
    """Those that the release also has in places where it does not set them."""

    def sha256(self) -> str:
        if self.ids is None:
            return sha256(b"").hexdigest()
        ids, doubled = packed(self.ids, ID_BYTES), packed(self.doubled, ID_BYTES)
        return sha256(len(self.ids).to_bytes(8) + ids + doubled).hexdigest()


def canonical(value: object) -> bytes:
    """Return the one JSON text of a value that is hashed."""
    return json.dumps(value, sort_keys=True, separators=(",", ":")).encode()


def open_mark(w: int, key: Key) -> OpenMark:
    return _open_mark(w, split(w, key), Bits(key))


def open_sites(copy: Copy, ledgers: JoinedLedgers) -> OpenSites:
    (selection,) = ledgers.selections([copy.release_sha256])
    return OpenSites(selection.ids, frozenset(site_id for site_id, _ in selection.fixed))


def records_of(deliveries: Sequence[Delivery], ledgers: JoinedLedgers) -> Iterator[Record]:
    key, bits = ledgers.key, Bits(ledgers.key)
    one_of_each_release = {copy.release_sha256: copy for _, copy in deliveries}
    sites = {name: open_sites(copy, ledgers).sha256() for name, copy in one_of_each_release.items()}
    for start in range(0, len(deliveries), _BATCH):
        batch = deliveries[start : start + _BATCH]
        pieces = split_all([entry.w for entry, _ in batch], key)
        for entry, copy in batch:
            yield Record(
                salt=key.digest("salt", copy.tag.encode())[:32].hex(),
                recipient=copy.made_for,
                w=str(entry.w),
                product=copy.product,
                version=copy.version,
                form=copy.form,
                python=copy.python,
                time=copy.time,
                input_sha256=copy.input_sha256,
                output_sha256=copy.output_sha256,
                mark_sha256=_open_mark(entry.w, next(pieces), bits).sha256(),
                sites_sha256=sites[copy.release_sha256],
            )


def _open_mark(w: int, pieces: Sequence[int], bits: Bits) -> OpenMark:
    return OpenMark(pieces, bits.pattern(w).to_bytes(SLOTS // 8), bits.id_key)


def digest_of(size: int, root: bytes) -> str:
    return sha256(b"pywm checkpoint 1\0" + size.to_bytes(8) + root).hexdigest()


def digest_of_leaves(leaves: Mapping[str, bytes]) -> str:
    return digest_of(len(leaves), merkle.root(list(leaves.values())))


def leaves_of(digest: str, ledger: Contents) -> dict[str, bytes]:
    """Return all the leaves of a checkpoint, in their order, by the tags of their copies."""
    rows = {row.digest: row for row in ledger.checkpoints if row.added}
    chain = []
    while row := rows.pop(digest, None):
        chain.append(row)
        digest = row.parent
    return {tag: leaf for row in reversed(chain) for tag, leaf in row.leaves().items()}


def next_checkpoint(ledger: Contents, key: Key) -> tuple[Checkpoint, int]:
    """Return a checkpoint of every copy so far, and how many leaves it has.

    It stores only the leaves that it adds to an earlier one. If there are none, it is that one.
    """
    # A merge can leave several lines of checkpoints. The longest goes on.
    parents = {row.parent for row in ledger.checkpoints if row.added}
    ends = {row.digest for row in ledger.checkpoints} - parents
    parent = max(sorted(ends), key=lambda digest: len(leaves_of(digest, ledger)), default="")
    leaves = leaves_of(parent, ledger)

    new = {
        copy.tag: Delivery(entry, copy)
        for entry in ledger.entries
        for copy in entry.copies
        if copy.tag not in leaves
    }
    tags = sorted(new)  # Tags look random, so a leaf's place says nothing of its recipient.
    records = records_of([new[tag] for tag in tags], JoinedLedgers([ledger], key))
    added = bytearray()
    for tag, record in zip(tags, records, strict=True):
        leaves[tag] = record.leaf()
        added += bytes.fromhex(tag) + leaves[tag]
    if not leaves:
        raise LedgerError(f"{ledger.path}: has no copies yet; run `pywm stamp` first")
    return Checkpoint(digest_of_leaves(leaves), now(), "", b"", parent, bytes(added)), len(leaves)
