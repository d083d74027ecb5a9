"""The part of marking that all values of w share. Start reading at `prepare`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import CodeType
from typing import NamedTuple

from pywm.base.arguments import Progress
from pywm.base.errors import InputError, UsageError
from pywm.base.key import Key
from pywm.base.parallel import batched, parallel_map
from pywm.carriers.branches.costs import affordable_cost
from pywm.carriers.graphs.write.planner import CallCounts, Demand, ModulePlan, plan
from pywm.carriers.outline import Outline, function_heats, module_key, outline, read_call_counts
from pywm.containers.releases.release import Release
from pywm.cpython import pyc, versions
from pywm.watermark.copies import Style, Task, speller_for
from pywm.watermark.options import Options
from pywm.watermark.secrets import refuse_secrets_in_release
from pywm.watermark.shipping import Shipping, is_bytecode, shipping_by_options, with_needed_source
from pywm.watermark.source_needs import Signs, signs
from pywm.watermark.traits import traits_of

_BRANCHES_PER_PERCENT = 900
"""Spelling a module takes three times as long as compiling it, and a few thousand sites suffice."""

_BATCH_BYTES = 150_000


@dataclass(frozen=True)
class Build:
    """A release, ready to be marked with any w of one width."""

    release: Release
    key: Key | None
    """None makes a plain mark."""
    options: Options
    style: Style
    shipping: Shipping
    surveyed: Mapping[str, Surveyed]
    """Every module, however it ships."""
    unmarked: Mapping[str, bytes]
    """The modules that pywm writes, as they would ship without a mark."""
    plans: Mapping[str, ModulePlan]
    """Where the graphs go."""
    encoded: Set[str]
    """The modules that get the branch mark."""
    heats: Mapping[str, Mapping[str, int]]
    """For each of those, how hot its functions are."""

    @property
    def notes(self) -> list[str]:
        return [*self.release.notes, *self.shipping.notes]

    @property
    def original_size(self) -> int:
        return sum(map(len, self.unmarked.values()))

    def task(self, name: str) -> Task:
        """Return all that a worker needs to mark one module."""
        return Task(
            name=name,
            shipped_name=self.release.shipped_name(name),
            data=self.surveyed[name].data,
            source=self.release.read_module(name) if name in self.encoded else None,
            as_source=name in self.shipping.as_source,
            plan=self.plans.get(name),
            heats=self.heats.get(name, {}),
        )


def prepare(
    release: Release,
    demand: Demand,
    key: Key | None,
    options: Options,
    jobs: int,
    progress: Progress,
    *,
    with_traits: bool = False,
) -> Build:
    """Decide how each module ships and what it will carry. Nothing is written."""
    pyc.check_interpreter()
    calls = _read_profile(options)

    asked = shipping_by_options(release, options)
    surveyed = survey(release, asked.levels(), with_traits, jobs, progress)
    signs = {name: module.signs for name, module in surveyed.items()}
    shipping = with_needed_source(asked, release, signs, options)
    # A module that turns out to keep its source will run unoptimised.
    stale = dict(shipping.levels().items() - asked.levels().items())
    surveyed = surveyed | survey(release, stale, with_traits, jobs, progress)
    _refuse_unmarkable(shipping, surveyed)

    unmarked = {
        name: module.data if name in shipping.compiled else release.read_module(name)
        for name, module in surveyed.items()
        if name in shipping.changed
    }
    refuse_secrets_in_release(release, unmarked, key)

    form = None if options.form == "auto" else options.form
    style = Style(key or Key("plain"), demand, form, shipping.optimize, is_recorded=with_traits)
    plans = {}
    if options.carrier != "branches":
        plans = _plan_graphs(release, shipping, surveyed, style, calls)
    encoded = _modules_to_spell(shipping, surveyed, options, has_graphs=bool(plans))
    shipped = release.with_compiled(shipping.compiled)
    heats = function_heats({name: each.outline for name, each in surveyed.items()}, encoded, calls)
    build = Build(shipped, key, options, style, shipping, surveyed, unmarked, plans, encoded, heats)
    cost = affordable_cost(_site_costs(build))
    return replace(build, style=style._replace(affordable_cost=cost))


def _refuse_unmarkable(shipping: Shipping, surveyed: Mapping[str, Surveyed]) -> None:
    changed = shipping.changed
    errors = [module.error for name, module in surveyed.items() if module.error and name in changed]
    if len(errors) > 1:
        raise InputError(f"{len(errors):,} files cannot be compiled:", *map(str, errors))
    if errors:
        raise errors[0]
    if not shipping.markable:
        raise UsageError("--include and --exclude leave no module to mark; widen them")


def _plan_graphs(
    release: Release,
    shipping: Shipping,
    surveyed: Mapping[str, Surveyed],
    style: Style,
    calls: CallCounts | None,
) -> dict[str, ModulePlan]:
    hosts = shipping.compiled & shipping.markable
    if not hosts:
        return {}
    outlines = [module.outline for name, module in surveyed.items() if name in hosts]
    others = [module.outline for name, module in surveyed.items() if name not in hosts]
    size = sum(len(surveyed[name].data) for name in shipping.compiled)
    return plan(outlines, size, style.demand, style.key, calls, others, release.programs)


def _modules_to_spell(
    shipping: Shipping, surveyed: Mapping[str, Surveyed], options: Options, *, has_graphs: bool
) -> set[str]:
    """Beside graphs, a large program has the branch mark only in its richest modules."""
    if options.carrier == "graphs":
        return set()
    markable = shipping.markable
    names = [name for name in surveyed if name in markable and not is_bytecode(name)]
    if options.per_module or not has_graphs:
        return set(names)
    encoded = set(names) & shipping.as_source
    allowance = _BRANCHES_PER_PERCENT * max(options.budget, Options.budget)
    for name in sorted(names, key=lambda name: -surveyed[name].branches):
        if allowance > 0:
            encoded.add(name)
            allowance -= surveyed[name].branches
    return encoded


def _site_costs(build: Build) -> Iterator[list[tuple[int, float]]]:
    """Yield the id and cost of each site, from the richest module down."""
    for name in sorted(build.encoded, key=lambda name: (-build.surveyed[name].branches, name)):
        task = build.task(name)
        yield speller_for(task, build.style, pyc.load(task.data)).site_costs(task.heats)


def _read_profile(options: Options) -> CallCounts | None:
    if options.profile is None:
        return None
    try:
        counts = read_call_counts(Path(options.profile).read_bytes())
    except OSError as error:
        raise InputError(f"{options.profile}: {error.strerror}; check the path") from None
    except InputError as error:
        raise error.at(options.profile) from None
    return lambda module, function: counts[module_key(module), function.name]


class Surveyed(NamedTuple):
    data: bytes
    """The module as an unmarked .pyc file."""
    outline: Outline
    signs: Signs
    branches: int
    traits: bytes
    error: InputError | None
    """Why the module does not compile. It is then surveyed as an empty one."""


class _InputModule(NamedTuple):
    name: str
    location: str
    source: bytes | InputError
    optimize: int

    def size(self) -> int:
        return 500 + (len(self.source) if isinstance(self.source, bytes) else 0)


def survey(
    release: Release, levels: Mapping[str, int], with_traits: bool, jobs: int, progress: Progress
) -> dict[str, Surveyed]:
    """Survey the modules in `levels`, each compiled at its level of optimisation."""
    inputs = (
        _InputModule(name, release.location(name), _read(release, name), level)
        for name, level in levels.items()
    )
    work = partial(_survey_batch, with_traits)
    surveyed: dict[str, Surveyed] = {}
    for batch in parallel_map(work, batched(inputs, _InputModule.size, _BATCH_BYTES), jobs):
        surveyed |= batch
        progress("Compiling", len(surveyed), len(levels))
    return surveyed


def _read(release: Release, name: str) -> bytes | InputError:
    try:
        return release.read_module(name)
    except InputError as error:
        return error


def _survey_batch(with_traits: bool, inputs: list[_InputModule]) -> dict[str, Surveyed]:
    surveyed = {}
    for each in inputs:
        problem = None
        try:
            module = _compile(each)
        except InputError as error:
            module, problem = pyc.compile_source(b"", each.name, 0), error
        data, codes, traits = pyc.dump(module), list(pyc.walk(module)), b""
        if with_traits:
            found = traits_of((pyc.as_read(code) for _, code in codes), versions.running())
            traits = found.telling + found.common
        branches = sum(versions.running().count_branches(code.co_code) for _, code in codes)
        facts = outline(each.name, len(data), codes), signs(each.name, codes)
        surveyed[each.name] = Surveyed(data, *facts, branches, traits, problem)
    return surveyed


def _compile(module: _InputModule) -> CodeType:
    name, location, source, optimize = module
    if isinstance(source, InputError):
        raise source
    try:
        if name.lower().endswith(".pyc"):
            return pyc.without_build_path(pyc.load_untrusted(source), name[:-1])
        return pyc.compile_source(source, name, optimize)
    except InputError as error:
        raise error.at(location) from None
