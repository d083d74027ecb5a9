"""Sharing tasks between forked workers and their parent.

`ProcessPoolExecutor` would do, but importing and starting it takes a tenth as long as searching all
of Django, and the other cores sit idle meanwhile.
"""

import select
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

from pywm.parallel.worker import Task, Worker

_QUICK_TASKS = 96
"""How many may be queued in all, for workers to go on with while the parent is busy."""


def map_in_order(
    work: Callable[[Any], Any], items: Iterator[tuple[Any, bool]], jobs: int
) -> Iterator[Any]:
    tasks: deque[Task] = deque()
    with ExitStack() as cleanup:
        pool = _Pool(work, jobs, cleanup)
        for item, is_quick in items:
            tasks.append(Task(item, is_quick=is_quick))
            pool.submit(tasks[-1])
            while tasks and tasks[0].answer:
                yield tasks.popleft().result()
        while tasks:
            while not tasks[0].answer:
                pool.advance()
            yield tasks.popleft().result()


class _Pool:
    """Workers, started as needed.

    The parent stands in for the last one, which saves a fork and that worker's messages. It stops
    at the first item that is not quick, since the others would run out of work meanwhile.
    """

    def __init__(self, work: Callable[[Any], Any], jobs: int, cleanup: ExitStack) -> None:
        self._work, self._jobs, self._cleanup = work, jobs, cleanup
        self._workers: dict[int, Worker] = {}
        self._answers = select.poll()

    def submit(self, task: Task) -> None:
        self._catch_up()
        if len(self._workers) < (self._jobs - 1 if task.is_quick else self._jobs):
            worker = Worker(self._work, self._cleanup)
            self._workers[worker.fileno()] = worker
            self._answers.register(worker, select.POLLIN)
        room = max(2, _QUICK_TASKS // self._jobs) if task.is_quick else 1
        while len(self._least_busy().tasks) >= room:
            if len(self._workers) < self._jobs:
                task.do_here(self._work)
                return
            self._collect(None)
        self._least_busy().give(task)

    def advance(self) -> None:
        """Get at least one more task done, now that there are no new ones."""
        if self._catch_up():
            return
        # Take over from the back of a queue. The worker will repeat it, unless the map ends first.
        queued = (task for worker in self._workers.values() for task in list(worker.tasks)[:0:-1])
        if task := next((each for each in queued if each.is_quick and not each.answer), None):
            task.do_here(self._work)
        else:
            self._collect(None)

    def _catch_up(self) -> bool:
        collected = False
        while self._collect(0):
            collected = True
        return collected

    def _collect(self, timeout: int | None) -> list[Task]:
        return [self._workers[ready].collect() for ready, _ in self._answers.poll(timeout)]

    def _least_busy(self) -> Worker:
        return min(self._workers.values(), key=lambda worker: len(worker.tasks))
