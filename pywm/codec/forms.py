"""The three forms of graph: F1 and F2, which are the paper's full graphs, and the half graph.

A graph is made from a permutation of 1..N. One path, the *Hamiltonian path*, runs through all the
graph's nodes. It starts at node N + 1, called s, and counts down to node 0, called t. Each of the
nodes 1..N also has one *back edge*, which leads to a node with a higher number. The path depends
only on N, so a list of the back edges' targets describes a whole graph.

To find the back edges, split the permutation into *bitonic runs*, whose values first rise and then
fall. Each value stands for the node with that number. Where two values are neighbours in a run, the
smaller points to the larger. That gives every value a back edge except the run's maximum, its
*top*. In F1, every top points to s. F2 differs only if the top is in the middle of its run. Such a
top points to the top of the previous run, or to s if there is no previous run.

For example, the permutation for w = 5 has the runs [4, 6, 7, 1], [5, 2] and [3]. They give the
edges 4 -> 6, 6 -> 7, 1 -> 7 and 2 -> 5. The tops 7, 5 and 3 point to s = 8. So the nodes 1..7 have
the targets [7, 5, 8, 6, 8, 7, 8].

For an n-bit number, N is 2n + 1 in F1 and F2. The half graph keeps only the highest n + 1 nodes of
F1, and numbers them again from 1. So node i of the half graph is node n + i of F1. docs/paper.md
proves that the kept nodes encode all n bits.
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

    Write w in binary, and append a 0. Node i stands for the i-th bit from the left. Each node
    points to the nearest higher node that has the same bit. A node that has no such node above it
    points to the highest node. The highest node itself points to s, and so does the node of the
    leftmost 0.

    For example, w = 5 is 101 in binary, which becomes 1010. The targets are [3, 5, 4, 5], in which
    node 5 is s.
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
    if first_zero == top:  # If all the bits of w are 1, the node of its last bit points to s too.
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
    """Return the number that a half graph encodes.

    Start at node 1, and follow the back edges. The nodes on the way are the 1 bits of the number.
    """
    bits, node = ["0"] * (len(targets) - 1), 1
    while node <= len(bits):
        bits[node - 1] = "1"
        node = targets[node - 1]
    return int("".join(bits), 2)


def _permutation(targets: Sequence[int]) -> list[int]:
    """Return the permutation of an F1 or F2 graph, by rebuilding its bitonic runs.

    The paper has one decoder for F1 and one for F2. They differ only in how they find the tops of
    the runs, so this function does the work of both.

    The back edges form a tree, in which a node's *children* are the nodes that point to it. A run's
    rising side and its falling side are its *slopes*. Each slope is a chain below the run's top.
    """
    size = len(targets)
    children: list[list[int]] = [[] for _ in range(size + 2)]
    for node, target in enumerate(targets, start=1):
        children[target].append(node)
    # A node is a top if it points to s. In F2, some tops point elsewhere. Such a top has two
    # slopes, so it is recognised by having more than one child.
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
    # The first run is the run that holds the value 1, and 1 is its last value. The paper instead
    # puts the run with the highest top first, but that rule fails for w = 2^n - 1.
    runs.sort(key=lambda run: 1 not in run)
    first, last = runs[0], runs[-1]
    if first[0] == 1:
        first.reverse()
    # The permutation is its own inverse, so its last entry must equal the position of its maximum.
    # If the last run ends with any other value, that run is backwards.
    if last[-1] != (first.index(size) + 1 if size in first else size):
        last.reverse()
    return [node for run in runs for node in run]
