"""The ledger as a flat table, with one row for each copy."""

import csv
import io
import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, fields
from typing import Any

from pywm.ledger.store import Copy, Entry
from pywm.text import printable

Row = dict[str, Any]

_COLUMNS = ["recipient", "w", *(field.name for field in fields(Copy)), "key_fingerprint"]
_NO_COPY = Copy(*[""] * len(fields(Copy)))


def rows(entries: Iterable[Entry]) -> list[Row]:
    """A recipient whose first copy was never finished still has a row."""
    return [
        {"recipient": entry.recipient, "w": entry.w, **asdict(copy)}
        | {"key_fingerprint": entry.key_fingerprint, "details": entry.details}
        for entry in entries
        for copy in entry.copies or [_NO_COPY]
    ]


def as_json(table: Sequence[Row]) -> str:
    return json.dumps(table, indent=2) + "\n"


def as_csv(table: Sequence[Row]) -> str:
    kept = list(dict.fromkeys(title for row in table for title in row["details"]))
    titles = [f"details.{title}" if title.lower() in _COLUMNS else title for title in kept]
    text = io.StringIO()
    # Quoting every cell keeps `a;=1+1` whole where the list separator is a semicolon.
    writer = csv.writer(text, quoting=csv.QUOTE_ALL)
    writer.writerow(map(_as_text, _COLUMNS + titles))
    for row in table:
        cells = [row[column] for column in _COLUMNS] + [row["details"].get(k, "") for k in kept]
        writer.writerow(map(_as_text, cells))
    return text.getvalue()


def _as_text(cell: object) -> str:
    """Keep a spreadsheet from taking the cell for a formula."""
    text = printable(cell)
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@\uff1d\uff0b\uff0d\uff20")) else text
