"""Undoing control-flow flattening by following the dispatcher's state.

The code is interpreted on constants alone. A branch that the constants decide belongs to a
dispatcher and is passed through. Any other becomes a node, one for each state it is reached in.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator

from pywm import limits
from pywm.cpython.effects import (
    Effect,
    Either,
    Known,
    Value,
    Variable,
    equality_test,
    evaluate,
    reads,
    summarise,
)
from pywm.cpython.flow import Flow
from pywm.cpython.reader import Code
from pywm.cpython.versions import Version
from pywm.recognise.normalise import busiest_branch

_FEWEST_STATES = 6
_DEEPEST_STATE = 8
_MOST_STATE_VARIABLES = 16
_STEPS_PER_BLOCK = 400

_Blocks = dict[int, tuple[Effect, tuple[int, ...]]]
_Place = tuple[int, tuple[Value, ...], frozenset[tuple[Variable, Value]]]
"""A block about to run, with the known top of the stack and the known state variables."""


def unflatten(flow: Flow, code: Code, version: Version, cases: int) -> list[list[int]]:
    """Return the successor lists of the graph behind a dispatcher of at least `cases`, if any."""
    if busiest_branch(flow.successors) < cases:
        return []
    blocks = _join_straight_lines(flow, code, version)
    state = _state_variables([effect for effect, _ in blocks.values()])
    if not state:
        return []
    explorer = _Explorer(blocks, state)
    return explorer.explore([block for block in (0, *flow.handlers) if block in blocks])


def _join_straight_lines(flow: Flow, code: Code, version: Version) -> _Blocks:
    """Summarise each run of blocks that always execute together, under its first block."""
    entries = Counter([0, 0, *flow.handlers, *flow.handlers])
    for successors in flow.successors:
        entries.update(successors * len(successors))  # What follows a branch starts a run too.
    joined = {}
    for first in range(len(flow.blocks)):
        if entries[first] > 1:
            instructions, ahead = list(flow.blocks[first]), flow.successors[first]
            while len(ahead) == 1 and entries[ahead[0]] == 1:
                instructions += flow.blocks[ahead[0]]
                ahead = flow.successors[ahead[0]]
            joined[first] = (summarise(instructions, code, version), ahead)
    return joined


def _state_variables(effects: list[Effect]) -> set[Variable]:
    """Return what many branches test and many blocks set. Tracking more would unroll loops."""
    tests = Counter(variable for effect in effects for variable in reads(effect.jumps_if))
    tested = {variable for variable, count in tests.items() if count >= _FEWEST_STATES}
    stores = Counter(variable for effect in effects for variable in effect.stores)
    state = {variable for variable in stores if variable in tested or stores[variable] >= 32}
    state = set(sorted(state, key=lambda name: (-stores[name], name))[:_MOST_STATE_VARIABLES])
    return state | {variable for variable in tested if variable[0] == "stack"} if tested else set()


def _liveness(blocks: _Blocks, state: set[Variable]) -> dict[int, set[Variable]]:
    """Return the state variables that matter at each block. A stale one would duplicate nodes."""
    sources = defaultdict(list)
    pending = []
    for block, (effect, ahead) in blocks.items():
        for following in ahead:
            sources[following].append(block)
        for expression in (effect.jumps_if, *effect.pushes, *effect.stores.values()):
            pending += [(block, name) for name in reads(expression) & state if name[0] != "stack"]
    live: dict[int, set[Variable]] = defaultdict(set)
    while pending:
        block, name = pending.pop()
        if name not in live[block]:
            live[block].add(name)
            pending += [
                (each, name) for each in sources[block] if name not in blocks[each][0].stores
            ]
    return live


class _Explorer:
    def __init__(self, blocks: _Blocks, state: set[Variable]) -> None:
        self._blocks, self._state = blocks, state
        self._steps = min(limits.UNFLATTEN_STEPS, _STEPS_PER_BLOCK * len(blocks))
        self._switches: dict[int, Variable] = {}
        self._cases: dict[tuple[Variable, Value], list[int]] = defaultdict(list)
        for block, (effect, ahead) in blocks.items():
            if len(ahead) == 2 and (test := equality_test(effect.jumps_if)):
                self._switches[block] = test[0]
                self._cases[test[:2]].append(block)
        self._live = _liveness(blocks, state)
        # A computed value on the stack that no test names is a counter, and would unroll its loop.
        literals = (value for effect, _ in blocks.values() for value in effect.pushes)
        self._stack_states = {each for _, each in self._cases} | {
            each
            for value in literals
            for each in (value if isinstance(value, Either) else [value])
            if isinstance(each, Known)
        }

    def explore(self, roots: list[int]) -> list[list[int]]:
        places: list[_Place] = [(root, (), frozenset()) for root in roots]
        numbers = {place: number for number, place in enumerate(places)}
        successors: list[list[int]] = []
        for place in places:  # Grows as it goes.
            successors.append([])
            for following in self._outcomes(place) if self._steps > 0 else ():
                if following not in numbers:
                    numbers[following] = len(places)
                    places.append(following)
                successors[-1].append(numbers[following])
        return successors

    def _outcomes(self, place: _Place) -> Iterator[_Place]:
        """Run from `place` to the next real choice, and yield where that can lead."""
        block, stack, variables = place[0], place[1], dict(place[2])
        seen: set[int] = set()
        while self._steps > 0:
            self._steps -= 1
            block = self._shortcut(block, stack, variables)
            effect, ahead = self._blocks[block]
            test = evaluate(effect.jumps_if, stack, variables)
            undecided = len(ahead) == 2 and not isinstance(test, Known)
            if undecided and (tested := reads(effect.jumps_if)):
                # What a real choice looks at is the program's data, and not a dispatcher's state.
                stack = tuple(
                    None if ("stack", len(stack) - index) in tested else value
                    for index, value in enumerate(stack)
                )
            if block in seen or (undecided and seen):
                # A choice gets a node of its own, and so does a second round through a dispatcher.
                yield self._place(block, stack, variables)
                return
            seen.add(block)
            stored = {name: evaluate(to, stack, variables) for name, to in effect.stores.items()}
            pushed = [evaluate(value, stack, variables) for value in effect.pushes]
            stack = (*stack[: max(0, len(stack) - effect.pops)], *pushed)
            stack = stack[-_DEEPEST_STATE:]
            variables.update(stored)
            if not ahead:
                return
            if undecided:
                yield self._place(ahead[0], stack, variables)
                extra = effect.extra_on_jump
                stack = stack[:extra] if extra < 0 else (stack + (None,) * extra)
                yield self._place(ahead[1], stack, variables)
                return
            block = ahead[-1 if isinstance(test, Known) and test.value else 0]
            if any(isinstance(value, Either) for value in (*pushed, *stored.values())):
                yield from (self._place(block, stack, variables, side) for side in (0, 1))
                return

    def _shortcut(
        self, block: int, stack: tuple[Value, ...], variables: dict[Variable, Value]
    ) -> int:
        """In a chain of equality tests, go straight to the one test that will succeed.

        That keeps a long chain cheap, and steps over anything that a later rewrite put into it.
        """
        if (variable := self._switches.get(block)) not in self._state:
            return block
        assert variable
        kind, index = variable
        value = stack[-index] if kind == "stack" and index <= len(stack) else None
        cases = self._cases.get((variable, value or variables.get(variable)), [])
        return cases[0] if len(cases) == 1 else block

    def _place(
        self,
        block: int,
        stack: tuple[Value, ...],
        variables: dict[Variable, Value],
        side: int | None = None,
    ) -> _Place:
        def settle(value: Value) -> Value:
            if isinstance(value, Either):
                return None if side is None else value[side]
            return value

        top = [settle(value) for value in stack]
        if side is None:
            top = [value if value in self._stack_states else None for value in top]
        while top and top[0] is None:
            del top[0]
        state = ((name, settle(variables.get(name))) for name in self._live[block])
        return block, tuple(top), frozenset(item for item in state if item[1])
