"""The flow-graphs F1, F2 and half, with nodes labelled by their place on the Hamiltonian path.

For a permutation of 1..N, the path is s = N + 1, N, ..., 1, t = 0. Each of the nodes 1..N also has
one back edge, to a higher node. So the list of those edges' targets describes a whole graph.

The back edges come from the permutation's bitonic runs. The maximum of a run is its *top*. Of two
neighbours in a run, the smaller points to the larger. In F1, every top points to s. In F2, a top
with neighbours on both sides points to the previous run's top instead, if there is such a run.

For example, 5 has the runs [4, 6, 7, 1], [5, 2] and [3]. They give the edges 4 -> 6, 6 -> 7, 1 -> 7
and 2 -> 5. The tops 7, 5 and 3 point to s = 8. Listed for the nodes 1..7, the targets are [7, 5, 8,
6, 8, 7, 8].

For an n-bit number, N is 2n + 1 in F1 and F2. The half graph keeps only the highest n + 1 nodes of
F1, so its node i is node n + i of F1. docs/paper.md proves that those nodes encode the whole
number.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

from pywm.base.errors import InvalidEncoding, UsageError
from pywm.codec.permutation import bitonic_runs, decode_sip, encode_sip

Form = Literal["f1", "f2", "half"]
"""The name of a form of graph: the paper's F1 or F2, or the upper half of F1."""
FORMS: tuple[Form, Form] = ("f1", "f2")
"""The paper's two forms, whose graphs are called full. By default a decoder tries both."""


def node_count(bits: int, form: Form) -> int:
    """Return N, the number of nodes between s and t in the graph of a number of `bits` bits."""
    return bits + 1 if form == "half" else 2 * bits + 1


def back_edges(w: int, form: Form = "f1") -> list[int]:
    """Return the targets of the back edges in the graph of w.

    Args:
        w: The number to encode, from 1 up.
        form: "f1" or "f2" for one of the paper's graphs, or "half" for the upper half of "f1".

    Returns:
        A list whose item i is the target of node i + 1. Nodes are numbered along the path, from s
        down to t = 0. For example, 5 gives [7, 5, 8, 6, 8, 7, 8], where 8 is s.

    Raises:
        UsageError: w is less than 1, or there is no such form.
    """
    if form == "half":
        return _half_back_edges(w)
    if form not in FORMS:
        raise UsageError(f"there is no form {form!r}; use 'f1', 'f2' or 'half'")
    sip = encode_sip(w)
    previous_top = s = len(sip) + 1
    targets = [s] * len(sip)
    for run in bitonic_runs(sip):
        for left, right in pairwise(run):
            if left < right:
                targets[left - 1] = right
            else:
                targets[right - 1] = left
        top = max(run)
        if form == "f2" and run[0] != top != run[-1]:
            targets[top - 1] = previous_top
        previous_top = top
    return targets


def _half_back_edges(w: int) -> list[int]:
    """Return the back edges of w's half graph, straight from the bits of w.

    Write the bits of w, and append a 0. Node i stands for the i-th of those bits. Each node points
    to the next node that has the same bit, or to the highest node if there is none. The highest
    node and the first 0 are exceptions, and point to s.

    For example, 5 is written 1010, and has the targets [3, 5, 4, 5], where 5 is s.
    """
    if w < 1:
        raise UsageError("only numbers from 1 up have a graph")
    bits = f"{w:b}0"
    top, s = len(bits), len(bits) + 1
    targets = [s] * top
    following = {"0": top, "1": top}
    for node in range(top - 1, 0, -1):
        targets[node - 1], following[bits[node - 1]] = following[bits[node - 1]], node
    first_zero = bits.index("0") + 1
    targets[first_zero - 1] = s
    if first_zero == top:  # If w has no 0 of its own, its last bit points to s too.
        targets[top - 2] = s
    return targets


def edges(w: int, form: Form = "f1") -> list[tuple[int, int]]:
    """Return every edge of the graph of w.

    Args:
        w: The number to encode, from 1 up.
        form: "f1" or "f2" for one of the paper's graphs, or "half" for the upper half of "f1".

    Returns:
        Pairs of a node and its target. The path comes first, from s down to t = 0. The back edges
        follow, from the highest node down.

    Raises:
        UsageError: w is less than 1, or there is no such form.
    """
    targets = back_edges(w, form)
    path = [(node, node - 1) for node in range(len(targets) + 1, 0, -1)]
    return path + [(node, targets[node - 1]) for node in range(len(targets), 0, -1)]


def decode_back_edges(targets: Sequence[int], form: Form | None = None) -> int:
    """Return the number whose graph has these back edges.

    Args:
        targets: The target of each node's back edge from node 1 up, as `back_edges` returns them.
        form: The graph's form. By default it may be "f1" or "f2", but not "half".

    Returns:
        The number w for which `back_edges` returns `targets`.

    Raises:
        InvalidEncoding: No number has these back edges in that form.
        UsageError: There is no such form.
    """
    s = len(targets) + 1
    is_too_short = len(targets) < node_count(1, form or "f1")
    if is_too_short or not all(node < to <= s for node, to in enumerate(targets, start=1)):
        raise InvalidEncoding("the back edges do not all point up the path")
    w = _half_number(targets) if form == "half" else decode_sip(_permutation(targets))
    if all(back_edges(w, each) != list(targets) for each in ([form] if form else FORMS)):
        raise InvalidEncoding(f"the graph is not the {form or 'f1 or f2'} graph of any number")
    return w


def _half_number(targets: Sequence[int]) -> int:
    """Return the number in a half graph. The back edges from node 1 lead through its 1 bits."""
    bits, node = ["0"] * (len(targets) - 1), 1
    while node <= len(bits):
        bits[node - 1] = "1"
        node = targets[node - 1]
    return int("".join(bits), 2)


def _permutation(targets: Sequence[int]) -> list[int]:
    """Return the permutation of an F1 or F2 graph, by rebuilding its bitonic runs.

    This is both of the paper's decoders, which differ only in how they find the tops of the runs.
    The back edges form a tree. Below each top hang at most two chains, the *slopes* of its run.
    """
    size = len(targets)
    children: list[list[int]] = [[] for _ in range(size + 2)]
    for node, target in enumerate(targets, start=1):
        children[target].append(node)
    # In F1 every top points to s. A top that points elsewhere in F2 has two slopes as children.
    tops = [
        node for node in range(size, 0, -1) if targets[node - 1] > size or len(children[node]) > 1
    ]
    is_top = set(tops)

    def slope(node: int) -> list[int]:
        """Return one side of a run, from `node` down."""
        nodes = [node]
        while children[nodes[-1]] and children[nodes[-1]][0] not in is_top:
            nodes.append(children[nodes[-1]][0])
        return nodes

    runs = []
    for top in tops:
        slopes = [slope(child) for child in children[top] if child not in is_top]
        slopes.sort(key=lambda nodes: nodes[-1], reverse=True)
        falling, rising = [*slopes, [], []][:2]
        runs.append([*reversed(rising), top, *falling])
    # The paper takes the run with the highest top to be the first, which fails for 2^n - 1.
    # The first run is the one that holds 1, and it ends there.
    runs.sort(key=lambda run: 1 not in run)
    first, last = runs[0], runs[-1]
    if first[0] == 1:
        first.reverse()
    # A SiP is its own inverse, so its last entry is the position of its maximum. That says which
    # way round the last run goes.
    if last[-1] != (first.index(size) + 1 if size in first else size):
        last.reverse()
    return [node for run in runs for node in run]
