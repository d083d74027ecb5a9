"""Normalising, which reduces a control-flow graph to the branches that matter.

A *branch* is a block with two successors. Normalising removes two kinds of block:

- A block that has only one successor.
- A branch whose two arms both lead to the same next branch. Such a shape is called a *diamond*.

For example, `while a(): x = 1 if b() else 2` has two branches. The test of `b()` is a diamond, so
only the test of `a()` remains. That branch has two edges. One edge leads back to the branch itself.
The other leads to `EXIT`, which means that no further branch follows.
"""

from collections import Counter
from collections.abc import Sequence

Graph = dict[int, tuple[int, int]]
"""A normalised graph: each branch, with its two successors in no particular order."""

EXIT = -1
"""The successor that stands for every place from which no branch can be reached."""

_MOST_PASSES = 32
"""The limit on rounds of merging. One merge can make another possible."""


class _Merger:
    """A union-find structure that records the branch into which each block has been merged.

    At first, a block that does not branch is merged into the next branch that it runs into.
    """

    def __init__(self, successors: Sequence[Sequence[int]]) -> None:
        self.branches: list[int] = []
        self._successors = successors
        self._into = [*range(len(successors)), EXIT]  # EXIT is -1, so it indexes itself.
        for node in reversed(range(len(successors))):
            if len(successors[node]) == 2:
                self.branches.append(node)
            else:
                self.merge(node, self.find(successors[node][0]) if successors[node] else EXIT)

    def find(self, node: int) -> int:
        """Return the branch that `node` is merged into, and shorten the way for the next time."""
        into, root = self._into, node
        while into[root] != root:
            root = into[root]
        while into[node] != root:
            into[node], node = root, into[node]
        return root

    def merge(self, node: int, into: int) -> None:
        """Merge `node` into a branch. A node that leads only to itself becomes `EXIT`."""
        self._into[node] = EXIT if into == node else into

    def pair(self, node: int) -> tuple[int, int]:
        """Return the two branches that can follow the branch `node`, in ascending order."""
        left, right = self._successors[node]
        left, right = self.find(left), self.find(right)
        return (left, right) if left < right else (right, left)


def busiest_branch(successors: Sequence[Sequence[int]]) -> int:
    """Return the largest number of edges that lead from branches to any one branch."""
    merger = _Merger(successors)
    arrivals = Counter(to for node in merger.branches for to in merger.pair(node) if to != EXIT)
    return max(arrivals.values(), default=0)


def normalise(successors: Sequence[Sequence[int]], *, merge_twins: bool = True) -> Graph:
    """Merge straight lines, diamonds and duplicated branches away.

    The result records only which branch can follow which, so many obfuscations have no effect on
    it. An obfuscator can pad, split or shuffle blocks without changing the result. It can also
    invert a test, or shorten a chain of jumps.

    *Twins* are two branches that have the same successors. They arise when an obfuscator duplicates
    a block, so by default they are merged.

    Repair passes `merge_twins=False`, because in a damaged graph two unrelated branches can be
    twins by accident. Twins are then merged only if they are the two arms of one test, as in
    `if junk: block else: block`.
    """
    merger = _Merger(successors)
    branches, pair = merger.branches, merger.pair
    for _ in range(_MOST_PASSES):
        graph: Graph = {}
        first_twins: dict[tuple[int, int], int] = {}
        for node in branches:
            left, right = both = pair(node)
            if left == right:
                merger.merge(node, left)
            elif merge_twins and first_twins.setdefault(both, node) != node:
                merger.merge(node, first_twins[both])
            elif not merge_twins and EXIT != left != node != right and pair(left) == pair(right):
                merger.merge(node, left)
            else:
                graph[node] = both
        if len(graph) == len(branches):
            return graph
        branches = list(graph)
    return {node: pair(node) for node in branches}
