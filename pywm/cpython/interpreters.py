"""Finding the CPython interpreters on this machine. pywm downloads none."""

import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from pywm.base.errors import UsageError
from pywm.cpython import versions

if TYPE_CHECKING:
    from python_discovery import PythonInfo


class Interpreter(NamedTuple):
    """A Python that pywm can make marked copies for."""

    version: str
    """The version, such as "3.12". All releases of one version have the same bytecode."""
    executable: str | None = None
    """The interpreter's path, or None for the running interpreter."""


RUNNING = Interpreter(versions.running().name)


class Interpreters:
    """The interpreters of one run: those that the user named, and those that wheels ask for."""

    def __init__(self, names: Iterable[str]) -> None:
        """Find each of `names`, a version or a path. Raise `UsageError` if one cannot be used."""
        self._known: dict[str, Interpreter | None] = {}
        for name in names:
            if not (found := _find(name)):
                raise _not_found(name)
            self._known.setdefault(found.version, found)
        self._named = list(filter(None, self._known.values())) or [RUNNING]

    def for_input(self, version: str | None) -> list[Interpreter]:
        """Return the interpreters that are to mark an input.

        `version` is the only version that the input runs on, or None if the input runs on any. If
        that version is not installed, the running interpreter stands in. It can write source and
        fill blanks for any Python, and refuses the input only if the input needs bytecode.
        """
        if version is None:
            return self._named
        if version not in self._known:
            self._known[version] = _find(version) if is_supported(version) else None
        return [self._known[version] or RUNNING]


def is_supported(version: str) -> bool:
    return version in versions.SUPPORTED.values()


def how_to_get(version: str) -> str:
    """Return the remedy for a message about a missing Python."""
    return f"install it, as with `uv python install {version}`, or give its path with --python"


def _find(name: str) -> Interpreter | None:
    """Return the supported interpreter with this version or path, or None if there is none."""
    if name in (RUNNING.version, sys.executable):
        return RUNNING
    from python_discovery import get_interpreter  # Imported late, as most runs do not need it.

    try:
        found = get_interpreter([name, *_in_pyenv(name)], predicate=_can_run_pywm)
    except (OSError, RuntimeError):  # The file is not a Python interpreter.
        return None
    return Interpreter(_version_of(found), found.executable) if found else None


def _in_pyenv(version: str) -> list[str]:
    """Return the paths of pyenv's interpreters of this version, such as "3.13" or "3.13.2".

    `get_interpreter` finds only those that are active in pyenv.
    """
    root = Path(os.environ.get("PYENV_ROOT") or os.path.expanduser("~/.pyenv"))
    paths = sorted(root.glob("versions/3.*/bin/python"), reverse=True)
    return [str(path) for path in paths if f"{path.parts[-3]}.".startswith(f"{version}.")]


def _can_run_pywm(python: "PythonInfo") -> bool:
    """Tell whether `python` is a supported CPython. 3.12.0 has a faulty `code.replace`."""
    is_cpython = python.implementation == "CPython"
    return (
        is_cpython and is_supported(_version_of(python)) and python.version_info[:3] != (3, 12, 0)
    )


def _version_of(python: "PythonInfo") -> str:
    return f"{python.version_info.major}.{python.version_info.minor}"


def _not_found(name: str) -> UsageError:
    version = ".".join(name.split(".")[:2])
    if is_supported(version):
        return UsageError(f"Python {name} was not found on this machine; {how_to_get(name)}")
    first, *_, last = versions.SUPPORTED.values()
    return UsageError(
        f"--python {name}: not a CPython from {first} to {last}, other than 3.12.0; give a version "
        f"such as {RUNNING.version}, or the path of an interpreter"
    )
