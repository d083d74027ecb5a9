"""Measure what a mark survives, how much damage is repaired, and how easily hosts are spotted.

`resilience rewrites` makes only the first table.
"""

import random
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from math import isnan, log, nan
from pathlib import Path
from statistics import mean

import pywm
from benchmarks.common import KEYS, SMALLEST, package, sized, table, workspace
from pywm.base.threshold import DEFAULT_THRESHOLD
from pywm.carriers.protocol import Piece, ScanOptions
from pywm.containers.unpacking import Bytecode
from pywm.cpython import control_flow, reader
from pywm.watermark import rewrites
from pywm.watermark.evidence import Evidence
from pywm.watermark.extract import open_marks
from pywm.watermark.scan import Scan, contents, scan_found
from pywm.watermark.stress import rewrite_and_scan
from tests.helpers import attacks

PACKAGES = sized(("click", "h11", "itsdangerous", "pluggy", "requests"), ("itsdangerous",))
LEAKED = sized(("jinja2", "rich"), ("itsdangerous",))
BITS = sized((32, 64, 256), (32,))
W = 0xC0FFEE
LEAKS_PER_KEY = sized(50, 1)
REPAIR_TRIALS = sized(100, 1)

Outcome = tuple[bool, float, float, bool]
"""What survived one rewrite.

The fields are whether w was extracted, the share of full graphs found, the share of half graphs
found, and whether the branches prove w.
"""


def modules_of(folder: Path) -> list[Bytecode]:
    return [found for found in contents(folder) if isinstance(found, Bytecode)]


def share_found(placed: list[Piece], found: list[Piece], is_half: bool) -> float:
    """Return the share of the placed graphs that were found: half graphs if `is_half`, or full.

    The share is NaN if no such graphs were placed.
    """
    before, after = (
        {(piece.location, piece.number) for piece in pieces if (piece.form == "half") == is_half}
        for pieces in (placed, found)
    )
    return len(before & after) / len(before) if before else nan


def survival(case: tuple[Path, int]) -> dict[str, Outcome]:
    """Mark one package under one key, and return the outcome of each rewrite."""
    source, seed = case
    key, other = pywm.Key(f"resilience key {seed}"), pywm.Key(f"second key {seed}")
    output = source.with_name(f"{source.name}-{seed}")
    modules = modules_of(pywm.embed(source, W, key=key, output=output).output)
    placed = rewrite_and_scan(modules, "none").graphs

    def outcome(found: Scan, expected: list[int]) -> Outcome:
        values = open_marks(found, key).values
        assert set(values) <= set(expected), "a false mark"
        evidence = Evidence(found, key)
        branches = evidence.mark(W, evidence.sites.counts()).branches
        proved = branches.evidence_bits >= DEFAULT_THRESHOLD.branch_bits
        full, half = (share_found(placed, found.graphs, is_half) for is_half in (False, True))
        return values == expected, full, half, proved

    rows = {name: outcome(rewrite_and_scan(modules, name, seed), [W]) for name in rewrites.REWRITES}
    for title, second in [("the same key", key), ("another key", other)]:
        twice = pywm.embed(output, 7, key=second, output=f"{output}, {title}").output
        found = rewrite_and_scan(modules_of(twice), "none")
        recovered, *rest = outcome(found, [7, W] if second is key else [W])
        rows[f"second mark, {title}"] = recovered and 7 in open_marks(found, second).values, *rest
    alone = modules_of(
        pywm.embed(source, W, key=key, output=output, per_module=True, carrier="graphs").output
    )
    every = all(open_marks(scan_found([each], ScanOptions()), key).values == [W] for each in alone)
    return rows | {"each module alone, `--per-module`": (every, nan, nan, False)}


def mean_share(shares: Sequence[float]) -> str:
    """Return the mean as a percentage. A NaN, from a copy without such graphs, is left out."""
    known = [share for share in shares if not isnan(share)]
    return f"{mean(known):.1%}" if known else ""


def survival_rows(sources: list[Path], pool: ProcessPoolExecutor) -> Iterator[list[str]]:
    results = list(pool.map(survival, product(sources, range(KEYS))))
    for name in results[0]:
        recovered, full, half, proved = zip(*(result[name] for result in results), strict=True)
        found = mean_share(full)
        yield [
            name,
            f"{sum(recovered)}/{len(recovered)}",
            found,
            mean_share(half),
            f"{sum(proved)}/{len(proved)}" if found else "",
        ]


