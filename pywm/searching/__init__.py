"""From suspect files to evidence: what `extract`, `verify` and `trace` share."""
