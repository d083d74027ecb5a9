"""Every benchmark runs to its end at its smallest size, so that none breaks unseen."""

import shutil
import sys
from importlib.util import find_spec

import pytest

from tests.helpers.support import ROOT, python, run

pytestmark = [
    pytest.mark.slow,
    pytest.mark.on_one_version,
    pytest.mark.skipif(
        sys.platform != "linux" or sys.version_info >= (3, 12),
        reason="the benchmarks are written for Python 3.11 on Linux",
    ),
]

SHARED_MODULES = {"__init__", "common", "timing"}
BENCHMARKS = sorted({path.stem for path in ROOT.glob("benchmarks/*.py")} - SHARED_MODULES)
ARGUMENTS = {
    "fuzz": [["pyc"]],
    "interrupts": [[sys.executable]],
    "leaks": [[sys.executable]],
    "matrix": [["1"]],
    # The part `instructions` is left out: it starts valgrind seven times, which takes too long.
    "modules_alone": [["count"], ["bytecode"], ["time"]],
    # The part `signatures` is left out: it needs sigtool, which only conda-forge has.
    "native": [["sizes"]],
}
"""The arguments of each run, for the benchmarks that take some."""
PROGRAMS = {"compilers": "gcc", "performance": "valgrind", "searching": "git"}
INSTALL_EARLIER_RELEASES = {"compatibility", "modules_alone"}


def has_history():
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        return False
    return run("git", "rev-parse", "--is-shallow-repository", cwd=ROOT).stdout.strip() == "false"


@pytest.mark.parametrize("name", BENCHMARKS)
def test_a_benchmark_runs_at_its_smallest_size(name):
    if name in PROGRAMS and not shutil.which(PROGRAMS[name]):
        pytest.skip(f"needs {PROGRAMS[name]}")
    if name in INSTALL_EARLIER_RELEASES and not has_history():
        pytest.skip("needs git, and a clone with its whole history")
    if name == "fuzz" and not find_spec("atheris"):
        pytest.skip("needs atheris")

    for arguments in ARGUMENTS.get(name, [[]]):
        done = python(
            "-m", f"benchmarks.{name}", *arguments, cwd=ROOT, env={"PYWM_BENCH_SMALLEST": 1}
        )
        if name == "fuzz":
            assert "\nDone " in done.stderr
        else:
            assert "|\n| " in done.stdout, "it printed no row of a table"
