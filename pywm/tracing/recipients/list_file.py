"""Reading a list of recipients: telling its format, decoding it, and splitting CSV or JSON."""

import csv
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from pywm.base import limits
from pywm.base.errors import InputError, LimitExceeded
from pywm.base.text import decode_unicode
from pywm.tracing.recipients.names import Recipient, checked, tidy
from pywm.tracing.recipients.selection import recipients_in
from pywm.tracing.recipients.table import (
    MOST_CELLS,
    MOST_TITLE_ROWS,
    Row,
    Table,
    find_header,
    header_or_recipient,
    no_such_column,
    rank,
)

_ADVICE = "name its code page, as in --encoding cp1251 or cp932, or save the file as UTF-8"

_DELIMITERS = ",;\t|"
_DECLARATION = re.compile(r'(?i)\A((?:\s*+#.*+)*+\s*+)"?sep=([^\w\n" ])"?[,;\t ]*$', re.MULTILINE)
_COMMENT = re.compile(r"\s*(#+ +[^\d\s,;|]|##|//|-- +\w)")
"""Tells a comment before its line is split into cells. "#,Name" and "#1 Plumbing" are none."""

_Lines = list[tuple[int, str]]

_ENVELOPES = ("data", "items", "records", "results", "rows")
# "[Acme] Ltd" is a name. Comments are passed over so that such a file is refused as JSON.
_JSON_OPENING = re.compile(
    r"""(?:\s*+(?:#|//).*+)*+\s*+(?:[\[{][ \t]*+["'\[\]{}\n]|\[.*\]\s*+\Z)"""
)


def read_recipients(
    path: str | Path,
    *,
    name_column: str | None = None,
    encoding: str | None = None,
    tell: Callable[[list[str]], object] | None = None,
) -> list[Recipient]:
    """Read a list in text, CSV, JSON or .xlsx.

    Without `encoding`, text is Unicode or else Windows-1252. `tell` is called with the notes on
    the code page assumed, the column taken and the rows skipped.
    """
    is_csv = Path(path).suffix.lower() in (".csv", ".tsv")
    try:
        with open(path, "rb") as file:
            data = file.read(limits.MODULE_BYTES + 1)
        found, notes = parse_recipients(data, is_csv, name_column, encoding)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    except InputError as error:
        raise error.at(path) from None
    if tell:
        tell([type(note)(f"{path}: {note}") for note in notes])  # A Remark stays one.
    return found


def parse_recipients(
    data: bytes, is_csv: bool = False, name_column: str | None = None, encoding: str | None = None
) -> tuple[list[Recipient], list[str]]:
    """Return the recipients in the content of a list, and the notes on it."""
    notes: list[str] = []
    doubt = None
    if len(data) > limits.MODULE_BYTES:
        raise InputError("too large for a list of names; check the path")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("an .xls file, or one with a password; save it as plain .xlsx or as CSV")
    if data.startswith(b"PK\x03\x04"):
        from pywm.tracing.recipients.workbook import workbook_table  # openpyxl is slow to import.

        table = workbook_table(data, name_column, notes)
    else:
        text, doubt = _decode_as(data, encoding) if encoding else _decode(data)
        text = _cleaned(text)
        if _JSON_OPENING.match(text):
            table = _json_table(text, name_column)
        else:
            table = _text_table(text, name_column, is_csv)
    found = checked(recipients_in(table, name_column, notes))
    if doubt:
        notes.append(f'{doubt}, which gives "{_sample(found)}"; if that is wrong, {_ADVICE}')
    return found, notes


def _decode(data: bytes) -> tuple[str, str | None]:
    """Return the text, and the reason to doubt it if its code page is a guess."""
    try:
        return decode_unicode(data), None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    text = data.decode("cp1252", "replace")
    has_some_utf8 = not data.decode(errors="ignore").isascii()
    if has_some_utf8 or "\0" in text or "\ufffd" in text:
        raise InputError(f"line {line}: neither Unicode nor Windows-1252; {_ADVICE}")
    return text, "not Unicode, so read as Windows-1252"


