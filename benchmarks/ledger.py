"""Measure the time, memory and disk space that a ledger, a checkpoint and a proof take."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import pywm
from benchmarks.common import package, sized, table, workspace
from tests.helpers.support import KEY, SECRET

COPIES = sized(100_000, 10)
PACKAGE = sized("django", "itsdangerous")


def timed(*words: object) -> str:
    """Run pywm, and return its time and peak memory."""
    command = [sys.executable, "-m", "pywm", *map(str, words), "--key", SECRET]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, words
    return f"{time.perf_counter() - start:.1f} s, {usage.ru_maxrss / 1000:.0f} MB"


def kilobytes(size: int) -> str:
    return f"{size / 1000:,.0f} KB"


def costs(work: Path) -> Iterator[list[str]]:
    ledger, proof = work / "ledger.db", work / "proof.json"
    pywm.create_ledger(ledger, key=KEY)
    empty = ledger.stat().st_size
    place = {"ledger": ledger, "output": work / "copies", "key": KEY}
    (copy,) = pywm.stamp(package(PACKAGE, work), ["Leaker"], **place).copies
    release = ledger.stat().st_size
    yield [
        "A release of Django in the ledger, for any number of recipients",
        kilobytes(release - empty),
    ]

    # Fill the ledger in another process. Linux starts a child's peak memory at its parent's, so
    # this process has to stay small.
    script = "import sys, pathlib; from tests.helpers import leaks, support; "
    script += f"leaks.add_innocents(pathlib.Path(sys.argv[1]), support.KEY, {COPIES - 1})"
    subprocess.run([sys.executable, "-c", script, ledger], check=True)
    full = ledger.stat().st_size
    yield ["Each further recipient with one copy", f"{(full - release) / COPIES:.0f} bytes"]
    yield [
        f"A first checkpoint of {COPIES:,} copies",
        timed("ledger", "checkpoint", "--ledger", ledger),
    ]
    yield ["That checkpoint in the ledger", kilobytes(ledger.stat().st_size - full)]
    yield [
        "`trace --proof` of Django among them",
        timed("trace", copy.output, "--ledger", ledger, "--proof", proof),
    ]
    assert pywm.check(proof, copy.output)
    yield ["That proof", kilobytes(proof.stat().st_size)]


def main() -> None:
    with workspace() as work:
        table(["What", "Cost"], costs(work))


if __name__ == "__main__":
    main()
