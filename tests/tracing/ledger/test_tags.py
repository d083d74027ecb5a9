"""An edit made without the key is reported, and no verdict rests on it."""

import html
import shutil
import sqlite3
from contextlib import closing

import pytest

import pywm
from pywm.tracing.ledger.records import ReleaseDigests
from pywm.tracing.ledger.tags import CopyRow
from tests.helpers import leaks
from tests.helpers.programs import modules
from tests.helpers.support import FROZEN, FROZEN_KEY, KEY, cli, sql, tree, write

pytestmark = pytest.mark.on_one_version


@pytest.fixture(scope="module")
def stamped(tmp_path_factory):
    work = tmp_path_factory.mktemp("stamped")
    place = {"ledger": work / "ledger.db", "output": work / "copies", "key": KEY}
    ann, _ = pywm.stamp(write(work / "tool", modules("m", 2, 60)), ["Ann", "Bob"], **place).copies
    pywm.checkpoint(place["ledger"], key=KEY)
    return place["ledger"], ann.output


@pytest.fixture
def after(stamped, tmp_path):
    """Trace Ann's copy after some SQL."""

    def trace(script):
        ledger = shutil.copy(stamped[0], tmp_path / "ledger.db")
        with closing(sqlite3.connect(ledger)) as database:
            database.executescript(script)
        return pywm.trace(stamped[1], ledger=ledger, key=KEY)

    return trace


def swap(table, column):
    return f"""
        CREATE TEMP TABLE old AS SELECT rowid AS n, {column} AS value FROM {table};
        UPDATE {table} SET {column} = rowid;
        UPDATE {table} SET {column} = (SELECT value FROM old WHERE n != {table}.rowid);"""


def test_an_untouched_ledger_raises_no_warning(after):
    found = after("")
    assert (found.names, found.notes, found.has_edits) == (["Ann"], (), False)


@pytest.mark.parametrize(
    "script",
    [
        swap("recipients", "w"),
        swap("recipients", "name"),
        swap("recipients", "w") + "DROP TABLE old;" + swap("copies", "output_sha256"),
        swap("recipients", "name") + "DROP TABLE old;" + swap("recipients", "enrolled_as"),
        swap("recipients", "name")
        + "INSERT INTO former_names VALUES ('Bob', 'Ann', ''), ('Ann', 'Bob', '')",
        "UPDATE recipients SET name = name || 'e'; UPDATE copies SET recipient = recipient || 'e'",
        'UPDATE recipients SET details = \'{"email": "bob@example.com"}\'',
        "UPDATE recipients SET tag = NULL",
    ],
    ids=range(8),
)
def test_an_edited_recipient_is_not_named(script, after):
    found = after(script)
    assert (found.names, found.has_edits) == ([], True)
    assert "edited without the key" in found.notes[0]


@pytest.mark.parametrize("column", [*CopyRow._fields[1:-2], "release", "is_vouched", "tag"])
def test_nothing_is_said_of_an_edited_copy(column, after):
    value = {"release": "NULL", "is_vouched": 1}.get(column, "'[1]'")
    found = after(f"UPDATE copies SET {column} = {value} WHERE recipient = 'Ann'")
    assert "of the table copies was edited" in found.notes[0]
    assert not any(suspect.entry.copies or suspect.is_exact for suspect in found.suspects)


@pytest.mark.parametrize(
    "script",
    [
        "UPDATE releases SET sites = x''",
        "UPDATE releases SET traits = 'text'",
        "UPDATE releases SET fixed_sites = NULL, fixed_pieces = NULL",
        "UPDATE checkpoints SET time = '2001-01-01T00:00:00Z'",
        "UPDATE checkpoints SET added = 7",
        "DELETE FROM checkpoints",
        "UPDATE copies SET release = NULL; DELETE FROM releases",
        "INSERT INTO copies SELECT * FROM copies",
        "UPDATE ledger SET id = 'another'",
        "DELETE FROM copies WHERE recipient = 'Bob'",
        "DELETE FROM copies WHERE recipient = 'Bob'; DELETE FROM recipients WHERE name = 'Bob'",
    ],
)
def test_other_edits_and_deletions_are_reported(script, after):
    found = after(script)
    assert found.has_edits and found.notes
    assert "Bob" not in found.names


@pytest.mark.slow
def test_the_copy_of_an_edited_recipient_is_not_called_unmarked(stamped, tmp_path):
    ledger = shutil.copy(stamped[0], tmp_path / "ledger.db")
    leak = leaks.cut_graphs(stamped[1], tmp_path / "leak")
    sql(ledger, "UPDATE recipients SET added = '' WHERE name = 'Ann'")
    assert pywm.trace(leak, ledger=ledger, key=KEY).finding == "unknown-mark"
    sql(ledger, "UPDATE recipients SET w = 'none' WHERE name = 'Ann'")
    said = cli("trace", leak, "--ledger", ledger, status=1).stderr
    assert "No trusted row matches" in said and "Bob" not in said


def test_a_forged_release_is_reported(after):
    forged = ReleaseDigests(b"", b"", b"", b"").sha256()
    assert after(f"INSERT INTO releases VALUES (9, '{forged}', x'', x'', x'', x'')").has_edits


