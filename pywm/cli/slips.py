"""The question that `pywm stamp` asks before it records a name that may be a slip.

A slip is a new name that seems to mean a known recipient. Recording the name would give that
recipient a second w.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable
from pathlib import Path

import click

import pywm
from pywm.base.text import count, say


def ask_about_slips(people: Iterable[str | pywm.Recipient], ledger: Path, key: pywm.Key) -> None:
    """Let the user stop the run if a new name seems to mean a known recipient.

    If nobody is at a terminal, nothing is asked, and `pywm.stamp` warns of the same names.

    Raises:
        UsageError: The user answered no.
    """
    if not _is_attended():
        return
    from pywm.tracing.enrolment import Enrolment

    slips = Enrolment(people, ledger, key).names.slips
    for slip in slips:
        say(str(slip))
    if slips and not _confirm(f"Record {count(len(slips), 'new recipient')} all the same?"):
        raise pywm.UsageError(
            "nothing was recorded; give the name that the ledger has, or change that first:",
            *(slip.rename_command(ledger) for slip in slips),
        )


def _is_attended() -> bool:
    """Return whether a person is there to answer a question.

    Some CI services run their jobs on a terminal, where a question would wait for ever.
    """
    on_terminal = all(stream and stream.isatty() for stream in (sys.stdin, sys.stderr))
    return on_terminal and not os.environ.get("CI")


def _confirm(question: str) -> bool:
    """Ask a yes-or-no question on standard error, and return whether to go on."""
    try:
        return click.confirm(question, err=True)
    except click.Abort:
        # Standard input ended without an answer. On Windows, NUL counts as a terminal, so the
        # caller is a script and the run goes on. Elsewhere the user pressed Ctrl-D, which is a no.
        return os.name == "nt"
