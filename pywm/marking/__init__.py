"""From a release to its marked copies: what `embed` and `stamp` share."""
