"""The graph carrier: w, sealed under the key and cut into pieces, each spelled by one graph.

`pieces` and `combine` go between w and the pieces. `write` puts graphs into code, and `read` finds
them. docs/format.md is the specification.
"""
