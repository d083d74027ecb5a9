"""The branch carrier: keyed choices among equivalent spellings of the program's own branches.

`read` finds sites in bytecode, `bits` gives them ids and values, and `weigh` states the evidence.
`write` sets them, with the `choices` that are safe. docs/format.md is the specification.
"""
