"""Why nobody is named, and the threshold that a name has to pass."""

import json
import re
import shutil
from pathlib import Path

import itsdangerous
import pytest

import pywm
from pywm.base.threshold import Threshold
from pywm.watermark.evidence import Evidence
from tests.helpers import leaks
from tests.helpers.cpython_suite import STDLIB, compile_unmarked
from tests.helpers.programs import modules
from tests.helpers.support import KEY, cli, write

pytestmark = pytest.mark.on_one_version


@pytest.fixture(scope="module")
def sold(package, tmp_path_factory):
    work = tmp_path_factory.mktemp("sold")
    ledger, (copy,) = leaks.sell(
        package, work, KEY, recipients=5, as_source=["*"], product="click", version="8"
    )
    return ledger, copy / "click"


def why(leak, ledger, *words):
    done = cli("trace", leak, "--ledger", ledger, "--json", *words, status=1)
    return json.loads(done.stdout)["finding"], done.stderr


@pytest.mark.slow
def test_too_little(sold):
    finding, said = why(sold[1] / "formatting.py", sold[0])
    assert finding == "too-little"
    assert re.search(r"too little of click 8 .*: \d+ sites, and about 46 are needed", said)
    assert "Leaker" not in said


@pytest.mark.slow
def test_a_higher_risk_does_not_make_a_small_leak_unmarked(sold, package):
    """The file has enough sites to name somebody at this risk, but too few to rule a mark out."""
    finding, _ = why(package / "click/parser.py", sold[0], "--max-error", "1e-3")
    assert finding == "too-little"


def test_the_original_is_unmarked(sold, package, tmp_path):
    finding, said = why(package, sold[0], "--report", tmp_path / "report.html")
    assert finding == "unmarked"
    assert "click 8 with no mark from the given ledgers" in said
    assert "made with another key or ledger" in said and "Leaker, Innocent 0" in said
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "5 recipients got that release" in page and "Leaker" not in page


def test_a_small_program_without_its_graphs_is_unmarked(app, place, tmp_path):
    pywm.stamp(app, ["Ann"], **place)
    cleaned = compile_unmarked(
        write(tmp_path / "in", {"app.py": app.read_bytes()}), tmp_path / "out"
    )
    assert why(cleaned, place["ledger"])[0] == "unmarked"
    assert why(app, place["ledger"])[0] == "too-little"


@pytest.mark.parametrize("other", ["argparse.py", "email", "shlex.py", "json"])
def test_another_program_is_unrelated(other, sold):
    finding, said = why(STDLIB / other, sold[0])
    assert (finding, "not the code of any release" in said) == ("unrelated", True)


def test_the_other_findings(sold, marked_app):
    assert why(marked_app, sold[0])[0] == "unknown-mark"
    assert why(STDLIB / "keyword.py", sold[0])[0] == "too-little"  # It has no function to go by.
    assert pywm.trace(sold[1], ledger=sold[0], key=KEY).finding == "named"


@pytest.mark.slow
def test_a_lower_threshold_is_stated_everywhere_and_holds_for_one_run(place, tmp_path):
    source, ledger = write(tmp_path / "tool", modules("m", 1, 32)), place["ledger"]
    report, proof, low = tmp_path / "report.html", tmp_path / "proof.json", ["--max-error", "1e-6"]
    stamp = [
        "stamp",
        source,
        "--as-source",
        "*",
        "--to",
        "Ann",
        "--ledger",
        ledger,
        "-o",
        place["output"],
    ]
    assert "--max-error" in cli(*stamp, status=2).stderr
    done = cli(*stamp, *low, "--json")
    assert "the threshold is lowered" in done.stderr
    (copy,) = json.loads(done.stdout)
    for words in (
        ["trace", copy["output"], "--ledger", ledger, "--proof", proof],
        ["verify", copy["output"], "--w", copy["w"]],
        ["check", proof, copy["output"]],
    ):
        assert "Ann" not in cli(*words, status=1).stdout
        cli(*words, "--max-error", "2^-20")
        done = cli(*words, *low, "--json", "--report", report)
        assert json.loads(done.stdout)["max_error"] == 1e-6
        for text in (done.stderr, report.read_text("utf-8")):
            assert "the threshold is lowered" in text and "1 in 1,000,000" in text


@pytest.mark.parametrize("chance", ["0", "0.01", "-1e-6", "nan", "inf", "often"])
def test_a_threshold_that_makes_no_sense(chance, marked_app):
    assert (
        "max-error"
        in cli("verify", marked_app, "--w", 20, f"--max-error={chance}", status=2).stderr
    )


@pytest.mark.slow
def test_false_matches_stay_under_the_lowest_threshold(marked_package):
    found = pywm.verify(marked_package.output, 20, key=KEY).scan
    evidence = Evidence(found, KEY, threshold=Threshold(1e-3))
    counts, wrong = evidence.sites.counts(), range(21, 30_021)
    assert sum(evidence.is_certain(w, counts) for w in wrong) <= len(wrong) * 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_itsdangerous_as_source_among_a_thousand(seed, tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    source = shutil.copytree(
        Path(itsdangerous.__file__).parent, tmp_path / "itsdangerous", ignore=ignore
    )
    key = pywm.Key(f"the key with number {seed}")
    ledger, (copy,) = leaks.sell(source, tmp_path, key, as_source=["*"], max_error=1e-6)
    assert pywm.trace(copy, ledger=ledger, key=key, max_error=1e-6).names == ["Leaker"]


@pytest.mark.slow
def test_stamp_says_what_its_copies_withstand(package, place):
    options = ["--ledger", place["ledger"], "-o", place["output"], "-v"]
    done = cli("stamp", package, "--to", "Ann", *options)
    claimed = int(re.search(r"(\d+) of \d+ modules can be traced alone", done.stderr)[1])
    assert re.search(
        r"pywm: each copy has \d+ graphs and \d+ branch sites\n"
        r"pywm: any \d+ graphs or any \d+ sites are enough to name the recipient\n"
        rf"pywm: {claimed} of \d+ modules can be traced alone\n"
        r"pywm: a leak of source needs about [\d,]+ lines on average\n"
        r"pywm: the copy runs on Python 3\.\d+ only\n",
        done.stderr,
    )
    files = place["output"].rglob("*.pyc")
    assert (
        0
        < claimed
        <= sum(bool(pywm.trace(each, ledger=place["ledger"], key=KEY)) for each in files)
    )
