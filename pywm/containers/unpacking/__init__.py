"""Finding the Python in a leak, whatever it is wrapped in, without writing to disk.

`unpack` yields each module, source file and binary in a file. The types of its results are in
`found`. Each result has a *location*, in which "!" enters an archive: "leak.zip!app/cli.pyc".
Containers are recognised by their content, not by their names.

Nothing is skipped silently. A file that could hide code and cannot be opened is yielded as
`Unreadable`. Content that a repository only points to is reported in the same way (see `pointers`).

Start reading at `dispatch.read_anything`. It hands each file to a *reader*, a function that takes a
`blob.Blob` and yields what it finds. `formats` has the table of containers and their readers. A
container's reader hands each member back to `read_anything`, which is how nesting works.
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
    """Yield everything that is found in the file at `path`, and whatever could not be read."""
    try:
        with open(path, "rb") as file:
            yield from unpack_stream(path, file)
    except OSError as error:
        yield _inaccessible(path, error)


def unpack_stream(location: str, file: IO[bytes]) -> Iterator[Found]:
    """Yield everything that is found in an open file. `location` names the file in the results."""
    # Imported late, since the regular expressions behind it take time to compile.
    from pywm.containers.unpacking.dispatch import search_file

    return search_file(location, file)


def list_folders(inputs: list[str]) -> Iterator[str | Found]:
    """Yield the files in the folders among `inputs`, and then what their git repositories hold.

    Most files are yielded as paths, for the caller to unpack one by one. Git's files and pointers
    are searched together here, since each of them can depend on any other file.
    """
    from pywm.containers.unpacking.dispatch import search_together
    from pywm.containers.unpacking.git import is_own_file
    from pywm.containers.unpacking.pointers import MOST_BYTES, Pointers, has_store, is_list

    folders = list(filter(os.path.isdir, inputs))
    entries = list(chain.from_iterable(map(list_files, folders)))
    pointers = Pointers(entry for entry in entries if isinstance(entry, str))
    # Any small file may be a pointer. If no content was fetched for any pointer, every pointer
    # dangles, and small files can be searched one by one like the others.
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
    """Return the real path of `path`, ending in a separator, for use with `startswith`."""
    return os.path.join(os.path.realpath(path), "")


def _is_small(path: str, most: int) -> bool:
    try:
        return os.path.getsize(path) <= most
    except OSError:
        return False  # Unpacking it will name the cause.


def _inaccessible(path: str, error: OSError) -> Unreadable:
    return Unreadable(path, f"{error.strerror}; check the path and its permissions")
