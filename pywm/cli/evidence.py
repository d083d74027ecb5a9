"""How the commands that search files present what they found."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import pywm
from pywm.cli.console import say, warn
from pywm.text import count

if TYPE_CHECKING:
    from pywm.report.page import Outcome

_MOST_WARNINGS = 20


def warn_of_gaps(scan: pywm.Scan) -> None:
    for location, reason in scan.unreadable[:_MOST_WARNINGS]:
        warn(f"{location}: {reason}")
    if (more := len(scan.unreadable) - _MOST_WARNINGS) > 0:
        warn(f"and {more:,} more unreadable files, which --json lists")
    if scan.unrepaired:
        warn(
            f"left {count(scan.unrepaired, 'function')} with damaged graphs unrepaired; "
            "to try those too, search fewer files at a time"
        )


def coverage(scan: pywm.Scan) -> str:
    text = f"searched {count(scan.modules, 'module')}; "
    text += f"{count(len(scan.unreadable), 'file')} could not be read"
    if scan.sources:
        text += f"; {count(scan.sources, 'source file')} cannot hold a mark"
    return text


def strength(mark: pywm.Mark) -> str:
    modules = len({piece.location for piece in mark.pieces})
    return (
        f"{count(len(mark.pieces), 'piece')} in {count(modules, 'module')}, "
        f"chance of an accident at most 2^-{int(mark.evidence_bits)}"
    )


def mark_json(mark: pywm.Mark) -> dict[str, object]:
    return {**asdict(mark), "distinct": mark.distinct, "error_bound": 2**-mark.evidence_bits}


def scan_json(scan: pywm.Scan) -> dict[str, object]:
    return {
        "modules": scan.modules,
        "sources": scan.sources,
        "graphs": len(scan.graphs),
        "unrepaired": scan.unrepaired,
        "unreadable": [each._asdict() for each in scan.unreadable],
    }


def check_report_path(report: Path | None, *inputs: Path | None) -> None:
    if report and any(each and each.resolve() == report.resolve() for each in inputs):
        raise pywm.UsageError(f"{report}: the report would replace an input; choose another name")


def write_report(
    path: Path | None, outcome: Outcome, key: pywm.Key | None, command: Sequence[object]
) -> None:
    if path is None:
        return
    from pywm.artifacts.staging import write_file
    from pywm.report.page import render

    words = ["pywm", *map(str, command), *(["--key-file", "KEY_FILE"] if key else [])]
    page = render(outcome, key.fingerprint if key else None, shlex.join(words))
    write_file(path, page.encode())
    say(f"wrote {path}")
