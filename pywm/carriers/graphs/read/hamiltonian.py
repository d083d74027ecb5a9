"""Finding intact graphs by walking their Hamiltonian paths.

A graph's path runs from node N down to node 1, and each node also has one back edge. A *step* is a
place on the path, counted from 0 at N. In the graph of an n-bit number, steps 1 to n stand for the
bits, lowest first. From step n, the back edges lead through exactly the one bits.

For example, in the graph of 20, the back edges from steps 0 to 5 lead to the steps 0, 0, 1, 0, 0,
3. Step 5 leads to step 3, and step 3 to step 0. So the fifth and third bits are set, which gives
binary 10100.

Each number that is read in this way is checked by encoding it again. The paper's own decoder, which
goes by way of the permutation, is `codec.decode_back_edges`.
"""

from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from pywm.carriers.graphs.read.normalise import Graph
from pywm.codec import FORMS, Form, back_edges

SMALLEST_HALF = 4
"""The smallest number whose half graph is read.

The half graphs of 1 and 2 are everyday loops, and that of 3 is the full graph of 1.
"""

_LONGEST_PATH = 2 * 256 + 1
"""The number of nodes in the full graph of the largest w."""


class Match(NamedTuple):
    """One graph that was found: the number that it encodes, its form, and any damage."""

    number: int
    form: Form
    strays: int = 0
    """The number of foreign branches on the graph's edges."""
    repaired: tuple[int, ...] = ()
    """The nodes, labelled N down to 1, at which an edge was lost or led elsewhere."""


@lru_cache(maxsize=1 << 10)
def expected_steps(number: int, form: Form) -> list[int]:
    """Return the step at which each node's back edge ends, for the nodes from N down.

    Normalising merges s, which does not branch, into N. So an edge to s counts as one to N.
    """
    targets = back_edges(number, form)
    return [max(0, len(targets) - target) for target in reversed(targets)]


def intact_graphs(graph: Graph) -> Iterator[tuple[Match, list[int]]]:
    """Yield each intact graph, with its nodes from N down.

    N's back edge leads to s, which is merged into N. So a path starts at a branch that leads to
    itself.
    """
    arrivals = Counter(chain.from_iterable(graph.values()))
    for start, successors in graph.items():
        if start in successors:
            path, steps = _walk(graph, start)
            match = _read(steps)
            if match and not (match.form == "half" and _has_lower_half(path, steps, arrivals)):
                yield match, path


def _has_lower_half(path: list[int], steps: list[int], arrivals: Counter[int]) -> bool:
    """Tell whether what reads as a half graph is only the top of a longer, damaged graph.

    A half graph is entered at N alone. If there is a lower half, its back edges enter at two or
    more other nodes. One extra entry is allowed, since it may be a stray jump.
    """
    targets = set(steps)  # Below N, a node has its path edge and at most one back edge coming in.
    entered = [step for step in range(1, len(path)) if arrivals[path[step]] > 1 + (step in targets)]
    return len(entered) > 1


def _walk(graph: Graph, node: int) -> tuple[list[int], list[int]]:
    """Follow a path from `node`, for as long as each node has exactly one edge back up the path.

    Return the nodes, and the step at which each node's back edge ends.
    """
    place = {node: 0}
    steps: list[int] = []
    while len(steps) < _LONGEST_PATH:
        back, ahead = graph[node]
        if back not in place:
            back, ahead = ahead, back
        if back not in place or ahead in place:
            break
        steps.append(place[back])
        if ahead not in graph or ahead in graph[ahead]:
            break
        node = ahead
        place[node] = len(place)
    return list(place)[: len(steps)], steps


def _read(steps: list[int]) -> Match | None:
    """Return the graph whose back edges are `steps`, if there is one."""
    readings: list[tuple[int, Form]] = []
    if len(steps) >= 3 and len(steps) % 2:
        readings += [(len(steps) // 2, form) for form in FORMS]
    if len(steps) > SMALLEST_HALF.bit_length():
        readings.append((len(steps) - 1, "half"))
    for bits, form in readings:
        # From node n + 1, the back edges climb through exactly the one bits.
        number, step = 0, bits
        while step:
            number |= 1 << step - 1
            step = steps[step]
        if expected_steps(number, form) == steps:
            return Match(number, form)
    return None
