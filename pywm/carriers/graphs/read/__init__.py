"""Graphs out of control flow, by shape alone and without the key.

`examine` is cheap, and finds what is intact once normalised. What looks like a damaged graph it
hands back, for `repair` to work on with as much effort as the caller can spare.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from pywm.base import limits
from pywm.base.errors import LimitExceeded
from pywm.carriers.graphs.read.hamiltonian import Match, intact_graphs
from pywm.carriers.graphs.read.normalise import Graph, normalise
from pywm.carriers.graphs.read.repair import could_hold_graph, fewest_nodes, repair
from pywm.carriers.graphs.read.unflatten import unflatten
from pywm.cpython.flow_graph import build_flow
from pywm.cpython.reader import Code
from pywm.cpython.versions import Version

__all__ = ["Graph", "Match", "copies_beyond_chance", "examine", "examine_flow", "repair"]

_CHANCE_BITS = 8
"""Graphs of shorter numbers can be the top of a damaged longer one."""
_FEWEST_PLAIN_NODES = 9


class Graphs(NamedTuple):
    intact: list[Match]
    damaged: list[Graph]


class Examined(NamedTuple):
    intact: list[Match]
    damaged: list[Graph]
    gave_up: bool = False
    """Whether more may lie behind a dispatcher that could not be followed to its end."""


def examine(code: Code, version: Version, bits: int | None) -> Examined:
    """Look for the graphs of `bits`-bit numbers, or for the intact graphs of any numbers."""
    # This count, made at C speed, rejects all but a few real functions.
    fewest = fewest_nodes(bits) if bits else _FEWEST_PLAIN_NODES
    branches = version.count_branches(code.bytecode)
    if branches < fewest:
        return Examined([], [])
    if branches > limits.FUNCTION_BRANCHES:
        raise LimitExceeded(
            f"a function has more than {limits.FUNCTION_BRANCHES:,} branches; leave this file out"
        )
    flow = build_flow(code, version)
    matches, damaged = examine_flow(flow.successors, bits)
    explained = sum(2 * match.number.bit_length() + 1 for match in matches)
    gave_up = False
    if branches - explained >= fewest:  # The rest may be behind a dispatcher.
        known = {match.number for match in matches}
        successors, gave_up = unflatten(flow, code, version, fewest)
        hidden = examine_flow(successors, bits)
        matches += [match for match in hidden.intact if match.number not in known]
        damaged += hidden.damaged
    if bits:
        matches = [match for match in matches if match.number.bit_length() == bits]
        return Examined(matches, damaged, gave_up)
    copies = Counter(match.number for match in matches)
    matches = [m for m in matches if copies[m.number] >= copies_beyond_chance(m.number)]
    return Examined(matches, [], gave_up)


def examine_flow(successors: Sequence[Sequence[int]], bits: int | None) -> Graphs:
    graph = normalise(successors)
    matches, taken = [], set()
    for match, nodes in intact_graphs(graph):
        matches.append(match)
        if match.number.bit_length() >= _CHANCE_BITS:
            taken.update(nodes)
    if not bits or len(graph) - len(taken) < fewest_nodes(bits):
        return Graphs(matches, [])
    graph = normalise(successors, merge_twins=False)
    rest = {node: pair for node, pair in graph.items() if node not in taken}
    return Graphs(matches, [rest] if could_hold_graph(rest, bits) else [])


def copies_beyond_chance(number: int) -> int:
    """Return how often one code object has to hold a graph. Three nested loops encode 1."""
    return max(1, 16 >> number.bit_length())
