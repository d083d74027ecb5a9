"""Spreading work over processes, with results in order and with bounded memory.

Start with `parallel_map`. Most of the rest makes sure that workers end promptly when the parent is
interrupted, fails or dies.
"""

import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any, TypeVar

from pywm.base.errors import PywmError
from pywm.base.warning_filters import warnings_ignored

Item = TypeVar("Item")
Result = TypeVar("Result")

_FEWEST_ITEMS = 3
"""The fewest items for which starting processes is worth the time."""
_ITEMS_PER_WORKER = 4
"""How many items may be under way for each worker. This bounds the memory in use."""
_MOST_WORKERS = 61  # Windows cannot wait for more processes at once.
_INTERRUPTS = {signal.SIGINT, signal.SIGTERM}

_between_items = threading.Lock()
"""A lock that a worker holds except while it works on an item.

Between items the worker may be sending a result. It must not exit then, since half a message would
hang the parent.
"""


def cores() -> int:
    """Return the number of processor cores that this process may use."""
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def parallel_map(
    work: Callable[[Item], Result], items: Iterable[Item], jobs: int
) -> Generator[Result, None, None]:
    """Yield `work(item)` for each item in order, using up to `jobs` processes.

    The work is done in this process if there are very few items, or if the system has no pools.
    """
    rest = iter(items)
    first = list(islice(rest, _FEWEST_ITEMS))
    if jobs == 1 or len(first) < _FEWEST_ITEMS:
        yield from map(work, chain(first, rest))
    else:
        yield from _map_in_pool(work, chain(first, rest), min(jobs, _MOST_WORKERS))


def batched(items: Iterable[Item], size: Callable[[Item], int], total: int) -> Iterator[list[Item]]:
    """Yield the items in batches whose sizes add up to at least `total`, and then the rest.

    Each message to a worker takes time, so small items are best sent together.
    """
    batch, filled = [], 0
    for item in items:
        batch.append(item)
        filled += size(item)
        if filled >= total:
            yield batch
            batch, filled = [], 0
    if batch:
        yield batch


@contextmanager
def interrupts_held() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM until the block ends, except on Windows.

    A process that is started in the block begins with both signals blocked.
    """
    if sys.platform == "win32":
        yield
        return
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, _INTERRUPTS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def _map_in_pool(
    work: Callable[[Item], Result], items: Iterator[Item], jobs: int
) -> Iterator[Result]:
    import multiprocessing
    from concurrent.futures import Future
    from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor

    # Forking is by far the quickest start, but safe only on Linux and with no other thread.
    can_fork = sys.platform == "linux" and threading.active_count() == 1
    context = multiprocessing.get_context("fork" if can_fork else "spawn")
    listener, stop = context.Pipe(duplex=False)
    try:
        pool = ProcessPoolExecutor(jobs, context, _start_worker, (listener,))
    except (NotImplementedError, OSError):  # No semaphores, as on AWS Lambda or without /dev/shm.
        with listener, stop:
            yield from map(work, items)
        return
    running: deque[Future[Result]] = deque()
    with listener, stop, pool:
        try:
            for item in items:
                running.append(_submit(pool, work, item))
                if len(running) > _ITEMS_PER_WORKER * jobs:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        except BrokenProcessPool:
            if sys.version_info < (3, 11, 5):  # The pool would hang (python/cpython#94777).
                pool._call_queue._reader.close()  # type: ignore[attr-defined]
            raise PywmError(
                "a worker process died, perhaps for lack of memory; try again with --jobs 1"
            ) from None
        except BaseException:
            stop.send_bytes(b"stop")
            raise


def _submit(pool: Any, work: Callable[[Item], object], item: Item) -> Any:
    """Give an item to the pool, which may start a worker for it, and return the item's future."""
    try:
        # The system can count an earlier pool's thread for a moment after it was joined, and
        # Python then warns of forking.
        with interrupts_held(), warnings_ignored():
            return pool.submit(_run, work, item)
    except OSError as error:
        for process in (pool._processes or {}).values():  # The pool cannot yet end its workers.
            process.terminate()
            process.join()
        raise PywmError(f"cannot start a worker ({error.strerror}); try --jobs 1") from None


def _start_worker(listener: Any) -> None:
    """Set up a new worker's signals, and start the thread that can end the worker."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C for its workers.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _INTERRUPTS)
    _between_items.acquire()
    threading.Thread(target=_exit_when_unwanted, args=(listener,), daemon=True).start()


def _exit_when_unwanted(listener: Any) -> None:
    """End this worker once its parent has died, or has said that it wants no more results."""
    from multiprocessing import connection, parent_process

    parent = parent_process()
    assert parent
    connection.wait([parent.sentinel, listener])
    while parent.is_alive() and not _between_items.acquire(timeout=0.1):
        pass
    os._exit(1)


def _run(work: Callable[[Item], Result], item: Item) -> Result:
    """Work on one item in a worker. The worker can be ended safely during that time."""
    _between_items.release()
    try:
        return work(item)
    finally:
        _between_items.acquire()
