"""Limits on the memory and work that an untrusted file can cost.

docs/command-line.md lists them.
"""

MIB = 1 << 20

MODULE_BYTES = 64 * MIB
"""The largest .pyc file, and the largest source file that can be marked."""

PREPARED_BYTES = 2 * MIB
"""The largest source file that `prepare` gives blanks.

A file's syntax tree takes hundreds of times as much memory as its text.
"""

NATIVE_BYTES = 2048 * MIB
"""The largest native file that can be marked. Such files are read into memory one at a time."""

SOURCE_BYTES = 4 * MIB
"""The largest source file that a search compiles."""

DOCUMENT_BYTES = 32 * MIB
"""The largest document that is searched: a web page, notebook or other text with source in it."""

DOCUMENT_LINES = 2_000_000
"""The most lines that are read in one document. Each wrapping makes pywm read the lines again."""

DOCUMENT_LAYERS = 20
"""The most wrappings around source in a document. Each level of quoting is one wrapping."""

COMPILER_BYTES = 768 * MIB
"""The most memory for compiling one source file in a search. Only Linux enforces this limit."""

MODULE_OBJECTS = 4_000_000
"""The most marshalled objects in one .pyc file."""

MODULE_UNITS = 4_000_000
"""The most 2-byte units of instructions in a module whose sites are read."""

MODULE_SITES = 20_000
"""The most sites that are read in one module. A pattern has fewer slots than this."""

FILE_STRINGS = 100_000
"""The most pieces that are read as strings in one file.

A library of a thousand modules has a fifth as many.
"""

OBJECT_NESTING = 400
"""The deepest nesting of marshalled objects in a .pyc file. A nested function takes two levels."""

BUFFERED_BYTES = 256 * MIB
"""The most memory for zip files and executables inside an archive, which must be held whole."""

ARCHIVE_NESTING = 12
"""The deepest nesting of archives in archives. A compressed tar file takes two levels."""

ARCHIVE_MEMBERS = 2_000_000
"""The most members in one input file, those of nested archives included."""

GIT_OBJECTS = 1_000_000
"""The most commits, folders and files in one repository, counting all their revisions."""

GIT_OBJECT_BYTES = 128 * MIB
"""The largest commit, folder or file in a repository."""

GIT_HISTORY_BYTES = 384 * MIB
"""The most memory for one repository's commits and folders, which give its files their names."""

GIT_EXPANSION = 1_000
"""The extra allowance for an input that holds git objects, as a multiple of the input's size."""

FUNCTION_BRANCHES = 200_000
"""The most conditional jumps in one code object that is searched for graphs."""

UNFLATTEN_STEPS = 1_000_000
"""The most blocks that one pass of unflattening follows in one function."""

REPAIR_EFFORT = 120_000
"""The effort that one run may spend on repair. `repair` in the graph carrier defines the unit."""

PROOF_BYTES = 16 * MIB
"""The largest proof file."""

PROOF_VALUES = 10_000
"""The most brackets and commas in a proof file. A real proof has 300.

Each of them stands for a value that takes memory to parse.
"""

TOKEN_BYTES = MIB
"""The largest answer that is accepted from a timestamp authority."""

TOKEN_SECONDS = 30
"""The longest wait for a timestamp authority's answer."""

COMBINATIONS = 1 << 16
"""The most sets of pieces that one run tries. The bound on false claims depends on this number."""


def compiler_seconds(length: int) -> float:
    """Return how long a search may take to compile a source file of `length` characters."""
    return 5 + 5 * length / MIB


def unpacked_bytes(packed: int) -> int:
    """Return how much one input file of `packed` bytes may expand to."""
    return 256 * MIB + 50 * packed


GUESS_BYTES = 4096
"""The cost of trying one possible archive inside a file. It counts against `unpacked_bytes`."""
