"""Checkpoints: one digest that commits to every copy in a ledger, and reveals nothing."""

from collections.abc import Mapping
from hashlib import sha256

from pywm.errors import LedgerError
from pywm.key import Key
from pywm.ledger.records import Checkpoint, Contents, now
from pywm.proofs import merkle
from pywm.proofs.leaves import records_of
from pywm.searching.joined_ledgers import Holding, JoinedLedgers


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
        copy.tag: Holding(entry, copy)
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
