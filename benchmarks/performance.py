"""What marking costs: build time, scan time, memory, size and run time. Needs valgrind."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import time
import timeit
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from types import CodeType

import pywm
from benchmarks.common import download, package, table, workspace
from pywm.cpython import pyc
from tests.cpython_suite import compile_unmarked

KEY = "performance benchmark key"
ROUNDS = 7
ENVIRONMENT = {**os.environ, "PYWM_KEY": KEY, "PYTHONHASHSEED": "0"}
PYWM = [Path(sys.executable).with_name("pywm")]
WORKLOADS = {
    "click": """
import click, click.testing
command = click.command()(click.option("--n", type=int)(lambda n: click.echo(n)))
for n in range(ROUNDS): click.testing.CliRunner().invoke(command, ["--n", str(n)])""",
    "jinja2": """
import jinja2
text = "{% for x in xs %}{{ x|upper }}{% if loop.last %}.{% endif %}{% endfor %}"
for n in range(ROUNDS): jinja2.Environment().from_string(text).render(xs="abc")""",
    "django": """
import django, django.conf
django.conf.settings.configure(); django.setup()
from django import forms, template
class Form(forms.Form): email = forms.EmailField()
for n in range(ROUNDS):
    context = template.Context({"f": Form({"email": "x"}).is_valid()})
    template.Engine().from_string("{{ f|yesno }}").render(context)""",
}

Command = list[object]


def seconds(command: Command) -> float:
    os.sync()
    started = time.perf_counter()
    done = subprocess.run(list(map(str, command)), env=ENVIRONMENT, capture_output=True)
    assert done.returncode == 0 or b"no mark" in done.stderr, done.stderr
    return time.perf_counter() - started


def megabytes(command: Command) -> float:
    """Return peak memory. A child starts at its parent's size, so a small parent launches it."""
    launcher = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""
    words = [sys.executable, "-c", launcher, *map(str, command)]
    return int(subprocess.check_output(words, env=ENVIRONMENT)) / 1024


def race(commands: dict[str, Command], scratch: Path, rounds: int = ROUNDS) -> dict[str, float]:
    """Run the commands in turn, round after round, and return the median time of each."""
    times: dict[str, list[float]] = {name: [] for name in commands}
    for _ in range(rounds):
        for name, command in commands.items():
            shutil.rmtree(scratch, ignore_errors=True)
            scratch.mkdir()
            times[name].append(seconds(command))
    return {name: median(each) for name, each in times.items()}


def embed(source: Path, output: Path, jobs: int = 1) -> Command:
    return [*PYWM, "embed", source, "--w", 20, "-o", output, "--jobs", jobs]


def extract(path: Path, jobs: int = 1) -> Command:
    return [*PYWM, "extract", path, "--jobs", jobs]


def build_and_scan(sources: dict[str, Path], work: Path) -> Iterator[list[str]]:
    for name, source in sources.items():
        done = pywm.embed(source, 20, key=KEY, output=work / f"{source.name}-marked")
        compiled = shutil.copytree(source, work / f"{source.name}-compiled")
        out = work / "scratch/out"
        commands = {"compileall": [sys.executable, "-m", "compileall", "-b", "-f", "-q", compiled]}
        for jobs in (1, 2):
            commands[f"embed {jobs}"] = embed(source, out, jobs)
            commands[f"extract {jobs}"] = extract(done.output, jobs)
        took = race(commands, out.parent)
        yield [
            name,
            f"{done.original_bytes / 1e6:.1f} MB",
            f"+{done.marked_bytes / done.original_bytes - 1:.1%}",
            f"{took['compileall']:.2f} s",
            *(f"{took[f'{verb} 1'] / took['compileall']:.2f}x" for verb in ("embed", "extract")),
            *(f"{took[f'{verb} 1'] / took[f'{verb} 2']:.2f}x" for verb in ("embed", "extract")),
            *(f"{megabytes(commands[f'{verb} 1']):.0f} MB" for verb in ("embed", "extract")),
        ]


def further_recipient(source: Path, work: Path, extra: int) -> str:
    scratch = work / "scratch"
    stamp = [*PYWM, "stamp", source, "--ledger", scratch / "db", "-o", scratch / "out", "--jobs", 1]
    commands = {
        "embed": embed(source, scratch / "out"),
        "one": [*stamp, "--to=0"],
        "many": [*stamp, *(f"--to={n}" for n in range(1 + extra))],
    }
    took = race(commands, scratch, 3)
    return f"{(took['many'] - took['one']) / extra / took['embed']:.2f}x"


