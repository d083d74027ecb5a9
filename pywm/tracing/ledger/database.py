"""`Database` opens a ledger's SQLite file, waits for its lock, and explains its errors."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from pywm.base.errors import LedgerError, UsageError

_WAIT_SECONDS = 120
"""How long to wait in all for another program to release the ledger."""
_TRY_SECONDS = 0.1
"""How long each try for a lock lasts. It is short because SQLite ignores Ctrl-C while it waits."""

_SETTINGS = (
    "foreign_keys = ON",
    "synchronous = EXTRA",  # FULL can lose the last commit: it leaves the folder unsynced.
    "fullfsync = ON",  # On macOS, an ordinary fsync does not reach the disk.
)


class Database:
    """A `Database` is a connection to a ledger's file.

    Use it inside `transaction`, which turns SQLite's errors into `LedgerError`. With `in_memory`,
    the database starts empty, and `path` serves only for messages.
    """

    def __init__(self, path: Path, *, in_memory: bool = False) -> None:
        self.path = path
        with self._errors():
            if not in_memory:
                path.parent.mkdir(parents=True, exist_ok=True)
            self._connection = sqlite3.connect(
                ":memory:" if in_memory else path, timeout=_TRY_SECONDS, isolation_level=None
            )
        self.execute, self.executemany = self._connection.execute, self._connection.executemany
        self.close = self._connection.close
        try:
            with self._errors():
                for setting in _SETTINGS:
                    self._when_unlocked(f"PRAGMA {setting}")
        except BaseException:
            self.close()
            raise

    def value(self, query: str, *parameters: object) -> Any:
        """Return the first cell of the result, or None."""
        row = self.execute(query, parameters).fetchone()
        return row[0] if row else None

    def insert(self, table: str, **columns: object) -> None:
        """Insert one row. The keywords name its columns."""
        marks = ", ".join("?" for _ in columns)
        query = f"INSERT INTO {table} ({', '.join(columns)}) VALUES ({marks})"
        self.execute(query, list(columns.values()))

    @contextmanager
    def transaction(self, *, write: bool) -> Iterator[None]:
        """Run a block in one transaction, which an exception rolls back.

        All locks are taken at the start, so that no statement in the block has to wait.
        """
        with self._errors(), self._connection:
            self._when_unlocked("BEGIN EXCLUSIVE" if write else "BEGIN")
            self._when_unlocked("SELECT count(*) FROM sqlite_master")
            yield

    @contextmanager
    def snapshot(self) -> Iterator["Database"]:
        """Yield a copy of the database in memory, inside a transaction. The copy may be changed."""
        with closing(Database(self.path, in_memory=True)) as copy:
            with self.transaction(write=False):
                self._connection.backup(copy._connection)
            with copy.transaction(write=True):
                yield copy

    def _when_unlocked(self, statement: str) -> None:
        """Execute a statement, and try again while another program holds the lock."""
        deadline = time.monotonic() + _WAIT_SECONDS
        while True:
            try:
                self.execute(statement).fetchall()
                return
            except sqlite3.OperationalError as error:
                if not error.sqlite_errorname.startswith("SQLITE_BUSY"):
                    raise
            if time.monotonic() > deadline:
                raise LedgerError(
                    f"{self.path}: locked by another program; close that one and try again"
                )

    @contextmanager
    def _errors(self) -> Iterator[None]:
        """Turn errors of SQLite, of the file system and of malformed rows into `LedgerError`."""
        try:
            yield
        except UsageError:
            raise
        except (sqlite3.Error, OSError, ValueError, TypeError, KeyError) as error:
            advice = "check the path, its permissions and the free space, or restore a backup"
            code = getattr(error, "sqlite_errorname", "")
            if code.startswith(("SQLITE_READONLY", "SQLITE_CANTOPEN")) and _is_wal(self.path):
                advice = (
                    "it is in WAL mode, in which SQLite has to write beside it even to read; copy "
                    "it, with any -wal file, to a folder that you can write"
                )
            raise LedgerError(f"{self.path}: cannot use the ledger ({error}); {advice}") from None


def _is_wal(path: Path) -> bool:
    """Tell whether the database is in SQLite's write-ahead log (WAL) mode."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(20)[18:] == b"\2\2"  # Both format versions in the header are then 2.
    return False
