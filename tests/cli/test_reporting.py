"""What a report for outsiders shows of the vendor's customers."""

import pytest

import pywm
from tests.helpers.programs import modules
from tests.helpers.support import KEY, cli, write

pytestmark = pytest.mark.on_one_version


@pytest.fixture(scope="module")
def sold(tmp_path_factory):
    """Return a ledger, and a reseller's copy from which two buyers' were made."""
    work = tmp_path_factory.mktemp("resale")
    place = {"ledger": work / "ledger.db", "output": work / "copies", "key": KEY}
    details = {"Address": "1 Example Street", "Price": "12,345", "Note": "pays late"}
    people = [pywm.Recipient("Reseller", details), "Bystander"]
    copy, _ = pywm.stamp(write(work / "tool", modules("m", 2, 60)), people, **place).copies
    pywm.stamp(copy.output, ["Buyer One", "Buyer Two"], allow_marked=True, **place)
    return place["ledger"], copy.output


@pytest.fixture
def report(sold, tmp_path):
    def run(*options):
        page = tmp_path / "report.html"
        done = cli("trace", sold[1], "--ledger", sold[0], "--report", page, *options)
        return done.stderr, page.read_text("utf-8")

    return run


@pytest.mark.parametrize("options", [[], ["--no-details"]])
def test_the_report_on_a_resellers_copy_names_no_other_customer(options, report):
    said, page = report(*options)
    assert "Buyer One" in said and "Copies for 2 recipients were made from" in page
    assert "buyer" not in page.lower() and "bystander" not in page.lower()


@pytest.mark.parametrize(
    ("options", "message", "shown"),
    [
        ([], "with the details Address, Note, Price", [True, True, True]),
        (["--no-details"], "with no details", [False, False, False]),
        (["--detail", "address", "--detail", "Price"], "Address, Price\n", [True, True, False]),
        (["--detail", "Adress"], "there are: Address, Note, Price", [False, False, False]),
    ],
)
def test_the_vendor_picks_the_details_and_is_told_which_went_in(options, message, shown, report):
    said, page = report(*options)
    assert message in said
    assert [value in page for value in ("1 Example Street", "12,345", "pays late")] == shown


def test_detail_needs_a_report_that_has_details(sold, tmp_path):
    trace = ["trace", sold[1], "--ledger", sold[0], "--detail", "Price"]
    assert "need --report" in cli(*trace, status=2).stderr
    assert "not both" in cli(*trace, "--no-details", "--report", tmp_path / "r", status=2).stderr
