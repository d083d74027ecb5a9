"""Encoding a number as a permutation, and splitting that permutation into runs.

The permutation is *self-inverting*: applying it twice puts everything back. Such a permutation is
called a SiP. The runs are *bitonic*: the values in each run first rise and then fall.
"""

from collections.abc import Sequence

from pywm.base.errors import InvalidEncoding, UsageError


def encode_sip(w: int) -> list[int]:
    """Return the self-inverting permutation (SiP) that encodes w.

    Let w have n bits. Write n zeros, then the bits of w, and then one more zero. Number the
    positions from the left, starting at 1. List the positions of the 1 bits in ascending order.
    Continue the list with the positions of the 0 bits, in descending order. The permutation
    exchanges the first item of that list with the last, the second with the second last, and so on.

    For example, w = 5 is 101 in binary, which becomes 0001010. The list is 4, 6, 7, 5, 3, 2, 1. So
    the permutation exchanges 4 with 1, 6 with 2 and 7 with 3. That gives [4, 6, 7, 1, 5, 2, 3].

    Args:
        w: The number to encode, from 1 up.

    Returns:
        A permutation of 1..2n+1 that is its own inverse.

    Raises:
        UsageError: w is less than 1.
    """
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
    """Return the number that a self-inverting permutation (SiP) encodes.

    Args:
        sip: A permutation of 1..2n+1.

    Returns:
        The n-bit number w for which `encode_sip` returns `sip`.

    Raises:
        InvalidEncoding: `sip` is not the SiP of any number.
    """
    n = len(sip) // 2
    # The permutation begins with the positions of the 1 bits, in ascending order.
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
    """Split a permutation into bitonic runs, which first rise and then fall.

    The split works from left to right, and makes each run as long as possible. A run may lack its
    rising part or its falling part.

    Args:
        sip: The permutation to split.

    Returns:
        The runs in order. For example, [4, 6, 7, 1, 5, 2, 3] gives [[4, 6, 7, 1], [5, 2], [3]].
    """
    runs: list[list[int]] = []
    run: list[int] = []
    for value in sip:
        if not runs or (len(run) > 1 and run[-2] > run[-1] < value):
            run = []
            runs.append(run)
        run.append(value)
    return runs
