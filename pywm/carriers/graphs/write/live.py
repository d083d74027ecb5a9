"""Live graphs, which run on import and compute something that the module needs.

Live graphs replace an instruction that loads one of the module's constants. A counter sits on the
stack, and each node has a threshold. If the counter has not passed the threshold, the node advances
the counter and takes its back edge. The nodes above it then fall through, since the counter has
passed their thresholds.

Every back edge is therefore taken exactly once, and the counter's last value does not depend on the
number that the graph encodes. The sum of the graphs' counters picks the constant out of a tuple.
"""

import random
from itertools import pairwise

from pywm.carriers.graphs.write.layout import Layout, node_units
from pywm.cpython.assemble import Condition, Constants, op, operator

STACK = 4
"""The most stack that the code from `compute` needs."""
_FRAME_UNITS = 40
"""An upper bound on the code around one graph, in 2-byte units."""


def most_units(nodes: int) -> int:
    """Return the most 2-byte units that a graph takes, with its share of the code around it."""
    load = Constants((None,) * 256).load(255)
    test = op("COPY", 1) + load + operator("<")
    return _FRAME_UNITS + nodes * node_units(test, "TRUE", load + operator("+"))


def compute(
    value: object, graphs: int, nodes: int, constants: Constants, chooser: random.Random
) -> list[bytes | Layout]:
    """Return code that pushes `value` after running through `graphs` graphs of `nodes` nodes."""
    # The ranges are wide enough that two keys share no constant, and narrow enough for CPython's
    # fast ints.
    stride, lowest = chooser.randint(8, 1 << 16), chooser.randint(2, 1 << 24)
    counts = list(range(lowest, lowest + stride * nodes + 1, stride))
    rising = chooser.random() < 0.5
    if not rising:
        counts.reverse()
    advance = operator(chooser.choice(["+", "+="] if rising else ["-", "-="]))
    arm = constants.load(stride) + advance
    for count in chooser.sample(counts, len(counts)):
        # Add the constants out of order. Consecutive indices would be a signature.
        constants.load(count)
    variant = chooser.randrange(8)

    parts: list[bytes | Layout] = []
    for index in range(graphs):
        layout = Layout()
        for count, following in pairwise(counts):
            layout.add_node(*_not_yet_past(count, following, constants, variant), arm)
        parts += [_unfoldable(counts[0], constants, chooser), layout]
        if index:
            parts.append(operator("+"))

    # If a graph is removed, the sum is far off, and the subscript raises an error.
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
    """Return code that pushes `number` in a way that an optimiser cannot predict.

    Otherwise constant propagation could work out every test, and remove the graph.
    """
    container = op(chooser.choice(["BUILD_LIST", "BUILD_MAP", "BUILD_SET"]), 0)
    negated = chooser.random() < 0.5
    bit = container + constants.load(number) + operator("is not" if negated else "is")
    symbol = chooser.choice(["+", "+=", "^"])
    other = number ^ negated if symbol == "^" else number - negated
    return bit + constants.load(other) + operator(symbol)
