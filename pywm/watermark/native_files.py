"""Sorting a release's native files into those with blanks to fill, and those to warn of."""

import io
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from pywm.base import limits
from pywm.base.errors import InputError, LimitExceeded
from pywm.base.text import Remark, count, listed
from pywm.carriers.constants import BlankFiller, strings
from pywm.carriers.constants.signatures import find_signatures
from pywm.containers import native
from pywm.containers.releases.release import Release
from pywm.watermark.compiler_settings import CYTHON_ADVICE, SETTINGS
from pywm.watermark.options import Options, matches, may_mark
from pywm.watermark.shipping import Shipping

_SMALLEST_BYTES = 2048
"""The size below which a file is not checked for being native code."""
_VOIDS_AUTHENTICODE = (
    "marking voids the Authenticode signature, so Windows will not trust the publisher; stamp the "
    "unsigned build, and then sign each copy with signtool"
)
_VOIDS_CERTIFICATE = (
    "marking voids the signature made with a certificate, so macOS will not load the file; sign "
    "each copy after stamping, with codesign --force"
)
_VOIDS_ONEFILE = (
    "marking voids the signatures made with a certificate, and codesign cannot renew the one "
    "inside a onefile; build it without --macos-sign-identity, and sign each copy after stamping"
)


@dataclass
class NativeFiles:
    """The native files of a release, sorted by what they hold. Cython source counts as one too."""

    with_blanks: dict[str, BlankFiller] = field(default_factory=dict)
    """The files that will be marked, each with the writer that fills its blanks."""
    filled: list[str] = field(default_factory=list)
    """The files that hold pieces, and no blanks."""
    unmarked: list[str] = field(default_factory=list)
    """The vendor's own files that have neither blanks nor pieces."""
    third_party: list[str] = field(default_factory=list)
    """The files without blanks or pieces that are not the vendor's, or that the options exclude."""
    described: dict[str, native.Native] = field(default_factory=dict)
    """The kind of each native file. Cython source is left out."""
    voided: dict[str, list[str]] = field(default_factory=dict)
    """The files that are signed with a certificate, grouped by the warning that marking voids it.
    """
    notes: list[str] = field(default_factory=list)

    @property
    def modules_with_blanks(self) -> list[str]:
        return [name for name in self.with_blanks if not name.endswith(".pyx")]

    @property
    def nuitka_programs(self) -> list[str]:
        return [name for name, about in self.described.items() if _is_program(name, about)]


def sort_native_files(release: Release, shipping: Shipping, options: Options) -> NativeFiles:
    """Sort a release's native files by what they hold, and refuse blanks that cannot be filled."""
    result = NativeFiles()
    for name in _candidates(release, options):
        _sort_file(release, name, result)

    # Nuitka compiles the vendor's code into the program, and copies all other extensions.
    is_standalone = bool(result.nuitka_programs)
    has_mypyc_library = any("__mypyc" in name for name in (*result.with_blanks, *result.filled))
    for name, about in result.described.items():
        if name in result.with_blanks or name in result.filled:
            continue
        if about.is_stub and has_mypyc_library:
            continue
        is_copied = about.is_cython_utility or (is_standalone and not about.is_by_nuitka)
        if is_copied or name in shipping.dependencies or not may_mark(name, options):
            result.third_party.append(name)
        else:
            result.unmarked.append(name)
    result.notes += _notes(release, shipping, result, options)
    return result


def _sort_file(release: Release, name: str, result: NativeFiles) -> None:
    """Read one file and add it to `result`. Only this function holds a whole native file."""
    # Imported here, because these load the readers of archives, which only native code needs.
    from pywm.containers.unpacking.embedded import outside_archives
    from pywm.watermark.compressed_blanks import has_compressed_blanks

    data, is_source = _read(release, name), name.endswith(".pyx")
    # What lies in an archive is left whole, since the archive has checksums of its own.
    parts = outside_archives(data)
    blanks = [blank for part in parts for blank in strings.find_blanks(data, part)]
    about = native.describe(data, parts)
    # A stripped program shows only by its blanks that it was compiled from Python.
    if not (about.is_extension or about.is_by_nuitka or blanks or is_source):
        return
    if strings.has_gaps(blanks) or has_compressed_blanks(data):
        raise InputError(
            f"{release.location(name)}: its blanks were compressed, and cannot be filled; "
            "build it again from clean, and turn Cython's compression off",
            *CYTHON_ADVICE,
        )
    if blanks:
        result.with_blanks[name] = BlankFiller(data, blanks)
        if warning := _warning_of_certificate(data, blanks):
            result.voided.setdefault(warning, []).append(name)
    elif any(strings.find_pieces(data)):
        result.filled.append(name)
    if not is_source:
        result.described[name] = about


