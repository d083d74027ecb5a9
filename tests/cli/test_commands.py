import json
import os
import shutil
import stat
import zipfile
from xml.etree import ElementTree

import pytest

from pywm.cpython import versions
from tests.helpers.support import SECRET, cli, posix_only, python, write


def test_embed_run_extract_verify(app):
    assert cli("embed", app, "--w", "0x14").stdout == f"{app.with_suffix('.pyc')}\n"
    marked = app.with_suffix(".pyc")
    assert python(marked).stdout == python(app).stdout
    assert cli("extract", marked).stdout == "20\n"
    assert "2^-" in cli("verify", marked, "--w", 20).stdout
    assert cli("verify", marked, "--w", 21, status=1).stdout.startswith("no match")
    wrong = cli("extract", marked, "--key", "another key altogether", status=1)
    assert wrong.stdout == ""
    assert "0 files could not be read" in wrong.stderr


def test_json(app):
    embedded = json.loads(cli("embed", app, "--w", 20, "--json").stdout)
    (mark,) = json.loads(cli("extract", embedded["output"], "--json").stdout)["marks"]
    assert (mark["w"], len(mark["pieces"])) == (20, len(embedded["graphs"]))
    assert mark["error_bound"] <= 2**-40
    assert json.loads(cli("verify", embedded["output"], "--w", 20, "--json").stdout)["matched"]


def test_plain_says_that_it_is_unauthenticated(app):
    assert "unauthenticated" in cli("embed", app, "--w", 45, "--plain", env={}).stderr
    done = cli("extract", app.with_suffix(".pyc"), "--plain", env={})
    assert (done.stdout, "unauthenticated" in done.stderr) == ("45\n", True)


@pytest.mark.slow
@pytest.mark.on_one_version
def test_stress(app):
    cli("embed", app, "--w", 20, "--budget", 0)
    rows = cli("stress", app.with_suffix(".pyc")).stdout.splitlines()
    assert rows[1].split()[:3] == ["none", "5/5", "20"]
    assert [row.split()[-1] for row in rows[1:]] == [*["match"] * 11, "lost", "match", "lost"]
    cli("stress", app.with_suffix(".pyc"), "--key", "another key altogether", status=1)


@pytest.mark.on_one_version
def test_keys(app, tmp_path):
    key = tmp_path / "vendor.key"
    cli("keygen", "-o", key)
    assert os.name == "nt" or stat.S_IMODE(key.stat().st_mode) == 0o600
    assert "exists" in cli("keygen", "-o", key, status=2).stderr
    assert cli("keygen").stdout not in ("", key.read_text())
    assert "keygen" not in cli("embed", app, "--w", 1, "--key-file", key).stderr
    for env in ({"PYWM_KEY_FILE": key}, {"PYWM_KEY": key.read_text()}):
        assert cli("extract", app.with_suffix(".pyc"), env=env).stdout == "1\n"
    assert cli("embed", app, "--w", 1, "--key", "short").stderr.count("keygen") == 1
    assert "empty" in cli("embed", app, "--w", 1, "--key", " ", status=2).stderr
    assert "PYWM_KEY" in cli("embed", app, "--w", 1, env={}, status=2).stderr
    cli("embed", app, "--w", 1, "--key-file", SECRET, status=2)


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.on_one_version
def test_the_key_is_the_one_that_the_arguments_give(jobs, marked_app, tmp_path):
    write(tmp_path, {"right": SECRET, "wrong": "another key altogether"})

    def extract(*arguments, **options):
        return cli("extract", "--jobs", jobs, *arguments, cwd=tmp_path, **options).stdout

    wrong = {"PYWM_KEY": "another key altogether"}
    assert extract(marked_app, "--key-file=./right", env=wrong) == "20\n"
    assert extract(marked_app, "--key-file", "wrong", "--key-file", "right") == "20\n"
    if os.name == "posix":
        assert extract(marked_app, "--key-file", "/dev/stdin", env=wrong, input=SECRET) == "20\n"
    # Here the words only look like an option and its value.
    shutil.copy(marked_app, tmp_path / "--key-file")
    assert extract("--", "--key-file", "wrong") == "20\n"
    assert extract("--", "--key-file", "right", env=wrong, status=1) == ""


