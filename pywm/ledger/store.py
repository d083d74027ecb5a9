"""The ledger: one SQLite file. docs/tracing.md describes its tables."""

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from datetime import UTC, datetime
from pathlib import Path

from pywm.errors import LedgerError
from pywm.ledger.recipients import Recipient

SCHEMA_VERSION = 1
W_BITS = 64

_APPLICATION_ID = int.from_bytes(b"pywm")
_WAIT_SECONDS = 120
_SCHEMA = (
    "CREATE TABLE ledger (key_fingerprint TEXT NOT NULL)",
    """CREATE TABLE recipients (
        name TEXT NOT NULL PRIMARY KEY,
        w TEXT NOT NULL UNIQUE,
        details TEXT NOT NULL,
        added TEXT NOT NULL
    )""",
    """CREATE TABLE copies (
        recipient TEXT NOT NULL REFERENCES recipients (name),
        product TEXT NOT NULL,
        version TEXT NOT NULL,
        input_sha256 TEXT NOT NULL,
        output_sha256 TEXT NOT NULL,
        python TEXT NOT NULL,
        time TEXT NOT NULL,
        UNIQUE (recipient, product, version, input_sha256, output_sha256)
    )""",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {SCHEMA_VERSION}",
)


@dataclass(frozen=True)
class Copy:
    product: str
    version: str
    input_sha256: str
    output_sha256: str
    python: str
    time: str


@dataclass(frozen=True)
class Entry:
    """A recipient, their w and the copies made for them."""

    recipient: str
    w: int
    details: dict[str, str]
    copies: list[Copy]
    key_fingerprint: str


def now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


class Ledger:
    """An open ledger. With a `fingerprint`, it has to be that key's, and `create` may make it."""

    def __init__(self, path: Path, fingerprint: str | None = None, *, create: bool = False) -> None:
        self._path = path
        if not create and not path.is_file():
            raise LedgerError(f"{path}: no such ledger; check the path (`pywm stamp` makes one)")
        with self._errors():
            if create:
                path.parent.mkdir(parents=True, exist_ok=True)
            self._database = sqlite3.connect(path, timeout=_WAIT_SECONDS, isolation_level=None)
        try:
            with self._transaction(write=create):
                self.fingerprint = self._check(fingerprint, create)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._database.close()

    def _check(self, fingerprint: str | None, create: bool) -> str:
        execute = self._database.execute
        if create and not execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            for statement in _SCHEMA:
                execute(statement)
            execute("INSERT INTO ledger VALUES (?)", [fingerprint])
        if execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise LedgerError(f"{self._path}: not a pywm ledger; check the path")
        if (version := execute("PRAGMA user_version").fetchone()[0]) > SCHEMA_VERSION:
            raise LedgerError(f"{self._path}: has the newer schema {version}; upgrade pywm")
        (recorded,) = execute("SELECT key_fingerprint FROM ledger").fetchone()
        if fingerprint not in (None, recorded):
            raise LedgerError(
                f"{self._path}: wrong key for this ledger; use the key that it was made with "
                f"(fingerprint {recorded})"
            )
        return str(recorded)

    def enrol(self, recipients: Iterable[Recipient]) -> dict[str, int]:
        """Return each recipient's w. Newcomers get theirs now, before any copy can carry it."""
        assigned = {}
        with self._transaction(write=True):
            execute = self._database.execute
            for name, details in recipients:
                # The top bit is set so that every recipient's mark has the same width.
                fresh = int.from_bytes(os.urandom(W_BITS // 8)) | 1 << W_BITS - 1
                known = execute("SELECT w, details FROM recipients WHERE name = ?", [name])
                w, earlier = known.fetchone() or (str(fresh), "{}")
                execute(
                    "INSERT INTO recipients VALUES (?, ?, ?, ?) "
                    "ON CONFLICT (name) DO UPDATE SET details = excluded.details",
                    [name, w, json.dumps({**json.loads(earlier), **details}), now()],
                )
                assigned[name] = int(w)
        return assigned

    def record(self, recipient: str, copy: Copy) -> None:
        """Record a copy, unless these very bytes already have their row."""
        with self._transaction(write=True):
            self._database.execute(
                "INSERT OR IGNORE INTO copies VALUES (?, ?, ?, ?, ?, ?, ?)",
                [recipient, *astuple(copy)],
            )

    def entries(self) -> list[Entry]:
        with self._transaction(write=False):
            execute = self._database.execute
            rows = execute("SELECT name, w, details FROM recipients ORDER BY rowid")
            entries = {
                name: Entry(name, int(w), json.loads(details), [], self.fingerprint)
                for name, w, details in rows
            }
            for name, *fields in execute("SELECT * FROM copies ORDER BY rowid"):
                entries[name].copies.append(Copy(*fields))
        return list(entries.values())

    @contextmanager
    def _transaction(self, *, write: bool) -> Iterator[None]:
        with self._errors(), self._database:
            self._database.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            yield

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, ValueError, TypeError, KeyError) as error:
            raise LedgerError(
                f"{self._path}: cannot use the ledger ({error}); check the path, its permissions "
                "and the free space, or restore a backup"
            ) from None
