"""The question that `pywm stamp` asks before it records a name that may be a slip."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable
from pathlib import Path

import click

import pywm
from pywm.base.text import count, say


def ask_about_slips(people: Iterable[str | pywm.Recipient], ledger: Path, key: pywm.Key) -> None:
    """Let a person stop the run if a new name seems to stand for a known recipient.

    Where nobody can be asked, this does nothing, and `pywm.stamp` warns of the same names.
    Raise `UsageError` if the answer is no.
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
    """Some CI services run a job on a terminal, where a question would wait for ever."""
    on_terminal = all(stream and stream.isatty() for stream in (sys.stdin, sys.stderr))
    return on_terminal and not os.environ.get("CI")


def _confirm(question: str) -> bool:
    try:
        return click.confirm(question, err=True)
    except click.Abort:
        # The input has ended. On Windows that is a script, since NUL passes for a terminal.
        return os.name == "nt"
