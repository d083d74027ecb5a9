import marshal
import random
from collections import Counter
from importlib.util import MAGIC_NUMBER
from itertools import pairwise

import networkx as nx
import pytest

import pywm
from pywm import codec
from pywm.carriers.pieces import split
from pywm.cpython import pyc
from pywm.watermark import rewrites
from tests.helpers.support import FROZEN, FROZEN_KEY, KEY, OTHER_KEY, SAMPLES


def marks_of(path, **options):
    return [mark for flow in pywm.flow_graphs(path, **options) for mark in flow.marks]


def check_paths(path):
    """The blocks of each mark, with those that only lie on an edge cut out, are its graph."""
    for flow in pywm.flow_graphs(path):
        for mark in flow.marks:
            assert all(flow.graph.has_edge(*edge) for edge in pairwise(mark.path))
            graph = nx.DiGraph(flow.graph.out_edges(mark.blocks))
            for block in mark.blocks - set(mark.path):
                (after,) = graph[block]
                graph.add_edges_from([(before, after) for before in graph.predecessors(block)])
                graph.remove_node(block)
            assert codec.hamiltonian_path(graph) == list(mark.path)
            assert codec.decode_graph(graph, mark.form) == mark.number


@pytest.mark.on_one_version
@pytest.mark.parametrize("path", sorted(FROZEN.glob("cp3*.pyc")), ids=lambda path: path.stem)
def test_live_and_guarded_graphs_of_every_version(path):
    check_paths(path)
    flows = list(pywm.flow_graphs(path))
    assert [(flow.function, len(flow.marks)) for flow in flows] == [("<module>", 5), ("greet", 6)]
    assert [{mark.guard is None for mark in flow.marks} for flow in flows] == [{True}, {False}]
    pieces = split(20, FROZEN_KEY)
    for mark in marks_of(path, key=FROZEN_KEY):
        assert (len(mark.path), mark.w, pieces[mark.piece]) == (73, 20, mark.number)
    assert {mark.w for mark in marks_of(path) + marks_of(path, key=OTHER_KEY)} == {None}


@pytest.mark.on_one_version
@pytest.mark.parametrize("path", sorted(FROZEN.glob("half-cp3*.pyc")), ids=lambda path: path.stem)
def test_half_graphs_of_every_version(path):
    check_paths(path)
    marks = marks_of(path, key=FROZEN_KEY)
    assert [(mark.form, len(mark.path), mark.w) for mark in marks] == [("half", 38, 20)] * 11
    for kind in ("text", "json", "dot", "svg"):
        assert str(marks[0].number) in pywm.show(path, format=kind)


@pytest.mark.parametrize("form", ["auto", "half"])
def test_the_papers_decoders_agree_with_the_fast_reader(form, package, tmp_path, monkeypatch):
    def decode_graph(graph, form):
        decoded.append(codec.decode_graph(graph, form))
        return decoded[-1]

    decoded = []
    monkeypatch.setattr("pywm.watermark.flow_graphs.decode_graph", decode_graph)
    options = {"form": form, "carrier": "graphs", "include": ["_[ct]*.py", "globals.py"]}
    done = pywm.embed(package, 20, key=KEY, output=tmp_path / "out", **options)
    modules = {graph.module for graph in done.graphs}
    shown = [mark.number for module in modules for mark in marks_of(done.output / module)]
    found = [piece.number for piece in pywm.extract(done.output, key=KEY).scan.graphs]
    assert sorted(decoded) == sorted(shown) == sorted(found)
    assert len(found) == len(done.graphs)


@pytest.mark.parametrize("w", [2, 3, 7, 20, 45, 255])
def test_plain_marks_are_those_that_extract_finds(app, w):
    marked = pywm.embed(app, w, plain=True, budget=60).output
    check_paths(marked)
    found = Counter((f.function, m.number) for f in pywm.flow_graphs(marked) for m in f.marks)
    (mark,) = pywm.extract(marked, plain=True).marks
    assert found == Counter((piece.function, w) for piece in mark.pieces)


def test_in_the_graph_of_1_s_shares_a_block(app):
    paths = [mark.path for mark in marks_of(pywm.embed(app, 1, plain=True).output)]
    assert len(paths) >= 8
    assert all(s == top for s, top, _, _, _ in paths)


@pytest.mark.parametrize("name", ["strip", "reshape", "diamonds 30%"])
def test_the_path_is_found_in_rewritten_code(app, name):
    marked = pywm.embed(app, 45, plain=True).output
    before = marks_of(marked)
    code = rewrites.apply(rewrites.REWRITES[name], pyc.load(marked.read_bytes()))
    marked.write_bytes(pyc.dump(code))
    assert [mark.number for mark in marks_of(marked)] == [45] * len(before) != []
    for flow in pywm.flow_graphs(marked):
        for mark in flow.marks:
            for index, (block, following) in enumerate(pairwise(mark.path[1:]), start=1):
                ahead = nx.restricted_view(flow.graph, set(mark.path[:index]) - {block}, [])
                assert nx.has_path(ahead, block, following)


def test_source_has_blocks_with_lines_and_no_marks():
    flows = {flow.function: flow for flow in pywm.flow_graphs(SAMPLES / "invoice.py")}
    assert not any(flow.marks for flow in flows.values())
    graph = flows["Invoice.add"].graph
    lines = [lines for _, lines in graph.nodes(data="lines")]
    assert (lines[0], [block[-1] for block in lines]) == ([27, 28], [28, 29, 30, 31, 32])
    assert sorted(graph.edges) == [(0, 1), (0, 2), (2, 3), (2, 4)]


@pytest.mark.on_one_version
def test_damaged_files_are_read_or_refused(tmp_path):
    chooser, intact, outcomes = random.Random(1), (FROZEN / "plain.pyc").read_bytes(), set()
    for _ in range(300):
        data = bytearray(intact)
        for _ in range(3):
            data[chooser.randrange(len(data))] = chooser.randrange(256)
        (tmp_path / "a.pyc").write_bytes(data)
        try:
            outcomes.add(bool(marks_of(tmp_path / "a.pyc", key=KEY)))
        except pywm.InputError:
            outcomes.add("refused")
    assert outcomes >= {True, "refused"}


def test_one_body_in_many_functions_is_refused(tmp_path):
    code = compile("x = 1", "a.py", "exec")
    inner = code.replace(co_linetable=bytes(100_000))
    module = code.replace(co_consts=tuple(inner.replace(co_firstlineno=n) for n in range(1, 100)))
    (tmp_path / "a.pyc").write_bytes(MAGIC_NUMBER + bytes(12) + marshal.dumps(module))
    with pytest.raises(pywm.LimitExceeded, match="too much to show"):
        pywm.flow_graphs(tmp_path / "a.pyc")
