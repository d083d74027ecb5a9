"""Graphs out of control flow, by shape alone and without the key."""

from collections import Counter
from collections.abc import Sequence

from pywm import limits
from pywm.cpython.flow import build_flow
from pywm.cpython.reader import Code
from pywm.cpython.versions import Version
from pywm.errors import LimitExceeded
from pywm.recognise.exact import intact_graphs
from pywm.recognise.match import Match
from pywm.recognise.normalise import normalise
from pywm.recognise.repair import MOST_REPAIRS, damaged_graphs
from pywm.recognise.unflatten import unflatten

__all__ = ["Match", "copies_beyond_chance", "find_graphs"]

_CHANCE_BITS = 8
"""Graphs of shorter numbers can be the top of a damaged longer one."""


def find_graphs(code: Code, version: Version, bits: int | None) -> list[Match]:
    """Return the graphs of `bits`-bit numbers in `code`, or the intact graphs of any numbers."""
    fewest = 2 * (bits - MOST_REPAIRS) if bits else 9
    branches = version.count_branches(code.bytecode)
    if branches < fewest:
        return []
    if branches > limits.FUNCTION_BRANCHES:
        raise LimitExceeded(
            f"a function has more than {limits.FUNCTION_BRANCHES:,} branches; leave this file out"
        )
    flow = build_flow(code, version)
    matches, explained = _search(flow.successors, bits, fewest)
    if branches - explained >= fewest and (successors := unflatten(flow, code, version)):
        known = {match.number for match in matches}
        more, _ = _search(successors, bits, fewest)
        matches += [match for match in more if match.number not in known]
    if bits:
        return [match for match in matches if match.number.bit_length() == bits]
    copies = Counter(match.number for match in matches)
    return [each for each in matches if copies[each.number] >= copies_beyond_chance(each.number)]


def copies_beyond_chance(number: int) -> int:
    """Return how often one code object has to hold a graph. Three nested loops spell 1."""
    return max(1, 16 >> number.bit_length())


def _search(
    successors: Sequence[Sequence[int]], bits: int | None, fewest: int
) -> tuple[list[Match], int]:
    """Return the matches, and how many branches they account for."""
    graph = normalise(successors)
    matches, taken = [], set()
    for match, nodes in intact_graphs(graph):
        matches.append(match)
        if match.number.bit_length() >= _CHANCE_BITS:
            taken.update(nodes)
    if bits and len(graph) - len(taken) >= fewest:
        graph = normalise(successors, merge_twins=False)
        free = {node: pair for node, pair in graph.items() if node not in taken}
        proposals = {}
        for match, used in damaged_graphs(free, bits):
            proposals[match.number] = match
            taken.update(used)
        matches += proposals.values()
    return matches, len(taken)
