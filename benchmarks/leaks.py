"""Measure whom `trace` names from leaks without graphs: `leaks PYTHON3.12 [PYTHON...]`.

Run this benchmark with Python 3.11, which the decompiler depyo needs. The first argument is a
Python 3.12, for the decompiler pycrefine. Every Python that is given is also used to recompile
source. The smallest size leaves out pycrefine, which needs a second environment, so any PYTHON will
do.
"""

import ast
import json
import random
import shutil
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from statistics import mean, median

import pywm
from benchmarks.common import KEYS, SMALLEST, package, sized, table, workspace
from pywm.carriers.branches.bits import Bits
from pywm.carriers.branches.score import strongest
from pywm.carriers.protocol import ScanOptions
from pywm.cpython import pyc
from pywm.watermark.evidence import Evidence
from pywm.watermark.scan import contents as found_in
from pywm.watermark.scan import scan_found
from tests.helpers import collusion, leaks
from tests.helpers.cpython_suite import compile_unmarked

WRONG_VALUES = sized(1_000_000, 100)
SMALL = sized(("itsdangerous", "requests"), ())
MIDDLING = sized(("click", "jinja2"), ("requests",))
FRAMEWORK = sized("django", "pluggy")

Outcome = tuple[str, str, bool, int, float]
"""One traced leak: its title, package, whether a leaker was named, others named, and bits."""


