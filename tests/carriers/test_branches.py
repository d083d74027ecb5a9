"""The branch carrier: it changes nothing, outlasts decompiling, and accuses nobody else."""

import ast
import cProfile
import json
import math
import sys
import zipfile

import pytest

import pywm
from pywm.carriers.branches.bits import Bits
from pywm.carriers.branches.score import strongest, tail_bits
from pywm.cpython import pyc
from pywm.watermark import rewrites
from pywm.watermark.evidence import Evidence
from tests.helpers import collusion, cpython_suite, generated, leaks
from tests.helpers.support import (
    HUGE,
    KEY,
    OTHER_KEY,
    PYTHONS,
    ROOT,
    cli,
    make_wheel,
    mark,
    python,
    scan_code,
    tree,
    write,
)
from tests.helpers.swapping import encoder_of, swapped_text


def swapped_code(source):
    encoder = encoder_of(source)
    return encoder.swap([]).code, encoder.swap(encoder.switches).code


def sites_in(*modules):
    return [site for sites in scan_code(*modules).sites.values() for site in sites]


@pytest.fixture(scope="module")
def sold(package, tmp_path_factory):
    ledger, (copy,) = leaks.sell(package, tmp_path_factory.mktemp("sold"), KEY)
    return ledger, copy


@pytest.fixture(scope="module")
def sold_as_source(package, tmp_path_factory):
    ledger, (copy,) = leaks.sell(package, tmp_path_factory.mktemp("source"), KEY, as_source=["*"])
    return ledger, copy


def names(leak, ledger):
    return pywm.trace(leak, ledger=ledger, key=KEY).names


@pytest.mark.parametrize(("as_source", "functions"), [(False, 150), (True, 30)])
def test_generated_functions_behave_as_before(as_source, functions):
    swapped = sum(generated.compare(seed, as_source=as_source) for seed in range(functions))
    assert swapped > 3 * functions


@pytest.mark.parametrize("seed", [182, 1759, 2755, 3176, 3334, 4183, 4482])
def test_generated_functions_with_clean_up_code_that_has_no_line(seed):
    assert generated.compare(seed) > 0


@pytest.mark.parametrize(
    "body",
    [
        "if x.a: p = x.b; q = x.c\n    else: q = x.d; p = x.e",
        "if x.a: x.b = lambda: 1\n    else: x.c = lambda: 2",
        "if x.a:\n        global g\n        x.b()\n    else: g = x.c",
        "return x.a < 1, x.b == 1.0, x.c == True, x.d == b'e', f'{x.f is None}'",
        "return x.b if x.a else x.c",
    ],
)
def test_what_could_be_seen_is_no_site(body):
    original, swapped = swapped_code(f"def f(x):\n    {body}\n")
    assert swapped is original


def test_swapping_flips_bits_and_keeps_ids(package):
    before, after = map(sites_in, swapped_code((package / "click/core.py").read_text("utf-8")))
    lost = {site.description for site in before} ^ {site.description for site in after}
    flipped = {(site.description, not site.bit) for site in before} & {s[1:3] for s in after}
    assert len(lost) < 0.01 * len(before)
    assert len(flipped) > 0.8 * len(before) > 200


def test_graphs_add_no_sites_and_change_no_ids(package, tmp_path):
    source = package / "click/parser.py"
    hosts = mark(source, tmp_path, carrier="graphs", budget=HUGE)
    unmarked = pyc.compile_source(source.read_bytes(), "m.py", 0)
    assert [site[:4] for site in sites_in(hosts)] == [site[:4] for site in sites_in(unmarked)]


def test_each_carrier_can_be_picked(package, tmp_path):
    idle = tmp_path / "profile"  # Nothing is hot in it, so that every site is set.
    cProfile.run("pass", str(idle))
    for carrier, graphs, branches in [("graphs", True, False), ("branches", False, True)]:
        done = pywm.embed(
            package, 20, key=KEY, output=tmp_path / carrier, carrier=carrier, profile=idle
        )
        found = pywm.verify(done.output, 20, key=KEY)
        assert found.matched
        assert (bool(found.mark.pieces), found.mark.branches.evidence_bits > 400) == (
            graphs,
            branches,
        )
        assert (bool(done.graphs), bool(done.branches)) == (graphs, branches)
        assert not pywm.verify(done.output, 21, key=KEY)
        assert not pywm.verify(done.output, 20, key=OTHER_KEY)
    assert done.marked_bytes < 1.005 * done.original_bytes


@pytest.mark.slow
@pytest.mark.on_one_version
def test_embed_says_how_strong_the_branch_mark_is(package, app, tmp_path):
    assert (
        "bits of evidence" in cli("embed", "-v", package, "--w", 1, "-o", tmp_path / "out").stderr
    )
    small = cli("embed", "-v", app, "--w", 1).stderr
    assert ("too small" in small, "warning" in small, small.count("bytes")) == (True, False, 1)
    assert "branch" not in cli("embed", "-v", app.with_suffix(".pyc"), "--w", 2).stderr
    for option in (["--carrier", "branches"], ["--as-source", "*"]):
        refusal = cli("embed", app, "--w", 1, "-o", tmp_path / "no", *option, status=2).stderr
        assert "too small to be traced" in refusal
    assert not (tmp_path / "no").exists()


