"""Hosts are sound code objects, and a module that cannot be spliced costs the mark nothing."""

import shutil

import pytest

import pywm
from pywm.carriers.graphs.write import inject
from pywm.cpython import pyc
from tests.helpers.support import HUGE, KEY, SAMPLES, mark, write
from tests.helpers.verifier import check_code, check_hosts

GUARDED = """
def f(x):
    try:
        return int(x)
    except ValueError:
        return None
"""


def host_and_original(source, folder):
    marked = mark(source, folder, budget=HUGE, carrier="graphs")
    modules = marked, compile(source, "app.py", "exec")
    return [code for module in modules for _, code in pyc.walk(module) if code.co_name == "f"]


def test_the_hosts_of_a_real_package_are_sound(marked_package):
    check_hosts(marked_package)


def test_the_verifier_notices_a_stack_that_did_not_grow(tmp_path):
    host, original = host_and_original("def f(x): return x", tmp_path)
    with pytest.raises(AssertionError, match="the stack needs"):
        check_code(host.replace(co_stacksize=original.co_stacksize))


@pytest.mark.parametrize("table", ["co_exceptiontable", "co_linetable"])
def test_the_verifier_notices_a_table_that_did_not_move(table, tmp_path):
    host, original = host_and_original(GUARDED, tmp_path)
    with pytest.raises(AssertionError, match=r"a handler starts|the line table"):
        check_code(host.replace(**{table: getattr(original, table)}))


def stripped_modules(folder):
    """Write three modules whose line tables another tool has emptied, and return their names."""
    code = compile((SAMPLES / "invoice.py").read_bytes(), "invoice.py", "exec")
    data = pyc.dump(pyc.transform(code, lambda _, inner: inner.replace(co_linetable=b"")))
    names = ["__main__.pyc", "b.pyc", "c.pyc"]
    write(folder, dict.fromkeys(names, data))
    return names


@pytest.mark.parametrize("options", [{}, {"budget": 0}], ids=str)
def test_modules_that_cannot_be_spliced_are_named_and_replaced(options, tmp_path):
    names = stripped_modules(tmp_path / "in")
    shutil.copy(SAMPLES / "pricing.py", tmp_path / "in")
    done = pywm.embed(tmp_path / "in", 20, key=KEY, **options)
    assert pywm.extract(done.output, key=KEY).values == [20]
    assert {graph.module for graph in done.graphs} == {"pricing.pyc"}
    assert [note.partition(":")[0] for note in done.notes if "line table" in note] == names


def test_a_program_of_only_such_modules_is_refused(tmp_path):
    stripped_modules(tmp_path / "in")
    with pytest.raises(pywm.InputError, match=r"b\.pyc.*cannot take graphs"):
        pywm.embed(tmp_path / "in", 20, key=KEY)


@pytest.mark.parametrize("refused", ["functions", "live graphs"])
def test_the_body_takes_the_graphs_that_were_refused_after_all(refused, app, monkeypatch):
    def choosy(code, *arguments, traced, **options):
        is_refused = code.co_name != "<module>" if refused == "functions" else not traced
        return None if is_refused else splice(code, *arguments, traced=traced, **options)

    planned, splice = pywm.embed(app, 20, key=KEY).graphs, inject.splice
    monkeypatch.setattr(inject, "splice", choosy)
    done = pywm.embed(app, 20, key=KEY)
    assert done.graphs != planned
    assert pywm.extract(done.output, key=KEY).marks[0].distinct == len(planned)
