"""The ledger is evidence: it only gains facts, and slips do not get into it."""

import json
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

import pywm
from pywm.base.folders import sha256
from pywm.cpython import versions
from pywm.tracing.ledger.store import Ledger
from tests.helpers.support import (
    FROZEN,
    FROZEN_KEY,
    KEY,
    OTHER_KEY,
    SECRET,
    cli,
    posix_only,
    python,
    sql,
    tree,
    write,
)

pytestmark = pytest.mark.on_one_version


def stamp(source, *options, work, ledger="ledger.db", output="copies", **settings):
    return cli("stamp", source, *options, "--ledger", ledger, "-o", output, cwd=work, **settings)


def trace(leak, place):
    return pywm.trace(leak, ledger=place["ledger"], key=KEY)


@pytest.mark.parametrize("wrapping", ["the module itself", "a folder", "an archive in a folder"])
def test_a_recipients_copy_is_refused_as_input(wrapping, app, place, tmp_path):
    (alice,) = pywm.stamp(app, ["Alice"], **place).copies
    source = alice.output
    if wrapping != "the module itself":
        source = write(tmp_path / "in", {"main.py": "x = 1"})
        if wrapping == "a folder":
            shutil.copytree(alice.output.parent, source / "old")
        else:
            shutil.make_archive(source / "old", "zip", alice.output.parent)
    with pytest.raises(pywm.InputError, match=r'app\.pyc: carries the mark of "Alice"'):
        pywm.stamp(source, ["Carol"], **place)
    assert [entry.recipient for entry in pywm.read_ledger(place["ledger"])] == ["Alice"]


def test_a_recipients_source_is_refused_as_input(package, place):
    (alice,) = pywm.stamp(package / "click/core.py", ["Alice"], as_source=["*"], **place).copies
    with pytest.raises(pywm.InputError, match=r'core\.py: carries the mark of "Alice"'):
        pywm.stamp(alice.output, ["Carol"], **place)


def test_a_resold_copy_names_its_last_recipient_first(app, place, tmp_path):
    (alice,) = pywm.stamp(app, ["Alice"], budget=1000, **place).copies
    (carol,) = pywm.stamp(alice.output, ["Carol"], allow_marked=True, **place).copies
    report = tmp_path / "report.html"
    done = cli("trace", carol.output, "--ledger", place["ledger"], "--report", report)
    assert done.stdout == "Carol\nAlice\n"
    for text in (done.stderr, report.read_text("utf-8")):
        assert "Carol was made from the copy for Alice" in text
    assert "the copy made for \u201cCarol\u201d." in report.read_text("utf-8")
    exact = cli("trace", alice.output, "--ledger", place["ledger"]).stderr
    assert "byte for byte" in exact and "by undoing the later stamp exactly" in exact
    leak = write(tmp_path / "leak", {"app.pyc": alice.output.read_bytes(), "more.py": "x = 1"})
    assert "with the later mark removed" in cli("trace", leak, "--ledger", place["ledger"]).stderr


def test_a_resale_warns_that_it_weakens_marked_source(app, package, place, tmp_path):
    def resell(buyer):
        return " ".join(pywm.stamp(alice.output, [buyer], allow_marked=True, **place).notes)

    (alice,) = pywm.stamp(app, ["Alice"], **place).copies
    assert "got marked source" not in resell("Carol")
    source = write(tmp_path / "tool", {"core.py": (package / "click/core.py").read_bytes()})
    pywm.stamp(source, ["Bob"], as_source=["*"], **place)
    assert "Bob got marked source" in resell("Dave")