@pytest.mark.slow
@pytest.mark.on_one_version
def test_graphs_cut_out(sold, tmp_path):
    ledger, copy = sold
    leak = leaks.cut_graphs(copy, tmp_path / "leak")
    assert not pywm.extract(leak, key=KEY)
    python("-c", "import click; assert click.__file__.endswith('.pyc')", cwd=leak)
    assert names(leak, ledger) == ["Leaker"]


@pytest.mark.slow
@pytest.mark.on_one_version
def test_cutting_and_reordering_together_remove_the_mark(package, tmp_path):
    marked = mark(package / "click/_termui_impl.py", tmp_path)
    verdicts = {}
    for name in ("cut graphs", "reorder branches", "cut graphs, reorder branches"):
        evidence = Evidence(scan_code(rewrites.apply(rewrites.REWRITES[name], marked)), KEY)
        found = evidence.mark(20, evidence.sites.counts())
        verdicts[name] = found.graph_bits > 41, found.branches.evidence_bits > 43
    assert list(verdicts.values()) == [(False, True), (True, False), (False, False)]


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info[:2] not in leaks.DECOMPILERS, reason="no decompiler")
@pytest.mark.on_one_version
@pytest.mark.exhaustive
def test_decompiled_source_names_the_recipient(sold, tmp_path):
    ledger, copy = sold
    stolen = leaks.decompile(copy, tmp_path / "stolen")
    report = tmp_path / "report.html"
    done = cli("trace", stolen, "--ledger", ledger, "--json", "--report", report)
    found = json.loads(done.stdout)
    (suspect,) = found["suspects"]
    assert (suspect["recipient"], suspect["pieces"], found["broken"] > 0) == ("Leaker", [], True)
    assert suspect["branches"]["evidence_bits"] > 100
    assert "Of two alternatives, the one that uses" in report.read_text("utf-8")
    assert "score its branches" in cli("extract", stolen, status=1).stderr
    hidden = leaks.hide(stolen, cpython_suite.STDLIB / "asyncio", tmp_path / "hidden")
    assert names(hidden, ledger) == ["Leaker"]


@pytest.mark.slow
@pytest.mark.parametrize("change", [leaks.minify, leaks.tidy])
@pytest.mark.on_one_version
def test_marked_source_outlasts(change, sold_as_source, tmp_path):
    ledger, copy = sold_as_source
    assert names(change(copy, tmp_path / "leak"), ledger) == ["Leaker"]


@pytest.mark.parametrize("interpreter", PYTHONS, ids=range(len(PYTHONS)))
@pytest.mark.on_one_version
def test_marked_source_compiled_by(interpreter, sold_as_source, tmp_path):
    ledger, copy = sold_as_source
    assert names(leaks.recompile(copy, tmp_path / "leak", interpreter), ledger) == ["Leaker"]


@pytest.mark.on_one_version
def test_the_original_source_names_nobody(package, sold, sold_as_source):
    assert names(package, sold[0]) == names(package, sold_as_source[0]) == []


@pytest.mark.slow
@pytest.mark.on_one_version
def test_verify_finds_a_leak_in_its_own_folder_among_other_code(package, tmp_path):
    done = pywm.embed(package / "click/core.py", 20, key=KEY, output=tmp_path, as_source=["*"])
    others = [cpython_suite.STDLIB / name for name in ("asyncio", "email", "logging")]
    found = pywm.verify([*others, done.output], 20, key=KEY)
    assert found.matched
    assert found.mark.branches.place.startswith(str(tmp_path))


@pytest.mark.slow
@pytest.mark.on_one_version
def test_two_colluders_without_graphs(package):
    market = collusion.Market(package, KEY, 1000, carrier="branches")
    for strategy in ("function, random", "function, shortest"):
        guilty, innocent = market.trial(strategy, 2, 0)
        assert (guilty > 0, innocent) == (True, 0)


def test_the_bound_is_no_smaller_than_the_binomial_tail():
    for tosses in (1, 2, 43, 44, 100, 301):
        for misses in range(tosses + 1):
            exact = tosses - math.log2(sum(math.comb(tosses, k) for k in range(misses + 1)))
            assert tail_bits(tosses, misses) <= exact + 1e-9
            assert exact < 20 or tail_bits(tosses, misses) > exact - 0.2


