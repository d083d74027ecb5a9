"""`pywm embed` and `pywm stamp`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

import pywm
from pywm.cli import parameters
from pywm.cli.console import print_json, progress_bar, result, say, warn
from pywm.cli.parameters import PATH, load_key
from pywm.text import PLAIN_MARK_WARNING, count


@click.command()
@parameters.source
@parameters.w
@click.option("-o", "--output", metavar="OUT", help="Default: x.pyc for x.py, else in marked/.")
@parameters.embedding
@parameters.plain
@parameters.common
def embed(
    source: Path, plain: bool, key: str | None, key_file: Path | None, as_json: bool, **options: Any
) -> None:
    """Mark a module, folder, wheel or zip file with the number w."""
    loaded = None if plain else load_key(key, key_file)
    with progress_bar() as progress:
        done = pywm.embed(source, key=loaded, plain=plain, progress=progress, **options)
    for note in done.notes:
        warn(note)
    if plain:
        warn(PLAIN_MARK_WARNING)
    modules = len({graph.module for graph in done.graphs})
    growth = done.marked_bytes - done.original_bytes
    say(
        f"embedded {count(len(done.graphs), 'graph')} in {count(modules, 'module')}, "
        f"+{growth:,} bytes ({growth / done.original_bytes:.1%}), and read the mark back"
    )
    if as_json:
        print_json(asdict(done))
    else:
        result(done.output)


@click.command()
@parameters.source
@click.option("--to", multiple=True, metavar="NAME", help="A recipient. May be repeated.")
@click.option(
    "--recipients", type=PATH, metavar="FILE", help="One name a line, or CSV with a name column."
)
@parameters.ledger
@click.option("-o", "--output", required=True, type=PATH, metavar="DIR", help="For the copies.")
@click.option("--product", help="For the ledger. Default: the input's name.")
@click.option("--product-version", "version", help="For the ledger. Default: a wheel's version.")
@parameters.embedding
@parameters.common
def stamp(
    source: Path,
    to: tuple[str, ...],
    recipients: Path | None,
    key: str | None,
    key_file: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Make a marked copy for each recipient, and record it."""
    if bool(to) == bool(recipients):
        raise pywm.UsageError("give either --to NAME or --recipients FILE")
    people = pywm.read_recipients(recipients) if recipients else to
    loaded = load_key(key, key_file)
    with progress_bar() as progress:
        done = pywm.stamp(source, people, key=loaded, progress=progress, **options)
    for note in done.notes:
        warn(note)
    say(f"made copies for {count(len(done.copies), 'recipient')}, recorded in {options['ledger']}")
    if as_json:
        print_json([asdict(copy) for copy in done.copies])
    else:
        for copy in done.copies:
            result(copy.recipient, copy.output)
