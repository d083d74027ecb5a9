"""Measure whether one module alone names its recipient, and what that ability costs.

Each part compares today's pywm with release 1.3.0, which did not top modules up with half graphs.

    modules_alone count [NAME...]         the modules traced alone, and the growth of the bytecode
    modules_alone instructions [NAME...]  the cost of importing and of running; needs valgrind
    modules_alone bytecode [NAME...]      the bytecode instructions that a short job runs
    modules_alone time [NAME...]          the cost of `stamp`, a further recipient and `trace`

Only `time` needs a quiet machine. It uses one core, so two Python versions can run side by side.
"""

import ast
import shutil
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import mean

import pywm
from benchmarks.common import package, sized, table, workspace
from benchmarks.performance import WORKLOADS, each_further, instructions
from benchmarks.timing import KEY, Command, processor_seconds, race, ratio, seconds
from tests.helpers import leaks
from tests.helpers.cpython_suite import compile_unmarked
from tests.helpers.instructions import WORKLOADS as SHORT_JOBS
from tests.helpers.instructions import count as count_bytecode
from tests.helpers.support import ROOT

EARLIER_RELEASE = "6dfec3b"
APPLICATIONS = {
    "sqlparse": "SQL formatter",
    "httpie": "HTTP client",
    "mkdocs": "Site generator",
    "scrapy": "Crawler",
    "beets": "Music library",
    "pylint": "Linter",
    "docutils": "Document converter",
    "celery": "Task queue",
    "django": "Web framework",
}
SCRIPTS = {
    "sqlparse": SHORT_JOBS["sqlparse"] + "\nfor _ in range(ROUNDS): work()",
    "docutils": SHORT_JOBS["docutils"] + "\nfor _ in range(ROUNDS): work()",
    "django": WORKLOADS["django"],
}
RECIPIENTS = sized(1_000, 2)
FURTHER_RECIPIENTS = sized(16, 1)
ROUNDS = 2


def both_releases(work: Path) -> dict[str, Command]:
    """Return the command that runs each release, with this environment's libraries."""
    archive = ["git", "-C", ROOT, "archive", "-o", work / "earlier.zip", EARLIER_RELEASE, "pywm"]
    subprocess.run(archive, check=True)
    shutil.unpack_archive(work / "earlier.zip", work / "earlier")
    shutil.copytree(ROOT / "pywm", work / "today/pywm")
    commands: dict[str, Command] = {}
    for release in ("earlier", "today"):
        subprocess.run([sys.executable, "-m", "compileall", "-qq", work / release], check=True)
        commands[release] = ["env", f"PYTHONPATH={work / release}", sys.executable, "-Pm", "pywm"]
    return commands


def stamp(pywm_command: Command, source: Path, folder: Path, recipients: int = 1) -> Command:
    names = [f"--to=Customer {n}" for n in range(recipients)]
    places = ["--ledger", folder / "ledger.db", "-o", folder / "copies"]
    return [*pywm_command, "stamp", source, *names, *places, "--jobs", 1]


def sell(pywm_command: Command, source: Path, folder: Path) -> tuple[Path, Path]:
    """Stamp one copy, and record the same release for the other recipients.

    Return the paths of the ledger and of the copy.
    """
    folder.mkdir()
    seconds(stamp(pywm_command, source, folder))
    leaks.add_innocents(folder / "ledger.db", pywm.Key(KEY), RECIPIENTS - 1)
    return folder / "ledger.db", next(folder.glob("copies/*/*"))


def worth_tracing(source: Path, unmarked: Path) -> Iterator[Path]:
    """Yield the modules that define a function or class, or have over 1 KB of bytecode."""
    for path in sorted(source.rglob("*.py")):
        module = path.relative_to(source).with_suffix(".pyc")
        kinds = ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef
        defines = any(isinstance(node, kinds) for node in ast.walk(ast.parse(path.read_bytes())))
        if defines or (unmarked / module).stat().st_size > 1024:
            yield module


def is_traced(ledger: Path, key: pywm.Key, leak: Path) -> bool:
    suspects = pywm.trace(leak, ledger=ledger, key=key).suspects
    names = [suspect.entry.recipient for suspect in suspects]
    assert names in ([], ["Customer 0"]), f"{leak} named {names}"
    return bool(names)


