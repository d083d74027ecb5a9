"""The tables of the containers that pywm knows, and the search for them inside other files.

`recognise` names the container with which a file starts. To support a new one, add an entry to
`_LEADING`. `carve` does *carving*: it finds containers at any offset in a file, such as the archive
in a self-extracting installer.
"""

import re
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, pairwise

from pywm.base import limits
from pywm.containers.pyinstaller.archive import PYZ_MAGIC
from pywm.containers.unpacking import archives, git, libarchive_formats
from pywm.containers.unpacking.blob import Blob, FileSlice, Reader
from pywm.containers.unpacking.compressed import (
    BZIP2,
    GZIP,
    LZMA,
    XZ,
    ZLIB,
    ZSTANDARD,
    ZSTANDARD_FRAME,
)
from pywm.containers.unpacking.found import Bytecode, Found, Unreadable


@dataclass(frozen=True)
class Format:
    """A kind of container: how to recognise it, and how to read it."""

    signature: bytes
    """A regular expression for the bytes that identify the container."""
    read: Reader
    confirm: Callable[[bytes], object] = bool
    """A further test of the container's first bytes, for a signature that can occur by chance."""
    offset: int = 0
    """The offset of the signature from the start of the container."""

    @cached_property
    def pattern(self) -> re.Pattern[bytes]:
        return re.compile(self.signature, re.DOTALL)

    def begins(self, head: bytes) -> bool:
        """Tell whether `head` is the start of a container of this kind."""
        return bool(self.pattern.match(head, self.offset) and self.confirm(head))


def _shut(signature: bytes, what: str, remedy: str, offset: int = 0) -> Format:
    """Return a format that pywm does not open. Its reader reports `what` it is, and a `remedy`."""

    def read(blob: Blob) -> Iterator[Found]:
        yield Unreadable(blob.location, f"{what}, which pywm does not open; {remedy}")

    return Format(signature, read, offset=offset)


def _cut_zip(blob: Blob) -> Iterator[Found]:
    """Report a zip member with no index. `archives.find_parts` would have found an intact zip."""
    yield Unreadable(blob.location, "a cut or damaged zip file; get an intact copy")


def _inner_pyc(blob: Blob) -> Iterator[Found]:
    """Yield a .pyc file that was carved out of another file."""
    yield Bytecode(f"{blob.location}!module", blob.read(limits.MODULE_BYTES))


def _with(tool: str) -> str:
    return f"unpack it with {tool} and search the result"


_7ZIP = _with("7-Zip")
_MODULE_CODE = rb"[c\xe3]\0{12}..\0\0.\0\0.[s\xf3]...\0"
"""The start of a marshalled module: no arguments, a stack size, flags, and its code's size."""

_TAR = Format(rb"ustar(?:\x0000|  \0)", archives.read_tar, archives.has_tar_header, offset=257)
_7Z = Format(rb"7z\xbc\xaf\x27\x1c", libarchive_formats.read_7z, libarchive_formats.has_7z_header)
_SQUASHFS = _shut(
    rb"hsqs.{24}[\x01-\x04]\0|sqsh.{24}\0[\x01-\x04]", "a SquashFS image", _with("unsquashfs")
)

