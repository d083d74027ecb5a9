"""Numbers as self-inverting permutations (SiPs), and their bitonic runs."""

from collections.abc import Sequence

from pywm.base.errors import InvalidEncoding, UsageError


def encode_sip(w: int) -> list[int]:
    """Return the SiP of an n-bit number: a permutation of 1..2n+1 that is its own inverse."""
    if w < 1:
        raise UsageError("only numbers from 1 up have a graph")
    padded = list(enumerate("0" * w.bit_length() + f"{w:b}0", start=1))
    order = [position for position, bit in padded if bit == "1"]
    order += [position for position, bit in reversed(padded) if bit == "0"]
    sip = [0] * len(order)
    for position, partner in zip(order, reversed(order), strict=True):
        sip[position - 1] = partner
    return sip


def decode_sip(sip: Sequence[int]) -> int:
    """Return the number that `sip` encodes, or raise `InvalidEncoding`."""
    n = len(sip) // 2
    # The permutation opens with the positions of the one bits, in ascending order.
    bits = ["0"] * n
    previous = n
    for position in sip[:n]:
        if not previous < position <= 2 * n:
            break
        bits[position - n - 1] = "1"
        previous = position
    w = int("".join(bits) or "0", 2)
    if w == 0 or encode_sip(w) != list(sip):
        raise InvalidEncoding("the permutation is not the SiP of any number")
    return w


def bitonic_runs(sip: Sequence[int]) -> list[list[int]]:
    """Split greedily into runs that rise and then fall."""
    runs: list[list[int]] = []
    run: list[int] = []
    for value in sip:
        if not runs or (len(run) > 1 and run[-2] > run[-1] < value):
            run = []
            runs.append(run)
        run.append(value)
    return runs
