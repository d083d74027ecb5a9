"""Writing under a temporary name, so that the final name never holds half a result."""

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


@contextmanager
def staged(destination: Path) -> Iterator[Path]:
    """Yield a path to write a file or folder to. On success, move it to `destination`."""
    with writing(destination), staging_area(destination) as new:
        yield new
        publish(new, destination)


@contextmanager
def staging_area(destination: Path) -> Iterator[Path]:
    """Yield a temporary path beside `destination`. What is there is deleted, unless published."""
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
    """Turn the system's errors in a block into an `OutputError` that names `destination`."""
    try:
        yield
    except OSError as error:
        raise OutputError(
            f"{destination}: cannot write it ({error.strerror or error}); "
            "check the path, its permissions and the free space"
        ) from None


def write_file(destination: Path, data: bytes) -> None:
    if destination.exists() and not (destination.is_file() or destination.is_dir()):
        destination.write_bytes(data)  # A device or pipe, such as /dev/stdout, must stay one.
        return
    with staged(destination) as path:
        path.write_bytes(data)


def refuse_to_replace_input(output: Path | None, what: str, inputs: Iterable[Path | None]) -> None:
    """Refuse an output that is one of `inputs`, or a file that lies in one of them."""
    if output is None:
        return
    # Writing replaces a link itself, and not its target, but both would be missed.
    places = {output.resolve(), output.parent.resolve() / output.name}
    if os.path.lexists(output):
        places.update(*(place.parents for place in places.copy()))
    for path in filter(None, inputs):
        if any(place == path.resolve() or _is_same(place, path) for place in places):
            raise UsageError(f"{output}: the {what} would replace an input; choose another name")


def _is_same(first: Path, second: Path) -> bool:
    """Some file systems ignore case, so different names prove nothing."""
    return first.exists() and second.exists() and first.samefile(second)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _lock(area: Path, cleanup: ExitStack) -> bool:
    """Take a lock that ends with this process, however it ends."""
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
    """Remove what killed runs left behind. An area is locked before anything is put in it."""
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
            new.chmod(new.stat().st_mode & stat.S_IRWXU)  # What was made private stays so.
    elif destination.is_dir():
        new.chmod(stat.S_IMODE(destination.stat().st_mode) | stat.S_IRWXU)
    try:
        new.replace(destination)
    except OSError:  # No folder can be renamed over one that holds something.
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
    """Swap two folders in one step, where the system can."""
    if sys.platform != "linux":
        return False
    import ctypes

    at_cwd, rename_exchange = -100, 2
    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    return bool(rename and not rename(at_cwd, bytes(first), at_cwd, bytes(second), rename_exchange))
