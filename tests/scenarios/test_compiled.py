"""A program that Cython really compiles. benchmarks/compilers.py runs mypyc and Nuitka too."""

import re
import shutil
import sysconfig
from importlib.util import find_spec
from pathlib import Path

import pytest

import pywm
from tests.helpers.support import KEY, SAMPLES, posix_only, python, run, write

HAS_HEADERS = Path(sysconfig.get_path("include"), "Python.h").exists()
SOURCE = SAMPLES / "pricing.py"

pytestmark = [
    posix_only,
    pytest.mark.slow,
    pytest.mark.on_one_version,
    pytest.mark.skipif(
        not (find_spec("Cython") and shutil.which("gcc") and HAS_HEADERS),
        reason="needs Cython, gcc and Python's headers",
    ),
]


def cythonized(folder, flags):
    prepared = pywm.prepare(SOURCE, folder).output
    env = {"CFLAGS": "-O0 -g", "CPPFLAGS": flags}
    python("-m", "Cython.Build.Cythonize", "-i", prepared.name, cwd=folder, env=env)
    return next(folder.glob("*.so"))


def test_a_cython_module_is_stamped_runs_and_is_traced(tmp_path, place):
    built = cythonized(tmp_path / "build", "-DCYTHON_COMPRESS_STRINGS=0")
    done = pywm.stamp(built, ["Ann", "Bob"], **place)
    assert (done.strength.modules_alone, done.strength.modules) == (1, 1)
    copy = done.copies[1].output
    printed = python("-c", "import pricing; pricing.main()", cwd=copy.parent).stdout
    assert printed == python(SOURCE).stdout != ""
    assert copy.stat().st_mode == built.stat().st_mode
    run("strip", copy, "-o", tmp_path / "renamed")
    assert pywm.trace(tmp_path / "renamed", ledger=place["ledger"], key=KEY).names == ["Bob"]


def test_compressed_strings_are_refused(tmp_path, place):
    with pytest.raises(pywm.InputError, match="CYTHON_COMPRESS_STRINGS=0"):
        pywm.stamp(cythonized(tmp_path / "build", ""), ["Ann"], **place)


def test_cython_takes_blanks_wherever_they_go(tmp_path):
    layouts = {
        "empty.py": "",
        "documented.py": '"""Doc."""',
        "first.py": "# A comment.\n\nx = 1\n",
        "imports.py": '"""Doc."""\nfrom __future__ import annotations\nimport os  # Why.\n',
        "raises.py": "raise ImportError\n",
        "typed.pyx": "# cython: cdivision=True\n\ncdef int f() except? -1: return 1\n",
        "external.pyx": 'cimport cython\ncdef extern from "math.h":\n    double cos(double)\n',
    }
    prepared = pywm.prepare(write(tmp_path / "in", layouts), tmp_path / "out").output
    python("-m", "cython", *layouts, cwd=prepared)
    for name in layouts:
        code = (prepared / name).with_suffix(".c").read_bytes()
        assert b"pywm-blank-" in re.sub(rb"(?s)/\*.*?\*/", b"", code), name  # Not just quoted.


def test_shipping_the_generated_c_is_warned_of(tmp_path):
    built = cythonized(tmp_path / "build", "-DCYTHON_COMPRESS_STRINGS=0")
    notes = pywm.embed(built.parent, 20, key=KEY).notes
    assert any(note.startswith("pricing.c: Cython's C quotes your source") for note in notes)


def test_the_guides_setup_script_makes_a_wheel_without_c_that_runs_and_is_traced(tmp_path, place):
    guide = (SAMPLES.parent / "docs/compiled.md").read_text("utf-8")
    files = {
        "setup.py": re.search(r"(?s)    from Cython.*?\n\n", guide)[0],
        "pyproject.toml": '[project]\nname = "app"\nversion = "1"',
        "src/app/__init__.py": "",
        "src/app/pricing.py": SOURCE.read_bytes(),
    }
    prepared = pywm.prepare(write(tmp_path / "project", files), tmp_path / "prepared").output
    env = {"CFLAGS": "-O0", "CPPFLAGS": "-DCYTHON_COMPRESS_STRINGS=0"}
    python("-m", "build", "--wheel", "--no-isolation", prepared, env=env)
    done = pywm.stamp(next(prepared.glob("dist/*.whl")), ["Ann", "Bob"], **place)
    shutil.unpack_archive(done.copies[1].output, site := tmp_path / "site", "zip")
    assert not list(site.rglob("*.c"))
    (module,) = site.rglob("*.so")
    printed = python("-c", "from app import pricing; pricing.main()", cwd=site).stdout
    assert printed == python(SOURCE).stdout != ""
    assert pywm.trace(module, ledger=place["ledger"], key=KEY).names == ["Bob"]
