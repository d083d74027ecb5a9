"""Lists of recipients, as people and spreadsheets save them."""

import csv
import hashlib
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from pywm import limits
from pywm.errors import InputError
from pywm.text import decode_unicode

_DELIMITERS = ",;\t|"
_MOST_TITLE_ROWS = 10
_OTHER_HEADER = re.compile(
    r"(?i)(client|company|customer|recipient|e-?mail|full|id)s?([ _]?names?)?|names|companies"
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060"))

_Row = tuple[int, list[str]]
"""The line on which a row starts, and its cells."""


class Recipient(NamedTuple):
    name: str
    details: Mapping[str, str] = MappingProxyType({})


def folder_name(name: str) -> str:
    """Return a name that is safe on any file system, and that no other recipient shares."""
    unaccented = unicodedata.normalize("NFKD", name.casefold()).encode("ascii", "ignore").decode()
    readable = re.sub("[^a-z0-9]+", "-", unaccented)[:40].strip("-") or "recipient"
    return f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:10]}"


def checked(recipients: Iterable[tuple[str, Recipient]]) -> list[Recipient]:
    """Tidy names, and refuse empty and repeated ones. Each comes with where it was given."""
    result: dict[str, tuple[str, Recipient]] = {}
    for where, recipient in recipients:
        name = _tidy(recipient.name)
        if not name:
            raise InputError(f"{where}: the name is empty; fill it in or remove it")
        if re.search("[\0\ud800-\udfff]", name):
            raise InputError(f"{where}: the name is not valid text; type it again")
        if name in result:
            raise InputError(
                f'{where}: "{name}" repeats {result[name][0]}; remove one or tell them apart'
            )
        result[name] = where, recipient._replace(name=name)
    if not result:
        raise InputError("no recipients; give at least one name")
    return [recipient for _, recipient in result.values()]


def read_recipients(path: str | Path) -> list[Recipient]:
    """Read one name a line, or a table with a `name` column."""
    try:
        with open(path, "rb") as file:
            data = file.read(limits.MODULE_BYTES + 1)
        return parse_recipients(data, is_table=Path(path).suffix.lower() in (".csv", ".tsv"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    except InputError as error:
        raise error.at(path) from None


def parse_recipients(data: bytes, *, is_table: bool = False) -> list[Recipient]:
    text = re.sub("\r+\n|\r", "\n", _decode(data)).rstrip("\x1a")
    text = re.sub(r"(?m)^```\w*$", "", text)  # The fence around a list pasted from Markdown.
    headers = [
        (*header, delimiter) for delimiter in _DELIMITERS if (header := _header(text, delimiter))
    ]
    if not headers:
        for line, first in _lines(text)[:1]:
            if _OTHER_HEADER.fullmatch(_tidy(first).strip('":')):
                raise InputError(f'line {line}: looks like a header; call it "name", or remove it')
        return checked(_names(_lines(text), is_table))
    line, cells, delimiter = min(headers, key=lambda header: (header[0], -len(header[1])))
    if len(cells) > 1:
        return checked(_table(text, line, cells, delimiter))
    lines = _lines(text)
    if sum(number < line for number, _ in lines) > (2 if is_table else 1):
        raise InputError(
            f'line {line}: "name" could be a header or a recipient; put it first or remove it'
        )
    return checked(_names([each for each in lines if each[0] > line], is_table))


def _decode(data: bytes) -> str:
    if len(data) > limits.MODULE_BYTES or data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("not a list of names in text; save it as CSV")
    try:
        return decode_unicode(data)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    # Some valid multi-byte UTF-8 beside the invalid means two encodings, not a legacy one.
    if b"\0" not in data and data.decode(errors="ignore").isascii():
        text = data.decode("cp1252", "replace")
        if "\ufffd" not in text:
            return text
    raise InputError(f"line {line}: neither Unicode nor Windows-1252; save the file as UTF-8")


def _tidy(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cell).translate(_INVISIBLE).split())


def _rows(text: str, delimiter: str, first_line: int = 1, strict: bool = True) -> Iterator[_Row]:
    rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = first_line
    try:
        for cells in rows:
            if any(map(_tidy, cells)):
                yield line, cells
            line = first_line + rows.line_num
    except csv.Error as error:
        raise InputError(f"line {line}: not valid CSV ({error}); check its quotes") from None


def _header(text: str, delimiter: str) -> _Row | None:
    for number, line in _lines(text)[:_MOST_TITLE_ROWS]:
        for _, cells in _rows(line, delimiter, number, strict=False):
            if "name" in (_tidy(cell).casefold() for cell in cells):
                return number, cells
    return None


def _lines(text: str) -> list[tuple[int, str]]:
    lines = enumerate(text.split("\n"), start=1)
    return [(number, line) for number, line in lines if _tidy(line).strip(f'{_DELIMITERS}" ')]


def _table(
    text: str, header_line: int, header: list[str], delimiter: str
) -> Iterator[tuple[str, Recipient]]:
    titles = [_tidy(cell) or f"column {index}" for index, cell in enumerate(header, start=1)]
    folded = [title.casefold() for title in titles]
    if len(set(folded)) < len(folded):
        repeated = next(title for title in folded if folded.count(title) > 1)
        raise InputError(f'line {header_line}: two columns are called "{repeated}"; rename one')
    body = "\n".join(text.split("\n")[header_line:])
    body = re.sub(f'" +(?={re.escape(delimiter)}|$)', '"', body, flags=re.MULTILINE)
    for line, cells in _rows(body, delimiter, header_line + 1):
        if any(map(_tidy, cells[len(titles) :])):
            raise InputError(
                f"line {line}: more cells than the header has; put quotes around any value "
                f"that holds {delimiter!r}"
            )
        if [_tidy(cell).casefold() for cell in cells] == [_tidy(c).casefold() for c in header]:
            raise InputError(f"line {line}: the header is repeated; remove it")
        if len(cells) == 1 and any(other in cells[0] for other in ";\t|"):
            raise InputError(
                f"line {line}: separated differently from the header; use {delimiter!r}"
            )
        row = dict(zip(titles, (cell.strip() for cell in cells), strict=False))
        name = row.pop(titles[folded.index("name")], "")
        yield f"line {line}", Recipient(name, {title: cell for title, cell in row.items() if cell})


def _names(lines: list[tuple[int, str]], is_table: bool) -> Iterator[tuple[str, Recipient]]:
    """Read one name a line. A comma and a space, as in "Acme, Inc.", can be part of a name."""
    for number, line in lines:
        name = line.strip().rstrip(",;")
        if quoted := re.fullmatch(r'"((?:[^"]|"")*)"', name):
            name = quoted[1].replace('""', '"')
        elif re.search(r"[\t;,]" if is_table else r"\t|[;,]\S", name):
            raise InputError(
                f'line {number}: looks like several columns, but none is called "name"; '
                "add such a header, or put quotes around the name"
            )
        yield f"line {number}", Recipient(name)
