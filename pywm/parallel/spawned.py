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

_work: Callable[[Any], Any]


def map_in_order(work: Callable[[Any], Any], items: Iterator[Any], jobs: int) -> Iterator[Any]:
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(min(jobs, _MOST_WORKERS), context, _start_worker, (work,))
    try:
        running: deque[Future[Any]] = deque()
        for item in items:
            with interrupts_held():
                running.append(pool.submit(_run, item))
            if len(running) > _ITEMS_PER_WORKER * jobs:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    except BrokenProcessPool:
        raise worker_died() from None
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker(work: Callable[[Any], Any]) -> None:
    global _work
    _work = work
    leave_interrupts_to_parent()
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run(item: object) -> Any:
    return _work(item)
