"""Opening one member of a zip file, without trusting what it says of its size."""

import bz2
import io
import lzma
import zipfile
import zlib
from copy import copy as shallow_copy
from typing import IO

from pywm.base import limits
from pywm.base.errors import InputError, LimitExceeded

DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, NotImplementedError, ValueError)
"""What `zipfile` raises for a bad archive."""


def open_member(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> IO[bytes]:
    if info.flag_bits & 1:
        raise InputError("the zip file is encrypted; unpack it with its password first")
    # zipfile inflates these a whole block at a time, and a tiny block can hold gigabytes.
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return _open_bounded(archive, info)
    member = archive.open(info)
    # To seek, zipfile inflates 16 MiB at a time, and holds that three times over.
    member.MAX_SEEK_READ = limits.MIB  # type: ignore[attr-defined]
    return member


def _open_bounded(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> IO[bytes]:
    if info.file_size > limits.BUFFERED_BYTES:
        raise LimitExceeded("too large for its compression method; repack it with deflate")
    raw = shallow_copy(info)
    raw.compress_type, raw.file_size = zipfile.ZIP_STORED, info.compress_size
    del raw.CRC
    packed = archive.read(raw)
    if info.compress_type == zipfile.ZIP_BZIP2:
        data = bz2.BZ2Decompressor().decompress(packed, info.file_size)
    elif info.compress_type == zipfile.ZIP_LZMA:
        # The zip header is a version, a length and five bytes of properties; the .lzma header is
        # those properties and a size, here "unknown".
        decompressor = lzma.LZMADecompressor(lzma.FORMAT_ALONE, limits.BUFFERED_BYTES)
        data = decompressor.decompress(packed[4:9] + b"\xff" * 8 + packed[9:], info.file_size)
    else:
        raise InputError("unsupported zip compression; repack it with deflate")
    if zlib.crc32(data) != info.CRC:
        raise zipfile.BadZipFile("bad CRC")
    return io.BytesIO(data)
