"""This module compares a list of recipients with the ledger, to catch slips in their names.

Each name gets its own mark. If "Acme Ltd" is later stamped as "ACME Limited", one customer becomes
two recipients. Such a *slip* is found by a similar spelling, or by a detail such as a customer
number that both names have.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

from pywm.base.errors import InputError
from pywm.base.text import Detail, Remark, command_line, count, listed
from pywm.tracing.ledger.records import Entry
from pywm.tracing.recipients import Recipient

_LEGAL_FORM = re.compile(
    r"\b(ltd|limited|inc|incorporated|corp|corporation|co|llc|plc|gmbh|ag|sa|bv)\W*$"
)
"""Matches a legal form at the end of a lower-case name, such as "ltd." or "gmbh"."""
_LIKENESS = 0.85
"""How alike two names must be to suggest a slip, as a ratio of `difflib` from 0 to 1."""
_ID_TITLE = re.compile(
    r"(\b|_)(id|no|nr|ref|account|vat|phone)\W*$|(?-i:I[Dd]$)|number|nummer|#", re.I
)
"""Matches the title of a column of identifiers, such as "VAT", "Order no." or "CustomerID"."""
_EMAIL_OR_CODE = re.compile(r"\S+@\S+|[a-z]+[-_]?\d{3,}")
"""Matches a lower-case value that looks like an identifier: "a@example.com" or "cus-1042"."""
_UNSHARED = 0.75
"""The share of a column's values that must be unique for the column to identify recipients."""


class Slip(NamedTuple):
    """A `Slip` is a new name that probably stands for a recipient whom the ledger has already."""

    old: str
    new: str
    likeness: str
    """The words that link the two names in a message, such as "nearly"."""

    def __str__(self) -> str:
        return f'"{self.new}" is new, but {self.likeness} "{self.old}"'

    def rename_command(self, ledger: Path) -> str:
        """Return the command that gives the known recipient the new name.

        The command fails once the new name is recorded as a recipient of its own.
        """
        return command_line(["pywm", "ledger", "rename", self.old, self.new, "--ledger", ledger])

    def warning(self, ledger: Path, *, dry_run: bool) -> str:
        """Return the warning, with the advice that still works after this kind of run."""
        if dry_run:
            return (
                f"{self}; they would count as two recipients. If they are one, stamp for "
                f'"{self.old}". If "{self.old}" has changed its name, run '
                f"`{self.rename_command(ledger)}` before you stamp"
            )
        return (
            f'{self}; they count as two recipients. If they are one, stamp for "{self.old}" and '
            "send only that copy"
        )


class CheckedNames:
    """A `CheckedNames` sorts the people on a list into new and known ones, and finds slips."""

    def __init__(
        self, people: Iterable[Recipient], entries: Sequence[Entry], *, is_new_ledger: bool = False
    ) -> None:
        self.notes: list[str] = []
        self.people: list[Recipient] = []
        """Everybody on the list, by present name, and with their last details if given none."""
        self.known: dict[str, Entry] = {}
        """The ledger's entries for the people whom it has already, by their present names."""
        by_name = {name: entry for entry in entries for name in entry.former_names}
        by_name |= {entry.recipient: entry for entry in entries}
        for person in people:
            entry = by_name.get(person.name)
            self.people.append(self._recognise(person, entry) if entry else person)
        self.new = [name for name, _ in self.people if name not in self.known]
        """The names that the ledger does not have."""
        self.slips: list[Slip] = []
        """The likely slips, at most one for each new name."""
        if self.new:
            note = f"{count(len(self.new), 'new recipient')}: {listed(self.new)}"
            # A new ledger has a remark of its own, and everybody in it is new.
            self.notes.append(Detail(note) if is_new_ledger else Remark(note))
            slips = [*_near_misses(self.new, by_name), *self._shared_identifiers(entries)]
            self.slips = list({slip.new: slip for slip in slips}.values())

    def _shared_identifiers(self, entries: Sequence[Entry]) -> Iterator[Slip]:
        """Yield a slip for each new name that an id or e-mail address links to a known recipient.

        The new name may be the known recipient's identifier, or the other way round, or both may
        have the same identifier.
        """
        before = _identifiers([Recipient(entry.recipient, entry.details) for entry in entries])
        new_names = {name.casefold(): name for name in self.new}
        for (title, value), owner in before.items():
            if value in new_names:
                yield Slip(owner, new_names[value], f"is the {title} of")

        old_names = {entry.recipient.casefold(): entry.recipient for entry in entries}
        columns = defaultdict(list)
        for (title, value), new in _identifiers(self.people).items():
            if new in self.known:
                continue
            if value in old_names:
                yield Slip(old_names[value], new, f"its {title} is the name of the recipient")
            old = before.get((title, value))
            if old and old not in self.known:
                columns[old, new].append(title)
        for (old, new), titles in columns.items():
            yield Slip(old, new, f"has the same {listed(titles)} as")

    def _recognise(self, person: Recipient, entry: Entry) -> Recipient:
        """Note `person` as known, and return them under their present name with their details.

        This adds a note if the list has a former name, or if a detail has changed.
        """
        name = entry.recipient
        if name in self.known:
            raise InputError(f'"{name}" is listed under a former name too; remove one of them')
        self.known[name] = entry
        if person.name != name:
            self.notes.append(f'"{person.name}" was renamed "{name}", who gets this copy')
        last = entry.copies[-1].details if entry.copies else entry.details
        changes = [
            f"{title} was {entry.details[title]}, is now {value}"
            for title, value in person.details.items()
            if entry.details.get(title, value) != value
        ]
        if changes:
            self.notes.append(
                f'"{name}": {"; ".join(changes)}. Earlier copies keep their details. One name is '
                "one recipient with one mark, so give someone else another name"
            )
        return Recipient(name, person.details or last)


