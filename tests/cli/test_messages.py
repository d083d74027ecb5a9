"""A run that went well says little, and one that fell short says so, with advice that helps."""

import json
import py_compile

import pytest

import pywm
from pywm.carriers.constants import strings
from tests.helpers.support import KEY, cli, write, zip_of

pytestmark = pytest.mark.on_one_version


def test_a_run_that_went_well_says_one_or_two_short_lines(app, tmp_path):
    ledger = ["--ledger", "ledger.db"]
    for command in (
        ["embed", "app.py", "--w", 20],
        ["extract", "app.pyc"],
        ["stamp", "app.py", "--to", "Ann", "--to", "Bob", "-o", "copies", *ledger],
    ):
        said = cli(*command, cwd=tmp_path).stderr.splitlines()
        assert 1 <= len(said) <= 2, said
        assert max(map(len, said)) <= 100, said


def test_the_rest_is_said_on_request_and_stays_in_json(app):
    quiet = cli("embed", app, "--w", 20, "--json")
    (note,) = json.loads(quiet.stdout)["notes"]
    assert note not in quiet.stderr
    for command in (["embed", "-v"], ["-v", "embed"]):
        assert note in cli(*command, app, "--w", 20).stderr


def test_extract_says_what_to_try_when_it_finds_no_mark(app):
    def advice(path, *words):
        return cli("extract", path, *words, status=1).stderr.splitlines()[-1]

    assert "let `pywm trace` or `pywm verify` score its branches" in advice(app)
    other = pywm.embed(app, 20, key="a key of somebody else").output
    assert "found 11 pieces, but no w: either the key is wrong" in advice(other)
    plain = pywm.embed(app, 20, plain=True).output
    assert "extract it with --plain too" in advice(plain)
    assert "--plain" not in advice(py_compile.compile(app), "--plain")


def test_documents_that_were_not_opened_are_counted_if_nobody_is_named(app, place, tmp_path):
    (copy,) = pywm.stamp(app, ["Ann"], **place).copies
    leak = write(tmp_path / "leak", {"a.pdf": "%PDF-1.7", "b": "%PDF-1.4", "c.py": "x = 1"})
    command = ["trace", leak, "--ledger", place["ledger"]]
    assert "did not open 2 PDFs or other documents" in cli(*command, status=1).stderr
    assert "did not open" not in cli(*command, copy.output).stderr


def test_stamping_what_a_hook_marked_is_warned_of_and_gets_no_idle_advice(package, place, tmp_path):
    source = write(tmp_path / "in", {"types.py": (package / "click/types.py").read_bytes()})
    write(source, {"core.py": (package / "click/core.py").read_bytes()})
    marked = pywm.embed(source, 20, key=KEY).output
    ledger = ["--ledger", place["ledger"]]
    said = cli("stamp", marked, "--to", "Ann", "-o", place["output"], *ledger).stderr
    (warning,) = (line for line in said.splitlines() if "warning" in line)
    assert "already carries the mark 20" in warning
    assert "PYWM_UNMARKED=1" in warning
    said = cli("trace", source / "types.py", *ledger, status=1).stderr
    assert "which has no branch mark" in said
    assert "--max-error" not in said


def test_a_refusal_names_max_error_only_if_that_can_help(tmp_path):
    with pytest.raises(pywm.InputError, match="too small") as refusal:
        pywm.embed(write(tmp_path / "in", {"a.py": "x = 1"}), 20, key=KEY, as_source="*")
    assert "--max-error" not in str(refusal.value)


def test_an_incomplete_search_never_calls_a_leak_unrelated(app, package, place, tmp_path):
    pywm.stamp(app, ["Ann"], **place)
    leak = write(tmp_path / "leak", {"other.py": (package / "click/types.py").read_bytes()})
    command = ["trace", leak, "--ledger", place["ledger"], "--json"]
    assert "not the code of any release" in cli(*command, status=1).stderr
    write(leak, {"more.rar": b"Rar!\x1a\x07\0"})
    done = cli(*command, "--report", tmp_path / "report.html", status=1)
    assert json.loads(done.stdout)["finding"] == "too-little"
    for text in (done.stderr, (tmp_path / "report.html").read_text("utf-8")):
        assert "not the code of any release" not in text
        assert "the rest may be the code of a release" in text


def test_the_report_counts_graphs_and_strings_apart(app, tmp_path):
    library = b"\x7fELF\2\1\1" + bytes(4000) + b"\0PyInit_core\0"
    library += strings.blanks_for("core.py", b"x = 1").encode()
    source = write(tmp_path / "in", {"app.py": app.read_bytes(), "core.so": library})
    done = pywm.embed(source, 20, key=KEY)
    graphs, texts = len(done.graphs), sum(done.constants.values())
    cli("extract", done.output, "--report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert f"{graphs} graphs and {texts} strings" in page
    assert f"Sample of graphs (2 of {graphs})" in page
    assert f"Sample of strings (5 of {texts})" in page


def test_a_conda_package_is_refused_by_name(place, tmp_path):
    members = dict.fromkeys(["metadata.json", "info-a-1-0.tar.zst", "pkg-a-1-0.tar.zst"], b"")
    source = write(tmp_path, {"a-1-0.conda": zip_of(members)}) / "a-1-0.conda"
    with pytest.raises(pywm.InputError, match=r"a conda package.*stamp the wheel first"):
        pywm.stamp(source, ["Ann"], **place)
