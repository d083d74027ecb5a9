import io
import sys
import zipfile
from contextlib import suppress
from datetime import date

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl.worksheet.filters import CustomFilter, CustomFilters, FilterColumn

from pywm import InputError
from pywm.tracing.recipients import folder_name, parse_recipients
from tests.helpers.support import cli, python, write

pytestmark = pytest.mark.on_one_version

EXPECTED = [("Müller GmbH", {"Contract": "D-31"}), ("South, Inc.", {"Contract": "S-04"})]


def recipients(data, **options):
    found, _ = parse_recipients(data, **options)
    return found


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
    assert recipients(text.encode(encoding), is_csv=True) == EXPECTED


@pytest.mark.parametrize("head", ["", "```text\n", "Name\n", "Our customers\n\nname\n"])
def test_one_name_a_line(head):
    found = recipients(f'{head}Mu\u0308ller\n\n South, Inc. \n"A;B"\n'.encode())
    assert [name for name, _ in found] == ["Müller", "South, Inc.", "A;B"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"Ann\nBob\n\nAnn ", "line 4.*repeats line 1"),
        (b"who,email\nAnn,a@example.com", "line 1.*none is called"),
        (b"name,city\nSouth, Inc.,Lima", "line 2.*more cells"),
        (b"name,city\nAnn,Oslo\n,Lima", "line 3.*empty"),
        (b"name,Name\nAnn,Bob", "line 1.*two columns"),
        (b'name,city\n"Ann,Oslo\nBob,Lima', "line 2.*quotes"),
        (b"name,city\nAnn;Oslo", "line 2.*separated differently"),
        (b"name,city\nAnn,Oslo\nname,city", "line 3.*header is repeated"),
        (b"Ann\nBob\nName\nCy", "line 3.*header or a recipient"),
        (b"M\xc3\xbcller\nM\xf6ller", "line 2.*UTF-8"),
        (b"E-mail\nAnn", "line 1.*looks like a header"),
        (b"name\n\n", "no recipients"),
        (b"PK\x03\x04", "CSV"),
        (b"\xd0\xcf\x11\xe0", "xls file"),
        (b"<html><table>", "CSV"),
        (b"Customer list 2026\nAnn", "line 1.*looks like a header"),
        (b"Ann\nCompany\nBob", "line 2.*header or a recipient"),
        (b"Ann,Customer\nBob,Lead", "line 1.*header or a recipient"),
        (b"Customer,City\n1001,Oslo", "line 1.*holds numbers"),
        (b"Ann\nBob\nTotal", "line 3.*total or a recipient"),
        (b"name,seats\nAnn,1\nTotal,5\nBob,2", "line 3.*total or a recipient"),
        (b"name,seats\nAnn,1\nBob,2\nTotal Europe,3", "line 4.*total or a recipient"),
        (b"\x1b[32mAnn\x1b[0m", "line 1.*colour codes"),
        (b"Total 21\nAnn", "line 1.*total or a recipient"),
        (b"Customer,City\nAnn,Name\nBob,Oslo", "line 2.*header or a recipient"),
        (b"Ann\n#Bob", "line 2.*comment or a recipient"),
        (b"Ann # left in May", "line 1.*comment beside"),
        (b'name\n"Ann\nSmith"\nBob', "line 2.*open quote"),
        (b'[{"city": "Oslo"}]', 'none is called "name"; item 1 has city'),
        (b'[{"name": "Ann", "city": "\\ud800"}]', "broken text"),
        (b"name,city\n#N/A,Oslo", "line 2.*missing value"),
        (b'["Ann",\n"Bob",]', "line 2.*not valid JSON"),
        (b"['Ann', 'Bob']", "not valid JSON"),
        (b'{"name": "Ann"}\n{"name": "Bob"}', "line 2.*not valid JSON"),
        (b'["Ann", null]', "item 2"),
        (b'[{"name": "Ann"}, {"city": "Oslo"}]', "item 2.*empty"),
        (b'[{"name": {"first": "Ann"}}]', "item 1.*not text"),
        (b'[{"name": "Ann", "name": "Bob"}]', "twice"),
        (b'{"name": "Ann", "tags": ["new"]}', "not one JSON list"),
        pytest.param(b"[" * 100_000, "JSON", id="deep"),
    ],
)
def test_doubt_is_reported_with_its_line(data, message):
    with pytest.raises(InputError, match=message):
        parse_recipients(data)


