"""A program that Cython really compiles. benchmarks/compilers.py runs mypyc and Nuitka too."""

import os
import re
import shutil
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path

import pytest

import pywm
from tests.helpers.support import KEY, SAMPLES, SECRET, posix_only, python, run, write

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


def test_the_guides_recipe_makes_a_wheel_without_source_that_runs_and_is_traced(tmp_path, place):
    guide = (SAMPLES.parent / "docs/compiled.md").read_text("utf-8")
    files = {
        "setup.py": re.search(r"(?s)```python\n(.*?)```", guide)[1],
        "pyproject.toml": '[project]\nname = "app"\nversion = "1.0"',
        "src/app/__init__.py": "",
        "src/app/pricing.py": SOURCE.read_bytes(),
        "customers.csv": "name\nAnn\nBob\n",
    }
    project = write(tmp_path / "project", files)
    recipe = re.search(r"(?s)```sh\n(.*?)```", guide)[1]
    # Both builds take their tools from this environment, which saves installing them.
    recipe = recipe.replace("--sdist", "--sdist --no-isolation")
    recipe = recipe.replace("pip wheel", "pip wheel --no-build-isolation")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = {"CFLAGS": "-O0", "PATH": path, "PYWM_KEY": SECRET}
    assert "pywm: warning" not in run("bash", "-ec", recipe, cwd=project, env=env).stderr

    shutil.unpack_archive(
        next(project.glob("copies/bob-*/*.whl")), site := tmp_path / "site", "zip"
    )
    (module,) = site.rglob("pricing.*")
    printed = python("-c", "from app import pricing; pricing.main()", cwd=site).stdout
    assert printed == python(SOURCE).stdout != ""
    assert pywm.trace(module, ledger=project / "ledger.db", key=KEY).names == ["Bob"]

    notes = pywm.stamp(next(project.glob("wheelhouse/*.whl")), ["Cy"], **place).notes
    assert any("app/pricing.py" in note and "--drop-shadowed" in note for note in notes)
