"""Writing a marked copy, and reading its mark back."""

from importlib.util import MAGIC_NUMBER
from pathlib import Path
from types import CodeType

from pywm.arguments import quiet
from pywm.carriers.graphs.read import examine
from pywm.cpython import pyc, reader
from pywm.errors import InputError, OutputError
from pywm.marking.build import Build
from pywm.marking.copies import MarkedCopy
from pywm.releases import bundles
from pywm.searching.evidence import Evidence
from pywm.searching.scanning import Wanted, scan
from pywm.text import listed


def write_copy(build: Build, marked: MarkedCopy, copy: Path) -> None:
    """Write a copy, and check each of its files without running any."""
    release = build.release
    for name, data in marked.modules.items():
        if not _is_sound(build, name, data):
            raise _broken(build, f"{release.shipped_name(name)} would not load")
    members = bundles.with_metadata(release, marked.modules)
    release.write_copy(copy, members)
    bundles.renew_boot_script(release, copy, members)
    if release.path.suffix == ".spec":  # PyInstaller changes the bytes of each module.
        if not is_found_in(copy, build, marked):
            raise not_read_back(build)
    elif names := release.differences(copy, members):
        raise _broken(build, f"{listed(names, 3)} did not read back as written")
    if build.plans and not _hold_enough_graphs(build, marked):
        raise not_read_back(build)


def _is_sound(build: Build, name: str, data: bytes) -> bool:
    """Tell whether a module is as it would ship unmarked, or else loads as what its name says."""
    if data == build.unmarked[name]:
        return True
    if name in build.release.compiled:
        return _is_loadable(data)
    try:
        pyc.compile_source(data, name, optimize=0)
    except InputError:
        return False
    return True


def _is_loadable(data: bytes) -> bool:
    try:
        return data.startswith(MAGIC_NUMBER) and isinstance(pyc.load(data), CodeType)
    except (EOFError, ValueError, TypeError):
        return False


def is_found_in(copy: Path, build: Build, marked: MarkedCopy) -> bool:
    """Search a finished copy, as `trace` would."""
    assert build.key
    found = scan(copy, Wanted(sites=not build.plans), 1, quiet)
    evidence = Evidence(found, build.key, bar=build.options.bar)
    return evidence.is_certain(marked.payload.w, evidence.sites.tallies(marked.site_ids))


def _hold_enough_graphs(build: Build, marked: MarkedCopy) -> bool:
    numbers, found = set(marked.payload.numbers), set[int]()
    for version, codes in (reader.read_pyc(marked.modules[name]) for name in build.plans):
        for code in codes:
            graphs = examine(code, version, build.style.demand.nodes // 2).intact
            found |= numbers & {graph.number for graph in graphs}
            if len(found) >= build.style.demand.needed:
                return True
    return False


def not_read_back(build: Build) -> OutputError:
    return _broken(build, "the mark did not read back")


def _broken(build: Build, fault: str) -> OutputError:
    return OutputError(f"{build.release.path}: {fault}, so nothing was written; please report this")
