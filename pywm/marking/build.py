"""The part of embedding that all values of w share: compile, plan and build templates."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from pywm.arguments import Progress
from pywm.artifacts.release import Release
from pywm.carriers.graphs.write import template
from pywm.carriers.graphs.write.hosts import Outline, outline
from pywm.carriers.graphs.write.plan import CallCounts, Demand, ModulePlan, plan
from pywm.carriers.graphs.write.template import Slot, Template
from pywm.codec import Form
from pywm.cpython import profiles, pyc
from pywm.errors import InputError, UsageError
from pywm.key import Key
from pywm.marking.bootstraps import read_bundle
from pywm.marking.options import Options, matches
from pywm.marking.source_needs import Signs, find_needs, signs
from pywm.parallel import batched, parallel_map

_BATCH_SOURCE_BYTES = 60_000
_BATCH_BYTECODE_BYTES = 60_000
_MODULE_OVERHEAD_BYTES = 500


class _Source(NamedTuple):
    name: str
    location: str
    data: bytes

    def size(self) -> int:
        return len(self.data) + _MODULE_OVERHEAD_BYTES


class _Compiled(NamedTuple):
    data: bytes
    outline: Outline
    signs: Signs


class _Planned(NamedTuple):
    name: str
    data: bytes
    plan: ModulePlan

    def size(self) -> int:
        return len(self.data)


class Build:
    """A release, compiled and planned for any w of one width."""

    def __init__(
        self,
        release: Release,
        demand: Demand,
        key: Key,
        options: Options,
        jobs: int,
        progress: Progress,
    ) -> None:
        self.notes = [*release.notes, *_idle_globs(release, options)]
        self._demand, self._key, self._options = demand, key, options
        self._jobs, self._progress = jobs, progress
        _refuse_key_file(release, key)
        calls = _read_profile(options)
        bundle = read_bundle(release)
        compiled = self._compile(release)
        kept = dict(
            _survey_kept(release, set(release.modules()) - bundle.untouched - set(compiled))
        )
        everything = compiled | kept
        found = {name: each.signs for name, each in everything.items()}
        self.notes += bundle.notes
        self.notes += [need.message for need in find_needs(release.sizes, found, compiled)]
        self._data = {name: module.data for name, module in compiled.items()}
        self.original_size = self.marked_size = sum(map(len, self._data.values()))

        foreign = frozenset() if options.include else bundle.dependencies
        marked = {name for name in compiled if options.may_mark(name)} - foreign
        outlines = [each.outline for name, each in compiled.items() if name in marked]
        if not outlines:
            raise UsageError("--include and --exclude leave no module to mark; widen them")
        others = [each.outline for name, each in everything.items() if name not in marked]
        self._plans = plan(outlines, self.original_size, demand, key, calls, others)
        self.slots: dict[str, Sequence[Slot]] = {}

    def _compile(self, release: Release) -> dict[str, _Compiled]:
        names = modules_to_compile(release, self._options)
        sources = (
            _Source(name, release.location(name), release.read_module(name)) for name in names
        )
        work = partial(_compile_batch, self._options.optimize)
        compiled: dict[str, _Compiled] = {}
        for batch in parallel_map(
            work, batched(sources, _Source.size, _BATCH_SOURCE_BYTES), self._jobs
        ):
            compiled |= batch
            self._progress("Compiling", len(compiled), len(names))
        return compiled

    def make_templates(self) -> Generator[tuple[str, Template], None, None]:
        """Yield each module as soon as it is ready, so that writing need not wait for the last.

        `slots`, `marked_size` and `notes` are complete once this has run to its end.
        """
        form = None if self._options.form == "auto" else self._options.form
        work = partial(_build_batch, self._demand, form, self._key)
        planned = (
            _Planned(name, data, self._plans[name])
            for name, data in self._data.items()
            if name in self._plans
        )
        with closing(
            parallel_map(work, batched(planned, _Planned.size, _BATCH_BYTECODE_BYTES), self._jobs)
        ) as batches:
            marked = chain.from_iterable(batches)
            for name, data in self._data.items():
                built = next(marked) if name in self._plans else Template(data)
                self.slots[name] = built.slots
                self.marked_size += len(built.data) - len(data)
                if name in self._plans:
                    self._progress("Marking", len(self.slots), len(self._data))
                yield name, built
        self._note_overspending()

    def _note_overspending(self) -> None:
        budget, added = self._options.budget, self.marked_size - self.original_size
        growth = 100 * added / self.original_size
        if growth > budget > 0:
            per_module = self._demand.per_module
            reason = "a mark in every module" if per_module else "one mark with spare pieces"
            self.notes.append(
                f"a budget of {budget:g}% is too little for {reason}; embedded anyway, "
                f"adding {added:,} bytes ({growth:,.0f}%)"
            )


def modules_to_compile(release: Release, options: Options) -> list[str]:
    untouched = read_bundle(release).untouched
    if not (modules := [name for name in release.modules() if name not in untouched]):
        raise InputError(
            f"{release.path}: holds no Python modules; give the folder or archive with your "
            ".py files"
        )
    if not (selected := [name for name in modules if not matches(name, options.keep_source)]):
        raise UsageError("--keep-source leaves no module to mark; narrow it")
    return selected


def _survey_kept(release: Release, names: set[str]) -> Iterator[tuple[str, _Compiled]]:
    """Modules that ship as they are can still hand others to a compiler, or look for them."""
    for name in sorted(names):
        with suppress(InputError):
            yield from _compile_batch(0, [_Source(name, name, release.read_module(name))]).items()


def _idle_globs(release: Release, options: Options) -> Iterator[str]:
    for option in ("include", "exclude", "keep_source"):
        for glob in getattr(options, option):
            if not any(matches(name, [glob]) for name in release.modules()):
                yield f"--{option.replace('_', '-')} {glob} matches no module"


def _refuse_key_file(release: Release, key: Key) -> None:
    for name, size in release.sizes.items():
        if key.is_own_file(size, partial(release.read, name)):
            raise InputError(
                f"{release.location(name)}: this is the key file, and it would ship; move it out"
            )


def _read_profile(options: Options) -> CallCounts | None:
    if options.profile is None:
        return None
    try:
        counts = profiles.read_call_counts(Path(options.profile).read_bytes())
    except OSError as error:
        raise InputError(f"{options.profile}: {error.strerror}; check the path") from None
    except InputError as error:
        raise error.at(options.profile) from None
    return lambda module, function: counts[profiles.module_key(module), function.name]


def _compile_batch(optimize: int, sources: list[_Source]) -> dict[str, _Compiled]:
    compiled = {}
    for name, location, source in sources:
        try:
            if name.lower().endswith(".pyc"):
                module = pyc.without_build_path(pyc.load_untrusted(source), name[:-1])
            else:
                module = pyc.compile_source(source, name, optimize)
            data = pyc.dump(module)
        except InputError as error:
            raise error.at(location) from None
        codes = list(pyc.walk(module))
        facts = outline(name, len(data), codes)
        compiled[name] = _Compiled(data, facts, signs(name, codes))
    return compiled


def _build_batch(
    demand: Demand, form: Form | None, key: Key, modules: list[_Planned]
) -> list[Template]:
    return [template.build(*module, demand, form, key) for module in modules]
