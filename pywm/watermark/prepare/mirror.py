"""The *mirror*, which is the copy that `prepare` writes of a folder.

This module sets the dates of the mirror's files, and decides when a mirror may be replaced.
"""

import json
import os
import time
from pathlib import Path

from pywm.base.errors import UsageError
from pywm.base.folders import sha256
from pywm.carriers.constants.source import is_as_prepared
from pywm.containers.releases.folder import Folder
from pywm.containers.releases.release import Members
from pywm.watermark.destinations import files_in, would_lose
from pywm.watermark.prepare.selection import PROJECT_FILES, SUFFIXES

_RECEIPT = "__pycache__/pywm-prepared.json"
"""The file that lists what was written: the SHA-256 of each file, and the target of each link.

It lies in a folder that neither build tools nor pywm put into a release.
"""
_TICK_NS = 10_000
"""The gap between two new dates. It is large enough to show in the floats that build tools use."""


class Project(Folder):
    """A folder of source. A copy of it has the dates that a build needs, and a receipt."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        if self._is_work_tree():
            self.notes = [note for note in self.notes if not note.startswith("left out .git,")]
            self.notes.append(
                f"{path} is a git work tree, and its mirror lacks .git, so a version or a list of "
                "files that comes from git will be wrong; build the sdist, and prepare that"
            )

    def _is_work_tree(self) -> bool:
        """Tell whether this is the top of a work tree, or one of the projects in it."""
        folder = self.path.resolve()
        is_project = any(name in self.sizes for name in PROJECT_FILES)
        homes = [folder, *folder.parents] if is_project else [folder]
        return any(os.path.exists(home / ".git") for home in homes)

    def write_copy(self, copy: Path, modules: Members) -> None:
        super().write_copy(copy, modules)
        self._set_dates(copy, modules)
        receipt = {name: sha256(copy / name) for name in self.sizes} | self.links
        (copy / _RECEIPT).parent.mkdir()
        (copy / _RECEIPT).write_text(json.dumps(receipt))

    def _set_dates(self, copy: Path, modules: Members) -> None:
        """Give `modules` new dates, and every other file its old date.

        A build then remakes whatever came from those modules. The modules keep their order of age,
        because one may be an old copy of another, in a build folder that `selection` did not
        recognise.
        """
        dates = {name: os.stat(self.location(name)).st_mtime_ns for name in self.sizes}
        now = time.time_ns()
        for rank, name in enumerate(sorted(modules, key=dates.__getitem__)):
            dates[name] = now + rank * _TICK_NS
        for name, date in dates.items():
            os.utime(copy / name, ns=(date, date))

    def checksums_in(self, copy: Path) -> dict[str, int]:
        checksums = super().checksums_in(copy)
        del checksums[_RECEIPT]
        return checksums


def check_earlier_mirror(project: Project, mirror: Path) -> None:
    """Refuse to replace a folder, unless `prepare` wrote it and nothing in it is new or edited."""
    receipt = _read_receipt(mirror)
    names = [name for name in files_in(mirror) if "__pycache__" not in name.split("/")]
    is_ours = bool(receipt)
    for name in names:
        path = mirror / name
        if path.is_symlink():
            if name not in receipt and name not in project.links:
                raise would_lose(mirror, name)
        elif not path.is_file():
            raise would_lose(mirror, name)
        elif (digest := sha256(path)) == receipt.get(name):
            continue
        # A file that the receipt does not vouch for may still be safe to replace: it is unedited
        # output of `prepare`, or it equals the project's file.
        elif name.endswith(SUFFIXES) and is_as_prepared(name, path.read_bytes()):
            is_ours = True
        elif name not in project.sizes and name not in receipt:
            raise would_lose(mirror, name, "`prepare` has no record of writing it")
        elif name not in project.sizes or digest != sha256(Path(project.location(name))):
            raise would_be_lost(path)
    if names and not is_ours:
        raise would_lose(mirror, names[0])


def _read_receipt(mirror: Path) -> dict[str, str]:
    try:
        return dict(json.loads((mirror / _RECEIPT).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def would_be_lost(path: Path) -> UsageError:
    """Return the error for an output path that holds something other than what `prepare` wrote."""
    return UsageError(
        f"{path}: not as `prepare` wrote it, and would be lost; delete it or choose another place "
        "with -o"
    )