def _decode_as(data: bytes, encoding: str) -> tuple[str, str | None]:
    """Return the text, and the reason to doubt it if the file is also good UTF-8."""
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f'no text encoding is called "{encoding}"; {_ADVICE}') from None
    except ValueError as error:
        raise InputError(f"not {encoding} text ({error}); {_ADVICE}") from None
    as_utf8 = data.decode(errors="replace")
    is_utf8 = text != as_utf8 and "\ufffd" not in as_utf8 and not data.isascii()
    return text.lstrip("\ufeff"), f"looks like UTF-8, but read as {encoding}" if is_utf8 else None


def _sample(recipients: list[Recipient]) -> str:
    """Return a name, or else a detail, that a wrong code page would garble."""
    values = [name for name, _ in recipients]
    values += [value for _, details in recipients for value in details.values()]
    return next((value for value in values if not value.isascii()), values[0])[:60]


def _cleaned(text: str) -> str:
    if re.match(r"(?i)\s*(%PDF-|\{\\rtf|<(\?xml|!doctype|html|table)\b)", text):
        raise InputError("not a list of names in text; save it as CSV")
    # Python's csv module writes "\r\r\n" to a file that is opened as text on Windows.
    text = re.sub(r"(?<!\r)\r+\n", "\n", text).replace("\r", "\n")
    text = text.rstrip("\x1a")  # The end-of-file mark of DOS.
    return re.sub(r"(?m)^```\w*$", "", text)  # The fence around a list pasted from Markdown.


def _text_table(text: str, wanted: str | None, is_csv: bool) -> Table:
    declaration = _DECLARATION.match(text)  # Excel's "sep=;"
    declared = declaration[2] if declaration else ""
    lines = list(enumerate(_DECLARATION.sub(r"\1", text).split("\n"), start=1))
    # In a CSV file, a comma splits cells unless another separator is declared.
    is_csv = declared == "," if declared else is_csv

    # The header decides the separator, so each of the first lines is split in every way.
    content = [(number, line) for number, line in _not_blank(lines) if not _COMMENT.match(line)]
    top = content[:MOST_TITLE_ROWS]
    readings = {delimiter: _loose_rows(top, delimiter) for delimiter in declared + _DELIMITERS}
    candidates = sorted(chain(*readings.values()), key=lambda row: row.number)
    header = find_header(candidates, wanted)
    if header is None and wanted:
        raise no_such_column(wanted, candidates)
    if header is None:
        return Table(None, list(_names(lines, is_csv, declared)))

    delimiter = next(delimiter for delimiter, rows in readings.items() if header in rows)
    above, below = _loose_rows(lines[: header.number - 1], delimiter), lines[header.number :]
    if len(header.cells) > 1:
        return Table(header, list(_body(below, header, delimiter)), above)
    if not is_csv and sum(not row.is_comment() for row in above) > 1:
        raise header_or_recipient(header, header.cell(0))
    return Table(header, list(_names(below, is_csv, declared)), above)


def _loose_rows(lines: _Lines, delimiter: str) -> list[Row]:
    """Split each line on its own, and forgive its quotes."""
    return [row for line in _not_blank(lines) for row in _rows([line], delimiter, strict=False)]


def _not_blank(lines: _Lines) -> _Lines:
    return [(number, line) for number, line in lines if tidy(line).strip(f'{_DELIMITERS}" ')]


def _rows(lines: _Lines, delimiter: str, strict: bool = True) -> Iterator[Row]:
    rest = iter(lines)
    for number, line in rest:
        if _COMMENT.match(line):
            yield _comment(number, line)
            continue
        # The reader takes further lines only while a quoted cell is open.
        record = (f"{text}\n" for _, text in chain([(number, line)], rest))
        reader = csv.reader(record, delimiter=delimiter, skipinitialspace=True, strict=strict)
        try:
            row = Row(number, next(reader), is_quoted=line.lstrip().startswith('"'))
        except csv.Error as error:
            raise InputError(f"line {number}: not valid CSV ({error}); check its quotes") from None
        if row.filled():
            yield row


def _comment(number: int, line: str) -> Row:
    return Row(number, [re.sub(r"^\s*#+\s*", "# ", line)])


