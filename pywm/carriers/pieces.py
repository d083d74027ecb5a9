"""Sealing w, cutting it into pieces, and recovering it from any few of them.

To *seal* w, pywm puts 47 known bits in front of it, and enciphers the result with the key. A
wrongly rebuilt value can then be recognised, because it lacks the known bits when it is deciphered.
To make a *piece*, pywm divides the sealed value by one of 64 primes, and keeps the remainder. Given
enough such remainders, the Chinese remainder theorem rebuilds the sealed value.

Before sealing, w is padded to a *width* of 32, 64, 128 or 256 bits. For example, w = 20 has the
width 32, so its sealed value has 32 + 47 = 79 bits. Each remainder supplies about 16 bits, so any 5
of the 64 pieces are enough to rebuild this w. The widths 64, 128 and 256 need 7, 11 and 19 pieces.

Besides its remainder, a piece holds a *label*. The label is a keyed hash of the sealed value, and
shows which pieces belong together. The diagram shows all four fields of a piece. pywm enciphers the
fields together, and puts a 1 bit in front of the result.

    width (2 bits) | label (10 bits) | index of the prime (6 bits) | remainder (16 bits)

Marking starts at `split`, and reading at `Pool`. docs/format.md is the specification.
"""

import random
import re
from array import array
from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence, Set
from itertools import combinations, islice
from math import comb, factorial, gcd, log2
from typing import NamedTuple

from pywm.base import limits
from pywm.base.errors import UsageError
from pywm.base.key import Key

FORMAT_VERSION = 1
MAX_W = (1 << 256) - 1

WIDTHS = (32, 64, 128, 256)
"""The numbers of bits to which w is padded. Each w takes the smallest that fits."""
CHECK_BITS = 47
"""The number of known bits that are sealed with w. They hold `FORMAT_VERSION`."""
LABEL_BITS = 10
"""The size of the label, which is a keyed hash of the sealed value. All pieces of a w share it."""
_INDEX_BITS = 6
_RESIDUE_BITS = 16
_PIECE_BITS = 2 + LABEL_BITS + _INDEX_BITS + _RESIDUE_BITS

GRAPH_BITS = _PIECE_BITS + 1
"""The size of a piece. Its highest bit is always 1, so all pieces have graphs of the same size."""

PIECE_COUNT = 1 << _INDEX_BITS

_SMALL_FACTORS = factorial(255)
PRIMES = [n for n in range(65535, 64700, -2) if gcd(n, _SMALL_FACTORS) == 1][:PIECE_COUNT]
"""The largest primes below 2^16, descending. Piece i holds the sealed value modulo prime i."""

EXTRACT_BITS = CHECK_BITS + LABEL_BITS - log2(limits.COMBINATIONS)
"""The evidence, in bits, for a w that `Pool.open` has rebuilt from the pieces alone.

`Pool.open` could return a w that nobody embedded. The chance of that is at most 2^-EXTRACT_BITS.
"""

_TRIES_PER_TURN = 16


class Group(NamedTuple):
    """The fields that all pieces of one mark have in common. A search sorts pieces by them."""

    width: int
    label: int

    @property
    def needed(self) -> int:
        """The number of different pieces that it takes to read the mark."""
        return _needed(self.width)


class Share(NamedTuple):
    """The part of the sealed value that one piece holds."""

    prime: int
    residue: int


def check_w(w: int) -> int:
    """Return `w`, or raise `UsageError` if it is not a number that pywm can embed."""
    if not isinstance(w, int) or isinstance(w, bool) or not 0 <= w <= MAX_W:
        raise UsageError("w must be a whole number from 0 to 2^256 - 1")
    return w


def parse_w(text: str) -> int:
    """Read a whole number in decimal, or in hexadecimal after 0x."""
    if not re.fullmatch(r"(?i)0x[0-9a-f]+|[0-9]+", text := text.strip().replace("_", "")):
        raise UsageError("w must be a whole number, in decimal or as 0x...")
    try:
        return int(text, 16 if "x" in text.lower() else 10)
    except ValueError:
        raise UsageError("w has too many digits") from None


