"""`Ledger` opens a ledger, reads it and adds to it. Nothing here deletes a record.

The `add_` functions each insert rows with their tags, in the caller's transaction. `merging.py`
uses them too.
"""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

from pywm.base.errors import LedgerError, UsageError
from pywm.base.key import Key
from pywm.tracing.ledger import schema, tags
from pywm.tracing.ledger.database import Database
from pywm.tracing.ledger.reading import read_contents
from pywm.tracing.ledger.records import Checkpoint, Contents, Copy, ReleaseDigests, now, w_for
from pywm.tracing.recipients import Recipient

UNTAGGED = (
    "its rows are unauthenticated: they come from an older pywm, or were stripped to look so. The "
    "key now authenticates them as they stand, and older versions cannot open the ledger"
)
"""The note for the user before the first write with a key to a ledger that has no tags."""


def exists(path: Path) -> bool:
    """Tell whether something is at `path`, other than an empty file.

    A run that is killed at its start leaves an empty file, which is not yet a ledger.
    """
    return path.is_dir() or (path.exists() and path.stat().st_size > 0)


class Ledger:
    """A `Ledger` is an open ledger file. Use it in a `with` statement.

    If a `key` is given, the ledger must belong to that key. Only `read` and `rename` work without
    one. If `new_id` is given too, a ledger that does not exist is made with that id.
    """

    def __init__(self, path: Path, key: Key | None = None, *, new_id: str | None = None) -> None:
        if not new_id and not path.is_file():
            raise LedgerError(f"{path}: no such ledger; check the path (`pywm stamp` makes one)")
        if not new_id and not exists(path):
            raise LedgerError(
                f"{path}: is empty, as a first `pywm stamp` leaves it if it fails before any copy "
                "is made; stamp again, or restore a backup if it held copies"
            )
        self._path, self._key = path, key
        self.database = Database(path)
        try:
            with self.database.transaction(write=bool(new_id)):
                if key and new_id and not self.database.value("SELECT 1 FROM sqlite_master"):
                    schema.migrate(self.database)
                    self.database.insert("ledger", key_fingerprint=key.fingerprint, id=new_id)
                    tags.authenticate(self.database, self._tagger)
                self.fingerprint = self._check()
        except BaseException:
            self.database.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.database.close()

    def read(self) -> Contents:
        """Return all that the ledger holds.

        This never writes, so it works on read-only media. An older schema is migrated in a copy in
        memory.
        """
        with self.database.transaction(write=False):
            if schema.version_of(self.database) == schema.VERSION:
                return read_contents(self.database, self._key)
        with self.database.snapshot() as copy:
            schema.migrate(copy)
            return read_contents(copy, self._key)

    @contextmanager
    def writing(self) -> Iterator[Database]:
        """Open a transaction for writing, and yield the database.

        An older ledger is first migrated and given tags, in the same transaction.
        """
        with self.database.transaction(write=True):
            schema.migrate(self.database)
            if not tags.has_tags(self.database):
                tags.authenticate(self.database, self._tagger)
            yield self.database

    def enrol(self, people: Iterable[Recipient]) -> dict[int, Recipient]:
        """Add those of `people` whom the ledger lacks, and return all of `people` by their w."""
        assert self._key
        enrolled, tagger = {}, self._tagger
        with self.writing() as database:
            ledger_id = database.value("SELECT id FROM ledger")
            for person in people:
                w = database.value("SELECT w FROM recipients WHERE name = ?", person.name)
                if w is None:
                    w = str(w_for(person.name, ledger_id, self._key))
                    row = tags.RecipientRow(person.name, w, json.dumps(dict(person.details)), now())
                    add_recipient(database, person.name, row, tagger)
                enrolled[int(w)] = person
        return enrolled

    def record(self, copies: Iterable[tuple[int, Copy]], release: ReleaseDigests) -> None:
        """Record copies of one release, each given with its recipient's w.

        A copy is skipped if the ledger already has the same bytes for that recipient, with the same
        title, details and origin.
        """
        tagger, sha256 = self._tagger, release.sha256()
        with self.writing() as database:
            for w, copy in copies:
                row = _as_row(w, copy, sha256)
                if not _is_recorded(database, row):
                    add_release(database, release, sha256, tagger)
                    add_copy(database, row, tagger)

    def add_checkpoint(self, checkpoint: Checkpoint) -> None:
        with self.writing() as database:
            add_checkpoints(database, [checkpoint], self._tagger)

    def rename(self, old: str, new: str) -> None:
        """Change a recipient's name from `old` to `new`, and keep `old` as a former name.

        This adds no tags, even with the key, since the rows of an untagged ledger may be forged.
        """
        database = self.database
        with database.transaction(write=True):
            schema.migrate(database)
            if not database.value("SELECT 1 FROM recipients WHERE name = ?", old):
                raise UsageError(
                    f'{self._path}: has no "{old}"; `pywm ledger list` shows the names'
                )
            is_present = database.value("SELECT 1 FROM recipients WHERE name = ?", new)
            former_owner = database.value("SELECT recipient FROM former_names WHERE name = ?", new)
            if is_present or former_owner not in (None, old):
                raise UsageError(
                    f'{self._path}: "{new}" is or was a recipient\'s name, and each recipient has '
                    "their own w; choose another name"
                )
            database.execute("UPDATE recipients SET name = ? WHERE name = ?", [new, old])
            database.insert("former_names", recipient=new, name=old, until=now())

    @property
    def _tagger(self) -> tags.Tagger:
        assert self._key
        return tags.Tagger(self._key)

    def _check(self) -> str:
        """Return the key's fingerprint, once the file is known to be a ledger that pywm can use."""
        version = schema.version_of(self.database)
        if not version:
            raise LedgerError(f"{self._path}: not a pywm ledger; check the path")
        if version > schema.VERSION:
            raise LedgerError(f"{self._path}: has the newer schema {version}; upgrade pywm")
        recorded = str(self.database.value("SELECT key_fingerprint FROM ledger"))
        if self._key and self._key.fingerprint != recorded:
            raise wrong_key(self._path, recorded)
        return recorded


