"""Searching every revision of every file in a git repository.

A repository's configuration can name programs to run, so `git` is never started. This module
recognises the files that hold git's objects. It sets them aside, since one can depend on another.
`objects` then rebuilds the objects, and `history` searches them.

Git stores an object either *loose*, in a compressed file of its own, or with many others in a
*pack*. A *bundle* is a pack after a list of references. A *link* is this package's word for a file
that says that objects are kept in another repository.
"""

import os
import re
import zlib
from collections.abc import Iterator

from pywm.containers.unpacking.blob import HEAD_BYTES, Blob
from pywm.containers.unpacking.found import Found

PACK_OR_BUNDLE = rb"PACK\0\0\0[\x02\x03]|# v[23] git bundle\n"
_LOOSE_HEADER = re.compile(rb"(commit|tree|blob|tag) (\d{1,19})\0")

_OBJECT_PATH = re.compile(
    r"objects[/\\](?:[0-9a-f]{2}[/\\][0-9a-f]{38,62}|pack[/\\][\w.-]+\.pack"
    r"|info[/\\]alternates)$"
)
"""The end of the path of a loose object, a pack, or the list of alternates."""
_GIT_FILE = re.compile(r"(?<![^/\\!])\.git$")
"""The end of the path of a file that is named exactly `.git`."""
_GITDIR = "gitdir: "
_WORKTREE = re.compile(r"(?<!modules)[/\\]worktrees[/\\][^/\\]+$")
"""The end of the path of a worktree's folder, unless "worktrees" is in a submodule's name."""


def repository_of(location: str) -> str | None:
    """Return the folder of the repository, if `location` is where git would keep objects."""
    found = _OBJECT_PATH.search(location)
    if not found:
        return None
    return location[: found.start()].rstrip("/\\!") or "."


def is_own_file(path: str) -> bool:
    """Tell whether `path` names a file in which git keeps objects, or a link."""
    return bool(_OBJECT_PATH.search(path) or _GIT_FILE.search(path))


def is_link(location: str, head: bytes) -> bool:
    """Tell whether a file says that objects are kept in another repository.

    There are two such files. One is `.git` in a linked worktree or a submodule. The other is
    `objects/info/alternates` in a clone that borrows objects.
    """
    if len(head) == HEAD_BYTES or b"\0" in head:
        return False
    if head.startswith(_GITDIR.encode()):
        return bool(_GIT_FILE.search(location))
    return location.endswith("alternates") and is_own_file(location)


def link_targets(location: str, content: bytes) -> Iterator[str]:
    """Yield the repositories that a link names. They are a stranger's paths: never open them."""
    folder = os.path.dirname(comparable_path(location))
    for line in content.decode(errors="replace").splitlines():
        if line.startswith(_GITDIR):
            # A worktree has a folder of its own inside the repository whose objects it shares.
            path = os.path.join(folder, line.removeprefix(_GITDIR))
            yield _WORKTREE.sub("", comparable_path(path))
        elif line and not line.startswith("#"):
            # An alternate is a folder of objects, relative to this repository's own.
            yield comparable_path(os.path.join(folder, os.pardir, line, os.pardir))


def comparable_path(location: str) -> str:
    """Return a location as an absolute path, as if each archive were a folder, for comparing."""
    return os.path.abspath(location.replace("!", "/"))


def loose_header(head: bytes) -> re.Match[bytes] | None:
    """Return a match of a loose object's kind and size, or None if `head` starts no such object."""
    try:
        return _LOOSE_HEADER.match(zlib.decompressobj().decompress(head, 32))
    except zlib.error:
        return None


def set_aside(blob: Blob) -> Iterator[Found]:
    """Keep a file of git objects for later. This is the reader that `formats` names for them."""
    blob.set_aside()
    yield from ()
