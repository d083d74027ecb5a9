"""The commands that search files without a ledger: `extract`, `verify`, `check` and `stress`."""

from __future__ import annotations

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

import pywm
from pywm.base.text import count, say, warn
from pywm.base.threshold import HIGHEST_MAX_ERROR, Threshold
from pywm.cli import parameters, search_output
from pywm.cli.console import print_json, print_table, progress_bar, result
from pywm.cli.parameters import examples, load_key
from pywm.cli.reporting import Reporting


@click.command(epilog=examples("extract app.pyc --key-file vendor.key"))
@parameters.inputs
@parameters.plain
@parameters.report
@parameters.common
def extract(
    inputs: tuple[Path, ...],
    plain: bool,
    key: str | None,
    key_file: Path | None,
    jobs: int,
    as_json: bool,
    **report: Any,
) -> None:
    """Print the number, w, of each mark found in the files.

    `extract` reads the graphs in bytecode and the strings in native code. For source, use `pywm
    verify` or `pywm trace`.
    """
    reporting = Reporting(**report)
    reporting.check(*inputs, key_file)
    loaded = None if plain else load_key(key, key_file)
    with progress_bar() as progress:
        found = pywm.extract(inputs, key=loaded, plain=plain, jobs=jobs, progress=progress)
    search_output.warn_of_gaps(found.scan)
    if plain:
        warn("plain marks are unauthenticated: anyone can forge one, and chance can make one")
    if found.gave_up:
        warn("too much junk to try every combination; search fewer files, or use `pywm verify`")
    if as_json:
        marks = [search_output.mark_json(mark) for mark in found.marks]
        flags = {"authenticated": found.authenticated, "gave_up": found.gave_up}
        print_json({"marks": marks, **flags, **search_output.scan_json(found.scan)})
    else:
        for w in found.values:
            result(w)
    if not plain:
        for mark in found.marks:
            say(f"found a mark: {search_output.strength(mark)}")
    if not found:
        say(f"no mark: {search_output.coverage(found.scan)}")
        search_output.tell_of_unopened(found.scan)
        _suggest_what_to_try(found)
    reporting.write(found, [loaded] if loaded else [], ["extract", *inputs, *["--plain"] * plain])
    sys.exit(0 if found else 1)


def _suggest_what_to_try(found: pywm.Extraction) -> None:
    """Say why `extract` may have found no mark, and what to try next."""
    scan = found.scan
    if found.authenticated and scan.pieces:
        pieces = count(len(scan.pieces), "piece")
        say(f"found {pieces}, but no w: either the key is wrong, or the pieces are too few")
    elif found.authenticated and scan.modules:
        say("if the mark was embedded with --plain, extract it with --plain too")
    if scan.sources:
        say(
            "source holds no graphs; let `pywm trace` or `pywm verify` score its branches, or give "
            "the .pyc files if the copy has any"
        )


@click.command(epilog=examples("verify decompiled/ --w 20 --key-file vendor.key"))
@parameters.inputs
@parameters.w
@parameters.max_error
@parameters.report
@parameters.common
def verify(
    inputs: tuple[Path, ...],
    w: int,
    max_error: float,
    key: str | None,
    key_file: Path | None,
    jobs: int,
    as_json: bool,
    **report: Any,
) -> None:
    """Test whether the files carry the mark that --w gives.

    Unlike `extract`, `verify` also reads the program's own branches. It therefore works on source
    as well as bytecode, and needs less of the program.
    """
    reporting = Reporting(**report)
    reporting.check(*inputs, key_file)
    loaded = load_key(key, key_file)
    with progress_bar() as progress:
        found = pywm.verify(
            inputs, w, key=loaded, max_error=max_error, jobs=jobs, progress=progress
        )
    _show_verdict(found, search_output.verdict_json(found) if as_json else None)
    reporting.write(found, [loaded], ["verify", *inputs, "--w", w])
    sys.exit(0 if found else 1)


