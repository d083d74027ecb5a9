"""Format 1 is frozen: old marks always read, and docs/format.md is enough to read them."""

import hashlib
import marshal
import math
import shutil
from collections import defaultdict

import pytest

import pywm
from pywm.cpython import versions
from tests.helpers.frozen import digest
from tests.helpers.second_reader import numbers_in
from tests.helpers.support import FROZEN, FROZEN_KEY, TAG, python


@pytest.mark.parametrize("version", versions.SUPPORTED.values())
def test_marks_of_every_version(version):
    (mark,) = pywm.extract(FROZEN / f"cp{version.replace('.', '')}.pyc", key=FROZEN_KEY).marks
    assert (mark.w, mark.distinct) == (20, 11)


@pytest.mark.parametrize("version", versions.SUPPORTED.values())
def test_half_graphs_of_every_version(version):
    path = FROZEN / f"half-cp{version.replace('.', '')}.pyc"
    (mark,) = pywm.extract(path, key=FROZEN_KEY).marks
    assert (mark.w, mark.distinct, {piece.form for piece in mark.pieces}) == (20, 11, {"half"})


def test_wide_and_plain_marks():
    assert pywm.extract(FROZEN / "wide.pyc", key=FROZEN_KEY).values == [2**256 - 1]
    assert pywm.extract(FROZEN / "plain.pyc", plain=True).values == [45]


@pytest.mark.parametrize("prefix", ["", "half-"])
def test_frozen_program_still_runs(prefix):
    assert python(FROZEN / f"{prefix}{TAG}.pyc").stdout == "Hello, Frozen World!\n"


def test_ledger(tmp_path):
    ledger = shutil.copy(FROZEN / "ledger.db", tmp_path)
    (suspect,) = pywm.trace(FROZEN / "stamped.pyc", ledger=ledger, key=FROZEN_KEY).suspects
    (copy,) = suspect.entry.copies
    assert (suspect.entry.recipient, copy.product) == ("Example Ltd", "program")
    assert copy.output_sha256 == hashlib.sha256((FROZEN / "stamped.pyc").read_bytes()).hexdigest()
    again = pywm.stamp(
        FROZEN / "program.py", ["Example Ltd"], ledger=ledger, output=tmp_path, key=FROZEN_KEY
    )
    assert again.copies[0].w == suspect.mark.w


# What follows is a second extractor. It uses docs/format.md and nothing of pywm.

PRIMES = [p for p in range(65521, 64816, -1) if all(p % d for d in range(2, 256))]


def unpermute(x, b):
    high, low = divmod(x, 2 ** (b // 2))
    for r in range(9, -1, -1):
        block = bytes([r]) + (high if r % 2 else low).to_bytes(20)
        noise = int.from_bytes(hashlib.blake2b(block, key=digest(f"permutation {b}")).digest())
        if r % 2:
            low ^= noise % 2 ** (b // 2)
        else:
            high ^= noise % 2 ** math.ceil(b / 2)
    return high * 2 ** (b // 2) + low


@pytest.mark.parametrize("prefix", ["", "half-"])
def test_the_specification_is_enough(prefix):
    groups = defaultdict(dict)
    for number in numbers_in(marshal.loads((FROZEN / f"{prefix}{TAG}.pyc").read_bytes()[16:])):
        fields = unpermute(number - 2**34, 34)
        groups[fields >> 32, fields >> 22 & 1023][PRIMES[fields >> 16 & 63]] = fields & 65535
    (((size, label), residues),) = groups.items()
    assert (size, len(residues)) == (0, 11)
    primes = list(residues)[:5]
    product = math.prod(primes)
    sealed = sum(residues[p] * (product // p) * pow(product // p, -1, p) for p in primes) % product
    assert int.from_bytes(digest("label", sealed.to_bytes(38))) % 2**10 == label
    assert unpermute(sealed, 32 + 47) == 2**32 + 20
    assert digest("fingerprint")[:16].hex() == FROZEN_KEY.fingerprint
