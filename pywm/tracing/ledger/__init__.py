"""The ledger: who got which copy. docs/ledger-schema.md is the specification."""