def test_deleting_the_release_that_shares_a_variant_names_no_innocent(place, tmp_path):
    project = modules("own", 2, 70) | modules("patched", 2, 35)
    (ann,) = pywm.stamp(write(tmp_path / "1", project), ["Ann"], as_source=["*"], **place).copies
    returned = {name: data for name, data in tree(ann.output).items() if name.startswith("patched")}
    pywm.stamp(
        write(tmp_path / "2", project | returned), ["Bob"], keep_source=["patched*"], **place
    )
    sql(place["ledger"], "DELETE FROM copies WHERE recipient = 'Bob'")
    sql(place["ledger"], "DELETE FROM releases WHERE id = 2")
    found = pywm.trace(write(tmp_path / "leak", returned), ledger=place["ledger"], key=KEY)
    assert (found.finding, found.has_edits) == ("shared", True)


@pytest.mark.parametrize(
    "edit",
    ["INSERT INTO former_names VALUES ('Ann', x'ff', '')", "UPDATE copies SET product = x'ff'"],
)
def test_bytes_in_place_of_text_are_a_clear_error(edit, stamped, tmp_path):
    ledger = shutil.copy(stamped[0], tmp_path / "ledger.db")
    sql(ledger, edit)
    assert "edited" in cli("ledger", "list", "--ledger", ledger, "--json", status=2).stderr
    assert "edited" in cli("trace", stamped[1], "--ledger", ledger, "--json", status=None).stderr


def test_a_ledger_stripped_of_its_tags_is_called_unauthenticated(after):
    tables = ("ledger", "recipients", "copies")
    found = after(
        "DELETE FROM checkpoints;" + "".join(f"UPDATE {each} SET tag = NULL;" for each in tables)
    )
    assert "unauthenticated" in found.notes[0]
    assert not found.suspects[0].copies[0].authenticated_since


def test_a_rename_with_the_key_gives_forged_rows_no_tags(stamped, tmp_path):
    ledger = shutil.copy(stamped[0], tmp_path / "ledger.db")
    sql(ledger, "DELETE FROM checkpoints")
    for table in ("ledger", "recipients", "copies"):
        sql(ledger, f"UPDATE {table} SET tag = NULL")
    sql(ledger, "UPDATE copies SET made_for = 'Innocent' WHERE recipient = 'Ann'")
    pywm.rename_recipient("Bob", "Robert", ledger=ledger, key=KEY)
    assert sql(ledger, "SELECT tag FROM recipients UNION SELECT tag FROM copies") == [(None,)]
    assert "unauthenticated" in pywm.trace(stamped[1], ledger=ledger, key=KEY).notes[0]


def test_nothing_authenticates_an_edit(stamped, tmp_path):
    ledger = shutil.copy(stamped[0], tmp_path / "ledger.db")
    sql(ledger, "UPDATE copies SET version = '9'")
    assert "edited rows" in cli("ledger", "checkpoint", "--ledger", ledger, status=2).stderr
    with pytest.raises(pywm.LedgerError, match="edited rows"):
        pywm.read_ledger(ledger, key=KEY)
    assert pywm.read_ledger(ledger)[0].copies[0].version == "9"


def test_a_rename_shows_the_name_at_stamping(stamped, tmp_path):
    ledger, report = shutil.copy(stamped[0], tmp_path / "ledger.db"), tmp_path / "report.html"
    cli("ledger", "rename", "Ann", "Innocent", "--ledger", ledger, env={})
    done = cli("trace", stamped[1], "--ledger", ledger, "--report", report)
    assert (done.stdout, "edited" in done.stderr) == ("Innocent\n", False)
    for text in (done.stderr, html.unescape(report.read_text("utf-8"))):
        assert 'Stamped as "Ann"' in text
    assert done.stderr.isascii()


@pytest.mark.parametrize("old", ["ledger.db", "ledger-2.db"])
def test_migration_authenticates_old_rows_and_keeps_what_the_vendor_added(old, tmp_path):
    ledger = shutil.copy(FROZEN / old, tmp_path / "ledger.db")
    sql(ledger, "CREATE VIEW sold AS SELECT recipient FROM copies")
    sql(ledger, "CREATE TABLE audit (name)")
    sql(
        ledger,
        "CREATE TRIGGER log AFTER INSERT ON copies "
        "BEGIN INSERT INTO audit VALUES (new.recipient); END",
    )
    before, sold = pywm.read_ledger(ledger), sql(ledger, "SELECT * FROM sold")
    place = {"ledger": ledger, "output": tmp_path / "copies", "key": FROZEN_KEY}
    assert any(
        "authenticates them" in note
        for note in pywm.stamp(FROZEN / "program.py", ["New"], **place).notes
    )
    assert pywm.read_ledger(ledger)[:-1] == before
    assert all(
        copy.authenticated_since > copy.time
        for copy in pywm.read_ledger(ledger, key=FROZEN_KEY)[0].copies
    )
    assert (sorted(sql(ledger, "SELECT * FROM sold")), sql(ledger, "SELECT * FROM audit")) == (
        sorted([*sold, ("New",)]),
        [("New",)],
    )
