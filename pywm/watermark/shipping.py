"""Deciding how each module ships: compiled, as marked source, or untouched.

`shipping_by_options` follows the user's options. `with_needed_source` then deals with the modules
that would break without their source.
"""

from collections.abc import Iterable, Iterator, Mapping, Set
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from pywm.base.errors import InputError
from pywm.base.text import Remark, count, listed
from pywm.containers.releases.bundles import read_bundle
from pywm.containers.releases.release import SOURCE_SUFFIXES, Release
from pywm.cpython.pyc import is_bytecode
from pywm.watermark.options import Options, idle_globs, matches, may_mark
from pywm.watermark.source_needs import Signs, find_needs

_IMPORTABLE_ARCHIVES = (".zip", ".whl", ".egg", ".pyz")


@dataclass(frozen=True)
class Shipping:
    """The way in which each module of a release ships."""

    modules: tuple[str, ...]
    """All the modules. Those in neither `compiled` nor `as_source` ship untouched."""
    compiled: frozenset[str]
    as_source: frozenset[str]
    included: frozenset[str]
    """The modules that the options allow to carry a mark."""
    dependencies: frozenset[str]
    """The files that belong to other distributions."""
    optimize: int
    notes: tuple[str, ...]

    @cached_property
    def changed(self) -> frozenset[str]:
        """The modules that do not ship untouched."""
        return self.compiled | self.as_source

    @cached_property
    def markable(self) -> frozenset[str]:
        """The modules that may get a mark. A module that is excluded can still be compiled."""
        return self.changed & self.included

    def without(self, names: Set[str]) -> "Shipping":
        """Return this shipping with the modules `names` left out of the release."""
        return replace(
            self,
            modules=tuple(name for name in self.modules if name not in names),
            compiled=self.compiled - names,
            as_source=self.as_source - names,
        )

    def levels(self) -> dict[str, int]:
        """Return how far to optimise each module. One that ships as source keeps its asserts."""
        return {name: self.optimize if name in self.compiled else 0 for name in self.modules}


def shipping_by_options(release: Release, options: Options) -> Shipping:
    """Return how the options, and the kind of release, ask for each module to ship."""
    bundle = read_bundle(release)
    modules = tuple(name for name in release.modules() if name not in bundle.untouched)
    changed = frozenset(name for name in modules if not matches(name, options["keep_source"]))
    # x.pyw cannot become x.pyc where that name is taken.
    twins = {name for name in modules if name.endswith(".pyw") and _has_twin(name, release)}
    stays_source = release.as_source | twins
    if options["carrier"] == "graphs":  # Source cannot carry graphs, so these ship untouched.
        changed -= stays_source
    as_source = frozenset(
        name
        for name in changed
        if (matches(name, options["as_source"]) or name in stays_source) and not is_bytecode(name)
    )
    included = frozenset(name for name in modules if may_mark(name, options))
    notes = [*bundle.notes, *_idle_globs(release, options), *_note_on_archives(release)]
    notes += note_on_capitals(release, options)
    if not options["include"]:
        included -= bundle.dependencies
        notes += filter(None, [bundle.warning])
    return Shipping(
        modules=modules,
        compiled=changed - as_source,
        as_source=as_source,
        included=included,
        dependencies=bundle.dependencies,
        optimize=options["optimize"] or release.optimize,
        notes=tuple(notes),
    )


def with_needed_source(
    shipping: Shipping,
    release: Release,
    signs: Mapping[str, Signs],
    options: Options,
    *,
    has_key: bool,
    nuitka_programs: Iterable[str],
) -> Shipping:
    """Act on the modules that would break without their source, as --needs-source says."""
    can_mark_source = has_key and options["carrier"] != "graphs"
    needs = find_needs(
        release.sizes,
        signs,
        shipping.compiled,
        can_mark_source=can_mark_source,
        nuitka_programs=nuitka_programs,
    )
    breaking = [need.message for need in needs if need.modules]
    if options["needs_source"] == "fail" and breaking:
        raise InputError("this release would break without its source:", *breaking)

    compiled, as_source, notes = shipping.compiled, shipping.as_source, list(shipping.notes)
    for need in needs:
        if options["needs_source"] != "keep" or not need.modules:
            notes.append(need.message)
            continue
        kept = frozenset(need.modules)
        compiled -= kept
        if need.option == "--as-source":
            as_source |= kept
        else:
            as_source -= kept
        notes.append(Remark(f"kept the source of {count(len(kept), 'module')} ({need.cause})"))
    return replace(shipping, compiled=compiled, as_source=as_source, notes=tuple(notes))


def note_on_capitals(release: Release, options: Options) -> Iterator[str]:
    """Warn of files such as X.PY, which get no mark.

    Such a file is a module on Windows and data elsewhere, so pywm leaves it as it is.
    """
    names = [
        name
        for name in release.sizes.keys() - release.modules()
        if name.lower().endswith(SOURCE_SUFFIXES)
        and not name.endswith(SOURCE_SUFFIXES)
        and may_mark(name, options)
    ]
    if names:
        yield (
            f"{listed(sorted(names), 3)}: gets no mark, since the ending has capitals; "
            "write it in lower case, or --exclude the file"
        )


def _has_twin(script: str, release: Release) -> bool:
    """Tell whether x.py or x.pyc lies beside the script x.pyw."""
    return any(script.removesuffix(".pyw") + end in release.sizes for end in (".py", ".pyc"))


def _note_on_archives(release: Release) -> Iterator[str]:
    """Remark on archives inside the release that hold code, since that code gets no mark."""
    names = [name for name in release.sizes if name.endswith(_IMPORTABLE_ARCHIVES)]
    # PyInstaller's archive holds the standard library. The archives of a pex have their own note.
    names = [name for name in names if not name.startswith(("base_library.zip", ".deps/"))]
    if with_code := [name for name in names if _holds_code(release, name)]:
        yield Remark(
            f"{listed(with_code, 3)}: code inside an archive gets no mark; unpack it first"
        )


def _holds_code(release: Release, name: str) -> bool:
    import zipfile  # Imported here, because most runs do not need it.

    from pywm.containers.zip_members import DAMAGE

    with release.open(name) as member, suppress(*DAMAGE), zipfile.ZipFile(member) as archive:
        return any(inner.endswith((".py", ".pyc", ".so", ".pyd")) for inner in archive.namelist())
    return False


def _idle_globs(release: Release, options: Options) -> Iterator[str]:
    for option in ("include", "exclude", "keep_source", "as_source"):
        names = release.sizes if option == "exclude" else release.modules()
        yield from idle_globs(option, options, names)
