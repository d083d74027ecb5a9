"""Half graphs: how modules are topped up with them, and how they are told from all else."""

import random
import shutil
from collections import Counter

import pytest

import pywm
from pywm import codec
from pywm.carriers.graphs.read import examine_flow, repair
from pywm.carriers.pieces import GRAPH_BITS, Group, match_bits
from pywm.cpython import code_facts, pyc
from pywm.watermark import rewrites
from tests.helpers import attacks, leaks
from tests.helpers.support import HUGE, KEY, SAMPLES, mark, python, run_code, scan_code, write
from tests.helpers.verifier import check_hosts

FUNCTION = "def f(x):\n    total = len(x)\n    return total\n"
SMALL_MODULES = {
    "function.py": FUNCTION,
    "only_a_class.py": "class Error(Exception): pass\n",
    "decorated.py": "import functools\n@functools.singledispatch\n" + FUNCTION,
    "table.py": f"TABLE = {list(range(1000, 1300))}\n",
    "loop_first.py": "while len(__name__) > 99: pass\nfor _ in ():\n  for _ in (): pass\n"
    + FUNCTION,
}
TRIVIAL_MODULES = {"empty.py": "", "version.py": "VERSION = '1.0'\n"}


@pytest.fixture
def program(tmp_path):
    """A program so small that its full graphs do not go round."""
    files = {f"part{n}/{name}": text for n in range(4) for name, text in SMALL_MODULES.items()}
    main = "".join(f"import {name[:-3].replace('/', '.')}\n" for name in files) + "print('ran')"
    return write(tmp_path / "program", files | TRIVIAL_MODULES | {"__main__.py": main})


def pieces_by_module(done):
    graphs = pywm.extract(done.output, key=KEY).scan.graphs
    assert len(graphs) == len(done.graphs)
    different = {(piece.location, piece.number) for piece in graphs}
    return Counter(location.removeprefix(f"{done.output}/") for location, _ in different)


def test_every_module_but_a_trivial_one_is_topped_up_to_three_pieces(program):
    done = pywm.embed(program, 20, key=KEY)
    check_hosts(done)
    assert python(done.output).stdout == "ran\n"
    pieces = Counter(graph.module for graph in done.graphs)
    assert sorted(pieces_by_module(done).values()) == sorted(pieces.values())
    assert pieces.pop("__main__.pyc") >= 5
    assert pieces == {f"part{n}/{name}c": 3 for n in range(4) for name in SMALL_MODULES}
    halves = [graph for graph in done.graphs if graph.form == "half"]
    assert {graph.function for graph in halves} == {"<module>"}
    assert len(done.graphs) - len(halves) == 11  # The full graphs of the smallest default mark.


def test_three_pieces_and_no_fewer_name_one_of_100_000():
    for width in (32, 64, 256):
        bits = [match_bits(n, [n], Group(width, 0)) - 16.61 for n in (2, 3)]
        assert bits[0] < 41 <= bits[1]


@pytest.mark.on_one_version
def test_each_module_names_its_recipient_as_stamp_says(program, place, tmp_path):
    done = pywm.stamp(program, ["Ann"], **place)
    leaks.add_innocents(place["ledger"], KEY, 99)
    assert (done.strength.modules_alone, done.strength.modules) == (21, 23)
    for name in SMALL_MODULES:
        leak = shutil.copy(done.copies[0].output / f"part0/{name}c", tmp_path / "other.pyc")
        (suspect,) = pywm.trace(leak, ledger=place["ledger"], key=KEY).suspects
        assert suspect.entry.recipient == "Ann"


@pytest.mark.parametrize("form", ["f1", "f2", "half"])
def test_a_form_that_is_given_is_used_throughout(program, form):
    done = pywm.embed(program, 20, key=KEY, form=form)
    check_hosts(done)
    assert {graph.form for graph in done.graphs} == {form}
    assert min(pieces_by_module(done).values()) == 3
    assert python(done.output).stdout == "ran\n"


@pytest.mark.on_one_version
@pytest.mark.parametrize("form", ["auto", "f1"])
def test_a_budget_is_a_cap_that_covers_the_largest_modules_first(form, tmp_path):
    files = {f"m{n:02}.py": f"TEXT = {'x' * 4000 * n!r}\n{FUNCTION}" for n in range(1, 31)}
    source, covered = write(tmp_path / "in", files), []
    for budget in (1.5, 2, 20):
        done = pywm.embed(source, 20, key=KEY, budget=budget, form=form, carrier="graphs")
        assert done.marked_bytes <= done.original_bytes * (1 + budget / 100)
        pieces = pieces_by_module(done)
        is_covered = [pieces[f"{name}c"] >= 3 for name in files]
        assert is_covered == sorted(is_covered)
        covered.append(sum(is_covered))
    assert 0 < covered[0] <= covered[1] <= covered[2] == 30
    assert covered[0] < 30


def test_the_smallest_mark_is_about_half_as_large(app):
    full, half = (pywm.embed(app, 20, key=KEY, budget=0, form=form) for form in ("auto", "half"))
    assert len(full.graphs) == len(half.graphs) == 5
    growth = [done.marked_bytes - done.original_bytes for done in (full, half)]
    assert growth[1] < 0.6 * growth[0]
    assert pywm.extract(half.output, key=KEY).values == [20]