class Trial:
    """The leaks of one package under one key."""

    def __init__(self, source: Path, seed: int) -> None:
        self.source, self.seed = source, seed
        self.key = pywm.Key(f"leak benchmark key {seed}")
        self.work = source.with_name(f"{source.name}-{seed}")

    def sell(
        self, kind: str, names: tuple[str, ...] = ("Leaker",), **options: object
    ) -> list[Path]:
        """Stamp copies into a new ledger, which `trace` uses from now on. Return the copies."""
        self.ledger, copies = leaks.sell(self.source, self.work / kind, self.key, names, **options)
        return copies

    def trace(self, title: str, leak: Path) -> Outcome:
        found = pywm.trace(leak, ledger=self.ledger, key=self.key)
        assert not any(suspect.mark.pieces for suspect in found.suspects), "a graph is left"
        guilty = [each for each in found.suspects if each.entry.recipient.startswith("Leaker")]
        bits = max((each.mark.branches.evidence_bits for each in guilty), default=0)
        return title, self.source.name, bool(guilty), len(found.suspects) - len(guilty), bits

    def decompiled(self, copy: Path) -> Iterator[Outcome]:
        stolen = leaks.decompile(copy, self.work / "stolen")
        tool = leaks.DECOMPILERS[sys.version_info[:2]][0]
        yield self.trace(f"Raw output of {tool}", stolen)
        if tool == "depyo":  # depyo keeps fewer sites than pycrefine, so it is the harder case.
            hidden = leaks.hide(stolen, self.source.with_name(FRAMEWORK), self.work / "hidden")
            yield self.trace(f"Output of {tool}, renamed, among Django's files", hidden)

    def library(self) -> Iterator[Outcome]:
        """Yield the outcome of each attack on a whole copy of a small or middling package."""
        (copy,) = self.sell("bytecode")
        if sys.version_info < (3, 12):
            yield self.trace("Graphs cut", leaks.cut_graphs(copy, self.work / "cut"))
        if self.source.name in MIDDLING:
            yield from self.decompiled(copy)
        if self.source.name != "itsdangerous" and sys.version_info < (3, 12):
            (copy,) = self.sell("source", as_source=["*"])
            yield self.trace("Source, minified", leaks.minify(copy, self.work / "minified"))
            yield self.trace("Source, fixed and formatted", leaks.tidy(copy, self.work / "tidy"))
            other = sys.argv[1:][self.seed % len(sys.argv[1:])]
            compiled = leaks.recompile(copy, self.work / "compiled", other)
            yield self.trace("Source, compiled by another Python", compiled)

    def framework(self) -> Iterator[Outcome]:
        """Yield the outcomes of a collusion and of a partial leak of the large package."""
        one, two = self.sell("bytecode", ("Leaker 1", "Leaker 2"))
        chooser = random.Random(self.seed)
        files = sorted(one.rglob("*.pyc"))
        kept = set(chooser.sample(files, len(files) // 3))

        def mixed(path: Path) -> bytes:
            rivals = [path.read_bytes(), (two / path.relative_to(one)).read_bytes()]
            module = collusion.combine("function, random", rivals, chooser)
            return pyc.dump(leaks.without_graphs(module))

        both = leaks.each_module(one, "*.pyc", self.work / "mixed", ".pyc", mixed)
        yield self.trace("Two colluders mix functions, graphs cut", both)
        for path in set(files) - kept:
            path.unlink()
        yield self.trace(
            "A third of the files, graphs cut", leaks.cut_graphs(one, self.work / "cut")
        )


def run_trial(case: tuple[Path, int]) -> list[Outcome]:
    trial = Trial(*case)
    outcomes = list(trial.framework() if trial.source.name == FRAMEWORK else trial.library())
    shutil.rmtree(trial.work)
    return outcomes


def run_trials(sources: list[Path]) -> list[Outcome]:
    with ProcessPoolExecutor() as pool:
        return [
            each for some in pool.map(run_trial, product(sources, range(KEYS))) for each in some
        ]


def summarise(outcomes: list[Outcome]) -> Iterator[list[object]]:
    rows = defaultdict(list)
    for title, name, *result in outcomes:
        rows[title, name].append(result)
    for (title, name), results in sorted(rows.items()):
        named, others, bits = zip(*results, strict=True)
        yield [
            title,
            name,
            f"{sum(named)}/{len(named)}",
            sum(others),
            int(min(bits)),
            int(median(bits)),
        ]


def density(source: Path) -> list[object]:
    """Return a row with a package's bits of branch evidence, in all and for each 1,000 lines."""
    lines = sum(path.read_bytes().count(b"\n") for path in source.rglob("*.py"))
    row: list[object] = [source.name, f"{lines:,}"]
    for options in ({"carrier": "branches"}, {"as_source": ["*"]}):
        try:
            work = source.with_name(f"{source.name}-{next(iter(options))}")
            key = pywm.Key("leak benchmark key 0")
            ledger, (copy,) = leaks.sell(source, work, key, recipients=1, **options)
        except pywm.InputError:
            row.append("refused")
            continue
        bits = pywm.trace(copy, ledger=ledger, key=key).suspects[0].mark.branches.evidence_bits
        row.append(f"{bits:,.0f} ({1000 * bits / lines:.0f})")
    return row


def wrong_values(source: Path) -> Iterator[list[object]]:
    """Score a marked package against many wrong values of w.

    Each row compares how many values reached some evidence with how many the error bound allows.
    """
    key = pywm.Key("leak benchmark key 0")
    marked = pywm.embed(source, 0, key=key, output=f"{source}-simulated").output
    counts = Evidence(scan_found(found_in(marked), ScanOptions(sites=True)), key).sites.counts()
    pattern = Bits(key).pattern
    found = [strongest(counts, pattern(w))[0] for w in range(1, WRONG_VALUES + 1)]
    for bits in (1, 4, 8, 12, 16, 20):
        yield [bits, f"{WRONG_VALUES * 2**-bits:,.0f}", f"{sum(each >= bits for each in found):,}"]


def oddities(text: str) -> float:
    """Return the share of comparisons and if/else statements that look swapped.

    A comparison looks swapped if its literal comes first, and an if/else if it opens with `not`.
    """
    odd = []
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Is | ast.IsNot | ast.Eq):
            odd.append(isinstance(node.left, ast.Constant))
        elif isinstance(node, ast.If) and node.orelse:
            odd.append(isinstance(node.test, ast.UnaryOp))
    return mean(odd or [0])


def stealth(sources: list[Path]) -> Iterator[list[object]]:
    """Yield how well detectors without the key tell marked modules from unmarked modules.

    Only modules with at least ten sites count.
    """
    scores = defaultdict(list)
    for source in sources:
        options = {"key": "leak benchmark key 0", "carrier": "branches"}
        marked = pywm.embed(source, 1, output=f"{source}-b", **options).output
        as_text = pywm.embed(source, 1, output=f"{source}-t", as_source=["*"], **options).output
        unmarked = compile_unmarked(source, Path(f"{source}-u"))
        for is_marked, folder, texts in [(True, marked, as_text), (False, unmarked, source)]:
            for location, sites in scan_found(
                found_in(folder), ScanOptions(sites=True)
            ).sites.items():
                if len(sites) >= 10:
                    first = mean([site.bit for site in sites if site.kind == "operands"] or [0])
                    text = texts / Path(location).relative_to(folder).with_suffix(".py")
                    scores["bytecode: literals first", is_marked].append(first)
                    scores["source: the same, and `if not ... else`", is_marked].append(
                        oddities(text.read_text("utf-8"))
                    )
    for name in dict.fromkeys(name for name, _ in scores):
        pairs = product(scores[name, True], scores[name, False])
        area = mean((one > other) + (one == other) / 2 for one, other in pairs)
        yield [name, len(scores[name, True]), f"{area:.3f}"]


def main() -> None:
    with workspace() as work:
        sources = {name: package(name, work) for name in (*SMALL, *MIDDLING, FRAMEWORK)}
        if sys.argv[1:] == ["--pycrefine"]:
            print(json.dumps(run_trials([sources[name] for name in MIDDLING])))
            return
        if sys.version_info >= (3, 12) or not sys.argv[1:]:
            sys.exit(__doc__)
        outcomes = run_trials(list(sources.values()))
        if not SMALLEST:
            command = [sys.argv[1], "dev.py", "bench", "leaks", "--pycrefine"]
            outcomes += json.loads(subprocess.check_output(command).splitlines()[-1])
        header = ["Leak", "Package", "Named", "Others named", "Fewest bits", "Median bits"]
        table(header, summarise(outcomes))
        measured = [sources[name] for name in (*SMALL, *MIDDLING)]
        table(["Package", "Lines", "Bits as bytecode", "As source"], map(density, measured))
        table(["Bits", "Bound", "Wrong values that reached it"], wrong_values(sources[MIDDLING[0]]))
        libraries = [sources[name] for name in (*SMALL[1:], *MIDDLING)]
        table(["Detector", "Modules", "Area under ROC curve"], stealth(libraries))


if __name__ == "__main__":
    main()
