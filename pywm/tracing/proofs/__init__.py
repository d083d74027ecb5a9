"""This package lets an outsider check a result of `trace`, without the key or the ledger.

A *checkpoint* is one digest of the records of all copies so far, which the vendor publishes or has
dated (`checkpoints.py`, `merkle.py`, `timestamps.py`). A *proof* reveals one of those records with
its recipient's mark, and shows that a checkpoint covers it (`proof_file.py`, `making.py`). If the
checkpoint is older than the leak, the vendor cannot have made the mark up to fit.

docs/format.md specifies every format here.
"""
