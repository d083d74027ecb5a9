"""The manual's examples run as they stand, and its links lead somewhere."""

import re
import shutil
import sys
import tomllib
from importlib.util import find_spec
from pathlib import Path

import pytest

from pywm.hooks.settings import Settings
from pywm.watermark.options import checked
from tests.helpers.authority import Authority, serving
from tests.helpers.builds import build, check_wheel
from tests.helpers.support import ROOT, SAMPLES, SECRET, cli, posix_only, python, run, write

pytestmark = pytest.mark.on_one_version

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def toml_with(text):
    (block,) = (block for block in blocks("docs/releases.md", "toml") if text in block)
    return block


def shell(script, folder):
    path = f"{Path(sys.executable).parent}:/usr/bin:/bin"
    # Compiling all that it installs is most of pip's time.
    return run("bash", "-ec", script, cwd=folder, env={"PATH": path, "PIP_COMPILE": "0"})


@posix_only
@pytest.mark.skipif(
    not (find_spec("Cython") and shutil.which("gcc")), reason="needs Cython and gcc"
)
@pytest.mark.slow
def test_the_readme(tmp_path):
    shutil.copytree(SAMPLES, tmp_path / "sample_programs")
    done = shell("export CFLAGS=-O0\n" + "\n".join(blocks("README.md", "sh")), tmp_path)
    printed = done.stdout.splitlines()
    assert (printed.count("20"), printed[-1]) == (2, "Bob")
    assert "Example North Ltd" in printed
    assert (tmp_path / "app.svg").read_text("utf-8").startswith("<svg")
    assert "pywm: warning" not in done.stderr


@posix_only
@pytest.mark.skipif(sys.version_info >= (3, 14), reason="the walk-through says so")
@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
@pytest.mark.slow
def test_the_walk_through_ends_with_a_check_in_a_fresh_environment(tmp_path):
    (tmp_path / "pywm").symlink_to(ROOT)
    (work := tmp_path / "work").mkdir()
    authority = Authority(tmp_path / "authority")
    script = "\n".join(blocks("docs/tracing.md", "sh"))
    with serving(authority.reply) as url:
        # The page's next section adds these two options.
        script = script.replace("ledger checkpoint", f"ledger checkpoint --tsa {url}")
        done = shell(
            script.replace("pywm check ", f"pywm check --tsa-root {authority.root} "), work
        )
    digest, first, second, verdict = done.stdout.splitlines()[-4:]
    assert (first, second, verdict[:6]) == ("Example South, Inc.", "Example South, Inc.", "match:")
    assert re.search(f"is in the checkpoint {digest}, timestamped .+ by ", done.stderr)
    assert {path.name for path in (work / "outsider").iterdir()} == {"env", "proof.json", "stolen"}
    assert "Example South, Inc." in (work / "evidence.html").read_text("utf-8")


def test_the_api(app, tmp_path):
    write(tmp_path, {"vendor.key": SECRET})
    python("-c", "\n".join(blocks("docs/api.md", "python")), cwd=tmp_path)
    assert (tmp_path / "app.pyc").exists()


def test_the_worked_example(tmp_path):
    full, half = blocks("docs/paper.md", "python")
    python("-c", full + half, cwd=tmp_path)


def test_the_architecture_names_files_that_exist():
    names = re.findall(r"`([\w./]+(?:\.py|/))`", (ROOT / "docs/architecture.md").read_text("utf-8"))
    assert names
    for name in names:
        assert (ROOT / name).exists() or any((ROOT / "pywm").rglob(name.rstrip("/"))), name


def test_the_settings_shown_are_the_defaults(tmp_path):
    write(tmp_path, {"pyproject.toml": toml_with("form =")})
    assert checked(Settings(tmp_path).options) == checked({})


@pytest.mark.parametrize("backend", ["pywm.backend", "hatchling.build"])
def test_the_build_systems(backend, project):
    path = project / "pyproject.toml"
    about = re.search(r"\[project\].*(?=\[tool)", path.read_text(), re.DOTALL)[0]
    data = '\n[tool.setuptools.package-data]\nwordstats = ["*.txt"]\n'
    path.write_text(about + toml_with(f'build-backend = "{backend}"') + data)
    assert "pywm @ file:" in tomllib.loads(path.read_text())["build-system"]["requires"][1]
    build(project, "uv")
    check_wheel(project)


@posix_only
def test_shell_completion():
    env = {"_PYWM_COMPLETE": "bash_complete", "COMP_WORDS": "pywm st", "COMP_CWORD": 1}
    assert cli(env=env).stdout.split() == ["plain,stamp", "plain,stress"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    def anchors(path):
        headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
        return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings}

    links = re.findall(r'(?:\]\(|src=")([^)"#]*)#?([^)"]*)', page.read_text("utf-8"))
    for name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), (name, anchor)
