"""Encoding any w in a module's sites, as bytecode or as source.

Which sites are set is decided once, from the module as it was written. Each variant is then
compiled, checked and read back, and a function that fails a check stays as it was written.
"""

import ast
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from itertools import chain
from math import inf
from types import CodeType
from typing import NamedTuple

from pywm.base.errors import InputError
from pywm.carriers.branches.bits import Bits, bit_of, slot
from pywm.carriers.branches.choices import (
    Choice,
    FunctionNode,
    LoneArm,
    Operands,
    find_choices,
    statements_in,
    swapped,
)
from pywm.carriers.branches.costs import cost_of
from pywm.carriers.branches.count import Variant
from pywm.carriers.branches.jumps_back import JumpsBack
from pywm.carriers.branches.read import Site, find_sites
from pywm.carriers.branches.source_editor import Editor
from pywm.carriers.branches.type_checkers import TypeInference
from pywm.cpython import interrupts, pyc, versions
from pywm.cpython.locations import Position

_LONGEST_ELIF_CHAIN = 4
_TOO_DEEP = "its code is nested too deeply"


class Switch(NamedTuple):
    """A site that can be set, and how."""

    id: int
    site: Site
    """As the author wrote it."""
    choice: Choice
    function: FunctionNode
    code: CodeType
    """The function's, as it was written."""


class Encoded(NamedTuple):
    """One variant of a module."""

    code: CodeType
    text: bytes
    """Its source, if it ships as that."""
    set_ids: frozenset[int]
    """The sites that read back as they were set."""
    fixed: frozenset[Variant]
    """All the others that it reads back with."""
    notes: list[str]
    """What has to stay as it was written, and why."""


class _Unswappable(Exception):
    """Some functions, or if none is given the whole module, must stay as they were written."""

    def __init__(self, cause: str, functions: Iterable[FunctionNode] = ()) -> None:
        self.cause, self.functions = cause, set(functions)