def partial_leaks(source: Path, bits: int) -> list[str]:
    """Return a row that says how often a random fifth of the modules gives a w of `bits` bits."""
    w, recovered = (1 << bits) - 1, []
    for seed in range(KEYS):
        key = pywm.Key(f"resilience key {seed}")
        output = f"{source}-leak-{bits}-{seed}"
        done = pywm.embed(source, w, key=key, output=output, carrier="graphs")
        everything = pywm.extract(done.output, key=key).scan
        files = [module.location for module in modules_of(done.output)]
        chooser = random.Random(seed)
        for _ in range(LEAKS_PER_KEY):
            leak = set(chooser.sample(files, round(len(files) / 5)))
            found = Scan(graphs=[piece for piece in everything.graphs if piece.location in leak])
            recovered.append(open_marks(found, key).values == [w])
    size = f"{done.original_bytes / 1e6:.1f} MB, {len(files)} modules"
    return [source.name, size, str(bits), f"{mean(recovered):.1%}"]


def repair_rate(case: tuple[str, int]) -> str:
    """Return how often a graph is still read, for one kind of damage and one number of edges."""
    chooser = random.Random(0)
    return f"{mean(attacks.survives_damage(*case, chooser) for _ in range(REPAIR_TRIALS)):.0%}"


Function = tuple[Counter[str], int, bool]
"""A function's opcode counts, its number of backward jump targets, and whether it is a host."""


def functions(source: Path) -> list[Function]:
    """Mark a package, and return what the detectors see of each function."""
    key = pywm.Key("resilience key 0")
    output = pywm.embed(source, W, key=key, output=f"{source}-stealth").output
    hosts = {
        (piece.location, piece.function) for piece in pywm.extract(output, key=key).scan.graphs
    }
    found = []
    for module in modules_of(output):
        version, codes = reader.read_pyc(module.data)
        for code in codes:
            decoded = list(control_flow.instructions(code.bytecode, version))
            loops = {control_flow.jump_target(each) for each in decoded if each[2].direction < 0}
            is_host = (module.location, code.qualname) in hosts and len(code.bytecode) > 280
            found.append((Counter(op.name for _, _, op, _ in decoded), len(loops), is_host))
    return found


def opcode_detector(training: list[Function]) -> Callable[[Function], float]:
    """Train a detector, and return its function that scores how much code looks like a host.

    The detector is naive Bayes on opcode frequencies, so a function's length does not count.
    """
    hosts, others = (
        sum((f[0] for f in training if f[2] is kind), Counter()) for kind in (True, False)
    )

    def weight(name: str) -> float:
        return log((hosts[name] + 1) / hosts.total() * others.total() / (others[name] + 1))

    return lambda function: mean(map(weight, function[0].elements()))


def stealth(sources: list[Path]) -> Iterator[list[str]]:
    """Yield how well two detectors without the key tell hosts from other functions."""
    samples = [functions(source) for source in sources]
    scores: dict[str, list[tuple[float, bool]]] = {"opcode frequencies": [], "shape": []}
    for sample in samples:
        detector = opcode_detector([f for other in samples if other is not sample for f in other])
        scores["opcode frequencies"] += [(detector(f), f[2]) for f in sample]
        scores["shape"] += [(f[1], f[2]) for f in sample]
    for name, scored in scores.items():
        hosts, others = (sorted(s for s, host in scored if host is kind) for kind in (True, False))
        area = mean((host > other) + (host == other) / 2 for host in hosts for other in others)
        caught = mean(host > others[int(len(others) * 0.99)] for host in hosts)
        yield [name, f"{area:.3f}", f"{caught:.0%} of {len(hosts)}"]


def main() -> None:
    with workspace() as work, ProcessPoolExecutor() as pool:
        sources = [package(name, work) for name in PACKAGES]
        table(
            [
                "Rewrite",
                "w recovered",
                "Full graphs found",
                "Half graphs intact",
                "Proved by branches",
            ],
            survival_rows(sources, pool),
        )
        if sys.argv[1:] == ["rewrites"]:
            return
        table(
            ["Detector", "Area under ROC curve", "Hosts caught at 1% false alarms"],
            # The detector judges each package after training on the others, so it needs two.
            stealth([package("pluggy", work), *sources] if SMALLEST else sources),
        )
        leaked = [package(name, work) for name in LEAKED]
        rows = pool.map(partial_leaks, *zip(*product(leaked, BITS), strict=True))
        table(["Package", "Size", "Bits of w", "A random fifth gives w"], rows)
        counts = sized((1, 2, 3, 5), (1,))
        table(
            ["Edges", *map(str, counts)],
            (
                [kind, *pool.map(repair_rate, product([kind], counts))]
                for kind in ("lost", "redirected", "added")
            ),
        )


if __name__ == "__main__":
    main()
