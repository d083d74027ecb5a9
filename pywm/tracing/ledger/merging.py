"""This module merges ledgers of one key into one file.

The result is the union of their records, in whatever order they are merged. Recipients are matched
by w, releases by SHA-256, and copies and checkpoints by their tags.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from pywm.base.errors import LedgerError
from pywm.base.key import Key
from pywm.base.staging import staged
from pywm.base.text import Remark
from pywm.tracing.ledger import schema, store, tags
from pywm.tracing.ledger.database import Database
from pywm.tracing.ledger.reading import read_contents
from pywm.tracing.ledger.records import Contents

_ADVICE = "nothing was merged. `pywm trace` takes both ledgers, each with its own --ledger"


class Merged(NamedTuple):
    """A `Merged` is the result of `merge_ledgers`. It says what the ledger gained.

    Attributes:
        recipients: The number of recipients that were added.
        copies: The number of copies that were added.
        checkpoints: The number of checkpoints that were added.
        notes: Warnings and remarks for the user.
    """

    recipients: int
    copies: int
    checkpoints: int
    notes: tuple[str, ...]


class _Names(NamedTuple):
    """A `_Names` holds the present and former names of one recipient in one ledger."""

    present: str
    former: list[tuple[str, str]]
    """Each former name, with the time at which it was replaced."""

    def all(self) -> set[str]:
        return {self.present, *(name for name, _ in self.former)}

    def last_change(self) -> str:
        """Return the time of the latest rename, or "" if there was none."""
        return max((until for _, until in self.former), default="")


def merge(path: Path, others: Sequence[Path], key: Key) -> Merged:
    """Add the records of `others`, which are only read, to the ledger at `path`.

    If that ledger does not exist, it is made with the id of the first of `others`.
    """
    if store.exists(path):
        return _merge_into(path, others, key)
    with _open(others[0], key) as first:
        ledger_id = first.read().id
    with staged(path) as new:
        with store.Ledger(new, key, new_id=ledger_id):
            pass
        merged = _merge_into(new, others, key)
    return merged._replace(notes=(Remark(f"{path} is a new ledger"), *merged.notes))


def _merge_into(path: Path, others: Sequence[Path], key: Key) -> Merged:
    """Add the records of `others` to an existing ledger, in one transaction."""
    tagger = tags.Tagger(key)
    with ExitStack() as stack:
        sources = []
        for other in others:
            with _open(other, key) as ledger:
                source = stack.enter_context(ledger.database.snapshot())
            schema.migrate(source)
            sources.append(source)
        ledger = stack.enter_context(_open(path, key))
        notes = [] if ledger.read().is_authenticated else [f"{path}: {store.UNTAGGED}"]
        with ledger.writing() as target:
            store.refuse_edits(read_contents(target, key), _ADVICE)
            before = _counts(target)
            for source in sources:
                contents = read_contents(source, key)
                store.refuse_edits(contents, _ADVICE)
                if not contents.is_authenticated:
                    tags.authenticate(source, tagger)
                    notes.append(f"{source.path}: its rows were unauthenticated, and now have tags")
                _add_recipients(target, source, tagger)
                _add_copies(target, source, contents, tagger)
                store.add_checkpoints(target, contents.checkpoints, tagger)
            notes += read_contents(target, key).warnings
            recipients, copies, checkpoints = map(int.__sub__, _counts(target), before)
    return Merged(recipients, copies, checkpoints, tuple(notes))


def _open(path: Path, key: Key) -> store.Ledger:
    """Open a ledger, and refuse one of another key with advice that suits a merge."""
    with store.Ledger(path) as ledger:
        if ledger.fingerprint != key.fingerprint:
            problem = f"has another key (fingerprint {ledger.fingerprint})"
            raise LedgerError(f"{path}: {problem}; {_ADVICE} and --key-file")
    return store.Ledger(path, key)


def _counts(database: Database) -> list[int]:
    tables = ("recipients", "copies", "checkpoints")
    return [database.value(f"SELECT count(*) FROM {table}") for table in tables]


def _add_recipients(target: Database, source: Database, tagger: tags.Tagger) -> None:
    """Add the recipients of `source` to `target`, and join the names of those that both have.

    Refuse if the two ledgers give one name to different values of w.
    """
    ours, theirs = _names_by_w(target), _names_by_w(source)
    owners = {name: w for w, names in ours.items() for name in names.all()}
    for w, names in theirs.items():
        for name in names.all():
            if owners.get(name, w) != w:
                raise LedgerError(
                    f'{source.path}: gives "{name}" another mark than the other ledger; {_ADVICE}'
                )
    for name, _, row in tags.recipient_rows(source):
        if row.w not in ours:
            store.add_recipient(target, name, row, tagger)
        before = ours.get(row.w, _Names(name, []))
        after = _joined(before, theirs[row.w])
        if after != before:
            target.execute("DELETE FROM former_names WHERE recipient = ?", [before.present])
            target.execute("UPDATE recipients SET name = ? WHERE w = ?", [after.present, row.w])
            for former, until in after.former:
                target.insert("former_names", recipient=after.present, name=former, until=until)


def _names_by_w(database: Database) -> dict[str, _Names]:
    former = defaultdict(list)
    query = "SELECT recipient, name, until FROM former_names ORDER BY rowid"
    for present, name, until in database.execute(query):
        former[present].append((name, until))
    rows = database.execute("SELECT w, name FROM recipients")
    return {w: _Names(name, former[name]) for w, name in rows}


def _joined(one: _Names, other: _Names) -> _Names:
    """Join two histories of one recipient's names.

    The history with the later rename gives the present name. Every other name becomes a former one.
    """
    older, newer = sorted(
        (one, other), key=lambda names: (names.last_change(), len(names.former), names.present)
    )
    lost = [*older.former, (older.present, newer.last_change())]
    kept = newer.former + [(name, until) for name, until in lost if name not in newer.all()]
    return _Names(newer.present, sorted(kept, key=lambda rename: rename[1]))


def _add_copies(
    target: Database, source: Database, contents: Contents, tagger: tags.Tagger
) -> None:
    """Add the releases and copies that `target` lacks. `contents` is `source` as it was read."""
    for sha256, release in contents.releases.items():
        assert release is not None
        store.add_release(target, release, sha256, tagger)
    known = {tag for (tag,) in target.execute("SELECT tag FROM copies")}
    authenticated_since = source.value("SELECT vouched FROM ledger")
    for copy in tags.copy_rows(source):
        if copy.tag not in known:
            known.add(copy.tag)
            store.add_copy(target, copy.row, tagger)
            # A ledger has one date for all rows that got their tags late. Keep the later date,
            # which is true of them all.
            if copy.row.is_vouched:
                target.execute("UPDATE ledger SET vouched = max(vouched, ?)", [authenticated_since])
