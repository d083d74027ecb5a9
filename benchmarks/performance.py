"""Measure what marking costs in build time, search time, memory, size and run time.

The benchmark needs valgrind. `performance middling` makes only the first table, which measures two
packages of 47,000 lines.

At the smallest size, small packages stand in for all the others, and no PyInstaller program is
built.
"""

import re
import shutil
import subprocess
import sys
import sysconfig
import time
import timeit
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import mean
from types import CodeType

import pywm
from benchmarks.common import SMALLEST, download, package, sized, table, workspace
from benchmarks.timing import (
    ENVIRONMENT,
    KEY,
    PYWM,
    Times,
    embed,
    extract,
    megabytes,
    processor_seconds,
    race,
    ratio,
    seconds,
    trace,
)
from pywm.cpython import pyc
from tests.helpers import leaks
from tests.helpers.cpython_suite import compile_unmarked
from tests.helpers.support import SAMPLES

ROUNDS = 5
FURTHER_RECIPIENTS = sized(10, 1)
CORE_ROUNDS = {"embed": 8, "extract": 40}
LEDGER_SIZES = sized((1_000, 100_000), (2, 3))
TINY = "itsdangerous"
MIDDLING = sized(("docutils", "pydantic"), ("pluggy",))
PACKAGES = sized(("click", "jinja2", "django"), (TINY,))
SMALL, MEDIUM, LARGE = sized(PACKAGES, (TINY,) * 3)
MODULE = sized("click/core.pyc", "itsdangerous/signer.pyc")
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
    TINY: """
import itsdangerous
for n in range(ROUNDS): itsdangerous.want_bytes(str(n))""",
}


def each_further(many: Times, one: Times, extra: int) -> Times:
    """Return, for each round, the time that each of the `extra` recipients added."""
    return [(for_many - for_one) / extra for for_many, for_one in zip(many, one, strict=True)]


def middling_package(name: str, work: Path) -> list[str]:
    """Time a package that is small enough for every module to get the branch mark.

    For its size, such a package is the slowest to mark.
    """
    source, scratch = package(name, work / "middling"), work / "scratch"
    compiled = shutil.copytree(source, f"{source}-compiled")
    stamp = [*PYWM, "stamp", source, "--as-source", "*", "--jobs", 1]
    stamp += ["--ledger", scratch / "db", "-o", scratch / "out"]
    commands = {
        "compileall": [sys.executable, "-m", "compileall", "-b", "-f", "-q", compiled],
        "embed": embed(source, scratch / "out"),
        "graphs": [*embed(source, scratch / "out"), "--carrier", "graphs"],
        "one": [*stamp, "--to=0"],
        "many": [*stamp, *(f"--to={n}" for n in range(1 + FURTHER_RECIPIENTS))],
    }
    took = race(commands, scratch, ROUNDS, processor_seconds)
    base, many = took.pop("compileall"), took.pop("many")
    took["further"] = each_further(many, took["one"], FURTHER_RECIPIENTS)
    lines = sum(path.read_bytes().count(b"\n") for path in source.rglob("*.py"))
    ratios = [ratio(times, base) for times in took.values()]
    return [name, f"{lines:,}", f"{mean(base):.2f} s", *ratios]


def build_and_scan(sources: dict[str, Path], work: Path) -> Iterator[list[str]]:
    """Yield each package's growth, its times as multiples of compileall's, and peak memory."""
    for name, source in sources.items():
        ledger, (copy,) = leaks.sell(source, work / f"{name}-sold", pywm.Key(KEY))
        done = pywm.embed(source, 20, key=KEY, output=work / f"{name}-marked")
        compiled = shutil.copytree(source, work / f"{name}-compiled")
        out = work / "scratch/out"
        commands = {
            "compileall": [sys.executable, "-m", "compileall", "-b", "-f", "-q", compiled],
            "embed": embed(source, out),
            "embed graphs": [*embed(source, out), "--carrier", "graphs"],
            "extract": extract(done.output),
            "verify": [*PYWM, "verify", done.output, "--w", 20, "--jobs", 1],
            "trace": trace(copy, ledger),
            "trace source": trace(source, ledger),
        }
        took = race(commands, out.parent, ROUNDS)
        base = took.pop("compileall")
        yield [
            name,
            f"{done.original_bytes / 1e6:.1f} MB",
            f"+{done.marked_bytes / done.original_bytes - 1:.1%}",
            f"{mean(base):.2f} s",
            *(ratio(times, base) for times in took.values()),
            f"{max(megabytes(commands[verb]) for verb in ('embed', 'trace')):.0f} MB",
        ]


