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
    """Return the graph of w, with t = 0 and s = N + 1."""
    import networkx  # Takes longer to import than a small program takes to mark.

    return networkx.DiGraph(edges(w, form))


def hamiltonian_path(graph: networkx.DiGraph[Node]) -> list[Node]:
    """Return the one path from s to t through every node, or raise `InvalidEncoding`."""
    ahead = [node for node in graph if len(graph[node]) == 1]
    path: dict[Node, None] = {}
    while len(ahead) == 1:
        path[ahead[0]] = None
        ahead = [node for node in graph[ahead[0]] if node not in path]
    if not path or len(path) != len(graph):
        raise InvalidEncoding("the graph has no unique Hamiltonian path")
    return list(path)


def decode_graph(graph: networkx.DiGraph[Node], form: Form | None = None) -> int:
    """Return the number that `graph` encodes, or raise `InvalidEncoding`."""
    t, *inner, _ = nodes = hamiltonian_path(graph)[::-1]
    if graph[t] or any(len(graph[node]) != 2 for node in inner):
        raise InvalidEncoding("every node between s and t must have exactly one back edge")
    label = {node: place for place, node in enumerate(nodes)}
    return decode_back_edges([max(label[to] for to in graph[node]) for node in inner], form)