@given(st.binary() | st.text('name,;"\t\n\r \0é').map(str.encode))
def test_any_file_gives_names_or_an_input_error(data):
    with suppress(InputError):
        assert all(name and name == name.strip() for name, _ in recipients(data))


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


def read(data, **options):
    """Return the names in a list, and its notes as one text."""
    data = data if isinstance(data, bytes) else data.encode()
    found, notes = parse_recipients(data, **options)
    return [name for name, _ in found], "\n".join(notes)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("name,seats\nAnn,10\nBob,20\nTotal,30", 'line 4 ("Total, 30")'),
        ("name;fee\nAnn;1,50 €\nSubtotal;1,50 €\nBob;2 €\nSUMME;3,50 €\n(2 rows)", "line 6"),
        ("id,name,seats\n1,Ann,10\n2,Bob,20\nTotal,,30", "total or footer: line 4"),
        ("name,seats\nAnn,10\nAnn Total,10\nBob,20\nGrand Total,30", "line 3"),
        ("Ann\nBob\nTotal: 2", "line 3"),
        ("Customer;;\nAnn;;\nBob;;", '"Customer"'),
        ("Customers;;\n\nCompany;City;\nAnn;Oslo;\nBob;;", "above the header: line 1"),
        ("sep=;\nAnn\nBob", ""),
        ("# for Excel\nsep=;\nAnn\n-- Cy\nBob", "line 4"),
        ("name,fee\nAnn,1\nBob,2\nTotal (EUR),3\n\nSource: CRM", "line 6"),
        ("name,city\nAnn,Oslo\nBob,\n", ""),
        ("# customers for 2026\nAnn\n// Cy\nBob", "comment: line 1"),
        ('# by name, "new\nname,city\nAnn,Oslo\n# Cy,Rome\nBob,Lima', "line 4"),
        ("#,Name\n#1,Ann\n#2,Bob", ""),
        ("| Client | City |\n|---|---|\n| Ann | Oslo |\n| Bob | Lima |", "line 2"),
        ("Customer,Customer Name\n17,Ann\n18,Bob", '"Customer Name"'),
        ("Contact,account_name\nCy,Ann\nDi,Bob", '"account_name", not "Contact"'),
        ("Company,Name\nNorth,Ann\nSouth,Bob", '"Name", not "Company"'),
        ('[\n  "Ann",\n  "Bob"\n]', ""),
        ('{"customers": [{"x": 1, "company": "Ann"}, {"company": "Bob"}]}', '"company"'),
    ],
)
def test_only_recipients_are_taken_and_the_rest_is_named(text, note):
    names, notes = read(text)
    assert names == ["Ann", "Bob"]
    assert note in notes if note else not notes


@pytest.mark.parametrize(
    "name",
    ["Total Energies", "TotalEnergies SE", "#1 Plumbing", "Company of Friends", "[Acme] Ltd"],
)
@pytest.mark.parametrize("form", ["{}\nAnn", "Ann\n{}", "name,seats\nAnn,10\n{},10"])
def test_real_names_that_look_like_something_else_are_kept(name, form):
    names, notes = read(form.format(name))
    assert (set(names), notes) == ({"Ann", name}, "")


def test_a_customer_called_total_is_kept_with_a_warning():
    names, notes = read("name,city\nAnn,Oslo\nTotal,Paris")
    assert names == ["Ann", "Total"]
    assert "line 3" in notes


