"""This module makes the ledger's tables, and migrates the tables of an older ledger.

docs/ledger-schema.md describes each column.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile

from pywm.base.errors import LedgerError
from pywm.tracing.ledger.database import Database
from pywm.tracing.ledger.records import new_ledger_id

APPLICATION_ID = int.from_bytes(b"pywm")
"""The number in SQLite's file header that marks a database as a ledger."""

STEPS = (
    (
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
    ),
    (
        """CREATE TABLE releases (
            id INTEGER PRIMARY KEY,
            sha256 TEXT NOT NULL UNIQUE,
            sites BLOB NOT NULL,
            traits BLOB NOT NULL
        )""",
        """CREATE TABLE former_names (
            recipient TEXT NOT NULL REFERENCES recipients (name) ON UPDATE CASCADE,
            name TEXT NOT NULL,
            until TEXT NOT NULL
        )""",
        # Schema 2 had other constraints too, but the next step rebuilds this table.
        "ALTER TABLE copies ADD COLUMN made_for TEXT",
        "ALTER TABLE copies ADD COLUMN details TEXT",
        "ALTER TABLE copies ADD COLUMN made_from TEXT DEFAULT '[]'",
        "ALTER TABLE copies ADD COLUMN release INTEGER",
        """UPDATE copies SET made_for = recipient,
            details = (SELECT details FROM recipients WHERE name = recipient)""",
    ),
    (
        "ALTER TABLE ledger ADD COLUMN id TEXT NOT NULL DEFAULT ''",
        "ALTER TABLE ledger ADD COLUMN vouched TEXT NOT NULL DEFAULT ''",
        "ALTER TABLE ledger ADD COLUMN tag TEXT",
        "ALTER TABLE ledger ADD COLUMN releases_tag TEXT",
        "ALTER TABLE recipients ADD COLUMN enrolled_as TEXT NOT NULL DEFAULT ''",
        "ALTER TABLE recipients ADD COLUMN tag TEXT",
        "CREATE INDEX former_names_by_recipient ON former_names (recipient)",
        """UPDATE recipients SET enrolled_as = coalesce(
            (SELECT name FROM former_names WHERE recipient = recipients.name ORDER BY rowid), name
        )""",
        "ALTER TABLE releases ADD COLUMN fixed_sites BLOB",
        "ALTER TABLE releases ADD COLUMN fixed_pieces BLOB",
        # Merged ledgers may hold one copy twice, made at two times, so the UNIQUE has to go.
        "ALTER TABLE copies RENAME TO copies_2",
        """CREATE TABLE copies (
            recipient TEXT NOT NULL REFERENCES recipients (name) ON UPDATE CASCADE,
            product TEXT NOT NULL,
            version TEXT NOT NULL,
            input_sha256 TEXT NOT NULL,
            output_sha256 TEXT NOT NULL,
            python TEXT NOT NULL,
            time TEXT NOT NULL,
            made_for TEXT NOT NULL,
            details TEXT NOT NULL,
            made_from TEXT NOT NULL,
            release INTEGER REFERENCES releases (id),
            form TEXT NOT NULL,
            is_vouched INTEGER NOT NULL,
            tag TEXT
        )""",
        "INSERT INTO copies SELECT *, '', 1, NULL FROM copies_2 ORDER BY rowid",
        "DROP TABLE copies_2",
        "CREATE INDEX copies_by_recipient ON copies (recipient)",
        """CREATE TABLE checkpoints (
            digest TEXT NOT NULL,
            time TEXT NOT NULL,
            authority TEXT NOT NULL,
            token BLOB NOT NULL,
            parent TEXT NOT NULL,
            added BLOB NOT NULL,
            tag TEXT NOT NULL
        )""",
    ),
)
"""The SQL of each schema. Step n, counting from 1, takes a ledger from schema n - 1 to schema n.

A new ledger takes all the steps.
"""

VERSION = len(STEPS)


_FIRST_COLUMNS = (("ledger", "key_fingerprint"), ("copies", "made_for"), ("copies", "is_vouched"))
"""For each step, a table and a column that the step adds.

A ledger that was restored from an SQL dump has lost its pragmas, so these columns tell its schema.
"""


def version_of(database: Database) -> int:
    """Return the number of a ledger's schema, or 0 for a database that is not a ledger."""
    application, version = map(database.value, ["PRAGMA application_id", "PRAGMA user_version"])
    if application or version:
        return int(version) if application == APPLICATION_ID else 0
    query = "SELECT 1 FROM pragma_table_info(?) WHERE name = ?"
    return len(list(takewhile(lambda column: database.value(query, *column), _FIRST_COLUMNS)))


def migrate(database: Database) -> None:
    """Bring a ledger to the newest schema, in the caller's transaction."""
    steps = STEPS[version_of(database) :]
    if steps or not database.value("PRAGMA application_id"):
        database.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        database.execute(f"PRAGMA user_version = {VERSION}")
    if not steps:
        return
    refuse_orphans(database)
    with vendors_objects_set_aside(database):
        for step in steps:
            for statement in step:
                database.execute(statement)
        # Two copies of an old ledger must get the same id, even if they are migrated separately.
        # The id is therefore derived from the first recipient's w.
        first_w = database.value("SELECT w FROM recipients ORDER BY rowid")
        name = hashlib.sha256(first_w.encode()).hexdigest()[:32] if first_w else new_ledger_id()
        database.execute("UPDATE ledger SET id = ? WHERE id = ''", [name])


@contextmanager
def vendors_objects_set_aside(database: Database) -> Iterator[None]:
    """Drop all views, triggers and indexes for the length of a block, and then make them again.

    A vendor may have added their own. Rebuilding a table would break them, and their triggers are
    not meant to fire on pywm's own upkeep.
    """
    objects = database.execute(
        "SELECT type, name, sql FROM sqlite_master WHERE type != 'table' AND sql IS NOT NULL "
        "ORDER BY rowid"
    ).fetchall()
    for kind, name, _ in objects:
        quoted = name.replace('"', '""')
        database.execute(f'DROP {kind} IF EXISTS "{quoted}"')
    yield
    for _, _, statement in objects:
        database.execute(statement)


def refuse_orphans(database: Database) -> None:
    """Refuse a ledger in which a copy or a former name refers to a row that is gone."""
    for table, row, parent, _ in database.execute("PRAGMA foreign_key_check").fetchall():
        if table in ("copies", "former_names"):
            name = database.value(f"SELECT recipient FROM {table} WHERE rowid = ?", row)
            raise LedgerError(
                f'{database.path}: the table {table} has a row for "{name}", but the row that it '
                f"needs was edited or deleted from {parent}; put that row back from a backup, "
                "and change names with `pywm ledger rename` only"
            )
