"""A slip in a customer's name is caught before it is recorded, where a person can be asked."""

import os
import re
import shlex
import subprocess
import sys

import pytest

import pywm
from tests.helpers.support import KEY, SECRET, cli, posix_only, write

pytestmark = pytest.mark.on_one_version

STAMP = ["stamp", "app.py", "--ledger", "ledger.db", "-o", "copies"]


@pytest.fixture(autouse=True)
def globex(tmp_path, monkeypatch):
    monkeypatch.chdir(write(tmp_path, {"app.py": "def twice(x):\n    return 2 * x\n"}))
    details = {"Customer ID": "C-1002", "email": "it@globex.example"}
    return stamp(pywm.Recipient("Globex Corp", details)).copies[0]


def stamp(person, **options):
    return pywm.stamp("app.py", [person], ledger="ledger.db", output="copies", key=KEY, **options)


def recorded():
    return [entry.recipient for entry in pywm.read_ledger("ledger.db")]


def on_terminal(*words, typed, **variables):
    """Return the exit status of `stamp`, and all that the terminal showed."""
    ours, theirs = os.openpty()
    os.write(ours, typed)
    done = subprocess.run(
        [sys.executable, "-m", "pywm", *STAMP, *words],
        stdin=theirs,
        stderr=theirs,
        stdout=theirs,
        env=os.environ | {"PYWM_KEY": SECRET, "CI": ""} | variables,
        timeout=60,
    )
    os.write(theirs, b"THE END")
    shown = b""
    while b"THE END" not in shown:
        shown += os.read(ours, 4096)
    os.close(ours)
    os.close(theirs)
    return done.returncode, shown.decode()


@posix_only
@pytest.mark.parametrize(("name", "typed"), [("Globex", b"\n"), ("C-1002", b"\x04")])
def test_without_a_yes_nothing_is_recorded_and_the_rename_works(name, typed, globex):
    status, shown = on_terminal("--to", name, typed=typed)
    assert (status, recorded()) == (2, ["Globex Corp"])
    cli(*shlex.split(re.search("pywm (ledger rename .*)", shown)[1]))
    assert stamp(name).copies[0].w == globex.w


@posix_only
def test_a_yes_records_another_recipient():
    status, shown = on_terminal("--to", "Globex", typed=b"y\n")
    assert "[y/N]" in shown
    assert (status, sorted(recorded())) == (0, ["Globex", "Globex Corp"])


@posix_only
@pytest.mark.parametrize(
    ("words", "variables"),
    [(["Initech"], {}), (["Globex", "--dry-run"], {}), (["Globex"], {"CI": "true"})],
)
def test_there_is_no_needless_question(words, variables):
    status, shown = on_terminal("--to", *words, typed=b"n\n", **variables)
    assert status == 0
    assert "[y/N]" not in shown


def test_a_script_goes_on_and_gets_advice_that_works(globex):
    said = cli(*STAMP, "--to", "Globex", stdin=subprocess.DEVNULL).stderr
    assert "rename" not in said
    again = stamp(re.search('stamp for "(.*?)"', said)[1])
    assert again.copies == (globex,)
    assert not any("is new" in note for note in again.notes)


def test_a_dry_run_advises_a_rename_that_works(globex):
    said = cli(*STAMP, "--to", "Globex", "--dry-run").stderr
    cli(*shlex.split(re.search("run `pywm (.*)` before you stamp", said)[1]))
    assert stamp("Globex").copies[0].w == globex.w


@pytest.mark.parametrize(
    ("person", "words"),
    [
        ("c-1002", 'is the customer id of "Globex Corp"'),
        ("IT@globex.example", 'is the email of "Globex Corp"'),
        (pywm.Recipient("Initech", {"id": "C-7"}), 'its id is the name of the recipient "C-7"'),
    ],
)
def test_an_id_in_place_of_a_name_is_a_slip(person, words):
    stamp("C-7")
    assert any(words in note for note in stamp(person, dry_run=True).notes)


def test_a_slip_in_a_former_name_leads_to_the_present_one():
    pywm.rename_recipient("Globex Corp", "Initech", ledger="ledger.db")
    (note,) = (note for note in stamp("Globex", dry_run=True).notes if "is new" in note)
    assert 'nearly "Globex Corp", a former name of "Initech"' in note
    assert "pywm ledger rename Initech Globex" in note
