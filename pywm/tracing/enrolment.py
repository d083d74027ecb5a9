"""What `stamp` asks of a ledger before it writes: who is new, and whose copies it may replace."""

from collections.abc import Iterable
from pathlib import Path

from pywm.base.arguments import quiet
from pywm.base.errors import InputError, UsageError
from pywm.base.folders import sha256
from pywm.base.key import Key
from pywm.base.text import Remark
from pywm.base.threshold import Threshold
from pywm.carriers.protocol import Wanted
from pywm.containers.unpacking import Bytecode
from pywm.cpython import versions
from pywm.tracing.ledger import store
from pywm.tracing.ledger.name_checks import CheckedNames
from pywm.tracing.ledger.records import Contents, Entry, new_ledger_id, w_for
from pywm.tracing.recipients import Recipient, checked
from pywm.watermark.evidence import Evidence
from pywm.watermark.scan import contents, scan


class Enrolment:
    """Recipients who are to get a copy, and the ledger that is to record it."""

    def __init__(self, recipients: Iterable[str | Recipient], path: Path, key: Key) -> None:
        self.key = key
        people = _checked(recipients, key)
        self.notes: list[str] = []
        if store.exists(path):
            with store.Ledger(path, key) as existing:
                self.ledger = existing.read()
        else:
            self.ledger = Contents(path, key.fingerprint, new_ledger_id())
            self.notes.append(Remark(f"{path} is a new ledger"))
        if not self.ledger.is_authenticated:
            self.notes.append(Remark(f"{path}: {store.UNTAGGED}"))
        self.names = CheckedNames(people, self.ledger.entries)
        if self.ledger.edited_names.intersection(["", *self.names.new]):
            store.refuse_edits(self.ledger)
        self.notes += [*self.ledger.warnings, *self.names.notes]
        self.notes += [slip.warning(path) for slip in self.names.slips]
        self.people = {self._w_of(person.name): person for person in self.names.people}
        self.recipients = len(self.ledger.entries) + len(self.names.new)
        """How many the ledger will hold."""

    def create_ledger(self) -> None:
        """Make the ledger, with nobody in it, unless it exists."""
        with store.Ledger(self.ledger.path, self.key, new_id=self.ledger.id):
            pass

    def enrol(self) -> None:
        """Commit each w before any copy can carry it. Another run may make the ledger first."""
        with store.Ledger(self.ledger.path, self.key, new_id=self.ledger.id) as ledger:
            self.people = ledger.enrol(self.people.values())

    def with_known_details(self, person: Recipient) -> Recipient:
        """Return a recipient who was given by name alone with the details that the ledger has."""
        known = self.names.known.get(person.name)
        return Recipient(person.name, known.details) if known and not person.details else person

    def check_replaceable(self, path: Path, name: str, threshold: Threshold) -> None:
        """Refuse to replace a copy, unless it has this recipient's mark and is for this Python."""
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
        """Another run may have delivered this copy since the ledger was read."""
        if not store.exists(self.ledger.path):
            return None
        with store.Ledger(self.ledger.path, self.key) as ledger:
            return next((entry for entry in ledger.read().entries if entry.recipient == name), None)

    def _w_of(self, name: str) -> int:
        known = self.names.known.get(name)
        return known.w if known else w_for(name, self.ledger.id, self.key)


def _checked(recipients: Iterable[str | Recipient], key: Key) -> list[Recipient]:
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
    if sha256(path) in {copy.output_sha256 for copy in entry.copies}:
        return True
    try:
        evidence = Evidence(scan(path, Wanted(sites=True), 1, quiet), key, threshold=threshold)
    except InputError:
        return False
    return evidence.is_certain(entry.w, evidence.sites.counts())


def _other_python(path: Path) -> str | None:
    """Return the version of the copy's first module, if that is not the running one."""
    for found in contents(path):
        if isinstance(found, Bytecode) and "__pycache__" not in found.location:
            name = versions.SUPPORTED.get(int.from_bytes(found.data[:2], "little"))
            return None if name == versions.running().name else name
    return None