def large_ledger(source: Path, work: Path) -> Iterator[list[str]]:
    """Yield how much longer `trace` takes with a large ledger than with a small ledger.

    A whole copy gives w directly. A single module has too few graphs for that, so its graphs are
    tried against every recipient.
    """
    sold = [
        leaks.sell(source, work / f"ledger-{size}", pywm.Key(KEY), recipients=size)
        for size in LEDGER_SIZES
    ]
    for title, part in (source.name, ""), ("one module", MODULE):
        commands = {ledger: trace(copy / part, ledger) for ledger, (copy,) in sold}
        few, many = race(commands, work / "scratch", 3).values()
        yield [
            f"`trace` of {title}, {LEDGER_SIZES[1]:,} recipients",
            f"{ratio(many, few)} ({mean(many):.1f} s)",
        ]


def frozen_program(work: Path) -> list[str]:
    """Time a further copy of a PyInstaller program, as a share of an unmarked build."""
    spec = shutil.copytree(SAMPLES / "wordstats", work / "frozen") / "wordstats.spec"
    spec.write_text(re.sub(r".*(pywm|marked).*\n", "", spec.read_text()))
    places = ["--distpath", work / "dist", "--workpath", work / "build"]
    clean = seconds([sys.executable, "-m", "PyInstaller", spec, *places])
    times: list[float] = []

    def note_time(stage: str, done: int, total: int | None) -> None:
        times.extend([time.perf_counter()] * (stage == "Stamping"))

    pywm.stamp(
        spec,
        list("abcd"),
        ledger=work / "frozen.db",
        output=work / "programs",
        key=KEY,
        progress=note_time,
    )
    each = (times[-1] - times[0]) / (len(times) - 1)
    return ["A further one-file program", f"{each / clean:.2f}x a clean build of {clean:.0f} s"]


def second_core(source: Path, work: Path) -> Iterator[str]:
    """Yield how many times as fast `embed` and `extract` are with two jobs as with one."""
    marked = pywm.embed(source, 20, key=KEY, output=work / f"{source.name}-marked").output
    scratch = work / "scratch"
    for verb, command in [
        ("embed", partial(embed, source, scratch / "out")),
        ("extract", partial(extract, marked)),
    ]:
        rounds = CORE_ROUNDS[verb]
        took = race({jobs: command(jobs) for jobs in (1, 2)}, scratch, rounds)
        yield ratio(took[1], took[2])


def further_recipient(source: Path, work: Path, extra: int) -> str:
    """Return the time that one more recipient adds to `stamp`, as a share of one `embed`."""
    scratch = work / "scratch"
    stamp = [*PYWM, "stamp", source, "--ledger", scratch / "db", "-o", scratch / "out", "--jobs", 1]
    commands = {
        "embed": embed(source, scratch / "out"),
        "one": [*stamp, "--to=0"],
        "many": [*stamp, *(f"--to={n}" for n in range(1 + extra))],
    }
    took = race(commands, scratch, ROUNDS)
    return ratio(each_further(took["many"], took["one"], extra), took["embed"])


def instructions(folder: Path, script: str, work: Path) -> int:
    """Return how many machine instructions `script` runs, with `folder` on its import path."""
    callgrind = ["valgrind", "--tool=callgrind", f"--callgrind-out-file={work / 'callgrind.out'}"]
    # Every build runs from the same path, because the path's length changes the count.
    (link := work / "under-test").unlink(missing_ok=True)
    link.symlink_to(folder)
    environment = {**ENVIRONMENT, "PYTHONPATH": str(link)}
    command = [*callgrind, sys.executable, "-c", script]
    log = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return int(re.findall(r"Collected : (\d+)", log.stderr)[0])


def run_time(name: str, work: Path) -> list[str]:
    """Return the instructions that a mark adds, with both carriers and with branches alone.

    The last cell is the growth in size with branches alone.
    """
    unmarked = compile_unmarked(work / name, work / f"{name}-unmarked")
    alone = pywm.embed(work / name, 20, key=KEY, output=work / f"{name}-alone", carrier="branches")
    script = WORKLOADS[name].replace("ROUNDS", "200")
    builds = unmarked, work / f"{name}-marked", alone.output
    before, *after = (instructions(build, script, work) for build in builds)
    size = alone.marked_bytes / alone.original_bytes
    return [name, *(f"{each - 1:+.2%}" for each in (after[0] / before, after[1] / before, size))]


