"""Ways in which files from a recipient's copy can end up hidden inside a later release."""

import base64
import bz2
import zipfile

from pywm.carriers.constants.strings import blanks_for
from tests.helpers.support import LEAN, tar_of, zip_of

ELF = b"\x7fELF\2\1\1" + bytes(4000)


def extension(name):
    """Return bytes that pywm takes for a prepared extension module."""
    return ELF + f"\0PyInit_{name}\0{blanks_for(name, b'')}\0".encode()


def _padded(files):
    """Return a zip of `files` with padding, because a search skips encoded text that is short."""
    return zip_of(files | {"README": bytes(range(256)) * 5}, zipfile.ZIP_STORED)


HIDING_PLACES = {
    "zip": lambda files: ("old.zip", zip_of(files)),
    "nested archives": lambda files: (
        "old.tar.gz",
        tar_of({"inner.bz2": bz2.compress(zip_of(files))}, "w:gz"),
    ),
    "base_library.zip": lambda files: ("base_library.zip", zip_of(files)),
    "base64 in a module": lambda files: (
        "payload.py",
        b'DATA = "%s"\n' % base64.b64encode(_padded(files)),
    ),
    "bytes in a module": lambda files: ("blob.py", b"DATA = %a\n" % bz2.compress(_padded(files))),
    "base64 in JSON": lambda files: (
        "fixture.json",
        b'{"data": "%s"}' % base64.b64encode(_padded(files)),
    ),
    "a native file": lambda files: ("helper.bin", ELF + tar_of(files, "w:gz") + bytes(100)),
}
"""Functions that each hide files inside one file.

Each takes a mapping from names to contents, and returns the name and content of the outer file.
"""


def frozen_project(files, table):
    """Return a project whose PyInstaller spec ships `files` as entries of the type `table`."""
    spec = f"""
        a = Analysis(["launch.py"], {LEAN})
        exe = EXE(PYZ(a.pure), a.scripts, exclude_binaries=True, name="app")
        rows = [("old/" + name, SPECPATH + "/old/" + name, {table!r}) for name in {list(files)!r}]
        COLLECT(exe, a.binaries, a.datas, rows, name="app")"""
    return {f"old/{name}": data for name, data in files.items()} | {
        "launch.py": "print('launched')",
        "app.spec": spec,
    }