@pytest.mark.on_one_version
def test_graph():
    shown = json.loads(cli("graph", 45, "--form", "f2", "--format", "json").stdout)
    assert list(shown) == ["w", "form", "sip", "bitonic", "edges"]
    assert len(shown["edges"]) == 27
    assert [14, 13] in shown["edges"]
    assert [6, 8] in shown["edges"]
    assert "6 8 11 10 9 1 | 7 2 | 5 4 3" in cli("graph", 20).stdout
    assert cli("graph", 45, "--format", "dot").stdout.count("->") == 27
    svg = ElementTree.fromstring(cli("graph", 45, "--format", "svg").stdout)
    circles = svg.findall("{*}circle")
    assert (len(circles), len({circle.get("fill") for circle in circles})) == (15, 5)


def test_help_loads_nothing_heavy():
    imported = python("-X", "importtime", "-m", "pywm", "--help").stderr
    names = {line.rpartition("|")[2].strip() for line in imported.splitlines()}
    assert "click" in names
    assert not names & {"networkx", "bytecode", "jinja2", "rich"}


@pytest.mark.slow
@posix_only
@pytest.mark.on_one_version
def test_progress_only_on_a_terminal(package, tmp_path):
    script = """if True:
        import os, pty, sys
        child = "import pywm.cli.console as c; c._QUIET_SECONDS = 0; import pywm.cli as m; m.main()"
        pty.spawn([sys.executable, "-c", child, *sys.argv[1:]])"""
    arguments = ["embed", package, "--w", 1, "-o", tmp_path / "out"]
    shown = python("-c", script, *arguments, env={"PYWM_KEY": SECRET, "TERM": "xterm"}, input="")
    assert "Compiling" in shown.stdout
    assert "Compiling" not in cli(*arguments).stderr


@pytest.fixture
def bad(tmp_path, marked_app):
    data = marked_app.read_bytes()
    other = next(name for name in versions.SUPPORTED.values() if name != versions.running().name)
    files = {
        "syntax.py": "x = 1\ndef f(:\n",
        "utf16.py": "x = 1".encode("utf-16"),
        "cut.pyc": data[:500],
        "noise.pyc": b"noise" * 10,
        "old.pyc": b"\x6f\x0d" + data[2:],
        "other.pyc": versions.pyc_header(other) + data[16:],
        "empty/readme.txt": "",
        "fake.whl": "",
    }
    with zipfile.ZipFile(tmp_path / "secret.zip", "w") as archive:
        archive.writestr("m.pyc", data)
        archive.infolist()[0].flag_bits |= 1
    return write(tmp_path, files)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("embed syntax.py", "syntax error on line 2"),
        ("embed utf16.py", "UTF-8"),
        ("embed cut.pyc", "cut or damaged"),
        ("extract cut.pyc", "cut or damaged"),
        ("extract noise.pyc", "not a .pyc"),
        ("embed old.pyc", "unsupported Python"),
        ("extract old.pyc", "unsupported Python"),
        ("embed other.pyc", "run pywm with Python 3.1"),
        ("embed secret.zip", "encrypted"),
        ("extract secret.zip", "encrypted"),
        ("embed app.pyc -o app.pyc", "overlap"),
        ("embed app.py -o app.py.py", "not source"),
        ("embed empty -o empty/out", "overlap"),
        ("embed empty", "no Python"),
        ("extract empty", "no Python"),
        ("embed missing.py", "no such file"),
        ("extract missing.pyc", "no such file"),
        ("embed fake.whl", "intact zip"),
    ],
)
@pytest.mark.on_one_version
def test_bad_input_names_file_cause_and_remedy(bad, command, cause):
    verb, name, *_ = words = command.split()
    before = sorted(bad.rglob("*"))
    message = cli(*words, *(["--w", 1] if verb == "embed" else []), cwd=bad, status=2).stderr
    assert name in message
    assert cause in message
    assert "; " in message
    assert sorted(bad.rglob("*")) == before


@pytest.mark.parametrize(
    "options", ["--w -1", "--w 1.5", f"--w {2**256}", "--w 0 --plain", "--w 1 --budget nan", ""]
)
@pytest.mark.on_one_version
def test_bad_usage(app, options):
    cli("embed", app, *options.split(), status=2)
    assert os.listdir(app.parent) == ["app.py"]


def test_unreadable_files_do_not_stop_a_scan(bad):
    (bad / "other.pyc").unlink()
    found = cli("extract", bad)
    assert (found.stdout, found.stderr.count("warning")) == ("20\n", 4)
    (bad / "app.pyc").unlink()
    cli("embed", bad / "app.py", "--w", 1, "--key", "another key altogether")
    assert "4 files could not be read" in cli("extract", bad, status=1).stderr
