"""The command line: arguments in, words out. The work happens in `pywm.api`."""

import atexit
import gc
import io
import signal
import sys
import threading

from pywm.cli import keys

INTERRUPTED = 130


def main() -> None:
    _prepare_process()
    try:
        keys.start_deriving(sys.argv[1:])
        from pywm.cli.group import group
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    group(prog_name="pywm")


def _prepare_process() -> None:
    gc.set_threshold(200_000)  # The work makes many small tuples and next to no cycles.
    atexit.register(gc.freeze)  # Spares the final collection, which frees nothing that matters.
    sys.set_int_max_str_digits(0)  # `graph` takes numbers of any size.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if threading.current_thread() is threading.main_thread():
        # A cancelled pipeline should clean up as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