class Encoder:
    """A module, parsed once and encoded as bytecode for many values of w."""

    _from_handlers = interrupts.HANDLERS_JUMP_BACK

    def __init__(self, source: bytes, module: CodeType, bits: Bits, optimize: int) -> None:
        self._source, self.module, self._optimize = source, module, optimize
        self._site_id = cache(bits.site_id)
        self._sites = {id(code): _sites(code) for _, code in pyc.walk(module)}
        self._notes: list[str] = []
        self._tree = ast.Module([], [])
        self.switches = list(self._find_switches())

    @property
    def slots(self) -> int:
        """The bits of a pattern that this module depends on."""
        return sum({1 << slot(switch.id) for switch in self.switches})

    def encode(self, pattern: int) -> Encoded:
        """Return the module with the bits of `pattern`."""
        return self.swap(s for s in self.switches if s.site.bit != bit_of(pattern, s.id))

    def swap(self, switches: Iterable[Switch]) -> Encoded:
        """Return the module with `switches` swapped, and its other switches as they are."""
        wanted = {switch.choice.node for switch in switches}
        kept, notes = self.switches, list(self._notes)
        while True:
            # One choice can set several sites, and must be swapped only once.
            swaps = list({s.choice.node: s for s in kept if s.choice.node in wanted}.values())
            try:
                code, text = self._build(swaps) if swaps else (self.module, self._source)
                self._check(code, swaps)
                break
            except _Unswappable as error:
                left = error.functions or {switch.function for switch in kept}
                kept = [switch for switch in kept if switch.function not in left]
                notes.append(_note(error.cause, error.functions))
        meant = Counter((s.id, s.site.bit != (s.choice.node in wanted)) for s in kept)
        found = Counter(chain.from_iterable(variants for _, variants in self._read_back(code)))
        set_ids = frozenset(site_id for site_id, _ in found & meant)
        return Encoded(code, text, set_ids, frozenset(found - meant), notes)

    def site_costs(self, heats: Mapping[str, int]) -> list[tuple[int, float]]:
        """Return each site's id and what it may cost in run time, given heats by qualified name."""
        costs = {switch.site: _cost(switch, heats) for switch in self.switches}
        sites = chain.from_iterable(self._sites.values())
        return [(self._site_id(site.description), costs.get(site, inf)) for site in sites]

    def drop_costly(self, heats: Mapping[str, int], affordable: float) -> None:
        costly = {s.choice.node for s in self.switches if _cost(s, heats) > affordable}
        self.switches = [switch for switch in self.switches if switch.choice.node not in costly]

    def drop_unsteady(self) -> None:
        """Give up the functions in which swapping one site makes another come, go or change.

        Each w would otherwise have sites of its own to record. Two trials find nearly all of them.
        """
        for step in (1, 2):
            wanted = {switch.choice.node for switch in self.switches[::step]}
            swapped_sites = {s.site for s in self.switches if s.choice.node in wanted}
            trial = self.swap(self.switches[::step])
            steady = set()
            for code, found in self._read_back(trial.code):
                meant = [
                    (self._site_id(site.description), site.bit != (site in swapped_sites))
                    for site in self._sites[id(code)]
                ]
                if set(meant) == set(found):
                    steady.add(id(code))
            self.switches = [switch for switch in self.switches if id(switch.code) in steady]
            self._notes = trial.notes

    def _find_switches(self) -> Iterator[Switch]:
        if not any(self._sites.values()):
            return
        if not (tree := pyc.parse(self._source)):
            self._notes.append(_note(_TOO_DEEP, []))
            return
        self._tree = tree
        functions = {(node.name, _first_line(node)): node for node in _functions(tree)}
        for _, code in pyc.walk(self.module):
            found = self._sites[id(code)]
            # Popped, since a function in a `finally` block can be compiled twice.
            function = functions.pop((code.co_name, code.co_firstlineno), None)
            if not (function and found):
                continue
            try:
                pairs = list(_settable_sites(function, code, found, self._from_handlers))
            except RecursionError:
                self._notes.append(_note(_TOO_DEEP, [function]))
                continue
            for equal, choice in pairs:
                site_id = self._site_id(equal[0].description)
                yield from (Switch(site_id, site, choice, function, code) for site in equal)

    def _build(self, swaps: list[Switch]) -> tuple[CodeType, bytes]:
        with swapped(switch.choice for switch in swaps):
            return self._compile(self._tree), b""

    def _compile(self, source: ast.Module | bytes) -> CodeType:
        try:
            return pyc.compile_source(source, self.module.co_filename, self._optimize)
        except InputError:
            raise _Unswappable(_TOO_DEEP) from None

    def _check(self, module: CodeType, swaps: list[Switch]) -> None:
        """The rules for choices should leave nothing to find, but a compiler can surprise."""
        changed = list(self._visibly_changed(self.module, module))
        if changed:
            functions = [s.function for s in swaps if any(s.code is code for code in changed)]
            raise _Unswappable("swapping its branches could change how it behaves", functions)

    def _visibly_changed(self, old: CodeType, new: CodeType) -> Iterator[CodeType]:
        if self._visible_order(old) != self._visible_order(new):
            yield old
            return
        if old.co_code != new.co_code and interrupts.faults(new) != interrupts.faults(old):
            yield old
        for pair in zip(_inner(old), _inner(new), strict=True):
            yield from self._visibly_changed(*pair)

    def _visible_order(self, code: CodeType) -> object:
        return code.co_varnames, [(inner.co_name, inner.co_firstlineno) for inner in _inner(code)]

    def _read_back(self, module: CodeType) -> Iterator[tuple[CodeType, list[Variant]]]:
        """Yield each function as it was written, with the sites that it has in `module`."""
        for (_, old), (_, new) in zip(pyc.walk(self.module), pyc.walk(module), strict=True):
            yield old, [(self._site_id(site.description), site.bit) for site in _sites(new)]


