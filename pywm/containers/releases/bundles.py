"""Support for releases that bundle their dependencies: pex, shiv and `pip install --target`.

There are two jobs. `read_bundle` tells the vendor's modules from the dependencies and from the
bundler's own code. `with_metadata` and `renew_boot_script` give each copy its own cache keys.

A pex or shiv program unpacks itself into a cache, under *cache keys* that are hashes of the
unmarked program. If all copies kept those keys, each would run the code of whichever copy had run
first on that machine.
"""

import csv
import hashlib
import io
import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pywm.base import limits
from pywm.base.errors import InputError
from pywm.base.text import listed
from pywm.containers.releases.release import Members, Release, record_row

_PEX_INFO, _SHIV_INFO = "PEX-INFO", "environment.json"
_PEX_LAUNCHERS = ("__main__.py", "__pex__/__init__.py", "pex")
"""The scripts that start a pex. They hold its cache keys."""
_INSTALLED = re.compile(r"\.deps/[^/]+/|site-packages/")
"""The folder that holds an installed distribution: .deps/NAME/ in a pex, site-packages/ in shiv."""
_PEX_OWN = re.compile(r"__main__\.py$|__pex__/|\.bootstrap/|\.deps/[^/]+/\.prefix/")
"""The paths of pex's own code, and of the scripts that it installed."""
_SHIV_OWN = re.compile(r"(?!site-packages/)|site-packages/bin/")
"""The paths of shiv's own code, which is all outside site-packages/, and of installed scripts."""
_IF_ONE_IS_YOURS = "if one is yours, name it and all your other modules with --include"


class Bundle(NamedTuple):
    """The files of a release that are not the vendor's. An ordinary release has none."""

    untouched: frozenset[str] = frozenset()
    """The bundler's own modules, and scripts that it runs by path. They must ship unchanged."""
    dependencies: frozenset[str] = frozenset()
    """The files of the distributions that seem to be dependencies. By default they get no mark."""
    notes: Sequence[str] = ()
    warning: str | None = None
    """A warning that the dependencies were guessed. It is shown unless --include was given."""


def read_bundle(release: Release) -> Bundle:
    """Work out which files of a release belong to its bundler or to its dependencies.

    In a pex or shiv program, every distribution but the one with the entry point is a dependency.
    """
    info_name = _info_name(release)
    if not info_name:
        return Bundle() if release.path.suffix == ".whl" else _read_installation(release)
    info = _read_info(release, info_name)
    own = _PEX_OWN if info_name == _PEX_INFO else _SHIV_OWN
    untouched = frozenset(filter(own.match, release.modules()))
    modules = set(release.modules()) - untouched
    sealed = [name for name in release.sizes if re.fullmatch(r"\.deps/[^/]+\.whl", name)]
    advice = "build the pex without --layout packed and --no-pre-install-wheels"
    if sealed and not modules:
        raise InputError(f"{release.path}: all its code is in wheel files; {advice}")
    notes = []
    if sealed:
        notes.append(f"the wheel files in .deps ship with their source; to mark them, {advice}")

    package = re.split(r"[.:]", str(info.get("entry_point") or ""))[0]
    entry = {name for name in modules if re.split(r"[./]", import_path(name))[0] == package}
    if not entry:
        return Bundle(untouched, frozenset(), notes)
    distributions = _distributions(release)
    others = {name: files for name, files in distributions.items() if entry.isdisjoint(files)}
    warning = None
    # After `pex --exe`, no distribution has the entry point, so any of them may be the vendor's.
    if others and others == distributions:
        warning = (
            "the entry point is in no distribution, so these get no mark: "
            f"{listed(sorted(others))}; {_IF_ONE_IS_YOURS}"
        )
    return Bundle(untouched, frozenset().union(*others.values()), notes, warning)


def _read_installation(release: Release) -> Bundle:
    """Find the dependencies in a folder that `pip install --target` filled, as for AWS Lambda.

    A distribution that came from a package index is taken for a dependency. If that rule would
    leave no module to mark, it is not applied.
    """
    installed, local = {}, set()
    for record in release.sizes:
        if found := re.fullmatch(r"(.*/)?([^/]+)\.dist-info/RECORD", record):
            home, name = found[1] or "", found[2]
            installed[name] = {home + row[0] for row in _rows(release.read_module(record))}
            # pip writes direct_url.json for a distribution that did not come from an index.
            if record.removesuffix("RECORD") + "direct_url.json" in release.sizes:
                local.add(name)
    others = sorted(installed.keys() - local)
    dependencies = frozenset[str]().union(*(installed[name] for name in others))
    if others and not dependencies.issuperset(release.modules()):
        warning = f"these look like dependencies, and get no mark: {listed(others)}"
        return Bundle(dependencies=dependencies, warning=f"{warning}; {_IF_ONE_IS_YOURS}")
    if len(others) > 1:
        warning = f"the mark is spread over all of {listed(others)}"
        return Bundle(warning=f"{warning}; name your own packages with --include")
    return Bundle()


def import_path(name: str) -> str:
    """Return a member's path relative to the folder that its bundle puts on `sys.path`.

    For example, "site-packages/app/cli.py" gives "app/cli.py". Other names are returned unchanged.
    """
    installed = _INSTALLED.match(name)
    return name[installed.end() :] if installed else name


def with_metadata(release: Release, members: Members) -> Members:
    """Return a copy's marked `members`, together with the bundle's updated metadata files.

    The metadata gets the hashes of the marked files, and new cache keys that are derived from those
    files. If the release is neither pex nor shiv, `members` is returned unchanged.
    """
    info_name = _info_name(release)
    if info_name is None:
        return members
    modules, digest = {}, hashlib.sha256()
    for name, content in sorted(members.items()):
        if isinstance(content, bytes):
            modules[name] = content
            digest.update(content)
        else:
            digest.update(b"".join(patch for _, patch in content.patches))
    seed = digest.hexdigest()
    metadata = _shiv_metadata if info_name == _SHIV_INFO else _pex_metadata
    return {**members, **metadata(release, modules, seed)}


