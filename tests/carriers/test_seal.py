"""The seal accepts just what docs/format.md says, and a search makes no more tries than it states.

Each forged value here is made with the key, and fails only one of the checks.
"""

import pytest

import pywm
from pywm.carriers import pieces
from pywm.carriers.pieces import PRIMES, Group, Pool, Share, parse_w, read_piece, split, unseal
from tests.helpers.support import KEY

pytestmark = pytest.mark.on_one_version


def sealed_value(w, width=32, version=1):
    return KEY.permute(version * 2**width + w, width + 47)


def label_of(sealed):
    return int.from_bytes(KEY.digest("label", sealed.to_bytes(38))) % 2**10


def piece(size, label, index, residue):
    return 2**34 + KEY.permute(int(f"{size:02b}{label:010b}{index:06b}{residue:016b}", 2), 34)


def opened(sealed, width=32, label=None):
    shares = [Share(prime, sealed % prime) for prime in PRIMES[:19]]
    return unseal(Group(width, label_of(sealed) if label is None else label), shares, KEY)


@pytest.mark.parametrize(("size", "width"), list(enumerate([32, 64, 128, 256])))
def test_the_pieces_are_those_of_the_format(size, width):
    w = 2**width - 1
    sealed = sealed_value(w, width)
    expected = [piece(size, label_of(sealed), i, sealed % prime) for i, prime in enumerate(PRIMES)]
    assert split(w, KEY) == expected
    assert (len(PRIMES), PRIMES[0], PRIMES[-1]) == (64, 65521, 64817)
    assert opened(sealed, width) == w


def test_each_of_several_marks_gets_only_its_own_pieces():
    assert list(pieces.split_all([20, 21], KEY)) == [split(20, KEY), split(21, KEY)]


def test_a_value_with_another_label_is_refused():
    sealed = sealed_value(20)
    assert opened(sealed, label=label_of(sealed) ^ 1) is None


@pytest.mark.parametrize("version", [0, 2, 2**46 + 1])
def test_a_value_of_another_version_is_refused(version):
    assert opened(sealed_value(20, version=version)) is None


def test_a_w_in_a_wider_seal_than_it_needs_is_refused():
    assert opened(sealed_value(20, width=64), width=64) is None


def test_a_value_that_is_too_large_is_refused():
    assert opened(sealed_value(20) + 2**79) is None


def test_a_residue_has_to_be_below_its_prime():
    assert read_piece(piece(1, 7, 63, 64816), KEY) == (Group(64, 7), Share(64817, 64816))
    assert read_piece(piece(1, 7, 63, 64817), KEY) is None


@pytest.mark.parametrize("change", [-(2**34), 2**34])
def test_a_number_of_another_size_is_no_piece(change):
    assert read_piece(piece(1, 7, 0, 0) + change, KEY) is None


def heap(label, size):
    """Return pieces that fall into one group, and are those of no w."""
    return [piece(0, label, index % 64, index) for index in range(size)]


@pytest.mark.parametrize("allowance", [0, 1, 50])
def test_a_search_uses_its_allowance_and_says_that_it_gave_up(allowance, monkeypatch):
    tries = []
    monkeypatch.setattr(pieces, "unseal", lambda *given: tries.append(given))
    pool = Pool(heap(1, 30) + heap(2, 30), KEY)
    assert pool.gave_up is False
    assert (pool.open(allowance), len(tries), pool.gave_up) == ([], allowance, True)


def test_a_search_that_tried_everything_did_not_give_up():
    pool = Pool(heap(1, 7) + heap(2, 4) + split(20, KEY), KEY)
    assert (pool.open(100), pool.gave_up) == ([20], False)


def test_the_fullest_group_is_tried_first():
    assert Pool(heap(1, 10) + split(20, KEY), KEY).open(1) == [20]


def test_a_heap_of_junk_cannot_use_up_the_allowance():
    assert Pool(heap(1, 200) + split(20, KEY)[:5], KEY).open(17) == [20]


@pytest.mark.parametrize("w", range(6))
def test_just_enough_pieces_are_found_among_junk_of_their_own_group(w):
    """Two pieces of junk have the primes of true pieces, and so cannot be combined with those."""
    label = label_of(sealed_value(w))
    junk = [piece(0, label, index, 1) for index in (0, 1, 8, 9)]
    assert Pool(split(w, KEY)[:5] + junk, KEY).open() == [w]


@pytest.mark.parametrize("text", ["171", " 0171\n", "1_71", "0xab", "0XAB"])
def test_w_is_read_in_decimal_or_hexadecimal(text):
    assert parse_w(text) == 171


@pytest.mark.parametrize("text", ["", "-1", "ab", "0x", "1.0", "0b1", "9" * 5000], ids=len)
def test_other_text_is_no_w(text):
    with pytest.raises(pywm.UsageError, match=r"^w (must be a whole number|has too many digits)"):
        parse_w(text)
