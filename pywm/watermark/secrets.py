"""Keeping the key and the ledger out of everything that ships, and from being written over."""

import io
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO

from pywm.base.errors import InputError, UsageError
from pywm.base.folders import list_files
from pywm.base.key import KEY_FILE_BYTES, Key
from pywm.containers.releases.release import Release
from pywm.containers.unpacking.watching import watch

_GENERATED_KEY = re.compile(rb"[0-9a-f]{64}\r?\n?")
"""The content of a key file that pywm generated."""


def is_ledger(head: bytes) -> bool:
    """Tell whether the first bytes of a file are those of a ledger.

    SQLite keeps the application id at offset 68. A ledger that was restored from an SQL dump has
    lost that id, and is recognised by its schema.
    """
    is_ours = head[68:72] == b"pywm" or b"CREATE TABLE ledger (key_fingerprint" in head
    return head.startswith(b"SQLite format 3\0") and is_ours


def refuse_to_replace_secret(path: Path, keys: Iterable[Key] = ()) -> None:
    """Refuse an output path that holds a key or a ledger, since neither can be made again."""
    if not (path.is_file() and os.access(path, os.R_OK)):
        return
    with path.open("rb") as file:
        head = file.read(KEY_FILE_BYTES)
    is_key = _GENERATED_KEY.fullmatch(head) or any(key.occurs_in(head) for key in keys)
    with suppress(OSError):
        is_key = is_key or os.path.samefile(path, os.environ.get("PYWM_KEY_FILE", ""))
    if is_key or is_ledger(head):
        raise UsageError(
            f"{path}: holds a {'key' if is_key else 'ledger'}, which the output would replace; "
            "choose another name"
        )


def refuse_secrets_in_release(
    release: Release, modules: Mapping[str, bytes], key: Key | None
) -> None:
    """Refuse a release that would ship the key or a ledger.

    `modules` has the bytes that will ship for some members. Every other member is checked as it is.
    """
    for name in release.sizes:
        if name in modules:
            refuse_secrets(release.location(name), io.BytesIO(modules[name]), key)
        else:
            with release.open(name) as member:
                refuse_secrets(release.location(name), member, key)


def refuse_secrets_at(path: Path, key: Key | None) -> None:
    """Refuse a file that holds the key or a ledger, or a folder with any such file."""
    for location in list_files(str(path)) if path.is_dir() else [str(path)]:
        if isinstance(location, str):
            with open(location, "rb") as file:
                refuse_secrets(location, file, key)


def refuse_secrets(location: str, file: IO[bytes], key: Key | None) -> None:
    """Refuse a stream that holds the key or a ledger, even in an archive inside it."""
    faults: dict[str, str] = {}

    def look(location: str, piece: bytes, is_first: bool) -> None:
        if is_first and is_ledger(piece):
            faults[location] = "this is a ledger, and it would ship; move it out"
        elif key and key.occurs_in(piece):
            faults[location] = (
                "this holds the key, and it would ship; keep the key file, and any copy of the "
                "key, outside the project"
            )

    watch(location, file, look, overlap=KEY_FILE_BYTES)
    if faults:
        innermost = max(faults, key=len)  # An archive may show the key as well as its member.
        raise InputError(f"{innermost}: {faults[innermost]}")