def renew_boot_script(release: Release, copy: Path, members: Members) -> None:
    """Put the new cache keys into the shell script at the start of a finished pex file.

    `pex --sh-boot` writes such a script in front of the zip data. A new key is as long as the old
    key, so the script is overwritten in place.
    """
    if _info_name(release) != _PEX_INFO or not copy.is_file():
        return
    old_keys = _pex_keys(_read_info(release, _PEX_INFO))
    new_keys = _pex_keys(json.loads(b"".join(release.chunks(_PEX_INFO, members))))
    with copy.open("r+b") as file:
        script = file.read(limits.MIB).partition(b"PK\3\4")[0]
        file.seek(0)
        file.write(_replaced(script, dict(zip(old_keys, new_keys, strict=True))))


def _shiv_metadata(release: Release, modules: Mapping[str, bytes], seed: str) -> dict[str, bytes]:
    """Return a copy's environment.json, with a new build id. shiv uses the id as its cache key."""
    info = _read_info(release, _SHIV_INFO)
    info["build_id"] = _renewed(str(info.get("build_id")), seed)
    # With --no-modify, shiv checks the hash of every source file, and some may now be marked.
    for path in info.get("hashes") or ():
        name = f"site-packages/{path}"
        if name in modules and name not in release.compiled:
            info["hashes"][path] = hashlib.sha256(modules[name]).hexdigest()
    return {_SHIV_INFO: json.dumps(info).encode()}


def _pex_metadata(release: Release, modules: Mapping[str, bytes], seed: str) -> dict[str, bytes]:
    """Return the files of a pex that hold cache keys or hashes, as they should be in a copy."""
    keys = _pex_keys(_read_info(release, _PEX_INFO))
    new_keys = {key: _renewed(key, seed)[: len(key)] for key in keys}
    members = {}
    for name in release.sizes:
        if name in (_PEX_INFO, *_PEX_LAUNCHERS) or name.endswith("/.layout.json"):
            members[name] = _replaced(release.read_module(name), new_keys)
    for name, home in _records(release.sizes):
        members[name] = _pex_record(release, name, home, modules)
    return members


def _replaced(data: bytes, new_keys: Mapping[str, str]) -> bytes:
    for old, new in new_keys.items():
        data = data.replace(old.encode(), new.encode())
    return data


def _pex_record(release: Release, name: str, home: str, modules: Mapping[str, bytes]) -> bytes:
    """Return the RECORD file `name` as it should be in a copy.

    pex fills a virtual environment from the rows of this file. Their paths are relative to `home`.
    """
    record = io.StringIO()
    for row in _rows(release.read_module(name)):
        path = row[0]
        if path.endswith((".py", ".pyx")) and home + path not in release.sizes:
            continue  # The file was left out of the release.
        data = modules.get(home + path)
        if data is not None and path.endswith((".py", ".json")):
            if home + path in release.compiled:
                path += "c/."  # pex skips a path that ends in ".pyc", but accepts ".pyc/.".
            row = record_row(path, hashlib.sha256(data).digest(), len(data))
        csv.writer(record, lineterminator="\n").writerow(row)
    return record.getvalue().encode(errors="surrogateescape")


def _renewed(key: str, seed: str) -> str:
    """Return the cache key that replaces `key` in a copy whose marked files hash to `seed`."""
    return hashlib.sha256(f"{seed} {key}".encode()).hexdigest()


def _pex_keys(info: dict[str, Any]) -> list[str]:
    """Return the cache keys in a parsed PEX-INFO: those of the pex, its code and each wheel."""
    wheels = info.get("distributions")
    keys = [info.get("pex_hash"), info.get("code_hash")]
    keys += wheels.values() if isinstance(wheels, dict) else ()
    return [key for key in keys if isinstance(key, str) and re.fullmatch("[0-9a-f]{40,64}", key)]


def _info_name(release: Release) -> str | None:
    """Return the name of the metadata file if the release is pex or shiv, and otherwise None."""
    if _PEX_INFO in release.sizes and "__main__.py" in release.sizes:
        return _PEX_INFO
    if _SHIV_INFO in release.sizes and "_bootstrap/environment.py" in release.sizes:
        return _SHIV_INFO
    return None


def _read_info(release: Release, name: str) -> dict[str, Any]:
    try:
        info = json.loads(release.read_module(name))
    except (ValueError, RecursionError):
        info = None
    if not isinstance(info, dict):
        raise InputError(f"{release.location(name)}: damaged; build the bundle again")
    return info


def _distributions(release: Release) -> dict[str, set[str]]:
    """Return the members that each installed distribution lists as its own."""
    members: dict[str, set[str]] = {}
    for record, home in _records(release.sizes):
        name = import_path(record).removesuffix(".dist-info/RECORD")
        paths = [row[0].removesuffix("/.") for row in _rows(release.read_module(record))]
        members.setdefault(name, set()).update(home + path for path in paths)
    return members


def _records(members: Collection[str]) -> Iterator[tuple[str, str]]:
    """Yield the name of each RECORD in a bundle, with the folder that its paths are relative to."""
    for name in members:
        path = import_path(name)
        if path != name and re.fullmatch(r"[^/]+\.dist-info/RECORD", path):
            yield name, name.removesuffix(path)


def _rows(record: bytes) -> list[list[str]]:
    lines = record.decode(errors="surrogateescape").splitlines()
    return [row for row in csv.reader(lines) if row]
