"""Writing the pattern of any w into a module's sites, as bytecode or as source.

Start with `Encoder`. It reads the sites from the unmarked bytecode, and follows their source
positions to the choices in the syntax tree. A site that has a safe choice is a *switch*. The
switches are found once, from the module as its author wrote it.

For each pattern, the encoder swaps the switches whose bits differ from it. It then compiles the
module, checks the result and reads the sites back. A function that fails a check stays as it was
written.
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
"""The most `elif`s after an `if` that is swapped in source. Each swap indents all of them."""
_TOO_DEEP = "its code is nested too deeply"


class Switch(NamedTuple):
    """A site that can be set to either variant, with the choice that swaps it."""

    id: int
    site: Site
    """The site in the variant that the author wrote."""
    choice: Choice
    function: FunctionNode
    code: CodeType
    """The unmarked code of `function`."""


class Encoded(NamedTuple):
    """A module with some of its sites swapped."""

    code: CodeType
    text: bytes
    """The module's source. It is meaningful only if the module ships as source."""
    set_ids: frozenset[int]
    """The ids of the switches that read back with the intended bit."""
    fixed: frozenset[Variant]
    """The id and bit of every other site that was read back."""
    notes: list[str]
    """Messages that say which code had to stay as it was written, and why."""


class _Unswappable(Exception):
    """Raised when some functions must stay as written. If none is named, the whole module must."""

    def __init__(self, cause: str, functions: Iterable[FunctionNode] = ()) -> None:
        self.cause, self.functions = cause, set(functions)


class Encoder:
    """A module that is parsed once, and then encoded as bytecode for many values of w."""

    _from_handlers = interrupts.HANDLERS_JUMP_BACK
    """True if an interrupt can come at the jump back from the end of an exception handler."""

    def __init__(self, source: bytes, module: CodeType, bits: Bits, optimize: int) -> None:
        self._source, self.module, self._optimize = source, module, optimize
        self._site_id = cache(bits.site_id)
        self._sites = {id(code): _sites(code) for _, code in pyc.walk(module)}
        self._notes: list[str] = []
        self._tree = ast.Module([], [])
        self.switches = list(self._find_switches())

    @property
    def slots(self) -> int:
        """A mask of the slots of a pattern that this module depends on."""
        return sum({1 << slot(switch.id) for switch in self.switches})

    def encode(self, pattern: int) -> Encoded:
        """Return the module with each switch in the variant that `pattern` picks."""
        return self.swap(s for s in self.switches if s.site.bit != bit_of(pattern, s.id))

    def swap(self, switches: Iterable[Switch]) -> Encoded:
        """Return the module with `switches` swapped, and its other switches as they were written.

        If a function fails a check, the module is built again without that function's swaps.
        """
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
        """Return each site's id and cost. A site that is not a switch has an infinite cost.

        `heats` has the heat of each function, by qualified name.
        """
        costs = {switch.site: _cost(switch, heats) for switch in self.switches}
        sites = chain.from_iterable(self._sites.values())
        return [(self._site_id(site.description), costs.get(site, inf)) for site in sites]

    def drop_costly(self, heats: Mapping[str, int], affordable: float) -> None:
        """Give up each choice that has a switch whose cost is above `affordable`."""
        costly = {s.choice.node for s in self.switches if _cost(s, heats) > affordable}
        self.switches = [switch for switch in self.switches if switch.choice.node not in costly]

    def drop_unsteady(self) -> None:
        """Give up the functions in which a swap makes another site appear, vanish or change.

        With such a function, the ledger would need a different list of sites for each w. Two trials
        find nearly all of them: one swaps every switch, and one swaps every second switch.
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
        """Parse the module, and yield its switches."""
        if not any(self._sites.values()):
            return
        if not (tree := pyc.parse(self._source)):
            self._notes.append(_note(_TOO_DEEP, []))
            return
        self._tree = tree
        functions = {(node.name, _first_line(node)): node for node in _functions(tree)}
        for _, code in pyc.walk(self.module):
            found = self._sites[id(code)]
            # A function in a `finally` block can be compiled twice. Only its first copy is used.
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
        """Return the module's code with `swaps` made, and its source if it ships as source."""
        with swapped(switch.choice for switch in swaps):
            return self._compile(self._tree), b""

    def _compile(self, source: ast.Module | bytes) -> CodeType:
        try:
            return pyc.compile_source(source, self.module.co_filename, self._optimize)
        except InputError:
            raise _Unswappable(_TOO_DEEP) from None

    def _check(self, module: CodeType, swaps: list[Switch]) -> None:
        """Raise `_Unswappable` if a program could tell `module` from the unmarked module.

        The rules for choices should prevent that, but a compiler can surprise.
        """
        changed = list(self._visibly_changed(self.module, module))
        if changed:
            functions = [s.function for s in swaps if any(s.code is code for code in changed)]
            raise _Unswappable("swapping its branches could change how it behaves", functions)

    def _visibly_changed(self, old: CodeType, new: CodeType) -> Iterator[CodeType]:
        """Yield each code object in `old` whose order or interrupt faults differ in `new`."""
        if self._visible_order(old) != self._visible_order(new):
            yield old
            return
        if old.co_code != new.co_code and interrupts.faults(new) != interrupts.faults(old):
            yield old
        for pair in zip(_inner(old), _inner(new), strict=True):
            yield from self._visibly_changed(*pair)

    def _visible_order(self, code: CodeType) -> object:
        """Return the order of the locals and inner functions of `code`, which a swap must keep."""
        return code.co_varnames, [(inner.co_name, inner.co_firstlineno) for inner in _inner(code)]

    def _read_back(self, module: CodeType) -> Iterator[tuple[CodeType, list[Variant]]]:
        """Yield each unmarked code object, with the sites that its counterpart in `module` has."""
        for (_, old), (_, new) in zip(pyc.walk(self.module), pyc.walk(module), strict=True):
            yield old, [(self._site_id(site.description), site.bit) for site in _sites(new)]


