"""Argument types that the public functions share."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress

from pywm.base.errors import UsageError
from pywm.base.key import Key

StrPath = str | os.PathLike[str]
Paths = StrPath | Iterable[StrPath]

Progress = Callable[[str, int, int | None], None]
"""Called with the name of a stage, how much of it is done, and its total if that is known."""


def quiet(stage: str, done: int, total: int | None) -> None:
    """Show no progress."""


def as_key(key: Key | str | None) -> Key:
    if key is None:
        return Key.from_environment()
    return key if isinstance(key, Key) else Key(key)


def key_if_any(key: Key | str | None = None) -> Key | None:
    """Return the key that was given, or else that of the environment, if it has a usable one."""
    if key is None:
        with suppress(UsageError):
            return Key.from_environment()
        return None
    return as_key(key)


def as_paths(paths: Paths) -> list[str]:
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    return list(dict.fromkeys(os.fspath(path) for path in given))


def check_jobs(jobs: int) -> int:
    if type(jobs) is not int or jobs < 1:
        raise UsageError("jobs must be a whole number from 1 up")
    return jobs
