"""The `pywm` command line, which turns arguments into calls of the API and prints the results.

`main` sets up the process and runs the click group in `group.py`, which lists every command. The
docstring of a command's function is also the text of its `--help`.
"""

import atexit
import gc
import io
import signal
import sys
import threading
from typing import NoReturn

from pywm.base.parallel import interrupts_held

_INTERRUPTED = 130
"""The exit status after an interrupt. Shells report SIGINT as 128 + 2."""


class _Interrupted(BaseException):
    """An interrupt, raised in place of `KeyboardInterrupt`.

    click catches `KeyboardInterrupt` and exits with 1, but pywm's status 1 means "no mark".
    """


def main() -> None:
    """Run the command that `sys.argv` names, and exit with its status."""
    try:
        with interrupts_held():  # An interrupt can be lost if it arrives during an import.
            _prepare_process()
            from pywm.cli.group import group
        # On Windows, click would expand wildcards and variables in every argument, even a key.
        group(prog_name="pywm", windows_expand_args=False)
    except _Interrupted:
        print("pywm: interrupted", file=sys.stderr)
        sys.exit(_INTERRUPTED)


def _prepare_process() -> None:
    """Change the process-wide settings that suit a command, but that the API must leave alone."""
    gc.set_threshold(200_000)  # pywm makes many small tuples and almost no reference cycles.
    atexit.register(gc.freeze)  # Skip the garbage collection at exit, which only costs time.
    sys.set_int_max_str_digits(0)  # `pywm graph` takes numbers of any size.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if threading.current_thread() is threading.main_thread():
        # A cancelled CI job gets SIGTERM, and should clean up as it would after Ctrl-C.
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) is not signal.SIG_IGN:
                signal.signal(number, _interrupt)


def _interrupt(*_: object) -> NoReturn:
    raise _Interrupted