_LEADING = (
    Format(_TAR.signature, _TAR.read, offset=_TAR.offset),
    # A v7 tar has no signature. This matches its checksum, and the empty fields after that.
    Format(
        rb"[ 0-7]{6}[0-7 \0]{2}[0-7\0].{100}\0{8}",
        archives.read_tar,
        archives.has_tar_header,
        offset=148,
    ),
    *(Format(kind.signature, kind.read) for kind in (GZIP, BZIP2, XZ, ZSTANDARD)),
    Format(LZMA.signature, LZMA.read, LZMA.decodes),
    Format(PYZ_MAGIC + rb"..\r\n", archives.read_pyz),
    _7Z,
    Format(
        rb"0707(?:0[12][0-9A-Fa-f]{104}|07[0-7]{70})|\xc7\x71.{18}[^\0]\0.{4}[ -~]",
        partial(libarchive_formats.read_stream, "cpio"),
    ),
    # Without libarchive, carving finds the tar files in a .deb.
    Format(
        rb"!<arch>\ndebian-binary",
        partial(libarchive_formats.read_stream, "ar"),
        libarchive_formats.is_available,
    ),
    Format(rb"\xed\xab\xee\xdb", libarchive_formats.read_rpm),
    _shut(rb"(?:.{2048}){0,3}\0NSR0[23]", "a UDF disk image", _7ZIP, offset=0x8800),
    Format(rb"\x01CD001", partial(libarchive_formats.read_stream, "iso9660"), offset=0x8000),
    _SQUASHFS,
    _shut(rb"\x7fELF.{4}AI[\x01\x02]", "an AppImage", _7ZIP),
    _shut(rb"Rar!\x1a\x07", "a RAR archive", _with("unrar")),
    _shut(rb"MSCF\0{4}|ISc\(", "a cabinet file", _with("7-Zip or unshield")),
    _shut(rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "a Windows installer or old Office file", _7ZIP),
    _shut(rb"\{\\rtf.*?[ \n]def[ }\\]", "rich text with Python in it", "save it as plain text"),
    _shut(rb"xar!\0", "a macOS installer", _7ZIP),
    _shut(rb"MSWIM\0|..-lh[0-7d]-.{12}[\0 ][\0-\x03]|\x60\xea..[\x1e-\x22]", "an archive", _7ZIP),
    _shut(rb"\x04\x22\x4d\x18|\x02\x21\x4c\x18", "LZ4 data", _with("lz4")),
    _shut(rb"LZIP\x01", "lzip data", _with("lzip")),
    _shut(rb"\x89LZO\0", "lzop data", _with("lzop")),
    _shut(rb"\x1f\x9d[\x89-\x90]", "a .Z file", _with("gzip")),
    Format(git.PACK_OR_BUNDLE, git.set_aside),
    Format(ZLIB.signature, git.set_aside, git.loose_header),
    _shut(
        rb"QFI\xfb|KDMV|vhdxfile|conectix|<<< [ -~]+ Disk Image >>>|\x45\x3d\xcd\x28"
        rb"|XFSB\0|\xeb.\x90(?:NTFS|EXFAT|.{51}FAT1|.{79}FAT32)|.{510}\x55\xaaEFI PART"
        rb"|.{1024}(?:\xe2\xe1\xf5\xe0|H[+X]\0[\x04\x05]|.{56}\x53\xef[\0-\x03]\0[\x01-\x03]\0)",
        "a disk image",
        "mount it, or " + _7ZIP,
    ),
    _shut(
        rb"Salted__|age-encryption\.org/|-----BEGIN (?:PGP MESSAGE|AGE ENCRYPTED FILE)-"
        rb"|\x8c[\x04-\x2f]\x04[\x01-\x0d][\0\x01\x03]|LUKS\xba\xbe|encrcdsa",
        "encrypted data",
        "decrypt it and search the result",
    ),
)
"""The containers that are recognised at the start of a file. The first match wins."""

_INNER_PYC = Format(rb"\r\n[\0-\x03]\0\0\0.{8}" + _MODULE_CODE, _inner_pyc, offset=2)
"""A .pyc file: the end of its magic number, its flags, eight more bytes, and the module."""
_INNER = (
    _TAR,
    *(Format(kind.signature, kind.read, kind.decodes) for kind in (GZIP, BZIP2, XZ)),
    Format(ZSTANDARD_FRAME, ZSTANDARD.read, ZSTANDARD.decodes),
    _7Z,
    Format(rb"hsqs.{24}[\x01-\x04]\0", _SQUASHFS.read),
    Format(rb"PK\x03\x04[\x0a-\x3f][\0\x03]..[\0-\x63]\0.{16}[^\0][\0\x01]..[ -\xff]", _cut_zip),
    _INNER_PYC,
)
"""The containers that carving looks for at every offset.

Each entry costs a pass over the file. Each signature starts with a literal, which makes that fast.
"""

_STORING = (Format(GZIP.signature, GZIP.read, GZIP.decodes), _7Z)
"""The containers, apart from zip files, that can store data uncompressed under a checksum."""

