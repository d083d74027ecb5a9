"""`pywm.prepare`: source with blanks, to be compiled once and stamped many times."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from pywm.base.arguments import StrPath
from pywm.base.errors import InputError, OutputError, UsageError
from pywm.base.staging import staged
from pywm.base.text import listed
from pywm.carriers.constants.source import is_as_prepared, with_blanks
from pywm.containers.releases.folder import Folder, SingleModule
from pywm.containers.releases.release import Release
from pywm.cpython import pyc
from pywm.watermark.destinations import check_destination, destination_of, files_in, would_lose
from pywm.watermark.native_files import CYTHON_SETTING, NUITKA_SETTING
from pywm.watermark.options import checked, idle_globs, may_mark
from pywm.watermark.shipping import note_on_capitals

_SUFFIXES = (".py", ".pyw", ".pyx")


@dataclass(frozen=True)
class Preparation:
    output: Path
    modules: tuple[str, ...]
    """Those that have blanks."""
    settings: Mapping[str, str]
    """What each compiler needs, so as not to compress the blanks."""
    notes: tuple[str, ...]


def prepare(
    source: StrPath, output: StrPath, *, include: Sequence[str] = (), exclude: Sequence[str] = ()
) -> Preparation:
    """Write the mirror of a source file or folder, with blanks in each module. This takes no key.

    `embed` and `stamp` fill them in whatever Cython, mypyc, Nuitka or CPython makes of it.
    """
    options = checked({"include": include, "exclude": exclude})
    release, destination = _open(Path(source), Path(output))
    check_destination(release, destination, None)
    _check_earlier_output(release, destination)

    sources = [name for name in release.sizes if name.endswith(_SUFFIXES)]
    notes = [*release.notes, *note_on_capitals(release, options)]
    for option in ("include", "exclude"):
        notes += idle_globs(option, options, sources)
    prepared = {}
    for name in sources:
        if may_mark(name, options):
            try:
                prepared[name] = _prepared(name, release.read_module(name))
            except InputError as error:
                notes.append(f"{name}: has no blanks, since it is {error}; fix it, or --exclude it")
    if not prepared:
        raise InputError(f"{source}: holds no .py, .pyw or .pyx file to prepare", *notes)

    with staged(destination) as copy:
        release.write_copy(copy, prepared)
        # Only the prepared files are new, so that a build makes again whatever came from them.
        for name in release.sizes.keys() - prepared.keys():
            status = os.stat(release.location(name))
            os.utime(copy / name, ns=(status.st_atime_ns, status.st_mtime_ns))
        if names := release.differences(copy, prepared):
            raise OutputError(f"{destination}: {listed(names, 3)} did not read back as written")
    settings = {"cython": CYTHON_SETTING, "nuitka": NUITKA_SETTING}
    return Preparation(destination, tuple(prepared), settings, tuple(notes))


def _open(source: Path, output: Path) -> tuple[Release, Path]:
    if source.is_dir():
        folder = Folder(source)
        return folder, destination_of(folder, output)
    if not source.is_file():
        raise InputError(f"{source}: no such file or folder; check the path")
    if source.suffix not in _SUFFIXES:
        raise UsageError(f"{source}: not source; give a folder, or a .py, .pyw or .pyx file")
    is_file = output.suffix in _SUFFIXES and not output.is_dir()
    return SingleModule(source), output if is_file else output / source.name


def _prepared(name: str, source: bytes) -> bytes:
    prepared = with_blanks(name, source)
    # This Python cannot judge Cython, or the syntax of a later Python.
    before = pyc.parse(source) if prepared != source else None
    if before and not ((after := pyc.parse(prepared)) and len(after.body) == len(before.body) + 1):
        raise InputError("laid out in a way that leaves no place for them")
    return prepared


def _check_earlier_output(release: Release, destination: Path) -> None:
    """Refuse to replace files, unless `prepare` wrote them and nobody has edited them since."""
    if destination.is_dir():
        files = {name: destination / name for name in files_in(destination)}
    else:
        files = dict.fromkeys(release.sizes if destination.exists() else (), destination)
    changed, times = [], []
    for name, path in files.items():
        if name not in release.sizes:  # A link or a cache, which `check_destination` has allowed.
            continue
        data = path.read_bytes()
        if name.endswith(_SUFFIXES) and is_as_prepared(name, data):
            times.append(path.stat().st_mtime_ns)
            continue
        with release.open(name) as member:
            changed += [path] if data != member.read() else []
    for path in changed:
        # Any other file came with its date in the input, and so is older unless it was edited.
        if path.suffix in _SUFFIXES or not times or path.stat().st_mtime_ns > max(times):
            raise UsageError(
                f"{path}: not as `prepare` wrote it, and would be lost; delete it or choose "
                "another place with -o"
            )
    if files and not times:
        raise would_lose(destination, min(files))