def _identifiers(people: Iterable[Recipient]) -> dict[tuple[str, str], str]:
    """Return the name of the person whom each pair of a column's title and a value identifies.

    A value must be unique in its column. The value or its title must also look like an identifier,
    since among a few customers even a country or a price is unique.
    """
    columns: dict[str, dict[str, str]] = defaultdict(dict)
    for name, details in people:
        for title, value in details.items():
            if re.search("[1-9@]", value):  # This skips fillers such as 0 and n/a.
                columns[title][name] = value.strip().casefold()
    identifiers = {}
    for title, values in columns.items():
        counts = Counter(values.values())
        unique = {name: value for name, value in values.items() if counts[value] == 1}
        if len(unique) >= _UNSHARED * len(values):
            for name, value in unique.items():
                if _ID_TITLE.search(title) or _EMAIL_OR_CODE.fullmatch(value):
                    identifiers[title.casefold(), value] = name
    return identifiers


def _near_misses(new: Iterable[str], by_name: Mapping[str, Entry]) -> Iterator[Slip]:
    """Yield a slip for each new name that is spelled nearly like a present or former name."""
    buckets: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for name in by_name:
        spellings = _spellings(name)
        for bucket in _buckets(spellings[0]):
            buckets[bucket] |= dict.fromkeys(spellings, name)
    for name in new:
        spellings = _spellings(name)
        rivals = dict(pair for bucket in _buckets(spellings[0]) for pair in buckets[bucket].items())
        matches = (get_close_matches(each, rivals, 1, _LIKENESS) for each in spellings)
        for close in next(filter(None, matches), ()):
            spelling = rivals[close]
            old = by_name[spelling].recipient
            former = "" if spelling == old else f' "{spelling}", a former name of'
            yield Slip(old, name, f"nearly{former}")


def _spellings(name: str) -> list[str]:
    """Return a name in lower-case letters and digits: first without its legal form, and then with.

    "Acme, Inc." gives "acme" and "acmeinc". The first matches "ACME Ltd". The second matches a typo
    such as "Acne Inc", which would be too large a share of the short form.
    """
    letters = unicodedata.normalize("NFKD", name.casefold())
    forms = _LEGAL_FORM.sub("", letters), letters
    return list(dict.fromkeys(re.sub(r"\W", "", form) or name for form in forms))


def _buckets(core: str) -> tuple[tuple[str, ...], ...]:
    """Return the two groups in which to look for names that are spelled nearly like `core`.

    Comparing all pairs would be slow, and a typo leaves either the start or the end of a name
    intact. Both groups also require the same digits, since "Site 1" and "Site 2" are different
    recipients.
    """
    digits = re.sub(r"\D", "", core)
    return (digits, core[:2], ""), (digits, "", core[-3:])
