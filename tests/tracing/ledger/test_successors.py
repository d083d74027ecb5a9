"""A customer who comes back under another name stays one recipient."""

import re

import pytest

import pywm
from tests.helpers.support import KEY, write

ACME = {"id": "17", "email": "it@acme.example", "country": "DE", "price": "499"}


@pytest.fixture
def stamp(tmp_path):
    source = write(tmp_path, {"app.py": "def twice(x):\n    return 2 * x\n"}) / "app.py"

    def stamp(people, **options):
        recipients = [pywm.Recipient(name, details) for name, details in people.items()]
        place = {"ledger": tmp_path / "ledger.db", "output": tmp_path / "copies"}
        return pywm.stamp(source, recipients, key=KEY, **place, **options)

    return stamp


def test_the_advice_comes_in_time(stamp, tmp_path):
    (first,) = stamp({"Acme Ltd": ACME}).copies
    advice = "same id.*email.*`pywm ledger rename 'Acme Ltd' Zenith --ledger "
    assert re.search(advice, "\n".join(stamp({"Zenith": ACME}, dry_run=True).notes))
    pywm.rename_recipient("Acme Ltd", "Zenith", ledger=tmp_path / "ledger.db")
    assert stamp({"Zenith": ACME}).copies[0].w == first.w


def test_a_real_run_warns_before_it_records_or_publishes_the_copy(stamp, tmp_path):
    stamp({"Acme": ACME})
    told = {}

    def tell(notes):
        recorded = [entry.recipient for entry in pywm.read_ledger(tmp_path / "ledger.db")]
        told.update(notes=notes, recorded=recorded, made=list(tmp_path.glob("copies/*/app.pyc")))

    done = stamp({"Zenith": ACME}, tell=tell)
    assert (done.new, told["recorded"], len(told["made"])) == (("Zenith",), ["Acme"], 1)
    assert any('as "Acme"' in note for note in told["notes"])


PLANS = {name: {"plan id": plan} for name, plan in [("Ann", "1"), ("Bob", "1"), ("Acme", "2")]}


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"Acme": ACME}, {"Zenith": ACME | {"id": "18", "email": "it@zenith.example"}}),
        ({"Acme": ACME}, {"Acme": ACME | {"id": "1", "email": ""}, "Zenith": ACME}),
        ({"Acme": {"id": "n/a"}}, {"Zenith": {"id": "n/a"}}),
        (PLANS, {"Zenith": {"plan id": "2"}}),
    ],
    ids=["country and price", "still listed", "filler", "shared column"],
)
def test_another_customer_is_just_new(stamp, before, after):
    stamp(before)
    done = stamp(after)
    assert done.new == ("Zenith",)
    assert not any("has the same" in note for note in done.notes)