_FIRST_ONLY = (
    Format(ZLIB.signature, ZLIB.read, ZLIB.decodes),
    Format(rb"PK\x03\x04", _cut_zip),
    _shut(_MODULE_CODE, "marshalled code with no .pyc header", "put its Python's header before it"),
)
"""The formats that carving tries only at the start of a stretch.

A PyInstaller package or an intact zip file can start with the same bytes. These formats are
therefore not in `_LEADING`, and are tried only outside the archives that `find_parts` has found.
"""


def recognise(head: bytes) -> Format | None:
    """Return the format of the container that starts with `head`, if there is one."""
    return next((container for container in _LEADING if container.begins(head)), None)


def carve(blob: Blob, file: FileSlice) -> Generator[Found, None, list[range]]:
    """Search the containers anywhere in `file`, and return the *gaps*, the ranges outside them.

    Zip files and PyInstaller packages are found first, by their trailers. The stretches between
    them are then scanned for the signatures in `_INNER`. For example, take a launcher of 1,000
    bytes, a zip file of 121 bytes and 500 more bytes. The zip file's members are searched, and the
    gaps are `range(0, 1000)` and `range(1121, 1621)`.
    """
    gaps: list[range] = []
    at = 0
    for part in archives.find_parts(file, blob.search):
        at = yield from _carve_streams(blob, file, range(at, part.span.start), gaps)
        # Skip a part that lay inside a stream, since it was searched with that stream.
        if at <= part.span.start:
            yield from blob.search.contained(blob.location, part.read(blob))
            at = part.span.stop
    yield from _carve_streams(blob, file, range(at, file.size), gaps)
    return gaps


def _carve_streams(
    blob: Blob, file: FileSlice, span: range, gaps: list[range]
) -> Generator[Found, None, int]:
    """Search the containers whose signatures are in `span`, and add the rest of it to `gaps`.

    Return the end of `span`, or the end of the last container if that is later. A reader that
    consumes nothing has only reported its format. It is not run again in this span.
    """
    at = span.start
    named = set()
    sightings = chain(_sightings(blob, file, span), [(span.stop, None)])
    for (start, container), (following, _) in pairwise(sightings):
        if start < at or not container or container.read in named:
            continue
        gaps.append(range(at, start))
        # A .pyc file does not state its length, so let it run up to the next container.
        stop = following if container is _INNER_PYC else file.size
        inner = Blob(blob.location, file.part(start, stop), blob.search)
        yield from blob.search.contained(blob.location, container.read(inner))
        at = start + inner.tell()
        if at == start:
            named.add(container.read)
    # A container that was not opened has no known end. Counting the rest as a gap would report it a
    # second time, as random data.
    if not named:
        gaps.append(range(at, span.stop))
    return max(at, span.stop)


def storing_streams(blob: Blob, file: FileSlice, span: range) -> Iterator[range]:
    """Yield the byte range of each intact gzip stream or 7z archive that starts in `span`.

    Like a zip file, these containers can store data uncompressed, under a checksum.
    """
    at = span.start
    for start, container in _sightings(blob, file, span, _STORING):
        if start >= at and container in _STORING:
            inner = Blob(blob.location, file.part(start, file.size), blob.search)
            faults = list(blob.search.contained(blob.location, container.read(inner)))
            # A 7z header has a checksum of its own, so it counts even if it cannot be opened here.
            if not faults or container is _7Z:
                at = start + inner.tell()
                yield range(start, at)


def _sightings(
    blob: Blob, file: FileSlice, span: range, containers: Sequence[Format] = _INNER
) -> Iterator[tuple[int, Format]]:
    """Yield the offset and format of each container that seems to start in `span`, in order."""
    for base, chunk in file.part(span.start, span.stop).chunks():
        if base == 0:
            yield from ((span.start, first) for first in _FIRST_ONLY if first.begins(chunk))
        if b"\0" not in chunk or chunk == bytes(len(chunk)):
            continue  # Skip text and padding, which make up most large files.
        matches = []
        for container in containers:
            for match in container.pattern.finditer(chunk):
                if match.start() < limits.MIB:  # A later match is in the next chunk too.
                    start = span.start + base + match.start() - container.offset
                    matches.append((start, container))
        for start, container in sorted(matches, key=lambda match: match[0]):
            blob.search.spend(limits.GUESS_BYTES)
            if start >= span.start and container.confirm(file.read_at(start, limits.GUESS_BYTES)):
                yield start, container
