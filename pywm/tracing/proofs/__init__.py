"""Verdicts that an outsider can check. docs/format.md specifies every format here."""