class SourceEncoder(Encoder):
    """The same for a module that ships as source, which has fewer switches."""

    _from_handlers = True

    def __init__(self, source: bytes, module: CodeType, bits: Bits) -> None:
        super().__init__(source, module, bits, optimize=0)
        self._editor, types = Editor(source), TypeInference(self._tree)
        self.switches = [
            switch
            for switch in self.switches
            if self._stays_readable(switch.choice) and types.allow(switch.function, switch.choice)
        ]
        self._outermost: dict[FunctionNode, FunctionNode] = {}
        for function in _functions(self._tree):
            if function not in self._outermost:
                self._outermost |= dict.fromkeys(_functions(function), function)
        self._edited: dict[tuple[ast.AST, ...], bytes | None] = {}
        """A function has few variants, which many recipients share."""

    def _stays_readable(self, choice: Choice) -> bool:
        node = choice.node
        if not isinstance(node, ast.If):
            return True
        if isinstance(choice, LoneArm) or self._editor.has_comment(node):
            return False
        for _ in range(_LONGEST_ELIF_CHAIN + 1):
            if len(node.orelse) != 1 or not isinstance(node.orelse[0], ast.If):
                return True
            node = node.orelse[0]
        return False

    def _build(self, swaps: list[Switch]) -> tuple[CodeType, bytes]:
        groups: dict[FunctionNode, list[Switch]] = defaultdict(list)
        for switch in swaps:
            groups[self._outermost[switch.function]].append(switch)
        edited = {}
        for function, switches in groups.items():
            key = tuple(switch.choice.node for switch in switches)
            if key not in self._edited:
                self._edited[key] = self._editor.edit(function, [s.choice for s in switches])
            if (text := self._edited[key]) is None:
                raise _Unswappable("its text cannot be rearranged", (s.function for s in switches))
            edited[function] = text
        text = self._editor.assemble(edited)
        return self._compile(text), text

    def _visible_order(self, code: CodeType) -> object:
        return code.co_varnames, [inner.co_name for inner in _inner(code)]  # Lines move.


def _settable_sites(
    function: FunctionNode, code: CodeType, sites: list[Site], from_handlers: bool
) -> Iterator[tuple[list[Site], Choice]]:
    """Yield each safe choice, after the equal sites that it sets.

    There can be several, as the test of a `while` and a `finally` block are compiled more than
    once. `JumpsBack` explains `from_handlers`.
    """
    positions = list(code.co_positions())
    sites_at = defaultdict(list)
    for site in sites:
        sites_at[site.kind, positions[site.offset]].append(site)
    jumps_back = JumpsBack(function, from_handlers=from_handlers)
    for choice in find_choices(function, {*code.co_varnames, *code.co_cellvars}):
        if isinstance(choice, Operands):
            found = sites_at["operands", _span(choice.node)]
        else:
            parts = list(_parts_of_test(choice.node.test))
            spans = set() if _is_tangled(parts) else {_span(choice.node), *map(_span, parts)}
            found = [site for span in spans for site in sites_at["arms", span]]
        if len({(site.description, site.bit) for site in found}) == 1 and jumps_back.allow(choice):
            yield found, choice


def _parts_of_test(test: ast.expr) -> Iterator[ast.expr]:
    """Yield the nodes whose position a jump of this test may have, depending on the version."""
    yield test
    if isinstance(test, ast.BoolOp):
        for value in test.values:
            yield from _parts_of_test(value)
    elif isinstance(test, ast.UnaryOp):
        yield from _parts_of_test(test.operand)


def _is_tangled(parts: list[ast.expr]) -> bool:
    """Tell the tests whose inner jumps can pass for the site.

    These are like `a or b and c`, `a < b < c` and `a and any(b for b in c)`.
    """
    kinds = {type(part.op) for part in parts if isinstance(part, ast.BoolOp)}
    if kinds and any(type(node) is ast.comprehension for node in ast.walk(parts[0])):
        return True
    return len(kinds) > 1 or any(isinstance(p, ast.Compare) and len(p.ops) > 1 for p in parts)


def _span(node: ast.expr | ast.stmt) -> Position:
    return node.lineno, node.end_lineno, node.col_offset, node.end_col_offset


def _cost(switch: Switch, heats: Mapping[str, int]) -> float:
    return cost_of(switch.choice, switch.site, switch.code, heats.get(switch.site.function, 0))


def _note(cause: str, functions: Iterable[FunctionNode]) -> str:
    ordered = sorted(functions, key=_first_line)
    names = ", ".join(f"{function.name} (line {function.lineno})" for function in ordered)
    return f"no branch mark in {names or 'this module'}, since {cause}"


def _sites(code: CodeType) -> list[Site]:
    return list(find_sites(pyc.as_read(code), versions.running()))


def _inner(code: CodeType) -> list[CodeType]:
    return [const for const in code.co_consts if type(const) is CodeType]


def _functions(root: ast.AST) -> list[FunctionNode]:
    return [node for node in statements_in(root) if isinstance(node, FunctionNode)]


def _first_line(function: FunctionNode) -> int:
    """As in `co_firstlineno`, which counts decorators though `ast` does not."""
    return (function.decorator_list[0] if function.decorator_list else function).lineno
