"""What a ledger holds."""

import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from pywm.base.key import Key

W_BITS = 64
TAG_BYTES = 16
VARIANT_BYTES = 6
PIECE_BYTES = 8
_LEAF_BYTES = 32


@dataclass(frozen=True)
class Copy:
    product: str
    version: str
    input_sha256: str
    output_sha256: str
    python: str
    time: str
    made_for: str = ""
    """The recipient's name at the time."""
    details: dict[str, str] = field(default_factory=dict)
    """The recipient's details at the time."""
    made_from: tuple[int, ...] = ()
    """The w of each earlier recipient whose mark the input carried."""
    release: int | None = None
    """Its row of digests in its own ledger. Copies recorded under schema 1 have none."""
    form: str = ""
    """One of bytecode, source and mixed. It was not recorded before schema 3."""
    release_sha256: str = ""
    """Names that row in any ledger."""
    authenticated_since: str = ""
    """When this record got its tag. Empty if it has none, or if no key was given."""
    tag: str = ""
    """Names this record in any ledger. Empty if no key was given."""

    @property
    def title(self) -> str:
        return f"{self.product} {self.version}".strip()


@dataclass(frozen=True)
class Entry:
    """A recipient, their w and the copies made for them."""

    recipient: str
    w: int
    details: dict[str, str]
    """The latest value of each column. Every copy has its own."""
    copies: list[Copy]
    key_fingerprint: str
    former_names: list[str] = field(default_factory=list)
    enrolled_as: str = ""
    """The first name, if the key authenticated it."""


class ReleaseDigests(NamedTuple):
    """What the copies of one release share. Each is keyed digests of one length, end to end."""

    sites: bytes
    """The ids of the sites that are set."""
    traits: bytes
    fixed_sites: bytes | None = None
    """For every other site that ships, twice its id plus its bit. Unknown before schema 3."""
    fixed_pieces: bytes | None = None
    """The graphs that came with the input."""

    def sha256(self) -> str:
        if self.fixed_sites is None and self.fixed_pieces is None:
            data = len(self.sites).to_bytes(8) + self.sites + self.traits
        else:
            parts = (hashlib.sha256(part).digest() for part in self if part is not None)
            data = b"release" + b"".join(parts)
        return hashlib.sha256(data).hexdigest()


class Checkpoint(NamedTuple):
    digest: str
    time: str
    """By the authority's clock if there is a `token`, and otherwise by the vendor's."""
    authority: str
    token: bytes
    """The authority's whole answer, or nothing."""
    parent: str
    """The digest of the checkpoint whose leaves come first, or nothing."""
    added: bytes
    """For each further leaf, the copy's tag and then the leaf's hash."""

    def leaves(self) -> dict[str, bytes]:
        """Return the hashes in `added`, by tag."""
        size = TAG_BYTES + _LEAF_BYTES
        rows = (self.added[at : at + size] for at in range(0, len(self.added), size))
        return {row[:TAG_BYTES].hex(): row[TAG_BYTES:] for row in rows}


@dataclass(frozen=True)
class Contents:
    """A ledger as read. If that was with the key, it lacks the rows that were edited."""

    path: Path
    fingerprint: str
    id: str
    entries: Sequence[Entry] = ()
    releases: Mapping[str, ReleaseDigests | None] = field(default_factory=dict)
    """By SHA-256. None stands for one that was edited or deleted."""
    checkpoints: Sequence[Checkpoint] = ()
    """The earliest first."""
    is_authenticated: bool = True
    edits: Sequence[str] = ()
    """A sentence for each row that was edited without the key."""
    edited_names: frozenset[str] = frozenset()
    """The recipients whose own rows were. The empty name stands for the whole ledger."""
    edited_ws: frozenset[int] = frozenset()
    """The values of w in those rows. They may be marks, but nobody can say whose."""
    losses: Sequence[str] = ()
    """A sentence for each checkpoint that covered rows which are gone."""

    @property
    def warnings(self) -> list[str]:
        return [f"{self.path}: {warning}" for warning in (*self.edits, *self.losses)]

    def checkpoints_of(self, copies: Iterable[Copy]) -> list[Checkpoint]:
        """Return the checkpoints that cover any of `copies`."""
        tags = {copy.tag for copy in copies}
        digests = {row.digest for row in self.checkpoints if tags & row.leaves().keys()}
        while later := {c.digest for c in self.checkpoints if c.parent in digests} - digests:
            digests |= later
        return [row for row in self.checkpoints if row.digest in digests]


def new_ledger_id() -> str:
    return os.urandom(16).hex()


def w_for(name: str, ledger_id: str, key: Key) -> int:
    """Copies of one ledger give a newcomer the same w, and unrelated ledgers do not.

    The top bit is set so that every recipient's mark has the same width.
    """
    digest = key.digest("recipient", f"{ledger_id} {name}".encode(errors="surrogatepass"))
    return int.from_bytes(digest[: W_BITS // 8]) | 1 << W_BITS - 1


def piece_digest(number: int, key: Key) -> int:
    """Return a piece as the ledger holds it, from which nobody can draw its graph."""
    return int.from_bytes(key.digest("fixed piece", number.to_bytes(8))[:PIECE_BYTES])


def minor_version(python: str) -> str:
    """Return "3.12" for a copy's Python, which is recorded as "3.12.1" or as "3.12"."""
    return ".".join(python.split(".")[:2])


def now() -> str:
    return as_time(datetime.now(UTC))


def as_time(moment: datetime) -> str:
    return moment.strftime("%Y-%m-%dT%H:%M:%SZ")


def packed(digests: Iterable[int], size: int) -> bytes:
    """Join digests of `size` bytes, in an order that tells nothing."""
    return b"".join(digest.to_bytes(size) for digest in sorted(digests))


def unpacked(data: bytes, size: int) -> frozenset[int]:
    return frozenset(int.from_bytes(data[at : at + size]) for at in range(0, len(data), size))
