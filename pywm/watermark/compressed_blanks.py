"""Finding blanks that Cython has compressed, and that therefore cannot be filled.

From version 3.2, Cython stores all the strings of a module as one compressed stream, with nothing
to say where that begins. `generate_pystring_constants` in Cython/Compiler/Code.py writes it with
zlib, bzip2 or Zstandard, and from version 3.3 by default with its own kind of LZSS.
"""

import re

from pywm.carriers.constants import strings
from pywm.containers.unpacking.embedded import decompressed_streams

_USES_LZSS = b"LZSS string data"
"""A part of an error message in a module that decompresses its strings with LZSS."""
_USES_LIBRARY = b"CYTHON_COMPRESS_STRINGS="
"""A part of an error message in a module that decompresses its strings with a library."""

_LZSS_BLANKS = re.compile(rb"\xce\x81!.?1(?:.?\xce\x81!.?1){2}", re.DOTALL)
"""The bytes that LZSS produces for three consecutive blanks, among a module's last ten.

Each of those blanks repeats the blank ten places before it, but for one digit. So nearly each
becomes three bytes that say "copy 36 bytes from 370 back", and then a "1". A byte of flags can come
between. The first ten blanks have no fixed form, since they borrow from the module's other strings.
"""


def has_compressed_blanks(data: bytes) -> bool:
    """Tell whether a native file is a Cython module with blanks in its compressed strings."""
    if _USES_LZSS in data and _LZSS_BLANKS.search(data):
        return True
    return _USES_LIBRARY in data and any(map(strings.has_blanks, decompressed_streams(data)))
