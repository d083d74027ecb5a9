"""Digests of files and folders."""

import hashlib
import os
import zlib
from io import FileIO
from pathlib import Path
from typing import IO

from pywm.files.folders import list_files


def sha256(path: Path) -> str:
    """Hash a file. For a folder, hash the `sha256sum` lines of its regular files, by name."""
    if not path.is_dir():
        return _of_file(path)
    root = os.path.join(path, "")
    lines = sorted(
        (os.fsencode(file.removeprefix(root).replace(os.sep, "/")), _of_file(file).encode())
        for file in list_files(root)
        if isinstance(file, str)
    )
    return hashlib.sha256(b"".join(b"%s  %s\n" % line[::-1] for line in lines)).hexdigest()


def crc32(file: IO[bytes]) -> int:
    checksum = 0
    while chunk := file.read(1 << 16):
        checksum = zlib.crc32(chunk, checksum)
    return checksum


def _of_file(path: str | Path) -> str:
    digest = hashlib.sha256()
    with FileIO(path) as file:
        while chunk := file.read(1 << 16):
            digest.update(chunk)
    return digest.hexdigest()