@pytest.mark.slow
@pytest.mark.on_one_version
def test_wrong_values_of_w_stay_under_the_bound(marked_package):
    found = pywm.verify(marked_package.output, 20, key=KEY).scan
    counts, pattern = Evidence(found, KEY).sites.counts(), Bits(KEY).pattern
    bits = [strongest(counts, pattern(w))[0] for w in range(21, 50_021)]
    for level in (1, 3, 6):
        assert 0 < sum(each >= level for each in bits) <= len(bits) * 2**-level


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("x.a", "not x.a"),
        ("not x.a", "x.a"),
        ("x.a is x", "x.a is not x"),
        ("x not in x.a", "x in x.a"),
        ("x.a == x", "not x.a == x"),
        ("x.a < x", "not x.a < x"),
        ("x.a and x", "not (x.a and x)"),
        ("not (x.a or x)", "x.a or x"),
        ("x.a is None", "None is not x.a"),
    ],
)
def test_a_negated_test_reads_as_a_person_would_write_it(before, after):
    form = "def f(x):\n    if {}:\n        x.{}()\n    else:\n        x.{}()\n"
    assert swapped_text(form.format(before, "b", "c")).decode() == form.format(after, "c", "b")


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("latin-1", "\r\n")]
)
def test_everything_else_in_the_text_stays(encoding, newline):
    head = "# coding: latin-1\n" * (encoding == "latin-1") + 'def  f( x ):\n\t"""é\n  doc"""\n'
    before = "\tif x.a :\n\t\treturn 'é'  # why\n\n\t# next\n\tx.b('''\n text''')\n# end"
    after = (
        "\tif not x.a :\n\t\t# next\n\t\tx.b('''\n text''')\n\telse:\n\t\treturn 'é'  # why\n# end"
    )
    source, expected = ((head + each).replace("\n", newline) for each in (before, after))
    assert swapped_text(source.encode(encoding)) == expected.encode(encoding)


@pytest.mark.parametrize(
    "body",
    [
        "if x.a:  # pragma: no cover\n        x.b()\n    else:\n        x.c()",
        "if sys.platform == 'win32':\n        x.b()\n    else:\n        x.c()",
        "if x.a:\n        y = x.b\n    else:\n        y = x.c\n    x.y = y",
        "if x.a:\n        x.y = x.b\n    else:\n        x.y = x.c",
        "if x.a:\n        x.b()\n    x.c()",
    ],
)
def test_what_tools_read_in_source_is_left_alone(body):
    source = f"def f(x):\n    {body}\n".encode()
    assert swapped_text(source) == source


@pytest.mark.slow
@pytest.mark.on_one_version
def test_a_wheel_of_source_keeps_its_tags_and_comments(package, tmp_path):
    files = {name: data.decode() for name, data in tree(package).items()}
    wheel = make_wheel(tmp_path, files, "py2.py3-none-any")
    done = pywm.embed(wheel, 20, key=KEY, as_source=["*"], keep_source=["core.py"])
    assert done.output.name == wheel.name
    python("-m", "installer", "--validate-record", "all", "--destdir", tmp_path / "x", done.output)
    with zipfile.ZipFile(wheel) as before, zipfile.ZipFile(done.output) as after:
        assert sorted(before.namelist()) == sorted(after.namelist())
        changed = {name for name in before.namelist() if before.read(name) != after.read(name)}
        old, new = (each.read("click/types.py") for each in (before, after))
    assert {"click/core.py", "demo-1.0.dist-info/WHEEL"}.isdisjoint(changed)
    assert (old != new, old.count(b"#")) == (True, new.count(b"#"))
    assert ast.get_docstring(ast.parse(new)) == ast.get_docstring(ast.parse(old))
    assert pywm.verify(done.output, 20, key=KEY)


@pytest.mark.on_one_version
def test_functions_that_compile_are_taken_from_a_file_that_does_not(sold_as_source, tmp_path):
    ledger, copy = sold_as_source
    text = (copy / "click/core.py").read_text("utf-8").replace("\nclass ", "\nclass <broken> ")
    leak = write(tmp_path, {"notes.py": f"# Decompiled\n???\n{text}".encode("utf-16")})
    assert names(leak, ledger) == ["Leaker"]


def test_all_files_that_do_not_compile_are_reported_at_once(tmp_path):
    write(tmp_path / "in", {"a.py": "def f(:", "b.py": "x = 1", "c.py": "print 1"})
    lines = cli("embed", tmp_path / "in", "--w", 1, status=2).stderr.splitlines()
    assert ["2 files" in lines[0], "a.py" in lines[1], "c.py" in lines[2]] == [True] * 3


@pytest.mark.parametrize(
    "awkward",
    [
        "    if(o.x)==1:\n        return o.y\n    return(o.p)if o.c else o.q\n",
        "    if o.total == "
        + " + ".join(["o.a"] * 300)
        + ":\n        return o.y\n    return o.z\n",
    ],
    ids=["no spaces", "a very long test"],
)
def test_one_awkward_variant_does_not_cost_a_module_its_mark(awkward, tmp_path):
    text = (ROOT / "tests/frozen/rules.py").read_text() + f"def awkward(o):\n{awkward}"
    source = write(tmp_path, {"rules.py": text}) / "rules.py"
    for w in range(4):
        assert pywm.embed(source, w, key=KEY, as_source=["*"]).branches.agreeing > 90