def test_a_last_row_unlike_the_others_is_pointed_out():
    names, notes = read("name,city\nAnn,Oslo\nBob,Lima\nAsk sales for more")
    assert len(names) == 3
    assert "line 4" in notes


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def test_a_workbook_with_titles_numbers_dates_and_other_sheets():
    rows = [
        ["Sales in 2026"],
        [],
        [None, "Account Name", "Seats", "Since"],
        [None, "Ann", 10.0, date(2026, 1, 2)],
        [None, 1881, 2.5],
        [None, "Total", 12.5],
    ]
    data = workbook(Notes=[["Ask before changing"]], Sales=rows)
    assert recipients(data) == [
        ("Ann", {"Seats": "10", "Since": "2026-01-02"}),
        ("1881", {"Seats": "2.5"}),
    ]
    assert 'read the sheet "Sales", and not: Notes' in read(data)[1]


def test_two_likely_sheets_need_a_choice():
    data = workbook(Now=[["Customer"], ["Ann"]], Former=[["Name"], ["Bob"]])
    with pytest.raises(InputError, match="Now; Former"):
        read(data)
    assert read(data, name_column="customer")[0] == ["Ann"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "times", "message"),
    [
        (b"Ann", b"a", 40 << 20, "too large"),
        (b"<sheetData>", b"<a/>", 2 << 20, "too large"),
        (b"</cellXfs>", b"<xf/>", 200_000, "too large"),
        (b'<row r="1"', b'<row r="999999999"', 1, "too large"),
        (b"<worksheet", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet', 1, "entities"),
        (b"</row>", b"", 1, "not a readable"),
    ],
)
def test_bombs_and_damaged_workbooks_are_refused(old, new, times, message):
    file = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(workbook(List=[["Ann"]]))) as good,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as bad,
    ):
        for name in good.namelist():
            bad.writestr(name, good.read(name).replace(old, new * times))
    with pytest.raises(InputError, match=message):
        read(file.getvalue())


def test_the_command_takes_a_column_and_says_what_it_skipped(app, tmp_path):
    write(tmp_path, {"list.csv": "Company,Holder,Seats\nNorth,Ann,3\nTotal,,3\n"})
    stamp = "stamp", app, "--recipients", "list.csv", "--ledger", "l.db", "-o", "out", "--dry-run"
    done = cli(*stamp, "--name-column", "holder", cwd=tmp_path)
    assert done.stdout == "Ann\tnew\n"
    assert "warning: list.csv: skipped as a total or footer: line 3" in done.stderr
    assert 'pywm: list.csv: took the names from "Company"' in cli(*stamp, cwd=tmp_path).stderr
    missing = cli(*stamp, "--name-column", "Owner", cwd=tmp_path, status=2)
    assert "Company; Holder; Seats" in missing.stderr


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1251", "Завод Ромашка"), ("cp932", "株式会社ソニー"), ("cp1250", "Łódź"), ("gbk", "华为")],
)
def test_another_code_page_is_named_as_the_cause_and_read_when_given(encoding, name):
    data = f"name,city\nAnn,Oslo\n{name},Lima\n".encode(encoding)
    assert read(data, encoding=encoding) == (["Ann", name], "")
    try:
        names, said = read(data)
        assert f'read as Windows-1252, which gives "{names[1]}"' in said
    except InputError as error:
        said = str(error)
    assert "--encoding" in said


def test_the_sample_of_an_assumed_code_page_shows_a_letter_that_depends_on_it():
    assert '"Köln"' in read("name,city\nAnn,Oslo\nBob,Köln".encode("cp1252"))[1]


def test_a_given_encoding_that_does_not_fit_is_pointed_out():
    assert "looks like UTF-8" in read("Müller".encode(), encoding="cp1251")[1]
    assert read("Müller".encode("utf-8-sig"), encoding="utf-8") == (["Müller"], "")
    for encoding, message in ("utf-8", "not utf-8"), ("klingon", "is called"), ("hex", "is called"):
        with pytest.raises(InputError, match=message):
            read("Müller".encode("cp1252"), encoding=encoding)


