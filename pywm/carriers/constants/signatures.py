"""Reading the code signatures of Mach-O files, which are the programs and libraries of macOS.

A signature follows the code that it covers. It holds one or more *code directories*, each a list
with the hash of every page of that code. macOS kills a process that touches a page whose hash is
wrong. An *ad hoc* signature, which the linker gives to all code for Apple silicon, is no more than
these lists. A signature with a certificate also signs them with the developer's key.

The layout is that of osfmk/kern/cs_blobs.h in Apple's XNU.
"""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

_MACH_O = (b"\xcf\xfa\xed\xfe", b"\xce\xfa\xed\xfe")
"""The first bytes of a 64-bit and of a 32-bit Mach-O file."""
_SIGNATURE = re.compile(rb"\xfa\xde\x0c\xc0.{4}\0\0\0([\x01-\x3f])", re.DOTALL)
"""A signature's header: its magic number, its size, and the number of blobs in its index."""
_INDEX_ENTRY = struct.Struct(">4xI")
_BLOB_HEADER = struct.Struct(">II")
_DIRECTORY_MAGIC, _CERTIFICATE_MAGIC = 0xFADE0C02, 0xFADE0B01
_DIRECTORY = struct.Struct(">16xI12xIBBxB")
"""The fields of a code directory that `_read_directory` uses."""
_ALGORITHMS = {1: "sha1", 2: "sha256", 3: "sha256", 4: "sha384"}
"""The hash function for each hash type. Type 3 is SHA-256, cut to the directory's 20 bytes."""


class CodeDirectory(NamedTuple):
    """One list of page hashes."""

    code: range
    """The part of the file that the hashes cover."""
    page_bytes: int
    algorithm: str
    """The hash function, by its name in hashlib."""
    hash_bytes: int
    first_hash: int
    """The offset in the file of the first page's hash."""

    def pages(self) -> Iterator[tuple[int, range]]:
        """Yield the offset of each hash, and the page that it covers."""
        for index, start in enumerate(self.code[:: self.page_bytes]):
            stop = min(start + self.page_bytes, self.code.stop)
            yield self.first_hash + index * self.hash_bytes, range(start, stop)


class Signature(NamedTuple):
    """The signature of one Mach-O file, or of one slice of a universal file."""

    directories: list[CodeDirectory]
    has_certificate: bool

    @property
    def code(self) -> range:
        """The part of the file that is signed. Every directory covers the same part."""
        return self.directories[0].code


def find_signatures(data: bytes) -> Iterator[Signature]:
    """Yield the signature of every Mach-O file that lies anywhere in `data`.

    A signature says how much code precedes it, so no Mach-O header has to be parsed. One search
    serves an ordinary file, each slice of a universal file, and the programs inside a Nuitka
    onefile.
    """
    for match in _SIGNATURE.finditer(data):
        with suppress(struct.error):  # A match that is cut short is no signature.
            signature = _read_signature(data, match)
            if signature.directories:
                yield signature


def _read_signature(data: bytes, header: re.Match[bytes]) -> Signature:
    directories: list[CodeDirectory] = []
    has_certificate = False
    for index in range(header[1][0]):
        (offset,) = _INDEX_ENTRY.unpack_from(data, header.end() + index * _INDEX_ENTRY.size)
        blob = header.start() + offset
        magic, size = _BLOB_HEADER.unpack_from(data, blob)
        if magic == _CERTIFICATE_MAGIC:
            # Apple's codesign gives an ad hoc signature this blob too, and leaves it empty.
            has_certificate = size > _BLOB_HEADER.size
        elif magic == _DIRECTORY_MAGIC:
            directories += _read_directory(data, blob, header.start())
    return Signature(directories, has_certificate)


def _read_directory(data: bytes, blob: int, end_of_code: int) -> Iterator[CodeDirectory]:
    """Yield the directory at `blob`, if it is of a known kind and covers a Mach-O file."""
    first_hash, code_bytes, hash_bytes, hash_type, page_bits = _DIRECTORY.unpack_from(data, blob)
    code = range(end_of_code - code_bytes, end_of_code)
    if code and code.start >= 0 and data.startswith(_MACH_O, code.start):
        page_bytes = 1 << page_bits if page_bits else code_bytes  # Zero means one page for all.
        if algorithm := _ALGORITHMS.get(hash_type):
            yield CodeDirectory(code, page_bytes, algorithm, hash_bytes, blob + first_hash)
