"""A copy for each recipient, and finding whose copy leaked: `stamp`, `trace` and `check`."""
