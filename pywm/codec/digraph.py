"""The flow-graphs as `networkx.DiGraph`, whose nodes may have any labels in any order."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, TypeVar

from pywm.base.errors import InvalidEncoding
from pywm.codec.flowgraph import Form, decode_back_edges, edges

if TYPE_CHECKING:
    import networkx

Node = TypeVar("Node", bound=Hashable)


def encode_graph(w: int, form: Form = "f1") -> networkx.DiGraph[int]:
    """Return the graph of w, with t = 0 and s = N + 1.

    For an n-bit number, N is 2n + 1 in the forms "f1" and "f2", and n + 1 in the form "half".
    The graph has the attribute `form`, and each edge a `kind`: "path" or "back".
    """
    import networkx  # Takes longer to import than a small program takes to mark.

    graph: networkx.DiGraph[int] = networkx.DiGraph(form=form)
    for node, target in edges(w, form):
        graph.add_edge(node, target, kind="path" if target < node else "back")
    return graph


def hamiltonian_path(graph: networkx.DiGraph[Node]) -> list[Node]:
    """Return the one path from s to t through every node, or raise `InvalidEncoding`.

    The walk starts at t, the only node without a successor. Back edges come from nodes that it has
    passed, so each step has one choice, however many of them are lost.
    """
    if not graph.is_directed():
        raise InvalidEncoding("the graph is undirected; give a networkx.DiGraph")
    choices = [node for node in graph if not graph[node]]
    passed: dict[Node, None] = {}
    while len(choices) == 1:
        passed[choices[0]] = None
        choices = [node for node in graph.predecessors(choices[0]) if node not in passed]
    if not passed or len(passed) != len(graph):
        raise InvalidEncoding("the graph is not one path from s to t with only back edges besides")
    return list(reversed(passed))


def decode_graph(graph: networkx.DiGraph[Node], form: Form | None = None) -> int:
    """Return the number that `graph` encodes, or raise `InvalidEncoding`.

    With no `form`, the graph may be F1 or F2. A half graph has to be asked for by name, since that
    of 3 is also the full graph of 1.
    """
    nodes = hamiltonian_path(graph)[::-1]
    inner, s = nodes[1:-1], nodes[-1]
    if graph.out_degree(s) != 1 or any(graph.out_degree(node) != 2 for node in inner):
        raise InvalidEncoding("each node between s and t must have one back edge, and s none")
    label = {node: place for place, node in enumerate(nodes)}
    return decode_back_edges([max(label[to] for to in graph[node]) for node in inner], form)
