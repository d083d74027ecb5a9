"""Opening one member of a zip file, without trusting the size that the member declares."""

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
"""The exceptions that `zipfile` raises for a damaged archive."""


def open_member(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> IO[bytes]:
    """Return a stream of a member's content. Raise `InputError` if the member is encrypted."""
    if info.flag_bits & 1:
        raise InputError("the zip file is encrypted; unpack it with its password first")
    # zipfile decompresses bzip2 and LZMA a block at a time, and a tiny block can hold gigabytes.
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return _open_bounded(archive, info)
    member = archive.open(info)
    # To seek, zipfile would inflate 16 MiB at a time, and hold three copies of that in memory.
    member.MAX_SEEK_READ = limits.MIB  # type: ignore[attr-defined]
    return member


def _open_bounded(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> IO[bytes]:
    """Decompress a bzip2 or LZMA member into memory, and stop at its declared size.

    To get the compressed bytes from zipfile, this presents the member as a stored one with no CRC.
    """
    if info.file_size > limits.BUFFERED_BYTES:
        raise LimitExceeded("too large for its compression method; repack it with deflate")
    raw = shallow_copy(info)
    raw.compress_type, raw.file_size = zipfile.ZIP_STORED, info.compress_size
    del raw.CRC
    packed = archive.read(raw)
    if info.compress_type == zipfile.ZIP_BZIP2:
        data = bz2.BZ2Decompressor().decompress(packed, info.file_size)
    elif info.compress_type == zipfile.ZIP_LZMA:
        # Convert zip's LZMA header to the header of an .lzma file. The first is a version, a length
        # and five bytes of properties. The second is those properties and a size, which is given
        # here as "unknown".
        decompressor = lzma.LZMADecompressor(lzma.FORMAT_ALONE, limits.BUFFERED_BYTES)
        data = decompressor.decompress(packed[4:9] + b"\xff" * 8 + packed[9:], info.file_size)
    else:
        raise InputError("unsupported zip compression; repack it with deflate")
    if zlib.crc32(data) != info.CRC:
        raise zipfile.BadZipFile("bad CRC")
    return io.BytesIO(data)
