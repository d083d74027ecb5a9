"""Builds with the real front ends and backends."""

import os
import re
import shutil
import site
import subprocess
import sys
import tarfile
import zipfile

import pytest

import pywm
from tests.helpers.builds import ENV, HATCH_HOOK, OUTPUT, build, check_wheel, configure
from tests.helpers.support import (
    KEY,
    ROOT,
    SECRET,
    TAG,
    can_freeze,
    exhaustive,
    new_environment,
    posix_only,
    python,
    run,
    slow,
    write,
)

pytestmark = pytest.mark.on_one_version


@pytest.mark.parametrize("front_end", [slow("build"), exhaustive("pip"), "uv"])
@pytest.mark.parametrize(
    "backend", ["setuptools.build_meta", "flit_core.buildapi", "hatchling.build", None]
)
def test_every_backend_under_every_front_end(project, backend, front_end):
    configure(project, backend)
    build(project, front_end)
    check_wheel(project)
    for sdist in project.glob("dist/*.tar.gz"):
        with tarfile.open(sdist) as archive:
            assert "wordstats-1.0/wordstats/cli.py" in archive.getnames()


@pytest.mark.slow
def test_the_example_project_in_an_isolated_build(project, tmp_path):
    configure(project, "hatchling.build", 'w = "0x2a"')
    write(tmp_path, {"key": SECRET})
    env = {"PYWM_KEY_FILE": tmp_path / "key"}
    python("-m", "uv", "build", "--python", sys.executable, cwd=project, env=env)
    check_wheel(project, 42)


@pytest.mark.parametrize("backend", ["hatchling.build", None])
@pytest.mark.parametrize(
    ("settings", "env", "message"),
    [
        ("", {"PYWM_W": 1}, "no key"),
        ("", {"PYWM_KEY": SECRET}, "no w"),
        ("", ENV | {"PYWM_UNMARKED": 1}, "unset one"),
        ("", ENV | {"PYWM_W": "twenty"}, "PYWM_W"),
        ("per-modul = true", ENV, "did you mean per-module"),
        ('optimize = "2"', ENV, "optimize must be"),
        (f'key = "{SECRET}"', ENV, "must not be in the project"),
        ('include = ["nothing"]', ENV, "no module to mark"),
    ],
)
def test_a_mistake_fails_the_build_and_leaves_no_wheel(project, backend, settings, env, message):
    configure(project, backend, settings)
    hooks = "pywm.backend" if backend else "hatchling.build"
    script = f"import {hooks} as hooks; hooks.build_wheel('dist')"
    error = python("-c", script, cwd=project, env=env, status=1).stderr
    assert message in error
    assert "Traceback" not in error
    assert SECRET not in error
    assert not list(project.glob("dist/**/*.whl"))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["hatchling.build", None])
def test_editable_install_needs_no_key_and_is_unmarked(project, backend, tmp_path):
    configure(project, backend)
    interpreter = new_environment(tmp_path / "env")
    python("-m", "uv", "pip", "install", "--python", interpreter, "--editable", project)
    found = run(interpreter, "-c", "import wordstats; print(wordstats.__file__)", cwd=tmp_path)
    assert found.stdout == f"{project / 'wordstats/__init__.py'}\n"


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["hatchling.build", None])
@pytest.mark.parametrize("variable", ["PYWM_KEY_FILE", "PYWM_KEY"])
def test_a_key_file_in_the_project_does_not_reach_the_sdist(project, backend, variable):
    configure(project, backend)
    if backend is None:
        text = (project / "pyproject.toml").read_text()
        write(
            project, {"pyproject.toml": text.replace(HATCH_HOOK, "[tool.hatch.build.hooks.pywm]")}
        )
    write(project, {"vendor.key": SECRET})
    env = {variable: SECRET if variable == "PYWM_KEY" else project / "vendor.key", "PYWM_W": 1}
    assert "key file" in build(project, env=env, status=1)
    assert not list(project.glob("dist/*"))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["flit_core.buildapi", None])
