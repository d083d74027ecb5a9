"""A forked process that does the tasks it is given, in order."""

import gc
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from io import FileIO
from queue import SimpleQueue
from typing import Any, NoReturn

from pywm.errors import PywmError
from pywm.parallel.interrupts import interrupts_held, leave_interrupts_to_parent, worker_died
from pywm.parallel.pipes import pipe, receive, send

_LISTENING_SECONDS = 0.0001
"""How long work may keep the listener from reading, and so the parent from writing."""

_Answer = tuple[Any, Exception | None]


class Task:
    """An item that was handed out, and in time what came of it."""

    def __init__(self, item: object, *, is_quick: bool = False) -> None:
        self.item, self.is_quick = item, is_quick
        self.answer: _Answer | None = None

    def settle(self, answer: _Answer) -> None:
        self.item, self.answer = None, answer

    def do_here(self, work: Callable[[Any], Any]) -> None:
        self.settle(_attempt(work, self.item))

    def result(self) -> Any:
        assert self.answer
        value, error = self.answer
        if error:
            raise error
        return value


class Worker:
    """A process that applies `work` to the items it is given, until `cleanup` ends it."""

    def __init__(self, work: Callable[[Any], Any], cleanup: ExitStack) -> None:
        self.tasks: deque[Task] = deque()
        try:
            with interrupts_held(), ExitStack() as childs_ends:
                items, self._items = pipe(childs_ends, cleanup)
                self._answers, answers = pipe(cleanup, childs_ends)
                self._pid = os.fork()
                if not self._pid:
                    self._serve(work, items, answers)
                cleanup.callback(self._end)
        except OSError as error:
            raise PywmError(
                f"cannot start a worker process ({error.strerror}); try again with --jobs 1"
            ) from None

    def fileno(self) -> int:
        """Return a descriptor that is readable once the oldest task is done."""
        return self._answers.fileno()

    def give(self, task: Task) -> None:
        try:
            send(task.item, self._items)
        except BrokenPipeError:
            raise worker_died() from None
        self.tasks.append(task)

    def collect(self) -> Task:
        """Wait for the oldest task."""
        try:
            answer = receive(self._answers)
        except EOFError:
            raise worker_died() from None
        task = self.tasks.popleft()
        task.settle(answer)
        return task

    def _end(self) -> None:
        # A program that ignores SIGCHLD has no children to wait for.
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(self._pid, signal.SIGKILL)
            os.waitpid(self._pid, 0)

    def _serve(self, work: Callable[[Any], Any], items: FileIO, answers: FileIO) -> NoReturn:
        try:
            gc.freeze()  # The parent's garbage may own files that are not ours to flush or delete.
            leave_interrupts_to_parent()
            self._items.close()
            sys.setswitchinterval(_LISTENING_SECONDS)
            inbox: SimpleQueue[object] = SimpleQueue()
            threading.Thread(target=_listen, args=(items, inbox)).start()
            while True:
                send(_with_traceback(_attempt(work, inbox.get())), answers)
        finally:
            os._exit(1)  # The stack below is the parent's, and so are its clean-ups.


def _listen(items: FileIO, inbox: SimpleQueue[object]) -> NoReturn:
    """Keep reading, so that parent and worker never both wait to write. End with the parent."""
    try:
        while True:
            inbox.put(receive(items))
    finally:
        os._exit(1)


def _attempt(work: Callable[[Any], Any], item: object) -> _Answer:
    try:
        return work(item), None
    except Exception as error:
        return None, error


def _with_traceback(answer: _Answer) -> _Answer:
    """Keep the trail of a bug, which pickling would lose."""
    error = answer[1]
    if error and not isinstance(error, PywmError):
        import traceback

        error.add_note("".join(["In a worker:\n", *traceback.format_exception(error)]))
    return answer
