"""This module computes *tags*, the keyed digests that authenticate the ledger's rows.

Nobody can make a tag without the key, so a row that no longer matches its tag was edited. The
fields of `RecipientRow` and `CopyRow`, and their order, are part of the ledger's format.
"""

import hashlib
import json
from collections.abc import Iterator
from typing import NamedTuple

from pywm.base.key import Key
from pywm.tracing.ledger import schema
from pywm.tracing.ledger.database import Database
from pywm.tracing.ledger.records import TAG_BYTES, Checkpoint, now

_encode = json.JSONEncoder(separators=(",", ":"), default=lambda blob: [blob.hex()]).encode
"""Returns the JSON text that a tag is computed from. Bytes become a list of one hex string."""


class RecipientRow(NamedTuple):
    """A `RecipientRow` has the columns that a recipient's tag covers.

    The present name is not among them, so that a rename needs no key.
    """

    enrolled_as: str
    w: str
    details: str
    added: str


class CopyRow(NamedTuple):
    """A `CopyRow` has the values that a copy's tag covers.

    None of them depends on which ledger holds the row, so a copy keeps its tag in a merge.
    """

    w: str
    product: str
    version: str
    input_sha256: str
    output_sha256: str
    python: str
    time: str
    made_for: str
    details: str
    made_from: str
    form: str
    release_sha256: str
    is_vouched: int
    """1 if the row was written under an older schema and got its tag later, and otherwise 0."""


class StoredCopy(NamedTuple):
    """A `StoredCopy` is a `CopyRow` with its stored tag, and its own and its release's row ids."""

    rowid: int
    release: int | None
    tag: str | None
    row: CopyRow


class Tagger:
    """A `Tagger` computes the tag of each kind of row under one key."""

    def __init__(self, key: Key) -> None:
        self._hasher = hashlib.blake2b(key=key.digest("ledger"), digest_size=TAG_BYTES)

    def recipient(self, row: RecipientRow) -> str:
        return self._tag("recipient", row)

    def copy(self, row: CopyRow) -> str:
        return self._tag("copy", row)

    def checkpoint(self, checkpoint: Checkpoint) -> str:
        return self._tag("checkpoint", checkpoint)

    def ledger(self, database: Database) -> str:
        """Return the tag of the ledger's own row. It also covers which checkpoints there are."""
        own = database.execute("SELECT id, vouched FROM ledger").fetchone()
        checkpoints = database.execute("SELECT tag FROM checkpoints ORDER BY tag")
        return self._tag("ledger", (*own, *(tag for (tag,) in checkpoints)))

    def releases(self, database: Database) -> str:
        """Return the tag of the list of releases. Each release's `sha256` covers its content."""
        names = database.execute("SELECT sha256 FROM releases ORDER BY sha256")
        return self._tag("releases", tuple(name for (name,) in names))

    def _tag(self, kind: str, values: tuple[object, ...]) -> str:
        hasher = self._hasher.copy()
        hasher.update(_encode((kind, *values)).encode())
        return hasher.hexdigest()


def recipient_rows(database: Database) -> Iterator[tuple[str, str | None, RecipientRow]]:
    """Yield each recipient's present name, stored tag and row."""
    query = "SELECT name, tag, enrolled_as, w, details, added FROM recipients ORDER BY rowid"
    for name, tag, *columns in database.execute(query):
        yield name, tag, RecipientRow._make(columns)


def copy_rows(database: Database) -> Iterator[StoredCopy]:
    """Yield every copy in the ledger, the earliest first."""
    query = """SELECT copies.rowid, release, copies.tag, w, product, version, input_sha256,
            output_sha256, python, time, made_for, copies.details, made_from, form,
            coalesce(releases.sha256, ''), is_vouched
        FROM copies JOIN recipients ON name = recipient LEFT JOIN releases ON id = release
        ORDER BY time, copies.rowid"""
    for rowid, release, tag, *columns in database.execute(query):
        yield StoredCopy(rowid, release, tag, CopyRow._make(columns))


def has_tags(database: Database) -> bool:
    """Tell whether any row has a tag. If one has, then a row without a tag was edited."""
    tables = ("ledger", "recipients", "copies", "checkpoints")
    return any(database.value(f"SELECT 1 FROM {table} WHERE tag IS NOT NULL") for table in tables)


def authenticate(database: Database, tagger: Tagger) -> None:
    """Give tags to all the rows of a ledger that has none, taking the rows on trust as they are."""
    with schema.vendors_objects_set_aside(database):
        database.execute("UPDATE copies SET is_vouched = 1")
        people = [(tagger.recipient(row), name) for name, _, row in recipient_rows(database)]
        database.executemany("UPDATE recipients SET tag = ? WHERE name = ?", people)
        copies = [(tagger.copy(copy.row), copy.rowid) for copy in copy_rows(database)]
        database.executemany("UPDATE copies SET tag = ? WHERE rowid = ?", copies)
        database.execute("UPDATE ledger SET vouched = ?", [now() if people else ""])
        database.execute("UPDATE ledger SET tag = ?", [tagger.ledger(database)])
        database.execute("UPDATE ledger SET releases_tag = ?", [tagger.releases(database)])
