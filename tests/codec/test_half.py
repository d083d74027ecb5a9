"""The half graph: the top n + 1 nodes of the paper's graphs."""

import random
from itertools import product

import networkx as nx
import pytest

from pywm import InvalidEncoding, UsageError, codec

pytestmark = pytest.mark.on_one_version


def upper_half(w, form):
    """Return the back edges of the nodes n + 1 to 2n + 1, which are renamed 1 to n + 1."""
    n = w.bit_length()
    return [target - n for target in codec.back_edges(w, form)[n:]]


def test_the_example_of_the_manual():
    assert codec.back_edges(20, "half") == [3, 7, 6, 5, 6, 7]
    graph = codec.encode_graph(20, "half")
    assert codec.hamiltonian_path(graph) == [7, 6, 5, 4, 3, 2, 1, 0]
    assert graph.graph["form"] == "half"


def test_it_is_the_upper_half_of_f1_and_once_s_is_merged_of_f2():
    for w in range(1, 1 << 12):
        half, top = codec.back_edges(w, "half"), w.bit_length() + 1
        assert half == upper_half(w, "f1")
        assert [min(to, top) for to in half] == [min(to, top) for to in upper_half(w, "f2")]
        assert codec.decode_back_edges(half, "half") == w


@pytest.mark.parametrize(
    "w", [1, 2, 3, 20, 2**35 - 1, 2**34, 25354418075, 3**9000], ids=lambda w: w % 997
)
def test_a_shuffled_unlabelled_graph_decodes(w):
    edges = codec.edges(w, "half")
    random.Random(0).shuffle(edges)
    names = {node: object() for edge in edges for node in edge}
    graph = nx.DiGraph((names[a], names[b]) for a, b in edges)
    assert len(graph) == w.bit_length() + 3
    assert codec.decode_graph(graph, "half") == w


def test_it_is_reducible():
    """Every back edge ends at a node that dominates its start, and the rest is one path."""
    for w in range(1, 200):
        graph = codec.encode_graph(w, "half")
        dominators = nx.immediate_dominators(graph, max(graph))
        assert all(dominators[node] == node + 1 for node in range(max(graph)))


def test_only_real_half_graphs_are_accepted():
    accepted = []
    for targets in product(*(range(node + 1, 8) for node in range(1, 7))):
        try:
            accepted.append(codec.decode_back_edges(targets, "half"))
        except InvalidEncoding:
            continue
    assert sorted(accepted) == list(range(16, 32))


def test_a_decoder_takes_it_only_when_asked():
    for w in (20, 45):
        with pytest.raises(InvalidEncoding):
            codec.decode_graph(codec.encode_graph(w, "half"))
        with pytest.raises(InvalidEncoding):
            codec.decode_graph(codec.encode_graph(w, "f1"), "half")
    for targets in ([], [2]):
        with pytest.raises(InvalidEncoding):
            codec.decode_back_edges(targets, "half")
    with pytest.raises(UsageError):
        codec.back_edges(0, "half")
