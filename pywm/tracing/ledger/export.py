"""This module exports a ledger as a flat table in CSV or JSON, with one row for each copy."""

import csv
import io
import json
from collections.abc import Sequence
from typing import Any

from pywm.base.text import printable
from pywm.tracing.ledger.records import Copy, Entry

Row = dict[str, Any]

_COPY_COLUMNS = ["product", "version", "input_sha256", "output_sha256", "python", "time"]
_COLUMNS = ["recipient", "w", *_COPY_COLUMNS, "key_fingerprint"]
_LATER_COLUMNS = ["made_for", "former_names", "made_from", "form"]
"""The columns that later versions added. In CSV they come last, after the recipients' details."""


def rows(entries: Sequence[Entry]) -> list[Row]:
    """Return a row for each copy. A recipient with no finished copy gets a row with empty cells."""
    names = {entry.w: entry.recipient for entry in entries}
    return [
        {
            "recipient": entry.recipient,
            "w": entry.w,
            **{column: getattr(copy, column) for column in _COPY_COLUMNS},
            "key_fingerprint": entry.key_fingerprint,
            "details": copy.details,
            "made_for": copy.made_for,
            "former_names": entry.former_names,
            "made_from": [names.get(w, str(w)) for w in copy.made_from],
            "form": copy.form,
        }
        for entry in entries
        for copy in entry.copies or [Copy("", "", "", "", "", "", details=entry.details)]
    ]


def as_json(table: Sequence[Row]) -> str:
    return json.dumps(table, indent=2) + "\n"


def as_csv(table: Sequence[Row]) -> str:
    """Return the table as CSV, with a column for each of the recipients' details.

    A detail with the title of one of pywm's own columns gets a prefix, as in "details.version".
    """
    kept = list(dict.fromkeys(title for row in table for title in row["details"]))
    own = _COLUMNS + _LATER_COLUMNS
    titles = [f"details.{title}" if title.lower() in own else title for title in kept]
    text = io.StringIO()
    # Quoting every cell keeps `a;=1+1` whole where the list separator is a semicolon.
    writer = csv.writer(text, quoting=csv.QUOTE_ALL)
    writer.writerow(map(_as_text, _COLUMNS + titles + _LATER_COLUMNS))
    for row in table:
        cells = [row[column] for column in _COLUMNS] + [row["details"].get(k, "") for k in kept]
        cells += [row["made_for"], "; ".join(row["former_names"]), "; ".join(row["made_from"])]
        cells.append(row["form"])
        writer.writerow(map(_as_text, cells))
    return text.getvalue()


def _as_text(cell: object) -> str:
    """Return a cell as printable text that a spreadsheet will not take for a formula.

    A formula can start with =, +, - or @, or with the full-width form of one of them.
    """
    text = printable(cell)
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@\uff1d\uff0b\uff0d\uff20")) else text
