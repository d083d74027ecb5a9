"""Spreading work over processes, in order and with bounded memory."""

import os
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_FEWEST_ITEMS = 3
_SLOW_BATCH = 5.0


def cores() -> int:
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def parallel_map(
    work: Callable[[Item], Result], items: Iterable[Item], jobs: int
) -> Iterator[Result]:
    """Like `map`, for items that may each take long."""
    return _map(work, ((item, False) for item in items), jobs)


def map_batches(
    work: Callable[[list[Item]], Result],
    items: Iterable[Item],
    share: Callable[[Item], float],
    jobs: int,
) -> Generator[Result, None, None]:
    """Map over lists of items whose shares add up to 1, which stands for about 10 ms of work.

    `work` may run twice on one list, so it must not change anything.
    """

    def batches() -> Iterator[tuple[list[Item], bool]]:
        batch, total = [], 0.0
        for item in items:
            batch.append(item)
            total += share(item)
            if total >= 1:
                yield batch, total < _SLOW_BATCH
                batch, total = [], 0.0
        if batch:
            yield batch, True

    return _map(work, batches(), jobs)


@contextmanager
def in_background(work: Callable[[], Result], jobs: int) -> Iterator[Callable[[], Result]]:
    """Start `work` now if a core can be spared, and yield a function that waits for its result."""
    if jobs == 1 or not _can_fork():
        yield work
        return
    from pywm.parallel.worker import Task, Worker

    with ExitStack() as cleanup:
        worker = Worker(lambda _: work(), cleanup)
        worker.give(Task(None))
        yield lambda: worker.collect().result()


def _map(
    work: Callable[[Item], Result], items: Iterator[tuple[Item, bool]], jobs: int
) -> Generator[Result, None, None]:
    """Map over items that each come with whether they are quick to do."""
    first = list(islice(items, _FEWEST_ITEMS))
    items = chain(first, items)
    if jobs == 1 or len(first) < _FEWEST_ITEMS:
        yield from (work(item) for item, _ in items)
    elif _can_fork():
        from pywm.parallel import forked

        yield from forked.map_in_order(work, items, jobs)
    else:
        from pywm.parallel import spawned

        yield from spawned.map_in_order(work, (item for item, _ in items), jobs)


def _can_fork() -> bool:
    """Forking is by far the quickest start, but safe only on Linux and with no other thread."""
    return sys.platform == "linux" and threading.active_count() == 1