def test_a_hook_stamps_and_records(project, backend, tmp_path):
    configure(project, backend)
    env = {"PYWM_KEY": SECRET, "PYWM_TO": "Ann", "PYWM_LEDGER": "ledger.db"}
    assert "absolute path" in build(project, "pip", env=env, status=1)
    build(project, env=env | {"PYWM_LEDGER": tmp_path / "ledger.db"})
    (wheel,) = project.glob("dist/*.whl")
    (suspect,) = pywm.trace(wheel, ledger=tmp_path / "ledger.db", key=KEY).suspects
    assert (suspect.entry.recipient, suspect.is_exact) == ("Ann", True)
    assert suspect.releases == [("wordstats", "1.0")]


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["hatchling.build", None])
def test_a_hook_ships_marked_source(project, backend, package):
    configure(project, backend, 'as-source = ["wordstats/*"]')
    shutil.copy(package / "click/core.py", project / "wordstats")
    build(project, "uv")
    assert pywm.verify(project / "dist/wordstats-1.0-py3-none-any.whl", 20, key=KEY)


@pytest.mark.slow
def test_an_in_tree_backend(project):
    configure(project, "ours", 'backend-path = ["build_support"]')
    write(project, {"build_support/ours.py": "from hatchling.build import *"})
    build(project, "pip")
    check_wheel(project)


@can_freeze
@pytest.mark.exhaustive
def test_an_older_pyinstaller_with_a_recipient_and_a_key_among_the_datas(project, tmp_path):
    if sys.version_info >= (3, 13):
        pytest.skip("PyInstaller 6.5 ends at Python 3.12")
    wanted = ["pyinstaller==6.5.0", "setuptools<80", "--python", sys.executable]
    python("-m", "uv", "pip", "install", "--target", tmp_path / "older", *wanted)
    env = {"PYWM_KEY": SECRET, "PYWM_TO": "Ann", "PYWM_LEDGER": tmp_path / "ledger.db"}
    env |= {"PYTHONPATH": tmp_path / "older"}
    assert "6.5.0" in python("-m", "PyInstaller", "wordstats.spec", cwd=project, env=env).stderr
    assert run(project / "dist/wordstats").stdout == OUTPUT
    (suspect,) = pywm.trace(project / "dist/wordstats", ledger=env["PYWM_LEDGER"], key=KEY).suspects
    assert (suspect.releases, suspect.is_exact) == ([("wordstats", "1.0")], True)
    write(project, {"wordstats/stopwords.txt": SECRET})
    failed = python("-m", "PyInstaller", "wordstats.spec", cwd=project, env=env, status=1)
    assert "holds the key" in failed.stderr


@pytest.mark.slow
@can_freeze
@pytest.mark.parametrize("one_file", [True, exhaustive(False)])
def test_pyinstaller(project, one_file):
    spec = project / "wordstats.spec"
    if not one_file:
        folder = 'COLLECT(EXE(PYZ(a.pure), a.scripts, exclude_binaries=True, name="wordstats"),'
        spec.write_text(spec.read_text().replace("EXE(PYZ(a.pure), a.scripts,", folder))
    python("-m", "PyInstaller", spec, cwd=project, env=ENV)
    program = project / "dist/wordstats"
    assert run(program if one_file else program / "wordstats").stdout == OUTPUT
    found = pywm.extract(program, key=KEY)
    assert (found.values, found.scan.unreadable) == ([20], [])
    places = {piece.location.rpartition("!")[2] for piece in found.marks[0].pieces}
    assert places == {"launch", "wordstats.cli", "wordstats.measures"}


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_pywm_itself_installed_outside_the_checkout(source, app, tmp_path):
    copy = tmp_path / "pywm-source"
    shutil.copytree(ROOT / "pywm", copy / "pywm")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        python("-m", "build", "--no-isolation", "--wheel", copy)
        (requirement,) = copy.glob("dist/*.whl")
    elif shutil.which("git"):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
        for words in (["init"], ["add", "."], [*identity, "commit", "-m", "Test"]):
            subprocess.run(["git", *words], cwd=copy, check=True, capture_output=True)
        requirement = f"pywm @ git+{copy.as_uri()}"
    else:
        pytest.skip("no git")
    command = new_environment(tmp_path / "env").with_name("pywm")
    python("-m", "uv", "pip", "install", "--python", command.with_name("python"), requirement)
    run(command, "embed", app, "--w", 20, env=ENV)
    found = run(command, "extract", "app.pyc", "--report", "r.html", cwd=tmp_path, env=ENV)
    assert found.stdout == "20\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "tag"),
    [
        ("infer_tag=True", f"{TAG}-{TAG}-*"),
        ("tag='py3-none-win_amd64'", f"{TAG}-none-win_amd64"),
    ],
)
def test_a_later_hatch_hook_decides_the_platform(project, setting, tag):
    configure(project, None)
    hooks = "[tool.hatch.build.hooks.pywm]\n[tool.hatch.build.targets.wheel.hooks.custom]"
    text = (project / "pyproject.toml").read_text().replace(HATCH_HOOK, hooks)
    hook = f"""
        from hatchling.builders.hooks.plugin.interface import BuildHookInterface
        class Hook(BuildHookInterface):
            def initialize(self, version, build_data):
                build_data.update({setting}, pure_python=False)
    """
    write(project, {"pyproject.toml": text, "hatch_build.py": hook})
    build(project, "uv")
    (wheel,) = project.glob(f"dist/wordstats-1.0-{tag}.whl")
    assert not wheel.stem.endswith("-any")
    assert pywm.verify(wheel, 20, key=KEY)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["hatchling.build", None])
