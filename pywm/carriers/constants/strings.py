"""The formats of blanks, and of the strings that overwrite them with pieces.

Both have 36 characters. A piece's string is a permutation of the 36 digits and small letters. A
blank is "pywm-blank-", a tag, and a number from 00 to 19. The *tag* is a digest of the module's
name and source. docs/format.md is the specification.
"""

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
"""A possible piece. It starts with 0, which stands for the leading one bit of every piece."""
_LOOKALIKES = (_ALPHABET, _ALPHABET[:1] + _ALPHABET[:0:-1])
"""The alphabet in order, and reversed after its 0. Both decode, but ordinary programs have them."""

BLANKS_PER_MODULE = 20
"""The number of blanks in a prepared module. The largest w needs 19 pieces."""
_BLANK = re.compile(rb"pywm-blank-([0-9a-f]{22})-([0-9]{2})")
_TAG = re.compile(rb"/([0-9a-f]{22})")


class Blank(NamedTuple):
    """One blank that was found in a file."""

    offset: int
    text: bytes
    tag: bytes
    """The tag of the module that the blank was made for."""
    serial: int
    """The number that picks the blank's piece. Each blank in a module gets a different piece."""


@lru_cache(maxsize=256)
def encode(number: int) -> bytes:
    """Return the string of a piece: the first half of its permutation, and then the fixed point."""
    sip = encode_sip(number)
    fixed_point = next(value for place, value in enumerate(sip, start=1) if place == value)
    return bytes(_ALPHABET[value - GRAPH_BITS - 1] for value in (*sip[:GRAPH_BITS], fixed_point))


def decode(string: bytes) -> int | None:
    """Return the number that a string encodes, or None if it encodes none.

    Each character but `z` names a bit, with `0` for the highest. The one bits stand before the `z`
    in ascending order, and the zero bits after it in descending order.
    """
    ones, _, zeros = string.partition(b"z")
    is_bitonic = ones == bytes(sorted(ones)) and zeros == bytes(sorted(zeros, reverse=True))
    if len(set(string)) < len(_ALPHABET) or not is_bitonic:
        return None
    return sum(1 << (GRAPH_BITS - 1 - _ALPHABET.index(character)) for character in ones)


def find_pieces(data: bytes) -> Iterator[tuple[int, bytes | None]]:
    """Yield the number of each string in `data`, with the module's tag if the tag follows it.

    Compilers store strings end to end, so a piece may have any bytes directly before and after it.
    """
    for match in _STRING.finditer(data):
        if match[0] not in _LOOKALIKES and (number := decode(match[0])):
            tag = _TAG.match(data, match.end())
            yield number, tag[1] if tag else None


def blanks_for(name: str, source: bytes) -> str:
    """Return the string constant that holds all the blanks of a module.

    It ends in a tag that is never overwritten, which tells one release of the module from the next.
    """
    tag = sha256(name.encode(errors="surrogateescape") + b"\0" + source).hexdigest()[:22]
    # Cython names C symbols after strings. A symbol cannot hold hyphens, so none is taken for a
    # blank.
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
    """Tell whether some module has only a part of its blanks among `blanks`."""
    serials = defaultdict(set)
    for blank in blanks:
        serials[blank.tag].add(blank.serial)
    return any(len(found) < BLANKS_PER_MODULE for found in serials.values())
