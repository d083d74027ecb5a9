"""The branch carrier: keyed choices among equivalent spellings of the program's own branches.

`read` finds sites in bytecode, and `bits` gives them ids and values. `counts` counts them, and
`weigh` states the evidence. `write` sets them. docs/format.md is the specification.
"""
