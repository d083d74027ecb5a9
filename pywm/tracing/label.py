"""A *label* is a JSON file in each copy that says whose copy it is, for the program to show.

Anybody can edit a label, so it is never evidence.
"""

import json
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pywm.base.errors import InputError, UsageError
from pywm.base.text import listed
from pywm.containers.releases.folder import SingleFile
from pywm.containers.releases.release import Release
from pywm.tracing.recipients import Recipient

_METADATA = re.compile(r"(.*/)?[^/]+\.dist-info/|environment\.json$|(.*/)?\.layout\.json$")
"""Matches the paths of JSON files that belong to installers and bundlers, and not the program."""


class Label(NamedTuple):
    """A `Label` says which file of a release is the label, and which details go into it."""

    path: str
    """The file to replace, by its name in the release."""
    columns: Sequence[str]
    """The titles of the recipient's details to show. Case is ignored."""

    def check_columns(self, people: Iterable[Recipient]) -> None:
        """Refuse a column that no recipient has, since it may be a typo."""
        titles = sorted({title for person in people for title in person.details})
        for column in self.columns:
            if column.casefold() not in map(str.casefold, titles):
                remedy = f"they have: {', '.join(titles)}"
                if not titles:
                    remedy = "details come from the columns of a list of recipients"
                raise UsageError(f'no recipient has a detail "{column}" for the label; {remedy}')

    def check_release(self, release: Release) -> None:
        """Refuse a release that cannot take a label, or that lacks the label's file.

        pywm does not add the file, since the program needs it in an unstamped build too.
        """
        if isinstance(release, SingleFile) or not release.keeps_bytes:
            raise UsageError(f"{release.path}: only a wheel, folder or zip file takes a --label")
        choices = [
            name for name in release.sizes if name.endswith(".json") and not _METADATA.match(name)
        ]
        if self.path not in choices:
            others = f", or name one of {listed(choices, 3)}" if choices else ""
            raise InputError(
                f"{release.path}: has no JSON file {self.path} for --label; add one that holds "
                f"{{}} to the release{others}"
            )

    def file_for(self, person: Recipient) -> dict[str, bytes]:
        """Return the file's name and its content in one recipient's copy."""
        wanted = {column.casefold() for column in self.columns}
        details = {
            title: cell for title, cell in person.details.items() if title.casefold() in wanted
        }
        # ASCII reads the same under whatever encoding the program opens the file with.
        text = json.dumps({"recipient": person.name, "details": details}, ensure_ascii=True)
        return {self.path: f"{text}\n".encode()}
