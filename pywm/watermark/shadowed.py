"""Modules that ship beside their own compiled form.

If `core.so` and `core.py` lie in one folder, Python imports `core.so`, which *shadows* the other.
Build tools often pack both. That gives away what the vendor compiled in order to hide it.
"""

import re
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace

from pywm.base.text import Remark, count, listed
from pywm.containers.releases.bundles import import_path
from pywm.containers.releases.release import Release
from pywm.watermark.native_files import NativeFiles
from pywm.watermark.options import Options
from pywm.watermark.shipping import Shipping
from pywm.watermark.source_needs import Signs, find_needs

_EXTENSION = re.compile(
    r"(?P<module>(.*/)?[^./]+)(\.abi3[^./]*|\.(cpython-|cp)(?P<version>\d+)[^./]*)?\.(so|pyd)"
)
"""The names under which Python looks for an extension module."""
_SHADOWED_SUFFIXES = (".py", ".pyc", ".pyx")
"""The endings of files that can be shadowed. A .pyx file is never imported, but it is source.
"""


def settle_shadowed(
    release: Release,
    shipping: Shipping,
    native: NativeFiles,
    signs: Mapping[str, Signs],
    options: Options,
) -> tuple[Release, Shipping, NativeFiles]:
    """Return `release`, `shipping` and `native`, changed to deal with shadowed modules.

    With --drop-shadowed, the modules are left out unless the program needs their source. Without
    it, they stay, and `shipping` gets a warning.
    """
    shadowed = set(_find_shadowed(release, shipping, native))
    if not shadowed:
        return release, shipping, native
    if not options["drop_shadowed"]:
        warning = (
            f"{listed(sorted(shadowed), 3)}: will ship beside the native module that Python "
            "imports instead, which gives away what you compiled; add --drop-shadowed"
        )
        return release, replace(shipping, notes=(*shipping.notes, warning)), native

    notes = list(shipping.notes)
    # Another tool may go by the source file, whatever Python imports.
    for need in find_needs(release.sizes, signs, shadowed - shipping.compiled):
        if need.modules:
            shadowed -= set(need.modules)
            notes.append(
                f"{listed(need.modules, 3)}: will ship in spite of --drop-shadowed, since the "
                f"program needs the source ({need.cause})"
            )
    if shadowed:
        modules = count(len(shadowed), "shadowed module")
        notes.append(Remark(f"left out {modules} ({listed(sorted(shadowed), 3)})"))
    with_blanks = {name: data for name, data in native.with_blanks.items() if name not in shadowed}
    return (
        release.without(shadowed),
        replace(shipping.without(shadowed), notes=tuple(notes)),
        replace(native, with_blanks=with_blanks),
    )


def _find_shadowed(release: Release, shipping: Shipping, native: NativeFiles) -> Iterator[str]:
    """Yield each of the vendor's files in whose place Python will import a native module."""
    # Python runs a zipapp without unpacking it, and can load no native module from there.
    is_zipapp = release.path.is_file() and any(
        name in release.sizes for name in ("__main__.py", "__main__.pyc")
    )
    for name, about in native.described.items():
        match = _EXTENSION.fullmatch(name)
        if not (match and about.is_extension and _fits_python(match["version"], release)):
            continue
        if is_zipapp and import_path(name) == name:  # pex and shiv do unpack what they installed.
            continue
        for source in (match["module"] + suffix for suffix in _SHADOWED_SUFFIXES):
            is_own = source in shipping.included or source not in shipping.dependencies
            if source in release.sizes and is_own:
                yield source


def _fits_python(version: str | None, release: Release) -> bool:
    """Tell whether the Python that runs a copy would load an extension made for `version`."""
    if version is None:
        return True
    if release.path.suffix == ".whl" and f"-cp{version}-" in release.path.name:
        return True
    return version == "{}{}".format(*sys.version_info)
