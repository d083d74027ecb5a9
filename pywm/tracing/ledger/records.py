"""These classes hold the content of a ledger in memory. `Contents` is the whole ledger.

A *tag* is a keyed digest of a row. A row is *authenticated* if it has one (see `tags.py`).
"""

import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from pywm.base.key import Key

W_BITS = 64
"""The number of bits in every recipient's w."""
TAG_BYTES = 16
VARIANT_BYTES = 6
"""The size of a stored variant, which is twice a site's five-byte id plus its bit."""
PIECE_BYTES = 8
"""The size of the digest that is stored for a fixed piece."""
_LEAF_BYTES = 32


@dataclass(frozen=True)
class Copy:
    """A `Copy` is the ledger's record of one copy that was made for a recipient.

    Attributes:
        product: The product's name.
        version: The product's version, which may be empty.
        input_sha256: The SHA-256 of the input that was stamped, in hexadecimal.
        output_sha256: The SHA-256 of the copy, in hexadecimal.
        python: The version of Python that the copy was made for, such as "3.12.1" or "3.12".
        time: When the copy was recorded, in UTC and ISO 8601.
        made_for: The recipient's name at that time.
        details: The recipient's details at that time, by the titles of their columns.
        made_from: The w of each earlier recipient whose mark the input carried.
        release: The id of the release's row in the copy's own ledger. It is None for a copy that
            was recorded under schema 1.
        form: How the modules ship: "bytecode", "source", "mixed" or "native". It is empty for a
            copy that was recorded before schema 3.
        release_sha256: The hash of the release's row, which identifies the release in any ledger.
            It is empty if `release` is None.
        authenticated_since: The time from which the key has protected this record against edits. It
            is empty if the record is unprotected, or if the ledger was read without the key.
        tag: The keyed digest of this record, which identifies it in any ledger. It is empty if the
            ledger was read without the key.
    """

    product: str
    version: str
    input_sha256: str
    output_sha256: str
    python: str
    time: str
    made_for: str = ""
    details: dict[str, str] = field(default_factory=dict)
    made_from: tuple[int, ...] = ()
    release: int | None = None
    form: str = ""
    release_sha256: str = ""
    authenticated_since: str = ""
    tag: str = ""

    @property
    def title(self) -> str:
        """The product and the version together, such as "app 1.2"."""
        return f"{self.product} {self.version}".strip()


@dataclass(frozen=True)
class Entry:
    """An `Entry` is the ledger's record of one recipient, with the copies made for them.

    Attributes:
        recipient: The recipient's present name.
        w: The recipient's mark, which is the same in all their copies.
        details: The latest value of each of the recipient's details, by the title of its column.
            Each copy also keeps the details of its own time.
        copies: The recipient's copies, the earliest first.
        key_fingerprint: The fingerprint of the ledger's key.
        former_names: The names that the recipient had before, the earliest first.
        enrolled_as: The name under which the recipient was first recorded. It is empty unless the
            key authenticated it.
    """

    recipient: str
    w: int
    details: dict[str, str]
    copies: list[Copy]
    key_fingerprint: str
    former_names: list[str] = field(default_factory=list)
    enrolled_as: str = ""


class ReleaseDigests(NamedTuple):
    """A `ReleaseDigests` is a release's row in the ledger: what all its copies have in common.

    Each field is a run of keyed digests of one length, which `unpacked` splits.
    """

    sites: bytes
    """The ids of the sites that carry the recipient's mark."""
    traits: bytes
    """The traits of the release's code, by which a leak of it is recognised."""
    fixed_sites: bytes | None = None
    """The variant of every other site that ships. It is None for a row from before schema 3."""
    fixed_pieces: bytes | None = None
    """The digests of the pieces that came with the input. It is None before schema 3, too."""

    def sha256(self) -> str:
        """Return the hash that identifies this row in any ledger.

        An older row keeps its old hash.
        """
        if self.fixed_sites is None and self.fixed_pieces is None:
            data = len(self.sites).to_bytes(8) + self.sites + self.traits
        else:
            parts = (hashlib.sha256(part).digest() for part in self if part is not None)
            data = b"release" + b"".join(parts)
        return hashlib.sha256(data).hexdigest()


