"""Which modules get the branch mark, and how much run time a site may cost."""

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
"""Encoding a module takes three times as long as compiling it, and a few thousand sites suffice."""
_LEAST_PERCENT = 10


@dataclass(frozen=True)
class BranchWriter:
    name: str
    source: bytes
    bytecode: bytes
    as_source: bool
    heats: Mapping[str, int]
    """Of its functions, by qualified name."""
    key: Key
    optimize: int
    is_recorded: bool
    affordable_cost: float = 0

    def encoder(self) -> Encoder:
        module, bits = pyc.load(self.bytecode), Bits(self.key)
        if self.as_source:
            return SourceEncoder(self.source, module, bits)
        return Encoder(self.source, module, bits, self.optimize)

    def write(self, drafts: Sequence[Draft], payloads: Sequence[Payload]) -> list[Draft]:
        encoder = self.encoder()
        encoder.drop_costly(self.heats, self.affordable_cost)
        if self.is_recorded:
            encoder.drop_unsteady()
        # Without the bits that this module does not use, many recipients share a variant.
        slots = encoder.slots
        patterns = [payload.pattern & slots for payload in payloads]
        variants = {pattern: self._variant(encoder, pattern) for pattern in set(patterns)}
        return [variants[pattern] for pattern in patterns]

    def _variant(self, encoder: Encoder, pattern: int) -> Draft:
        encoded = encoder.encode(pattern)
        sites = Sites(encoded.set_ids, encoded.fixed)
        notes = [f"{self.name}: {note}" for note in encoded.notes]
        if self.as_source:
            return Draft(encoded.text, sites=sites, notes=notes, compiled_text=encoded.text)
        data = self.bytecode if encoded.code is encoder.module else pyc.dump(encoded.code)
        return Draft(data, sites=sites, notes=notes)


def plan_branches(program: Program) -> dict[str, BranchWriter]:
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

    def site_costs() -> Iterator[list[tuple[int, float]]]:
        for name in sorted(names, key=lambda name: (-program.outlines[name].branches, name)):
            yield writers[name].encoder().site_costs(heats[name])

    cost = affordable_cost(site_costs())
    return {name: replace(writer, affordable_cost=cost) for name, writer in writers.items()}


def _modules_to_encode(program: Program) -> set[str]:
    """Beside graphs, a large program has the branch mark only in its richest modules."""
    modules = [name for name in program.outlines if name in program.files]
    names = [name for name in modules if not pyc.is_bytecode(name)]
    has_graphs = program.carrier != "branches" and not program.compiled.isdisjoint(modules)
    if program.demand.per_module or not has_graphs:
        return set(names)
    chosen = set(names) - program.compiled
    allowance = _BRANCHES_PER_PERCENT * max(program.demand.percent, _LEAST_PERCENT)
    for name in sorted(names, key=lambda name: -program.outlines[name].branches):
        if allowance > 0:
            chosen.add(name)
            allowance -= program.outlines[name].branches
    return chosen
