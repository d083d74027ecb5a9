"""Where the marked modules lie in what a spec file built.

Usually they lie where PyInstaller put them. But a spec is a program, and may go on to rename, copy
or zip its output. A macOS bundle is such a copy too. The modules are then known by their bytes.
"""

from collections.abc import Iterable, Iterator, Mapping
from hashlib import sha256
from pathlib import Path

from pywm.containers.unpacking import Binary, Bytecode, Source, unpack


class PlaceFinder:
    """This follows the marked modules of a spec's first copy to their places in the output."""

    def __init__(self, unmarked: Path, *, is_rearranged: bool) -> None:
        """`unmarked` is what the spec builds without a mark."""
        self.places: dict[str, str] = {}
        """The name of the module at each place. A place is a location after the copy's path."""
        self._unmarked, self._is_rearranged = unmarked.resolve(), is_rearranged
        self._by_location: dict[str, str] = {}
        self._by_digest: dict[str, str] = {}
        self._is_done = False

    def note(self, modules: Mapping[str, str]) -> None:
        """Take the names of the modules in a program that is just finished, by their locations."""
        if self._is_done:
            return
        self._by_location |= modules
        if self._is_rearranged:
            files = {Path(location.partition("!")[0]) for location in modules}
            for location, digest in _digests(files):
                if location in modules:
                    self._by_digest[digest] = modules[location]

    def finish(self, built: Path) -> None:
        """Settle the places, once the spec has run to its end."""
        if self._is_done:
            return
        self._is_done, built = True, built.resolve()
        for location, name in self._by_location.items():
            self.places[location.removeprefix(str(built))] = name
        if self._is_rearranged:
            # What the unmarked build holds too is not pywm's work, however much it looks like it.
            for place, digest in _contents(built) - _contents(self._unmarked):
                if digest in self._by_digest:
                    self.places[place] = self._by_digest[digest]


def files_below(path: Path) -> set[Path]:
    """Return the regular files in a folder, or the file itself."""
    paths = [path.resolve(), *path.resolve().rglob("*")]
    return {file for file in paths if file.is_file() and not file.is_symlink()}


def _contents(built: Path) -> set[tuple[str, str]]:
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
