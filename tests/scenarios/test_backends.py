"""From sdist to traced module with real build backends, which come from the package index.

Each project is built with the setting that `prepare` advises for its backend.
"""

import shlex
import shutil
import sys
import sysconfig
import tarfile
import zipfile
from pathlib import Path

import pytest

import pywm
from pywm.watermark.compiler_settings import SETTINGS
from tests.helpers.support import KEY, exhaustive, new_environment, posix_only, python, run, write

HAS_HEADERS = Path(sysconfig.get_path("include"), "Python.h").exists()

pytestmark = [
    posix_only,
    pytest.mark.slow,
    pytest.mark.on_one_version,
    pytest.mark.skipif(
        not (shutil.which("gcc") and shutil.which("git") and HAS_HEADERS),
        reason="needs gcc, git and Python's headers",
    ),
]

PACKAGE = {
    "acme/__init__.py": "",
    "acme/rates.txt": "21",
    "acme/core.py": """
        from importlib import metadata, resources

        def report():
            rate = int(resources.files("acme").joinpath("rates.txt").read_text())
            return metadata.version("acme"), 2 * rate
    """,
}
ABOUT = 'name = "acme"\nversion = "1.2.3"'


def pyproject(backend, requires, project=ABOUT, tools=""):
    system = f'requires = {[*requires, "cython"]}\nbuild-backend = "{backend}"'
    return {"pyproject.toml": f"[build-system]\n{system}\n[project]\n{project}\n{tools}"}


def setuptools_scm(extension='"acme/core.py"'):
    """Its version and its data file come from git, and its sdist holds Cython's C."""
    return pyproject(
        "setuptools.build_meta",
        ["setuptools", "setuptools-scm"],
        'name = "acme"\ndynamic = ["version"]',
        '[tool.setuptools_scm]\nversion_file = "acme/_version.py"',
    ) | {
        "setup.py": f"""
            from Cython.Build import cythonize
            from setuptools import Extension, setup
            setup(packages=["acme"], ext_modules=cythonize({extension}))
        """
    }


POETRY = pyproject(
    "poetry.core.masonry.api",
    ["poetry-core", "setuptools"],
    tools="""
[tool.poetry]
include = [{ path = "acme/*.so", format = "wheel" }]
exclude = ["acme/*.c"]
[tool.poetry.build]
script = "compile.py"
""",
) | {
    "compile.py": """
        from Cython.Build import cythonize
        from setuptools import Distribution

        distribution = Distribution({"ext_modules": cythonize("acme/core.py")})
        distribution.get_command_obj("build_ext").inplace = True
        distribution.run_command("build_ext")
    """
}
SCIKIT_BUILD_CORE = pyproject("scikit_build_core.build", ["scikit-build-core"]) | {
    "CMakeLists.txt": """
        cmake_minimum_required(VERSION 3.18)
        project(acme LANGUAGES C)
        find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
        add_custom_command(OUTPUT core.c DEPENDS acme/core.py COMMAND
            Python::Interpreter -m cython ${CMAKE_SOURCE_DIR}/acme/core.py -o core.c)
        python_add_library(core MODULE WITH_SOABI core.c)
        install(TARGETS core DESTINATION acme)
    """
}
MESON_PYTHON = pyproject("mesonpy", ["meson-python"]) | {
    "meson.build": """
        project('acme', 'c', 'cython')
        py = import('python').find_installation(pure: false)
        source = configure_file(input: 'acme/core.py', output: 'core.pyx', copy: true)
        py.extension_module('core', source, install: true, subdir: 'acme')
        py.install_sources('acme/__init__.py', 'acme/rates.txt', subdir: 'acme')
    """
}
WITH_MACROS = f'Extension("acme.core", ["acme/core.py"], {SETTINGS["cython_windows"]})'
PROJECTS = {
    # The files, the setting for the environment, and the front end that builds the wheel.
    "setuptools-scm": (setuptools_scm(), SETTINGS["cython"], "uv"),
    "define_macros": (setuptools_scm(WITH_MACROS), "", "pip"),
    "Poetry": (POETRY, SETTINGS["cython"], "pip"),
    "scikit-build-core": (SCIKIT_BUILD_CORE, SETTINGS["cython_cmake"], "uv"),
    "meson-python": (MESON_PYTHON, SETTINGS["cython_meson"], "pip"),
}
FRONT_ENDS = {
    "uv": ["uv", "build", "--wheel", "--python", sys.executable, "--out-dir"],
    "pip": ["pip", "wheel", "--no-deps", "--no-cache-dir", "--wheel-dir"],
}


