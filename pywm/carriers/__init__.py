"""The carriers, which are the ways in which a program can hold the number w.

Each carrier is a package that fits `protocol.Carrier`:

- `branches` picks one of two variants for each of the program's own tests. It outlasts decompiling.
- `graphs` adds control flow that encodes pieces of w. It outlasts rewriting of the bytecode.
- `constants` writes the same pieces as strings. It outlasts compiling to native code.

A search therefore finds two kinds of evidence. Graphs and strings give *pieces*, which `pieces`
puts together again. Branches give *sites*, which `branches.score` compares with a candidate w.
"""

from pywm.carriers import branches, constants, graphs
from pywm.carriers.protocol import Carrier

CARRIERS: tuple[Carrier, ...] = (branches, graphs, constants)
"""The carriers, in the order in which they write.

The order matters. `branches` compiles a module anew, which would discard any graphs. `graphs` moves
the module's bytes, which would shift the blanks that `constants` had found.
"""
