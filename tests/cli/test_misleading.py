"""Messages stay true in the situations in which they could most easily mislead a vendor."""

import json

import pytest

import pywm
from pywm.carriers.branches.score import BranchEvidence
from pywm.cli.search_output import strength
from pywm.report import wording
from tests.helpers.support import KEY, cli

pytestmark = pytest.mark.on_one_version


def test_a_copy_under_another_key_is_not_called_unmarked(app, place, tmp_path):
    pywm.stamp(app, ["Ann"], **place)
    new = {"ledger": tmp_path / "new.db", "key": "the key that came later"}
    (copy,) = pywm.stamp(app, ["Bob"], output=tmp_path / "new", **new).copies
    report = tmp_path / "report.html"
    command = ["trace", copy.output, "--ledger", place["ledger"], "--report", report, "--json"]
    done = cli(*command, status=1)
    assert json.loads(done.stdout)["finding"] == "too-little"
    for text in done.stderr, report.read_text("utf-8"):
        assert "no given key reads" in text and "other keys and ledgers" in text
        assert "cleaned" not in text
    ledgers, keys = [place["ledger"], new["ledger"]], [KEY, new["key"]]
    assert pywm.trace(copy.output, ledger=ledgers, key=keys).names == ["Bob"]


def test_a_resale_gets_no_warning_or_advice_meant_for_other_inputs(app, place):
    (copy,) = pywm.stamp(app, ["Reseller"], **place).copies
    notes = " ".join(pywm.stamp(copy.output, ["Buyer"], allow_marked=True, **place).notes)
    assert "made from that of" in notes
    assert "other code" not in notes and "stamp the source" not in notes


def test_a_few_sites_make_no_control(app, place, tmp_path):
    (copy,) = pywm.stamp(app, ["Ann"], **place).copies
    proof = pywm.trace(
        copy.output, ledger=place["ledger"], key=KEY, proof=tmp_path / "p.json"
    ).proof
    assert "too few sites for a control" in list(wording.basis(pywm.check(proof, copy.output)))[-1]


def test_the_start_of_a_name_is_not_shown_as_a_path():
    assert wording.place("copies/app-1.") == "copies/app-1.*"
    assert wording.place("copies/app.pyc") == "copies/app.pyc"


def test_the_first_recipient_of_an_empty_ledger_is_named(app, place):
    cli("ledger", "create", "--ledger", place["ledger"])
    done = cli("stamp", app, "--to", "Ann", "--ledger", place["ledger"], "-o", place["output"])
    assert "1 new recipient: Ann" in done.stderr


def test_a_release_with_too_few_sites_is_not_called_too_small_a_leak(app, place):
    pywm.stamp(app, ["Ann"], **place)
    found = pywm.trace(app, ledger=place["ledger"], key=KEY)
    assert "more of its source would not be enough" in wording.why_nobody(found, with_names=True)


def test_one_site_agrees():
    mark = pywm.Mark(20, (), 3, 1.0, branches=BranchEvidence(1, 1, 1.0))
    assert "1 of 1 branch site agrees," in strength(mark)