def test_each_copy_keeps_its_details(app, place, tmp_path):
    def send(email):
        person = pywm.Recipient("John Smith", {"email": email})
        return pywm.stamp(app, [person], version=email[-9:], **place)

    first = shutil.copy(send("john@acme.example").copies[0].output, tmp_path / "first.pyc")
    app.write_text(app.read_text() + "\nRATE = 25\n")
    assert any("One name is one recipient" in note for note in send("js@globex.example").notes)
    (entry,) = pywm.read_ledger(place["ledger"])
    assert [copy.details["email"] for copy in entry.copies] == [
        "john@acme.example",
        "js@globex.example",
    ]
    cli("trace", first, "--ledger", place["ledger"], "--report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert ("john@acme.example" in page, "js@globex.example" in page) == (True, False)
    assert sha256(place["ledger"]) in page


def test_a_mistyped_ledger_replaces_nothing(app, tmp_path):
    first = stamp(app, "--to", "Acme Ltd", "--verbose", work=tmp_path).stderr
    assert "ledger.db is a new ledger" in first
    assert "1 new recipient: Acme Ltd" in first
    before = tree(tmp_path / "copies")
    assert "new" not in stamp(app, "--to", "Acme Ltd", "--verbose", work=tmp_path).stderr
    assert (
        "--force"
        in stamp(app, "--to", "Acme Ltd", work=tmp_path, ledger="legder.db", status=2).stderr
    )
    assert (tree(tmp_path / "copies"), (tmp_path / "legder.db").exists()) == (before, False)
    stamp(app, "--to", "Acme Ltd", "--force", work=tmp_path, ledger="legder.db")
    assert tree(tmp_path / "copies") != before
    stamp(app, "--to", "Ann", "--ledger", "other.db", work=tmp_path, status=2)


def test_a_copy_for_another_python_is_not_replaced(tmp_path):
    ledger = shutil.copy(FROZEN / "ledger.db", tmp_path)
    arguments = {"ledger": ledger, "output": tmp_path / "copies", "key": FROZEN_KEY}
    (copy,) = pywm.stamp(FROZEN / "program.py", ["Example Ltd"], **arguments).copies
    other = next(name for name in versions.SUPPORTED.values() if name != versions.running().name)
    copy.output.write_bytes(versions.pyc_header(other) + copy.output.read_bytes()[16:])
    with Ledger(Path(ledger), FROZEN_KEY) as opened:
        contents = opened.read()
        row = replace(contents.entries[0].copies[-1], output_sha256=sha256(copy.output))
        opened.record([(copy.w, row)], contents.releases[row.release_sha256])
    with pytest.raises(pywm.UsageError, match=f"for Python {other}"):
        pywm.stamp(FROZEN / "program.py", ["Example Ltd"], **arguments)


@pytest.mark.parametrize(
    ("name", "is_near"),
    [
        ("ACME Ltd.", True),
        ("Acme Limited", True),
        ("Globex Coropration Europe", True),
        ("Site 2", False),
        ("Initech", False),
    ],
)
def test_a_new_name_that_is_nearly_an_old_one(name, is_near, app, place):
    pywm.stamp(app, ["Acme Ltd", "Globex Corporation Europe", "Site 1"], **place)
    notes = pywm.stamp(app, [name], dry_run=True, **place).notes
    assert any("but nearly" in note for note in notes) == is_near


def test_a_dry_run_writes_nothing(app, tmp_path):
    assert stamp(app, "--to", "Ann", "--dry-run", work=tmp_path).stdout == "Ann\tnew\n"
    assert list(tree(tmp_path)) == ["app.py"]
    stamp(app, "--to", "Ann", work=tmp_path)
    before = tree(tmp_path)
    shown = stamp(app, "--to", "Ann", "--to", "Bob", "--dry-run", work=tmp_path).stdout
    assert (sorted(shown.splitlines()), tree(tmp_path)) == (["Ann\tknown", "Bob\tnew"], before)


def test_rename(app, place):
    ann, _ = pywm.stamp(app, ["Ann", "Bob"], **place).copies
    rename = ["ledger", "rename", "--ledger", place["ledger"]]
    cli(*rename, "Ann", "Anne")
    for old, new in [("Ann", "Cy"), ("Bob", "Anne"), ("Bob", "Ann"), ("Bob", " ")]:
        cli(*rename, old, new, status=2)
    (suspect,) = trace(ann.output, place).suspects
    entry = suspect.entry
    assert (entry.recipient, entry.w, entry.former_names) == ("Anne", ann.w, ["Ann"])
    assert entry.copies[0].made_for == "Ann"
    again = pywm.stamp(app, ["Ann"], **place)
    assert (again.copies[0].recipient, again.copies[0].w, again.new) == ("Anne", ann.w, ())


def test_several_ledgers_each_with_its_key(app, tmp_path):
    words = []
    for name, secret in [("Ann", SECRET), ("Bob", "the second year's long key")]:
        write(tmp_path, {f"{name}.key": secret})
        pywm.stamp(app, [name], ledger=tmp_path / f"{name}.db", output=tmp_path / "c", key=secret)
        words += ["--ledger", f"{name}.db", "--key-file", f"{name}.key"]
    found = json.loads(cli("trace", "c", *words, "--json", cwd=tmp_path).stdout)
    assert {(each["recipient"], each["ledger"]) for each in found["suspects"]} == {
        ("Ann", "Ann.db"),
        ("Bob", "Bob.db"),
    }
    assert found["recipients_tried"] == 2
    wanted = cli("fingerprint", "--key-file", "Bob.key", cwd=tmp_path).stdout.strip()
    assert wanted in cli("trace", "c", *words[:-2], cwd=tmp_path, status=2).stderr


def test_a_key_that_is_the_path_of_a_file(app, tmp_path):
    write(tmp_path, {"a-long-name-for-a.key": SECRET})
    for words, env in [(["--key", "a-long-name-for-a.key"], {}), ([], {"PYWM_KEY": app})]:
        assert "--key-file" in cli("fingerprint", *words, env=env, cwd=tmp_path).stderr
    assert cli("fingerprint").stdout == f"{KEY.fingerprint}\n" != f"{OTHER_KEY.fingerprint}\n"


def test_settings_that_a_command_does_not_use(project, tmp_path):
    with (project / "pyproject.toml").open("a") as settings:
        settings.write("budget = 20\n")
    embed = ["embed", project / "wordstats", "--w", 1, "-o", tmp_path / "out"]
    assert "[tool.pywm] sets budget," in cli(*embed).stderr
    assert "tool.pywm" not in cli(*embed, "--budget", 20).stderr


@posix_only
def test_a_locked_ledger_hears_ctrl_c(app, place):
    pywm.stamp(app, ["Ann"], **place)
    command = [sys.executable, "-m", "pywm", "ledger", "list", "--ledger", place["ledger"]]
    with closing(sqlite3.connect(place["ledger"])) as holder:
        holder.execute("BEGIN EXCLUSIVE")
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            time.sleep(2)
            process.send_signal(signal.SIGTERM)
            assert process.wait(timeout=3) == 130


def test_a_row_deleted_by_hand_is_named(app, place):
    pywm.stamp(app, ["Ann", "Bob"], **place)
    sql(place["ledger"], "DELETE FROM recipients WHERE name = 'Bob'")
    with pytest.raises(pywm.LedgerError, match=r'"Bob".*deleted from recipients'):
        pywm.read_ledger(place["ledger"])


def test_schema_1_is_read_as_it_is(tmp_path):
    ledger = shutil.copy(FROZEN / "ledger.db", tmp_path / "ledger.db")
    (suspect,) = pywm.trace(FROZEN / "stamped.pyc", ledger=ledger, key=FROZEN_KEY).suspects
    assert (suspect.releases, suspect.is_exact) == ([("program", "")], True)
    altered = write(tmp_path / "leak", {"m.pyc": (FROZEN / "stamped.pyc").read_bytes() + b" "})
    assert pywm.trace(altered, ledger=ledger, key=FROZEN_KEY).suspects[0].releases == []
    pywm.stamp(
        FROZEN / "program.py", ["New"], ledger=ledger, output=tmp_path, key=FROZEN_KEY, dry_run=True
    )
    assert ledger.read_bytes() == (FROZEN / "ledger.db").read_bytes()


@pytest.mark.slow
def test_a_migration_killed_at_any_step_loses_nothing(tmp_path):
    script = """if True:
        import os, sqlite3, sys, pywm
        connect, steps = sqlite3.connect, iter(range(int(sys.argv[2])))
        def step(statement):
            if statement.startswith(("CREATE", "ALTER", "INSERT", "DROP", "UPDATE", "COMMIT")):
                if next(steps, None) is None: os._exit(9)
        def watched(*arguments, **options):
            database = connect(*arguments, **options)
            database.execute("PRAGMA cache_size = 0")  # Changes reach the file before the commit.
            database.set_trace_callback(step)
            return database
        sqlite3.connect = watched
        pywm.rename_recipient("Other Ltd", "Another Ltd", ledger=sys.argv[1])"""
    ledger = shutil.copy(FROZEN / "ledger.db", tmp_path / "ledger.db")
    before, steps = pywm.read_ledger(ledger), 0
    while python("-c", script, ledger, steps, status=None).returncode == 9:
        assert (pywm.read_ledger(ledger), sql(ledger, "PRAGMA user_version")) == (before, [(1,)])
        steps += 1
    first, second = pywm.read_ledger(ledger)
    assert (steps > 7, sql(ledger, "PRAGMA user_version")) == (True, [(3,)])
    assert (first, second.w, second.copies) == (before[0], before[1].w, before[1].copies)


def test_a_copy_from_another_ledger_is_refused_too(app, place, tmp_path):
    (alice,) = pywm.stamp(app, ["Alice"], budget=1000, **place).copies
    other = place | {"ledger": tmp_path / "other.db"}
    with pytest.raises(pywm.InputError, match=f"another ledger .w = {alice.w}"):
        pywm.stamp(alice.output, ["Carol"], **other)
    (carol,) = pywm.stamp(alice.output, ["Carol"], allow_marked=True, **other).copies
    leak = write(tmp_path / "leak", {"app.pyc": carol.output.read_bytes(), "notes": ""})
    found = pywm.trace(leak, ledger=[place["ledger"], other["ledger"]], key=KEY)
    assert (found.names, found.suspects[0].made_from) == (["Carol", "Alice"], ("Alice",))


def test_a_copy_under_another_key_gets_a_warning(app, place, tmp_path):
    (alice,) = pywm.stamp(app, ["Alice"], budget=1000, **place).copies
    other = place | {"ledger": tmp_path / "other.db", "key": OTHER_KEY}
    done = pywm.stamp(alice.output, ["Carol"], **other)
    assert any("pieces that this key does not read" in note for note in done.notes)
    ledgers = [place["ledger"], other["ledger"]]
    found = pywm.trace(done.copies[0].output, ledger=ledgers, key=[KEY, OTHER_KEY])
    # No ledger records that Carol's copy was made from Alice's, so Alice's mark is shared.
    assert (found.names, found.shared[0].holders) == (["Carol"], ("Carol",))


def test_the_vendors_own_mark_may_be_stamped(marked_app, place):
    assert not [n for n in pywm.stamp(marked_app, ["Ann"], **place).notes if "graphs" in n]


def test_a_backup_does_not_bring_back_a_former_name(app, place, tmp_path):
    (ann,) = pywm.stamp(app, ["Ann"], **place).copies
    backup = shutil.copy(place["ledger"], tmp_path / "backup.db")
    pywm.rename_recipient("Ann", "Anne", ledger=place["ledger"])
    for ledgers in [backup, place["ledger"]], [place["ledger"], backup]:
        assert pywm.trace(ann.output, ledger=ledgers, key=KEY).names == ["Anne"]


def test_the_same_copy_under_a_new_name_is_a_new_fact(app, place):
    pywm.stamp(app, ["Ann"], **place)
    pywm.rename_recipient("Ann", "Anne", ledger=place["ledger"])
    for _ in range(2):
        pywm.stamp(app, ["Anne"], **place)
    (entry,) = pywm.read_ledger(place["ledger"])
    assert [copy.made_for for copy in entry.copies] == ["Ann", "Anne"]


def test_source_with_few_sites_to_spare_says_so(place, tmp_path):
    rules = (FROZEN / "rules.py").read_text()
    few = write(tmp_path, {"few.py": rules[: rules.index("\ndef ", len(rules) * 3 // 7)]})
    for source, is_tight in (few / "few.py", True), (FROZEN / "rules.py", False):
        notes = pywm.stamp(source, ["Ann"], as_source=["*"], **place).notes
        assert any("each doubling" in note for note in notes) == is_tight


@pytest.mark.parametrize(
    ("old", "leak"),
    [
        ("ledger.db", "stamped.pyc"),
        ("ledger-2.db", "stamped-source.py.txt"),
        ("ledger-3.db", "stamped-3.pyc"),
    ],
)
def test_a_ledger_restored_from_an_sql_dump(old, leak, tmp_path):
    original, restored = shutil.copy(FROZEN / old, tmp_path / old), tmp_path / "restored.db"
    with closing(sqlite3.connect(original)) as source, closing(sqlite3.connect(restored)) as target:
        target.executescript("\n".join(source.iterdump()))
    assert sql(restored, "PRAGMA user_version") == [(0,)]
    assert pywm.read_ledger(restored, key=FROZEN_KEY) == pywm.read_ledger(original, key=FROZEN_KEY)
    with pytest.raises(pywm.UsageError, match="holds a ledger"):
        pywm.trace(FROZEN / leak, ledger=original, key=FROZEN_KEY, proof=restored)

    pywm.stamp(FROZEN / "program.py", ["New"], ledger=restored, output=tmp_path, key=FROZEN_KEY)
    found = pywm.trace(FROZEN / leak, ledger=restored, key=FROZEN_KEY)
    assert found.names and not found.has_edits
    assert sql(restored, "PRAGMA user_version") == [(3,)]


def test_another_database_is_no_ledger(tmp_path):
    sql(tmp_path / "shop.db", "CREATE TABLE copies (made_for)")
    with pytest.raises(pywm.LedgerError, match="not a pywm ledger"):
        pywm.read_ledger(tmp_path / "shop.db")


def test_an_empty_ledger_is_called_so_and_can_be_stamped(app, place):
    Path(place["ledger"]).touch()
    with pytest.raises(pywm.LedgerError, match="is empty, as a first `pywm stamp` leaves it"):
        trace(app, place)
    assert trace(pywm.stamp(app, ["Ann"], **place).copies[0].output, place).names == ["Ann"]


@posix_only
def test_wal_mode_in_a_read_only_folder_is_named():
    script = """if True:
        import os, sys
        from pywm import read_ledger
        if os.getuid() == 0:  # No folder is read-only to root.
            os.setuid(65534)
        read_ledger(sys.argv[1])"""
    with tempfile.TemporaryDirectory() as folder:
        ledger = Path(folder, "ledger.db")
        pywm.create_ledger(ledger, key=KEY)
        ledger.chmod(0o644)
        sql(ledger, "PRAGMA journal_mode = WAL")
        ledger.parent.chmod(0o555)
        assert "it is in WAL mode" in python("-c", script, ledger, status=1).stderr


def test_one_wrong_letter_in_a_short_name_is_a_slip(app, place):
    pywm.stamp(app, ["Acme Corp", "Globex plc"], **place)
    typos = ["Acme Crop", "Acme Cop", "Acne Corp", "Glboex plc"]
    notes = pywm.stamp(app, [*typos, "Ajax Corp", "Globus plc"], dry_run=True, **place).notes
    assert [note.split('"')[1] for note in notes if "is new, but nearly" in note] == typos
