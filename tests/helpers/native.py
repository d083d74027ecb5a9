"""Made-up native files, built from the descriptions of their formats.

The files have only as much structure as pywm looks at. Each builder computes its checksums from the
body that it is given. A test can therefore check a marked file by building the same file from the
marked body, and comparing the two.
"""

import hashlib
import struct
import zlib

from pywm.carriers.constants import strings

ELF = b"\x7fELF\2\1\1" + bytes(4000)
_HASH_TYPES = {1: ("sha1", 20), 2: ("sha256", 32), 3: ("sha256", 20), 4: ("sha384", 48)}
"""The algorithm and the digest size of each hash type in a Mach-O code signature."""


def constant(text="x = 1"):
    """Return the blanks that `prepare` gives a module with this text."""
    return strings.blanks_for("core.py", text.encode()).encode()


def extension(body):
    """Return an extension module for Linux. tests/scenarios/test_compiled.py builds real ones."""
    return ELF + b"\0PyInit_core\0" + body + bytes(100)


def mach_o(body, hash_types=(2,), page_bits=12, certificate=None, magic=0xFEEDFACF):
    """Return an extension module for macOS, with a code directory for each of `hash_types`."""
    code = struct.pack("<I28x", magic) + b"PyInit_core\0".ljust(3900, b"\0") + body + bytes(99)
    blobs = {
        0x1000 + index - 1 if index else 0: _code_directory(code, hash_type, page_bits)
        for index, hash_type in enumerate(hash_types)
    }
    if certificate is not None:
        blobs[0x10000] = struct.pack(">II", 0xFADE0B01, 8 + len(certificate)) + certificate
    index, at = b"", 12 + 8 * len(blobs)
    for slot, blob in blobs.items():
        index, at = index + struct.pack(">II", slot, at), at + len(blob)
    header = struct.pack(">III", 0xFADE0CC0, at, len(blobs))
    return code + (header + index + b"".join(blobs.values()) if blobs else b"")


def _code_directory(code, hash_type, page_bits):
    """Return the part of a Mach-O signature that lists the hash of each page of `code`."""
    name, size = _HASH_TYPES[hash_type]
    step = 1 << page_bits if page_bits else len(code)
    pages = [code[start : start + step] for start in range(0, len(code), step)]
    hashes = b"".join(hashlib.new(name, page).digest()[:size] for page in pages)
    front = b"core\0" + bytes(2 * size)  # The identifier, and two special slots.
    first = 44 + len(front)
    fields = 0xFADE0C02, first + len(hashes), 0x20001, 2, first, 44, 2, len(pages), len(code)
    return struct.pack(">9IBBxB4x", *fields, size, hash_type, page_bits) + front + hashes


def universal(*slices, wide=False):
    """Return a macOS file with a slice for each processor. With `wide`, offsets have 64 bits."""
    header, body = struct.pack(">II", 0xCAFEBABE + wide, len(slices)), b""
    for data in slices:
        body += bytes(-len(body) % 4096)
        layout = ">IIQQI4x" if wide else ">IIIII"
        header += struct.pack(layout, 0x100000C, 0, 4096 + len(body), len(data), 12)
        body += data
    return header.ljust(4096, b"\0") + body


def windows(body, is_signed=False):
    """Return an extension module for Windows, with a checksum in its header."""
    data = bytearray(b"MZ\x90\0".ljust(4000, b"\0") + b"PyInit_core\0" + body)
    struct.pack_into("<I", data, 0x3C, 128)
    struct.pack_into("<4s20xH", data, 128, b"PE", 0x20B)
    struct.pack_into("<II", data, 128 + 168, 3000, 8 * is_signed)
    total = 0
    for (word,) in struct.iter_unpack("<H", data + bytes(len(data) % 2)):
        total += word
        total = (total & 0xFFFF) + (total >> 16)
    struct.pack_into("<I", data, 128 + 88, total + len(data))
    return bytes(data)


def onefile_payload(files, encoding="utf-8"):
    """Return `files` as Nuitka 4 packs them in cached mode.

    A file whose content is a `str` becomes a symbolic link to that path.
    """
    table, contents = [], []
    for number, (name, content) in enumerate(files.items(), start=1):
        is_link = isinstance(content, str)
        data, names = (b"", f"{name}\0{content}\0") if is_link else (content, f"{name}\0")
        flags = 2 * is_link + 4 * (number == len(files))
        table.append(struct.pack("<IIQ", flags, zlib.crc32(data), len(data)))
        table.append(names.encode(encoding))
        contents.append(data)
    table, contents = b"".join(table), b"".join(contents)
    header = struct.pack("<QQ", len(table), len(contents))
    return b"NUITKA_ONEFILE_PARENT\0" + header + table + contents
