"""What every format of list is read into: rows, a header, and the column with the names.

`wanted` is always the title that --name-column gives.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from pywm.base.errors import InputError
from pywm.base.text import Remark, listed
from pywm.tracing.recipients.names import tidy

MOST_CELLS = 2_000_000
"""In JSON and workbooks, where a few bytes can stand for many empty cells."""

MOST_TITLE_ROWS = 10

_PARTIES = (  # The likeliest to hold the licence come first.
    "recipient|licensee|empfänger|lizenznehmer|destinataire",
    "customer|client|buyer|purchaser|subscriber|kunden?|cliente|klant",
    "company|companies|organi[sz]ation|org|business|institution|firm|firma|firmen|unternehmen"
    "|société|entreprise|empresa|azienda|bedrijf",
    "account|reseller|partner|tenant",
    "contact|person|user|member|employee|student|reviewer|tester",
)
_FORMS = ("({0})(s|['\u2019]s)? ?(full |legal )?names?|name of (the )?({0})", "(end )?({0})s?")
_NAME_TITLES = [
    "name",
    *(form.format(party) for party in _PARTIES for form in _FORMS),
    "(full|legal|display) ?names?|names|nom(bre|e)?|naam|(licensed|sold|bill|ship) to",
]
_OTHER_TITLE = re.compile(
    rf"#|(({'|'.join(_PARTIES)}|contract|order|licen[cs]e|start|end) ?)?"
    "(id|no|nr|number|code|type|key|date|e ?mail( address)?|phone|address)s?"
    "|(first|last|given|family|sur) ?name|contract|licen[cs]e|seats|city|country|region|status"
    "|plan|product|notes?|since|amount"
)


class Row(NamedTuple):
    number: int
    cells: list[str]
    is_quoted: bool = False
    """Whether the first cell is marked as a value, so that a # in it starts no comment."""
    counted_as: str = "line"

    @property
    def where(self) -> str:
        return f"{self.counted_as} {self.number}"

    def cell(self, column: int) -> str:
        return tidy(self.cells[column]) if column < len(self.cells) else ""

    def filled(self) -> list[str]:
        return [text for text in map(tidy, self.cells) if text]

    def shown(self) -> str:
        text = ", ".join(self.filled())
        return f'{self.where} ("{text}")' if len(text) <= 60 else f'{self.where} ("{text[:60]}...")'

    def is_comment(self) -> bool:
        """A rule such as "-----" counts as one."""
        filled = self.filled()
        if all(re.fullmatch(r"[-=_*:+| ]{3,}", cell) for cell in filled):
            return bool(filled)
        is_name = self.is_quoted and len(self.cells) == 1
        return len(filled) == 1 and not is_name and bool(re.match(r"#+( |$)|//|-- ", self.cell(0)))


class Table(NamedTuple):
    header: Row | None
    body: Sequence[Row]
    above: Sequence[Row] = ()
    is_keyed: bool = False
    """Whether the header is made of JSON keys, and so cannot be a row of data."""


def is_title(cell: str) -> bool:
    """Tell whether a cell reads as the title of a column."""
    return rank(cell) is not None or _OTHER_TITLE.fullmatch(_words(cell)) is not None


def rank(cell: str, wanted: str | None = None) -> int | None:
    """Return 0 for `wanted` or else "name", more for less certain titles, and None for others."""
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
    """Return the likeliest header among the first rows, which may be several readings of each."""
    certain = [row for row in rows if any(rank(cell, wanted) == 0 for cell in row.cells)]
    if certain:
        return min(certain, key=lambda row: (row.number, -len(row.cells)))
    likely = [row for row in rows if any(rank(cell, wanted) for cell in row.cells)]
    # "Customers" may be a title above the header, which then has more to say.
    return max(
        likely,
        key=lambda row: (len(row.filled()) > 1, row.number == likely[0].number, len(row.cells)),
        default=None,
    )


def find_name_column(header: Row, body: Sequence[Row], wanted: str | None, notes: list[str]) -> int:
    """Return the column with the likeliest title, passing over any that holds only codes."""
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
    widest = max(rows, key=lambda row: len(row.filled()), default=None)
    found = f"; {widest.where} has {listed(widest.filled())}" if widest else ""
    return InputError(
        f'of the columns, none is called "{wanted or "name"}"{found}; '
        "give the title of the one with the names as --name-column"
    )


def header_or_recipient(row: Row, text: str) -> InputError:
    return InputError(
        f'{row.where}: "{text}" could be a header or a recipient; put the header first, and '
        "give its title as --name-column"
    )


def _words(cell: str) -> str:
    """Reduce "Customer_Name *" and "Name (required):" to their words."""
    text = re.sub(r" ?\([^)]*\)", "", tidy(cell[:100]).casefold())
    return re.sub("[-_. ]+", " ", text).strip(' :*"')


def _holds_codes(body: Sequence[Row], column: int) -> bool:
    cells = [row.cell(column) for row in body if row.cell(column)]
    codes = [cell for cell in cells if re.fullmatch(r"[A-Z]{0,4}[-#]?\d[-\d.]*", cell)]
    return len(codes) > len(cells) / 2
