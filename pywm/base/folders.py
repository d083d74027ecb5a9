"""Walking a folder, and digests of files and folders."""

import hashlib
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple


class Unreadable(NamedTuple):
    """Something that could hold code and was not searched."""

    location: str
    reason: str


class Link(NamedTuple):
    """A symbolic link, and the path that it holds."""

    location: str
    target: str


def list_files(folder: str) -> Iterator[str | Link | Unreadable]:
    """Yield the paths of the regular files below `folder`, and its links.

    Links are not followed: one in a suspect's folder could point at another recipient's copy.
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
    """Hash a file. For a folder, hash the `sha256sum` lines of its regular files, by name."""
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
    checksum = 0
    while chunk := file.read(1 << 16):
        checksum = zlib.crc32(chunk, checksum)
    return checksum
