"""A run that went well says little, and one that fell short says so, with advice that helps."""

import json
import py_compile

import pytest

import pywm
from tests.helpers.support import KEY, cli, write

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

    assert "give the .pyc that `embed` wrote" in advice(app)
    other = pywm.embed(app, 20, key="a key of somebody else").output
    assert "no w for 11 pieces: the key is another" in advice(other)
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
    assert "get none for these recipients" in warning
    assert "PYWM_UNMARKED=1" in warning
    said = cli("trace", source / "types.py", *ledger, status=1).stderr
    assert "which has no branch mark" in said
    assert "--max-error" not in said


def test_a_refusal_names_max_error_only_if_that_can_help(tmp_path):
    with pytest.raises(pywm.InputError, match="too small") as refusal:
        pywm.embed(write(tmp_path / "in", {"a.py": "x = 1"}), 20, key=KEY, as_source="*")
    assert "--max-error" not in str(refusal.value)
