"""Undoing control-flow flattening, by following the dispatcher's state.

An obfuscator *flattens* a function by giving each block a number. In place of jumping, a block
stores the number of its successor, the *state*, and goes to a *dispatcher*, which tests the state
and jumps on. Every block then seems to lead to every other, so no graph can be seen:

    state = 1
    while True:
        if state == 1: state = 2 if a() else 3
        elif state == 2: state = 1 if b() else 3
        elif state == 3: return

`unflatten` interprets the code on constants alone, and runs none of it. A branch that the constants
decide belongs to the dispatcher, and is passed through. Any other branch is a *real choice*, and
becomes a node of the result. The method also guesses in places. Above all, an undecided branch that
several states reach is treated as junk that a later rewrite put into the dispatcher, and becomes no
node.

In the example, the state 1 decides the first test and leads to `a()`, which is a real choice. Its
two ways set the states 2 and 3, which lead to `b()` and to the return. Likewise `b()` leads to
`a()` or to the return. The result has the two branches of `while a() and b(): pass`. (The example
is shortened: a variable counts as a state only if `_FEWEST_TESTS` branches test it.)

`Known`, `Either` and the effect of a block are defined in `cpython/effects.py`.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pywm.base import limits
from pywm.cpython import effects
from pywm.cpython.control_flow import Flow
from pywm.cpython.effects import Effect, Either, Known, Read, Value, Variable, evaluate, reads
from pywm.cpython.reader import Code
from pywm.cpython.versions import Version

_DEEPEST_STATE = 8
"""The number of values at the top of the stack that are tracked."""
_STEPS_PER_BLOCK = 400
"""The most steps that one pass may take for each block of the function. A step interprets a block.
"""
_SHARED_STATES = 3
"""If this many states reach an undecided branch, it is treated as junk in the dispatcher."""
_HUB_ENTRIES = 16
"""A block that this many edges lead to is taken for the *hub*, the dispatcher's entry."""
_FEWEST_TESTS = 6
"""A variable that this many branches test may be a state."""
_MANY_STORES = 32
"""A variable that this many blocks set is tracked too, since a state may be computed from it."""
_MOST_VARIABLES = 16
"""The most variables that are tracked, apart from those on the stack."""
_SURELY_A_DISPATCHER = 30
"""Running out of steps is reported only if constants have decided this many branches.

Constants decide 15 branches in a hand-written tokenizer, and 36 in a flattened graph.
"""

_Stack = tuple[Value, ...]
_Variables = dict[Variable, Value]
_Visit = tuple[int, _Stack, frozenset[tuple[Variable, Value]]]
"""A block about to run, with the known top of the stack and the known state variables.

Each different visit is one node of the unflattened graph.
"""

_Blocks = dict[int, tuple[Effect, tuple[int, ...]]]
"""The effect and the successors of each block."""


class Unflattened(NamedTuple):
    """The result of `unflatten`."""

    successors: list[list[int]]
    """The successors of each node. The list is empty if the function has no state variable."""
    gave_up: bool = False
    """True if there is a dispatcher, and the steps ran out before all its states were followed."""


