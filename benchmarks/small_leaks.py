"""Measure how much source it takes to name a recipient, at the default threshold and at 1e-6."""

import random
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import pywm
from benchmarks.common import KEYS, package, sized, table, workspace
from pywm.base.threshold import DEFAULT_MAX_ERROR, Threshold
from pywm.watermark.evidence import Evidence
from tests.helpers import leaks
from tests.helpers.support import write

PACKAGES = sized(("requests", "click", "jinja2"), ("requests",))
LEAKS_PER_KEY = sized(3, 1)
LINES = sized((300, 1000, 3000), (300,))
BARS = (DEFAULT_MAX_ERROR, 1e-6)
"""The values of --max-error that are compared."""
RUNS, RECIPIENTS = sized(100_000, 10), 10
"""The number of ledgers that `false_names` simulates, and the recipients in each ledger."""


def sell(source: Path, seed: int, **options: object) -> tuple[pywm.Key, Path, Path]:
    key, work = pywm.Key(f"leak benchmark key {seed}"), source.with_name(f"{source.name}-{seed}")
    ledger, (copy,) = leaks.sell(source, work, key, as_source=["*"], **options)
    return key, ledger, copy


def excerpt(copy: Path, length: int, chooser: random.Random) -> dict[str, bytes]:
    """Return `length` consecutive lines from a random place in a copy, as files.

    The lines may run on from one module into the next.
    """
    lines = [
        (f"part{number}.py", line)
        for number, path in enumerate(sorted(copy.rglob("*.py")))
        for line in path.read_bytes().splitlines(keepends=True)
    ]
    start = chooser.randrange(len(lines) - length)
    files: dict[str, bytes] = {}
    for name, line in lines[start : start + length]:
        files[name] = files.get(name, b"") + line
    return files


def parts_named(case: tuple[Path, int]) -> Counter[object]:
    """Count how often excerpts of one package under one key name the leaker, and anybody else."""
    source, seed = case
    key, ledger, copy = sell(source, seed)
    counts: Counter[object] = Counter()
    chooser = random.Random(seed)
    for length, number in product(LINES, range(LEAKS_PER_KEY)):
        leak = write(ledger.with_name(f"leak-{length}-{number}"), excerpt(copy, length, chooser))
        for threshold in BARS:
            names = pywm.trace(leak, ledger=ledger, key=key, max_error=threshold).names
            counts[source.name, length, threshold] += "Leaker" in names
            counts["others"] += len(set(names) - {"Leaker"})
    return counts


def whole_named(case: tuple[Path, int]) -> tuple[bool, float]:
    """Return whether a whole copy names only its recipient at 1e-6, and the bits of evidence."""
    key, ledger, copy = sell(*case, max_error=1e-6)
    found = pywm.trace(copy, ledger=ledger, key=key, max_error=1e-6)
    bits = max((each.mark.branches.evidence_bits for each in found.suspects), default=0)
    return found.names == ["Leaker"], bits


def false_names(source: Path) -> Iterator[list[object]]:
    """Count false names at --max-error 1e-3, and yield them beside the number that is allowed.

    One copy is tested against many simulated ledgers, none of which holds its recipient.
    """
    key = pywm.Key("leak benchmark key 0")
    for title, options in [("Bytecode", {}), ("Source", {"as_source": ["*"]})]:
        marked = pywm.embed(source, 0, key=key, output=f"{source}-{title}", **options).output
        evidence = Evidence(
            pywm.verify(marked, 0, key=key).scan, key, RECIPIENTS, threshold=Threshold(1e-3)
        )
        counts, first = evidence.sites.counts(), 1 << 63
        wrong = range(first, first + RUNS * RECIPIENTS)
        runs = {w // RECIPIENTS for w in wrong if evidence.is_certain(w, counts)}
        yield [title, f"{RUNS:,}", int(RUNS * 1e-3), len(runs)]


def main() -> None:
    with workspace() as work, ProcessPoolExecutor() as pool:
        sources = [package(name, work) for name in PACKAGES]
        counts = sum(pool.map(parts_named, product(sources, range(KEYS))), Counter())
        rows = [
            [name, f"{length:,}"]
            + [f"{counts[name, length, threshold]}/{KEYS * LEAKS_PER_KEY}" for threshold in BARS]
            for length, name in product(LINES, PACKAGES)
        ]
        table(["Package", "Lines", "Named by default", "Named at 1e-6"], rows)
        print(f"\nOthers named: {counts['others']}")

        small = package("itsdangerous", work)
        named, bits = zip(*pool.map(whole_named, product([small], range(KEYS))), strict=True)
        print(f"\nitsdangerous at 1e-6: {sum(named)}/{KEYS}, with {min(bits):.0f} bits or more")
        searched = work / sized("click", "requests")
        table(["Copy", "Runs", "Bound", "Runs with a false name"], false_names(searched))


if __name__ == "__main__":
    main()
