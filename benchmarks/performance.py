"""What marking costs: build time, scan time, memory, size and run time. Needs valgrind."""

import re
import shutil
import subprocess
import sys
import sysconfig
import timeit
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import mean
from types import CodeType

import pywm
from benchmarks.common import download, package, table, workspace
from benchmarks.timing import ENVIRONMENT, KEY, PYWM, embed, extract, megabytes, race, ratio
from pywm.cpython import pyc
from tests.cpython_suite import compile_unmarked

ROUNDS = 15
CORE_ROUNDS = {"embed": 60, "extract": 120}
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


def build_and_scan(sources: dict[str, Path], work: Path) -> Iterator[list[str]]:
    for name, source in sources.items():
        done = pywm.embed(source, 20, key=KEY, output=work / f"{source.name}-marked")
        compiled = shutil.copytree(source, work / f"{source.name}-compiled")
        out = work / "scratch/out"
        commands = {
            "compileall": [sys.executable, "-m", "compileall", "-b", "-f", "-q", compiled],
            "embed": embed(source, out),
            "extract": extract(done.output),
        }
        took = race(commands, out.parent, ROUNDS)
        yield [
            name,
            f"{done.original_bytes / 1e6:.1f} MB",
            f"+{done.marked_bytes / done.original_bytes - 1:.1%}",
            f"{mean(took['compileall']):.2f} s",
            *(ratio(took[verb], took["compileall"]) for verb in ("embed", "extract")),
            *(f"{megabytes(commands[verb]):.0f} MB" for verb in ("embed", "extract")),
        ]


def second_core(source: Path, work: Path, effort: float) -> Iterator[str]:
    """Yield how many times as fast `embed` and `extract` are with two jobs as with one."""
    marked = pywm.embed(source, 20, key=KEY, output=work / f"{source.name}-marked").output
    scratch = work / "scratch"
    for verb, command in [
        ("embed", partial(embed, source, scratch / "out")),
        ("extract", partial(extract, marked)),
    ]:
        rounds = int(effort * CORE_ROUNDS[verb])
        took = race({jobs: command(jobs) for jobs in (1, 2)}, scratch, rounds)
        yield ratio(took[1], took[2])


def further_recipient(source: Path, work: Path, extra: int) -> str:
    scratch = work / "scratch"
    stamp = [*PYWM, "stamp", source, "--ledger", scratch / "db", "-o", scratch / "out", "--jobs", 1]
    commands = {
        "embed": embed(source, scratch / "out"),
        "one": [*stamp, "--to=0"],
        "many": [*stamp, *(f"--to={n}" for n in range(1 + extra))],
    }
    took = {name: mean(times) for name, times in race(commands, scratch, 3).items()}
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
    took = race(commands, work / "scratch", 5)
    for verb in ("embed", "extract"):
        yield [f"Ten times the input: {verb}", ratio(took[f"{verb} ten"], took[f"{verb} jinja2"])]

    stdlib = Path(sysconfig.get_path("stdlib"))
    modules = pywm.extract(stdlib, key=KEY, jobs=2).scan.modules
    size = sum(path.stat().st_size for path in stdlib.rglob("*.pyc"))
    took = race({jobs: extract(stdlib, jobs) for jobs in (1, 2)}, work / "scratch", 1)
    title = (
        f"Scan of an unmarked environment ({modules:,} modules, {size / 1e6:.0f} MB of bytecode)"
    )
    yield [title, f"{took[1][0]:.1f} s on one core, {took[2][0]:.1f} s on two"]


def main() -> None:
    # As an installer would, since nobody runs pywm from uncompiled source.
    packages = [Path(pywm.__file__).parent, sysconfig.get_path("purelib")]
    subprocess.run([sys.executable, "-m", "compileall", "-qq", *packages])
    with workspace() as work:
        sources = {name: package(name, work) for name in ("click", "jinja2", "django")}
        for name in ("click", "rich"):
            shutil.copytree(package(name, work / "parts"), work / "both", dirs_exist_ok=True)
        header = ["Package", "Bytecode", "Growth", "compileall", "embed", "extract"]
        header += ["embed memory", "extract memory"]
        table(header, build_and_scan({**sources, "click and rich": work / "both"}, work))
        inputs = [
            ("django", sources["django"], 1),
            ("django wheel", download("django"), 0.25),
            ("click and rich", work / "both", 0.25),
        ]
        table(
            ["Two cores against one", "embed", "extract"],
            ([name, *second_core(source, work, effort)] for name, source, effort in inputs),
        )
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
