"""The ways in which a program can carry a number. Each is a package that fits `protocol.Carrier`.

`branches` picks among variants of the program's own branches, and outlasts decompiling.
`graphs` adds control flow that encodes `pieces` of it, and outlasts rewriting of the bytecode.
`constants` writes the same pieces as strings, and outlasts compiling to native code.
"""

from pywm.carriers import branches, constants, graphs
from pywm.carriers.protocol import Carrier

CARRIERS: tuple[Carrier, ...] = (branches, graphs, constants)
"""In the order in which they write. Branches and graphs make a file anew, so others come after."""
