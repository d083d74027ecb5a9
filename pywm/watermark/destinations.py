"""Choosing where a copy goes, and refusing to replace anything there that would be a loss."""

import os
from pathlib import Path
from posixpath import splitext

from pywm.base.arguments import StrPath
from pywm.base.errors import UsageError
from pywm.base.key import Key
from pywm.base.threshold import Threshold
from pywm.carriers.pieces import MAX_W
from pywm.carriers.protocol import ScanOptions
from pywm.containers.releases.folder import Folder
from pywm.containers.releases.release import Release
from pywm.cpython.pyc import is_bytecode
from pywm.cpython.versions import HEADER_BYTES, looks_like_pyc
from pywm.watermark.build import Build
from pywm.watermark.copies import MarkedCopy
from pywm.watermark.evidence import Evidence
from pywm.watermark.scan import Scan, scan_found
from pywm.watermark.secrets import refuse_to_replace_secret

_SEPARATORS = (os.sep, "/")
_NEARBY = 1_000
"""The number of values from 0 up, and on each side of the new w, that are tried as an earlier w.

A branch mark can only be tested against candidates, and users tend to count their copies.
"""
_CHANCE_OF_MISTAKE = Threshold(1e-6)
"""The accepted chance of taking somebody's own folder for an earlier output."""
_MOST_SITES = 3 / 4
"""The share of a folder's sites that must agree with a w, for the folder to be an earlier output.

Half agree by chance. Not all need to agree, since the code or how it ships may have changed.
"""


def destination_of(release: Release, output: StrPath | None) -> Path:
    """Return the path of `embed`'s output, given what the user asked for."""
    source = release.path
    if output is None:
        is_script = source.suffix.lower() in (".py", ".pyw") and not isinstance(release, Folder)
        if is_script and release.compiled:
            return source.with_name(release.output_name)
        parent = source.resolve().parent if source.name in ("", "..") else source.parent
        return parent / "marked" / release.output_name
    if isinstance(release, Folder):
        # The folder will be replaced, which takes its real name: not ".", and not a link to it.
        path = Path(output)
        return path.resolve() if path.is_symlink() or path.name in ("", "..") else path
    is_folder = (
        source.suffix == ".whl" or Path(output).is_dir() or str(output).endswith(_SEPARATORS)
    )
    return Path(output, release.output_name) if is_folder else Path(output)


def check_destination(release: Release, destination: Path, key: Key | None) -> None:
    """Refuse to write over the input, or over a file that pywm cannot have written."""
    check_place(release, destination, key)
    if isinstance(release, Folder) and destination.is_dir():
        for name in files_in(destination):
            if not _could_be_output(release, destination, name):
                raise would_lose(destination, name)


def check_place(release: Release, destination: Path, key: Key | None) -> None:
    """Refuse a destination that overlaps the input, has the wrong ending, or holds a secret."""
    target = destination.resolve()
    for path in (release.path, *release.linked):
        source = path.resolve()
        if target.is_relative_to(source) or source.is_relative_to(target):
            raise UsageError(
                f"{destination}: the output would overlap the input, {path}; "
                "choose another place with -o"
            )
    if not isinstance(release, Folder):
        is_source = release.output_name.lower().endswith((".py", ".pyw", ".pyx"))
        if is_source and destination.suffix == ".pyc":
            raise UsageError(f"{destination}: the output is source; give it a name ending in .py")
        if not is_source and destination.suffix == ".py":
            raise UsageError(
                f"{destination}: the output is not source; give it a name ending in .pyc"
            )
    refuse_to_replace_secret(destination, [key] if key else [])
    if destination.exists() and not (destination.is_file() or destination.is_dir()):
        raise UsageError(f"{destination}: not a regular file; choose another place with -o")


def check_earlier_output(build: Build, marked: MarkedCopy, folder: Path, jobs: int) -> None:
    """Refuse to replace a folder that holds anything, unless the key finds its mark there.

    The mark is the only sign that pywm wrote the folder. A list of the files written would ship
    with the copy, so pywm leaves none.
    """
    release = build.release
    names = files_in(folder) if isinstance(release, Folder) and folder.is_dir() else []
    if not names:
        return
    modules = {splitext(name)[0] for name in (*release.modules(), *build.unmarked)}
    own = {name for name in names if splitext(name)[0] in modules}
    compiled = [name for name in names if is_bytecode(name)]
    # Source where this build has bytecode may have been put there by hand.
    for name in sorted(own & release.compiled - set(compiled)):
        if (folder / name).read_bytes() != release.read_module(name):
            own -= set(compiled)
    # Pieces in bytecode count only if the program's own modules are compiled here, since a stray
    # .pyc file says nothing of the source around it. Otherwise most modules need pieces.
    if not own.isdisjoint(compiled) and _files_with_pieces(build, folder, compiled, jobs):
        return
    if 2 * _files_with_pieces(build, folder, sorted(own), jobs) > len(own):
        return
    if not _has_branch_mark(build, marked, [folder / name for name in sorted(own)], jobs):
        raise would_lose(folder, names[0], "it has no mark of this key and program")


def _files_with_pieces(build: Build, folder: Path, names: list[str], jobs: int) -> int:
    """Return how many of the files hold pieces, or 0 if the key reads no w from the pieces."""
    wanted = ScanOptions() if build.key else ScanOptions(graph_bits=None)
    found = scan_found([str(folder / name) for name in names], wanted, jobs)
    if build.key and not Evidence(found, build.key).opened:
        return 0
    return len({piece.location for piece in found.pieces})


def _has_branch_mark(build: Build, marked: MarkedCopy, files: list[Path], jobs: int) -> bool:
    """Tell whether `files` carry the branch mark of a likely earlier w.

    All the files are counted together, because one marked file among others does not make their
    folder an output of pywm.
    """
    if build.key is None:
        return False
    w = marked.payload.w
    candidates = {*range(_NEARBY), *range(max(0, w - _NEARBY), min(w + _NEARBY, MAX_W) + 1)}
    found = scan_found(map(str, files), ScanOptions(pieces=False, sites=True), jobs)
    sites = [site for in_file in found.sites.values() for site in in_file]
    evidence = Evidence(
        Scan(sites={"": sites}), build.key, len(candidates), threshold=_CHANCE_OF_MISTAKE
    )
    counts = evidence.sites.counts(marked.site_ids or None)
    marks = (evidence.mark(w, counts) for w in candidates if evidence.is_certain(w, counts))
    return any(mark.branches.agreeing >= _MOST_SITES * mark.branches.sites for mark in marks)


def files_in(folder: Path) -> list[str]:
    """Return the relative paths of all the files and links under a folder."""
    paths = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return sorted(path.relative_to(folder).as_posix() for path in paths)


def _could_be_output(release: Folder, folder: Path, name: str) -> bool:
    """Tell whether the file `name` in `folder` could have come from marking `release`."""
    path = folder / name
    if path.is_symlink():
        return name in release.links
    if "__pycache__" in name.split("/") or name in release.sizes:
        return True
    if path.suffix != ".pyc" or not path.is_file() or path.with_suffix(".py").exists():
        return False
    # Python puts the source's date or hash in the header, and pywm leaves those bytes zero.
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
    return looks_like_pyc(header) and header[4:] == bytes(HEADER_BYTES - 4)


def would_lose(folder: Path, name: str, why: str = "pywm did not write that") -> UsageError:
    """Return the error for a folder that cannot be replaced, because it holds the file `name`."""
    return UsageError(
        f"{folder}: holds {folder / name}, which replacing the folder would lose ({why}); "
        "empty it or choose another place with -o"
    )
