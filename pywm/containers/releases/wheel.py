"""Wheels as releases.

A wheel is a zip file with metadata that marking makes out of date. Bytecode runs on one Python
version, so a copy needs a narrower tag in its file name and in its WHEEL file. Its RECORD file
needs the new hashes.
"""

import csv
import io
import re
import sys
import zipfile
from collections.abc import Iterable, Set
from pathlib import Path
from typing import Self

from packaging.tags import Tag, compatible_tags, cpython_tags, parse_tag
from packaging.utils import InvalidWheelFilename, parse_wheel_filename

from pywm.base.errors import InputError
from pywm.containers.releases.release import Members, python_in_name, record_row
from pywm.containers.releases.zips import Digests, Zip
from pywm.cpython.interpreters import RUNNING, how_to_get, is_supported

_INTERPRETER = "cp{}{}".format(*sys.version_info)
_STABLE_ABIS = {"abi3": _INTERPRETER, "abi3t": f"{_INTERPRETER}t"}
"""The replacement for each stable ABI tag.

With a stable tag, later Pythons would install a copy.
"""
_NOT_IMPORTED = re.compile(r"[^/]+\.dist-info/|[^/]+\.data/(?!purelib/|platlib/)")
"""The folders of a wheel that hold no importable code: metadata, scripts, headers and data."""


def narrow_tag(compressed: str) -> str:
    """Return a wheel's tag, narrowed to the running CPython, since only that loads its bytecode.

    `compressed` is the tag as a file name has it. On Python 3.11, "py3-none-any" becomes
    "cp311-none-any", and "cp39-abi3-win_amd64" becomes "cp311-cp311-win_amd64". Raise `InputError`
    if the wheel cannot run on this Python.
    """
    anywhere = ["anywhere"]  # Only the interpreter has to fit: pywm may run on another system.
    pure = list(compatible_tags(interpreter=_INTERPRETER, platforms=anywhere))
    # Try this interpreter's own ABI first, and then the usual and the free-threaded one. They all
    # load the same bytecode.
    others = (cpython_tags(abis=[_INTERPRETER + end], platforms=anywhere) for end in ("", "t"))
    wanted = parse_tag(compressed)
    for native in cpython_tags(platforms=anywhere), *others:
        supported = [*native, *pure]
        if tags := [tag for tag in wanted if Tag(tag.interpreter, tag.abi, *anywhere) in supported]:
            break
    else:
        raise InputError(
            f"a wheel for {compressed} cannot run on this Python, {RUNNING.version}; give --python "
            "a CPython that it runs on, or ship marked source with --as-source '*'"
        )
    abis = {_STABLE_ABIS.get(tag.abi, tag.abi) for tag in tags}
    platforms = compressed.rpartition("-")[2]
    return f"{_INTERPRETER}-{'.'.join(sorted(abis))}-{platforms}"


def _retagged(wheel_file: bytes, compressed: str) -> bytes:
    """Return the content of a WHEEL file, with its `Tag:` lines replaced."""
    lines = [line for line in wheel_file.splitlines() if line and line[:4].lower() != b"tag:"]
    lines += sorted(f"Tag: {tag}".encode() for tag in parse_tag(compressed))
    return b"\n".join([*lines, b""])


class Wheel(Zip):
    """A release that is a wheel. A copy ends with its .dist-info folder, and a new RECORD."""

    def _index(self) -> None:
        super()._index()
        try:
            name, version, _, _ = parse_wheel_filename(self.path.name)
        except InvalidWheelFilename as error:
            raise InputError(f"{self.path}: {error}; give the wheel its original name") from None
        self.product, self.version = name, str(version)

        found = [name for name in self.sizes if re.fullmatch(r"[^/]+\.dist-info/WHEEL", name)]
        if len(found) != 1:
            raise InputError(f"{self.path}: not exactly one .dist-info/WHEEL; rebuild the wheel")
        self._wheel_file = found[0]
        self._record = found[0].removesuffix("WHEEL") + "RECORD"
        # The signatures of the old RECORD would be false.
        dropped = (self._record, f"{self._record}.jws", f"{self._record}.p7s")
        self._metadata = {
            name: self.read_module(name)
            for name in self.trailing_members()
            if name not in dropped and not name.endswith("/")
        }

    def with_compiled(self, names: Set[str]) -> Self:
        """Return a view in which `names` ship as .pyc files, tagged for the running Python.

        If `names` is empty, the wheel keeps its tags.
        """
        release = super().with_compiled(names)
        if not names:
            return release
        wanted = python_in_name(self.path)
        if wanted and wanted != RUNNING.version and is_supported(wanted):
            raise InputError(
                f"{self.path}: its bytecode needs Python {wanted}, which was not found on this "
                f"machine; {how_to_get(wanted)}"
            )
        head, *parts = self.path.stem.rsplit("-", 3)
        try:
            tag = narrow_tag("-".join(parts))
        except InputError as error:
            raise error.at(self.path) from None
        release.output_name = f"{head}-{tag}.whl"
        wheel_file = _retagged(self._metadata[self._wheel_file], tag)
        release._metadata = self._metadata | {self._wheel_file: wheel_file}
        return release

    def modules(self) -> list[str]:
        """Return the importable modules. Installers treat scripts and data files as text."""
        return [name for name in super().modules() if not _NOT_IMPORTED.match(name)]

    def trailing_members(self) -> Iterable[str]:
        """Return the members of the .dist-info folder."""
        return [name for name in self.sizes if name.startswith(self._record.removesuffix("RECORD"))]

    def checksums_for(self, members: Members) -> dict[str, int]:
        meant = super().checksums_for({**members, **self._metadata})
        for name in set(self.trailing_members()) - self._metadata.keys():
            del meant[name]
        return meant

    def checksums_in(self, copy: Path) -> dict[str, int]:
        found = super().checksums_in(copy)
        del found[self._record]  # RECORD is made during writing, so no checksum is expected of it.
        return found

    def finish(self, archive: zipfile.ZipFile, digests: Digests) -> None:
        """Write the .dist-info folder, and last a RECORD that lists every file in the copy."""
        for name, data in self._metadata.items():
            digests |= self.add(archive, name, data, like=name)
        record = io.StringIO()
        rows = csv.writer(record, lineterminator="\n")
        for name, (digest, size) in digests.items():
            if not name.endswith("/"):
                rows.writerow(record_row(name, digest, size))
        rows.writerow([self._record, "", ""])
        self.add(archive, self._record, record.getvalue().encode(), like=self._wheel_file)
