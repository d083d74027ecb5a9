from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pywm import InputError
from pywm.ledger.recipients import folder_name, parse_recipients

EXPECTED = [("Müller GmbH", {"Contract": "D-31"}), ("South, Inc.", {"Contract": "S-04"})]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        'name,Contract\nMüller GmbH,D-31\n"South, Inc.",S-04',
        "Contract;NAME\r\nD-31;Müller GmbH\r\n;\r\n\r\nS-04;South, Inc.\r\n",
        "Customers, 2026\t\n\n Name \tContract\t\rMüller\xa0GmbH \tD-31\t\rSouth, Inc.\tS-04\r",
        'sep=;\n"Name";"Contract"\n"Müller GmbH";"D-31"\n"South, Inc.";"S-04"\n',
    ],
)
def test_tables_as_people_save_them(text, encoding):
    assert parse_recipients(text.encode(encoding), is_table=True) == EXPECTED


@pytest.mark.parametrize("head", ["", "```text\n", "Name\n", "Our customers\n\nname\n"])
def test_one_name_a_line(head):
    found = parse_recipients(f'{head}Mu\u0308ller\n\n South, Inc. \n"A;B"\n'.encode())
    assert [name for name, _ in found] == ["Müller", "South, Inc.", "A;B"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"Ann\nBob\n\nAnn ", "line 4.*repeats line 1"),
        (b"customer,email\nAnn,a@example.com", "line 1.*none is called"),
        (b"name,city\nSouth, Inc.,Lima", "line 2.*more cells"),
        (b"name,city\nAnn,Oslo\n,Lima", "line 3.*empty"),
        (b"name,Name\nAnn,Bob", "line 1.*two columns"),
        (b'name,city\n"Ann,Oslo\nBob,Lima', "line 2.*quotes"),
        (b"name,city\nAnn;Oslo", "line 2.*separated differently"),
        (b"name,city\nAnn,Oslo\nname,city", "line 3.*header is repeated"),
        (b"Ann\nBob\nName\nCy", "line 3.*header or a recipient"),
        (b"M\xc3\xbcller\nM\xf6ller", "line 2.*UTF-8"),
        (b"Customer name\nAnn", "line 1.*looks like a header"),
        (b"name\n\n", "no recipients"),
        (b"PK\x03\x04", "CSV"),
    ],
)
def test_doubt_is_reported_with_its_line(data, message):
    with pytest.raises(InputError, match=message):
        parse_recipients(data)


@given(st.binary() | st.text('name,;"\t\n\r \0é').map(str.encode))
def test_any_file_gives_names_or_an_input_error(data):
    with suppress(InputError):
        assert all(name and name == name.strip() for name, _ in parse_recipients(data))


def test_folder_names_are_safe_and_distinct():
    names = [
        "../x",
        "CON",
        "con",
        "a/b",
        "a\\b",
        "a-b",
        ".",
        "NUL.txt",
        "名前" * 200,
        "\U0001d49c" * 99,
    ]
    folders = [folder_name(name) for name in names]
    assert len({folder.casefold() for folder in folders}) == len(names)
    assert all(
        folder.replace("-", "").isalnum() and len(folder.encode()) < 255 for folder in folders
    )