@pytest.mark.parametrize(
    "name",
    [
        *("Printed Online Ltd", "Generated Atoms Inc", "Exported Bytes", "Printed by Design Ltd"),
        *("Confidential Information Services", "Copyright 2000 Ltd", "Page 45", "End of File"),
    ],
)
@pytest.mark.parametrize(
    "form",
    [
        "Ann\nBob\n{}",
        "Ann\n\nBob\n\n{}",
        "Ann\n{}\nBob",
        "name,seats\nAnn,1\nBob,2\n{},3",
        "name,city\nAnn,Oslo\nBob,Lima\n{},",
        '["Ann", "Bob", "{}"]',
    ],
)
def test_wording_alone_makes_no_footer(name, form):
    assert set(read(form.format(name))[0]) == {"Ann", "Bob", name}


@pytest.mark.parametrize("row", ["Total,7", "Grand Total,7", "Sum: Accountants,7", "5 Companies,7"])
def test_wording_alone_makes_no_total(row):
    with pytest.raises(InputError, match=r"line 4.*total or a recipient"):
        read(f"name,seats\nAnn,1\nBob,2\n{row}")


@pytest.mark.parametrize(
    "footer", ["Printed on 2026-01-02", "Generated 5 May 2026", "Page 1 of 1", "\nExported by Cy"]
)
def test_a_footer_that_is_more_than_its_wording_is_skipped(footer):
    names, notes = read(f"Ann\nBob\n{footer}")
    assert names == ["Ann", "Bob"]
    assert footer.strip() in notes


def test_a_workbook_saved_as_strict_open_xml():
    book = openpyxl.load_workbook(io.BytesIO(workbook(List=[["name", "since"]])))
    book["List"].append(["Ann", date(2026, 1, 2)])
    book.iso_dates = True
    usual, file = io.BytesIO(), io.BytesIO()
    book.save(usual)
    with zipfile.ZipFile(usual) as parts, zipfile.ZipFile(file, "w") as strict:
        for name in parts.namelist():
            part = parts.read(name).replace(b"<workbook ", b'<workbook conformance="strict" ')
            for area in (b"spreadsheetml", b"officeDocument", b"drawingml"):
                namespace = b"schemas.openxmlformats.org/%s/2006" % area
                part = part.replace(namespace, b"purl.oclc.org/ooxml/" + area)
            strict.writestr(name, part)
    assert recipients(file.getvalue()) == [("Ann", {"since": "2026-01-02"})]


def test_characters_that_a_workbook_escapes():
    data = workbook(List=[["name", "address"], ["Acme_x000D_\nLtd_x000D_", "1 Way_x000D_\nOslo"]])
    assert recipients(data) == [("Acme Ltd", {"address": "1 Way\r\nOslo"})]


@pytest.mark.slow
def test_a_filtered_sheet_under_the_oldest_openpyxl(tmp_path):
    book = openpyxl.load_workbook(io.BytesIO(workbook(List=[["name"], ["Ann"], ["Bob"]])))
    book["List"].auto_filter.ref = "A1:A3"
    not_blank = CustomFilters(customFilter=[CustomFilter("notEqual", " ")])
    book["List"].auto_filter.filterColumn.append(FilterColumn(0, customFilters=not_blank))
    book.save(tmp_path / "list.xlsx")
    wanted = ["openpyxl==3.1.0", "--python", sys.executable]
    python("-m", "uv", "pip", "install", "--target", tmp_path, *wanted)
    script = """import openpyxl, pywm
print(openpyxl.__version__, *(name for name, _ in pywm.read_recipients("list.xlsx")))"""
    assert python("-c", script, cwd=tmp_path).stdout == "3.1.0 Ann Bob\n"
