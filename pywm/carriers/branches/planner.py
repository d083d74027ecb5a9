"""Planning the branch mark: which modules get it, and how much run time a site may cost."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from pywm.base.key import Key
from pywm.carriers.branches.bits import Bits
from pywm.carriers.branches.costs import affordable_cost
from pywm.carriers.branches.write import Encoder, SourceEncoder
from pywm.carriers.outline import function_heats
from pywm.carriers.protocol import Draft, Payload, Program, Sites
from pywm.cpython import pyc

_BRANCHES_PER_PERCENT = 900
"""The limit on how much code gets the branch mark, in branches for each percent of the budget.

Marking a module's sites takes three times as long as compiling it, and a few thousand sites
suffice.
"""
_LEAST_PERCENT = 10
"""The budget that is assumed for `_BRANCHES_PER_PERCENT` if the user's budget is lower."""


@dataclass(frozen=True)
class BranchWriter:
    """The writer that puts the branch mark into one module, for any number of copies."""

    name: str
    source: bytes
    bytecode: bytes
    """The unmarked module as a .pyc file."""
    as_source: bool
    """True if the module ships as marked source, and False if it ships compiled."""
    heats: Mapping[str, int]
    """The heat of each of the module's functions, by qualified name."""
    key: Key
    optimize: int
    is_recorded: bool
    """True when stamping. The ledger stores one list of sites, which must fit every copy."""
    affordable_cost: float = 0
    """The highest cost of a site that is still set. `costs.py` explains costs."""

    def encoder(self) -> Encoder:
        module, bits = pyc.load(self.bytecode), Bits(self.key)
        if self.as_source:
            return SourceEncoder(self.source, module, bits)
        return Encoder(self.source, module, bits, self.optimize)

    def write(self, drafts: Sequence[Draft], payloads: Sequence[Payload]) -> list[Draft]:
        """Return the module with the branch mark of each payload.

        The module is built anew from its source and `drafts` is ignored, so this writer has to run
        before any other.
        """
        encoder = self.encoder()
        encoder.drop_costly(self.heats, self.affordable_cost)
        if self.is_recorded:
            encoder.drop_unsteady()
        # Recipients whose patterns agree in this module's slots get the same file, built once.
        slots = encoder.slots
        patterns = [payload.pattern & slots for payload in payloads]
        variants = {pattern: self._variant(encoder, pattern) for pattern in set(patterns)}
        return [variants[pattern] for pattern in patterns]

    def _variant(self, encoder: Encoder, pattern: int) -> Draft:
        """Return the module as it is written for one pattern."""
        encoded = encoder.encode(pattern)
        sites = Sites(encoded.set_ids, encoded.fixed)
        notes = [f"{self.name}: {note}" for note in encoded.notes]
        if self.as_source:
            return Draft(encoded.text, sites=sites, notes=notes, compiled_text=encoded.text)
        data = self.bytecode if encoded.code is encoder.module else pyc.dump(encoded.code)
        return Draft(data, sites=sites, notes=notes)


def plan_branches(program: Program) -> dict[str, BranchWriter]:
    """Return a writer for each module that is to carry the branch mark, by file name."""
    if program.key is None or program.carrier == "graphs":
        return {}
    names = _modules_to_encode(program)
    heats = function_heats(program.outlines, names, program.calls)
    writers = {
        name: BranchWriter(
            name=name,
            source=program.read_source(name),
            bytecode=program.bytecode[name],
            as_source=name not in program.compiled,
            heats=heats[name],
            key=program.key,
            optimize=program.optimize,
            is_recorded=program.is_recorded,
        )
        for name in names
    }

    # The modules with most branches come first, so that `affordable_cost` can stop early.
    def site_costs() -> Iterator[list[tuple[int, float]]]:
        for name in sorted(names, key=lambda name: (-program.outlines[name].branches, name)):
            yield writers[name].encoder().site_costs(heats[name])

    cost = affordable_cost(site_costs())
    return {name: replace(writer, affordable_cost=cost) for name, writer in writers.items()}


def _modules_to_encode(program: Program) -> set[str]:
    """Return the modules that get the branch mark.

    Usually, every module whose source is given gets it. In a large program that also has graphs,
    two kinds of module get it: those that ship as source, and those with the most branches.
    """
    modules = [name for name in program.outlines if name in program.files]
    names = [name for name in modules if not pyc.is_bytecode(name)]
    has_graphs = program.carrier != "branches" and not program.compiled.isdisjoint(modules)
    if program.quota.per_module or not has_graphs:
        return set(names)
    chosen = set(names) - program.compiled
    allowance = _BRANCHES_PER_PERCENT * max(program.quota.percent, _LEAST_PERCENT)
    for name in sorted(names, key=lambda name: -program.outlines[name].branches):
        if allowance > 0:
            chosen.add(name)
            allowance -= program.outlines[name].branches
    return chosen
