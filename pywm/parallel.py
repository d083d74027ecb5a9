"""Spreading work over processes, in order and with bounded memory."""

import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any, TypeVar

from pywm.errors import PywmError

Item = TypeVar("Item")
Result = TypeVar("Result")

_DIED = "a worker process died, perhaps for lack of memory; try again with --jobs 1"

_work: Callable[[Any], Any]


def cores() -> int:
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def batched(
    items: Iterable[Item], limit: int, weight: Callable[[Item], int] = lambda _: 1
) -> Iterator[list[Item]]:
    """Group `items` into lists that weigh about `limit`."""
    batch, total = [], 0
    for item in items:
        batch.append(item)
        total += weight(item)
        if total >= limit:
            yield batch
            batch, total = [], 0
    if batch:
        yield batch


def parallel_map(
    work: Callable[[Item], Result], items: Iterable[Item], jobs: int
) -> Iterator[Result]:
    """Like `map`. Each worker gets `work` once, so it may carry a lot of data."""
    items = iter(items)
    first = list(islice(items, jobs + 2))
    if jobs == 1 or len(first) < 3:
        yield from map(work, chain(first, items))
        return

    import multiprocessing
    from concurrent.futures import Future
    from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor

    context = multiprocessing.get_context("fork" if _can_fork() else "spawn")
    pool = ProcessPoolExecutor(min(jobs, len(first)), context, _start_worker, (work,))
    try:
        running: deque[Future[Result]] = deque()
        for item in chain(first, items):
            # Submitting may fork, and an interrupt that lands in a fork handler is lost.
            with _interrupts_held():
                running.append(pool.submit(_run, item))
            if len(running) > 4 * jobs:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    except BrokenProcessPool:
        raise PywmError(_DIED) from None
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def in_background(work: Callable[[], Result], jobs: int) -> Iterator[Callable[[], Result]]:
    """Start `work` now if a core can be spared, and yield a function that waits for its result."""
    if jobs == 1 or not _can_fork():
        yield work
        return

    import multiprocessing

    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def run() -> None:
        _detach()
        try:
            sender.send((work(), None))
        except Exception as error:
            sender.send((None, error))

    def wait() -> Result:
        result: Result
        try:
            result, error = receiver.recv()
        except EOFError:
            raise PywmError(_DIED) from None
        if error:
            raise error
        return result

    process = context.Process(target=run, daemon=True)
    try:
        with _interrupts_held(), sender:
            process.start()
        yield wait
    finally:
        receiver.close()
        if process.pid:
            process.kill()
            process.join()


def _can_fork() -> bool:
    """Forking is by far the quickest start, but safe only on Linux and with no other thread."""
    return sys.platform == "linux" and threading.active_count() == 1


@contextmanager
def _interrupts_held() -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def _start_worker(work: Callable[[Any], Any]) -> None:
    global _work
    _work = work
    _detach()


def _detach() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C for everyone.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_die_with_parent, daemon=True).start()


def _die_with_parent() -> None:
    import multiprocessing

    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run(item: object) -> Any:
    return _work(item)