def unflatten(flow: Flow, code: Code, version: Version) -> Unflattened:
    """Return the graph behind the function's dispatcher, if it has one."""
    blocks = _join_straight_lines(flow, code, version)
    variables = _state_variables(blocks)
    if not variables:
        return Unflattened([])
    roots = [block for block in (0, *flow.handlers) if block in blocks]
    steps = min(limits.UNFLATTEN_STEPS, _STEPS_PER_BLOCK * len(blocks))
    explorer = _Explorer(blocks, variables)
    successors = explorer.explore(roots, steps // 4)
    # The first pass is short. It recognises a junk branch only once several states have reached it,
    # so the first states treat it as a real choice. A second pass knows the junk from the start.
    if explorer.could_do_better():
        successors = explorer.explore(roots, steps)
    return Unflattened(successors, explorer.gave_up())


class _Explorer:
    """The interpreter that follows a function's states from one real choice to the next."""

    def __init__(self, blocks: _Blocks, variables: set[Variable]) -> None:
        self._blocks = blocks
        self._steps = 0
        self._decided: set[int] = set()
        """The branches that constants have decided."""
        self._live = _liveness(blocks, variables)
        self._entries = Counter(to for _, ahead in blocks.values() for to in ahead)
        self._arrivals: dict[int, set[_Visit]] = defaultdict(set)
        """The first few different states in which each undecided branch was reached."""
        self._switches: dict[int, Variable] = {}
        """The variable of each block that tests `variable == constant`."""
        self._cases: dict[tuple[Variable, Value], list[int]] = defaultdict(list)
        """The blocks that test each variable for each constant."""
        for block, (effect, ahead) in blocks.items():
            match effects.equality_test(effect.jumps_if):
                case (variable, constant) if len(ahead) == 2 and variable in variables:
                    self._switches[block] = variable
                    self._cases[variable, constant].append(block)
        # A value on the stack counts as a state only if some block pushes it as a literal, or some
        # branch compares a state with it, or it is a bool. Any other known value there is taken for
        # a loop counter, and tracking it would unroll the loop.
        self._stack_states = _pushed_literals(blocks)
        self._stack_states.update(value for _, value in self._cases)

    def could_do_better(self) -> bool:
        """Tell whether the last pass found junk in the dispatcher, or ran out of steps."""
        shared = any(len(visits) >= _SHARED_STATES for visits in self._arrivals.values())
        return shared or self._steps <= 0

    def gave_up(self) -> bool:
        """Tell whether the steps ran out inside a dispatcher.

        A counter in an ordinary loop uses up the steps too, but it decides few branches.
        """
        return self._steps <= 0 and len(self._decided) >= _SURELY_A_DISPATCHER

    def explore(self, roots: list[int], steps: int) -> list[list[int]]:
        """Return the successors of every visit that `roots` lead to, within `steps` blocks."""
        self._steps = steps
        visits: list[_Visit] = [(root, (), frozenset()) for root in roots]
        numbers = {visit: number for number, visit in enumerate(visits)}
        successors: list[list[int]] = []
        for visit in visits:  # The list grows during the loop.
            successors.append([])
            for following in self._outcomes(visit):
                if following not in numbers:
                    numbers[following] = len(visits)
                    visits.append(following)
                successors[-1].append(numbers[following])
        return successors

    def _outcomes(self, visit: _Visit) -> Iterator[_Visit]:
        """Yield the visits that follow `visit`.

        If `visit` is at a real choice, these are its two successors. Otherwise the code is followed
        as far as the next real choice.
        """
        block, stack, known = visit
        variables = dict(known)
        seen: set[int] = set()
        while self._steps > 0:
            self._steps -= 1
            block = self._shortcut(block, stack, variables)
            effect, ahead = self._blocks[block]
            side = self._side_taken(block, stack, variables) if len(ahead) == 2 else 0
            if side is None:
                # A real choice tests the program's own data. Forget the tested values, since they
                # are not the dispatcher's state.
                tested = reads(effect.jumps_if)
                depths = range(len(stack), 0, -1)
                stack = tuple(None if ("stack", n) in tested else stack[-n] for n in depths)
            if block in seen or (side is None and seen):
                # Start a new node at a real choice, and on reaching a block for the second time.
                yield self._visit(block, stack, variables)
                return
            seen.add(block)
            stored = {name: evaluate(to, stack, variables) for name, to in effect.stores.items()}
            pushed = [evaluate(value, stack, variables) for value in effect.pushes]
            stack = (*stack[: max(0, len(stack) - effect.pops)], *pushed)[-_DEEPEST_STATE:]
            variables.update(stored)
            if not ahead:
                return
            if side is None:
                depth_on_jump = len(stack) + effect.extra_on_jump
                on_jump = (stack + (None,) * effect.extra_on_jump)[:depth_on_jump]
                yield self._visit(ahead[0], stack, variables)
                yield self._visit(ahead[1], on_jump, variables)
                return
            block = ahead[side]
            if Either in map(type, (*pushed, *stored.values())):
                yield from (self._visit(block, stack, variables, either) for either in (0, 1))
                return

    def _side_taken(self, block: int, stack: _Stack, variables: _Variables) -> int | None:
        """Return which successor a branch goes to, or None if it is a real choice."""
        effect, ahead = self._blocks[block]
        test = evaluate(effect.jumps_if, stack, variables)
        if isinstance(test, Known):
            self._decided.add(block)
            return int(bool(test.value))
        if effect.extra_on_jump or reads(effect.jumps_if) & {("stack", 1), ("stack", 2)}:
            return None
        arrivals = self._arrivals[block]
        if len(arrivals) < _SHARED_STATES:
            _, top, known = visit = self._visit(block, stack, variables)
            if top or known:
                arrivals.add(visit)
        if len(arrivals) < _SHARED_STATES or not (any(stack) or self._live[block]):
            return None

        # Many states reach this branch, so it is probably junk that a later rewrite put into the
        # dispatcher. Guess the way on: the hub, or else the successor that the fewest edges lead
        # to.
        def preference(side: int) -> int:
            entries = self._entries[ahead[side]]
            return 0 if entries >= _HUB_ENTRIES else entries

        return min((0, 1), key=preference)

    def _shortcut(self, block: int, stack: _Stack, variables: _Variables) -> int:
        """In a chain of equality tests, go straight to the one test that will succeed."""
        if block not in self._switches:
            return block
        variable = self._switches[block]
        cases = self._cases.get((variable, evaluate(Read(variable), stack, variables)), [])
        return cases[0] if len(cases) == 1 else block

    def _visit(
        self, block: int, stack: _Stack, variables: _Variables, either: int | None = None
    ) -> _Visit:
        """Return the visit of `block`, with only those values that could be a state.

        `either` picks the first or second constant of each `Either`. With None, an `Either` is
        unknown.
        """

        def settle(value: Value) -> Value:
            if isinstance(value, Either):
                return None if either is None else value[either]
            return value

        top = [settle(value) for value in stack]
        if either is None:
            top = [value if value in self._stack_states else None for value in top]
        while top and top[0] is None:
            del top[0]
        known = ((name, settle(variables.get(name))) for name in self._live[block])
        return block, tuple(top), frozenset((name, value) for name, value in known if value)


def _join_straight_lines(flow: Flow, code: Code, version: Version) -> _Blocks:
    """Summarise each run of blocks that always execute together, under its first block."""
    entries = Counter(to for successors in flow.successors for to in successors)
    starts = {0, *flow.handlers, *(block for block in entries if entries[block] > 1)}
    starts.update(to for successors in flow.successors if len(successors) > 1 for to in successors)
    joined = {}
    for first in sorted(starts):
        instructions, ahead = list(flow.blocks[first]), flow.successors[first]
        while len(ahead) == 1 and ahead[0] not in starts:
            instructions += flow.blocks[ahead[0]]
            ahead = flow.successors[ahead[0]]
        joined[first] = (effects.summarise(instructions, code, version), ahead)
    return joined


def _state_variables(blocks: _Blocks) -> set[Variable]:
    """Return the variables that may hold a state: those that many branches test or many blocks set.

    Tracking other variables would unroll the program's own loops.
    """
    tests = Counter(name for effect, _ in blocks.values() for name in reads(effect.jumps_if))
    tested = {name for name, count in tests.items() if count >= _FEWEST_TESTS}
    if not tested:
        return set()
    stores = Counter(name for effect, _ in blocks.values() for name in effect.stores)
    stored = [name for name, n in stores.most_common() if name in tested or n >= _MANY_STORES]
    on_stack = {(kind, index) for kind, index in tested if kind == "stack"}
    return on_stack.union(stored[:_MOST_VARIABLES])


def _liveness(blocks: _Blocks, variables: set[Variable]) -> dict[int, set[Variable]]:
    """Return, for each block, the variables that may be read from there on before they are set.

    A visit leaves the others out. Their stale values would turn one node into several.
    """
    variables = {(kind, index) for kind, index in variables if kind != "stack"}
    sources = defaultdict(list)
    pending = []
    for block, (effect, ahead) in blocks.items():
        for following in ahead:
            sources[following].append(block)
        for expression in (effect.jumps_if, *effect.pushes, *effect.stores.values()):
            pending += [(block, name) for name in reads(expression) & variables]
    live: dict[int, set[Variable]] = defaultdict(set)
    while pending:
        block, name = pending.pop()
        if name not in live[block]:
            live[block].add(name)
            pending += [(at, name) for at in sources[block] if name not in blocks[at][0].stores]
    return live


def _pushed_literals(blocks: _Blocks) -> set[Value]:
    """Return the constants that some block leaves on the stack, and the two bools."""
    literals: set[Value] = {Known(False), Known(True)}
    for effect, _ in blocks.values():
        for value in effect.pushes:
            if isinstance(value, Either | Known):
                literals.update(value if isinstance(value, Either) else [value])
    return literals
