"""What a ledger holds."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import NamedTuple

W_BITS = 64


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
    """The w of each earlier holder whose mark the input carried."""
    release: int | None = None
    """Its row of digests. Copies recorded under schema 1 have none."""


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


class Digests(NamedTuple):
    """What the copies of one release share, as keyed digests of equal length, end to end."""

    sites: bytes
    traits: bytes


def new_w() -> int:
    """The top bit is set so that every recipient's mark has the same width."""
    return int.from_bytes(os.urandom(W_BITS // 8)) | 1 << W_BITS - 1


def now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def packed(digests: Iterable[int], size: int) -> bytes:
    """Join digests of `size` bytes, in an order that tells nothing."""
    return b"".join(digest.to_bytes(size) for digest in sorted(digests))


def unpacked(data: bytes, size: int) -> set[int]:
    return {int.from_bytes(data[at : at + size]) for at in range(0, len(data), size)}