@click.command(epilog=examples("check proof.json stolen/ --tsa-root root.pem"))
@click.argument("proof", type=parameters.PATH)
@parameters.inputs
@parameters.tsa_root
@parameters.max_error
@parameters.report
@parameters.jobs
@parameters.as_json
def check(
    proof: Path,
    inputs: tuple[Path, ...],
    tsa_root: Path | None,
    max_error: float,
    jobs: int,
    as_json: bool,
    **report: Any,
) -> None:
    """Check a vendor's proof against the files.

    PROOF is the file that `pywm trace --proof` wrote. `check` needs no key and no ledger.
    """
    from pywm.report import wording

    reporting = Reporting(**report)
    reporting.check(proof, *inputs, tsa_root)
    with progress_bar() as progress:
        found = pywm.check(
            proof, inputs, tsa_root=tsa_root, max_error=max_error, jobs=jobs, progress=progress
        )
    basis = list(wording.basis(found))
    details = search_output.verdict_json(found) | {
        "recipient": found.recipient,
        "checkpoint": found.checkpoint,
        "timestamp": found.timestamp,
        "authority": found.authority,
        "copies": found.copies,
        "is_passed_on": found.proof.is_passed_on,
        "left_out_sites": len(found.proof.left_out_sites),
        "left_out_pieces": len(found.proof.left_out_pieces),
        "control": asdict(found.control),
        "control_marked": found.control_marked,
        "control_expected": found.control_expected,
        "basis": basis,
    }
    _show_verdict(found, details if as_json else None)
    if found and found.copies > 1:
        records, bits = count(found.copies, "record"), int(found.bits_among_all)
        say(f"Allowing for the checkpoint's {records}, the chance is at most 2^-{bits}.")
    for sentence in basis:
        say(sentence)
    if found:
        say(wording.NOT_PROVED)
    elif found.mark.evidence_bits >= Threshold(HIGHEST_MAX_ERROR).mark_bits:
        say("if the vendor traced with --max-error, give the same to repeat their match")
    root = ["--tsa-root", tsa_root] if tsa_root else []
    reporting.write(found, [], ["check", proof, *inputs, *root])
    sys.exit(0 if found else 1)


def _show_verdict(found: pywm.Verification | pywm.Check, as_json: object) -> None:
    """Print whether the files match. If `as_json` is not None, print that value as JSON instead."""
    search_output.warn_of_gaps(found.scan)
    if as_json:
        print_json(as_json)
    else:
        result(search_output.verdict(found))
    if not found:
        say(search_output.coverage(found.scan))
        search_output.tell_of_unopened(found.scan)
    elif found.first_commit:
        from pywm.report import wording

        say(*wording.first_seen(found.first_commit))


@click.command(epilog=examples("stress marked/app --key-file vendor.key"))
@parameters.source
@parameters.common
def stress(source: Path, key: str | None, key_file: Path | None, jobs: int, as_json: bool) -> None:
    """Rewrite a marked release in memory, and show what survives.

    Each row is for one rewrite. It shows how many pieces of the mark are still found, whether
    `extract` still gives w, how many bits of evidence the branches give, and whether `verify` still
    matches.
    """
    loaded = load_key(key, key_file)
    with progress_bar() as progress:
        rows = pywm.stress(source, key=loaded, jobs=jobs, progress=progress)
    if as_json:
        print_json([asdict(row) for row in rows])
    elif rows:
        print_table([("rewrite", "pieces", "w", "branch bits", "verify"), *map(_cells, rows)])
    if not rows:
        say("no graphs to tell w, and so no mark to stress; `pywm extract` says what was searched")
    sys.exit(0 if rows else 1)


def _cells(row: pywm.StressResult) -> tuple[object, ...]:
    """Return one row of the table that `stress` prints."""
    graphs = f"{row.pieces}/{row.pieces_before}", row.w if row.recovered else "lost"
    return row.rewrite, *graphs, int(row.branch_bits), "match" if row.verified else "lost"
