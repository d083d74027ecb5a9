"""`pywm ledger` and its subcommands, which list, export and maintain a ledger."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import pywm
from pywm.base.text import count, say, tell
from pywm.cli import parameters
from pywm.cli.console import print_json, print_table, result, write_output
from pywm.cli.parameters import PATH, examples, load_key


@click.group(
    epilog=examples(
        "ledger list --ledger ledger.db",
        "ledger export --ledger ledger.db -o copies.csv",
        'ledger rename "Acme" "Acme Ltd" --ledger ledger.db',
        "ledger checkpoint --ledger ledger.db --tsa https://tsa.example",
        "ledger merge job-1.db job-2.db --ledger ledger.db",
    )
)
def ledger() -> None:
    """Manage the ledger, which records who got which copy.

    `list`, `export` and `rename` need no key.
    """


@ledger.command("list")
@parameters.ledger
@parameters.key
@parameters.as_json
def list_copies(ledger: Path, key: str | None, key_file: Path | None, as_json: bool) -> None:
    """List the recipients and their copies."""
    table = _rows(ledger, _optional_key(key, key_file))
    if as_json:
        print_json(table)
    else:
        columns = ("recipient", "w", "product", "version", "python", "time", "form")
        print_table([columns, *([row[column] for column in columns] for row in table)])


@ledger.command()
@parameters.ledger
@click.option(
    "--format",
    "kind",
    type=click.Choice(["json", "csv"]),
    help="The output format. Default: csv if the name after -o ends in .csv, or else json.",
)
@click.option("--json", "kind", flag_value="json", hidden=True)
@click.option(
    "-o", "--output", type=PATH, metavar="FILE", help="The file to write. Default: standard output."
)
@parameters.key
def export(
    ledger: Path, kind: str | None, output: Path | None, key: str | None, key_file: Path | None
) -> None:
    """Write the recipients and their copies as JSON or CSV."""
    from pywm.tracing.ledger.export import as_csv, as_json

    given = _optional_key(key, key_file)
    table = _rows(ledger, given)
    is_csv = kind == "csv" or (not kind and output and output.suffix.lower() == ".csv")
    text = as_csv(table) if is_csv else as_json(table)
    if output:
        # Without a byte-order mark, Excel reads a CSV file in the local code page.
        data = text.encode("utf-8-sig" if is_csv else "utf-8")
        write_output(output, data, [given] if given else [])
    else:
        click.echo(text.encode(), nl=False)


@ledger.command()
@click.argument("old")
@click.argument("new")
@parameters.ledger
@parameters.key
def rename(old: str, new: str, ledger: Path, key: str | None, key_file: Path | None) -> None:
    """Rename the recipient OLD to NEW.

    The recipient's copies keep their mark, and the ledger remembers the former name.
    """
    pywm.rename_recipient(old, new, ledger=ledger, key=_optional_key(key, key_file))
    say(f'renamed "{old}" to "{new}"')


@ledger.command()
@parameters.ledger
@parameters.key
def create(ledger: Path, key: str | None, key_file: Path | None) -> None:
    """Make an empty ledger.

    Jobs that stamp in parallel can each start from a copy of this ledger. `pywm ledger merge` joins
    their ledgers afterwards.
    """
    pywm.create_ledger(ledger, key=load_key(key, key_file))
    say(f"made {ledger}")


@ledger.command()
@parameters.several_paths("others", "OTHER...")
@parameters.ledger
@parameters.key
def merge(others: tuple[Path, ...], ledger: Path, key: str | None, key_file: Path | None) -> None:
    """Add the contents of the OTHER ledgers to --ledger."""
    done = pywm.merge_ledgers(others, ledger=ledger, key=load_key(key, key_file))
    tell(done.notes)
    copies = "1 copy" if done.copies == 1 else f"{done.copies:,} copies"
    people, checkpoints = count(done.recipients, "recipient"), count(done.checkpoints, "checkpoint")
    say(f"{ledger} gained {people}, {copies} and {checkpoints}")


@ledger.command()
@parameters.ledger
@click.option("--tsa", metavar="URL", help="Get a timestamp from this RFC 3161 authority.")
@parameters.tsa_root
@parameters.key
def checkpoint(
    ledger: Path, tsa: str | None, tsa_root: Path | None, key: str | None, key_file: Path | None
) -> None:
    """Print a digest that commits to every copy so far.

    The digest reveals nothing about the copies. Publish it or have it timestamped, and you can
    later show that a record has not changed since.
    """
    done = pywm.checkpoint(ledger, key=load_key(key, key_file), tsa=tsa, tsa_root=tsa_root)
    tell(done.notes)
    result(done.digest)
    dated = "publish it where its date can be shown, or use --tsa"
    if done.timestamp:
        dated = f'timestamped {done.timestamp} by "{done.authority}"'
        dated += "" if tsa_root else ", an authority unverified without --tsa-root"
    say(f"the checkpoint holds {count(done.copies, 'record')}; {dated}")


def _optional_key(key: str | None, key_file: Path | None) -> pywm.Key | None:
    """Return the key that an option gives, or None. The environment is ignored."""
    return load_key(key, key_file) if key or key_file else None


def _rows(ledger: Path, key: pywm.Key | None) -> list[dict[str, Any]]:
    """Read a ledger, and return the rows that `list` and `export` print."""
    from pywm.tracing.ledger.export import rows

    return rows(pywm.read_ledger(ledger, key=key, tell=tell))
