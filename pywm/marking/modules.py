"""Marking one module for several values of w: its branches are spelled, and then graphs go in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain
from types import CodeType
from typing import NamedTuple

from pywm.carriers.branches.bits import Bits
from pywm.carriers.branches.write import Speller, TextSpeller
from pywm.carriers.graphs.write import template
from pywm.carriers.graphs.write.plan import Demand, ModulePlan
from pywm.codec import Form
from pywm.cpython import pyc
from pywm.key import Key


@dataclass(frozen=True)
class Placement:
    """Where one graph went."""

    module: str
    function: str
    form: str
    live: bool


class EncodedMark(NamedTuple):
    """One w, as each carrier takes it."""

    w: int
    numbers: Sequence[int]
    pattern: int


class Style(NamedTuple):
    """What all modules of a build are marked with."""

    key: Key
    demand: Demand
    form: Form | None
    optimize: int
    affordable_cost: float = 0
    """In run time, for any one site."""
    is_recorded: bool = False
    """Whether a ledger will hold the sites, so that all copies had better have the same."""


class Task(NamedTuple):
    name: str
    shipped_name: str
    data: bytes
    """The module as an unmarked .pyc file."""
    source: bytes | None
    """Given if its branches are to be spelled."""
    as_source: bool
    plan: ModulePlan | None
    heats: Mapping[str, int]
    """Of its functions, by qualified name."""

    def size(self) -> int:
        return len(self.data)


class ModuleSites(NamedTuple):
    """The sites of one version of a module."""

    set_ids: frozenset[int] = frozenset()
    """Those that are spelled as the pattern says."""
    fixed: frozenset[tuple[int, bool]] = frozenset()
    """The id and bit of each other site, as it reads back."""


class MarkedModule(NamedTuple):
    name: str
    versions: list[bytes]
    """One for each payload."""
    graphs: list[Placement]
    """As they lie in the first version."""
    sites: list[ModuleSites]
    """One for each payload. They are empty if the module is not spelled."""
    notes: Sequence[str] = ()


def mark_modules(
    style: Style, payloads: Sequence[EncodedMark], tasks: list[Task]
) -> list[MarkedModule]:
    return [_mark_module(task, style, payloads) for task in tasks]


def speller_for(task: Task, style: Style, module: CodeType) -> Speller:
    assert task.source is not None
    if task.as_source:
        return TextSpeller(task.source, module, Bits(style.key))
    return Speller(task.source, module, Bits(style.key), style.optimize)


def _mark_module(task: Task, style: Style, payloads: Sequence[EncodedMark]) -> MarkedModule:
    module = pyc.load(task.data)
    speller = None if task.source is None else speller_for(task, style, module)
    if speller:
        speller.drop_costly(task.heats, style.affordable_cost)
        if style.is_recorded:
            speller.drop_unsteady()

    @cache
    def version_for(pattern: int) -> tuple[template.Template, ModuleSites, list[str]]:
        if speller is None:
            return _template(task, style, module, module), ModuleSites(), []
        spelled = speller.spell(pattern)
        sites = ModuleSites(spelled.set_ids, spelled.fixed)
        if task.as_source:
            return template.Template(spelled.text), sites, spelled.notes
        return _template(task, style, module, spelled.code), sites, spelled.notes

    # Without the bits that this module does not use, many recipients share a spelling.
    used = speller.slots if speller else 0
    templates, sites, notes = zip(*(version_for(p.pattern & used) for p in payloads), strict=True)
    versions = [
        each.fill(payload.numbers) for each, payload in zip(templates, payloads, strict=True)
    ]
    graphs = [Placement(task.shipped_name, s.host, s.form, s.live) for s in templates[0].slots]
    warnings = [f"{task.name}: {note}" for note in dict.fromkeys(chain.from_iterable(notes))]
    return MarkedModule(task.name, versions, graphs, list(sites), warnings)


def _template(task: Task, style: Style, module: CodeType, spelled: CodeType) -> template.Template:
    if task.plan is None:
        return template.Template(task.data if spelled is module else pyc.dump(spelled))
    plan = _moved(task.plan, module, spelled)
    return template.build(task.name, spelled, plan, style.demand, style.form, style.key)


def _moved(plan: ModulePlan, module: CodeType, spelled: CodeType) -> ModulePlan:
    """Turning a branch keeps the order of functions, but not their indices among the constants."""
    paths = {
        old: new for (old, _), (new, _) in zip(pyc.walk(module), pyc.walk(spelled), strict=True)
    }
    return replace(plan, guarded={paths[host]: serials for host, serials in plan.guarded.items()})