def test_an_unmarked_build_can_be_stamped_and_holds_no_secret(project, backend, tmp_path):
    configure(project, backend, "w = 20")
    assert "is UNMARKED" in build(project, "uv", env={"PYWM_UNMARKED": 1})
    wheel = project / "dist/wordstats-1.0-py3-none-any.whl"
    with zipfile.ZipFile(wheel) as archive:
        assert archive.read("wordstats/cli.py") == (project / "wordstats/cli.py").read_bytes()
    ledger = tmp_path / "ledger.db"
    (copy,) = pywm.stamp(wheel, ["Ann"], ledger=ledger, output=tmp_path / "out", key=KEY).copies
    assert pywm.trace(copy.output, ledger=ledger, key=KEY).names == ["Ann"]

    wheel.unlink()
    write(project, {"wordstats/stopwords.txt": SECRET})
    env = {"PYWM_UNMARKED": 1, "PYWM_KEY": SECRET}
    assert "holds the key" in build(project, "pip", env=env, status=1)
    assert not list(project.glob("dist/*.whl"))


IN_A_TERMINAL = "import pty, sys; sys.exit(bool(pty.spawn([sys.executable, *sys.argv[1:]])))"


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("backend", ["flit_core.buildapi", None])
def test_uv_sync_warns_until_its_cache_depends_on_the_recipient(project, backend, tmp_path):
    configure(project, backend)
    ledger, installed = tmp_path / "ledger.db", tmp_path / "env"
    env = {"PYWM_KEY": SECRET, "PYWM_LEDGER": ledger, "UV_PROJECT_ENVIRONMENT": installed}
    env |= {"UV_CACHE_DIR": tmp_path / "cache", "UV_PYTHON": sys.executable}
    env |= {"PYTHONPATH": os.pathsep.join([str(ROOT), *site.getsitepackages()])}

    def sync(name):
        words = ["-m", "uv", "sync", "--no-editable", "--no-build-isolation", "--offline"]
        options = {"cwd": project, "env": env | {"PYWM_TO": name}, "stdin": subprocess.DEVNULL}
        said = python("-c", IN_A_TERMINAL, *words, **options).stdout
        return "uv caches this copy" in said, pywm.trace(installed, ledger=ledger, key=KEY).names

    assert sync("Ann") == (True, ["Ann"])
    page = (ROOT / "docs/releases.md").read_text("utf-8")
    recipe = re.search(r"(?s)(\[tool\.uv\]\n.*?)```", page)[1]
    write(project, {"pyproject.toml": f"{(project / 'pyproject.toml').read_text()}\n{recipe}"})
    assert sync("Ann") == (False, ["Ann"])
    assert sync("Bob") == (False, ["Bob"])
