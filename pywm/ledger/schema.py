"""The ledger's tables, as the steps that make them. docs/ledger.md describes each column."""

APPLICATION_ID = int.from_bytes(b"pywm")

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
        f"PRAGMA application_id = {APPLICATION_ID}",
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
        "ALTER TABLE copies RENAME TO copies_1",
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
            UNIQUE (
                recipient, product, version, input_sha256, output_sha256,
                made_for, details, made_from
            )
        )""",
        """INSERT INTO copies
            SELECT copies_1.*, name, details, '[]', NULL
            FROM copies_1 JOIN recipients ON recipient = name ORDER BY copies_1.rowid""",
        "DROP TABLE copies_1",
    ),
)
"""Step n takes a ledger from schema n - 1 to schema n. A new ledger takes them all."""

VERSION = len(STEPS)

COPIES = {
    1: """SELECT copies.*, name, details, '[]', NULL
        FROM copies JOIN recipients ON recipient = name ORDER BY copies.rowid""",
    2: "SELECT * FROM copies ORDER BY rowid",
}
"""How to read the copies of each schema as those of the newest, without writing."""
