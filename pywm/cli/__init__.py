"""The command line: arguments in, words out."""

import atexit
import gc
import io
import signal
import sys
import threading
from typing import NoReturn

from pywm.base.parallel import interrupts_held

_INTERRUPTED = 130


class _Interrupted(BaseException):
    """In place of KeyboardInterrupt, on which click exits with 1. Here that means "no mark"."""


def main() -> None:
    try:
        with interrupts_held():  # One that lands in the import machinery can be lost.
            _prepare_process()
            from pywm.cli.group import group
        # click would expand wildcards and variables in every argument, even a key.
        group(prog_name="pywm", windows_expand_args=False)
    except _Interrupted:
        print("pywm: interrupted", file=sys.stderr)
        sys.exit(_INTERRUPTED)


def _prepare_process() -> None:
    gc.set_threshold(200_000)  # The work makes many small tuples and next to no cycles.
    atexit.register(gc.freeze)  # Spares the final collection, which frees nothing that matters.
    sys.set_int_max_str_digits(0)  # `graph` takes numbers of any size.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if threading.current_thread() is threading.main_thread():
        # A cancelled pipeline should clean up as Ctrl-C does.
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) is not signal.SIG_IGN:
                signal.signal(number, _interrupt)


def _interrupt(*_: object) -> NoReturn:
    raise _Interrupted
