"""The ledger is the SQLite file that records who got which copy.

docs/ledger-schema.md is its specification. Start with `records.py`, which has the classes that a
ledger is read into, and `store.py`, which opens a ledger and writes to it.

- `database.py` wraps the SQLite connection, and `schema.py` makes and migrates the tables.
- `tags.py` computes a *tag* for each row: a keyed digest that shows whether the row was edited.
- `reading.py` reads a whole ledger and checks its tags.
- `merging.py` merges ledgers, and `export.py` writes one as CSV or JSON.
- `name_checks.py` warns of a new name that may stand for a known recipient.
"""
