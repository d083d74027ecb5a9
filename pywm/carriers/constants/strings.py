"""Pieces as strings, and the blanks that they overwrite. docs/format.md is the specification."""

import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from hashlib import sha256
from typing import NamedTuple

from pywm.carriers.pieces import GRAPH_BITS
from pywm.codec import encode_sip

_ALPHABET = b"0123456789abcdefghijklmnopqrstuvwxyz"
_STRING = re.compile(rb"0[1-9a-z]{35}")
_LOOKALIKES = (_ALPHABET, _ALPHABET[:1] + _ALPHABET[:0:-1])
"""These two encode numbers as well, and ordinary programs are full of them."""

BLANKS_PER_MODULE = 20
"""One more than the largest w needs."""
_BLANK = re.compile(rb"pywm-blank-([0-9a-f]{22})-([0-9]{2})")
_TAG = re.compile(rb"/([0-9a-f]{22})")


class Blank(NamedTuple):
    offset: int
    text: bytes
    tag: bytes
    """Of the module that it was made for."""
    serial: int
    """Those of one module are consecutive, so they get different pieces."""


@lru_cache(maxsize=256)
def encode(number: int) -> bytes:
    """Return the first half of a piece's permutation, and then its fixed point."""
    sip = encode_sip(number)
    fixed_point = next(value for place, value in enumerate(sip, start=1) if place == value)
    return bytes(_ALPHABET[value - GRAPH_BITS - 1] for value in (*sip[:GRAPH_BITS], fixed_point))


def decode(string: bytes) -> int | None:
    """Before `z` come the places of the one bits, ascending, and then the others, descending."""
    ones, _, zeros = string.partition(b"z")
    is_bitonic = ones == bytes(sorted(ones)) and zeros == bytes(sorted(zeros, reverse=True))
    if len(set(string)) < len(_ALPHABET) or not is_bitonic:
        return None
    return sum(1 << (GRAPH_BITS - 1 - _ALPHABET.index(character)) for character in ones)


def find_pieces(data: bytes) -> Iterator[tuple[int, bytes | None]]:
    """Yield the number of each string, with the module's tag if that follows it.

    Compilers store strings end to end, so what lies around one says nothing.
    """
    for match in _STRING.finditer(data):
        if match[0] not in _LOOKALIKES and (number := decode(match[0])):
            tag = _TAG.match(data, match.end())
            yield number, tag[1] if tag else None


def blanks_for(name: str, source: bytes) -> str:
    """Return the one constant that a module gets.

    It ends in a tag that is never overwritten, which tells one release of the module from the next.
    """
    tag = sha256(name.encode(errors="surrogateescape") + b"\0" + source).hexdigest()[:22]
    # With hyphens, since Cython names C symbols after strings, and those must not be filled.
    blanks = [f"pywm-blank-{tag}-{index:02}" for index in range(BLANKS_PER_MODULE)]
    return f"{' '.join(blanks)}/{tag}"


def has_blanks(data: bytes) -> bool:
    return bool(_BLANK.search(data))


def find_blanks(data: bytes, part: range = range(sys.maxsize)) -> list[Blank]:
    return [
        Blank(match.start(), match[0], match[1], int(match[1], 16) + int(match[2]))
        for match in _BLANK.finditer(data, part.start, part.stop)
    ]


def has_gaps(blanks: list[Blank]) -> bool:
    """Tell whether some module's blanks are there only in part."""
    serials = defaultdict(set)
    for blank in blanks:
        serials[blank.tag].add(blank.serial)
    return any(len(found) < BLANKS_PER_MODULE for found in serials.values())
