"""Finding graphs in control flow, by their shape alone and without the key.

Start reading at `examine`, which takes these steps for one function:

1. `normalise` reduces the function to its *branches*, the blocks that have two successors.
2. `hamiltonian` reads the intact graphs among those branches.
3. If the function looks flattened, `unflatten` undoes that, and steps 1 and 2 are repeated.

`examine` also returns any control flow that looks like a damaged graph. Repairing such a graph is
slow, so the caller decides how much effort to give to `repair`.
"""

from collections import Counter
from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

from pywm.base import limits
from pywm.base.errors import LimitExceeded
from pywm.carriers.graphs.read.hamiltonian import SMALLEST_HALF, Match, intact_graphs
from pywm.carriers.graphs.read.normalise import Graph, busiest_branch, normalise
from pywm.carriers.graphs.read.repair import could_hold_graph, fewest_nodes, repair
from pywm.carriers.graphs.read.unflatten import unflatten
from pywm.codec.forms import Form, node_count
from pywm.cpython.control_flow import build_flow, jump_graph
from pywm.cpython.reader import Code
from pywm.cpython.versions import Version

__all__ = [
    "SMALLEST_HALF",
    "Graph",
    "Match",
    "copies_beyond_chance",
    "examine",
    "examine_flow",
    "repair",
]

_CHANCE_BITS = 8
"""A full graph of a number with fewer bits than this is not trusted.

What looks like such a small graph may really be the first few nodes of a larger, damaged graph.
Its nodes are therefore passed on to repair.
"""
_FEWEST_PLAIN_NODES = 9
"""The fewest branches in a function that holds a *plain* mark, which is a mark without a key.

The graphs of a plain mark encode w itself, so they can be much smaller than the graph of a piece.
"""
_FEWEST_HALF_NODES = 36
"""The fewest nodes that a function's half graphs must have in all, to count as a plain mark.

One small half graph can occur by accident, so pywm writes several copies of it.
"""


class Graphs(NamedTuple):
    """The intact graphs that were found in some control flow.

    `damaged` has the rest of that control flow, if the rest may hold damaged graphs.
    """

    intact: list[Match]
    damaged: list[Graph]


class Examined(NamedTuple):
    """The intact graphs of one code object, and its control flow that may hold damaged graphs."""

    intact: list[Match]
    damaged: list[Graph]
    gave_up: bool = False
    """True if the function is flattened, and has more states than `unflatten` could follow."""


def examine(code: Code, version: Version, bits: int | None) -> Examined:
    """Look for the graphs of `bits`-bit numbers or, if `bits` is None, for any intact graphs."""
    # Counting the branches is quick. Nearly every ordinary function has too few to hold a graph,
    # and is skipped here.
    fewest = node_count(bits, "half") if bits else _FEWEST_PLAIN_NODES
    branches = version.count_branches(code.bytecode)
    if branches < fewest:
        return Examined([], [])
    if branches > limits.FUNCTION_BRANCHES:
        raise LimitExceeded(
            f"a function has more than {limits.FUNCTION_BRANCHES:,} branches; leave this file out"
        )
    jumps = jump_graph(code, version)
    matches, damaged = examine_flow(jumps, bits)
    explained = sum(node_count(match.number.bit_length(), match.form) for match in matches)
    gave_up = False
    # The function may be flattened if it shows two signs. First, the branches outside its intact
    # graphs are enough for another graph. Second, many edges lead to a single branch, which would
    # be the dispatcher.
    if branches - explained >= fewest and busiest_branch(jumps) >= fewest:
        known = {match.number for match in matches}
        successors, gave_up = unflatten(build_flow(code, version), code, version)
        hidden = examine_flow(successors, bits)
        matches += [match for match in hidden.intact if match.number not in known]
        damaged += hidden.damaged
    if bits:
        matches = [match for match in matches if match.number.bit_length() == bits]
        return Examined(matches, damaged, gave_up)
    return Examined(beyond_chance(matches), [], gave_up)


def examine_flow(successors: Sequence[Sequence[int]], bits: int | None) -> Graphs:
    """Look for graphs in a control-flow graph, which is given as the successors of each block."""
    graph = normalise(successors)
    matches, taken = [], set()
    for match, nodes in intact_graphs(graph):
        matches.append(match)
        # Repair need not look at the nodes of a graph that was read intact.
        if match.number.bit_length() >= ((bits or 0) if match.form == "half" else _CHANCE_BITS):
            taken.update(nodes)
    if not bits or len(graph) - len(taken) < fewest_nodes(bits):
        return Graphs(matches, [])
    graph = normalise(successors, merge_twins=False)
    rest = {node: pair for node, pair in graph.items() if node not in taken}
    return Graphs(matches, [rest] if could_hold_graph(rest, bits) else [])


def beyond_chance(matches: Sequence[Match]) -> list[Match]:
    """Filter the matches of one code object, dropping any that could be ordinary loops."""
    copies = Counter(match.number for match in matches)
    return [m for m in matches if copies[m.number] >= copies_beyond_chance(m.number, m.form)]


def copies_beyond_chance(number: int, form: Form = "f1") -> int:
    """Return how many repeats of a graph it takes, in one code object, to count as a plain mark.

    Small graphs occur by accident in ordinary code. Three nested loops have the same shape as the
    full graph of the number 1. Likewise, n + 1 nested loops look like the half graph of 2^n - 1.
    """
    if form == "half":
        return ceil(_FEWEST_HALF_NODES / node_count(number.bit_length(), form))
    return max(1, 16 >> number.bit_length())  # 8, 4 or 2 for a number of 1, 2 or 3 bits.
