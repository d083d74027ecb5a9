import shutil
from dataclasses import replace
from itertools import permutations

import pytest

import pywm
from pywm.tracing.ledger.store import Ledger
from tests.helpers.support import (
    FROZEN,
    FROZEN_KEY,
    FROZEN_SECRET,
    KEY,
    OTHER_KEY,
    SECRET,
    cli,
    python,
    sql,
)

pytestmark = pytest.mark.on_one_version


@pytest.fixture
def stamp(app, tmp_path):
    def stamp(ledger, *names, key=KEY, **options):
        place = {"ledger": ledger, "output": tmp_path / f"copies-{ledger.stem}", "key": key}
        return pywm.stamp(app, names, force=True, **place, **options).copies

    return stamp


@pytest.fixture
def forks(stamp, tmp_path):
    """Three ledgers that grew apart."""
    base = tmp_path / "base.db"
    stamp(base, "Ann", "Bob", version="1")
    pywm.checkpoint(base, key=KEY)
    one, two, three = (shutil.copy(base, tmp_path / f"{n}.db") for n in range(3))
    stamp(one, "Ann", "New", version="2")
    pywm.checkpoint(one, key=KEY)
    (new,) = stamp(two, "New", version="3")
    pywm.stamp(new.output, ["Buyer"], allow_marked=True, ledger=two, output=tmp_path / "b", key=KEY)
    pywm.checkpoint(two, key=KEY)
    pywm.rename_recipient("Ann", "Anne", ledger=three)
    return one, two, three


def facts(path):
    with Ledger(path, KEY) as ledger:
        contents = ledger.read()
    assert not contents.warnings
    people = {
        (entry.recipient, entry.w, *entry.former_names): sorted(
            repr(replace(copy, release=0)) for copy in entry.copies
        )
        for entry in contents.entries
    }
    return people, set(contents.checkpoints)


def test_any_order_and_any_number_of_times_gives_the_same(forks, tmp_path):
    results = []
    for first, *others in permutations(forks):
        merged = shutil.copy(first, tmp_path / "merged.db")
        pywm.merge_ledgers(others, ledger=merged, key=KEY)
        results.append(facts(merged))
        assert pywm.merge_ledgers([*forks, merged], ledger=merged, key=KEY)[:3] == (0, 0, 0)
    cli("ledger", "merge", *forks, "--ledger", tmp_path / "new.db")
    assert all(each == facts(tmp_path / "new.db") for each in results)
    entries = {entry.recipient: entry for entry in pywm.read_ledger(merged)}
    assert {name: len(entry.copies) for name, entry in entries.items()} == {
        "Anne": 2,
        "Bob": 1,
        "New": 2,
        "Buyer": 1,
    }
    assert entries["Buyer"].copies[0].made_from == (entries["New"].w,)
    assert (len(results[0][1]), pywm.checkpoint(merged, key=KEY).copies) == (3, 6)


def test_the_latest_details_hold_whichever_ledger_comes_first(forks, stamp, monkeypatch):
    older, newer, _ = forks
    for ledger, year in [(older, "2031"), (newer, "2032")]:
        monkeypatch.setattr("pywm.tracing.ledger.records.now", f"{year}-01-01T00:00:00Z".format)
        stamp(ledger, pywm.Recipient("Bob", {"since": year}))
    pywm.merge_ledgers(older, ledger=newer, key=KEY)
    assert pywm.read_ledger(newer)[1].details == {"since": "2032"}


def test_a_checkpoint_outlasts_a_merge(forks, tmp_path):
    one, two, _ = forks
    digest, leak = pywm.checkpoint(two, key=KEY).digest, tmp_path / "b"
    pywm.merge_ledgers(two, ledger=one, key=KEY)
    pywm.checkpoint(one, key=KEY)
    proof = pywm.trace(leak, ledger=one, key=KEY, proof=tmp_path / "proof.json").proof
    assert pywm.check(proof, leak).checkpoint == digest


@pytest.mark.parametrize("cause", ["another mark", "another key", "edited rows"])
def test_a_refused_merge_changes_nothing(cause, forks, stamp, tmp_path):
    one, two, three = forks
    if cause == "edited rows":
        sql(three, "UPDATE copies SET version = '9'")
    else:
        three = tmp_path / "unrelated.db"
        stamp(three, "Bob", key=OTHER_KEY if cause == "another key" else KEY)
    before = one.read_bytes()
    for target in (one, tmp_path / "new.db"):
        error = cli("ledger", "merge", two, three, "--ledger", target, status=2).stderr
        assert cause in error and "`pywm trace` takes both" in error
    assert (one.read_bytes(), (tmp_path / "new.db").exists()) == (before, False)


@pytest.mark.slow
def test_a_merge_killed_at_any_step_leaves_the_ledger_as_it_was(forks):
    script = """if True:
        import os, sqlite3, sys, pywm
        connect, steps = sqlite3.connect, iter(range(int(sys.argv[1])))
        def step(statement):
            if statement.startswith(("INSERT", "DELETE", "UPDATE")) and next(steps, None) is None:
                os._exit(9)
        def watched(*arguments, **options):
            database = connect(*arguments, **options)
            database.execute("PRAGMA cache_size = 0")  # Changes reach the file before the commit.
            database.set_trace_callback(step)
            return database
        sqlite3.connect = watched
        pywm.merge_ledgers(sys.argv[3:], ledger=sys.argv[2])"""
    before, steps = facts(forks[0]), 0
    while (
        python("-c", script, steps, *forks, env={"PYWM_KEY": SECRET}, status=None).returncode == 9
    ):
        assert facts(forks[0]) == before
        steps += 1
    assert steps > 7 and facts(forks[0]) != before


@pytest.mark.parametrize("old", ["ledger.db", "ledger-2.db", None])
def test_copies_of_an_old_or_empty_ledger_give_a_newcomer_one_mark(old, stamp, tmp_path):
    base = FROZEN / old if old else tmp_path / "empty.db"
    if not old:
        cli("ledger", "create", "--ledger", base, "--key", FROZEN_SECRET)
    one, two = (shutil.copy(base, tmp_path / f"{n}.db") for n in range(2))
    ws = {stamp(each, "New", key=FROZEN_KEY, version=each.stem)[0].w for each in (one, two)}
    merged = pywm.merge_ledgers([two, base], ledger=one, key=FROZEN_KEY)
    assert (len(ws), merged.recipients, merged.copies) == (1, 0, 1)


def test_the_list_tells_bytecode_from_source(place):
    for output, options in [("b", {}), ("s", {"as_source": ["*"]})]:
        settings = place | {"output": place["output"] / output}
        pywm.stamp(FROZEN / "rules.py", ["Ann"], version="1", **settings, **options)
    rows = cli("ledger", "list", "--ledger", place["ledger"]).stdout.splitlines()
    assert [row.split()[-1] for row in rows] == ["form", "bytecode", "source"]
