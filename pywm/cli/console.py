"""Output for the commands: results, tables, JSON, the progress bar and output files.

Results go to standard output, and everything else to standard error. Control characters are
escaped, because a name that comes from a leak could otherwise control the terminal.
"""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

import click

from pywm.base.text import printable

if TYPE_CHECKING:
    from pathlib import Path

    from pywm.base.arguments import Progress
    from pywm.base.key import Key

_QUIET_SECONDS = 0.4
"""How long the work must have run before a progress bar appears."""
_FRAME_SECONDS = 0.1
"""The shortest time between two redraws of the progress bar."""


def result(*columns: object) -> None:
    """Print one line of results to standard output, with tabs between the columns."""
    click.echo("\t".join(map(printable, columns)))


def print_json(value: object) -> None:
    import json

    click.echo(json.dumps(value, indent=2, default=os.fspath))


def print_table(rows: Sequence[Sequence[object]]) -> None:
    """Print rows to standard output, padded so that the columns line up."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Yield a progress callback that draws a bar on standard error.

    The bar appears only on a terminal, and only once the work has run for `_QUIET_SECONDS`.
    """
    due = time.monotonic() + _QUIET_SECONDS
    with ExitStack() as cleanup:
        draw: Progress | None = None

        def update(stage: str, done: int, total: int | None) -> None:
            nonlocal draw, due
            if time.monotonic() >= due and sys.stderr.isatty():
                draw = draw or _start_bar(cleanup)
                draw(stage, done, total)
                due = time.monotonic() + _FRAME_SECONDS

        yield update


def _start_bar(cleanup: ExitStack) -> Progress:
    """Show a bar until `cleanup` closes, and return the callback that redraws the bar."""
    from rich import progress
    from rich.console import Console

    # `auto_refresh` is off because it starts a thread, and a process with threads cannot safely
    # fork its workers.
    bar = progress.Progress(
        "{task.description}",
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
    )
    task = cleanup.enter_context(bar).add_task("", total=None)

    def draw(stage: str, done: int, total: int | None) -> None:
        bar.update(task, description=stage, completed=done, total=total, refresh=True)

    return draw


def write_output(path: Path, data: bytes, keys: Iterable[Key] = ()) -> None:
    """Write a command's output file, but refuse to replace a ledger or a key file.

    `keys` are the keys in use. A file that holds one of them counts as a key file.
    """
    from pywm.base.staging import write_file
    from pywm.watermark.secrets import refuse_to_replace_secret

    refuse_to_replace_secret(path, keys)
    write_file(path, data)
