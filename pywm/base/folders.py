"""Listing the files in a folder, and computing digests of files and folders."""

import hashlib
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple


class Unreadable(NamedTuple):
    """A file or folder that could hold code, but was not searched in full.

    Attributes:
        location: Its path, with `!` after each archive around it.
        reason: Why it was not searched, and what to do about that.
    """

    location: str
    reason: str


class Link(NamedTuple):
    """A symbolic link.

    Attributes:
        location: The path of the link itself.
        target: The path that the link points to.
    """

    location: str
    target: str


def list_files(folder: str) -> Iterator[str | Link | Unreadable]:
    """Yield the path of each regular file below `folder`, each link, and each unreadable folder.

    Links are not followed, since a link in a suspect's folder could point at another recipient's
    copy.
    """
    pending = [folder]
    for current in pending:
        try:
            with os.scandir(current) as listing:
                entries = sorted(listing, key=lambda entry: entry.name)
        except OSError as error:
            yield Unreadable(current, f"{error.strerror}; make it readable")
            continue
        for entry in entries:
            if entry.is_file(follow_symlinks=False):
                yield entry.path
            elif entry.is_dir(follow_symlinks=False):
                pending.append(entry.path)
            elif entry.is_symlink():
                yield Link(entry.path, os.readlink(entry))


def sha256(path: Path) -> str:
    """Return the SHA-256 of a file or folder, in hexadecimal.

    For a folder, the text that is hashed has the `sha256sum` line of each regular file in it. The
    lines have relative paths, and are sorted by path.
    """
    if not path.is_dir():
        return _sha256_of_file(path)
    root = os.path.join(path, "")
    lines = {}
    for file in list_files(root):
        if isinstance(file, str):
            name = os.fsencode(file.removeprefix(root).replace(os.sep, "/"))
            lines[name] = b"%s  %s\n" % (_sha256_of_file(file).encode(), name)
    return hashlib.sha256(b"".join(lines[name] for name in sorted(lines))).hexdigest()


def _sha256_of_file(path: str | Path) -> str:
    with open(path, "rb", buffering=0) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def crc32(file: IO[bytes]) -> int:
    """Return the CRC-32 of the rest of an open file."""
    checksum = 0
    while chunk := file.read(1 << 16):
        checksum = zlib.crc32(chunk, checksum)
    return checksum
