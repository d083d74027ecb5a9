import csv
import hashlib
import io
import json
import os
import re
import shlex
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from html.parser import HTMLParser
from pathlib import Path

import pytest

import pywm
from pywm.base.folders import sha256
from tests.helpers import collusion
from tests.helpers.programs import modules
from tests.helpers.support import (
    KEY,
    OTHER_KEY,
    ROOT,
    SECRET,
    cli,
    exhaustive,
    make_wheel,
    posix_only,
    python,
    run,
    tree,
    write,
)

pytestmark = pytest.mark.on_one_version

NASTY = ["../x", "CON", "con", "a/b", "=1+1", "<script>alert(1)</script>", "\x1b[31m[bold]red"]


def stamp_command(source, place, names):
    recipients = [word for name in names for word in ("--to", name)]
    return ["stamp", source, *recipients, "--ledger", place["ledger"], "-o", place["output"]]


def test_stamp_and_trace(app, place):
    copies = json.loads(cli(*stamp_command(app, place, NASTY), "--json").stdout)
    fields = ["recipient", "w", "output", "input", "python"]
    assert [list(copy) for copy in copies] == [fields] * len(NASTY)
    assert len({copy["w"] for copy in copies}) == len(tree(place["output"])) == len(NASTY)
    entries = pywm.read_ledger(place["ledger"])
    for name, copy, entry in zip(NASTY, copies, entries, strict=True):
        assert pywm.trace(copy["output"], ledger=place["ledger"], key=KEY).names == [name]
        (row,) = entry.copies
        assert row.output_sha256 == hashlib.sha256(Path(copy["output"]).read_bytes()).hexdigest()
        assert row.input_sha256 == hashlib.sha256(app.read_bytes()).hexdigest()
    assert python(copies[0]["output"]).stdout == python(app).stdout
    shown = cli("trace", copies[-1]["output"], "--ledger", place["ledger"])
    assert shown.stdout == "\\x1b[31m[bold]red\n"
    assert "\x1b" not in shown.stderr + cli("ledger", "list", "--ledger", place["ledger"]).stdout
    assert SECRET.encode() not in place["ledger"].read_bytes()


@pytest.mark.slow
def test_a_copy_is_what_embed_makes_and_w_lasts_across_releases(package, place, tmp_path):
    (first,) = pywm.stamp(package, ["Ann"], **place).copies
    embedded = pywm.embed(package, first.w, key=KEY, output=tmp_path / "embedded").output
    assert tree(first.output) == tree(embedded)
    (second,) = pywm.stamp(make_wheel(tmp_path, {"demo.py": ""}), ["Ann"], **place).copies
    assert second.w == first.w
    (entry,) = pywm.read_ledger(place["ledger"])
    assert [(copy.product, copy.version) for copy in entry.copies][1] == ("demo", "1.0")


@posix_only
@pytest.mark.skipif(not shutil.which("sha256sum"), reason="needs sha256sum")
def test_folder_hash_is_as_documented(package):
    script = "find . -type f | cut -c3- | LC_ALL=C sort | xargs sha256sum | sha256sum"
    assert run("sh", "-c", script, cwd=package).stdout.split()[0] == sha256(package)


def test_export(app, place):
    pywm.stamp(app, [pywm.Recipient("=1+1", {"w": "@cmd", "City": "Lima"})], **place)
    export = ["ledger", "export", "--ledger", place["ledger"]]
    (row,) = json.loads(cli(*export).stdout)
    assert (row["recipient"], row["key_fingerprint"]) == ("=1+1", KEY.fingerprint)
    (cells,) = csv.DictReader(io.StringIO(cli(*export, "--format", "csv").stdout))
    assert (cells["recipient"], cells["details.w"], cells["City"]) == ("'=1+1", "'@cmd", "Lima")
    assert int(cells["w"]) == row["w"]


def test_wrong_key_and_unknown_mark(app, marked_app, place):
    pywm.stamp(app, ["Ann"], **place)
    with pytest.raises(pywm.LedgerError, match="wrong key"):
        pywm.stamp(app, ["Bob"], **place | {"key": OTHER_KEY})
    with pytest.raises(pywm.LedgerError, match="wrong key"):
        pywm.trace(marked_app, ledger=place["ledger"], key=OTHER_KEY)
    cli("ledger", "list", "--ledger", place["ledger"], "--key", "another key altogether", status=2)
    done = cli("trace", marked_app, "--ledger", place["ledger"], status=1)
    assert (done.stdout, "not in the ledger: w = 20" in done.stderr) == ("", True)


