"""Native code: telling extension modules and compiled programs by their bytes."""

import re
import struct
from collections.abc import Sequence
from typing import NamedTuple

_MACH_O = (b"\xcf\xfa\xed\xfe", b"\xce\xfa\xed\xfe")
_UNIVERSAL = (b"\xca\xfe\xba\xbe\0\0\0", b"\xca\xfe\xba\xbf\0\0\0")
"""Several Mach-O files in one. A Java class has the same four bytes, and then its version."""
_ENTRY_POINT = re.compile(rb"Py(?:Init|ModExport)U?_\w")
_NUITKA = (b"NUITKA_ONEFILE_PARENT", b"nuitka_module_loader")
HEAD_BYTES = 64
"""Enough for `is_native`."""


class Native(NamedTuple):
    """What kind of native file something is."""

    is_extension: bool
    is_by_nuitka: bool
    is_stub: bool
    """True for a module that only loads the library in which mypyc keeps all the code."""
    is_cython_utility: bool
    """True for Cython's shared utility module, which holds Cython's own code and no one else's."""


def is_native(head: bytes) -> bool:
    is_windows = head.startswith(b"MZ") and b"\0" in head
    return is_windows or head.startswith((b"\x7fELF", *_UNIVERSAL, *_MACH_O))


def is_by_nuitka(data: bytes) -> bool:
    return any(sign in data for sign in _NUITKA)


def describe(data: bytes, parts: Sequence[range]) -> Native:
    """Describe a native file by these `parts` of it, which leave out the archives that it holds."""

    def has(sign: bytes) -> bool:
        return any(data.find(sign, part.start, part.stop) >= 0 for part in parts)

    is_extension = any(_ENTRY_POINT.search(data, part.start, part.stop) for part in parts)
    # The shared module lists this function among its exports, and its users among their imports.
    # If that list is compressed, only the name that Cython's manual gives the module tells it.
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
    """Tell whether a file is a signed one for Windows. Its fifth data directory then has a size."""
    if not data.startswith(b"MZ"):
        return False
    try:
        (header,) = struct.unpack_from("<I", data, 0x3C)
        (magic,) = struct.unpack_from("<H", data, header + 24)
        directories = header + 24 + (112 if magic == 0x20B else 96)
        _, size = struct.unpack_from("<II", data, directories + 4 * 8)
    except struct.error:  # It is cut short, and so no program.
        return False
    return bool(size)
