"""Finding intact graphs by walking their Hamiltonian paths.

One path runs through all the nodes of a graph, and is called its *Hamiltonian path*. The paper
labels the first node N, and counts down to 1. This module counts upwards: it calls the first node
*step 0*, the next node step 1, and so on. Each node also has one *back edge*, which leads to an
earlier step. The back edge of step 0 leads to step 0 itself.

In the graph of an n-bit number, steps 1 to n stand for the bits, lowest bit first. To read the
number, start at step n and follow the back edges to step 0. The steps on the way are the bits that
are set. For example, here are the first steps of the graph of 20:

    step          0  1  2  3  4  5
    back edge to  0  0  1  0  0  3

Step 5 leads to step 3, and step 3 to step 0. So the fifth and third bits are set, which gives
binary 10100.

To check a number that it has read, this module encodes the number again and compares the back
edges. The paper decodes a graph differently, by first rebuilding its permutation.
`codec.decode_back_edges` implements the paper's method.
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

The half graphs of 1 and 2 look like everyday loops. The half graph of 3 looks exactly like the full
graph of 1.
"""

_LONGEST_PATH = 2 * 256 + 1
"""The number of nodes in the full graph of the largest w."""


class Match(NamedTuple):
    """One graph that was found: the number that it encodes, its form, and any damage."""

    number: int
    form: Form
    strays: int = 0
    """The number of branches that a rewrite has put in the middle of the graph's edges."""
    repaired: tuple[int, ...] = ()
    """The nodes at which an edge was lost or redirected. They have the paper's labels, N to 1."""


@lru_cache(maxsize=1 << 10)
def expected_steps(number: int, form: Form) -> list[int]:
    """Return the step to which each back edge leads, in the graph of `number`.

    The paper's graph has a start node s before step 0. Since s does not branch, `normalise` merges
    it with step 0. An edge to s therefore counts as an edge to step 0.
    """
    targets = back_edges(number, form)
    return [max(0, len(targets) - target) for target in reversed(targets)]


def intact_graphs(graph: Graph) -> Iterator[tuple[Match, list[int]]]:
    """Yield each intact graph, with its nodes in the order of its path.

    The back edge of step 0 leads to step 0 itself. Every branch that leads to itself is therefore
    tried as the start of a path.
    """
    arrivals = Counter(chain.from_iterable(graph.values()))
    for start, successors in graph.items():
        if start in successors:
            path, steps = _walk(graph, start)
            match = _read(steps)
            if match and not (match.form == "half" and _has_lower_half(path, steps, arrivals)):
                yield match, path


def _has_lower_half(path: list[int], steps: list[int], arrivals: Counter[int]) -> bool:
    """Tell whether a path that looks like a half graph is really part of a damaged full graph.

    A true half graph is entered only at step 0. The upper half of a full graph is also entered at
    later steps, by the back edges of the lower half. The answer is therefore yes if edges from
    outside the path lead to two or more steps after step 0. One such step is not enough, since an
    obfuscator may have added an edge to a true half graph.
    """
    # Within the path, each step after step 0 is reached by one path edge and at most one back edge.
    targets = set(steps)
    entered = [step for step in range(1, len(path)) if arrivals[path[step]] > 1 + (step in targets)]
    return len(entered) > 1


def _walk(graph: Graph, node: int) -> tuple[list[int], list[int]]:
    """Follow a path from `node`, for as long as each node has exactly one back edge.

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
        # Follow the back edges from the step of the highest bit. Each step on the way is a 1 bit.
        number, step = 0, bits
        while step:
            number |= 1 << step - 1
            step = steps[step]
        if expected_steps(number, form) == steps:
            return Match(number, form)
    return None