@pytest.mark.parametrize(
    ("change", "message"),
    [("user_version = 4", "upgrade pywm"), ("application_id = 0", "not a pywm ledger")],
)
def test_foreign_ledgers_are_left_alone(app, place, change, message):
    pywm.stamp(app, ["Ann"], **place)
    with closing(sqlite3.connect(place["ledger"])) as database:
        database.execute(f"PRAGMA {change}")
    with pytest.raises(pywm.LedgerError, match=message):
        pywm.stamp(app, ["Bob"], **place)
    with pytest.raises(pywm.LedgerError, match="not a database"):
        pywm.read_ledger(app)


def start(command):
    words = [sys.executable, "-m", "pywm", *map(str, command), "--key", SECRET]
    return subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def published(place):
    return list(place["output"].glob("*/app.pyc"))


def recorded(place):
    return [
        copy.output_sha256 for entry in pywm.read_ledger(place["ledger"]) for copy in entry.copies
    ]


@pytest.mark.slow
def test_killed_runs_lose_and_double_nothing(app, place):
    command = stamp_command(app, place, [f"r{n}" for n in range(60)])
    for progress in (1, 15, 30):
        with start(command) as process:
            while len(published(place)) < progress and process.poll() is None:
                time.sleep(0.002)
            process.kill()
        assert set(map(sha256, published(place))) <= set(recorded(place))
    cli(*command)
    assert sorted(map(sha256, published(place))) == sorted(recorded(place))
    assert len(recorded(place)) == len(tree(place["output"])) == 60


def test_two_runs_share_a_ledger(app, place):
    names = [f"r{n}" for n in range(30)]
    runs = [start(stamp_command(app, place, part)) for part in (names[:20], names[:9:-1])]
    assert [process.wait() for process in runs] == [0, 0]
    assert sorted(map(sha256, published(place))) == sorted(recorded(place))
    assert len(recorded(place)) == 30


@pytest.fixture(scope="module")
def market():
    return collusion.Market(ROOT / "sample_programs/wordstats/wordstats", KEY, 200)


@pytest.mark.parametrize("strategy", collusion.STRATEGIES)
def test_one_of_five_colluders_is_named_and_nobody_else(market, strategy):
    for seed in range(5):
        guilty, innocent = market.trial(strategy, 5, seed)
        assert (guilty > 0, innocent) == (True, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "strategy", [*map(exhaustive, collusion.DAMAGE[:-1]), collusion.DAMAGE[-1]]
)
def test_colluders_who_damage_graphs_frame_nobody(market, strategy):
    assert market.trial(strategy, 2, 0)[1] == 0


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attrs)

    def handle_data(self, data):
        self.text += data


def test_report(app, place, tmp_path):
    (copy,) = pywm.stamp(app, [pywm.Recipient(NASTY[5], {"<i>": "<img src=x>"})], **place).copies
    leak = copy.output.rename(
        tmp_path / ("&lt;.pyc" if sys.platform == "win32" else "<img src=y>.pyc")
    )
    report = tmp_path / "report.html"
    cli("trace", leak, "--ledger", place["ledger"], "--report", report)
    page = Page(report)
    assert "svg" in page.tags
    assert not {"script", "img", "link", "iframe"} & page.tags
    assert not {"src", "href"} & page.attributes
    for expected in (NASTY[5], str(copy.w), sha256(leak), "pywm trace", "Permutation", "1 in "):
        assert expected in page.text
    assert SECRET not in report.read_text("utf-8")

    for command, status, verdict in [
        (["extract"], 0, f"carry the mark {copy.w}"),
        (["extract", "--key", "another key altogether"], 1, "No mark was found"),
        (["extract", "--plain"], 0, "unauthenticated"),
        (["verify", "--w", copy.w], 0, f"carry the mark {copy.w}"),
        (["verify", "--w", 1], 1, "not shown to carry"),
    ]:
        cli(*command, leak, "--report", report, status=status)
        assert verdict in Page(report).text
        assert "altogether" not in Page(report).text
    cli("extract", leak, "--report", leak, status=2)


def test_the_verdict_does_not_cite_sites_that_are_no_evidence(marked_app, tmp_path):
    assert 0 < pywm.verify(marked_app, 20, key=KEY).mark.branches.evidence_bits < 4
    report = tmp_path / "report.html"
    cli("verify", marked_app, "--w", 20, "--report", report)
    text = Page(report).text
    assert "no evidence" in text
    assert "as this mark requires" not in text
    assert "Sample of sites" not in text


