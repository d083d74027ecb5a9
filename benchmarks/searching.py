"""Measure what a search reads, and how fast: `searching [pastes] [history]`.

`pastes` counts the sites that survive when source is pasted in many forms. `history` times the
search of a git repository, and needs git.
"""

import os
import random
import sys
from collections.abc import Iterator
from pathlib import Path

import pywm
from benchmarks.common import package, sized, table, workspace
from benchmarks.timing import KEY, megabytes, trace
from tests.helpers import leaks, pastes, repositories

PASTED = sized(("jinja2", "packaging", "requests", "rich", "urllib3"), ("requests",))
MODULES = sized(2, 1)
PASTE_LINES = 300
COMMITS = sized((1_000, 10_000), (4,))


def paste_rows(work: Path) -> Iterator[list[object]]:
    """Yield the share of sites kept when parts of each package are pasted in every form.

    The parts are random stretches of the modules that have the most `if`s.
    """
    rng = random.Random(0)
    for name in PASTED:
        modules = [path.read_text("utf-8") for path in sorted(package(name, work).rglob("*.py"))]
        modules.sort(key=lambda text: -text.count(" if "))
        excerpts = []
        for text in modules[:MODULES]:
            first = rng.randrange(text.count("\n") - PASTE_LINES)
            excerpts.append(pastes.excerpt(text, first, PASTE_LINES))
        total = sum(len(sites) for _, sites in excerpts)
        shares = {}
        for form, paste in pastes.FORMS.items():
            kept = [pastes.count_kept(pastes.search(paste(text)), own) for text, own in excerpts]
            shares[form] = sum(kept) / total
        short = [f"{form}: {share:.0%}" for form, share in shares.items() if share < 0.9]
        mean = sum(shares.values()) / len(shares)
        yield [name, total, f"{mean:.1%}", ", ".join(short) or "None"]


def history_rows(work: Path) -> Iterator[list[object]]:
    """Yield the time and memory that `trace` takes on repositories of several sizes.

    Most commits add a line to a module. One commit in the middle adds a marked module, and the next
    commit deletes that module.
    """
    source = package("requests", work / "history")
    marked_source = package("click", work / "history")
    ledger, (copy,) = leaks.sell(marked_source, work, pywm.Key(KEY), as_source=["*"])
    for count in COMMITS:
        rng = random.Random(0)
        files = {path.name: path.read_bytes() for path in sorted(source.rglob("*.py"))}
        commits = [dict(files)]
        for index in range(count - 3):
            name = rng.choice(sorted(files))
            files[name] += b"EDIT = %d\n" % index
            commits.append({name: files[name]})
        leak = {"core.py": (copy / "click/core.py").read_bytes()}
        commits[count // 2 : count // 2] = [leak, {"core.py": None}]
        folder = work / f"repository-{count}"
        repositories.make_repository(folder, commits)
        repositories.git(folder, "repack", "-adf")
        size = sum(len(data or b"") for commit in commits for data in commit.values())
        before = os.times()
        memory = megabytes(trace(folder, ledger))  # This fails unless somebody is named.
        after = os.times()
        cpu = sum(after[2:4]) - sum(before[2:4])
        yield [f"{count:,}", f"{size / 1e6:.0f} MB", f"{cpu:.1f} s", f"{memory:.0f} MB"]


def main() -> None:
    parts = sys.argv[1:] or ["pastes", "history"]
    with workspace() as work:
        if "pastes" in parts:
            print(f"{len(pastes.FORMS)} forms")
            table(["Package", "Sites", "Kept", "Forms under 90%"], paste_rows(work))
        if "history" in parts:
            table(["Commits", "All revisions", "Processor time", "Memory"], history_rows(work))


if __name__ == "__main__":
    main()
