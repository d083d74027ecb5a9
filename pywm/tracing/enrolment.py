"""`Enrolment` compares the recipients of a `stamp` run with the ledger, and then adds them to it.

To *enrol* a recipient is to record their name and w. A recipient is enrolled once, and keeps that w
for every release.
"""

from collections.abc import Iterable
from pathlib import Path

from pywm.base.arguments import quiet
from pywm.base.errors import InputError, UsageError
from pywm.base.folders import sha256
from pywm.base.key import Key
from pywm.base.text import Remark
from pywm.base.threshold import Threshold
from pywm.carriers.protocol import ScanOptions
from pywm.containers.unpacking import Bytecode
from pywm.cpython import versions
from pywm.tracing.ledger import store
from pywm.tracing.ledger.name_checks import CheckedNames
from pywm.tracing.ledger.records import Contents, Entry, new_ledger_id, w_for
from pywm.tracing.recipients import Recipient, checked
from pywm.watermark.evidence import Evidence
from pywm.watermark.scan import contents, scan


class Enrolment:
    """An `Enrolment` holds the recipients of one run, and the ledger that will record their copies.

    Making one reads the ledger and checks the names. Only `create_ledger` and `enrol` write.
    """

    def __init__(
        self, recipients: Iterable[str | Recipient], path: Path, key: Key, *, dry_run: bool = False
    ) -> None:
        self.key = key
        people = _checked(recipients, key)
        """The recipients of this run, by w."""
        self.notes: list[str] = []
        exists = store.exists(path)
        if exists:
            with store.Ledger(path, key) as existing:
                self.ledger = existing.read()
        else:
            self.ledger = Contents(path, key.fingerprint, new_ledger_id())
            self.notes.append(Remark(f"{path} is a new ledger"))
        if not self.ledger.is_authenticated:
            self.notes.append(Remark(f"{path}: {store.UNTAGGED}"))
        self.names = CheckedNames(people, self.ledger.entries, is_new_ledger=not exists)
        # A recipient whose row was edited looks new. The empty name stands for the whole ledger.
        if self.ledger.edited_names.intersection(["", *self.names.new]):
            store.refuse_edits(self.ledger)
        self.notes += [*self.ledger.warnings, *self.names.notes]
        self.notes += [slip.warning(path, dry_run=dry_run) for slip in self.names.slips]
        self.people = {self._w_of(person.name): person for person in self.names.people}
        self.recipient_count = len(self.ledger.entries) + len(self.names.new)
        """The number of recipients that the ledger will hold after this run."""

    def create_ledger(self) -> None:
        """Make the ledger, with nobody in it, unless it exists."""
        with store.Ledger(self.ledger.path, self.key, new_id=self.ledger.id):
            pass

    def enrol(self) -> None:
        """Add the new recipients to the ledger. Call this before any copy is published.

        This updates `people`. A new recipient's w depends on the ledger's id, so it changes if
        another run has made the ledger in the meantime.
        """
        with store.Ledger(self.ledger.path, self.key, new_id=self.ledger.id) as ledger:
            self.people = ledger.enrol(self.people.values())

    def with_known_details(self, person: Recipient) -> Recipient:
        """Return `person`, with their details from the ledger if they were given by name alone."""
        known = self.names.known.get(person.name)
        return Recipient(person.name, known.details) if known and not person.details else person

    def check_replaceable(self, path: Path, name: str, threshold: Threshold) -> None:
        """Refuse to replace `path`, unless it carries the mark of `name` and is for this Python."""
        if not path.exists() or (path.is_dir() and not any(path.iterdir())):
            return
        entry = self.names.known.get(name) or self._enrolled_meanwhile(name)
        if not entry or not _is_own(path, entry, self.key, threshold):
            problem = f'a copy that does not carry the mark of "{name}" in {self.ledger.path}'
            advice = "check --ledger"
        elif python := _other_python(path):
            problem, advice = f"a copy for Python {python}", "choose another place with -o"
        else:
            return
        raise UsageError(f"{path}: holds {problem}; {advice}, or pass --force to replace it")

    def _enrolled_meanwhile(self, name: str) -> Entry | None:
        """Read the ledger again, and return the entry for `name` if it now has one.

        Another run may have delivered this recipient's copy since the ledger was first read.
        """
        if not store.exists(self.ledger.path):
            return None
        with store.Ledger(self.ledger.path, self.key) as ledger:
            return next((entry for entry in ledger.read().entries if entry.recipient == name), None)

    def _w_of(self, name: str) -> int:
        known = self.names.known.get(name)
        return known.w if known else w_for(name, self.ledger.id, self.key)


def _checked(recipients: Iterable[str | Recipient], key: Key) -> list[Recipient]:
    """Return the recipients with tidy names. Refuse a bad name, and any text that holds the key."""
    given = [recipients] if isinstance(recipients, str) else recipients
    people = checked(
        (f"recipient {index}", Recipient(person) if isinstance(person, str) else person)
        for index, person in enumerate(given, start=1)
    )
    for name, details in people:
        if any(key.occurs_in(cell.encode(errors="replace")) for cell in (name, *details.values())):
            raise UsageError("a recipient's name or details hold the key; take it out")
    return people


def _is_own(path: Path, entry: Entry, key: Key, threshold: Threshold) -> bool:
    """Tell whether `path` is one of the recipient's recorded copies, or else carries their mark."""
    if sha256(path) in {copy.output_sha256 for copy in entry.copies}:
        return True
    try:
        evidence = Evidence(scan(path, ScanOptions(sites=True), 1, quiet), key, threshold=threshold)
    except InputError:
        return False
    return evidence.is_certain(entry.w, evidence.sites.counts())


def _other_python(path: Path) -> str | None:
    """Return the Python version of a copy's first compiled module, unless it is the running one."""
    for found in contents(path):
        if isinstance(found, Bytecode) and "__pycache__" not in found.location:
            name = versions.SUPPORTED.get(int.from_bytes(found.data[:2], "little"))
            return None if name == versions.running().name else name
    return None
