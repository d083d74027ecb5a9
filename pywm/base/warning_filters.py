"""Ignoring Python's warnings for a moment, from any thread."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_in_use = threading.RLock()


@contextmanager
def warnings_ignored() -> Iterator[None]:
    """Ignore all warnings in a block, and leave the caller's filters as they were.

    `catch_warnings` saves the process's one list of filters, and puts it back afterwards. If two
    threads overlap, the second saves the first one's "ignore" and restores that for good. So the
    threads take turns.
    """
    with _in_use, warnings.catch_warnings(action="ignore"):
        yield
