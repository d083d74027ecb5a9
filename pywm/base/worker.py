"""Running part of pywm under another Python, in which nothing needs to be installed.

`Worker` is the parent's end, and `serve` is the other interpreter's. That interpreter starts in
isolated mode, and borrows this installation's packages. The parent sends pickled calls through a
pipe, so the key is never in a command line or a file. The worker answers each call with any number
of progress reports, and then with a result or an error.
"""

import io
import os
import pickle
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path, PurePath
from types import MappingProxyType
from typing import IO, Any, TypeVar, cast

from pywm.base.arguments import Progress, quiet
from pywm.base.errors import PywmError

Subject = TypeVar("Subject")

HOME_PYTHON = "PYWM_HOME_PYTHON"
"""The environment variable that tells a worker which interpreter pywm is installed for."""

_START = "import sys; sys.path += sys.argv[1:]; from pywm.base.worker import serve; serve()"
"""The program that a worker runs. Its arguments are the folders to import packages from."""
_PROTOCOL = 5
"""The pickle protocol. It is fixed, since the two ends can be different Python versions."""


class Worker:
    """A process of another interpreter, which runs calls for this one. Always `close` it."""

    def __init__(self, python: str, progress: Progress = quiet) -> None:
        import subprocess  # Every search loads this module, and few start a worker.

        self._python, self._progress = python, progress
        command = [python, "-I", "-S", "-X", f"utf8={sys.flags.utf8_mode}", "-c", _START]
        if sys.dont_write_bytecode:  # Isolated mode ignores PYTHONDONTWRITEBYTECODE.
            command.insert(1, "-B")
        self._process = subprocess.Popen(
            [*command, *_package_folders()],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={HOME_PYTHON: sys.executable, **os.environ},
        )
        assert self._process.stdin and self._process.stdout
        self._requests, self._answers = self._process.stdin, self._process.stdout

    def call(self, function: Callable[..., Subject], *arguments: Any, **keywords: Any) -> Subject:
        """Return the result of calling `function` in the worker, with a `progress` keyword."""
        return cast(Subject, self._ask("call", function, arguments, keywords))

    def create(self, kind: Callable[..., Subject], *arguments: Any) -> Subject:
        """Make an object in the worker by calling `kind` as `call` would, and return a stand-in.

        Calling a method of the stand-in calls that method in the worker. A worker holds one object.
        """
        self._ask("create", kind, arguments, {})
        return cast(Subject, _StandIn(self))

    def close(self) -> None:
        """End the process. The worker closes its object first, even in the middle of a call."""
        with suppress(OSError):
            self._requests.close()
        self._answers.close()
        self._process.wait()

    def _ask(self, *request: object) -> object:
        """Send a request, pass on its progress reports, and return its result or raise its error.

        The request is a tuple of its kind, a function or method name, arguments and keywords.
        """
        try:
            _send(self._requests, request)
            while (answer := pickle.load(self._answers))[0] == "progress":
                self._progress(*answer[1])
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            raise PywmError(
                f"{self._python} ended with status {self._process.wait()}, perhaps for lack of "
                "memory; try again with --jobs 1"
            ) from None
        kind, value = answer
        if kind == "error":
            raise value
        return value


class _StandIn:
    """A proxy that forwards method calls to the object in a worker."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def __getattr__(self, name: str) -> Callable[..., object]:
        return lambda *arguments: self._worker._ask("method", name, arguments, {})


def serve() -> None:
    """Run in the worker, and answer calls until the parent closes the pipes or dies."""
    import traceback

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C for its workers.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Printed text goes to standard error, so that it cannot corrupt an answer.
    subject: Any = None

    def answer(kind: str, value: object) -> None:
        try:
            _send(answers, (kind, value))
        except OSError:
            sys.exit(1)  # Unwinding removes whatever is half written.

    def progress(*report: object) -> None:
        answer("progress", report)

    try:
        while requests.peek(1):
            kind, target, arguments, keywords = pickle.load(requests)
            try:
                if kind == "method":
                    result = getattr(subject, target)(*arguments)
                else:
                    result = target(*arguments, **keywords, progress=progress)
            except (PywmError, OSError, MemoryError) as error:
                answer("error", error)
            except Exception:  # The parent may be unable to unpickle this error, so it gets text.
                answer("error", RuntimeError(traceback.format_exc()))
            else:
                if kind == "create":
                    subject, result = result, None
                answer("result", result)
    finally:
        if hasattr(subject, "close"):
            subject.close()
        with suppress(OSError):
            answers.close()


class _Pickler(pickle.Pickler):
    """A pickler for messages that another Python version has to load."""

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, PurePath):  # Python 3.13 has this class in another module.
            return _as_path, (str(value),)
        if isinstance(value, MappingProxyType):  # pickle refuses these.
            return dict, (dict(value),)
        return NotImplemented


def _as_path(text: str) -> Path:
    return Path(text)


def _send(pipe: IO[bytes], message: object) -> None:
    data = io.BytesIO()
    _Pickler(data, _PROTOCOL).dump(message)
    pipe.write(data.getvalue())
    pipe.flush()


def _package_folders() -> list[str]:
    """Return the folders that hold pywm and its dependencies, but not this standard library."""
    installed = [folder for folder in sys.path if any(Path(folder).glob("*.*-info"))]
    return [str(Path(__file__).parents[2]), *map(os.path.abspath, installed)]
