"""Readers for compressed streams: gzip, zlib, bzip2, xz, LZMA and Zstandard.

The standard library's file classes drop the bytes after a stream, or take them for damage. These
readers leave those bytes in the blob, since a self-extractor can have anything after a stream.
"""

import os
import re
import sys
import weakref
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

from pywm.base import limits
from pywm.base.errors import InputError, LimitExceeded
from pywm.base.worker import HOME_PYTHON, Worker
from pywm.containers.unpacking.blob import Blob, Stream, damaged
from pywm.containers.unpacking.found import Found

_PROOF_BYTES = 512
"""The amount of output that shows a stream to be real.

Bytes that follow a chance signature hardly ever decompress to this much.
"""


class _Decompressor(Protocol):
    """The interface that the decompressors of zlib, bz2, lzma and zstd have in common."""

    @property
    def eof(self) -> bool: ...
    @property
    def unused_data(self) -> bytes: ...
    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


class Compression(NamedTuple):
    """A format of compression: a regular expression for its start, and a decompressor factory."""

    signature: bytes
    start: Callable[[], _Decompressor]

    def read(self, blob: Blob) -> Iterator[Found]:
        """Search the decompressed content, under the same location as the compressed file."""
        return blob.search.member(blob.location, lambda: self.open(blob))

    def open(self, blob: Blob) -> Stream:
        """Return a stream of the decompressed content."""
        return _Decompressed(blob, self)

    def decodes(self, head: bytes) -> bool:
        """Tell whether `head` decompresses without error, and so is no chance match."""
        try:
            decompressor = self.start()
            return len(decompressor.decompress(head, _PROOF_BYTES)) == _PROOF_BYTES or (
                # Block compressors give nothing until a block is complete.
                not decompressor.eof and getattr(decompressor, "needs_input", False)
            )
        except InputError:
            return True  # Reading it will say which library is missing.
        except Exception:  # Each library has its own error.
            return False


class _Decompressed:
    """The decompressed content of a blob. Consecutive frames of one format make one stream."""

    def __init__(self, packed: Blob, compression: Compression) -> None:
        self._packed, self._compression = packed, compression
        self._decompressor = compression.start()

    def read(self, size: int, /) -> bytes:
        data = bytearray()
        while len(data) < size and (not self._decompressor.eof or self._start_next_frame()):
            decompressor = self._decompressor
            # zlib hands back the input that it did not use. The others keep it, and ask for more.
            needs_input = getattr(decompressor, "needs_input", True)
            packed = self._packed.read_some() if needs_input else b""
            chunk = self._decompress(packed, size - len(data))
            data += chunk
            if decompressor.eof:
                self._packed.unread(decompressor.unused_data)
            elif packed or chunk or not needs_input:
                self._packed.unread(getattr(decompressor, "unconsumed_tail", b""))
            elif data:
                break  # What came before the cut is worth searching. The next read fails.
            else:
                raise damaged("the compressed data ends early")
        return bytes(data)

    def _decompress(self, packed: bytes, most: int) -> bytes:
        try:
            return self._decompressor.decompress(packed, most)
        except Exception as error:
            # In both lzma and zstd, only the message tells the limit on memory from damage.
            if "memory" not in str(error).lower():
                raise
            # Consume the rest, or it would be reported again as unknown data.
            self._packed.skip_to(sys.maxsize)
            raise LimitExceeded(
                f"compressed with a window of more than {limits.BUFFERED_BYTES // limits.MIB} MiB; "
                "unpack it with xz or `zstd -d --long=31`, and search the result"
            ) from None

    def _start_next_frame(self) -> bool:
        """Start on the next frame if one of the same format follows, and tell whether one does."""
        if not re.match(self._compression.signature, self._packed.head(16), re.DOTALL):
            return False
        self._packed.search.count_member()
        self._decompressor = self._compression.start()
        return True


def _bzip2() -> _Decompressor:
    import bz2

    return bz2.BZ2Decompressor()


def _lzma() -> _Decompressor:
    import lzma

    return lzma.LZMADecompressor(memlimit=limits.BUFFERED_BYTES)


def _zstandard() -> _Decompressor:
    try:
        if sys.version_info >= (3, 14):
            from compression import zstd
        else:
            from backports import zstd
    except ImportError:
        if os.environ.get(HOME_PYTHON, sys.executable) != sys.executable:
            return _BorrowedZstandard()
        raise InputError(
            "compressed with Zstandard, which this Python cannot read; install backports.zstd "
            "(before Python 3.14), or unpack it with zstd"
        ) from None
    largest_window = limits.BUFFERED_BYTES.bit_length() - 1
    return zstd.ZstdDecompressor(
        options={zstd.DecompressionParameter.window_log_max: largest_window}
    )


class _BorrowedZstandard:
    """A Zstandard decompressor that runs in the Python for which pywm is installed.

    Under --python, the running interpreter borrows the packages of that Python, and cannot load
    their compiled code. Zstandard is the only format with no fallback, so its data goes to a worker
    process.
    """

    def __init__(self) -> None:
        self.eof, self.needs_input, self.unused_data = False, True, b""
        worker = Worker(os.environ[HOME_PYTHON])
        weakref.finalize(self, worker.close)
        self._lender = worker.create(_LentZstandard)

    def decompress(self, data: bytes, max_length: int, /) -> bytes:
        chunk, self.eof, self.needs_input, self.unused_data = self._lender.step(data, max_length)
        return chunk


class _LentZstandard:
    """The half of `_BorrowedZstandard` that lives in the worker process."""

    def __init__(self, progress: object) -> None:
        self._own: Any = _zstandard()

    def step(self, data: bytes, max_length: int) -> tuple[bytes, bool, bool, bytes]:
        own = self._own
        return own.decompress(data, max_length), own.eof, own.needs_input, own.unused_data


GZIP = Compression(rb"\x1f\x8b\x08", lambda: zlib.decompressobj(16 + zlib.MAX_WBITS))
ZLIB = Compression(rb"x[\x01\x5e\x9c\xda]", zlib.decompressobj)
BZIP2 = Compression(rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)", _bzip2)
XZ = Compression(rb"\xfd7zXZ\0\0", _lzma)
# LZMA has no signature. This matches a header with the usual settings or an unknown size, and then
# the zero with which the range coder starts.
LZMA = Compression(rb"(?:\]\0..[\0-\x10].{5}\0\0\0|[\0-\xe0]\0\0..\xff{8})\0", _lzma)
ZSTANDARD_FRAME = rb"\(\xb5/\xfd"
# pzstd puts a skippable frame before each real one.
ZSTANDARD = Compression(ZSTANDARD_FRAME + rb"|[P-_]\*M\x18", _zstandard)
