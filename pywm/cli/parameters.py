"""Arguments and options that several commands share."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

import pywm
from pywm.cli.console import warn
from pywm.parallel import cores
from pywm.text import SHORT_KEY_WARNING

Command = TypeVar("Command", bound=Callable[..., Any])

PATH = click.Path(path_type=Path, readable=False)


def number(text: str) -> int:
    from pywm.carriers.graphs.pieces import parse_w

    return parse_w(text)


def _together(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _globs(name: str, text: str) -> Callable[[Any], Any]:
    return click.option(name, multiple=True, metavar="GLOB", help=text)


source = click.argument("source", metavar="INPUT", type=PATH)
inputs = click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=PATH)
ledger = click.option("--ledger", required=True, type=PATH, metavar="FILE", help="The ledger.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print the details as JSON.")
report = click.option("--report", type=PATH, metavar="FILE.html", help="Write an evidence report.")
plain = click.option("--plain", is_flag=True, help="Use the graph of w itself, with no key.")
w = click.option("--w", required=True, type=number, metavar="N", help="0 to 2^256-1, or 0x...")

key = _together(
    click.option("--key", metavar="TEXT", help="The key. Other users may see it in `ps`."),
    click.option("--key-file", type=PATH, metavar="FILE", help="A file that holds the key."),
)

common = _together(
    key,
    click.option(
        "--jobs", type=click.IntRange(1), default=cores, metavar="N", help="Default: all cores."
    ),
    as_json,
)

embedding = _together(
    click.option(
        "--budget",
        type=float,
        default=10,
        metavar="PERCENT",
        help="The most that the .pyc files may grow. Default: 10.",
    ),
    click.option(
        "--form", type=click.Choice(["auto", "f1", "f2"]), default="auto", help="Kind of graph."
    ),
    _globs("--include", "Mark only these modules."),
    _globs("--exclude", "Compile these modules, but do not mark them."),
    _globs("--keep-source", "Ship these modules as unmarked source."),
    click.option("--per-module", is_flag=True, help="Put a whole mark in every module."),
    click.option("--optimize", type=int, default=0, metavar="N", help="1 as -O, 2 as -OO."),
    click.option("--profile", type=PATH, metavar="FILE", help="cProfile output: avoid hot code."),
)


def load_key(key: str | None, key_file: Path | None) -> pywm.Key:
    if key is not None and key_file is not None:
        raise pywm.UsageError("give --key or --key-file, not both")
    if key_file is not None:
        loaded = pywm.Key.from_file(key_file)
    else:
        loaded = pywm.Key.from_environment() if key is None else pywm.Key(key)
    if loaded.is_short:
        warn(SHORT_KEY_WARNING)
    return loaded
