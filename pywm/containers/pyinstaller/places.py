"""Working out where the marked modules lie in the output of a spec file.

Usually they lie where PyInstaller put them. But a spec is a program, and may go on to rename, copy
or zip its output. Making a macOS bundle copies the output too. Such output is *rearranged*, and the
modules in it are recognised by the SHA-256 of their bytes.
"""

from collections.abc import Iterable, Iterator, Mapping
from hashlib import sha256
from pathlib import Path

from pywm.containers.unpacking import Binary, Bytecode, Source, unpack


class PlaceFinder:
    """Follows the marked modules of a spec's first copy to their places in the output.

    Call `note` for each program that PyInstaller finishes, and `finish` when the spec has ended.
    The places are the same in every copy, so calls for later copies do nothing.
    """

    def __init__(self, unmarked: Path, *, is_rearranged: bool) -> None:
        """Start with no places. `unmarked` is the output that the spec built without a mark."""
        self.places: dict[str, str] = {}
        """The name of the module at each place. A place is a location minus the copy's path."""
        self._unmarked, self._is_rearranged = unmarked.resolve(), is_rearranged
        self._by_location: dict[str, str] = {}
        self._by_digest: dict[str, str] = {}
        self._is_done = False

    def note(self, modules: Mapping[str, str]) -> None:
        """Remember the modules of a program that was just finished, given as names by location."""
        if self._is_done:
            return
        self._by_location |= modules
        if self._is_rearranged:
            files = {Path(location.partition("!")[0]) for location in modules}
            for location, digest in _digests(files):
                if location in modules:
                    self._by_digest[digest] = modules[location]

    def finish(self, built: Path) -> None:
        """Fill in `places` from `built`, the output of a spec that has run to its end."""
        if self._is_done:
            return
        self._is_done, built = True, built.resolve()
        for location, name in self._by_location.items():
            self.places[location.removeprefix(str(built))] = name
        if self._is_rearranged:
            # A file that is the same in the unmarked build was not put there by pywm, even if its
            # bytes equal those of a marked module.
            for place, digest in _contents(built) - _contents(self._unmarked):
                if digest in self._by_digest:
                    self.places[place] = self._by_digest[digest]


def files_below(path: Path) -> set[Path]:
    """Return the regular files in a folder, or the file itself."""
    paths = [path.resolve(), *path.resolve().rglob("*")]
    return {file for file in paths if file.is_file() and not file.is_symlink()}


def _contents(built: Path) -> set[tuple[str, str]]:
    """Return the place and the digest of everything that a search finds in `built`."""
    found = _digests(files_below(built))
    return {(location.removeprefix(str(built)), digest) for location, digest in found}


def _digests(files: Iterable[Path]) -> Iterator[tuple[str, str]]:
    """Yield the location and the digest of everything that a search finds in these files."""
    for file in files:
        for found in unpack(str(file)):
            if isinstance(found, Bytecode | Source):
                yield found.location, sha256(found.data).hexdigest()
            elif isinstance(found, Binary) and found.sha256:
                yield found.location, found.sha256()
