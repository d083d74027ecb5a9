"""The types of argument that the public functions share, and their conversions."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress

from pywm.base.errors import UsageError
from pywm.base.key import Key

StrPath = str | os.PathLike[str]
Paths = StrPath | Iterable[StrPath]

Progress = Callable[[str, int, int | None], None]
"""A callback that takes a stage's name, the amount done, and the total or None if it is unknown."""


def quiet(stage: str, done: int, total: int | None) -> None:
    """Ignore a progress report. This is the default `Progress`."""


def as_key(key: Key | str | None) -> Key:
    """Return a `key` argument as a `Key`. None stands for the key in the environment."""
    if key is None:
        return Key.from_environment()
    return key if isinstance(key, Key) else Key(key)


def key_if_any(key: Key | str | None = None) -> Key | None:
    """Return the given key, or else the environment's key if that is usable, or else None."""
    if key is None:
        with suppress(UsageError):
            return Key.from_environment()
        return None
    return as_key(key)


def as_paths(paths: Paths) -> list[str]:
    """Return one path or several as a list of strings, without repeats."""
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    return list(dict.fromkeys(os.fspath(path) for path in given))


def check_jobs(jobs: int) -> int:
    """Return `jobs`, or raise `UsageError` if it is not a whole number from 1 up."""
    if type(jobs) is not int or jobs < 1:
        raise UsageError("jobs must be a whole number from 1 up")
    return jobs
