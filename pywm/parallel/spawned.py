"""Workers that are fresh interpreters, for where forking is not safe."""

import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from typing import Any

from pywm.parallel.interrupts import interrupts_held, leave_interrupts_to_parent, worker_died

_ITEMS_PER_WORKER = 4
_MOST_WORKERS = 61  # Windows cannot wait for more.


def map_in_order(work: Callable[[Any], Any], items: Iterator[Any], jobs: int) -> Iterator[Any]:
    context = multiprocessing.get_context("spawn")
    # `work` goes with each item: writing much to a worker that died as it started never returns.
    pool = ProcessPoolExecutor(min(jobs, _MOST_WORKERS), context, _start_worker)
    try:
        running: deque[Future[Any]] = deque()
        for item in items:
            with interrupts_held():
                running.append(pool.submit(work, item))
            if len(running) > _ITEMS_PER_WORKER * jobs:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    except BrokenProcessPool:
        raise worker_died() from None
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    leave_interrupts_to_parent()
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
