"""Every format of list is read into a `Table`. This module finds its header and its name column.

A *title* is the text at the head of a column. `wanted` is always the title that --name-column
gives, or None.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from pywm.base.errors import InputError
from pywm.base.text import Remark, listed
from pywm.tracing.recipients.names import tidy

MOST_CELLS = 2_000_000
"""The most cells in a JSON list or a workbook, where a few bytes can stand for many empty cells."""

MOST_TITLE_ROWS = 10
"""The number of rows at the top of a list among which the header is looked for."""

_PARTIES = (
    "recipient|licensee|empfänger|lizenznehmer|destinataire",
    "customer|client|buyer|purchaser|subscriber|kunden?|cliente|klant",
    "company|companies|organi[sz]ation|org|business|institution|firm|firma|firmen|unternehmen"
    "|société|entreprise|empresa|azienda|bedrijf",
    "account|reseller|partner|tenant",
    "contact|person|user|member|employee|student|reviewer|tester",
)
"""The words for a recipient, as patterns. The party likeliest to hold the licence comes first."""
_FORMS = ("({0})(s|['\u2019]s)? ?(full |legal )?names?|name of (the )?({0})", "(end )?({0})s?")
"""The two ways to make a title of a word in `_PARTIES`, as in "customer name" and "customers"."""
_NAME_TITLES = [
    "name",
    *(form.format(party) for party in _PARTIES for form in _FORMS),
    "(full|legal|display) ?names?|names|nom(bre|e)?|naam|(licensed|sold|bill|ship) to",
]
"""Patterns for the title of the column with the names, the likeliest first."""
_OTHER_TITLE = re.compile(
    rf"#|(({'|'.join(_PARTIES)}|contract|order|licen[cs]e|start|end) ?)?"
    "(id|no|nr|number|code|type|key|date|e ?mail( address)?|phone|address)s?"
    "|(first|last|given|family|sur) ?name|contract|licen[cs]e|seats|city|country|region|status"
    "|plan|product|notes?|since|amount"
)
"""Matches the usual titles of other columns, such as "customer id", "email" and "country"."""


class Row(NamedTuple):
    """A `Row` is one line of text, row of a sheet or item of JSON, split into cells."""

    number: int
    """The row's position in the file, counting from 1."""
    cells: list[str]
    is_quoted: bool = False
    """True if the first cell is clearly a value, as in quotes, so that a # in it is no comment."""
    counted_as: str = "line"
    """The word that messages put before `number`, such as "line" or "item"."""

    @property
    def where(self) -> str:
        return f"{self.counted_as} {self.number}"

    def cell(self, column: int) -> str:
        """Return the tidied text in a column, or "" if the row is too short."""
        return tidy(self.cells[column]) if column < len(self.cells) else ""

    def filled(self) -> list[str]:
        """Return the tidied text of the cells that are not empty."""
        return [text for text in map(tidy, self.cells) if text]

    def shown(self) -> str:
        """Return the row's place and the start of its text, for a message."""
        text = ", ".join(self.filled())
        return f'{self.where} ("{text}")' if len(text) <= 60 else f'{self.where} ("{text[:60]}...")'

    def is_comment(self) -> bool:
        """Tell whether the row is a comment, or a ruled line such as "-----"."""
        filled = self.filled()
        if all(re.fullmatch(r"[-=_*:+| ]{3,}", cell) for cell in filled):
            return bool(filled)
        is_name = self.is_quoted and len(self.cells) == 1
        return len(filled) == 1 and not is_name and bool(re.match(r"#+( |$)|//|-- ", self.cell(0)))


class Table(NamedTuple):
    """A `Table` is a list's rows, divided at its header. A list of bare names has no header."""

    header: Row | None
    body: Sequence[Row]
    above: Sequence[Row] = ()
    """The rows above the header, such as the heading of a report."""
    is_keyed: bool = False
    """True if the header is made of JSON keys, and so cannot be a row of data."""


def is_title(cell: str) -> bool:
    """Tell whether a cell reads as the title of a column."""
    return rank(cell) is not None or _OTHER_TITLE.fullmatch(_words(cell)) is not None


