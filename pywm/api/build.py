"""The part of embedding that all values of w share: compile, plan and build templates."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from pywm.api.common import Progress
from pywm.api.options import Options, matches
from pywm.artifacts.release import Digests, Release
from pywm.cpython import profiles, pyc, reader
from pywm.cpython.source_needs import reason_to_keep_source
from pywm.errors import InputError, OutputError, UsageError
from pywm.inject import template
from pywm.inject.hosts import Outline, outline
from pywm.inject.plan import CallCounts, Demand, ModulePlan, plan
from pywm.inject.template import Template
from pywm.parallel import batched, parallel_map
from pywm.payload import Key
from pywm.recognise import examine

_BATCH_BYTES = 150_000


class _Compiled(NamedTuple):
    data: bytes
    outline: Outline
    needs_source: str | None


class Build:
    """A release that is ready to be written out with any w of one width."""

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
        self._release, self._demand = release, demand
        _refuse_key_file(release, key)
        calls = _read_profile(options)
        compiled = self._compile(modules_to_compile(release, options), options, jobs, progress)
        self.original_size = sum(len(module.data) for module in compiled.values())

        outlines = [each.outline for name, each in compiled.items() if options.may_mark(name)]
        if not outlines:
            raise UsageError("--include and --exclude leave no module to mark; widen them")
        plans = plan(outlines, self.original_size, demand, key, calls)
        self.templates = {name: Template(module.data) for name, module in compiled.items()}
        work = partial(_build_batch, compiled, plans, demand, key, options)
        done = 0
        for built in parallel_map(work, batched(plans, 12), jobs):
            self.templates |= built
            progress("Marking", done := done + len(built), len(plans))

        self.marked_size = sum(len(each.data) for each in self.templates.values())
        self._marked = [name for name in plans if self.templates[name].slots]
        growth = 100 * (self.marked_size / self.original_size - 1)
        if growth > options.budget > 0:
            reason = "a mark in every module" if demand.per_module else "one mark with spare pieces"
            self.notes.append(
                f"a budget of {options.budget:g}% is too little for {reason}; embedded anyway, "
                f"adding {self.marked_size - self.original_size:,} bytes ({growth:,.0f}%)"
            )

    def _compile(
        self, names: list[str], options: Options, jobs: int, progress: Progress
    ) -> dict[str, _Compiled]:
        release = self._release
        sources = ((name, release.location(name), release.read_module(name)) for name in names)
        batches = batched(sources, _BATCH_BYTES, lambda source: len(source[2]) + 500)
        compiled: dict[str, _Compiled] = {}
        for batch in parallel_map(partial(_compile_batch, options.optimize), batches, jobs):
            compiled |= batch
            progress("Compiling", len(compiled), len(names))
        self.notes += [
            f"{name} uses {module.needs_source}, which reads source at run time; "
            f"if it needs its own, add --keep-source {name}"
            for name, module in compiled.items()
            if module.needs_source
        ]
        return compiled

    def finish(self, copy: Path, started: Digests, numbers: Sequence[int]) -> None:
        """Complete a copy that `Release.start_copy` began, so that it carries `numbers`."""
        bytecode = {name: each.fill(numbers) for name, each in self.templates.items()}
        self._release.finish_copy(copy, started, bytecode)
        if not self._reads_back(copy, bytecode, set(numbers)):
            raise OutputError(
                f"{self._release.path}: the mark did not read back, so nothing was written; "
                "please report this"
            )

    def _reads_back(self, path: Path, bytecode: dict[str, bytes], numbers: set[int]) -> bool:
        """Compare each marked module with what was meant, and recognise one whole mark."""
        found: set[int] = set()
        written = self._release.read_back(path, self._marked)
        for name, data in zip(self._marked, written, strict=True):
            if data != bytecode[name]:
                return False
            if len(found) < self._demand.needed:
                version, codes = reader.read_pyc(data)
                bits = self._demand.nodes // 2
                graphs = (graph for code in codes for graph in examine(code, version, bits).intact)
                found |= numbers & {graph.number for graph in graphs}
        return len(found) >= self._demand.needed


def modules_to_compile(release: Release, options: Options) -> list[str]:
    if not (modules := release.modules()):
        raise InputError(
            f"{release.path}: holds no Python modules; give the folder or archive with your "
            ".py files"
        )
    if not (selected := [name for name in modules if not matches(name, options.keep_source)]):
        raise UsageError("--keep-source leaves no module to mark; narrow it")
    return selected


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


def _compile_batch(optimize: int, sources: list[tuple[str, str, bytes]]) -> dict[str, _Compiled]:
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
        names = set[str]().union(*(code.co_names for _, code in codes))
        facts = outline(name, len(data), codes)
        compiled[name] = _Compiled(data, facts, reason_to_keep_source(names))
    return compiled


def _build_batch(
    compiled: dict[str, _Compiled],
    plans: dict[str, ModulePlan],
    demand: Demand,
    key: Key,
    options: Options,
    names: list[str],
) -> dict[str, Template]:
    form = None if options.form == "auto" else options.form
    return {
        name: template.build(name, compiled[name].data, plans[name], demand, form, key)
        for name in names
    }
