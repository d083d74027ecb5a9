"""Bounds on what a stranger's file can cost. docs/searching.md lists them for users."""

MIB = 1 << 20

MODULE_BYTES = 64 * MIB
"""One .pyc file, or one source file to be marked."""

PREPARED_BYTES = 2 * MIB
"""One source file that `prepare` gives blanks. Its syntax tree takes hundreds of times as much."""

NATIVE_BYTES = 2048 * MIB
"""One native file in a release to be marked. Each is read into memory once, one at a time."""

SOURCE_BYTES = 4 * MIB
"""One source file in a search."""

DOCUMENT_BYTES = 32 * MIB
"""A web page, notebook or other text that has source in it."""

DOCUMENT_LINES = 2_000_000
"""Lines of one document, counted again under each of its wrappings."""

DOCUMENT_LAYERS = 20
"""Wrappings around source in a document. Each level of quoting is one."""

COMPILER_BYTES = 768 * MIB
"""Memory for compiling one source file in a search. Only Linux enforces it."""

MODULE_OBJECTS = 4_000_000
"""Marshalled objects in one .pyc file."""

MODULE_UNITS = 4_000_000
"""Two-byte units of instructions in a module whose sites are read."""

MODULE_SITES = 20_000
"""Sites read in one module. A mark has fewer bits than this."""

FILE_STRINGS = 100_000
"""Pieces read as strings in one file. A library of a thousand modules has a fifth of this."""

OBJECT_NESTING = 400
"""Containers inside containers in a .pyc file. A nested function takes two levels."""

BUFFERED_BYTES = 256 * MIB
"""Zip files and executables inside an archive, which have to be held in memory."""

ARCHIVE_NESTING = 12
"""Archives inside archives. A compressed tar file takes two levels."""

ARCHIVE_MEMBERS = 2_000_000
"""Members of one input file, nested archives included."""

GIT_OBJECTS = 1_000_000
"""Commits, folders and files in one repository, with all their revisions."""

GIT_OBJECT_BYTES = 128 * MIB
"""One of them."""

GIT_HISTORY_BYTES = 384 * MIB
"""Memory for the commits and folders of one repository, which give the files their names."""

GIT_EXPANSION = 1_000
"""An input with git objects in it may expand to this many times its size, besides the usual."""

FUNCTION_BRANCHES = 200_000
"""Conditional jumps in one code object."""

UNFLATTEN_STEPS = 1_000_000
"""Blocks interpreted while following one function's dispatcher state."""

REPAIR_STEPS = 120_000
"""Partial matches extended in one run while looking for damaged graphs. Functions share them."""

PROOF_BYTES = 16 * MIB
"""A proof file."""

PROOF_VALUES = 10_000
"""Brackets and commas in a proof file, since each costs memory to parse. A real one has 300."""

TOKEN_BYTES = MIB
"""A timestamp authority's answer."""

TOKEN_SECONDS = 30
"""How long that answer may take."""

COMBINATIONS = 1 << 16
"""Sets of pieces tried in one run. The bound on false claims depends on this number."""


def compiler_seconds(length: int) -> float:
    """Return how long a search may take to compile a source file of `length` characters."""
    return 5 + 5 * length / MIB


def unpacked_bytes(packed: int) -> int:
    """Return how much one input file of `packed` bytes may expand to."""
    return 256 * MIB + 50 * packed


GUESS_BYTES = 4096
"""What following up one signature inside a file costs, out of `unpacked_bytes`."""