def test_a_live_half_graph_runs(tmp_path):
    code = attacks.remove_untaken_branches(mark(SAMPLES / "invoice.py", tmp_path, form="half"))
    assert [piece.function for piece in scan_code(code).graphs] == ["<module>"] * 5


SHORT_OF_REPAIR = {
    **{
        name: rewrites.REWRITES[name]
        for name in rewrites.REWRITES
        if name.startswith(("strip", "reshape", "optimise", "diamonds", "flatten"))
    },
    **{
        variant: [attacks.flatten_differently(variant)]
        for variant in ("strings", "xor", "branch-free", "jumps only")
    },
}


@pytest.mark.parametrize("name", SHORT_OF_REPAIR)
def test_half_graphs_outlast_every_rewrite_that_adds_no_edge(name, tmp_path):
    """Each of five functions holds one graph, and has no branch to help it past any threshold."""
    source = "".join(FUNCTION.replace("f(", f"f{n}(") for n in range(5)) + "print(f0('ab'))"
    marked = mark(source, tmp_path, form="half", budget=0)
    rewritten = rewrites.apply(SHORT_OF_REPAIR[name], marked)
    before, after = (scan_code(code).graphs for code in (marked, rewritten))
    assert len({piece.function for piece in before}) == 5
    assert {(piece.number, piece.form) for piece in after} == {(p.number, "half") for p in before}
    assert run_code(rewritten, tmp_path).stdout == "2\n"


def test_cutting_removes_half_graphs_too(tmp_path):
    marked = mark(SAMPLES / "invoice.py", tmp_path, form="half")
    assert not scan_code(rewrites.apply(rewrites.REWRITES["cut graphs"], marked)).graphs


@pytest.mark.parametrize(
    "opening",
    [
        "while x.pop(): pass",
        "while True:\n  if x.pop(): continue\n  if x.pop(): continue\n  break",
        "for a in x:\n  for b in a:\n   for c in b: pass",
        "while True: x.pop()",
    ],
)
def test_the_walk_stops_at_the_next_graph_and_at_the_loops_of_the_host(opening, tmp_path):
    source = f"def f(x):\n {opening}\n x.clear()"
    done = pywm.embed(
        write(tmp_path, {"f.py": source}) / "f.py", 20, key=KEY, form="half", budget=HUGE
    )
    assert "f" in {graph.function for graph in done.graphs}
    assert len(pywm.extract(done.output, key=KEY).scan.graphs) == len(done.graphs)


def row_of_graphs(numbers, form):
    """Return the successors of each block, in a function that is just these graphs in a row."""
    successors = []
    for number in numbers:
        targets = codec.back_edges(number, form)
        s = len(successors)
        successors.append([s + 1])
        for target in reversed(targets):
            successors.append([len(successors) + 1, s + len(targets) + 1 - target])
    return [*successors, []]


@pytest.mark.on_one_version
def test_intact_half_graphs_leave_nothing_to_repair():
    chooser = random.Random(0)
    numbers = [2**34, 2**35 - 1, *(attacks.random_piece(chooser) for _ in range(200))]
    intact, damaged = examine_flow(row_of_graphs(numbers, "half"), GRAPH_BITS)
    assert sorted(match.number for match in intact) == sorted(numbers)
    assert not damaged


@pytest.mark.on_one_version
@pytest.mark.parametrize("step", [20, 36, 37, 60])
def test_the_top_of_a_damaged_full_graph_is_no_half_graph(step):
    number = attacks.random_piece(random.Random(step))
    successors = row_of_graphs([number], "f1")
    successors.append([step + 1, len(successors) - 1])  # A foreign branch on the path.
    successors[step][0] = len(successors) - 1
    intact, (damaged,) = examine_flow(successors, GRAPH_BITS)
    assert not intact
    assert number in {match.number for match in repair(damaged, GRAPH_BITS, 20_000)}


@pytest.mark.parametrize("w", [4, 15, 16, 20, 45, 2**40 + 1, 2**256 - 1], ids=lambda w: w % 1000)
def test_a_plain_half_graph(app, w):
    output = pywm.embed(app, w, plain=True, form="half").output
    assert pywm.extract(output, plain=True).values == [w]
    marks = [mark for flow in pywm.flow_graphs(output) for mark in flow.marks]
    assert {(mark.number, mark.form) for mark in marks} == {(w, "half")}
    assert python(output).stdout == python(app).stdout


@pytest.mark.parametrize("w", [1, 2, 3])
def test_a_plain_half_graph_that_would_not_read_back_is_refused(app, w):
    with pytest.raises(pywm.UsageError, match="leave out --form half"):
        pywm.embed(app, w, plain=True, form="half")


def test_deeply_nested_loops_are_no_plain_half_graph(tmp_path):
    source = "".join(" " * depth + "for _ in ():\n" for depth in range(19)) + " " * 19 + "pass"
    code = compile(source, "loops.py", "exec")
    assert len(code_facts.loops(code)) == 19
    assert not pywm.extract(write(tmp_path, {"loops.pyc": pyc.dump(code)}), plain=True)
