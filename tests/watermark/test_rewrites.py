import random
import shutil
from functools import partial
from itertools import takewhile
from operator import eq
from pathlib import Path

import bytecode
import pytest
import rich

import pywm
from pywm.carriers.graphs.read import repair
from pywm.carriers.graphs.read.hamiltonian import expected_steps
from pywm.carriers.graphs.read.normalise import normalise
from pywm.cpython import pyc
from pywm.cpython.editable import Routine
from pywm.watermark import rewrites
from pywm.watermark.rewrites import passes
from tests.helpers import attacks, cpython_suite
from tests.helpers.support import (
    KEY,
    PROGRAMS,
    SAMPLES,
    exhaustive,
    mark,
    marks_in,
    python,
    run_code,
    slow,
    tree,
    write,
)

CALCULATOR = SAMPLES / "calculator.py"

CHAINS = ["all, local state", "all, stack state", "cut graphs, reorder branches"]
"""These apply all the other rewrites, so they are enough for each further version."""
STEPS = [
    pytest.param(name, marks=[pytest.mark.on_one_version, pytest.mark.slow])
    for name in list(rewrites.REWRITES)[1:]
    if name not in CHAINS
]


@pytest.mark.parametrize("name", [*STEPS, exhaustive(CHAINS[0]), slow(CHAINS[1]), CHAINS[2]])
def test_each_rewrite_keeps_programs_working_and_only_cutting_loses_the_graphs(name, tmp_path):
    for program in PROGRAMS:
        marked = mark(program, tmp_path)
        rewritten = rewrites.apply(rewrites.REWRITES[name], marked)
        assert pyc.dump(rewritten) != pyc.dump(marked)
        assert run_code(rewritten, tmp_path).stdout == python(program).stdout
    assert marks_in(rewritten).values == ([] if "cut graphs" in name else [20])


@pytest.mark.skipif(not (cpython_suite.STDLIB / "test/test_with.py").exists(), reason="no tests")
@pytest.mark.parametrize("name", ["with", "yield_from", "except_star"])
def test_chained_rewrites_pass_cpythons_tests(name, tmp_path):
    source = cpython_suite.copy_from_stdlib(f"test.test_{name}", tmp_path / "source")
    unmarked = cpython_suite.compile_unmarked(source, tmp_path / "unmarked")
    # Without stripping, since these tests look at names and line numbers.
    chain = rewrites.REWRITES["all, local state"][2:]
    changed = {n: pyc.dump(rewrites.apply(chain, pyc.load(d))) for n, d in tree(unmarked).items()}
    folders = unmarked, write(tmp_path / "rewritten", changed)
    before, after = (cpython_suite.run_tests(*[f"test_{name}"] * 2, each) for each in folders)
    assert after == before


@pytest.mark.parametrize("variant", ["strings", "xor", "branch-free", "jumps only"])
@pytest.mark.on_one_version
def test_other_flatteners(variant, tmp_path):
    code = rewrites.apply(
        [attacks.flatten_differently(variant)], mark(CALCULATOR, tmp_path, budget=0)
    )
    assert run_code(code, tmp_path).stdout == python(CALCULATOR).stdout
    assert marks_in(code).values == [20]


@pytest.mark.slow
@pytest.mark.parametrize(
    "flattener", [passes.flatten_with_local, exhaustive(passes.flatten_with_stack)]
)
@pytest.mark.on_one_version
def test_flattening_first_and_the_rest_afterwards(flattener, tmp_path):
    chain = [
        flattener,
        passes.pad,
        passes.split,
        passes.invert,
        passes.add_diamonds,
        passes.shuffle,
    ]
    assert marks_in(rewrites.apply(chain, mark(CALCULATOR, tmp_path))).values == [20]


@pytest.mark.slow
@pytest.mark.on_one_version
def test_stray_jumps_inside_a_dispatcher(tmp_path):
    chain = [passes.flatten_with_local, passes.split, partial(passes.add_stray_jumps, share=0.03)]
    assert marks_in(rewrites.apply(chain, mark(CALCULATOR, tmp_path))).values == [20]


def test_a_round_trip_through_the_bytecode_library(tmp_path):
    """It recomputes stack depths, and so checks that those of the graphs are consistent."""

    def round_trip(_, code):
        result = bytecode.Bytecode.from_code(code).to_code()
        assert result.co_stacksize <= code.co_stacksize
        return result

    code = pyc.transform(mark(CALCULATOR, tmp_path), round_trip)
    assert run_code(code, tmp_path).stdout == python(CALCULATOR).stdout
    assert marks_in(code).values == [20]


@pytest.mark.parametrize(("kind", "edges"), [("lost", 2), ("redirected", 1), ("added", 4)])
def test_repair(kind, edges):
    chooser = random.Random(0)
    assert all(attacks.survives_damage(kind, edges, chooser) for _ in range(10))


