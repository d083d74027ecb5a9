"""This module defines a proof, and writes and reads its JSON file.

A proof comes from the accuser, so the reader treats the file as hostile. It limits the file's size,
checks every field, and accepts only the values that `as_json` would write.
"""

import base64
import json
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

from pywm.base import limits
from pywm.base.errors import InputError, LimitExceeded
from pywm.base.text import decode_unicode
from pywm.carriers.branches.bits import ID_BYTES, SLOTS
from pywm.carriers.pieces import GRAPH_BITS, PIECE_COUNT
from pywm.tracing.ledger.records import packed, unpacked
from pywm.tracing.proofs import merkle
from pywm.tracing.proofs.checkpoints import OpenMark, OpenSites, Record, canonical, digest_of

_FORMAT = "pywm proof 1"
MOST_CHECKPOINTS = 8
"""The most checkpoints that a proof may cite."""
_SIZE_BITS = 48
"""The most bits in a checkpoint's number of leaves. This also limits the depth of its tree."""


class Inclusion(NamedTuple):
    """An `Inclusion` shows that one checkpoint covers a proof's record.

    Attributes:
        digest: The checkpoint's digest, in hexadecimal.
        size: The number of records in the checkpoint.
        position: The index of the proof's record among them.
        path: The hashes that lead from the record to the root of the Merkle tree, the lowest first.
        token: An authority's RFC 3161 timestamp on the digest. It is empty if there is none.
    """

    digest: str
    size: int
    position: int
    path: tuple[bytes, ...]
    token: bytes


@dataclass(frozen=True)
class Proof:
    """A `Proof` holds all that it takes to test files for one recipient's mark without the key.

    Attributes:
        record: The ledger's record of the recipient's copy.
        mark: The recipient's pieces and pattern.
        sites: The sites that carry the mark in that copy.
        left_out_sites: The ids of the sites that must not count, because somebody else's copy may
            show them too.
        left_out_pieces: The numbers of the pieces that must not count, for the same reason.
        is_passed_on: True if other recipients' copies were made from this one, and would show the
            same evidence.
        checkpoints: The earliest checkpoint that covers the record, and later ones that have a
            timestamp. The proof is undated if there are none.
    """

    record: Record
    mark: OpenMark
    sites: OpenSites
    left_out_sites: frozenset[int]
    left_out_pieces: frozenset[int]
    is_passed_on: bool
    checkpoints: tuple[Inclusion, ...]


def as_json(proof: Proof) -> bytes:
    """Return the content of a proof's file, with its checksum."""
    ids = proof.sites.ids
    body = {
        "format": _FORMAT,
        "record": proof.record._asdict(),
        "pieces": list(proof.mark.pieces),
        "pattern": proof.mark.pattern.hex(),
        "site_key": proof.mark.site_key.hex(),
        "sites": None if ids is None else _ids_as_hex(ids),
        "doubled_sites": _ids_as_hex(proof.sites.doubled),
        "left_out_sites": _ids_as_hex(proof.left_out_sites),
        "left_out_pieces": sorted(proof.left_out_pieces),
        "is_passed_on": proof.is_passed_on,
        "checkpoints": [
            {
                "digest": digest,
                "size": size,
                "index": position,
                "path": [node.hex() for node in path],
                "token": base64.b64encode(token).decode(),
            }
            for digest, size, position, path, token in proof.checkpoints
        ],
    }
    checksum = sha256(canonical(body)).hexdigest()
    return json.dumps({**body, "checksum": checksum}, indent=1).encode() + b"\n"


def read_proof(path: Path) -> Proof:
    """Read and verify a proof's file. Raise `InputError` if it is unreadable or does not verify."""
    try:
        with path.open("rb") as file:
            return parse(file.read(limits.PROOF_BYTES + 1))
    except OSError as error:
        raise InputError(f"{path}: cannot read the proof ({error.strerror})") from None
    except InputError as error:
        raise error.at(path) from None


