"""A release's native code: which files have blanks to fill, and what to say of the others."""

import bz2
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from pywm.base.errors import InputError
from pywm.base.text import Remark, count, listed
from pywm.carriers.constants import strings
from pywm.containers import native
from pywm.containers.releases.release import Release
from pywm.watermark.options import Options, matches, may_mark
from pywm.watermark.shipping import Shipping

CYTHON_SETTING = "CPPFLAGS=-DCYTHON_COMPRESS_STRINGS=0"
NUITKA_SETTING = "--onefile-no-compression"

_SMALLEST_BYTES = 2048
_LZSS = b"LZSS string data"
_LZSS_BLANK = re.compile(rb"p.?y.?w.?m.?-.?b", re.DOTALL)
"""LZSS leaves the first blank as it is, but for a byte of flags after every eighth."""
_COMPRESSED_STRINGS = b"CYTHON_COMPRESS_STRINGS="
_STREAM = re.compile(rb"(\x78\xda)|BZh9")
_MOST_STRING_BYTES = 1 << 24


@dataclass
class NativeFiles:
    with_blanks: dict[str, bytes] = field(default_factory=dict)
    """Cython source too, which is no module."""
    filled: list[str] = field(default_factory=list)
    unmarked: list[str] = field(default_factory=list)
    """The vendor's own that have neither blanks nor pieces."""
    third_party: list[str] = field(default_factory=list)
    described: dict[str, native.Native] = field(default_factory=dict)
    """All of them but Cython source."""
    notes: list[str] = field(default_factory=list)

    @property
    def modules_with_blanks(self) -> list[str]:
        return [name for name in self.with_blanks if not name.endswith(".pyx")]


def sort_native_files(release: Release, shipping: Shipping, options: Options) -> NativeFiles:
    """Sort them by what they hold, and refuse blanks that a compiler has put out of reach."""
    result = NativeFiles()
    for name, data in _candidates(release, options):
        about, blanks = native.describe(data), strings.find_blanks(data)
        is_cython = name.endswith(".pyx")
        # A stripped program shows only by its blanks, and a zip file behind it has checksums.
        has_own_blanks = bool(blanks) and not _ends_in_zip(data)
        if not (about.is_extension or about.is_by_nuitka or has_own_blanks or is_cython):
            continue
        if strings.has_gaps(blanks) or (not blanks and _has_compressed_blanks(data)):
            raise InputError(
                f"{release.location(name)}: its blanks were compressed, and cannot be filled; "
                f"build it again from clean, with {CYTHON_SETTING} for Cython"
            )
        if blanks:
            result.with_blanks[name] = data
        elif any(strings.find_pieces(data)):
            result.filled.append(name)
        if not is_cython:
            result.described[name] = about

    # Nuitka compiles the vendor's code into the program, and copies all other extensions.
    is_standalone = any(_is_program(name, about) for name, about in result.described.items())
    has_mypyc_library = any("__mypyc" in name for name in (*result.with_blanks, *result.filled))
    for name, about in result.described.items():
        if name in result.with_blanks or name in result.filled:
            continue
        if about.is_stub and has_mypyc_library:
            continue
        is_copied = is_standalone and not about.is_by_nuitka
        if is_copied or name in shipping.dependencies or not may_mark(name, options):
            result.third_party.append(name)
        else:
            result.unmarked.append(name)
    result.notes += _notes(release, shipping, result)
    return result


def _notes(release: Release, shipping: Shipping, files: NativeFiles) -> Iterator[str]:
    """Name all that will ship unmarked, and what marking will undo."""
    if files.unmarked:
        yield _warning_of_unmarked(release, shipping, files)
    if files.filled:
        yield (
            f"{listed(files.filled, 3)}: stamped already, and so will keep that mark and get "
            "no other; give the build as it came from the compiler"
        )
    if files.modules_with_blanks and (generated := list(_written_by_cython(release))):
        yield (
            f"{listed(generated, 3)}: Cython's C quotes your source, unmarked; keep it out of "
            'the package, as with cythonize(..., build_dir="build")'
        )
    if files.third_party:
        modules = count(len(files.third_party), "third-party native module")
        yield Remark(f"{modules} will ship unmarked")
    if signed := [name for name in files.modules_with_blanks if files.described[name].is_signed]:
        yield (
            f"{listed(signed)}: marking voids the signature, without which macOS will not load "
            "a file; sign each copy after stamping"
        )


def _ends_in_zip(data: bytes) -> bool:
    import zipfile  # Most runs can do without it.

    return zipfile.is_zipfile(io.BytesIO(data))


def _is_program(name: str, about: native.Native) -> bool:
    return about.is_by_nuitka and not name.endswith((".so", ".pyd"))


def _candidates(release: Release, options: Options) -> Iterator[tuple[str, bytes]]:
    modules = set(release.modules())
    for name, size in release.sizes.items():
        is_cython = name.endswith(".pyx")
        if name in modules or not (size >= _SMALLEST_BYTES or is_cython):
            continue
        with release.open(name) as file:
            head = file.read(native.HEAD_BYTES)
            if (is_cython or native.is_native(head)) and not matches(name, options["exclude"]):
                yield name, head + file.read()


def _written_by_cython(release: Release) -> Iterator[str]:
    for name in release.sizes:
        if name.endswith((".c", ".cpp")):
            with release.open(name) as file:
                if b"Generated by Cython" in file.read(native.HEAD_BYTES):
                    yield name


def _has_compressed_blanks(data: bytes) -> bool:
    """Cython compresses a module's strings: with zlib in 3.2, and with LZSS from 3.3."""
    if _LZSS in data:
        return bool(_LZSS_BLANK.search(data))
    for stream in _STREAM.finditer(data) if _COMPRESSED_STRINGS in data else ():
        decompressor = zlib.decompressobj() if stream[1] else bz2.BZ2Decompressor()
        with suppress(zlib.error, OSError):
            rest = memoryview(data)[stream.start() :]
            if strings.has_blanks(decompressor.decompress(rest, _MOST_STRING_BYTES)):
                return True
    return False


def _warning_of_unmarked(release: Release, shipping: Shipping, files: NativeFiles) -> str:
    names = files.unmarked
    # Python imports pkg/core.abi3.so in place of pkg/core.py.
    sources = {_import_path(name): name for name in shipping.markable}
    shadowed = [sources[path] for path in map(_import_path, names) if path in sources]
    for source in shadowed:
        if strings.has_blanks(release.read_module(source)):
            raise InputError(
                f"{release.location(source)}: has blanks, but the native module beside it has "
                "none: the compiler dropped them, or built other source; build it again from clean"
            )
    warning = f"{count(len(names), 'native module')} will ship unmarked ({listed(names, 5)})"
    if shadowed:
        warning += f", and shadow {listed(shadowed, 3)}, whose mark can be deleted without harm"
    warning += "; run `pywm prepare` on the source before you compile it"
    if any(_is_program(name, files.described[name]) for name in names):
        warning += f", and give Nuitka {NUITKA_SETTING} beside --onefile"
    return warning


def _import_path(name: str) -> str:
    folder, slash, file = name.rpartition("/")
    return folder + slash + file.partition(".")[0]
