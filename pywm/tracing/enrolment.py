"""What `stamp` asks of a ledger before it writes: who is new, and whose mark is there already."""

from collections.abc import Iterable, Iterator
from io import BytesIO
from pathlib import Path

from pywm.base.arguments import quiet
from pywm.base.errors import InputError, UsageError
from pywm.base.folders import sha256
from pywm.base.key import Key
from pywm.base.limits import MIB
from pywm.base.text import Remark, count, listed
from pywm.base.threshold import Threshold
from pywm.carriers.protocol import Wanted
from pywm.containers.releases.release import Release
from pywm.containers.unpacking import Binary, Bytecode, Found, unpack, unpack_stream
from pywm.cpython import versions
from pywm.cpython.pyc import is_bytecode
from pywm.tracing.joined_ledgers import JoinedLedgers
from pywm.tracing.ledger import store
from pywm.tracing.ledger.name_checks import CheckedNames
from pywm.tracing.ledger.records import W_BITS, Contents, Entry, new_ledger_id, w_for
from pywm.tracing.matching import find_matches
from pywm.tracing.recipients import Recipient, checked
from pywm.watermark.build import Build
from pywm.watermark.evidence import Evidence, Mark
from pywm.watermark.scan import Scan, contents, scan, scan_found, unpack_member

_OVERLAP_BYTES = 100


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
        self.notes += [successor.warning(path) for successor in self.names.successors]
        self.people = {self._w_of(person.name): person for person in self.names.people}
        self.recipients = len(self.ledger.entries) + len(self.names.new)
        """How many the ledger will hold."""

    def enrol(self) -> None:
        """Commit each w before any copy can carry it. Another run may make the ledger first."""
        with store.Ledger(self.ledger.path, self.key, new_id=self.ledger.id) as ledger:
            self.people = ledger.enrol(self.people.values())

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


def scan_input(build: Build, libraries: Iterable[Path], jobs: int) -> Scan:
    """Search all that will ship: the modules, the other files, and a program's libraries."""
    release = build.release

    def everything() -> Iterator[Found]:
        for name in release.sizes:
            module = build.surveyed.get(name)
            if module and not module.error:
                yield from unpack_stream(release.location(name), BytesIO(module.data))
            # PyInstaller's standard library takes long to search, and is nobody's copy.
            elif name != "base_library.zip":
                yield from unpack_member(release, name)
            # A string counts even in a comment, or in a file that a leak may wrap otherwise.
            if name not in release.compiled:
                yield Binary(release.location(name), _chunks(release, name))
        for path in (*release.other_modules(), *libraries):
            yield from unpack(str(path))

    return scan_found(everything(), Wanted(sites=True), jobs)


def _chunks(release: Release, name: str) -> Iterator[bytes]:
    """Yield a member in parts that overlap, so that no string is cut."""
    with release.open(name) as member:
        chunk = b""
        while more := member.read(MIB):
            yield (chunk := chunk[-_OVERLAP_BYTES:] + more)


def earlier_recipients(
    build: Build, found: Scan, ledger: Contents, *, allowed: bool
) -> tuple[tuple[int, ...], list[str]]:
    """Return each w that was `found` in the input, and notes. Unless `allowed`, refuse any."""
    assert build.key
    ledgers = JoinedLedgers([ledger], build.key)
    evidence = Evidence(found, build.key, len(ledgers.entries), threshold=build.threshold)
    earlier: dict[int, tuple[str, Mark]] = {}
    notes: list[str] = []
    for mark, counts in find_matches(evidence, ledgers).matched:
        name = f'"{ledgers.entries[mark.w].recipient}"'
        if evidence.is_certain(mark.w, counts._replace(files=[])) or mark.w in evidence.opened:
            earlier[mark.w] = name, mark
        else:  # Scattered files are no resold copy, and `trace` will not hold them against anybody.
            notes.append(
                f"{listed(mark.branches.files, 3)}: came from the copy for {name}; where they ship "
                "unchanged, they will count against nobody"
            )
    for w in evidence.opened:
        if w.bit_length() == W_BITS and w not in earlier:
            earlier[w] = f"a recipient in another ledger (w = {w})", evidence.blind_mark(w)

    if earlier and not allowed:
        name, mark = next(iter(earlier.values()))
        raise InputError(
            f"{_location(mark) or build.release.path}: carries the mark of {name}, and so would "
            "these copies; stamp an unmarked input, or pass --allow-marked if they resell it"
        )
    names = [name for name, _ in earlier.values()]
    if names:
        notes.append(Remark(f"recording that these copies are made from that of {listed(names)}"))
    elif found.pieces and not evidence.opened:
        notes.append(
            f"{found.pieces[0].location}: holds pieces that this key does not read; if it is a "
            "copy made under an earlier key, trace with both ledgers"
        )
    notes += _note_on_compiled_input(build, found, names)
    if found.unreadable:
        gaps = [f"{location} ({reason})" for location, reason in found.unreadable]
        notes.append(Remark(f"not searched for earlier marks: {listed(gaps, 3)}"))
    return tuple(earlier), notes


def _note_on_compiled_input(build: Build, found: Scan, earlier: list[str]) -> Iterator[str]:
    compiled = sorted(filter(is_bytecode, build.shipping.markable))
    if compiled and build.options["carrier"] != "graphs":
        whose = f"the branch mark of {listed(earlier)}" if earlier else "any earlier branch mark"
        note = (
            f"{count(len(compiled), 'module')} came as .pyc ({listed(compiled, 3)}), which will "
            f"keep {whose} and get none for these recipients; stamp the source to have that"
        )
        if found.graphs and not earlier:
            note += ", and if a build hook marked them, build again with PYWM_UNMARKED=1"
        yield note if earlier or found.graphs else Remark(note)


def _location(mark: Mark) -> str | None:
    return next((evidence.location for evidence in mark.pieces or mark.weighed), None)
