"""SHA-256 of files and folders, for ledgers and reports."""

import hashlib
import os
from pathlib import Path


def sha256(path: Path) -> str:
    """Hash a file. For a folder, hash the `sha256sum` lines of its regular files, by name."""
    if not path.is_dir():
        return _of_file(str(path))
    root = os.path.join(path, "")
    files = (os.path.join(folder, name) for folder, _, names in os.walk(root) for name in names)
    lines = sorted(
        (os.fsencode(file[len(root) :].replace(os.sep, "/")), _of_file(file).encode())
        for file in files
        if os.path.isfile(file) and not os.path.islink(file)
    )
    return hashlib.sha256(b"".join(b"%s  %s\n" % line[::-1] for line in lines)).hexdigest()


def _of_file(path: str) -> str:
    digest = hashlib.sha256()
    with open(path, "rb", buffering=0) as file:
        while chunk := file.read(1 << 16):
            digest.update(chunk)
    return digest.hexdigest()