class Checkpoint(NamedTuple):
    """A `Checkpoint` is a digest that commits to the records of all copies up to some time.

    The records are the leaves of a Merkle tree. A checkpoint extends an earlier one, and stores
    only the leaves that it adds.

    Attributes:
        digest: The digest that the vendor publishes, in hexadecimal.
        time: When the checkpoint was made, in ISO 8601. This is the authority's time if there is a
            `token`, and otherwise the vendor's.
        authority: The name of the timestamp authority, or "" if none was asked.
        token: The authority's whole RFC 3161 answer. It is empty if none was asked.
        parent: The digest of the checkpoint that this one extends, or "" for the first.
        added: The leaves that this checkpoint adds, end to end. Each is a copy's tag followed by
            the leaf's hash.
    """

    digest: str
    time: str
    authority: str
    token: bytes
    parent: str
    added: bytes

    def leaves(self) -> dict[str, bytes]:
        """Return the hashes of the leaves in `added`, by the tags of their copies."""
        size = TAG_BYTES + _LEAF_BYTES
        rows = (self.added[at : at + size] for at in range(0, len(self.added), size))
        return {row[:TAG_BYTES].hex(): row[TAG_BYTES:] for row in rows}


@dataclass(frozen=True)
class Contents:
    """A `Contents` is a whole ledger as it was read.

    If the ledger was read with its key, the rows that were edited are left out, and `edits` reports
    them.
    """

    path: Path
    fingerprint: str
    """The fingerprint of the ledger's key."""
    id: str
    """The ledger's id, which its backups and forks share. Each new w is derived from it."""
    entries: Sequence[Entry] = ()
    releases: Mapping[str, ReleaseDigests | None] = field(default_factory=dict)
    """The releases, by SHA-256. None stands for a release whose row was edited or deleted."""
    checkpoints: Sequence[Checkpoint] = ()
    """The checkpoints, the earliest first."""
    is_authenticated: bool = True
    """False if the rows' tags were not checked, because there are none or no key was given."""
    edits: Sequence[str] = ()
    """A sentence for each row that was edited without the key."""
    edited_names: frozenset[str] = frozenset()
    """The names of the recipients whose own rows were edited. "" stands for the whole ledger."""
    edited_ws: frozenset[int] = frozenset()
    """The values of w in those recipients' rows. They may be marks, but nobody can say whose."""
    losses: Sequence[str] = ()
    """A sentence for each checkpoint that covers copies which the ledger no longer has."""

    @property
    def warnings(self) -> list[str]:
        return [f"{self.path}: {warning}" for warning in (*self.edits, *self.losses)]

    def checkpoints_of(self, copies: Iterable[Copy]) -> list[Checkpoint]:
        """Return the checkpoints that added any of `copies`, and all that extend those."""
        tags = {copy.tag for copy in copies}
        digests = {row.digest for row in self.checkpoints if tags & row.leaves().keys()}
        while later := {c.digest for c in self.checkpoints if c.parent in digests} - digests:
            digests |= later
        return [row for row in self.checkpoints if row.digest in digests]


def new_ledger_id() -> str:
    return os.urandom(16).hex()


def w_for(name: str, ledger_id: str, key: Key) -> int:
    """Return the w of a new recipient.

    Copies of one ledger share an id, so they give a name the same w and can be merged. Unrelated
    ledgers give it different ones. The top bit is set so that every recipient's w has the same
    width.
    """
    digest = key.digest("recipient", f"{ledger_id} {name}".encode(errors="surrogatepass"))
    return int.from_bytes(digest[: W_BITS // 8]) | 1 << W_BITS - 1


def piece_digest(number: int, key: Key) -> int:
    """Return the digest that the ledger stores for a piece. Nobody can make the graph from it."""
    return int.from_bytes(key.digest("fixed piece", number.to_bytes(8))[:PIECE_BYTES])


def minor_version(python: str) -> str:
    """Return "3.12" for a copy's Python, which is recorded as "3.12.1" or as "3.12"."""
    return ".".join(python.split(".")[:2])


def now() -> str:
    return as_time(datetime.now(UTC))


def as_time(moment: datetime) -> str:
    """Format a UTC time as the ledger stores it. Such strings sort in the order of time."""
    return moment.strftime("%Y-%m-%dT%H:%M:%SZ")


def packed(digests: Iterable[int], size: int) -> bytes:
    """Join digests of `size` bytes each. They are sorted, so that their order reveals nothing."""
    return b"".join(digest.to_bytes(size) for digest in sorted(digests))


def unpacked(data: bytes, size: int) -> frozenset[int]:
    """Return the digests that `packed` joined."""
    return frozenset(int.from_bytes(data[at : at + size]) for at in range(0, len(data), size))
