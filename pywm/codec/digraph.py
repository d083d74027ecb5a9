"""The flow-graphs as `networkx.DiGraph` objects. Decoding ignores the labels and order of nodes."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, TypeVar

from pywm.base.errors import InvalidEncoding
from pywm.codec.forms import Form, decode_back_edges, edges

if TYPE_CHECKING:
    import networkx

Node = TypeVar("Node", bound=Hashable)


def encode_graph(w: int, form: Form = "f1") -> networkx.DiGraph[int]:
    """Return the flow-graph that encodes w.

    Args:
        w: The number to encode, from 1 up.
        form: "f1" or "f2" for one of the paper's graphs, or "half" for the upper half of "f1".

    Returns:
        A graph whose nodes are the numbers from s = N + 1 down to t = 0. For an n-bit number, N is
        2n + 1 in "f1" and "f2", and n + 1 in "half". The graph has the attribute `form`. Each edge
        has the attribute `kind`, which is "path" or "back".

    Raises:
        UsageError: w is less than 1, or there is no such form.
    """
    import networkx  # Importing it takes longer than marking a small program does.

    graph: networkx.DiGraph[int] = networkx.DiGraph(form=form)
    for node, target in edges(w, form):
        graph.add_edge(node, target, kind="path" if target < node else "back")
    return graph


def hamiltonian_path(graph: networkx.DiGraph[Node]) -> list[Node]:
    """Return the one path from s to t that visits every node of a flow-graph.

    The walk goes backwards from t, the only node without a successor. A back edge into a node comes
    from a node that the walk has already passed. So each step has exactly one choice, even if some
    back edges are lost.

    Args:
        graph: A flow-graph. Its nodes may have any labels, in any order.

    Returns:
        The nodes in the order of the path, with s first and t last.

    Raises:
        InvalidEncoding: The graph is undirected, or is not one path with only back edges besides.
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
    """Return the number that a flow-graph encodes.

    Args:
        graph: A flow-graph. Its nodes may have any labels, in any order.
        form: The graph's form. By default it may be "f1" or "f2". "half" has to be asked for, since
            the half graph of 3 is also the full graph of 1.

    Returns:
        The number w that `encode_graph` turns into a graph of this shape.

    Raises:
        InvalidEncoding: The graph does not encode any number in that form.
        UsageError: There is no such form.
    """
    nodes = hamiltonian_path(graph)[::-1]
    inner, s = nodes[1:-1], nodes[-1]
    if graph.out_degree(s) != 1 or any(graph.out_degree(node) != 2 for node in inner):
        raise InvalidEncoding("each node between s and t must have one back edge, and s none")
    label = {node: place for place, node in enumerate(nodes)}
    return decode_back_edges([max(label[to] for to in graph[node]) for node in inner], form)