def worst_case(work: Path) -> Iterator[list[str]]:
    """Yield the time of a call of the smallest function, and the time that one guard adds."""
    (source := work / "tiny.py").write_text("def f(x): return x")

    def nanoseconds(code: CodeType) -> float:
        exec(code, names := {})
        return min(timeit.repeat("f(1)", globals=names, number=10**6, repeat=sized(5, 1))) * 1e3

    plain, guards = nanoseconds(compile(source.read_text(), "", "exec")), []
    for n in range(sized(10, 1)):
        done = pywm.embed(source, 20, key=f"key {n}", budget=1e6)
        graphs = sum(graph.function == "f" for graph in done.graphs)
        guards.append((nanoseconds(pyc.load(done.output.read_bytes())) - plain) / graphs)
    yield ["A call of `def f(x): return x`", f"{plain:.0f} ns"]
    yield ["One guard in it, over 10 keys", f"+{min(guards):.0f} to +{max(guards):.0f} ns"]


def other_figures(work: Path) -> Iterator[list[str]]:
    app = Path(shutil.copy(SAMPLES / "invoice.py", work))
    for title, options in [
        ("Smallest 32-bit mark (`--budget 0 --form half`)", {"budget": 0, "form": "half"}),
        ("The same in full graphs (`--budget 0`)", {"budget": 0}),
        ("Smallest default mark", {}),
    ]:
        done = pywm.embed(app, 2**32 - 1, key=KEY, **options)
        yield [title, f"{done.marked_bytes - done.original_bytes:,} bytes"]
    (copy,) = pywm.stamp(app, ["a"], ledger=work / "app.db", output=work / "app", key=KEY).copies
    yield [
        "Smallest mark of `stamp`",
        f"{copy.output.stat().st_size - done.original_bytes:,} bytes",
    ]
    yield from worst_case(work)

    for n in range(sized(10, 1)):
        shutil.copytree(work / MEDIUM, work / "ten" / f"copy{n}")
    commands = {}
    for name in (MEDIUM, "ten"):
        marked = pywm.embed(work / name, 20, key=KEY, output=work / f"{name}-marked").output
        commands[f"embed {name}"] = embed(work / name, work / "scratch/out")
        commands[f"extract {name}"] = extract(marked)
    took = race(commands, work / "scratch", 2)
    for verb in ("embed", "extract"):
        yield [f"Ten times the input: {verb}", ratio(took[f"{verb} ten"], took[f"{verb} {MEDIUM}"])]
    yield from large_ledger(work / SMALL, work)
    if not SMALLEST:
        yield frozen_program(work)


def main() -> None:
    # Compile pywm and its libraries first, as an installer would, so that no run pays for that.
    packages = [Path(pywm.__file__).parent, sysconfig.get_path("purelib")]
    subprocess.run([sys.executable, "-m", "compileall", "-qq", *sized(packages, packages[:1])])
    with workspace() as work:
        header = ["Processor time", "Lines", "compileall", "embed", "graphs only"]
        header += ["stamp as source", "each further recipient"]
        table(header, (middling_package(name, work) for name in MIDDLING))
        if sys.argv[1:] == ["middling"]:
            return
        sources = {name: package(name, work) for name in PACKAGES}
        header = ["Package", "Bytecode", "Growth", "compileall", "embed", "graphs only", "extract"]
        header += ["verify", "trace", "trace source", "Memory"]
        table(header, build_and_scan(sources, work))
        table(
            ["Two cores against one", "embed", "extract"],
            [[LARGE, *second_core(sources[LARGE], work)]],
        )
        inputs = [(f"{SMALL} wheel", download(SMALL), sized(20, 1))]
        inputs += sized([(f"{LARGE} folder", sources[LARGE], 10)], [])
        table(
            ["Each further recipient", "Share of an embed"],
            ([name, further_recipient(source, work, extra)] for name, source, extra in inputs),
        )
        header = ["Package", "Instructions", "Instructions, branches alone", "Size, branches alone"]
        table(header, (run_time(name, work) for name in PACKAGES))
        table(["Other", "Measured"], other_figures(work))


if __name__ == "__main__":
    main()
