"""Native code: telling extension modules and compiled programs by their bytes."""

import re
import struct
from typing import NamedTuple

_MACH_O = (b"\xcf\xfa\xed\xfe", b"\xce\xfa\xed\xfe")
_UNIVERSAL = b"\xca\xfe\xba\xbe\0\0\0"
"""Several Mach-O files in one. A Java class has the same four bytes, and then its version."""
_CODE_SIGNATURE = 0x1D
_ENTRY_POINT = re.compile(rb"Py(?:Init|ModExport)U?_\w")
_NUITKA = (b"NUITKA_ONEFILE_PARENT", b"nuitka_module_loader")
HEAD_BYTES = 64
"""Enough for `is_native`."""


class Native(NamedTuple):
    is_extension: bool
    is_by_nuitka: bool
    is_stub: bool
    """mypyc keeps the code of all its modules in one library, which these only load."""
    is_signed: bool


def is_native(head: bytes) -> bool:
    is_windows = head.startswith(b"MZ") and b"\0" in head
    return is_windows or head.startswith((b"\x7fELF", _UNIVERSAL, *_MACH_O))


def is_by_nuitka(data: bytes) -> bool:
    return any(sign in data for sign in _NUITKA)


def describe(data: bytes) -> Native:
    return Native(
        is_extension=bool(_ENTRY_POINT.search(data)),
        is_by_nuitka=is_by_nuitka(data),
        is_stub=b"__mypyc.init_" in data and b"CPy" not in data,
        is_signed=_is_signed(data),
    )


def _is_signed(data: bytes) -> bool:
    try:
        if data.startswith(b"MZ"):
            return _has_certificate(data)
        if data.startswith(_UNIVERSAL):
            (first,) = struct.unpack_from(">I", data, 16)
            return _has_code_signature(data, first)
        return data.startswith(_MACH_O) and _has_code_signature(data, 0)
    except struct.error:  # Cut short, and so no program.
        return False


def _has_certificate(data: bytes) -> bool:
    """The fifth data directory of a PE file holds its Authenticode signature."""
    (header,) = struct.unpack_from("<I", data, 0x3C)
    (magic,) = struct.unpack_from("<H", data, header + 24)
    directories = header + 24 + (112 if magic == 0x20B else 96)
    _, size = struct.unpack_from("<II", data, directories + 4 * 8)
    return bool(size)


def _has_code_signature(data: bytes, start: int) -> bool:
    (commands,) = struct.unpack_from("<I", data, start + 16)
    at = start + (32 if data[start] == 0xCF else 28)
    for _ in range(min(commands, len(data) // 8)):
        command, size = struct.unpack_from("<II", data, at)
        if command == _CODE_SIGNATURE:
            return True
        at += size
    return False
