import random
from itertools import permutations, product

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pywm import InvalidEncoding, UsageError, codec
from pywm.codec.forms import node_count

pytestmark = pytest.mark.on_one_version

forms = st.sampled_from(codec.FORMS)
numbers = st.integers(1, 1 << 300) | st.integers(1, 300).map(lambda bits: (1 << bits) - 1)


@pytest.mark.parametrize(
    ("w", "runs"),
    [
        (4, [[4, 7, 6, 1], [5, 3, 2]]),
        (12, [[5, 6, 9, 8, 1], [2, 7, 4, 3]]),
        (20, [[6, 8, 11, 10, 9, 1], [7, 2], [5, 4, 3]]),
        (45, [[7, 9, 10, 12, 13, 11, 1], [8, 2], [3, 6, 4], [5]]),
        (54, [[7, 8, 10, 11, 13, 12, 1], [2, 9, 3], [4, 6, 5]]),
    ],
)
def test_known_permutations(w, runs):
    assert codec.bitonic_runs(codec.encode_sip(w)) == runs


def test_known_graphs():
    f1 = [11, 8, 6, 6, 14, 14, 9, 14, 10, 12, 13, 13, 14]
    assert codec.back_edges(45, "f1") == f1
    assert codec.back_edges(45, "f2") == [*f1[:5], 8, *f1[6:]]
    assert codec.back_edges(20, "f1") == codec.back_edges(20, "f2")


@pytest.mark.parametrize("form", codec.FORMS)
def test_every_small_number_comes_back(form):
    for w in range(1, 1 << 14):
        assert codec.decode_back_edges(codec.back_edges(w, form), form) == w


@given(numbers)
def test_permutation_is_its_own_inverse(w):
    sip = codec.encode_sip(w)
    assert [sip[value - 1] for value in sip] == list(range(1, len(sip) + 1))
    assert codec.decode_sip(sip) == w


@given(numbers, forms, st.integers())
def test_shuffled_unlabelled_graph_decodes(w, form, seed):
    edges = codec.edges(w, form)
    random.Random(seed).shuffle(edges)
    names = {node: object() for edge in edges for node in edge}
    graph = nx.DiGraph((names[a], names[b]) for a, b in edges)
    assert codec.hamiltonian_path(graph) == [names[n] for n in sorted(names, reverse=True)]
    assert codec.decode_graph(graph) == w


@given(st.integers(1, 1 << 40), forms)
def test_graph_is_reducible(w, form):
    """Hecht and Ullman: removing self-loops and merging only children leaves a single node."""
    graph = codec.encode_graph(w, form)
    s = max(graph)
    while only := [node for node in graph if node != s and graph.in_degree(node) == 1]:
        (parent,) = graph.predecessors(only[0])
        graph.add_edges_from([(parent, child) for child in graph[only[0]] if child != parent])
        graph.remove_node(only[0])
    assert list(graph) == [s]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_hundred_thousand_bits():
    w = random.Random(1).getrandbits(100_000) | 1 << 99_999
    assert codec.decode_graph(codec.encode_graph(w, "f2")) == w


def accepted(decode, candidates):
    for candidate in candidates:
        try:
            decode(candidate)
        except InvalidEncoding:
            continue
        yield list(candidate)


def test_only_real_encodings_are_accepted():
    three_bits = range(4, 8)
    sips = accepted(codec.decode_sip, permutations(range(1, 8)))
    assert sorted(sips) == sorted(map(codec.encode_sip, three_bits))
    every = product(*(range(node + 1, 9) for node in range(1, 8)))
    valid = {tuple(codec.back_edges(w, form)) for w in three_bits for form in codec.FORMS}
    assert set(map(tuple, accepted(codec.decode_back_edges, every))) == valid


@pytest.mark.parametrize("edge", codec.edges(45))
def test_graph_without_an_edge_is_refused(edge):
    graph = codec.encode_graph(45)
    graph.remove_edge(*edge)
    with pytest.raises(InvalidEncoding):
        codec.decode_graph(graph)


def test_nonsense_is_refused():
    assert not list(accepted(codec.decode_sip, [[], [1], [2, 1], [0, 0, 0], [9, 9, 9]]))
    graphs = [nx.DiGraph(), nx.path_graph(2, nx.DiGraph), nx.complete_graph(5, nx.DiGraph)]
    assert not list(accepted(codec.decode_graph, graphs))
    with pytest.raises(InvalidEncoding):
        codec.decode_graph(codec.encode_graph(45, "f2"), "f1")
    with pytest.raises(UsageError):
        codec.encode_sip(0)


def test_the_default_form_is_f1():
    assert codec.back_edges(45) == codec.back_edges(45, "f1")
    assert codec.edges(45) == codec.edges(45, "f1") != codec.edges(45, "f2")


@pytest.mark.parametrize("form", [*codec.FORMS, "half"])
def test_edges_that_do_not_point_up_the_path_are_refused_as_such(form):
    targets = codec.back_edges(45, form)
    for node in range(1, len(targets) + 1):
        for target in -1, node - 1, node, len(targets) + 2:
            with pytest.raises(InvalidEncoding, match="do not all point up the path"):
                codec.decode_back_edges([*targets[: node - 1], target, *targets[node:]], form)


@pytest.mark.parametrize(("form", "nodes"), [("f1", 3), ("f2", 3), ("half", 2)])
def test_no_graph_is_smaller_than_that_of_1(form, nodes):
    assert node_count(1, form) == nodes == len(codec.back_edges(1, form))
    assert node_count(35, form) == len(codec.back_edges(2**34, form))
    assert codec.decode_back_edges(codec.back_edges(1, form), form) == 1


@pytest.mark.parametrize("edge", [(14, 14), (1, 2), (3, 3)])
def test_graph_with_a_surplus_edge_is_refused(edge):
    """The decoder reads only each node's highest target, so it has to count the others."""
    graph = codec.encode_graph(45)
    graph.add_edge(*edge)
    with pytest.raises(InvalidEncoding, match="must have one back edge, and s none"):
        codec.decode_graph(graph)