def test_smallest_mark_with_two_edges_lost_in_every_graph(tmp_path):
    code = rewrites.apply(
        [attacks.lose_two_edges_of_each_graph], mark(CALCULATOR, tmp_path, budget=0)
    )
    (found,) = marks_in(code).marks
    assert found.w == 20
    assert all(piece.repaired for piece in found.pieces)


def test_live_mark_survives_removal_of_untaken_branches(tmp_path):
    pruned = attacks.remove_untaken_branches(mark(SAMPLES / "invoice.py", tmp_path))
    assert run_code(pruned, tmp_path).stdout == python(SAMPLES / "invoice.py").stdout
    (found,) = marks_in(pruned).marks
    assert (found.w, {piece.function for piece in found.pieces}) == (20, {"<module>"})


@pytest.mark.parametrize("graph", range(5))
def test_cutting_a_live_graph_out_breaks_the_program(graph, tmp_path):
    routine = Routine(mark(CALCULATOR, tmp_path))
    nodes = [block for block in routine.blocks if block.branch]
    for block in nodes[graph * attacks.NODES :][: attacks.NODES]:
        attacks.force(block, jump=True)
    assert "IndexError" in run_code(routine.to_code(), tmp_path, status=1).stderr


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"pkg/__init__.py": "", "pkg/big.py": "x = 1\n" * 99, "setup.py": ""}, "pkg/__init__.pyc"),
        ({"main.py": "if __name__ == '__main__': 1", "unused.py": "x = 1\n" * 99}, "main.pyc"),
        ({"__main__.py": "", "pkg/__init__.py": "x = 1\n" * 99}, "__main__.pyc"),
    ],
)
def test_live_mark_goes_where_it_surely_runs(files, expected, tmp_path):
    done = pywm.embed(write(tmp_path / "in", files), 20, key=KEY)
    assert {graph.module for graph in done.graphs if graph.live} == {expected}


@pytest.mark.slow
@pytest.mark.on_one_version
def test_a_fifth_of_the_files(tmp_path):
    shutil.copytree(Path(rich.__file__).parent, tmp_path / "in/rich")
    files = sorted(pywm.embed(tmp_path / "in", 20, key=KEY).output.rglob("*.pyc"))
    chooser = random.Random(0)
    for _ in range(10):
        assert pywm.extract(chooser.sample(files, len(files) // 5), key=KEY).values == [20]


def test_verify_needs_fewer_pieces_than_extract(marked_package):
    counts = {}
    for graph in marked_package.graphs:
        counts[graph.module] = counts.get(graph.module, 0) + 1
    few = marked_package.output / next(name for name, count in counts.items() if 2 <= count <= 4)
    assert not pywm.extract(few, key=KEY)
    assert pywm.verify(few, 20, key=KEY)


@pytest.mark.parametrize(
    ("programs", "length"),
    # Within one program, short strings recur because graphs borrow that program's own conditions.
    [(PROGRAMS * 3, 12), ([CALCULATOR] * 9, 24)],
)
@pytest.mark.on_one_version
def test_marks_under_different_keys_share_no_signature(programs, length, tmp_path):
    def shared_start(new, old):
        return sum(1 for _ in takewhile(bool, map(eq, new, old)))

    def inserted(new, old):
        start = shared_start(new, old)
        return new[start : len(new) - shared_start(new[::-1], old[::-1])]

    def added(program, key):
        natural = pyc.compile_source(program.read_bytes(), program.name, 0)
        pairs = zip(pyc.walk(mark(program, tmp_path, key=key)), pyc.walk(natural), strict=True)
        codes = [inserted(new.co_code, old.co_code) for (_, new), (_, old) in pairs]
        found = {code[at : at + length] for code in codes for at in range(len(code) - length)}
        return {each for each in found if each.count(0) < length // 2}

    each = [added(program, pywm.Key(f"key {n}")) for n, program in enumerate(programs)]
    assert all(each)
    assert set.intersection(*each) == set()


def test_marks_under_different_keys_share_no_constant(package, tmp_path):
    def numbers(module):
        return {
            each for _, code in pyc.walk(module) for each in code.co_consts if type(each) is int
        }

    source = package / "click/core.py"
    natural = numbers(pyc.compile_source(source.read_bytes(), source.name, 0))
    one, two = (numbers(mark(source, tmp_path, key=pywm.Key(key))) - natural for key in "ab")
    assert one
    assert not one & two


def test_repairing_a_graph_spares_the_first_node_of_the_next():
    """Both graphs have a redirected edge, and the first has also lost its last node."""
    chooser = random.Random(8)
    numbers, successors = [chooser.getrandbits(34) | 1 << 34 for _ in range(2)], []
    for first, number in zip((0, 71), numbers, strict=True):
        steps = expected_steps(number, "f1")
        successors += [[first + step + 1, first + to] for step, to in enumerate(steps)]
        step = chooser.randrange(5, 70)
        successors[first + step][1] = first + chooser.randrange(step)
    del successors[70][1]
    matches = repair(normalise([*successors, []], merge_twins=False), 35, 50_000)
    assert {match.number for match in matches} >= set(numbers)
