"""SHA-256 of files and folders, for ledgers and reports."""

import hashlib
import os
from collections.abc import Iterator
from io import FileIO
from pathlib import Path


def sha256(path: Path) -> str:
    """Hash a file. For a folder, hash the `sha256sum` lines of its regular files, by name."""
    if not path.is_dir():
        return _of_file(path)
    lines = sorted((os.fsencode(name), _of_file(file).encode()) for name, file in _files(path))
    return hashlib.sha256(b"".join(b"%s  %s\n" % line[::-1] for line in lines)).hexdigest()


def _files(root: Path) -> Iterator[tuple[str, str]]:
    """Yield the relative name and the path of each regular file."""
    pending = [("", str(root))]
    for prefix, folder in pending:
        try:
            listing = os.scandir(folder)
        except OSError:  # As with `find`, the rest still counts.
            continue
        with listing:
            for entry in listing:
                if entry.is_file(follow_symlinks=False):
                    yield prefix + entry.name, entry.path
                elif entry.is_dir(follow_symlinks=False):
                    pending.append((f"{prefix}{entry.name}/", entry.path))


def _of_file(path: str | Path) -> str:
    digest = hashlib.sha256()
    with FileIO(path) as file:
        while chunk := file.read(1 << 16):
            digest.update(chunk)
    return digest.hexdigest()
