"""The ways in which a program can carry a number. Each has a `write` and a `read` side.

`graphs` adds control flow that spells the number, and outlasts rewriting of the bytecode.
`branches` picks among spellings of the program's own branches, and outlasts decompiling.
"""
