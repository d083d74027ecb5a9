"""This module reads a list of recipients from an .xlsx workbook, with openpyxl.

A workbook is a zip file of XML parts, and a small file can unpack to a huge size. `_unpacked`
therefore checks every part against limits before openpyxl sees it.
"""

import io
import re
import zipfile
from contextlib import redirect_stdout
from datetime import datetime, time

import openpyxl

from pywm.base import limits
from pywm.base.errors import InputError, LimitExceeded
from pywm.base.text import Remark, listed
from pywm.base.warning_filters import warnings_ignored
from pywm.tracing.recipients.table import MOST_CELLS, MOST_TITLE_ROWS, Row, Table, find_header

_MOST_BYTES = 32 * limits.MIB
"""The limit on a workbook's unpacked size, and on the number of characters in its cells."""
_MOST_TAGS = 1_000_000
"""The limit on a workbook's XML elements. Each element in `_CELL_TAGS` counts once."""
_MOST_SHEETS = 50
_LAYOUT_COST = 10
"""How many times an element outside `_CELL_TAGS` counts. openpyxl makes a large object of each."""
_CELL_TAGS = (b"<c ", b"<v>", b"<f>", b"<t>", b"<t ", b"<is>", b"<si>", b"<row ")
_ESCAPE = re.compile(r"_x(?![Dd][89A-Fa-f])([0-9A-Fa-f]{4})_")
"""Matches an escaped character, such as "_x000D_" for a carriage return, but not a surrogate."""
_FILTER_TAG = re.compile(rb"(</?(?:\w+:)?)(?:autoFilter|definedNames)\b")
"""Matches the XML tags of filters and named ranges. Group 1 is what comes before the tag's name."""
_STRICT_NAMESPACE = re.compile(rb"""(=["']http://)purl\.oclc\.org/ooxml/(\w+)/""")
"""Matches the start of a namespace of Strict Open XML, a variant of .xlsx that Excel can save."""
_TOO_LARGE = "the workbook is too large; save the sheet with the names as CSV"


def workbook_table(data: bytes, wanted: str | None, notes: list[str]) -> Table:
    """Return the table on the one visible sheet that holds the list, and add to `notes`.

    Refuse a workbook in which several sheets could hold the list.
    """
    try:
        # openpyxl warns of each feature that it drops, and prints some errors.
        with warnings_ignored(), redirect_stdout(io.StringIO()):
            sheets = _sheets(_unpacked(data, notes), notes)
    except InputError:
        raise
    except Exception as error:  # A damaged part can make openpyxl raise anything.
        raise InputError(
            f"not a readable .xlsx workbook (openpyxl {openpyxl.__version__}: {error!r:.100}); "
            "save it again, or as CSV"
        ) from None
    tables = {title: _table(rows, wanted) for title, rows in sheets.items() if rows}
    likely = [title for title, table in tables.items() if table.header] or list(tables)
    if len(likely) > 1:
        raise InputError(
            f"several sheets could hold the list ({listed(likely)}); give a --name-column that "
            "only one has, hide the others, or save one as CSV"
        )
    others = [title for title in tables if title not in likely]
    if others:
        notes.append(f'read the sheet "{likely[0]}", and not: {listed(others)}')
    return tables[likely[0]] if likely else Table(None, [])


def _unpacked(data: bytes, notes: list[str]) -> io.BytesIO:
    """Return the workbook uncompressed, and mended where openpyxl would misread it.

    Refuse a workbook that is too large, since openpyxl would inflate its parts without bound.
    """
    result, tags, has_blank_formula = io.BytesIO(), 0, False
    with zipfile.ZipFile(io.BytesIO(data)) as packed, zipfile.ZipFile(result, "w") as stored:
        if sum(member.file_size + 1024 for member in packed.infolist()) > _MOST_BYTES:
            raise LimitExceeded(_TOO_LARGE)
        for member in packed.infolist():
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile  # zipfile inflates the other kinds without bound.
            with packed.open(member) as file:
                part = file.read(member.file_size)
            markup = part.replace(b"\0", b"")  # Tags in UTF-16 then match too.
            cheap = sum(map(markup.count, _CELL_TAGS))
            tags += cheap + _LAYOUT_COST * (markup.count(b"<") - markup.count(b"</") - cheap)
            if tags > _MOST_TAGS or len(re.findall(rb"[<:]sheet\s", markup)) > _MOST_SHEETS:
                raise LimitExceeded(_TOO_LARGE)
            if b"<!ENTITY" in markup:
                raise InputError("the workbook declares XML entities; save it again, or as CSV")
            has_blank_formula |= bool(re.search(rb"</f>(<v ?/>|<v></v>)?</c>", markup))
            # Strict Open XML has other namespaces, in which openpyxl would find no sheet.
            part = _STRICT_NAMESPACE.sub(rb"\1schemas.openxmlformats.org/\2/2006/", part)
            # openpyxl 3.1.0 fails on a filter, but ignores one that is given an unknown name.
            stored.writestr(member.filename, _FILTER_TAG.sub(rb"\1ignored", part))
    if has_blank_formula:
        notes.append("some formulas have no saved value, and were read as empty cells")
    return result


def _sheets(file: io.BytesIO, notes: list[str]) -> dict[str, list[Row]]:
    """Return the rows of each visible sheet by the sheet's title, without empty rows."""
    book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    sheets: dict[str, list[Row]] = {}
    cells = characters = 0
    for sheet in book.worksheets:
        if sheet.sheet_state != "visible":
            notes.append(Remark(f'skipped the hidden sheet "{sheet.title}"'))
            continue
        sheet.reset_dimensions()  # Some programs record a sheet's size wrongly.
        rows = sheets.setdefault(sheet.title, [])
        for number, found in enumerate(sheet.iter_rows(), start=1):
            texts = [_text(cell.value, cell.number_format) for cell in found]
            cells += len(texts) + 1
            characters += sum(map(len, texts))
            if cells > MOST_CELLS or characters > _MOST_BYTES:
                raise LimitExceeded(_TOO_LARGE)
            row = Row(number, texts, counted_as=f"{sheet.title}, row")
            if row.filled():
                rows.append(row)
    return sheets


def _text(value: object, number_format: str | None) -> str:
    """Return a cell's value as text. A number format such as "00000" keeps its leading zeros."""
    if value is None:
        return ""
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        digits = f"{value:.15g}" if isinstance(value, float) else str(value)
        is_padded = number_format and not number_format.strip("0")
        return digits.zfill(len(number_format or "")) if is_padded else digits
    return _ESCAPE.sub(lambda code: chr(int(code[1], 16)), str(value))


def _table(rows: list[Row], wanted: str | None) -> Table:
    """Cut off the empty columns on the left, and find the header."""
    margin = min(next(at for at in range(len(row.cells)) if row.cell(at)) for row in rows)
    rows = [row._replace(cells=row.cells[margin:]) for row in rows]
    # A sheet has no quotes, so "# " starts a comment there, and any other # is part of a name.
    rows = [row._replace(is_quoted=not row.cell(0).startswith("# ")) for row in rows]
    header = find_header([row for row in rows if not row.is_comment()][:MOST_TITLE_ROWS], wanted)
    if header is None:
        return Table(None, rows)
    index = rows.index(header)
    return Table(header, rows[index + 1 :], rows[:index])
