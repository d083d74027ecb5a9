"""Writing under a temporary name, so that the final name never holds half a result.

A result is written in a *staging area*, a hidden folder beside its destination. To *publish* the
result is to rename it to the destination. A run locks its areas, so a later run can tell which
areas a killed run left behind, and delete them. Start with `staged`.
"""

import os
import shutil
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from pywm.base.errors import OutputError, UsageError

_PREFIX = ".pywm-partial-"
# On Windows, 0o700 makes an owner-only ACL, which the output would inherit and keep when moved.
_PRIVATE = 0o777 if sys.platform == "win32" else 0o700
"""The mode of a staging area."""


@contextmanager
def staged(destination: Path) -> Iterator[Path]:
    """Yield a path to write a file or folder to. On success, move it to `destination`."""
    with writing(destination), staging_area(destination) as new:
        yield new
        publish(new, destination)


@contextmanager
def staging_area(destination: Path) -> Iterator[Path]:
    """Yield a path in a new staging area beside `destination`.

    When the block ends, the area is deleted with whatever has not been published. So are any parent
    folders that were made for the area and are still empty.
    """
    area = destination.parent / f"{_PREFIX}{os.urandom(6).hex()}"
    with ExitStack() as cleanup:
        with writing(destination):
            for folder in reversed([parent for parent in area.parents if not parent.exists()]):
                folder.mkdir(exist_ok=True)
                cleanup.callback(_remove_if_empty, folder)
            area.mkdir(mode=_PRIVATE, parents=True)
            cleanup.callback(shutil.rmtree, area, ignore_errors=True)
            _lock(area, cleanup)
            _sweep(destination.parent)
        yield area / "new"


@contextmanager
def writing(destination: Path) -> Iterator[None]:
    """Turn an `OSError` in the block into an `OutputError` that names `destination`."""
    try:
        yield
    except OSError as error:
        raise OutputError(
            f"{destination}: cannot write it ({error.strerror or error}); "
            "check the path, its permissions and the free space"
        ) from None


def write_file(destination: Path, data: bytes) -> None:
    """Write `data` to a file, which then holds either all of it or what it held before."""
    if destination.exists() and not (destination.is_file() or destination.is_dir()):
        destination.write_bytes(data)  # A device or pipe, such as /dev/stdout, is not replaced.
        return
    with staged(destination) as path:
        path.write_bytes(data)


def refuse_to_replace_input(output: Path | None, what: str, inputs: Iterable[Path | None]) -> None:
    """Raise `UsageError` if `output` is one of `inputs`, or already exists inside one of them.

    `what` names the output in the message, as in "report".
    """
    if output is None:
        return
    # `output` may be a symbolic link. Check both the link and its target, as either may be an
    # input.
    places = {output.resolve(), output.parent.resolve() / output.name}
    if os.path.lexists(output):
        places.update(*(place.parents for place in places.copy()))
    for path in filter(None, inputs):
        if any(place == path.resolve() or _is_same(place, path) for place in places):
            raise UsageError(f"{output}: the {what} would replace an input; choose another name")


def _is_same(first: Path, second: Path) -> bool:
    """Tell whether two paths name one existing file, as they can where case is ignored."""
    return first.exists() and second.exists() and first.samefile(second)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _lock(area: Path, cleanup: ExitStack) -> bool:
    """Try to lock a staging area until `cleanup` closes, and tell whether that worked.

    The system also frees the lock when this process ends, however it ends.
    """
    with suppress(OSError):
        if sys.platform == "win32":
            import msvcrt

            file = cleanup.enter_context((area / "lock").open("ab"))
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            descriptor = os.open(area, os.O_RDONLY)
            cleanup.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


def _sweep(folder: Path) -> None:
    """Remove the staging areas that killed runs left in `folder`.

    A run locks its area before it writes there. So an unlocked area with a result is abandoned.
    """
    for area in folder.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            with ExitStack() as cleanup:
                is_abandoned = (area / "new").exists() and _lock(area, cleanup)
            if is_abandoned:
                shutil.rmtree(area)


def publish(new: Path, destination: Path) -> None:
    """Move a finished file or folder out of its staging area, in one step where possible."""
    if new.is_file():
        with new.open("rb+") as file:
            os.fsync(file.fileno())
        if destination.is_file() and not destination.stat().st_mode & 0o077:
            new.chmod(new.stat().st_mode & stat.S_IRWXU)  # A private file stays private.
    elif destination.is_dir():
        new.chmod(stat.S_IMODE(destination.stat().st_mode) | stat.S_IRWXU)
    try:
        new.replace(destination)
    except OSError:  # A folder cannot be renamed over a folder that is not empty.
        if not (new.is_dir() and destination.is_dir()):
            raise
        if not _exchange(new, destination):
            earlier = destination.rename(new.with_name("earlier"))
            try:
                new.rename(destination)
            except BaseException:
                earlier.rename(destination)
                raise


def _exchange(first: Path, second: Path) -> bool:
    """Try to exchange two folders in one step, as only Linux can. Tell whether that worked."""
    if sys.platform != "linux":
        return False
    import ctypes

    at_cwd, rename_exchange = -100, 2  # Linux's AT_FDCWD and RENAME_EXCHANGE.
    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    return bool(rename and not rename(at_cwd, bytes(first), at_cwd, bytes(second), rename_exchange))