def wrong_key(path: Path, fingerprint: str) -> LedgerError:
    """Return the error for a ledger whose key, which has this fingerprint, was not given."""
    return LedgerError(
        f"{path}: wrong key for this ledger; use the key that it was made with "
        f"(fingerprint {fingerprint})"
    )


def refuse_edits(contents: Contents, advice: str = "undo the edit, or restore a backup") -> None:
    """Raise `LedgerError` if rows were edited, and list the first 20 of them."""
    if contents.edits:
        raise LedgerError(f"{contents.path}: holds edited rows; {advice}:", *contents.edits[:20])


def add_recipient(
    database: Database, name: str, row: tags.RecipientRow, tagger: tags.Tagger
) -> None:
    database.insert("recipients", name=name, tag=tagger.recipient(row), **row._asdict())


def add_release(
    database: Database, release: ReleaseDigests, sha256: str, tagger: tags.Tagger
) -> None:
    """Insert a release unless the ledger has it, and update the tag of the list of releases."""
    if not database.value("SELECT 1 FROM releases WHERE sha256 = ?", sha256):
        database.insert("releases", sha256=sha256, **release._asdict())
        database.execute("UPDATE ledger SET releases_tag = ?", [tagger.releases(database)])


def add_copy(database: Database, row: tags.CopyRow, tagger: tags.Tagger) -> None:
    """Insert a copy. Its recipient and its release must be in the ledger already."""
    columns = row._asdict()
    # The name is looked up by w, since another run may have renamed the recipient meanwhile.
    name = database.value("SELECT name FROM recipients WHERE w = ?", columns.pop("w"))
    query = "SELECT id FROM releases WHERE sha256 = ?"
    release = database.value(query, columns.pop("release_sha256"))
    database.insert("copies", recipient=name, release=release, tag=tagger.copy(row), **columns)


def add_checkpoints(
    database: Database, checkpoints: Iterable[Checkpoint], tagger: tags.Tagger
) -> None:
    """Insert the checkpoints that the ledger lacks, and update the ledger's own tag."""
    for checkpoint in checkpoints:
        tag = tagger.checkpoint(checkpoint)
        if not database.value("SELECT 1 FROM checkpoints WHERE tag = ?", tag):
            database.insert("checkpoints", tag=tag, **checkpoint._asdict())
    database.execute("UPDATE ledger SET tag = ?", [tagger.ledger(database)])


def _as_row(w: int, copy: Copy, release_sha256: str) -> tags.CopyRow:
    return tags.CopyRow(
        w=str(w),
        product=str(copy.product),
        version=str(copy.version),
        input_sha256=copy.input_sha256,
        output_sha256=copy.output_sha256,
        python=copy.python,
        time=copy.time,
        made_for=copy.made_for,
        details=json.dumps(copy.details),
        made_from=json.dumps([str(earlier) for earlier in copy.made_from]),
        form=copy.form,
        release_sha256=release_sha256,
        is_vouched=0,
    )


def _is_recorded(database: Database, row: tags.CopyRow) -> bool:
    """Tell whether the ledger already has this copy, recorded at whatever time."""
    query = """SELECT 1 FROM copies JOIN recipients ON name = recipient
        WHERE w = :w AND product = :product AND version = :version AND made_for = :made_for
            AND input_sha256 = :input_sha256 AND output_sha256 = :output_sha256
            AND copies.details = :details AND made_from = :made_from"""
    return bool(database.execute(query, row._asdict()).fetchone())
