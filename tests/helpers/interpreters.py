"""The interpreters that PYWM_TEST_PYTHONS lists."""

import os
import tempfile
from functools import cache
from pathlib import Path

import pytest

from tests.helpers.support import PYTHONS, run


@cache
def by_version():
    """Return a mapping from versions, such as "3.12", to the paths of their interpreters."""
    ask = ["-c", "import sys; print(*sys.version_info[:2], sep='.')"]
    return {run(interpreter, *ask).stdout.strip(): interpreter for interpreter in PYTHONS}


def several_pythons():
    """Return the interpreters by their versions, or skip the test if there is only one."""
    if len(by_version()) < 2:
        pytest.skip("needs two Pythons in PYWM_TEST_PYTHONS")
    return by_version()


def links_to(pythons, parent):
    """Return a new folder for PATH that has a link, such as python3.12, to each interpreter."""
    folder = Path(tempfile.mkdtemp(dir=parent))
    for version, interpreter in pythons.items():
        (folder / f"python{version}").symlink_to(os.path.realpath(interpreter))
    return folder
