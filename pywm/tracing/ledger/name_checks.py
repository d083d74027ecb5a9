"""A list of recipients held against the ledger, to catch slips before they become evidence."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from difflib import get_close_matches

from pywm.base.errors import InputError
from pywm.base.text import Remark, count, listed
from pywm.tracing.ledger.records import Entry
from pywm.tracing.recipients import Recipient

_LEGAL_FORM = re.compile(
    r"\b(ltd|limited|inc|incorporated|corp|corporation|co|llc|plc|gmbh|ag|sa|bv)\W*$"
)
_LIKENESS = 0.85


class CheckedNames:
    """Who on a list is new, and who is known."""

    def __init__(self, people: Iterable[Recipient], entries: Sequence[Entry]) -> None:
        self.notes: list[str] = []
        self.people: list[Recipient] = []
        """Under their present names, and with their last details where none were given."""
        self.known: dict[str, Entry] = {}
        by_name = {name: entry for entry in entries for name in entry.former_names}
        by_name |= {entry.recipient: entry for entry in entries}
        for person in people:
            entry = by_name.get(person.name)
            self.people.append(self._recognise(person, entry) if entry else person)
        self.new = [name for name, _ in self.people if name not in self.known]
        if self.new:
            self.notes.append(
                Remark(f"{count(len(self.new), 'new recipient')}: {listed(self.new)}")
            )
            self.notes += _near_misses(self.new, by_name)

    def _recognise(self, person: Recipient, entry: Entry) -> Recipient:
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


def _near_misses(new: Iterable[str], old: Iterable[str]) -> Iterator[str]:
    buckets: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for name in old:
        for bucket in _buckets(core := _core(name)):
            buckets[bucket][core] = name
    for name in new:
        core = _core(name)
        rivals = dict(pair for bucket in _buckets(core) for pair in buckets[bucket].items())
        for close in get_close_matches(core, rivals, 1, _LIKENESS):
            yield (
                f'"{name}" is new, but nearly "{rivals[close]}"; they count as two recipients. '
                "If they are one, use the old spelling, or `pywm ledger rename` it first"
            )


def _core(name: str) -> str:
    """Return a name without its case, accents, punctuation and legal form."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    return re.sub(r"\W", "", _LEGAL_FORM.sub("", letters)) or name


def _buckets(core: str) -> tuple[tuple[str, ...], ...]:
    """A slip leaves the start or the end of a name. Other digits make another name: Site 1, 2."""
    digits = re.sub(r"\D", "", core)
    return (digits, core[:2], ""), (digits, "", core[-3:])