def instructions(folder: Path, script: str, work: Path) -> int:
    callgrind = ["valgrind", "--tool=callgrind", f"--callgrind-out-file={work / 'callgrind.out'}"]
    # Both builds run from one path, since its length shows in the count.
    (link := work / "under-test").unlink(missing_ok=True)
    link.symlink_to(folder)
    environment = {**ENVIRONMENT, "PYTHONPATH": str(link)}
    command = [*callgrind, sys.executable, "-c", script]
    log = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return int(re.findall(r"Collected : (\d+)", log.stderr)[0])


def run_time(name: str, work: Path) -> list[str]:
    builds = compile_unmarked(work / name, work / f"{name}-unmarked"), work / f"{name}-marked"
    row = [name]
    for rounds in (0, 200):
        script = WORKLOADS[name].replace("ROUNDS", str(rounds))
        before, after = (instructions(build, script, work) for build in builds)
        row.append(f"{after / before - 1:+.2%}")
    return row


def worst_case(work: Path) -> Iterator[list[str]]:
    (source := work / "tiny.py").write_text("def f(x): return x")

    def nanoseconds(code: CodeType) -> float:
        exec(code, names := {})
        return min(timeit.repeat("f(1)", globals=names, number=10**6, repeat=5)) * 1e3

    plain, guards = nanoseconds(compile(source.read_text(), "", "exec")), []
    for n in range(10):
        done = pywm.embed(source, 20, key=f"key {n}", budget=1e6)
        graphs = sum(graph.function == "f" for graph in done.graphs)
        guards.append((nanoseconds(pyc.load(done.output.read_bytes())) - plain) / graphs)
    yield ["A call of `def f(x): return x`", f"{plain:.0f} ns"]
    yield ["One guard in it, over 10 keys", f"+{min(guards):.0f} to +{max(guards):.0f} ns"]


def other_figures(work: Path) -> Iterator[list[str]]:
    app = Path(shutil.copy(Path(__file__).parent.parent / "sample_programs/invoice.py", work))
    for title, budget in [
        ("Smallest 32-bit mark (`--budget 0`)", 0),
        ("Smallest default mark", 10),
    ]:
        done = pywm.embed(app, 2**32 - 1, key=KEY, budget=budget)
        yield [title, f"{done.marked_bytes - done.original_bytes:,} bytes"]
    yield from worst_case(work)

    for n in range(10):
        shutil.copytree(work / "jinja2", work / "ten" / f"copy{n}")
    commands = {}
    for name in ("jinja2", "ten"):
        marked = pywm.embed(work / name, 20, key=KEY, output=work / f"{name}-marked").output
        commands[f"embed {name}"] = embed(work / name, work / "scratch/out")
        commands[f"extract {name}"] = extract(marked)
    took = race(commands, work / "scratch", 3)
    for verb in ("embed", "extract"):
        yield [
            f"Ten times the input: {verb}",
            f"{took[f'{verb} ten'] / took[f'{verb} jinja2']:.1f}x",
        ]

    stdlib = Path(sysconfig.get_path("stdlib"))
    modules = pywm.extract(stdlib, key=KEY, jobs=2).scan.modules
    size = sum(path.stat().st_size for path in stdlib.rglob("*.pyc"))
    took = race({jobs: extract(stdlib, jobs) for jobs in (1, 2)}, work / "scratch", 1)
    title = (
        f"Scan of an unmarked environment ({modules:,} modules, {size / 1e6:.0f} MB of bytecode)"
    )
    yield [title, f"{took[1]:.1f} s on one core, {took[2]:.1f} s on two"]


def main() -> None:
    # As an installer would, since nobody runs pywm from uncompiled source.
    packages = [Path(pywm.__file__).parent, sysconfig.get_path("purelib")]
    subprocess.run([sys.executable, "-m", "compileall", "-qq", *packages])
    with workspace() as work:
        sources = {name: package(name, work) for name in ("click", "jinja2", "django")}
        for name in ("click", "rich"):
            shutil.copytree(package(name, work / "parts"), work / "both", dirs_exist_ok=True)
        header = ["Package", "Bytecode", "Growth", "compileall", "embed", "extract"]
        header += ["embed, 2 cores", "extract, 2 cores", "embed memory", "extract memory"]
        table(header, build_and_scan({**sources, "click and rich": work / "both"}, work))
        table(
            ["Each further recipient", "Folder", "Wheel"],
            (
                [
                    name,
                    *(
                        further_recipient(each, work, 4 if name == "django" else 20)
                        for each in kinds
                    ),
                ]
                for name, source in sources.items()
                for kinds in [(source, download(name))]
            ),
        )
        table(["Instructions", "Start-up", "With 200 uses"], (run_time(n, work) for n in WORKLOADS))
        table(["Other", "Measured"], other_figures(work))


if __name__ == "__main__":
    main()
