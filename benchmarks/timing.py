"""Timing whole pywm processes on a machine whose speed drifts.

`race` runs the commands in turn, so that drift affects them all alike. `ratio` compares the times.
"""

import os
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Hashable
from math import nan
from pathlib import Path
from statistics import mean, stdev

from benchmarks.common import sized

KEY = "performance benchmark key"
ENVIRONMENT = {**os.environ, "PYWM_KEY": KEY, "PYTHONHASHSEED": "0"}
PYWM = [Path(sys.executable).with_name("pywm")]

Command = list[object]
Times = list[float]


def embed(source: Path, output: Path, jobs: int = 1) -> Command:
    return [*PYWM, "embed", source, "--w", 20, "-o", output, "--jobs", jobs]


def extract(path: Path, jobs: int = 1) -> Command:
    return [*PYWM, "extract", path, "--jobs", jobs]


def trace(path: Path, ledger: Path) -> Command:
    return [*PYWM, "trace", path, "--ledger", ledger, "--jobs", 1]


def seconds(command: Command) -> float:
    """Run a command, and return its wall-clock time. A `trace` that names nobody is no failure."""
    os.sync()
    started = time.perf_counter()
    done = subprocess.run(list(map(str, command)), env=ENVIRONMENT, capture_output=True)
    assert done.returncode == 0 or b"no match among" in done.stderr, done.stderr
    return time.perf_counter() - started


def processor_seconds(command: Command) -> float:
    """Run a command, and return its processor time, which leaves out any time spent waiting."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds(command)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return (after.ru_utime + after.ru_stime) - (before.ru_utime + before.ru_stime)


def race(
    commands: dict[Hashable, Command],
    scratch: Path,
    rounds: int,
    clock: Callable[[Command], float] = seconds,
) -> dict[Hashable, Times]:
    """Run the commands in turn for several rounds, and return the times of each command.

    The folder `scratch` is emptied before each run. At the smallest size there is only one round.
    """
    times: dict[Hashable, Times] = {name: [] for name in commands}
    for _ in range(sized(rounds, 1)):
        for name, command in commands.items():
            shutil.rmtree(scratch, ignore_errors=True)
            scratch.mkdir()
            times[name].append(clock(command))
    return times


def ratio(times: Times, base: Times) -> str:
    """Return the ratio of the means, and its standard error if there were several rounds."""
    factor = mean(times) / mean(base)
    residuals = [each - factor * other for each, other in zip(times, base, strict=True)]
    error = stdev(residuals) / len(base) ** 0.5 / mean(base) if len(base) > 1 else nan
    return f"{factor:.2f}x ± {error:.2f}"


def megabytes(command: Command) -> float:
    """Run a command, and return its peak memory.

    Linux starts a child's peak at its parent's, so a small process launches the command.
    """
    launcher = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""
    words = [sys.executable, "-c", launcher, *map(str, command)]
    return int(subprocess.check_output(words, env=ENVIRONMENT)) / 1024
