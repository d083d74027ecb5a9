"""Finding Python in whatever wrapping it came, by content and without writing to disk.

`formats` is the table of containers. `dispatch` hands each file to one of them, or reads it as a
module, a script or a document. What could hide code and stays shut is `Unreadable`, and so is
content that a repository only points to, which `pointers` keeps track of.
"""

import os
from collections.abc import Iterator
from itertools import chain
from typing import IO

from pywm.base.folders import Link, list_files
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


def list_folders(inputs: list[str]) -> Iterator[str | Found]:
    """Yield the files in the folders among `inputs`, and then what their git repositories hold.

    Most files are yielded as paths, to be unpacked one by one. Git's files and pointers are
    searched together here, since each can depend on any other file.
    """
    from pywm.containers.unpacking.dispatch import search_together
    from pywm.containers.unpacking.git import is_own_file
    from pywm.containers.unpacking.pointers import MOST_BYTES, Pointers, has_store, is_list

    folders = list(filter(os.path.isdir, inputs))
    entries = list(chain.from_iterable(map(list_files, folders)))
    pointers = Pointers(entry for entry in entries if isinstance(entry, str))
    # Any small file may be a pointer. Unless something was fetched, it can be judged alone.
    was_fetched = has_store(pointers.locations)
    searched = tuple(map(_real_prefix, inputs))
    sizes = {}
    for entry in entries:
        if isinstance(entry, Link):
            pointers.add_file(entry.location, os.fsencode(entry.target))
            path = entry.location
            may_be_code = os.path.isdir(path) or path.endswith(".pyc")
            if may_be_code and not _real_prefix(path).startswith(searched):
                yield Unreadable(path, "a link out of the folder; name it too to search it")
        elif isinstance(entry, Unreadable):
            yield entry
        elif is_own_file(entry) or is_list(entry) or (was_fetched and _is_small(entry, MOST_BYTES)):
            try:
                with open(entry, "rb") as file:
                    sizes[entry] = file.seek(0, os.SEEK_END)
            except OSError as error:
                yield _inaccessible(entry, error)
        else:
            yield entry
    yield from search_together(", ".join(folders), sizes, pointers)


def _real_prefix(path: str) -> str:
    """Return how the real path of everything at or below `path` begins."""
    return os.path.join(os.path.realpath(path), "")


def _is_small(path: str, most: int) -> bool:
    try:
        return os.path.getsize(path) <= most
    except OSError:
        return False  # Unpacking it will name the cause.


def _inaccessible(path: str, error: OSError) -> Unreadable:
    return Unreadable(path, f"{error.strerror}; check the path and its permissions")
