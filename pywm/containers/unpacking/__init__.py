"""Finding Python in whatever wrapping it came, by content and without writing to disk.

`formats` is the table of containers. `dispatch` hands each file to one of them, or reads it as a
module, a script or a document. What could hide code and stays shut is `Unreadable`.
"""

import os
from collections.abc import Iterator
from itertools import chain
from typing import IO

from pywm.base.folders import list_files
from pywm.containers.unpacking.found import (
    Binary,
    Bytecode,
    Commit,
    Found,
    Source,
    Unopened,
    Unreadable,
)

__all__ = [
    "Binary",
    "Bytecode",
    "Commit",
    "Found",
    "Source",
    "Unopened",
    "Unreadable",
    "list_folders",
    "unpack",
    "unpack_stream",
]


def unpack(path: str) -> Iterator[Found]:
    """Yield the modules in a file, and whatever could not be read."""
    try:
        with open(path, "rb") as file:
            yield from unpack_stream(path, file)
    except OSError as error:
        yield _inaccessible(path, error)


def unpack_stream(location: str, file: IO[bytes]) -> Iterator[Found]:
    from pywm.containers.unpacking.dispatch import search_file  # Its tables take time to compile.

    return search_file(location, file)


def list_folders(folders: list[str]) -> Iterator[str | Found]:
    """Yield the files that can be unpacked one by one, and then what git repositories hold."""
    from pywm.containers.unpacking.dispatch import search_together
    from pywm.containers.unpacking.git import is_own_file

    sizes = {}  # Of git's files. A repository can depend on one in another folder.
    for path in chain.from_iterable(map(list_files, folders)):
        if not isinstance(path, str) or not is_own_file(path):
            yield path
            continue
        try:
            with open(path, "rb") as file:
                sizes[path] = file.seek(0, os.SEEK_END)
        except OSError as error:
            yield _inaccessible(path, error)
    yield from search_together(", ".join(folders), sizes)


def _inaccessible(path: str, error: OSError) -> Unreadable:
    return Unreadable(path, f"{error.strerror}; check the path and its permissions")
