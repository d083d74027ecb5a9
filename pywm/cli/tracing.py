"""`pywm trace` and `pywm ledger`."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

import pywm
from pywm.cli import evidence, parameters
from pywm.cli.console import print_json, print_table, progress_bar, result, say
from pywm.cli.parameters import PATH, load_key
from pywm.text import count


@click.command()
@parameters.inputs
@parameters.ledger
@parameters.report
@parameters.common
def trace(
    inputs: tuple[Path, ...],
    ledger: Path,
    report: Path | None,
    key: str | None,
    key_file: Path | None,
    jobs: int,
    as_json: bool,
) -> None:
    """Print the name of each recipient whose copy the files came from."""
    evidence.check_report_path(report, *inputs, ledger, key_file)
    loaded = load_key(key, key_file)
    with progress_bar() as progress:
        found = pywm.trace(inputs, ledger=ledger, key=loaded, jobs=jobs, progress=progress)
    evidence.warn_of_gaps(found.scan)
    if as_json:
        suspects = [asdict(each.entry) | evidence.mark_json(each.mark) for each in found.suspects]
        unknown = [evidence.mark_json(mark) for mark in found.unknown_marks]
        details = {"recipients_tried": found.recipients_tried, **evidence.scan_json(found.scan)}
        print_json({"suspects": suspects, "unknown_marks": unknown, **details})
    else:
        for name in found.names:
            result(name)
    tried = count(found.recipients_tried, "recipient")
    for suspect in found.suspects:
        say(f"{suspect.entry.recipient}: {evidence.strength(suspect.mark)}, over {tried}")
    for mark in found.unknown_marks:
        say(f"found a valid mark that is not in the ledger: w = {mark.w}")
    if not found:
        say(f"no match among {tried}: {evidence.coverage(found.scan)}")
    evidence.write_report(report, found, loaded, ["trace", *inputs, "--ledger", ledger])
    sys.exit(0 if found else 1)


@click.group()
def ledger() -> None:
    """Show who got which copy. This needs no key."""


@ledger.command("list")
@parameters.ledger
@parameters.key
@parameters.as_json
def list_copies(ledger: Path, key: str | None, key_file: Path | None, as_json: bool) -> None:
    """List the recipients and their copies."""
    table = _rows(ledger, key, key_file)
    if as_json:
        print_json(table)
    else:
        columns = ("recipient", "w", "product", "version", "python", "time")
        print_table([columns, *([row[column] for column in columns] for row in table)])


@ledger.command()
@parameters.ledger
@click.option(
    "--format", "kind", type=click.Choice(["json", "csv"]), help="Default: as -o, or JSON."
)
@click.option("--json", "kind", flag_value="json", hidden=True)
@click.option("-o", "--output", type=PATH, metavar="FILE", help="Default: standard output.")
@parameters.key
def export(
    ledger: Path, kind: str | None, output: Path | None, key: str | None, key_file: Path | None
) -> None:
    """Write the whole ledger as JSON or CSV."""
    from pywm.artifacts.staging import write_file
    from pywm.ledger.export import as_csv, as_json

    if output and output.resolve() == ledger.resolve():
        raise pywm.UsageError(f"{output}: the export would replace the ledger; choose another name")
    table = _rows(ledger, key, key_file)
    is_csv = kind == "csv" or (not kind and output and output.suffix.lower() == ".csv")
    text = as_csv(table) if is_csv else as_json(table)
    if output:
        # Without a byte-order mark, Excel takes a CSV file for the local code page.
        write_file(output, text.encode("utf-8-sig" if is_csv else "utf-8"))
    else:
        click.echo(text.encode(), nl=False)


def _rows(ledger: Path, key: str | None, key_file: Path | None) -> list[dict[str, Any]]:
    from pywm.ledger.export import rows

    given = load_key(key, key_file) if key or key_file else None
    return rows(pywm.read_ledger(ledger, key=given))
