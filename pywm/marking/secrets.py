"""Keeping the key and the ledger out of everything that ships."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import IO

from pywm import limits
from pywm.artifacts.release import Release
from pywm.artifacts.unpack import list_files
from pywm.errors import InputError
from pywm.key import KEY_FILE_BYTES, Key
from pywm.ledger.store import is_ledger

_CHUNK_BYTES = 4 * limits.MIB
_DEEPEST = 3
_TAR_STARTS = (b"\x1f\x8b\x08", b"BZh", b"\xfd7zXZ\0")


def refuse_secrets_in_release(
    release: Release, modules: Mapping[str, bytes], key: Key | None
) -> None:
    """Check `modules` as they will ship, and every other member as it is."""
    for name in release.sizes:
        if name in modules:
            refuse_secrets(release.location(name), io.BytesIO(modules[name]), key)
        else:
            with release.open(name) as member:
                refuse_secrets(release.location(name), member, key)


def refuse_secrets_at(path: Path, key: Key | None) -> None:
    """Check a file, or every file in a folder."""
    for each in list_files(str(path)) if path.is_dir() else [str(path)]:
        if isinstance(each, str):
            with open(each, "rb") as file:
                refuse_secrets(each, file, key)


def refuse_secrets(location: str, file: IO[bytes], key: Key | None, depth: int = 0) -> None:
    """Check a stream and, if it is a zip or tar file, its members."""
    head = chunk = file.read(_CHUNK_BYTES)
    if is_ledger(head):
        raise InputError(f"{location}: this is a ledger, and it would ship; move it out")
    overlap = b""
    while key and chunk:
        if key.occurs_in(overlap + chunk):
            raise InputError(
                f"{location}: this holds the key, and it would ship; keep the key file, and any "
                "copy of the key, outside the project"
            )
        overlap, chunk = chunk[-KEY_FILE_BYTES:], file.read(_CHUNK_BYTES)
    is_archive = head.startswith((b"PK\x03\x04", *_TAR_STARTS)) or head[257:262] == b"ustar"
    if is_archive and depth < _DEEPEST and file.seekable():
        file.seek(0)
        _look_inside(location, file, key, depth + 1, is_zip=head.startswith(b"PK"))


def _look_inside(
    location: str, file: IO[bytes], key: Key | None, depth: int, *, is_zip: bool
) -> None:
    import tarfile
    import zipfile

    from pywm.artifacts.zips import DAMAGE

    try:
        if is_zip:
            with zipfile.ZipFile(file) as archive:
                for info in archive.infolist():
                    if info.file_size <= limits.BUFFERED_BYTES:
                        with archive.open(info) as member:
                            refuse_secrets(f"{location}!{info.filename}", member, key, depth)
        else:
            with tarfile.open(fileobj=file) as tar:
                for header in tar:
                    if header.isreg() and (content := tar.extractfile(header)):
                        refuse_secrets(f"{location}!{header.name}", content, key, depth)
    except (*DAMAGE, tarfile.TarError, OSError, RuntimeError):
        pass  # Data that only looks like an archive ships as it is.
