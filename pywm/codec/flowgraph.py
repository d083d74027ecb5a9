"""The flow-graphs F1 and F2, with nodes labelled by their place on the Hamiltonian path.

For a permutation of 1..N the path is s = N+1, N, ..., 1, t = 0. Each of the nodes 1..N has one
back edge besides, so a graph is fully described by the list of those edges' targets.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

from pywm.base.errors import InvalidEncoding, UsageError
from pywm.codec.permutation import bitonic_runs, decode_sip, encode_sip

Form = Literal["f1", "f2"]
FORMS: tuple[Form, Form] = ("f1", "f2")


def back_edges(w: int, form: Form = "f1") -> list[int]:
    """Return the back edges of w's graph: item i is the target of node i + 1."""
    if form not in FORMS:
        raise UsageError(f"there is no form {form!r}; use 'f1' or 'f2'")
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


def edges(w: int, form: Form = "f1") -> list[tuple[int, int]]:
    """Return every edge of w's graph: the path from s down to t, then the back edges."""
    targets = back_edges(w, form)
    path = [(node, node - 1) for node in range(len(targets) + 1, 0, -1)]
    return path + [(node, targets[node - 1]) for node in range(len(targets), 0, -1)]


def decode_back_edges(targets: Sequence[int], form: Form | None = None) -> int:
    """Return the number whose graph has these back edges, in `form` or else in either form."""
    s = len(targets) + 1
    if s < 4 or not all(node < target <= s for node, target in enumerate(targets, start=1)):
        raise InvalidEncoding("the back edges do not all point up the path")
    w = decode_sip(_permutation(targets))
    if all(back_edges(w, each) != list(targets) for each in ([form] if form else FORMS)):
        raise InvalidEncoding(f"the graph is not the {form or 'f1 or f2'} graph of any number")
    return w


def _permutation(targets: Sequence[int]) -> list[int]:
    """Run the paper's two decoders, which differ only in how they find the tops of the runs."""
    size = len(targets)
    children: list[list[int]] = [[] for _ in range(size + 2)]
    for node, target in enumerate(targets, start=1):
        children[target].append(node)
    # F1 hangs every top on s. F2 moves the tops that have a slope on both sides.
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
    # A SiP ends with the position of its maximum, which for 2^n - 1 is the very end.
    if last[-1] != (first.index(size) + 1 if size in first else size):
        last.reverse()
    return [node for run in runs for node in run]