@pytest.mark.slow
def test_the_report_gives_an_expert_what_they_would_ask_for(package, place, tmp_path):
    people = [pywm.Recipient("Ann", {"email": "ann@example.com"}), "Bystander"]
    for version in "12":
        ann, _ = pywm.stamp(
            package / "click/core.py", people, version=version, as_source=["*"], **place
        ).copies
    digest = pywm.checkpoint(place["ledger"], key=KEY).digest
    report, proof = tmp_path / "report.html", tmp_path / "proof.json"
    trace = ["trace", ann.output, "--ledger", place["ledger"], "--proof", proof]
    cli(*trace, "--report", report, "--case", "<b>114", "--examiner", "Example Forensics")
    text = Page(report).text
    for expected in (
        "<b>114",
        "Example Forensics",
        digest,
        "1 other recipient",
        "could have leaked",
    ):
        assert expected in text
    assert (text.count("ann@example.com"), "Bystander" in text, "extract" in text) == (
        1,
        False,
        False,
    )

    lines = [int(line) for line in re.findall(r"Line (\d+) agrees", text)]
    source = ann.output.read_text("utf-8").splitlines()
    assert (
        len(lines)
        == pywm.trace(ann.output, ledger=place["ledger"], key=KEY).suspects[0].mark.branches.sites
    )
    assert all(
        re.search(r"\b(if|elif|is|and|or|while)\b|[=!]=", source[line - 1]) for line in lines
    )
    cli(*shlex.split(re.search(r"pywm (check .*)", text)[1], posix=os.name == "posix"), env={})

    cli(*trace, "--report", report, "--no-details")
    assert "ann@example.com" not in report.read_text("utf-8")
    cli(*trace, "--case", "114", status=2)


def test_the_order_of_the_ledgers_changes_nothing(app, place, tmp_path):
    (ann,) = pywm.stamp(app, ["Ann"], **place).copies
    ledgers = [place["ledger"], shutil.copy(place["ledger"], tmp_path / "fork.db")]
    pywm.stamp(app, ["Bob"], **place)
    digests = {pywm.checkpoint(ledger, key=KEY).digest for ledger in ledgers}
    proof, results = tmp_path / "proof.json", []
    for order in (ledgers, ledgers[::-1]):
        found = pywm.trace(ann.output, ledger=order, key=KEY, proof=proof)
        results.append((found.suspects, found.ledgers, proof.read_text()))
        assert {checkpoint.digest for checkpoint in found.suspects[0].checkpoints} == digests
    assert results[0] == results[1]


@pytest.mark.slow
def test_stamp_trace_and_check_count_the_same_sites(package, place, tmp_path):
    done = pywm.stamp(package, ["Ann", "Bob"], as_source=["*"], **place)
    leak = done.copies[0].output
    found = pywm.trace(leak, ledger=place["ledger"], key=KEY, proof=tmp_path / "proof.json")
    traced, checked = found.suspects[0].mark.branches, pywm.check(found.proof, leak).mark.branches
    assert traced.agreeing == traced.sites == done.strength.sites
    assert (checked.agreeing, checked.sites, found.shared) == (traced.sites, traced.sites, ())


@pytest.mark.slow
@pytest.mark.parametrize("max_error", [1e-3, 2.0**-40, 2.0**-70, 2.0**-128])
@pytest.mark.parametrize("options", [{"per_module": True}, {"as_source": ["*"]}], ids=str)
def test_as_many_modules_are_traced_alone_as_stamp_says(max_error, options, place, tmp_path):
    project = {}
    for sites in (5, 30, 60, 100, 220):
        project |= modules(f"m{sites}_", 1, sites)
    source = write(tmp_path / "tool", project)
    pywm.stamp(source, ["Bob"], exclude=["m60_*", "m100_*"], **place)
    done = pywm.stamp(source, ["Ann"], max_error=max_error, **place, **options)
    named = [
        pywm.trace(module, ledger=place["ledger"], key=KEY, max_error=max_error).names
        for module in done.copies[0].output.iterdir()
    ]
    assert named.count(["Ann"]) == done.strength.modules_alone > 0


def test_stamp_says_when_a_tiny_program_cannot_reach_the_threshold(place, tmp_path):
    source, max_error = write(tmp_path, {"tiny.py": "print(1)"}) / "tiny.py", 2.0**-128
    done = pywm.stamp(source, ["Ann"], max_error=max_error, **place)
    assert (done.strength.modules_alone, done.strength.graphs_needed) == (0, None)
    assert any("may not be traced" in note for note in done.notes)
    leak = done.copies[0].output
    assert not pywm.trace(leak, ledger=place["ledger"], key=KEY, max_error=max_error)
