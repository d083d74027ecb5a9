"""A recipient, and what makes a name fit to record."""

import hashlib
import re
import unicodedata
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple

from pywm.base.errors import InputError

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060"))


class Recipient(NamedTuple):
    name: str
    details: Mapping[str, str] = MappingProxyType({})


def folder_name(name: str) -> str:
    """Return a name that is safe on any file system, and that no other recipient shares."""
    unaccented = unicodedata.normalize("NFKD", name.casefold()).encode("ascii", "ignore").decode()
    readable = re.sub("[^a-z0-9]+", "-", unaccented)[:40].strip("-") or "recipient"
    return f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:10]}"


def checked(recipients: Iterable[tuple[str, Recipient]]) -> list[Recipient]:
    """Tidy names, and refuse empty and repeated ones. Each comes with where it was given."""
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
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_INVISIBLE)
    return " ".join(cell.split())
