"""Text as people save it, and as the command line and the build hooks show it."""

import codecs
import os
import re
import shlex
import sys
from collections.abc import Iterable, Sequence

VERBOSE = "PYWM_VERBOSE"
"""The variable behind -v, by which build hooks can be asked for details too."""
PLAIN_MARK_WARNING = "a plain mark is unauthenticated: anyone can read or forge it"

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_JOINERS = "\u200c\u200d"  # Invisible, but part of the spelling of Persian and Indic names.


def decode_unicode(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, marked or not. Raise `UnicodeDecodeError` for the rest."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    # Unmarked UTF-16 shows itself by the zero half of every ASCII character.
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) // 8:
        return data.decode("utf-16-le" if odd > even else "utf-16-be")
    return data.decode("utf-8").lstrip("\ufeff")


def printable(text: object) -> str:
    """Escape what could move the cursor, colour the screen or reorder a line."""
    return "".join(
        char if char.isprintable() or char in _JOINERS else char.encode("unicode_escape").decode()
        for char in str(text)
    )


class Remark(str):
    """A note that is no warning. The notes of a result are public, and have to stay strings."""


class Detail(Remark):
    """A note that is printed only on request."""


def say(message: str) -> None:
    if sys.stderr:  # Were it closed, `print` would fall back on standard output.
        print(f"pywm: {printable(message)}", file=sys.stderr, flush=True)


def warn(message: str) -> None:
    say(f"warning: {message}")


def tell(notes: Iterable[str]) -> None:
    for note in notes:
        if not isinstance(note, Detail) or os.environ.get(VERBOSE) == "1":
            say(note if isinstance(note, Remark) else f"warning: {note}")


def listed(names: Sequence[str], most: int = 10, separator: str = "; ") -> str:
    """Return "a; b; c", or the first few and how many more."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return separator.join(names[:most]) + more


def count(number: int, noun: str, plural: str = "") -> str:
    """Return "1 file" or "2,000 files"."""
    return f"{number:,} {noun if number == 1 else plural or f'{noun}s'}"


def command_line(words: Iterable[object]) -> str:
    """Return a command as it is typed in the shells of this system."""
    texts = list(map(str, words))
    if os.name != "nt":
        return shlex.join(texts)
    return " ".join(text if re.fullmatch(r"[\w./\\:-]+", text) else f'"{text}"' for text in texts)
