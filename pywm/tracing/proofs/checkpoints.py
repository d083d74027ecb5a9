"""This module makes checkpoints. A checkpoint is one digest of who got each copy, and when.

Each copy has a `Record`, and the records are the leaves of a Merkle tree. A record includes the
hashes of the recipient's mark and of the release's sites. A proof later *opens* the record: it
reveals the record with that mark and those sites, and a checker compares the hashes.
"""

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
"""The number of marks that are split into pieces at once.

A batch this large lets `Key.permute_all` use its tables, which is faster.
"""
_PIECES = struct.Struct(f">{PIECE_COUNT}Q")


class Record(NamedTuple):
    """A `Record` describes one copy, as a checkpoint commits to it and a proof reveals it.

    Attributes:
        salt: A secret value that differs for each record. Other recipients' proofs can show this
            record's hash, and the salt stops anybody from testing a guess against that hash.
        recipient: The recipient's name when the copy was made.
        w: The recipient's mark, in decimal.
        product: The product's name.
        version: The product's version.
        form: How the modules ship, such as "bytecode" or "source".
        python: The version of Python that the copy was made for.
        time: When the copy was recorded, by the vendor's clock, in ISO 8601.
        input_sha256: The SHA-256 of the input that was stamped.
        output_sha256: The SHA-256 of the copy.
        mark_sha256: The hash of the recipient's `OpenMark`.
        sites_sha256: The hash of the release's `OpenSites`.
    """

    salt: str
    recipient: str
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
        """Return the record's hash as a leaf of the Merkle tree."""
        return merkle.leaf_hash(canonical(self._asdict()))


class OpenMark(NamedTuple):
    """An `OpenMark` is one recipient's mark, written out so that it can be tested without the key.

    Attributes:
        pieces: The numbers of the recipient's 64 pieces.
        pattern: The recipient's 8,192 bits, which pick the variant of each site.
        site_key: The key that gives each site its id. It is derived from the vendor's key, and does
            not reveal that key or anybody's pattern.
    """

    pieces: Sequence[int]
    pattern: bytes
    site_key: bytes

    def sha256(self) -> str:
        """Return the hash that a `Record` holds as `mark_sha256`."""
        return sha256(_PIECES.pack(*self.pieces) + self.pattern + self.site_key).hexdigest()


class OpenSites(NamedTuple):
    """An `OpenSites` lists the sites of one release that carry the recipient's mark.

    Attributes:
        ids: The ids of the sites. None stands for all sites, since a ledger of schema 1 did not
            record them.
        doubled: The ids among `ids` that the release also ships in another place, where they are
            the same in every copy.
    """

    ids: frozenset[int] | None
    doubled: frozenset[int] = frozenset()

    def sha256(self) -> str:
        """Return the hash that a `Record` holds as `sites_sha256`."""
        if self.ids is None:
            return sha256(b"").hexdigest()
        ids, doubled = packed(self.ids, ID_BYTES), packed(self.doubled, ID_BYTES)
        return sha256(len(self.ids).to_bytes(8) + ids + doubled).hexdigest()


def canonical(value: object) -> bytes:
    """Return a value as JSON in the one form that is hashed: sorted names, and no white space."""
    return json.dumps(value, sort_keys=True, separators=(",", ":")).encode()


def open_mark(w: int, key: Key) -> OpenMark:
    return _open_mark(w, split(w, key), Bits(key))


def open_sites(copy: Copy, ledgers: JoinedLedgers) -> OpenSites:
    (selection,) = ledgers.selections([copy.release_sha256])
    return OpenSites(selection.ids, frozenset(site_id for site_id, _ in selection.fixed))


def records_of(deliveries: Sequence[Delivery], ledgers: JoinedLedgers) -> Iterator[Record]:
    """Yield the record of each delivery, in order."""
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
    """Return the digest of a checkpoint whose Merkle tree has `size` leaves and this `root`."""
    return sha256(b"pywm checkpoint 1\0" + size.to_bytes(8) + root).hexdigest()


def digest_of_leaves(leaves: Mapping[str, bytes]) -> str:
    return digest_of(len(leaves), merkle.root(list(leaves.values())))


def leaves_of(digest: str, ledger: Contents) -> dict[str, bytes]:
    """Return the hashes of all a checkpoint's leaves, in order, by the tags of their copies.

    This follows the chain of parents, since each row stores only the leaves that it adds.
    """
    rows = {row.digest: row for row in ledger.checkpoints if row.added}
    chain = []
    while row := rows.pop(digest, None):
        chain.append(row)
        digest = row.parent
    return {tag: leaf for row in reversed(chain) for tag, leaf in row.leaves().items()}


def next_checkpoint(ledger: Contents, key: Key) -> tuple[Checkpoint, int]:
    """Return a checkpoint of every copy so far, and its number of leaves. Nothing is stored.

    The checkpoint extends an earlier one, and holds only the new leaves. If there are none, it has
    the earlier checkpoint's digest.
    """
    # A merge can leave several chains of checkpoints. Extend the one with the most leaves.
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
