"""Wheels as releases: a zip whose name, WHEEL and RECORD have to tell the truth afterwards."""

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
"""Installers accept these on later versions too."""
_NOT_IMPORTED = re.compile(r"[^/]+\.dist-info/|[^/]+\.data/(?!purelib/|platlib/)")


def narrow_tag(compressed: str) -> str:
    """Return the tag of the one CPython that can load the running version's bytecode."""
    anywhere = ["anywhere"]  # Only the interpreter has to fit: pywm may run on another system.
    pure = list(compatible_tags(interpreter=_INTERPRETER, platforms=anywhere))
    # This build's own ABI comes first. A free-threaded build has another, but the same bytecode.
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
    lines = [line for line in wheel_file.splitlines() if line and line[:4].lower() != b"tag:"]
    lines += sorted(f"Tag: {tag}".encode() for tag in parse_tag(compressed))
    return b"\n".join([*lines, b""])


class Wheel(Zip):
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
        """A wheel that keeps all its source keeps its tags."""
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
        """Leave scripts and data alone: installers treat them as text."""
        return [name for name in super().modules() if not _NOT_IMPORTED.match(name)]

    def trailing_members(self) -> Iterable[str]:
        return [name for name in self.sizes if name.startswith(self._record.removesuffix("RECORD"))]

    def checksums_for(self, members: Members) -> dict[str, int]:
        meant = super().checksums_for({**members, **self._metadata})
        for name in set(self.trailing_members()) - self._metadata.keys():
            del meant[name]
        return meant

    def checksums_in(self, copy: Path) -> dict[str, int]:
        found = super().checksums_in(copy)
        del found[self._record]  # It is made from the other files as they are written.
        return found

    def finish(self, archive: zipfile.ZipFile, digests: Digests) -> None:
        for name, data in self._metadata.items():
            digests |= self.add(archive, name, data, like=name)
        record = io.StringIO()
        rows = csv.writer(record, lineterminator="\n")
        for name, (digest, size) in digests.items():
            if not name.endswith("/"):
                rows.writerow(record_row(name, digest, size))
        rows.writerow([self._record, "", ""])
        self.add(archive, self._record, record.getvalue().encode(), like=self._wheel_file)
