"""What is particular to Windows, and marks that cross between systems.

PYWM_TEST_WINDOWS names a command that runs a Windows Python with pywm installed.
"""

import json
import os
import re
import shutil
import sys

import pytest

import pywm
from tests.helpers.support import KEY, ROOT, SECRET, cli, exhaustive, python, run, tree, write

WINDOWS = os.environ.get("PYWM_TEST_WINDOWS")
on_windows = pytest.mark.skipif(sys.platform != "win32", reason="needs Windows")


def test_arguments_arrive_as_typed(tmp_path):
    write(tmp_path, {"app/main.py": "", "app/kernels/a.py": "", "app/kernels/b.py": ""})
    secret, name = "pa$$word-100%%-%OS%-~*", "Ca$$h %OS% Ltd"
    options = ["--key", secret, "--to", name, "--keep-source", "app/kernels/*.py"]
    shutil.make_archive(tmp_path / "app", "zip", tmp_path, "app")
    done = cli("stamp", "app.zip", *options, "--ledger", "l.db", "-o", "c", "--json", cwd=tmp_path)
    (copy,) = json.loads(done.stdout)
    found = pywm.trace(tmp_path / copy["output"], ledger=tmp_path / "l.db", key=secret)
    assert (found.names, found.scan.sources) == ([name], 2)


@on_windows
def test_wildcards_in_input_paths(app, tmp_path):
    cli("embed", "ap*.py", "--w", 20, cwd=tmp_path)
    assert cli("extract", "*.pyc", cwd=tmp_path).stdout == "20\n"
    assert "name one" in cli("embed", "app.*", "--w", 20, cwd=tmp_path, status=2).stderr


def test_the_manual_recovers_the_key_that_version_1_0_made_of_an_argument(app):
    marked = pywm.embed(app, 20, key="pa$word").output
    manual = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/**/*.md"))
    ((script, typed),) = re.findall(r'python -c "(import ntpath.*)" "(.*)"', manual)
    recovered = python("-c", script, typed).stdout.strip()
    assert cli("extract", marked, "--key", recovered, env={}).stdout == "20\n"
    assert cli("extract", marked, "--key", typed, env={}, status=1).stdout == ""


def test_an_output_that_ends_in_a_separator_is_a_folder(app, tmp_path):
    cli("embed", app, "--w", 20, "-o", f"out{os.sep}", cwd=tmp_path)
    assert list(tree(tmp_path / "out")) == ["app.pyc"]


def test_the_reports_command_suits_the_shell(marked_app, tmp_path):
    marked_app.rename(tmp_path / "a leak.pyc")
    cli("extract", "a leak.pyc", "--report", "r.html", cwd=tmp_path)
    quote = "&#34;" if sys.platform == "win32" else "&#39;"
    assert f"pywm extract {quote}a leak.pyc{quote}" in (tmp_path / "r.html").read_text("utf-8")


@on_windows
def test_the_output_is_not_staged_in_an_owner_only_folder(app, monkeypatch):
    modes, mkdir = [], os.mkdir
    monkeypatch.setattr(
        os, "mkdir", lambda path, mode=0o777: (modes.append(mode), mkdir(path, mode))
    )
    pywm.embed(app, 20, key=KEY)
    assert set(modes) == {0o777}


@pytest.mark.slow
def test_stamping_with_two_jobs(package, place):
    words = ["--ledger", place["ledger"], "--jobs", 2]
    done = cli(
        "stamp", package, "--to", "Ann", "--to", "Bob", "-o", place["output"], "--json", *words
    )
    _, bob = json.loads(done.stdout)
    (suspect,) = json.loads(cli("trace", bob["output"], "--json", *words).stdout)["suspects"]
    assert (suspect["recipient"], suspect["is_exact"]) == ("Bob", True)
    assert min(suspect["graph_bits"], suspect["branches"]["evidence_bits"]) > 43


@pytest.mark.skipif(not WINDOWS, reason="needs PYWM_TEST_WINDOWS")
@pytest.mark.parametrize(
    "options", [[], exhaustive(["--as-source", "*"])], ids=["bytecode", "source"]
)
def test_marks_cross_between_the_systems(options, package, tmp_path):
    def here(*words):
        return cli(*words, cwd=tmp_path).stdout

    def there(*words):
        return run(WINDOWS, "-m", "pywm", *words, cwd=tmp_path, env={"PYWM_KEY": SECRET}).stdout

    write(tmp_path, {"app/core.py": (package / "click/core.py").read_bytes()})
    for name, stamp, trace in [("Ann", here, there), ("Bob", there, here)]:
        stamp("stamp", "app", "--to", name, "--ledger", "ledger.db", "-o", name, *options)
        found = json.loads(trace("trace", name, "--ledger", "ledger.db", "--json"))
        (suspect,) = found["suspects"]
        assert (suspect["recipient"], suspect["releases"][0]["product"]) == (name, "app")
        assert suspect["branches"]["evidence_bits"] > 43