def pieces_needed(w: int) -> int:
    """Return how many different pieces it takes to read w without knowing it."""
    return _needed(_width(w))


def seal(w: int, key: Key) -> tuple[Group, int]:
    """Encipher w with the known bits. Return the group of its pieces, and the sealed value."""
    width = _width(w)
    sealed = key.permute(FORMAT_VERSION << width | w, width + CHECK_BITS)
    return Group(width, _label(sealed, key)), sealed


def unseal(group: Group, shares: Iterable[Share], key: Key) -> int | None:
    """Return the w that the shares give, or None if the key does not authenticate it.

    The shares must all have different primes.
    """
    sealed, modulus = 0, 1
    for prime, residue in shares:  # The Chinese remainder theorem, one prime at a time.
        sealed += modulus * ((residue - sealed) * pow(modulus, -1, prime) % prime)
        modulus *= prime
    bits = group.width + CHECK_BITS
    if sealed >> bits or _label(sealed, key) != group.label:
        return None
    version, w = divmod(key.permute(sealed, bits, inverse=True), 1 << group.width)
    return w if version == FORMAT_VERSION and _width(w) == group.width else None


def split(w: int, key: Key) -> list[int]:
    """Return all the pieces of w, as the numbers that their graphs encode."""
    return next(split_all([w], key))


def split_all(ws: Sequence[int], key: Key) -> Iterator[list[int]]:
    """Yield the pieces of each w. For thousands of w, this is three times as fast as `split`."""
    fields = array("Q")
    for w in ws:
        group, sealed = seal(w, key)
        head = (WIDTHS.index(group.width) << LABEL_BITS | group.label) << _INDEX_BITS
        for index, prime in enumerate(PRIMES):
            fields.append((head | index) << _RESIDUE_BITS | sealed % prime)
    permuted = key.permute_all(fields, _PIECE_BITS)
    for _ in ws:
        yield [1 << _PIECE_BITS | number for number in islice(permuted, PIECE_COUNT)]


def read_piece(number: int, key: Key) -> tuple[Group, Share] | None:
    """Decipher the number of a graph or string. Return None if it cannot be a piece."""
    if number.bit_length() != GRAPH_BITS:
        return None
    fields = key.permute(number - (1 << _PIECE_BITS), _PIECE_BITS, inverse=True)
    fields, residue = divmod(fields, 1 << _RESIDUE_BITS)
    fields, index = divmod(fields, PIECE_COUNT)
    size, label = divmod(fields, 1 << LABEL_BITS)
    if residue >= PRIMES[index]:
        return None
    return Group(WIDTHS[size], label), Share(PRIMES[index], residue)


