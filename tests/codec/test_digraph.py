"""Graphs as a researcher hands them in: damaged, renamed, or no encoding at all."""

import json
import random

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pywm import InvalidEncoding, codec
from tests.helpers.support import cli

pytestmark = pytest.mark.on_one_version

forms = st.sampled_from(codec.FORMS)
KINDS = [nx.DiGraph, nx.MultiDiGraph, nx.Graph, nx.MultiGraph]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("edges", [[], [(0, 0)], [(1, 0)], [(0, 1), (1, 0)], [(1, 0), (1, 0)]])
def test_odd_graphs_are_invalid(kind, edges):
    graph = kind(edges)
    for _ in range(2):
        with pytest.raises(InvalidEncoding):
            codec.decode_graph(graph)
        graph.add_node("alone")


def test_a_changed_graph_is_invalid_or_exactly_that_of_another_number():
    chooser, refused = random.Random(1), 0
    for _ in range(6000):
        edges = codec.edges(chooser.randint(1, 40), chooser.choice(codec.FORMS))
        nodes = range(edges[0][0] + 2)
        for _ in range(chooser.choice([1, 1, 2, 20])):
            start = chooser.choice(nodes)
            if chooser.random() < 0.7:
                start, _ = edges.pop(chooser.randrange(len(edges)))
            edges.append((start, chooser.choice(nodes)))
        graph = chooser.choices(KINDS, [5, 5, 1, 1])[0](edges)
        try:
            w = codec.decode_graph(graph)
        except InvalidEncoding:
            refused += 1
        else:
            assert any(nx.is_isomorphic(graph, codec.encode_graph(w, f)) for f in codec.FORMS)
    assert 5000 < refused < 6000


@given(st.integers(1, 1 << 40), forms, st.floats(0, 1), st.integers())
def test_the_path_outlasts_any_back_edges(w, form, lost, seed):
    chooser = random.Random(seed)
    edges = [(a, b) for a, b in codec.edges(w, form) if b < a or chooser.random() >= lost]
    names = [object() for _ in range(2 * w.bit_length() + 3)]
    graph = nx.DiGraph()
    graph.add_nodes_from(chooser.sample(names, len(names)))
    graph.add_edges_from((names[a], names[b]) for a, b in chooser.sample(edges, len(edges)))
    assert codec.hamiltonian_path(graph) == names[::-1]


@pytest.mark.parametrize("form", codec.FORMS)
def test_the_form_and_the_path_are_labelled(form):
    graph = codec.encode_graph(45, form)
    kinds = nx.get_edge_attributes(graph, "kind")
    assert graph.graph["form"] == form
    assert {edge for edge in kinds if kinds[edge] == "path"} == {(n + 1, n) for n in range(14)}
    back = {edge for edge in kinds if kinds[edge] == "back"}
    assert back == set(enumerate(codec.back_edges(45, form), start=1))


def test_an_unknown_format_is_refused(tmp_path):
    done = cli("graph", 45, "-o", "g.png", cwd=tmp_path, status=2)
    assert "text, json, dot and svg" in done.stderr
    assert not list(tmp_path.iterdir())
    cli("graph", 45, "-o", "g.JSON", cwd=tmp_path)
    assert json.loads((tmp_path / "g.JSON").read_text())["w"] == 45


def test_equal_forms_are_said_to_be():
    assert "F1 and F2 are equal here" in cli("graph", 20).stdout
    assert "F1 and F2 are equal here" in cli("graph", 20, "--form", "f2", "--format", "svg").stdout
    assert "equal" not in cli("graph", 45).stdout
