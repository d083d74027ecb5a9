"""Getting the key early.

Deriving it takes about as long as the imports, so a thread does it meanwhile. click is one of those
imports, so the thread goes by a guess at the arguments. A wrong guess costs time and nothing else.
"""

from __future__ import annotations

import os
import threading
from contextlib import suppress
from itertools import pairwise
from typing import TYPE_CHECKING

import pywm

if TYPE_CHECKING:
    from pathlib import Path

_KEYED_COMMANDS = {"embed", "extract", "stamp", "stress", "trace", "verify"}
_KEYLESS_OPTIONS = {"--plain", "--help", "-h"}


class _Guess(threading.Thread):
    def __init__(self, text: str | None, file: str | None) -> None:
        super().__init__()
        self._text, self._file = text, file
        self._key: pywm.Key | None = None

    def run(self) -> None:
        with suppress(Exception):  # If the guess is right, `derive` meets the same error.
            self._key = _read(self._text, self._file)

    def key_if_right(self, text: str | None, file: Path | None) -> pywm.Key | None:
        from pathlib import Path

        self.join()
        guessed = self._text, None if self._file is None else Path(self._file)
        return self._key if guessed == (text, file) else None


_guesses: list[_Guess] = []


def start_deriving(words: list[str]) -> None:
    """Start on the key that these arguments seem to ask for, if they leave a core for it."""
    if _KEYED_COMMANDS.isdisjoint(words[:1]) or not _KEYLESS_OPTIONS.isdisjoint(words):
        return
    after = dict(pairwise(part for word in words for part in _split_option(word)))
    file = after.get("--key-file") or os.environ.get("PYWM_KEY_FILE")
    # A pipe can be read only once, and a terminal could keep the thread waiting for ever.
    if after.get("--jobs") == "1" or (file and not os.path.isfile(file)):
        return
    import pywm.payload  # Here, so that the thread need not compete to import it.

    _guesses[:] = [_Guess(after.get("--key"), after.get("--key-file"))]
    _guesses[0].start()
    getattr(pywm, words[0])  # Imports the function behind the command.


def derive(text: str | None, file: Path | None) -> pywm.Key:
    """Return the key that --key, --key-file or else the environment gives."""
    early = _guesses.pop().key_if_right(text, file) if _guesses else None
    return early or _read(text, file)


def _split_option(word: str) -> list[str]:
    return word.split("=", 1) if word.startswith("--") else [word]


def _read(text: str | None, file: str | Path | None) -> pywm.Key:
    if file is not None:
        return pywm.Key.from_file(file)
    return pywm.Key.from_environment() if text is None else pywm.Key(text)
