"""Opening a release, which is what a vendor gives to `embed` or `stamp`, and writing copies.

Start with `release`, which has the interface. `open_release` picks a subclass from `folder`, `zips`
or `wheel`. `sdist` has the subclass that only `prepare` uses. `bundles` knows the layouts of pex,
shiv and `pip install --target`.
"""

from pathlib import Path

from pywm.base import limits
from pywm.base.errors import InputError
from pywm.containers import native
from pywm.containers.releases.folder import Folder, NativeFile, SingleFile
from pywm.containers.releases.release import Release


def open_release(path: Path) -> Release:
    """Open `path` as the right kind of release, or raise `InputError`. The caller closes it."""
    if path.is_dir():
        return Folder(path)
    if not path.is_file():
        raise InputError(f"{path}: no such file or folder; check the path")
    if path.suffix.lower() in (".py", ".pyw", ".pyc"):
        return SingleFile(path)
    if path.suffix == ".spec":
        raise InputError(f"{path}: only `pywm stamp` runs a spec file; use that, or the build hook")
    if path.name.endswith(".tar.gz"):
        raise InputError(
            f"{path}: a tar file cannot be marked; if it is an sdist, build its wheels and give "
            "those, after `pywm prepare` if they will hold native code"
        )
    if _is_compiled_program(path):
        return NativeFile(path)
    # Imported late, since most runs need neither zipfile nor packaging.
    if path.suffix == ".whl":
        from pywm.containers.releases.wheel import Wheel

        return Wheel(path)
    from pywm.containers.releases.zips import Zip

    return Zip(path)


def _is_compiled_program(path: Path) -> bool:
    """Tell whether `path` is native code to mark, and not a zip file with a launcher in front.

    Both start with native code, and both can hold a zip file. A file that holds one counts as
    native if it is named like an extension module, or has a sign of Nuitka outside the zip file.
    """
    import zipfile

    with SingleFile(path).open(path.name) as file:
        if not native.is_native(file.read(native.HEAD_BYTES)):
            return False
        if path.suffix in (".so", ".pyd") or not zipfile.is_zipfile(path):
            return True
    if path.stat().st_size > limits.NATIVE_BYTES:
        return False
    from pywm.containers.unpacking.embedded import outside_archives

    data = path.read_bytes()
    return native.describe(data, outside_archives(data)).is_by_nuitka