def parse(data: bytes) -> Proof:
    """Return the proof in `data`. Raise `InputError` unless all its parts fit each other.

    The timestamps are not verified here, since that takes a trusted root.
    """
    brackets_and_commas = data.count(b"[") + data.count(b"{") + data.count(b",")
    if len(data) > limits.PROOF_BYTES or brackets_and_commas > limits.PROOF_VALUES:
        raise LimitExceeded("too large to be a proof; the proof is the first argument")
    try:
        body = json.loads(decode_unicode(data), object_pairs_hook=_without_repeats)
        named = body["format"]
    except (ValueError, RecursionError, TypeError, KeyError):
        raise InputError(
            "not a pywm proof, or a damaged one; the proof comes before the files"
        ) from None
    if named != _FORMAT:
        raise InputError(f'its format is not "{_FORMAT}"; if it is a newer proof, upgrade pywm')
    try:
        proof = _from_json(body)
        # Only what `as_json` would write passes, so no field or notation goes unchecked.
        _require(canonical(json.loads(as_json(proof))) == canonical(body), "its checksum is wrong")
        _verify(proof)
    except (ValueError, RecursionError, TypeError, KeyError) as error:
        reason = error if isinstance(error, _Mismatch) else "a field is missing or malformed"
        raise InputError(f"the proof was changed or damaged: {reason}; ask for it again") from None
    return proof


class _Mismatch(ValueError):
    """A `_Mismatch` is a fault in a proof, with a message that can be shown to the user."""


def _require(condition: object, otherwise: str = "a field is malformed") -> None:
    if not condition:
        raise _Mismatch(otherwise)


def _from_json(body: Any) -> Proof:
    """Build a proof from parsed JSON, and check the types and sizes of its fields."""
    record = Record(**body["record"])
    _require(all(type(field) is str for field in record))
    _require(re.fullmatch("[0-9]{1,20}", record.w))
    pieces = [_number(piece, GRAPH_BITS) for piece in body["pieces"]]
    mark = OpenMark(pieces, bytes.fromhex(body["pattern"]), bytes.fromhex(body["site_key"]))
    _require((len(pieces), len(mark.pattern), len(mark.site_key)) == (PIECE_COUNT, SLOTS // 8, 64))
    sites = OpenSites(None)
    if body["sites"] is not None:
        sites = OpenSites(_ids(body["sites"]), _ids(body["doubled_sites"]))
    _require(len(body["checkpoints"]) <= MOST_CHECKPOINTS)
    return Proof(
        record=record,
        mark=mark,
        sites=sites,
        left_out_sites=_ids(body["left_out_sites"]),
        left_out_pieces=frozenset(_number(piece, GRAPH_BITS) for piece in body["left_out_pieces"]),
        is_passed_on=bool(body["is_passed_on"]),
        checkpoints=tuple(map(_inclusion, body["checkpoints"])),
    )


def _inclusion(fields: Any) -> Inclusion:
    size, index = _number(fields["size"], _SIZE_BITS), _number(fields["index"], _SIZE_BITS)
    path = tuple(map(bytes.fromhex, fields["path"]))
    _require(all(len(node) == sha256().digest_size for node in path))
    return Inclusion(fields["digest"], size, index, path, base64.b64decode(fields["token"]))


def _verify(proof: Proof) -> None:
    """Check that the record commits to the mark and sites, and each checkpoint to the record."""
    record = proof.record
    _require(proof.mark.sha256() == record.mark_sha256, "its mark is not the recorded one")
    _require(proof.sites.sha256() == record.sites_sha256, "its sites are not the recorded ones")
    for digest, size, position, path, _ in proof.checkpoints:
        root = merkle.root_by_path(record.leaf(), position, size, path)
        _require(digest_of(size, root) == digest, "its record is not in the checkpoint")


def _number(value: object, bits: int) -> int:
    """Return `value` if it is an unsigned integer of at most `bits` bits, or else refuse it."""
    if type(value) is not int or not 0 <= value < 1 << bits:
        raise _Mismatch("a number is out of range")
    return value


def _ids(text: str) -> frozenset[int]:
    return unpacked(bytes.fromhex(text), ID_BYTES)


def _ids_as_hex(ids: Iterable[int]) -> str:
    return packed(ids, ID_BYTES).hex()


def _without_repeats(pairs: Collection[tuple[str, object]]) -> dict[str, object]:
    """Return a JSON object as a dict, and refuse one that has a name twice.

    A person who reads the file might go by one of the two values, and pywm by the other.
    """
    _require(len(dict(pairs)) == len(pairs))
    return dict(pairs)