def rank(cell: str, wanted: str | None = None) -> int | None:
    """Return how likely a cell is to be the title of the names, where lower is likelier.

    The title `wanted`, or "name" if none is wanted, has rank 0. If none is wanted, other titles are
    guesses with higher ranks: "Customer name" has 4, and "Company" has 7. Any other cell, such as
    "City", gives None.
    """
    if tidy(cell).casefold() == tidy(wanted or "name").casefold():
        return 0
    if wanted:
        return None
    words = _words(cell)
    for place, title in enumerate(_NAME_TITLES, start=1):
        if re.fullmatch(title, words):
            return place
    return None


def find_header(rows: Sequence[Row], wanted: str | None) -> Row | None:
    """Return the row that is likeliest to be the header, or None if no row has a title for names.

    `rows` may hold the same line several times, split at different separators.
    """
    certain = [row for row in rows if any(rank(cell, wanted) == 0 for cell in row.cells)]
    if certain:
        return min(certain, key=lambda row: (row.number, -len(row.cells)))
    likely = [row for row in rows if any(rank(cell, wanted) for cell in row.cells)]
    # A lone "Customers" may be a heading above the real header, so prefer a row of several cells.
    return max(
        likely,
        key=lambda row: (len(row.filled()) > 1, row.number == likely[0].number, len(row.cells)),
        default=None,
    )


def find_name_column(header: Row, body: Sequence[Row], wanted: str | None, notes: list[str]) -> int:
    """Return the index of the column with the names, and add a note if there was a choice.

    This is the column with the likeliest title. A guessed column is passed over if it holds mostly
    codes, as a "Customer" column of customer numbers does.
    """
    ranks = {at: rank(cell, wanted) for at, cell in enumerate(header.cells)}
    likely = sorted((place, at) for at, place in ranks.items() if place is not None)
    if not likely:
        raise no_such_column(wanted, [header])
    columns = [at for place, at in likely if place == 0 or not _holds_codes(body, at)]
    titles = [f'"{header.cell(at)}"' for at in columns or [at for _, at in likely]]
    if not columns:
        raise InputError(
            f"{header.where}: {titles[0]} holds numbers, not names; give --name-column to choose "
            "it or another"
        )
    is_guess = ranks[columns[0]] != 0
    if len(columns) > 1:
        note = f"took the names from {titles[0]}, not {listed(titles[1:])}; --name-column chooses"
        notes.append(note if is_guess else Remark(note))
    elif is_guess:
        notes.append(Remark(f"took the names from {titles[0]}"))
    return columns[0]


def no_such_column(wanted: str | None, rows: Sequence[Row]) -> InputError:
    """Return the error for a list without a column of names. It quotes the widest of `rows`."""
    widest = max(rows, key=lambda row: len(row.filled()), default=None)
    found = f"; {widest.where} has {listed(widest.filled())}" if widest else ""
    return InputError(
        f'of the columns, none is called "{wanted or "name"}"{found}; '
        "give the title of the one with the names as --name-column"
    )


def header_or_recipient(row: Row, text: str) -> InputError:
    """Return the error for a row whose `text` could be a title or a name."""
    return InputError(
        f'{row.where}: "{text}" could be a header or a recipient; put the header first, and '
        "give its title as --name-column"
    )


def _words(cell: str) -> str:
    """Return a title's bare words: "Customer_Name *" gives "customer name".

    Text in parentheses is dropped, as in "Name (required):".
    """
    text = re.sub(r" ?\([^)]*\)", "", tidy(cell[:100]).casefold())
    return re.sub("[-_. ]+", " ", text).strip(' :*"')


def _holds_codes(body: Sequence[Row], column: int) -> bool:
    """Tell whether most values in a column are numbers or codes, such as "1042" or "CU-1042"."""
    cells = [row.cell(column) for row in body if row.cell(column)]
    codes = [cell for cell in cells if re.fullmatch(r"[A-Z]{0,4}[-#]?\d[-\d.]*", cell)]
    return len(codes) > len(cells) / 2
