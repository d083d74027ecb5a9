"""Live graphs: every edge is taken on import, and the module needs what they compute.

A counter sits on the stack. Each node takes its back edge, and moves the counter on, until the
counter has passed that node's threshold. So every back edge is taken once, from the top down, and
the walk ends with a value that does not depend on the number encoded. The sum of the counters
picks one of the module's own constants out of a tuple.
"""

import random
from itertools import pairwise

from pywm.carriers.graphs.write.layout import Layout, node_units
from pywm.cpython.assemble import Condition, Constants, op, operator

STACK = 4
_FRAME_UNITS = 40


def most_units(nodes: int) -> int:
    """Return an upper bound on the size of a graph, with its share of the code around it."""
    load = Constants((None,) * 256).load(255)
    test = op("COPY", 1) + load + operator("<")
    return _FRAME_UNITS + nodes * node_units(test, "TRUE", load + operator("+"))


def compute(
    value: object, graphs: int, nodes: int, constants: Constants, chooser: random.Random
) -> list[bytes | Layout]:
    """Return code that pushes `value` by way of walking `graphs` graphs."""
    # Wide enough that two keys share no constant, and narrow enough for CPython's fast ints.
    stride, lowest = chooser.randint(8, 1 << 16), chooser.randint(2, 1 << 24)
    counts = list(range(lowest, lowest + stride * nodes + 1, stride))
    rising = chooser.random() < 0.5
    if not rising:
        counts.reverse()
    advance = operator(chooser.choice(["+", "+="] if rising else ["-", "-="]))
    arm = constants.load(stride) + advance
    for count in chooser.sample(counts, len(counts)):
        constants.load(count)  # Registered out of order, or the indices would be a signature.
    variant = chooser.randrange(8)

    parts: list[bytes | Layout] = []
    for index in range(graphs):
        layout = Layout()
        for count, following in pairwise(counts):
            layout.add_node(*_not_yet_past(count, following, constants, variant), arm)
        parts += [_unfoldable(counts[0], constants, chooser), layout]
        if index:
            parts.append(operator("+"))

    # Without any one graph the sum is far off, and the subscript raises.
    table: list[object] = [chooser.randrange(1 << 24) for _ in range(chooser.randint(2, 4))]
    place = chooser.randint(0, len(table))
    table.insert(place, value)
    parts.append(constants.load(graphs * counts[-1] - place) + operator("-"))
    parts.append(constants.load(tuple(table)) + op("SWAP", 2) + operator("[]"))
    return parts


def _not_yet_past(
    count: int, following: int, constants: Constants, variant: int
) -> tuple[bytes, Condition]:
    """Return one of eight ways to test that the counter has not moved on to `following`."""
    toward, away = ("<", ">") if count < following else (">", "<")
    variants: list[tuple[int, str, Condition]] = [
        (count, f"{toward}=", "TRUE"),
        (following, toward, "TRUE"),
        (count, away, "FALSE"),
        (following, f"{away}=", "FALSE"),
    ]
    mirrored, choice = divmod(variant, len(variants))
    threshold, symbol, condition = variants[choice]
    if mirrored:
        symbol = symbol.replace(toward, away) if toward in symbol else symbol.replace(away, toward)
        return constants.load(threshold) + op("COPY", 2) + operator(symbol), condition
    return op("COPY", 1) + constants.load(threshold) + operator(symbol), condition


def _unfoldable(number: int, constants: Constants, chooser: random.Random) -> bytes:
    """Push `number` so that constant propagation cannot unroll the walk."""
    container = op(chooser.choice(["BUILD_LIST", "BUILD_MAP", "BUILD_SET"]), 0)
    negated = chooser.random() < 0.5
    bit = container + constants.load(number) + operator("is not" if negated else "is")
    symbol = chooser.choice(["+", "+=", "^"])
    other = number ^ negated if symbol == "^" else number - negated
    return bit + constants.load(other) + operator(symbol)
