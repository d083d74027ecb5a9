"""Check that marked programs behave as before, and that unmarked programs show no mark.

The exit status is 1 if either check fails.
"""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from xml.etree import ElementTree

import pywm
from benchmarks.common import download, package, sized, table, workspace
from pywm.base.parallel import cores
from pywm.watermark.extract import open_marks
from tests.helpers import cpython_suite, generated, oracle
from tests.helpers.verifier import check_hosts

KEY = "conformance benchmark key"
WRONG_KEYS = sized(50, 1)
GENERATED = range(10_000, sized(12_000, 10_002))
"""The seeds of the random functions. Each seed gives two functions."""
PACKAGES = sized(("click", "jinja2"), ("click",))
TESTS = sized("tests", "tests/test_types")
MODULES = """argparse calendar configparser contextlib csv dataclasses difflib fractions graphlib
    ipaddress pprint shlex statistics textwrap"""
LANGUAGE_TESTS = """asyncgen augassign class contextlib_async coroutines decorators dictcomps
    except_star exception_group exceptions frame funcattrs generators genexps grammar
    keywordonlyarg listcomps named_expressions patma positional_only_arg raise scope super
    sys_settrace unpack with yield_from"""

Row = tuple[str, int, int, int]
"""A suite's name, its number of tests, and how many fail unmarked and only when marked."""


def cpython_tests(title: str, names: list[str], work: Path) -> Row:
    """Run CPython's tests of the modules `names`, unmarked and marked."""
    key, folders = pywm.Key(KEY), [work / name for name in names]
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(cpython_suite.compare, names, folders, [key] * len(names)))
    ran, expected, new = zip(*results, strict=True)
    for test in sorted(set().union(*new)):
        print("fails only when marked:", test, file=sys.stderr)
    return f"{len(names)} {title}", sum(ran), sum(map(len, expected)), sum(map(len, new))


def own_tests(name: str, work: Path) -> Row:
    """Run a package's own tests unmarked, marked, with all sites swapped, and as marked source."""
    source = package(name, work)
    shutil.unpack_archive(download(name, sdist=True), work / f"{name}-sdist")
    project = next((work / f"{name}-sdist").iterdir())
    shutil.rmtree(project / "src")
    done = pywm.embed(source, 20, key=KEY, output=work / f"{name}-marked")
    check_hosts(done)
    assert any(graph.form == "half" for graph in done.graphs), "no module was topped up"
    marked = done.output
    assert pywm.extract(marked, key=KEY).values == [20]

    def outcomes(folder: Path) -> dict[str, bool]:
        environment = {**os.environ, "PYTHONPATH": str(folder)}
        check = f"import {name}; assert {name}.__file__.startswith({str(folder)!r})"
        subprocess.run([sys.executable, "-c", check], env=environment, check=True)
        pytest = [sys.executable, "-m", "pytest", "--junitxml=result.xml", TESTS]
        subprocess.run(pytest, cwd=project, env=environment, capture_output=True)
        return {
            f"{case.get('classname')} {case.get('name')}": any(
                child.tag in ("failure", "error") for child in case
            )
            for case in ElementTree.parse(project / "result.xml").iter("testcase")
        }

    before = outcomes(cpython_suite.compile_unmarked(source, work / f"{name}-unmarked"))
    as_source = pywm.embed(source, 20, key=KEY, output=work / f"{name}-text", as_source=["*"])
    swapped = cpython_suite.compile_swapped(source, work / f"{name}-swapped")
    new = set()
    # Marked source is compared with the original source, which fails fewer tests than bytecode.
    for base, folder in [(before, marked), (before, swapped), (outcomes(source), as_source.output)]:
        after = outcomes(folder)
        assert len(base) == len(after) > sized(100, 10)
        new |= {test for test, failed in after.items() if failed and not base.get(test)}
    for test in sorted(new):
        print("fails only when marked:", test, file=sys.stderr)
    return name, len(before), sum(before.values()), len(new)


def differs(seed: int) -> bool:
    """Return whether swapping sites changes the behaviour of either function for this seed."""
    try:
        generated.compare(seed, as_source=seed % 20 == 0)
        generated.compare_loop(seed, as_source=seed % 2 == 0)
    except AssertionError:
        print("behaves differently: generated function", seed, file=sys.stderr)
        return True
    return False


def false_marks(work: Path) -> int:
    """Search the standard library, unmarked and then marked but with the wrong keys.

    Print a table, and return the number of graphs and marks that were found in error.
    """
    unmarked = work / "stdlib"
    for path, code in oracle.stdlib_code(every=sized(1, 400)):
        oracle.check_reader(code)
        target = unmarked / path.with_suffix(".pyc")
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(oracle.pyc_bytes(code))
    marked = pywm.embed(unmarked, 20, key=KEY, output=work / "stdlib-marked", jobs=cores()).output
    clean, found = (pywm.extract(each, key=KEY, jobs=cores()) for each in (unmarked, marked))
    assert found.values == [20]
    assert not clean.scan.unreadable
    plain = pywm.extract(unmarked, plain=True, jobs=cores())
    wrong = sum(len(open_marks(found.scan, pywm.Key(f"{n}")).marks) for n in range(WRONG_KEYS))
    wrong += bool(pywm.verify(unmarked, 20, key=KEY, jobs=cores()))
    counts = [len(clean.scan.graphs), len(clean.marks), len(plain.marks), wrong]
    table(
        [
            "Standard library modules",
            "Graphs found, full or half",
            "Marks found",
            "With --plain",
            f"Marked, {WRONG_KEYS} wrong keys",
        ],
        [[clean.scan.modules, *counts]],
    )
    return sum(counts)


def main() -> None:
    with workspace() as work:
        language = [
            f"test.test_{name}" for name in sized(LANGUAGE_TESTS.split(), ["keywordonlyarg"])
        ]
        rows = [
            cpython_tests("library modules", sized(MODULES.split(), ["graphlib"]), work),
            cpython_tests("language test modules", language, work),
        ]
        with ProcessPoolExecutor() as pool:
            rows += pool.map(own_tests, PACKAGES, [work] * len(PACKAGES))
            different = sum(pool.map(differs, GENERATED, chunksize=50))
        rows.append(("generated functions", 2 * len(GENERATED), 0, different))
        table(["Suite", "Tests", "Fail as unmarked .pyc", "Fail only when marked"], rows)
        sys.exit(1 if false_marks(work) + sum(row[-1] for row in rows) else 0)


if __name__ == "__main__":
    main()
