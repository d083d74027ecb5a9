"""Every revision of every file in a git repository.

A repository's configuration can name programs to run, so `git` is never started. This module knows
the files that hold objects and sets them aside, since one can depend on another. `objects` rebuilds
the objects, and `history` searches them.
"""

import re
import zlib
from collections.abc import Iterator

from pywm.unpacking.blob import Blob
from pywm.unpacking.found import Found

PACK_OR_BUNDLE = rb"PACK\0\0\0[\x02\x03]|# v[23] git bundle\n"
_LOOSE_HEADER = re.compile(rb"(commit|tree|blob|tag) (\d{1,19})\0")

_OBJECT_PATH = re.compile(
    r"objects[/\\](?:[0-9a-f]{2}[/\\][0-9a-f]{38,62}|pack[/\\][\w.-]+\.pack)$"
)


def repository_of(location: str) -> str | None:
    """Return the folder of the repository, if `location` is where git would keep objects."""
    found = _OBJECT_PATH.search(location)
    if not found:
        return None
    return location[: found.start()].rstrip("/\\!") or "."


def loose_header(head: bytes) -> re.Match[bytes] | None:
    """Match the kind and the size of a loose object, which is a zlib stream."""
    try:
        return _LOOSE_HEADER.match(zlib.decompressobj().decompress(head, 32))
    except zlib.error:
        return None


def set_aside(blob: Blob) -> Iterator[Found]:
    blob.set_aside()
    yield from ()