def bytecode_size(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*.pyc"))


def count_row(name: str, releases: dict[str, Command], work: Path) -> list[object]:
    """Return how many modules each release can trace alone, and how much the bytecode grows."""
    source = package(name, work)
    unmarked = compile_unmarked(source, work / f"{name}-unmarked")
    modules, size = list(worth_tracing(source, unmarked)), bytecode_size(unmarked)
    traced, growth = [], []
    for release, command in releases.items():
        folder = work / f"{name}-{release}"
        ledger, copy = sell(command, source, folder)
        leaked = [
            shutil.copy(copy / module, folder / f"leak{index}.pyc")
            for index, module in enumerate(modules)
        ]
        with ProcessPoolExecutor() as pool:
            outcomes = list(pool.map(partial(is_traced, ledger, pywm.Key(KEY)), leaked))
        for module, outcome in zip(modules, outcomes, strict=True):
            if release == "today" and not outcome:
                print(f"not traced: {module}", file=sys.stderr)
        traced.append(sum(outcomes))
        growth.append(f"+{bytecode_size(copy) / size - 1:.1%}")
    return [name, APPLICATIONS[name], f"{size / 1e6:.1f} MB", len(modules), *traced, *growth]


def unmarked_and_marked(name: str, releases: dict[str, Command], work: Path) -> list[Path]:
    """Return a package as unmarked .pyc files, and then as each release marks it."""
    source = package(name, work)
    builds = [compile_unmarked(source, work / f"{name}-unmarked")]
    for release, command in releases.items():  # The same w in both, and so the same branches.
        builds.append(work / f"{name}-{release}")
        seconds([*command, "embed", source, "--w", 20, "-o", builds[-1]])
    return builds


def bytecode_row(name: str, releases: dict[str, Command], work: Path) -> list[str]:
    """Return how many more bytecode instructions a copy runs in a short job, after its import.

    Unlike a count of machine instructions, this count does not depend on the layout of memory.
    """
    builds = unmarked_and_marked(name, releases, work)
    before, *after = (count_bytecode(build, SHORT_JOBS[name]) for build in builds)
    return [name, f"{before:,}", *(f"{each / before - 1:+.2%}" for each in after)]


def instructions_row(name: str, releases: dict[str, Command], work: Path) -> list[str]:
    """Return how many more machine instructions a copy takes to import and to run.

    Unlike time, a count of instructions can show a difference of one percent.
    """
    builds = unmarked_and_marked(name, releases, work)
    starting = instructions(builds[0], "pass", work)
    imports, runs = [], []
    for build in builds:
        # The first round belongs to the import, since it loads further modules.
        once, often = (
            instructions(build, SCRIPTS[name].replace("ROUNDS", n), work)
            for n in ("1", sized("21", "2"))
        )
        imports.append(once - starting)
        runs.append(often - once)
    changes = (each / counts[0] - 1 for counts in (imports, runs) for each in counts[1:])
    return [name, *(f"{change:+.2%}" for change in changes)]


def time_row(name: str, releases: dict[str, Command], work: Path) -> list[str]:
    """Return today's processor time for each step, also as a multiple of the earlier release's."""
    source, scratch, commands = package(name, work), work / "scratch", {}
    for release, command in releases.items():
        ledger, copy = sell(command, source, work / f"{name}-{release}")
        commands[release, "one"] = stamp(command, source, scratch)
        commands[release, "many"] = stamp(command, source, scratch, 1 + FURTHER_RECIPIENTS)
        commands[release, "trace"] = [*command, "trace", copy, "--ledger", ledger, "--jobs", 1]
    took = race(commands, scratch, ROUNDS, processor_seconds)
    for release in releases:
        many, one = took[release, "many"], took[release, "one"]
        took[release, "further"] = each_further(many, one, FURTHER_RECIPIENTS)
    row = [name]
    for step in ("one", "further", "trace"):
        today, earlier = took["today", step], took["earlier", step]
        row.append(f"{ratio(today, earlier)} ({mean(today):.2f} s)")
    return row


PARTS = {
    "count": (
        count_row,
        ["Kind", "Bytecode", "Modules", "Traced earlier", "Today", "Growth earlier", "Today"],
    ),
    "instructions": (instructions_row, ["Import earlier", "Today", "Running earlier", "Today"]),
    "bytecode": (bytecode_row, ["Instructions", "Added earlier", "Today"]),
    "time": (time_row, ["`stamp`, today against earlier", "A further recipient", "`trace`"]),
}


def main() -> None:
    part, *names = sys.argv[1:] or [""]
    if part not in PARTS:
        sys.exit(__doc__)
    measure, header = PARTS[part]
    defaults = {"instructions": SCRIPTS, "bytecode": ["sqlparse", "docutils", "jinja2", "click"]}
    names = names or sized(list(defaults.get(part, APPLICATIONS)), ["sqlparse"])
    with workspace() as work:
        releases = both_releases(work)
        table(["Application", *header], (measure(name, releases, work) for name in names))


if __name__ == "__main__":
    main()
