"""`pywm.prepare`: source with blanks, to be compiled once and stamped many times.

`selection` tells a project's code from its other Python files. `generated_c` finds what Cython made
before the blanks. `mirror` writes the output for a folder, and knows when it may be replaced.
"""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from pywm.base import limits
from pywm.base.arguments import StrPath
from pywm.base.errors import InputError, LimitExceeded, OutputError, UsageError
from pywm.base.staging import staged
from pywm.base.text import listed
from pywm.carriers.constants import strings
from pywm.carriers.constants.source import is_as_prepared, with_blanks
from pywm.containers.releases.folder import SingleFile
from pywm.containers.releases.release import Release
from pywm.containers.releases.sdist import Sdist
from pywm.cpython import pyc
from pywm.watermark.compiler_settings import SETTINGS
from pywm.watermark.destinations import check_place, destination_of
from pywm.watermark.options import checked
from pywm.watermark.prepare.generated_c import without_stale_c
from pywm.watermark.prepare.mirror import Project, check_earlier_mirror, would_be_lost
from pywm.watermark.prepare.selection import SUFFIXES, select

_SDIST_SUFFIXES = (".tar.gz", ".tgz")


@dataclass(frozen=True)
class Preparation:
    """The result of `prepare`.

    Attributes:
        output: The sdist, folder or file that was written.
        modules: The modules that have blanks, by their paths in the project.
        settings: The setting that keeps the blanks from being compressed, for each way to build:
            "cython" (setuptools on Unix), "cython_windows", "cython_cmake", "cython_meson" and
            "nuitka".
        notes: Warnings and remarks for the user. They name each source file that got no blanks.
    """

    output: Path
    modules: tuple[str, ...]
    settings: Mapping[str, str]
    notes: tuple[str, ...]


def prepare(
    source: StrPath, output: StrPath, *, include: Sequence[str] = (), exclude: Sequence[str] = ()
) -> Preparation:
    """Write a copy of a project's source that has blanks in each module. This takes no key.

    `embed` and `stamp` fill the blanks in whatever Cython, mypyc, Nuitka or CPython makes of it.

    Args:
        source: An sdist (.tar.gz), a folder, or one .py, .pyw or .pyx file.
        output: The folder for the copy. For an sdist or one file, it may also be the copy's name.
        include: Globs of the only modules to prepare. Build output, environments, templates and
            files that hold data for other tools get blanks only if a glob names them.
        exclude: Globs of modules to leave as they are.

    Returns:
        Where the copy is, which modules have blanks, and what compiling them takes.

    Raises:
        InputError: The source is missing, damaged or unsafe, or has no module to prepare.
        UsageError: The output would replace the source, or something that `prepare` did not write.
        OutputError: The output cannot be written.
    """
    options = checked({"include": include, "exclude": exclude})
    with closing(_open(Path(source))) as release:
        destination = _destination(release, Path(output))
        check_place(release, destination, None)
        _check_earlier_output(release, destination)

        selected, notes = select(release, options)
        modules, changed = [], {}
        for name in selected:
            try:
                if prepared := _prepared(release, name):
                    changed[name] = prepared
                modules.append(name)
            except InputError as error:
                if len(selected) == 1:
                    raise error.at(release.location(name)) from None
                notes.append(f"{name}: has no blanks, since it is {error}, or --exclude it")
        if not modules:
            raise InputError(f"{source}: holds no .py, .pyw or .pyx file to prepare", *notes)
        if isinstance(release, Sdist):
            release = without_stale_c(release, changed, notes)
        _write(release, changed, destination)
    return Preparation(destination, tuple(modules), dict(SETTINGS), (*release.notes, *notes))


def _open(source: Path) -> Release:
    if source.is_dir():
        return Project(source)
    if not source.is_file():
        raise InputError(f"{source}: no such file or folder; check the path")
    if source.name.lower().endswith(_SDIST_SUFFIXES):
        return Sdist(source)
    if source.suffix.lower() not in SUFFIXES:
        raise UsageError(
            f"{source}: not source; give an sdist (.tar.gz), a folder, or a .py, .pyw or .pyx file"
        )
    if source.suffix not in SUFFIXES:
        raise UsageError(f"{source}: the ending has capitals; write it in lower case")
    return SingleFile(source)


def _destination(release: Release, output: Path) -> Path:
    if isinstance(release, Project):
        return destination_of(release, output)
    suffixes = _SDIST_SUFFIXES if isinstance(release, Sdist) else SUFFIXES
    is_file = output.name.lower().endswith(suffixes) and not output.is_dir()
    return output if is_file else output / release.path.name


def _check_earlier_output(release: Release, destination: Path) -> None:
    """Refuse to replace anything but the output of `prepare`."""
    if not destination.exists():
        return
    if destination.is_dir() != isinstance(release, Project):
        raise would_be_lost(destination)
    if isinstance(release, Project):
        check_earlier_mirror(release, destination)
    elif isinstance(release, Sdist):
        if not _is_prepared_sdist(destination):
            raise would_be_lost(destination)
    elif not is_as_prepared(release.path.name, destination.read_bytes()):
        raise would_be_lost(destination)


def _is_prepared_sdist(path: Path) -> bool:
    try:
        with closing(Sdist(path)) as sdist:
            sources = (name for name in sdist.sizes if name.endswith(SUFFIXES))
            return any(strings.has_blanks(sdist.open(name).read()) for name in sources)
    except InputError:
        return False


def _prepared(release: Release, name: str) -> bytes | None:
    """Return the source of a module with blanks in it, or None if it has them already."""
    if release.sizes[name] > limits.PREPARED_BYTES:
        raise LimitExceeded(
            f"larger than {limits.PREPARED_BYTES // limits.MIB} MiB, the limit of `prepare`; "
            "split it"
        )
    source = release.read_module(name)
    try:
        prepared = with_blanks(name, source)
    except InputError as error:
        raise InputError(f"{error}; fix it") from None
    if prepared == source:
        return None
    # Check that exactly one statement was added. The check is skipped for source that this Python
    # cannot parse, such as Cython or the syntax of a later Python.
    statements = _count_statements(source)
    if statements is not None and _count_statements(prepared) != statements + 1:
        raise InputError("laid out in a way that leaves no place for blanks; add an import")
    return prepared


def _count_statements(source: bytes) -> int | None:
    """Return the number of top-level statements, or None if the source does not parse."""
    tree = pyc.parse(source)
    return len(tree.body) if tree else None


def _write(release: Release, changed: Mapping[str, bytes], destination: Path) -> None:
    if isinstance(release, SingleFile) and not changed:
        changed = {name: release.read_module(name) for name in release.sizes}
    with staged(destination) as copy:
        release.write_copy(copy, changed)
        if names := release.differences(copy, changed):
            raise OutputError(f"{destination}: {listed(names, 3)} did not read back as written")
