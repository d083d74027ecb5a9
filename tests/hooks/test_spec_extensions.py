"""A vendor's own extension modules in a PyInstaller program."""

import shutil
import sysconfig
from pathlib import Path

import pytest

import pywm
from tests.helpers.support import KEY, LEAN, SECRET, can_freeze, cli, exhaustive, python, run, write

pytest.importorskip("Cython")
HAS_HEADERS = Path(sysconfig.get_path("include"), "Python.h").exists()
pytestmark = [
    pytest.mark.on_one_version,
    pytest.mark.slow,
    can_freeze,
    pytest.mark.skipif(not (shutil.which("gcc") and HAS_HEADERS), reason="needs gcc and headers"),
]


SPEC = f"""
import pywm.pyinstaller
a = Analysis(["launch.py"], {LEAN})
unmarked = a.binaries
marked = pywm.pyinstaller.mark(a)
exe = EXE(PYZ(a.pure), a.scripts, exclude_binaries=True, name="app")
marked.confirm(COLLECT(exe, {{}}, a.datas, name="app"))
"""


def build_for_bob(way, folder, status=0):
    env = {"PYWM_KEY": SECRET, "PYTHONPATH": folder / "site-packages"}
    if way == "stamp":
        words = "stamp app.spec --to Bob --ledger ledger.db -o copies"
        done = cli(*words.split(), env=env, cwd=folder, status=status)
    else:
        env |= {"PYWM_TO": "Bob", "PYWM_LEDGER": folder / "ledger.db"}
        done = python("-m", "PyInstaller", "app.spec", env=env, cwd=folder, status=status)
    return done.stderr, next(folder.glob("copies/*/app" if way == "stamp" else "dist/app"), None)


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compiled")
    write(folder, {"source/core.py": "PRICE = 7\n"})
    pywm.prepare(folder / "source", folder / "build")
    write(folder / "build", {"bare.py": "TAX = 2\n"})
    env = {"CFLAGS": "-O0", "CPPFLAGS": "-DCYTHON_COMPRESS_STRINGS=0"}
    python(
        "-m", "Cython.Build.Cythonize", "-i", "core.py", "bare.py", cwd=folder / "build", env=env
    )
    return {path.name.partition(".")[0]: path for path in folder.glob("build/*.so")}


def project(folder, compiled, spec):
    launch = "from shop import core\nimport bare, library.bare\nprint(core.PRICE + bare.TAX)"
    packages = {"shop/__init__.py": "", "site-packages/library/__init__.py": ""}
    write(folder, packages | {"launch.py": launch, "app.spec": spec})
    shutil.copy(compiled["core"], folder / "shop")
    shutil.copy(compiled["bare"], folder)
    shutil.copy(compiled["bare"], folder / "site-packages/library")
    return folder


@pytest.mark.parametrize("way", ["stamp", exhaustive("hook")])
def test_extensions_are_filled_or_named(way, compiled, tmp_path):
    project(tmp_path, compiled, SPEC.format("a.binaries"))
    said, program = build_for_bob(way, tmp_path)
    assert run(program / "app").stdout == "9\n"
    assert f"1 native module will ship unmarked ({compiled['bare'].name}); run `pywm prep" in said
    assert "1 third-party native module will ship unmarked" in said
    leak = program / "_internal/shop" / compiled["core"].name
    assert pywm.trace(leak, ledger=tmp_path / "ledger.db", key=KEY).names == ["Bob"]


def test_an_unfilled_extension_fails_the_build(compiled, tmp_path):
    spec = SPEC.format("unmarked")
    said, program = build_for_bob("hook", project(tmp_path, compiled, spec), status=1)
    assert f"holds shop/{compiled['core'].name} without the mark" in said
    assert program is None
