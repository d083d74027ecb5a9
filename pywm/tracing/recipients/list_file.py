"""This module reads a list of recipients: it tells the format, decodes the text and splits it.

The result is a `Table`, from which `selection.py` takes the names. `wanted` is always the title
that --name-column gives, or None.
"""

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
from pywm.base.text import decode_unicode, reworded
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
"""Matches Excel's declaration of the separator, such as "sep=;", at the top of a file.

Group 1 is any comments and blank lines before the declaration. Group 2 is the separator.
"""
_COMMENT = re.compile(r"\s*(#+ +[^\d\s,;|]|##|//|-- +\w)")
"""Matches a line that is a comment, such as "# old customers", before it is split into cells.

"#,Name" and "#1 Plumbing" are not comments.
"""

_Lines = list[tuple[int, str]]
"""Lines of text, each after its line number."""

_ENVELOPES = ("data", "items", "records", "results", "rows")
"""The keys under which a JSON object may hold the list, besides titles such as "customers"."""
_JSON_OPENING = re.compile(
    r"""(?:\s*+(?:#|//).*+)*+\s*+(?:[\[{][ \t]*+["'\[\]{}\n]|\[.*\]\s*+\Z)"""
)
"""Matches the start of a text that is meant as JSON. A name such as "[Acme] Ltd" does not match.

Leading comments are passed over, so that JSON with comments is refused and not read as names.
"""


def read_recipients(
    path: str | Path,
    *,
    name_column: str | None = None,
    encoding: str | None = None,
    tell: Callable[[list[str]], object] | None = None,
) -> list[Recipient]:
    """Read a list of recipients from a file, to pass to `stamp`.

    The file can be text with one name a line, CSV, JSON or an .xlsx workbook. In a table, one
    column holds the names, and the others become the recipients' details. Comments, totals and
    footers are skipped.

    Args:
        path: The file.
        name_column: The title of the column with the names. By default it is "name", or else a
            title such as "Customer".
        encoding: The encoding of a text file, such as "cp1251". By default the file is read as
            Unicode, or else as Windows-1252.
        tell: Called once with a list of notes, which say what was guessed or skipped: the encoding,
            the column and any rows.

    Returns:
        The recipients, in the order of the file.

    Raises:
        InputError: The file cannot be read, is too large or could be read in two ways, or it has no
            names, an empty name or a name twice.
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
        tell([reworded(note, f"{path}: {note}") for note in notes])
    return found


def parse_recipients(
    data: bytes, is_csv: bool = False, name_column: str | None = None, encoding: str | None = None
) -> tuple[list[Recipient], list[str]]:
    """Return the recipients in the bytes of a list, and notes on what was guessed or skipped.

    `is_csv` says that the file's name ends in .csv or .tsv. A comma then separates cells even in a
    line such as "Acme, Inc.", which would otherwise be one name.
    """
    notes: list[str] = []
    caveat = None
    if len(data) > limits.MODULE_BYTES:
        raise InputError("too large for a list of names; check the path")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("an .xls file, or one with a password; save it as plain .xlsx or as CSV")
    if data.startswith(b"PK\x03\x04"):  # An .xlsx workbook is a zip file.
        from pywm.tracing.recipients.workbook import workbook_table  # openpyxl is slow to import.

        table = workbook_table(data, name_column, notes)
    else:
        text, caveat = _decode_as(data, encoding) if encoding else _decode(data)
        text = _cleaned(text)
        if _JSON_OPENING.match(text):
            table = _json_table(text, name_column)
        else:
            table = _text_table(text, name_column, is_csv)
    found = checked(recipients_in(table, name_column, notes))
    if caveat:
        notes.append(f'{caveat}, which gives "{_sample(found)}"; if that is wrong, {_ADVICE}')
    return found, notes


def _decode(data: bytes) -> tuple[str, str | None]:
    """Decode Unicode or else Windows-1252. Return the text, and a caveat if that was a guess."""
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
    """Decode with `encoding`. Return the text, and a caveat if the file looks like UTF-8."""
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
    """Unify the line ends, and remove stray markers. Refuse PDF, RTF, XML and HTML."""
    if re.match(r"(?i)\s*(%PDF-|\{\\rtf|<(\?xml|!doctype|html|table)\b)", text):
        raise InputError("not a list of names in text; save it as CSV")
    # Python's csv module writes "\r\r\n" to a file that is opened as text on Windows.
    text = re.sub(r"(?<!\r)\r+\n", "\n", text).replace("\r", "\n")
    text = text.rstrip("\x1a")  # The end-of-file mark of DOS.
    return re.sub(r"(?m)^```\w*$", "", text)  # The fence around a list pasted from Markdown.


def _text_table(text: str, wanted: str | None, is_csv: bool) -> Table:
    """Read text as a table: in columns if its header has several, or else as one name a line."""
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
    """Split each line into cells on its own, and tolerate unbalanced quotes."""
    return [row for line in _not_blank(lines) for row in _rows([line], delimiter, strict=False)]


def _not_blank(lines: _Lines) -> _Lines:
    """Return the lines that hold more than white space, separators and quotes."""
    return [(number, line) for number, line in lines if tidy(line).strip(f'{_DELIMITERS}" ')]


def _rows(lines: _Lines, delimiter: str, strict: bool = True) -> Iterator[Row]:
    """Yield the rows of CSV text, except empty ones. A quoted cell may span several lines."""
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
    """Return a comment as a row of one cell, in a form that `Row.is_comment` recognises."""
    return Row(number, [re.sub(r"^\s*#+\s*", "# ", line)])


def _body(lines: _Lines, header: Row, delimiter: str) -> Iterator[Row]:
    """Yield the rows below a header, and refuse a row that does not fit the header's columns."""
    # Strict CSV forbids spaces after a closing quote, so they are removed first.
    padding = re.compile(f'" +(?={re.escape(delimiter)}|$)')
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
    """Yield a row of one cell for each line, and refuse a line that seems to hold more than a name.

    Unless `is_csv`, a comma before a space can be part of a name, as in "Acme, Inc.". `declared` is
    the separator that the file declares, or "".
    """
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
    """Read a JSON list of names, or of objects, as a table. The objects' keys become the header."""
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
    """Return a JSON object as a dict, and refuse one that has a key twice."""
    for key, times in Counter(key for key, _ in pairs).items():
        if times > 1:
            raise InputError(f'an object has "{key}" twice; remove one')
    return dict(pairs)


def _list_in(value: Any) -> list[Any]:
    """Return the list in parsed JSON, which may lie under a key such as "data" or "customers"."""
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