class Pool:
    """The numbers that a search found, sorted into groups under one key.

    The numbers can be pieces of several marks, pieces made with other keys, and junk. `open`
    rebuilds each w from the pieces alone. `evidence_bits` tests a *candidate*, which is a w that
    the caller already knows.
    """

    def __init__(self, numbers: Iterable[int], key: Key) -> None:
        self._key = key
        self._groups: dict[Group, dict[Share, int]] = defaultdict(dict)
        for number in sorted(set(numbers)):
            if piece := read_piece(number, key):
                group, share = piece
                self._groups[group][share] = number
        self.gave_up = False
        """True if `open` reached its limit with combinations left to try."""

    def open(self, allowance: int | None = None) -> list[int]:
        """Return every w that the key authenticates, in ascending order.

        At most `allowance` combinations of pieces are tried, by default `limits.COMBINATIONS`.
        """
        found: set[int] = set()
        # The groups take turns, starting with the group that has the most pieces. A large group of
        # false pieces therefore cannot use up the allowance before the other groups are tried.
        turns: deque[tuple[Group, list[Share], Iterator[Sequence[Share]]]] = deque()
        for group in sorted(self._groups, key=lambda group: -len(self._groups[group])):
            shares = list(self._groups[group])
            if len(shares) >= group.needed:
                turns.append((group, shares, _subsets(shares, group.needed)))
        allowance = limits.COMBINATIONS if allowance is None else allowance
        while turns and allowance:
            group, shares, subsets = turns.popleft()
            for _ in range(min(_TRIES_PER_TURN, allowance)):
                if (subset := next(subsets, None)) is None:
                    break
                allowance -= 1
                if len({share.prime for share in subset}) < group.needed:
                    continue
                if (w := unseal(group, subset, self._key)) is not None:
                    found.add(w)
                    sealed = seal(w, self._key)[1]
                    shares = [share for share in shares if sealed % share.prime != share.residue]
                    subsets = _subsets(shares, group.needed)
            else:
                turns.append((group, shares, subsets))
        self.gave_up = bool(turns)
        return sorted(found)

    def matching(self, w: int) -> set[int]:
        """Return the numbers that are pieces of w."""
        return self._pieces_of(*seal(w, self._key))

    def _pieces_of(self, group: Group, sealed: int) -> set[int]:
        shares = self._groups.get(group, {})
        return {number for (prime, residue), number in shares.items() if sealed % prime == residue}

    def evidence_bits(self, w: int, left_out: Set[int] = frozenset()) -> float:
        """Return the evidence that the pool gives for w, without the numbers in `left_out`.

        If the result is b, the chance that unrelated numbers would fit w so well is at most 2^-b.
        """
        if not self._groups:
            return 0.0
        group, sealed = seal(w, self._key)
        matches = len(self._pieces_of(group, sealed) - left_out)
        if not matches:
            return 0.0
        sizes = [len(self._groups[other]) for other in self._groups if other.width == group.width]
        return match_bits(matches, sizes, group)


def match_bits(matches: int, sizes: Sequence[int], group: Group) -> float:
    """Return the evidence, in bits, if `matches` of the pieces that were found fit a candidate w.

    The more pieces were found, the likelier it is that some fit by accident. `sizes` therefore
    lists the number of pieces in each group, for the groups that have the same width as w. Suppose
    that every piece that was found fits w. One piece then gives 26 bits, two pieces give 42 bits,
    and three give 58 bits.

    Pieces cannot be sorted into groups without the key. A caller that has no key should pass the
    total number of pieces as the only size. The result may then be too low, but is never too high.
    """
    chance = 1.0
    for shares in range(1, min(matches, group.needed) + 1):
        sets = sum(comb(size, shares) for size in sizes)
        of_one_set = PRIMES[-1] ** -shares + 2 ** -(group.width + CHECK_BITS)
        chance = min(chance, sets * of_one_set * 2**-LABEL_BITS)
    return abs(log2(chance))


def _width(w: int) -> int:
    return WIDTHS[bisect_left(WIDTHS, check_w(w).bit_length())]


def _needed(width: int) -> int:
    return (width + CHECK_BITS + 1) // _RESIDUE_BITS


def _label(sealed: int, key: Key) -> int:
    return int.from_bytes(key.digest("label", sealed.to_bytes(38))) % (1 << LABEL_BITS)


def _subsets(shares: list[Share], size: int) -> Iterator[Sequence[Share]]:
    """Yield subsets of `shares`: first random ones, then all of them in order.

    A subset is useless if it includes a false piece. The ordered subsets all begin with the same
    few shares, so one false piece among those would spoil a long run of subsets. Trying random
    subsets first avoids that.
    """
    by_prime = defaultdict(list)
    for share in shares:
        by_prime[share.prime].append(share)
    if len(by_prime) < size:
        return
    rivals = list(by_prime.values())
    chooser = random.Random(0)
    for _ in range(comb(len(shares), size) // 4):
        yield [chooser.choice(choices) for choices in chooser.sample(rivals, size)]
    yield from combinations(shares, size)