def _read(release: Release, name: str) -> bytes:
    content = io.BytesIO()  # A zip file's own `read` would hold the content twice.
    with release.open(name) as file:
        shutil.copyfileobj(file, content)
    return content.getvalue()


def _warning_of_certificate(data: bytes, blanks: Sequence[strings.Blank]) -> str | None:
    """Return what to say if filling `blanks` voids a signature that only its owner can renew."""
    if native.has_authenticode(data):
        return _VOIDS_AUTHENTICODE
    voided = [each.code for each in find_signatures(data) if each.has_certificate]
    # In a onefile, a blank lies under the signature of its program and under that of the whole.
    layers = max(sum(blank.offset in code for code in voided) for blank in blanks)
    if layers > 1:
        return _VOIDS_ONEFILE
    return _VOIDS_CERTIFICATE if layers else None


def _notes(
    release: Release, shipping: Shipping, files: NativeFiles, options: Options
) -> Iterator[str]:
    """Yield notes on the native files that will ship unmarked, or lose their signatures."""
    if files.unmarked:
        yield _warning_of_unmarked(release, shipping, files, options)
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
    for warning, names in files.voided.items():
        yield f"{listed(names)}: {warning}"


def _is_program(name: str, about: native.Native) -> bool:
    """Tell whether a file is an executable from Nuitka, and not an extension module."""
    return about.is_by_nuitka and not name.endswith((".so", ".pyd"))


def _candidates(release: Release, options: Options) -> list[str]:
    """Return the names of the native files and Cython source. Refuse a file too large to read."""
    modules, names = set(release.modules()), []
    for name, size in release.sizes.items():
        is_source = name.endswith(".pyx")
        if name in modules or not (size >= _SMALLEST_BYTES or is_source):
            continue
        with release.open(name) as file:
            is_native = native.is_native(file.read(native.HEAD_BYTES))
        if not (is_source or is_native) or matches(name, options["exclude"]):
            continue
        if size > limits.NATIVE_BYTES:
            raise LimitExceeded(
                f"{release.location(name)}: larger than {limits.NATIVE_BYTES // limits.MIB:,} MiB; "
                "strip it or split it, or ship it unmarked with --exclude"
            )
        names.append(name)
    return names


def _written_by_cython(release: Release) -> Iterator[str]:
    for name in release.sizes:
        if name.endswith((".c", ".cpp")):
            with release.open(name) as file:
                if b"Generated by Cython" in file.read(native.HEAD_BYTES):
                    yield name


def _warning_of_unmarked(
    release: Release, shipping: Shipping, files: NativeFiles, options: Options
) -> str:
    """Return the warning of the vendor's native modules that have no blanks, with a remedy.

    Raise `InputError` if such a module's source has blanks, since the build has then lost them.
    """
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
    if shadowed and not options["drop_shadowed"]:
        warning += f", and shadow {listed(shadowed, 3)}, whose mark can be deleted without harm"
    warning += "; run `pywm prepare` on the source before you compile it"
    if any(_is_program(name, files.described[name]) for name in names):
        warning += f", and give Nuitka {SETTINGS['nuitka']} beside --onefile"
    return f"{warning}; if you did, `prepare -v` lists what gets blanks only with --include"


def _import_path(name: str) -> str:
    """Return "pkg/core" for "pkg/core.abi3.so" or "pkg/core.py"."""
    folder, slash, file = name.rpartition("/")
    return folder + slash + file.partition(".")[0]
