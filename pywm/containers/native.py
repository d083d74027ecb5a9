"""Recognising native code, such as extension modules and executables, by its bytes."""

import re
import struct
from collections.abc import Sequence
from typing import NamedTuple

_MACH_O = (b"\xcf\xfa\xed\xfe", b"\xce\xfa\xed\xfe")
_UNIVERSAL = (b"\xca\xfe\xba\xbe\0\0\0", b"\xca\xfe\xba\xbf\0\0\0")
"""The first bytes of a universal binary, which holds several Mach-O files.

A Java class starts with the same four bytes. The three zeros rule it out, since a class has its
version there.
"""
_ENTRY_POINT = re.compile(rb"Py(?:Init|ModExport)U?_\w")
"""The name of the function that Python calls to import an extension, such as `PyInit_core`."""
_NUITKA = (b"NUITKA_ONEFILE_PARENT", b"nuitka_module_loader")
"""Strings that Nuitka leaves in what it compiles."""
HEAD_BYTES = 64
"""The number of bytes from the start of a file that `is_native` needs."""


class Native(NamedTuple):
    """What the strings in a native file say about the kind of file it is."""

    is_extension: bool
    """True for a file that Python can import."""
    is_by_nuitka: bool
    is_stub: bool
    """True for a mypyc module that only loads the shared library with all the real code."""
    is_cython_utility: bool
    """True for Cython's shared utility module, which holds only Cython's own code."""


def is_native(head: bytes) -> bool:
    """Tell whether a file that starts with `head` is Windows, ELF or Mach-O code."""
    is_windows = head.startswith(b"MZ") and b"\0" in head
    return is_windows or head.startswith((b"\x7fELF", *_UNIVERSAL, *_MACH_O))


def is_by_nuitka(data: bytes) -> bool:
    return any(sign in data for sign in _NUITKA)


def describe(data: bytes, parts: Sequence[range]) -> Native:
    """Work out the kind of a native file from the byte ranges in `parts`.

    The caller leaves embedded archives out of `parts`, so that their members do not count.
    """

    def has(sign: bytes) -> bool:
        return any(data.find(sign, part.start, part.stop) >= 0 for part in parts)

    is_extension = any(_ENTRY_POINT.search(data, part.start, part.stop) for part in parts)
    # `memoryview_cwrapper` is named both by the utility module, which exports it, and by the
    # modules that import it. Only the importers hold the error message for a missing export. If the
    # list of exports is compressed, the one sign left is the name `_cyutility`, which Cython's
    # manual gives the module.
    is_cython_utility = has(b"PyInit__cyutility\0") or (
        has(b"\0memoryview_cwrapper\0") and not has(b"does not export expected C")
    )
    return Native(
        is_extension=is_extension,
        is_by_nuitka=any(map(has, _NUITKA)),
        is_stub=has(b"__mypyc.init_") and not has(b"CPy"),
        is_cython_utility=is_cython_utility,
    )


def has_authenticode(data: bytes) -> bool:
    """Tell whether `data` is a Windows program or library with an Authenticode signature.

    The signature is the fifth data directory of the PE header. Its size is 0 in an unsigned file.
    """
    if not data.startswith(b"MZ"):
        return False
    try:
        (header,) = struct.unpack_from("<I", data, 0x3C)
        (magic,) = struct.unpack_from("<H", data, header + 24)
        directories = header + 24 + (112 if magic == 0x20B else 96)
        _, size = struct.unpack_from("<II", data, directories + 4 * 8)
    except struct.error:  # A file that ends within its header is not a program.
        return False
    return bool(size)
