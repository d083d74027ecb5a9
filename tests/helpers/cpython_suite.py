"""Running CPython's own tests on marked bytecode. The benchmarks use this module too."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pywm
from pywm.carriers.branches.bits import Bits
from pywm.carriers.branches.write import Encoder
from pywm.cpython import pyc
from tests.helpers.support import KEY
from tests.helpers.verifier import check_hosts

STDLIB = Path(sysconfig.get_path("stdlib"))
HUGE_BUDGET = 1e6
"""A budget that is large enough to put a graph into every function."""

RUNNER = """
import importlib, io, json, signal, sys, unittest
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
tests, subject, output = sys.argv[1:]
del sys.argv[1:]
assert importlib.import_module(subject).__file__.endswith(".pyc"), "not testing the bytecode"
suite = unittest.defaultTestLoader.loadTestsFromModule(importlib.import_module(tests))
result = unittest.TextTestRunner(io.StringIO()).run(suite)
failed = sorted({getattr(t, "test_case", t).id() for t, _ in result.failures + result.errors})
with open(output, "w") as file:
    json.dump([result.testsRun, failed], file)
"""


def compile_unmarked(source, output):
    """Copy a folder to `output` as sourceless bytecode, as `embed` does, but with no mark."""
    shutil.copytree(source, output, ignore=shutil.ignore_patterns("__pycache__"))
    for path in output.rglob("*.py"):
        code = pyc.compile_source(path.read_bytes(), path.relative_to(output).as_posix(), 0)
        path.with_suffix(".pyc").write_bytes(pyc.dump(code))
        path.unlink()
    return output


def copy_from_stdlib(name, folder):
    folder.mkdir(parents=True)
    path = STDLIB.joinpath(*name.split("."))
    if path.is_dir():
        shutil.copytree(path, folder / path.name)
    else:
        shutil.copy(path.with_suffix(".py"), folder)
    return folder


def run_tests(tests, subject, folder):
    """Run the test module `tests`, with the module `subject` imported from `folder`.

    Return the number of tests that ran, and the ids of the tests that failed.
    """
    scratch = folder.with_name(f"{folder.name}-scratch")
    scratch.mkdir()
    done = subprocess.run(
        [sys.executable, "-c", RUNNER, tests, subject, scratch / "result.json"],
        cwd=scratch,
        env={**os.environ, "PYTHONPATH": str(folder)},
        capture_output=True,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, (tests, done.returncode, done.stderr.decode()[-2000:])
    ran, failed = json.loads((scratch / "result.json").read_text())
    return ran, set(failed)


def compile_swapped(source, output):
    """Copy a folder to `output` as bytecode with every site swapped, which no real w would do."""
    compile_unmarked(source, output)
    for path in source.rglob("*.py"):
        target = (output / path.relative_to(source)).with_suffix(".pyc")
        encoder = Encoder(path.read_bytes(), pyc.load(target.read_bytes()), Bits(KEY), 0)
        target.write_bytes(pyc.dump(encoder.swap(encoder.switches).code))
    return output


def compare(name, work, key):
    """Run the tests of a standard-library module, unmarked and then marked in three ways.

    If `name` is a test module, such as "test.test_scope", the tests themselves are marked.

    Two of the marked copies have a graph in every function and a random half of the sites swapped.
    The first has full graphs, and the second half graphs. The third copy has every site swapped.

    Return the number of tests, the tests that fail unmarked, and the tests that fail only when
    marked.
    """
    subject = name.removeprefix("test.")
    tests = f"test.test_{name}" if subject == name else subject
    source = copy_from_stdlib(name, work / "source")
    for form in ("auto", "half"):
        done = pywm.embed(source, 20, key=key, output=work / form, budget=HUGE_BUDGET, form=form)
        check_hosts(done)
        assert pywm.extract(done.output, key=key).values == [20]
    ran, expected = run_tests(tests, subject, compile_unmarked(source, work / "unmarked"))
    failed = set()
    for folder in (work / "auto", work / "half", compile_swapped(source, work / "swapped")):
        ran_marked, more = run_tests(tests, subject, folder)
        assert ran_marked == ran > 0
        failed |= more
    return ran, expected, failed - expected
