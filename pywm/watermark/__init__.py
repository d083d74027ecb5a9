"""One w and no ledger: `embed`, `extract`, `verify` and `stress`.

Marking goes from `build` to `copies`, and searching from `scan` to `evidence`."""
