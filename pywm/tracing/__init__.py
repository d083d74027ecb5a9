"""This package makes a marked copy for each recipient, and finds out whose copy leaked.

Start reading at one of the three commands:

- `stamp.py` writes the copies, and records them in a ledger.
- `trace.py` searches a leak for the mark of every recipient in the ledgers.
- `check.py` tests files against a proof from `trace`, with no key or ledger.

The subpackage `recipients` reads lists of names, `ledger` stores who got which copy, and `proofs`
makes and reads proofs. `upkeep.py` has the public functions that maintain a ledger.

There are two kinds of evidence: *pieces*, which graphs and strings encode, and *sites*, which are
the program's own tests. A *release* is one input as it was stamped. Evidence is *fixed* if it is
the same in every copy of a release. `sharing.py` explains why fixed evidence names nobody.
"""