def _body(lines: _Lines, header: Row, delimiter: str) -> Iterator[Row]:
    padding = re.compile(f'" +(?={re.escape(delimiter)}|$)')  # Strict CSV forbids it.
    for row in _rows([(number, padding.sub('"', line)) for number, line in lines], delimiter):
        if any(map(tidy, row.cells[len(header.cells) :])):
            raise InputError(
                f"{row.where}: more cells than the header has; put quotes around any value "
                f"that holds {delimiter!r}"
            )
        if len(row.cells) == 1 and not row.is_comment() and re.search("[;\t|]", row.cells[0]):
            raise InputError(f"{row.where}: separated differently from above; use {delimiter!r}")
        yield row


def _names(lines: _Lines, is_csv: bool, declared: str) -> Iterator[Row]:
    """Read one name a line. A comma and a space, as in "Acme, Inc.", can be part of a name."""
    columns = r"[\t;,]" if is_csv else r"\t|[;,]\S"
    if declared:
        columns += f"|{re.escape(declared)}"
    for number, line in _not_blank(lines):
        name = line.strip().rstrip(f",;{declared}")
        row = Row(number, [name])
        if _COMMENT.match(line):
            row = _comment(number, name)
        elif re.fullmatch(r'"([^"]|"")*"', name):
            row = Row(number, [name[1:-1].replace('""', '"')], is_quoted=True)
        elif re.search(columns, name) and not row.is_comment():
            raise InputError(
                f'line {number}: looks like several columns, but none is called "name"; '
                "give --name-column, add such a header, or put quotes around the name"
            )
        elif re.search(r'^[-*•;] +\w|\w\s+#\s+[^\d\s]|^"[^"]*$', name):
            raise InputError(
                f"line {number}: has a bullet, an open quote or a comment beside the name; remove "
                "that, or put the name on one line in quotes"
            )
        yield row


def _json_table(text: str, wanted: str | None) -> Table:
    try:
        items = _list_in(json.loads(text, object_pairs_hook=_json_object))
        json.dumps(items, ensure_ascii=False).encode()  # Half a surrogate pair cannot be stored.
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: not valid JSON ({error.msg}); correct it") from None
    except (RecursionError, ValueError):
        raise InputError("JSON with broken text, or too deep or long; save it as CSV") from None
    kind = dict if items and isinstance(items[0], dict) else str
    for number, item in enumerate(items, start=1):
        if not isinstance(item, kind):
            raise InputError(f"item {number}: a JSON list holds only quoted names, or only objects")
    if kind is str:
        rows = [_json_row(number, [name]) for number, name in enumerate(items, start=1)]
        has_title = rows and rank(items[0], wanted) is not None
        return Table(rows[0], rows[1:]) if has_title else Table(None, rows)
    keys = list(dict.fromkeys(key for item in items for key in item))
    if len(keys) * len(items) > MOST_CELLS:
        raise LimitExceeded(f"more than {MOST_CELLS:,} values; keep only the names")
    rows = [
        _json_row(at, [item.get(key) for key in keys]) for at, item in enumerate(items, start=1)
    ]
    return Table(_json_row(1, keys), rows, is_keyed=True)


def _json_object(pairs: list[tuple[str, object]]) -> dict[str, object]:
    for key, times in Counter(key for key, _ in pairs).items():
        if times > 1:
            raise InputError(f'an object has "{key}" twice; remove one')
    return dict(pairs)


def _list_in(value: Any) -> list[Any]:
    """Return the list, which may lie under a key such as "data" or "customers"."""
    candidates = [value]
    if isinstance(value, dict):
        candidates = [value[key] for key in value if key in _ENVELOPES or rank(key) is not None]
    lists = [candidate for candidate in candidates if isinstance(candidate, list)]
    if len(lists) != 1:
        raise InputError('not one JSON list; write ["A", "B"] or [{"name": "A"}, {"name": "B"}]')
    return lists[0]


def _json_row(number: int, values: list[Any]) -> Row:
    return Row(number, list(map(_json_cell, values)), is_quoted=True, counted_as="item")


def _json_cell(value: object) -> str:
    if value is None:
        return ""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
