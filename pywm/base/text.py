"""Decoding text files, and printing the messages of the command line and the build hooks.

A *note* is a string that a result has for the user. `tell` prints a note as a warning, unless the
note is a `Remark` or a `Detail`.
"""

import codecs
import os
import re
import shlex
import sys
from collections.abc import Iterable, Sequence

VERBOSE = "PYWM_VERBOSE"
"""The environment variable that -v sets. Users can set it to get details from build hooks too."""
PLAIN_MARK_WARNING = "a plain mark is unauthenticated: anyone can read or forge it"

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_JOINERS = "\u200c\u200d"  # Invisible, but part of the spelling of Persian and Indic names.


def decode_unicode(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, or raise `UnicodeDecodeError`.

    Only UTF-32 needs a byte-order mark.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    # UTF-16 with no byte-order mark is recognised by the zero byte in each ASCII character.
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) // 8:
        return data.decode("utf-16-le" if odd > even else "utf-16-be")
    return data.decode("utf-8").lstrip("\ufeff")


def printable(text: object) -> str:
    """Return `text` with escapes for what could move the cursor, set colours or reorder a line."""
    return "".join(
        char if char.isprintable() or char in _JOINERS else char.encode("unicode_escape").decode()
        for char in str(text)
    )


class Remark(str):
    """A note that is not a warning. It is a `str`, since the public API gives notes as strings."""


class Detail(Remark):
    """A note that is printed only in verbose mode."""


def reworded(note: str, text: str) -> str:
    """Return `text` as the same kind of note as `note`, so that a remark stays a remark."""
    return type(note)(text)


def say(message: str) -> None:
    """Print a message to standard error, after "pywm: "."""
    if sys.stderr:  # If standard error is closed, `print` would use standard output.
        print(f"pywm: {printable(message)}", file=sys.stderr, flush=True)


def warn(message: str) -> None:
    say(f"warning: {message}")


def tell(notes: Iterable[str]) -> None:
    """Print each note as a warning, a remark or a detail, according to its class."""
    for note in notes:
        if not isinstance(note, Detail) or os.environ.get(VERBOSE) == "1":
            say(note if isinstance(note, Remark) else f"warning: {note}")


def listed(names: Sequence[str], most: int = 10, separator: str = "; ") -> str:
    """Join names as in "a; b; c". If there are over `most`, end with words like "and 5 more"."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return separator.join(names[:most]) + more


def count(number: int, noun: str, plural: str = "") -> str:
    """Return a number with its noun, such as "1 file" or "2,000 files"."""
    return f"{number:,} {noun if number == 1 else plural or f'{noun}s'}"


def command_line(words: Iterable[object]) -> str:
    """Return a command with its words quoted for the shells of this system."""
    texts = list(map(str, words))
    if os.name != "nt":
        return shlex.join(texts)
    return " ".join(text if re.fullmatch(r"[\w./\\:-]+", text) else f'"{text}"' for text in texts)
