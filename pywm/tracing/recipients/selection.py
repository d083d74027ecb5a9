"""This module takes the recipients out of a table, and skips its comments, totals and footers.

A *summary* is a row that is a total or a footer. A company can be called anything, even "Total", so
a row's wording alone does not make it a summary. The row is skipped only if something else bears
that out, such as figures that add up. Otherwise it is refused, or kept with a warning.

For example, Acme has 5 seats and Globex has 7. A last row "Total, 12" is skipped, because 5 and 7
make 12. A last row "Total, 9" could be a customer or a wrong sum, so the list is refused.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from decimal import Decimal

from pywm.base.errors import InputError
from pywm.base.text import Remark, listed
from pywm.tracing.recipients.names import Recipient
from pywm.tracing.recipients.table import (
    MOST_TITLE_ROWS,
    Row,
    Table,
    find_name_column,
    header_or_recipient,
    is_title,
    no_such_column,
    rank,
)

_LOST_VALUE = re.compile(
    r"#(N/A|REF!|NAME\?|VALUE!|DIV/0!|NUM!|NULL!|SPILL!)|NULL|N/A|n/a|\d{4}-\d\d-\d\d( [\d:]+)?"
    r'|\{(".*)?\}|\[([\d"{].*)?\]|true|false'  # JSON objects, lists and booleans.
)
"""Matches what an export leaves in place of a name: an error, a null, a date or a JSON value."""
_HEADING = re.compile(
    r"(?i).*:|\[\w+s\]|(our |all |new |active |list of )*"
    r"((customer|client|recipient|licensee|account)(s| list)|companies)"
    r"([-,:( ]+(for|as of|in|q[1-4]|\d+)\b.*)?"
)
"""Matches a heading above a list, such as "Send to:", "[customers]" or "Our clients for 2025"."""

_ROWS = "((customer|client|recipient|licensee|account|name|row|record|item|seat|licen[cs]e)s?"
_ROWS += "|companies|entries)"
"""The words for what a total counts, as in "12 customers"."""
_SUM = "(totals?|sum|summe|gesamt|insgesamt|totaal|totale|somme|suma|合計|合计|итого)"
"""The words for a total, in several languages."""
_TOTAL = re.compile(
    rf"\**((grand|sub|overall|gesamt|zwischen)[- ]?)?({_SUM}|count|average|all {_ROWS})"
    rf"( général| (of |number of )?{_ROWS})?( ?[:=].*| \([^)]*\)|[,;]? \(?\d+( {_ROWS})?\)?)?\**"
    rf"|number of {_ROWS}(: ?\d+)?|\(?\d+ {_ROWS}( affected| selected| (in )?total)?\)?\.?"
)
"""Matches the label of a total, such as "grand total", "count: 12" or "(12 rows)"."""
_SUBTOTAL = re.compile(r"grand|sub|zwischen|:")
"""Finds the signs of a total that may stand in the middle of a list, as in "subtotal" or "sum:"."""
_SUM_AMONG_WORDS = re.compile(rf"{_SUM}\b.*|.* {_SUM}")
"""Matches a label that starts or ends with a word for a total, such as "emea total"."""
_FOOTER = re.compile(
    r"(generated|exported|printed|last updated)(:| (on|at|by)\b| \d).*|end of (list|report|file)"
    r"|(source|notes?|filters?): .*|confidential( [-:].*| information.*)?|(©|copyright [©(\d]).*"
    r"|page \d+( of \d+)?"
)
"""Matches the footer of a report, such as "generated on ...", "confidential" or "page 1 of 3"."""
_DATE_OR_PAGE = re.compile(r"\d[-/.]\d\d?[-/.]\d|\d:\d\d|\d,? (\w+ )?20\d\d|\d of \d")
"""Finds a date, a time or a page number such as "1 of 3", which confirms a footer."""
_FIGURE = re.compile(r"-|=.*|([A-Z]{3} |[-+($€£¥ ]*)\d[\d.,' ]*[^\d ]{0,12}")
"""Matches a cell that a row of totals may have: a dash, a formula or an amount such as "$1,200"."""


def recipients_in(
    table: Table, wanted: str | None, notes: list[str]
) -> Iterator[tuple[str, Recipient]]:
    """Yield each recipient with their place, such as "line 3", and add to `notes` on the way."""
    if table.header:
        return _under_header(table.header, table, wanted, notes)
    if wanted or any(len(row.filled()) > 1 for row in table.body):
        raise no_such_column(wanted, table.body[:MOST_TITLE_ROWS])
    return _bare_names(table, notes)


def _bare_names(table: Table, notes: list[str]) -> Iterator[tuple[str, Recipient]]:
    """Yield the recipients of a list without a header. Refuse a name that looks like a title."""
    for index, row in enumerate(_recipient_rows(table.body, 0, notes)):
        name = _name(row, 0)
        is_header = is_title(name) if index == 0 else rank(name) == 0
        if (is_header or _HEADING.fullmatch(name)) and not (index and row.is_quoted):
            raise InputError(
                f'{row.shown()}: looks like a header; remove it, or start the list with "name"'
            )
        yield row.where, Recipient(name)


def _under_header(
    header: Row, table: Table, wanted: str | None, notes: list[str]
) -> Iterator[tuple[str, Recipient]]:
    """Yield the recipients of a table with a header. The other columns become their details."""
    titles = _titles(header, max(len(row.cells) for row in (header, *table.body)))
    column = find_name_column(header, table.body, wanted, notes)
    is_guess = rank(titles[column], wanted) != 0
    above = _without_comments(table.above, notes)
    if not table.is_keyed:
        _check_place(header, column, above, is_guess)
    if above:
        notes.append(Remark(f"skipped above the header: {listed([row.shown() for row in above])}"))
    repeated = [cell.casefold() for cell in header.filled()]
    for row in _recipient_rows(table.body, column, notes):
        if [cell.casefold() for cell in row.filled()] == repeated:
            raise InputError(f"{row.where}: the header is repeated; remove it")
        name = _name(row, column)
        if is_guess and rank(name) is not None:
            raise header_or_recipient(row, name)
        details = dict(zip(titles, (cell.strip() for cell in row.cells), strict=False))
        details.pop(titles[column], None)
        yield row.where, Recipient(name, {title: cell for title, cell in details.items() if cell})


def _titles(header: Row, width: int) -> list[str]:
    """Return the titles of `width` columns, making up any that are blank. Refuse repeats."""
    titles = [header.cell(index) or f"column {index + 1}" for index in range(width)]
    ((title, times),) = Counter(title.casefold() for title in titles).most_common(1)
    if times > 1:
        raise InputError(f'{header.where}: two columns are called "{title}"; rename one')
    return titles


def _check_place(header: Row, column: int, above: list[Row], is_guess: bool) -> None:
    """Refuse a header that may really be a row of data, such as "Acme, Customer".

    Taking such a row for the header would drop it and all the recipients `above` it. `is_guess`
    says that the title in `column` is neither "name" nor the one that the user gave.
    """
    title, filled = header.cell(column), header.filled()
    if len(filled) == 1 and not is_guess:
        is_ambiguous = len(header.cells) == 1 and len(above) > 2
    elif len(filled) == 1:
        is_ambiguous = not all(_HEADING.fullmatch(row.filled()[0]) for row in above)
    else:
        titles = sum(map(is_title, filled))
        is_clear = "name" in title.casefold() or titles > 1
        is_first = filled[0] == title and all(len(row.filled()) < len(filled) for row in above)
        is_ambiguous = is_guess and not (is_clear or is_first)
        if titles == 1:  # A row above may be the real header, with no title for the names.
            is_ambiguous |= any(sum(map(is_title, r.cells)) >= len(filled) for r in above)
    if is_ambiguous:
        raise header_or_recipient(header, title)


def _name(row: Row, column: int) -> str:
    """Return the name in a row, and refuse a value that is unlikely to be meant as a name."""
    name = row.cell(column)
    if "\x1b" in name:
        raise InputError(f"{row.where}: the name holds a terminal's colour codes; remove them")
    if _LOST_VALUE.fullmatch(name):
        raise InputError(
            f'{row.where}: "{name}" is a date, a missing value or not text; correct it'
        )
    if column == 0 and not row.is_quoted and re.match(r"#\D", name):
        raise InputError(
            f'{row.shown()}: could be a comment or a recipient; put a space after "#" for a '
            "comment, or quotes around a name"
        )
    return name


def _without_comments(rows: Sequence[Row], notes: list[str]) -> list[Row]:
    if comments := [row.shown() for row in rows if row.is_comment()]:
        notes.append(Remark(f"skipped as a comment: {listed(comments)}"))
    return [row for row in rows if not row.is_comment()]


def _recipient_rows(body: Sequence[Row], column: int, notes: list[str]) -> list[Row]:
    """Return the rows that name somebody in `column`, and add a note on the others."""
    rows = _without_comments(body, notes)
    end = len(rows)  # Where the totals and footers at the end may start.
    while end and _reads_as_summary(_label(rows[end - 1], column)):
        end -= 1
    kept: list[Row] = []
    skipped = []
    for index, row in enumerate(rows):
        if _is_summary(row, column, kept, is_at_end=index >= end):
            skipped.append(row.shown())
        else:
            kept.append(row)
    bare = [row for row in kept if len(row.filled()) == 1]
    # If only the last row has no details, it may be a footer in words that are not known here.
    odd_last = kept[-1] if len(kept) > 2 and bare == kept[-1:] else None
    for row in kept:
        if row is odd_last or _reads_as_summary(row.cell(column).casefold()):
            notes.append(f"{row.shown()}: taken as a recipient; remove it if it names nobody")
    if skipped:
        notes.append(f"skipped as a total or footer: {listed(skipped)}")
    return kept


def _label(row: Row, column: int) -> str:
    """Return the row's *label*, the text that may show it to be a summary, or "" if it has none.

    The label is the name, if the other cells hold only figures. If the name is empty or a number,
    the label is the row's first filled cell.
    """
    name = row.cell(column)
    if not name or name.isdecimal():
        return next(iter(row.filled()), "").casefold()
    others = [row.cell(at) for at in range(len(row.cells)) if at != column]
    has_only_figures = all(len(cell) < 40 and _FIGURE.fullmatch(cell) for cell in others if cell)
    return name.casefold() if has_only_figures else ""


def _reads_as_summary(label: str) -> bool:
    return bool(_TOTAL.fullmatch(label) or _FOOTER.fullmatch(label))


def _is_summary(row: Row, column: int, above: list[Row], *, is_at_end: bool) -> bool:
    """Tell whether to skip a row as a total or footer. Raise `InputError` if that is unclear.

    `above` are the recipients' rows so far. `is_at_end` says that this row and all below it read as
    summaries. docs/recipients.md has an example of each case.
    """
    label = _label(row, column)
    if not (_reads_as_summary(label) or _SUM_AMONG_WORDS.fullmatch(label)):
        return False
    if not row.cell(column):
        return _reads_as_summary(label)
    is_set_apart = is_at_end and _follows_gap(row, above)
    if _FOOTER.fullmatch(label):
        is_caption = bool(re.search("[:©]", label)) and _lacks_details(row, above)
        return is_set_apart or is_caption or bool(_DATE_OR_PAGE.search(label))
    if _TOTAL.fullmatch(label):
        is_count = str(len(above)) in re.findall(r"\d+", " ".join(row.filled()))
        has_figures_to_match = is_count or _rows_summed(row, above) > 0
        is_borne_out = is_set_apart or has_figures_to_match or _lacks_details(row, above)
        if is_borne_out and (is_at_end or _SUBTOTAL.search(label)):
            return True
        if label.isalpha() and len(row.filled()) == 1 and not is_at_end:
            return False
    elif above and label in (f"{cell.casefold()} total" for cell in above[-1].filled()):
        return True  # A spreadsheet's subtotal, named after the group above it.
    elif _rows_summed(row, above) < 2:
        return False
    raise InputError(
        f"{row.shown()}: could be a total or a recipient; remove it, and stamp for such a "
        "recipient separately, with --to"
    )


def _follows_gap(row: Row, above: list[Row]) -> bool:
    """Tell whether blank rows come before `row`, and nowhere between the rows above."""
    if not above:
        return False
    first, last = above[0].number, above[-1].number
    return last - first == len(above) - 1 and row.number > last + 1


def _lacks_details(row: Row, above: list[Row]) -> bool:
    """Tell whether `row` has fewer filled cells than every row above it."""
    return bool(above) and all(len(other.filled()) > len(row.filled()) for other in above)


def _rows_summed(row: Row, above: list[Row]) -> int:
    """Return how many of the rows just above add up to a figure of `row`, or 0."""
    most = 0
    for column in range(len(row.cells)):
        left, count = _number(row.cell(column)), 0
        while left > 0 and count < len(above):
            count += 1
            left -= _number(above[-count].cell(column))
        if left == 0:
            most = max(most, count)
    return most


def _number(cell: str) -> Decimal:
    """Return the amount in a cell, or 0. "1.234,50 €" and "$1,234.50" give the same number."""
    with_point = re.sub(r",(?=\d\d?\b)", ".", cell[:40])
    digits = re.sub(r"[^\d.]|[.](?=\d{3}(?!\d))", "", with_point)
    return Decimal(digits if re.fullmatch(r"\d+\.?\d*|\.\d+", digits) else 0)
