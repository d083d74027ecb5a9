"""How a run with workers ends early: the parent answers Ctrl-C for everyone."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from pywm.errors import PywmError

_INTERRUPTS = {signal.SIGINT, signal.SIGTERM}


@contextmanager
def interrupts_held() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM until the block ends. Processes started in it inherit that."""
    if sys.platform == "win32":
        yield
        return
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, _INTERRUPTS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def leave_interrupts_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _INTERRUPTS)


def worker_died() -> PywmError:
    return PywmError("a worker process died, perhaps for lack of memory; try again with --jobs 1")
