"""The part of marking that all values of w share. Start reading at `plan_build`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import CodeType
from typing import NamedTuple

from pywm.base.arguments import Progress
from pywm.base.errors import InputError, PywmError, UsageError
from pywm.base.key import Key
from pywm.base.parallel import batched, parallel_map
from pywm.base.threshold import Threshold
from pywm.carriers import CARRIERS
from pywm.carriers.outline import Outline, outline, read_profile
from pywm.carriers.protocol import GraphQuota, Program, Writer
from pywm.containers.releases.release import Release
from pywm.cpython import pyc, versions
from pywm.watermark.native_files import NativeFiles, sort_native_files
from pywm.watermark.options import Options
from pywm.watermark.secrets import refuse_secrets_in_release
from pywm.watermark.shadowed import settle_shadowed
from pywm.watermark.shipping import Shipping, shipping_by_options, with_needed_source
from pywm.watermark.source_needs import Signs, signs
from pywm.watermark.traits import traits_of

_BATCH_BYTES = 150_000
"""About how much source a worker gets to compile at a time."""


class Surveyed(NamedTuple):
    """One compiled module without a mark, and the facts about it that marking needs."""

    data: bytes
    """The module as an unmarked .pyc file."""
    outline: Outline
    signs: Signs
    """The signs that this module, or another, will not work without its source."""
    traits: bytes
    """The digests that tell this release from the next. They are collected only when stamping."""
    error: InputError | None
    """The reason why the module does not compile. The other fields then describe an empty module.
    """


@dataclass(frozen=True)
class Build:
    """A release, ready to be marked with any w of one width."""

    release: Release
    key: Key | None
    """The key, or None for a plain mark."""
    options: Options
    quota: GraphQuota
    shipping: Shipping
    native: NativeFiles
    surveyed: Mapping[str, Surveyed]
    """Every module, however it ships."""
    unmarked: Mapping[str, bytes]
    """The files that pywm writes, as they would ship without a mark.

    A native file can be large, so it is empty here. Its patches are applied as it is copied.
    """
    plans: Sequence[Mapping[str, Writer]]
    """The writers of each carrier, by file name. The last item has those of the native files."""
    is_recorded: bool
    """True when stamping, since a ledger then records which sites carry the mark."""

    @property
    def needs_pieces(self) -> bool:
        """True if `extract` must be able to read the mark, and False if only sites carry it."""
        has_hosts = not self.shipping.compiled.isdisjoint(self.shipping.markable)
        has_graphs = has_hosts and self.options["carrier"] != "branches"
        return has_graphs or bool(self.native.with_blanks)

    @property
    def notes(self) -> list[str]:
        return [*self.release.notes, *self.shipping.notes, *self.native.notes, *self.obstacles]

    @property
    def obstacles(self) -> list[str]:
        """Messages that say why no module can get a branch mark, if that is so."""
        if pyc.keeps_columns() or self.key is None or self.options["carrier"] == "graphs":
            return []
        return [
            "no branch mark, since this Python keeps no column numbers, by which pywm finds a "
            "branch in the source; unset PYTHONNODEBUGRANGES, and leave out -X no_debug_ranges"
        ]

    @property
    def original_size(self) -> int:
        return sum(map(len, self.unmarked.values())) + self.native_size

    @property
    def native_size(self) -> int:
        """The size of the native files that get a mark, which marking does not change."""
        return sum(self.release.sizes[name] for name in self.native.with_blanks)

    @property
    def threshold(self) -> Threshold:
        return Threshold(self.options["max_error"])


def plan_build(
    release: Release,
    quota: GraphQuota,
    key: Key | None,
    options: Options,
    jobs: int,
    progress: Progress,
    *,
    is_recorded: bool = False,
    secret: Key | None = None,
) -> Build:
    """Decide how each module ships and what it will carry. Nothing is written.

    A plain mark has no `key`. If the vendor has a key all the same, it is passed as `secret`, and a
    release that holds it is refused. `is_recorded` is True when stamping.
    """
    pyc.check_interpreter()
    calls = read_profile(options["profile"]) if options["profile"] else None

    asked = shipping_by_options(release, options)
    surveyed = _survey(release, asked.levels(), is_recorded, jobs, progress)
    all_signs = {name: module.signs for name, module in surveyed.items()}
    native = sort_native_files(release, asked, options)
    shipping = with_needed_source(
        asked,
        release,
        all_signs,
        options,
        has_key=bool(key),
        nuitka_programs=native.nuitka_programs,
    )
    release, shipping, native = settle_shadowed(release, shipping, native, all_signs, options)
    surveyed = {name: surveyed[name] for name in shipping.modules}
    # A module that turns out to keep its source will run unoptimised, so survey it again.
    stale = dict(shipping.levels().items() - asked.levels().items())
    surveyed |= _survey(release, stale, is_recorded, jobs, progress)
    # This refuses a wheel that is for another Python. It comes first, because the wrong Python
    # can also be the cause of the errors below.
    shipped = release.with_compiled(shipping.compiled)
    _refuse_errors(shipping, surveyed)
    if native.with_blanks and key is None:
        raise UsageError(f"{next(iter(native.with_blanks))}: blanks need a key; leave out --plain")
    if not (shipping.markable or native.with_blanks):
        raise _nothing_to_mark(release, shipping, native)

    modules = {}
    for name, module in surveyed.items():
        if name in shipping.changed:
            modules[name] = module.data if name in shipping.compiled else release.read_module(name)
    refuse_secrets_in_release(release, modules, key or secret)

    markable = shipping.markable
    program = Program(
        files={name: data for name, data in modules.items() if name in markable},
        bytecode={name: module.data for name, module in surveyed.items()},
        outlines={name: module.outline for name, module in surveyed.items()},
        compiled=shipping.compiled,
        read_source=release.read_module,
        executables=release.programs,
        calls=calls,
        key=key,
        quota=quota,
        carrier=options["carrier"],
        form=None if options["form"] == "auto" else options["form"],
        optimize=shipping.optimize,
        is_recorded=is_recorded,
    )
    plans = [*(carrier.plan(program) for carrier in CARRIERS), native.with_blanks]
    unmarked = dict.fromkeys(native.with_blanks, b"") | modules
    return Build(
        shipped, key, options, quota, shipping, native, surveyed, unmarked, plans, is_recorded
    )


def _refuse_errors(shipping: Shipping, surveyed: Mapping[str, Surveyed]) -> None:
    """Refuse the release if a module that pywm has to write does not compile."""
    changed = shipping.changed
    errors = [module.error for name, module in surveyed.items() if module.error and name in changed]
    if len(errors) > 1:
        raise InputError(f"{len(errors):,} files cannot be compiled:", *map(str, errors))
    if errors:
        raise errors[0]


def _nothing_to_mark(release: Release, shipping: Shipping, native: NativeFiles) -> PywmError:
    """Return the error that best explains why a release has no file to mark."""
    if native.filled:
        return InputError(
            f"{release.location(native.filled[0])}: carries the mark of a recipient, and has no "
            "blank left; stamp the build as it came from the compiler"
        )
    if native.unmarked:
        return InputError(f"{release.path}: holds nothing that can be marked:", *native.notes)
    if not shipping.modules:
        return InputError(
            f"{release.path}: holds no Python modules; give the folder or archive with your "
            ".py files, or what was compiled from the output of `pywm prepare`"
        )
    if not shipping.changed:
        return UsageError(
            "--keep-source leaves no module to mark; narrow it, or use --as-source instead"
        )
    return UsageError("the options leave no module to mark; widen --include, or narrow --exclude")


class _Input(NamedTuple):
    """One module for a worker to compile. `source` is an error if the file could not be read."""

    name: str
    location: str
    source: bytes | InputError
    optimize: int

    def size(self) -> int:
        """Estimate the work, in bytes of source. Even an empty module takes some."""
        return 500 + (len(self.source) if isinstance(self.source, bytes) else 0)


def _survey(
    release: Release, levels: Mapping[str, int], with_traits: bool, jobs: int, progress: Progress
) -> dict[str, Surveyed]:
    """Compile and describe the modules in `levels`, each at its level of optimisation."""

    def read(name: str) -> _Input:
        try:
            return _Input(name, release.location(name), release.read_module(name), levels[name])
        except InputError as error:
            return _Input(name, release.location(name), error, levels[name])

    batches = batched(map(read, levels), _Input.size, _BATCH_BYTES)
    surveyed: dict[str, Surveyed] = {}
    for batch in parallel_map(partial(_survey_batch, with_traits), batches, jobs):
        surveyed |= batch
        progress("Compiling", len(surveyed), len(levels))
    return surveyed


def _survey_batch(with_traits: bool, inputs: list[_Input]) -> dict[str, Surveyed]:
    surveyed = {}
    for given in inputs:
        name, problem = given.name, None
        try:
            module = _compile(given)
        except InputError as error:
            module, problem = pyc.compile_source(b"", name, 0), error
        data, codes, traits = pyc.dump(module), list(pyc.walk(module)), b""
        if with_traits:
            found = traits_of((pyc.as_read(code) for _, code in codes), versions.running())
            traits = found.telling + found.common
        facts = outline(name, len(data), codes), signs(name, codes)
        surveyed[name] = Surveyed(data, *facts, traits, problem)
    return surveyed


def _compile(module: _Input) -> CodeType:
    name, location, source, optimize = module
    if isinstance(source, InputError):
        raise source
    try:
        if pyc.is_bytecode(name):
            return pyc.without_build_path(pyc.load_untrusted(source), name[:-1])
        return pyc.compile_source(source, name, optimize)
    except InputError as error:
        raise error.at(location) from None
