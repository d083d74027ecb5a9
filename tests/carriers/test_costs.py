"""The branch mark keeps out of hot code, as far as the evidence allows.

Most programs here are generated, so it is known which sites run, and that each of those costs
instructions in its other variant. The run_time benchmark has the figures for real packages.
"""

from textwrap import indent

import pytest

from tests.helpers import instructions
from tests.helpers.support import installed, write

HOT_TESTS = 20
PLENTY = 100
ENOUGH_SITES = 128  # As docs/performance.md promises.
WORKLOAD = """
import program
class Record:
    def __getattr__(self, name): return 1
def work(): program.main([Record()] * 50)
"""


def none_tests(name, count):
    """Return a function's body of `count` tests, each with an arms site and an operands site."""
    return "".join(f"    if x.{name}{n} is None: x.{name}{n}_missing += 1\n" for n in range(count))


HOT = none_tests("hot", HOT_TESTS)
IN_A_LOOP = f"def main(xs):\n  for x in xs:\n{indent(HOT, '  ')}      x.done = 1\n"
CALLED_IN_A_LOOP = f"def check(x):\n{HOT}def main(xs):\n    for x in xs: check(x)\n"
CALLED_BY_MAP = f"def check(x):\n{HOT}def main(xs):\n    list(map(check, xs))\n"


def measure(folder, hot_code, cold_tests, *, profiled=False):
    """Return the share of instructions that the mark adds, and how many sites carry it."""
    cold_code = f"def unused(x):\n{none_tests('cold', cold_tests)}"
    source = write(folder / "source", {"program.py": hot_code + cold_code})
    profile = instructions.profile(source, WORKLOAD) if profiled else None
    (growth,), sites = instructions.growth(source, WORKLOAD, 1, profile)
    return growth, sites


@pytest.mark.parametrize("profiled", [False, True], ids=["guessed", "profiled"])
@pytest.mark.parametrize("hot_code", [IN_A_LOOP, CALLED_IN_A_LOOP], ids=["loop", "call"])
def test_a_loop_runs_no_more_instructions(hot_code, profiled, tmp_path):
    assert measure(tmp_path, hot_code, PLENTY, profiled=profiled) == (0, 2 * PLENTY)


def test_a_profile_finds_what_the_guess_misses(tmp_path):
    growth, sites = measure(tmp_path / "guessed", CALLED_BY_MAP, PLENTY)
    assert growth > 0
    assert sites == 2 * (PLENTY + HOT_TESTS)
    assert measure(tmp_path / "profiled", CALLED_BY_MAP, PLENTY, profiled=True) == (0, 2 * PLENTY)


@pytest.mark.parametrize("profiled", [False, True], ids=["guessed", "profiled"])
def test_a_small_program_gives_up_no_site_for_speed(profiled, tmp_path):
    _, sites = measure(tmp_path, CALLED_IN_A_LOOP, 10, profiled=profiled)
    assert sites == 2 * (10 + HOT_TESTS)


def test_hot_code_gives_only_the_sites_that_the_evidence_lacks(tmp_path):
    cold_tests = ENOUGH_SITES // 2 - HOT_TESTS // 2
    _, sites = measure(tmp_path, CALLED_IN_A_LOOP, cold_tests)
    assert ENOUGH_SITES <= sites < 2 * (cold_tests + HOT_TESTS)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["jinja2", "markdown_it"])
@pytest.mark.on_one_version
def test_a_real_parser_runs_under_one_percent_more_instructions(name, tmp_path):
    source = installed(name, tmp_path / "source")
    shares, sites = instructions.growth(source, instructions.WORKLOADS[name], 2)
    assert sites >= ENOUGH_SITES
    assert max(shares) < 0.01
