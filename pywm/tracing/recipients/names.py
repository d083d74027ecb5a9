"""This module defines a recipient, and tidies and checks their name before it is recorded."""

import hashlib
import re
import unicodedata
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple

from pywm.base.errors import InputError

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060"))
"""A table for `str.translate` that drops byte-order marks, zero-width spaces and word joiners."""


class Recipient(NamedTuple):
    """A `Recipient` is somebody who is to get a copy from `stamp`.

    Attributes:
        name: The name that identifies the recipient in the ledger. Each name has its own mark.
        details: Further facts to record with the copy, such as {"email": "it@example.com"}.
    """

    name: str
    details: Mapping[str, str] = MappingProxyType({})


def folder_name(name: str) -> str:
    """Return the name of a recipient's folder, which is safe on any file system.

    "Acme, Inc." gives "acme-inc-c40fac9c45". The hash at the end keeps similar names apart.
    """
    unaccented = unicodedata.normalize("NFKD", name.casefold()).encode("ascii", "ignore").decode()
    readable = re.sub("[^a-z0-9]+", "-", unaccented)[:40].strip("-") or "recipient"
    return f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:10]}"


def checked(recipients: Iterable[tuple[str, Recipient]]) -> list[Recipient]:
    """Return the recipients with tidy names, and refuse a name that is empty, invalid or repeated.

    Each recipient is paired with the place that a message should name, such as "line 3".
    """
    result: dict[str, tuple[str, Recipient]] = {}
    for where, recipient in recipients:
        name = tidy(recipient.name)
        if not name:
            raise InputError(f"{where}: the name is empty; fill it in or remove it")
        if re.search("[\0\ud800-\udfff]", name):
            raise InputError(f"{where}: the name is not valid text; type it again")
        if name in result:
            raise InputError(
                f'{where}: "{name}" repeats {result[name][0]}; remove one or tell them apart'
            )
        result[name] = where, recipient._replace(name=name)
    if not result:
        raise InputError("no recipients; give at least one name")
    return [recipient for _, recipient in result.values()]


def tidy(cell: str) -> str:
    """Return text in Unicode's NFC form, with single spaces and no zero-width spaces."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_INVISIBLE)
    return " ".join(cell.split())