def sdist_of(files, folder):
    project = write(folder / "project", PACKAGE | files)
    git = ["git", "-c", "user.name=pywm", "-c", "user.email=pywm@example.com"]
    for command in ("init", "add .", "commit --no-gpg-sign -m Release", "tag --no-sign v1.2.3"):
        run(*git, *command.split(), cwd=project)
    python("-m", "uv", "build", "--sdist", "--python", sys.executable, cwd=project)
    return project / "dist/acme-1.2.3.tar.gz"


def wheel_of(sdist, folder, setting, front_end):
    env = dict(word.split("=", 1) for word in shlex.split(setting))
    env["CFLAGS"] = f"{env.get('CFLAGS', '')} -O0"  # Only to save time.
    python("-m", *FRONT_ENDS[front_end], folder, sdist, env=env)
    (wheel,) = folder.glob("*.whl")
    return wheel


def files_in(wheel):
    with zipfile.ZipFile(wheel) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.mark.parametrize("name", ["setuptools-scm", *map(exhaustive, list(PROJECTS)[1:])])
def test_an_sdist_becomes_a_stamped_wheel_that_runs_and_is_traced(tmp_path, place, name):
    files, *how = PROJECTS[name]
    sdist = sdist_of(files, tmp_path)
    if "setup.py" in files:
        with tarfile.open(sdist) as archive:
            assert "acme-1.2.3/acme/core.c" in archive.getnames()
    unmarked = wheel_of(sdist, tmp_path / "unmarked", *how)
    wheel = wheel_of(pywm.prepare(sdist, tmp_path / "prepared").output, tmp_path / "wheels", *how)
    copy = pywm.stamp(wheel, ["Ann", "Bob"], **place).copies[1].output

    before, after = files_in(unmarked), files_in(copy)
    assert copy.name == unmarked.name
    assert after.keys() == {name + "c" if name.endswith(".py") else name for name in before}
    for same in ("acme/rates.txt", "acme-1.2.3.dist-info/METADATA"):
        assert after[same] == before[same]

    interpreter = new_environment(tmp_path / "env")
    python("-m", "uv", "pip", "install", "--no-cache", "--python", interpreter, copy)
    script = "from acme import core; print(*core.report()); print(core.__file__)"
    report, module = run(interpreter, "-I", "-c", script).stdout.splitlines()
    assert (report, Path(module).suffix) == ("1.2.3 42", ".so")
    assert pywm.trace(module, ledger=place["ledger"], key=KEY).names == ["Bob"]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("files", "setting"),
    [(SCIKIT_BUILD_CORE, SETTINGS["cython"]), (MESON_PYTHON, "")],
    ids=["CMake with CPPFLAGS", "Meson with nothing"],
)
def test_a_build_without_the_right_setting_is_refused_with_it(tmp_path, place, files, setting):
    prepared = pywm.prepare(sdist_of(files, tmp_path), tmp_path / "prepared").output
    with pytest.raises(pywm.InputError, match="compressed") as refusal:
        pywm.stamp(wheel_of(prepared, tmp_path / "wheels", setting, "uv"), ["Ann"], **place)
    assert SETTINGS["cython_cmake"] in str(refusal.value)
