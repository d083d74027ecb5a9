"""`pywm trace`, which names the recipient of a leaked copy and explains the evidence."""

from __future__ import annotations

import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import pywm
from pywm.base.staging import refuse_to_replace_input
from pywm.base.text import count, say, tell
from pywm.base.threshold import DEFAULT_MAX_ERROR, HIGHEST_MAX_ERROR, Threshold
from pywm.cli import parameters, search_output
from pywm.cli.console import print_json, progress_bar, result
from pywm.cli.parameters import examples, load_key
from pywm.cli.reporting import Reporting

if TYPE_CHECKING:
    from pywm.tracing.recognition import Recognised
    from pywm.tracing.suspects import Shared


@click.command(
    epilog=examples(
        "trace leak.zip --ledger ledger.db --proof proof.json --report evidence.html",
        "trace stolen/ --ledger a.db --key-file a.key --ledger b.db --key-file b.key",
    )
)
@parameters.inputs
@parameters.ledgers
@click.option(
    "--proof", type=parameters.PATH, metavar="FILE.json", help="Write a proof for `pywm check`."
)
@parameters.max_error
@parameters.report
@parameters.keys
@parameters.jobs
@parameters.as_json
def trace(
    inputs: tuple[Path, ...],
    ledger: tuple[Path, ...],
    proof: Path | None,
    max_error: float,
    key: str | None,
    key_file: tuple[Path, ...],
    jobs: int,
    as_json: bool,
    **report: Any,
) -> None:
    """Name the recipient whose copy the files came from.

    Each INPUT is a leaked file, folder or archive. None of it is run.
    """
    reporting = Reporting(**report)
    reporting.check(*inputs, *ledger, *key_file, proof)
    refuse_to_replace_input(proof, "proof", key_file)
    keys = [load_key(key, file) for file in key_file or [None]]
    with progress_bar() as progress:
        found = pywm.trace(
            inputs,
            ledger=ledger,
            key=keys,
            max_error=max_error,
            proof=proof,
            jobs=jobs,
            progress=progress,
        )
    search_output.warn_of_gaps(found.scan)
    tell(found.notes)
    if as_json:
        print_json(_tracing_json(found))
    else:
        for name in found.names:
            result(name)
    _explain(found)
    if found.proof:
        from pywm.tracing.proofs.proof_file import read_proof

        name = read_proof(found.proof).record.recipient  # The name as it was when stamped.
        caveat = "" if found.suspects[0].entry.enrolled_as else ", an unauthenticated name"
        say(f"wrote {found.proof}, the proof for {name}{caveat}")
    elif proof and not found:
        say(f"{proof} was not written, since nobody is named")
    ledgers = [word for path in sorted(ledger) for word in ("--ledger", path)]
    reporting.write(found, keys, ["trace", *inputs, *ledgers])
    sys.exit(0 if found else 1)


def _explain(found: pywm.Tracing) -> None:
    """Print the evidence against each suspect, or the reason why nobody is named."""
    from pywm.report import wording

    tried = count(found.recipients_tried, "recipient")
    for suspect in found.suspects:
        strength = search_output.strength(suspect.mark)
        say(f"{suspect.entry.recipient}: {strength}, allowing for {tried}")
        for sentence in wording.about(suspect, found.names):
            say(f"  {sentence}")
    for mark in found.unknown_marks:
        say(f"found a valid mark that is not in the ledger: w = {mark.w}")
    if not found:
        say(f"no match among {tried}: {search_output.coverage(found.scan)}")
        say(wording.why_nobody(found, with_names=True))
        search_output.tell_of_unopened(found.scan)
        could_help = found.nearest_bits >= Threshold(HIGHEST_MAX_ERROR).mark_bits
        if found.finding == "too-little" and found.max_error == DEFAULT_MAX_ERROR and could_help:
            say("with --max-error it takes fewer sites, but the risk of a wrong name is higher")
    for evidence in found.shared:
        say(wording.shared(evidence, with_names=True))


def _tracing_json(found: pywm.Tracing) -> dict[str, object]:
    def with_releases(code: Shared | Recognised) -> dict[str, object]:
        return asdict(code) | {"releases": [release._asdict() for release in code.releases]}

    return {
        "finding": found.finding,
        "suspects": [_suspect_json(suspect) for suspect in found.suspects],
        "unknown_marks": [search_output.mark_json(mark) for mark in found.unknown_marks],
        "shared": [with_releases(shared) for shared in found.shared],
        "recognised": found.recognised and with_releases(found.recognised),
        "recipients_tried": found.recipients_tried,
        "sites_needed": found.sites_needed,
        "max_error": found.max_error,
        "warnings": found.notes,
        **search_output.scan_json(found.scan),
    }


def _suspect_json(suspect: pywm.Suspect) -> dict[str, object]:
    return {
        **asdict(suspect.entry),
        **search_output.mark_json(suspect.mark),
        "ledger": suspect.ledger,
        "releases": [release._asdict() for release in suspect.releases],
        "is_exact": suspect.is_exact,
        "made_from": suspect.made_from,
        "passed_on_to": suspect.passed_on_to,
        "first_commit": suspect.first_commit and suspect.first_commit._asdict(),
    }
