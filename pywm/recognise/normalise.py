"""Reducing a control-flow graph to the branches that really choose between two futures."""

from collections.abc import Sequence

Graph = dict[int, tuple[int, int]]
"""Each branch and its two successors, in no particular order."""

EXIT = -1
"""Stands for every place from which no branch can be reached."""

_MOST_PASSES = 32


def normalise(successors: Sequence[Sequence[int]], *, merge_twins: bool = True) -> Graph:
    """Merge straight lines, diamonds and duplicated branches away.

    This undoes padding, splitting, shuffling, inversion and threading in one go, since none of
    them changes which branch can follow which.

    Twins are branches with the same successors. An intact graph has none, but a foreign branch
    can happen to be the twin of a node. Without `merge_twins`, only the arms of a diamond merge.
    """
    merged_into = [*range(len(successors)), EXIT]

    def find(node: int) -> int:
        root = node
        while merged_into[root] != root:
            root = merged_into[root]
        while merged_into[node] != root:
            merged_into[node], node = root, merged_into[node]
        return root

    def merge(node: int, into: int) -> None:
        merged_into[node] = EXIT if into == node else into

    branches = []
    for node in reversed(range(len(successors))):
        if len(successors[node]) == 2:
            branches.append(node)
        else:
            merge(node, find(successors[node][0]) if successors[node] else EXIT)

    def pair(node: int) -> tuple[int, int]:
        left, right = successors[node]
        left, right = find(left), find(right)
        return (left, right) if left < right else (right, left)

    for _ in range(_MOST_PASSES):
        graph: Graph = {}
        first_twins: dict[tuple[int, int], int] = {}
        for node in branches:
            left, right = both = pair(node)
            if left == right:
                merge(node, left)
            elif merge_twins and first_twins.setdefault(both, node) != node:
                merge(node, first_twins[both])
            elif not merge_twins and EXIT != left != node != right and pair(left) == pair(right):
                merge(node, left)
            else:
                graph[node] = both
        if len(graph) == len(branches):
            return graph
        branches = list(graph)
    return {node: pair(node) for node in branches}