class SourceEncoder(Encoder):
    """An encoder for a module that ships as source.

    It has fewer switches than `Encoder`. The text has to stay readable, keep the types that
    checkers infer from it, and be safe on every Python version.
    """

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
        """The outermost function around each function, which may be that function itself."""
        for function in _functions(self._tree):
            if function not in self._outermost:
                self._outermost |= dict.fromkeys(_functions(function), function)
        self._edited: dict[tuple[ast.AST, ...], bytes | None] = {}
        """A cache of each outermost function's new text, by the nodes that were swapped in it.

        A function can be written in only a few ways, which many recipients share.
        """

    def _stays_readable(self, choice: Choice) -> bool:
        """Tell whether a swap needs no `pass`, and moves no pragma and no long chain of `elif`s."""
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
        # Line numbers are left out here, since a swap in source moves lines.
        return code.co_varnames, [inner.co_name for inner in _inner(code)]


def _settable_sites(
    function: FunctionNode, code: CodeType, sites: list[Site], from_handlers: bool
) -> Iterator[tuple[list[Site], Choice]]:
    """Yield a pair for each safe choice in `function`: the sites that it sets, and the choice.

    One choice can set several equal sites, since the test of a `while` and a `finally` block are
    compiled more than once. `JumpsBack` explains `from_handlers`.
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
    """Yield the nodes whose source position a jump of this test may have, on any Python version."""
    yield test
    if isinstance(test, ast.BoolOp):
        for value in test.values:
            yield from _parts_of_test(value)
    elif isinstance(test, ast.UnaryOp):
        yield from _parts_of_test(test.operand)


def _is_tangled(parts: list[ast.expr]) -> bool:
    """Tell whether a test has inner jumps that could be mistaken for its arms site.

    Examples are `a or b and c`, `a < b < c` and `a and any(b for b in c)`.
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
    """Return a note that these functions have no branch mark. With none, it is about the module."""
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
    """Return a function's first line as `co_firstlineno` has it, which counts decorators."""
    return (function.decorator_list[0] if function.decorator_list else function).lineno
