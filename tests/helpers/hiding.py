"""Ways in which a recipient's files can end up inside a later release, out of plain sight."""

import base64
import bz2
import zipfile

from pywm.carriers.constants.strings import blanks_for
from tests.helpers.support import tar_of, zip_of

ELF = b"\x7fELF\2\1\1" + bytes(4000)


def extension(name):
    """Return bytes that pywm takes for a prepared extension module."""
    return ELF + f"\0PyInit_{name}\0{blanks_for(name, b'')}\0".encode()


def _padded(files):
    """A search passes over encoded text that is too short to hold a marked module."""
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
"""Each takes files by their names, and returns the name and content of one file that holds them."""


def frozen_project(files, table):
    """Return a project whose PyInstaller spec ships `files` by way of one of its tables."""
    spec = f"""
        a = Analysis(["launch.py"])
        exe = EXE(PYZ(a.pure), a.scripts, exclude_binaries=True, name="app")
        rows = [("old/" + name, SPECPATH + "/old/" + name, {table!r}) for name in {list(files)!r}]
        COLLECT(exe, a.binaries, a.datas, rows, name="app")"""
    return {f"old/{name}": data for name, data in files.items()} | {
        "launch.py": "print('launched')",
        "app.spec": spec,
    }
