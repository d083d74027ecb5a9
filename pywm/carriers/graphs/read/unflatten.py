"""Unflattening, which recovers the control flow that an obfuscator has hidden.

Here is a loop, and the same loop after an obfuscator has *flattened* it:

    while a() and b():        state = 1
        pass                  while True:
                                  if state == 1: state = 2 if a() else 3
                                  elif state == 2: state = 1 if b() else 3
                                  elif state == 3: break

In the flattened loop, each block has a number. A block does not jump to its successor. It stores
the successor's number in a variable called the *state*. It then goes back to the *dispatcher*,
which is the chain of tests on the state. Every block now seems to lead to every other block, so
the shape of a graph is hidden.

`unflatten` follows the code from its start without running it, and keeps track of the state. It
meets three kinds of branch:

- A *decided* branch tests a known value, as `state == 1` does. `unflatten` follows only the edge
  that the program would take.
- A *real choice* tests the program's own data, as `a()` does. `unflatten` follows both edges, and
  the branch becomes a node of the result.
- *Junk* is a meaningless branch that an obfuscator has added to the dispatcher. `unflatten` guesses
  which of its edges is genuine, and follows only that edge.

Junk and real choices both test unknown values, so `unflatten` tells them apart by the state. A real
choice is normally reached with just one state: `a()` is reached only when the state is 1. Junk lies
in the dispatcher, and so is reached with many different states.

The example has no junk. The state starts as 1, which leads to `a()`. If `a()` is true, the state
becomes 2, which leads to `b()`. Otherwise the state becomes 3, which leads out of the loop.
Likewise, `b()` leads to `a()` or out of the loop. These four edges are the control flow of the
original loop.

The example is too short for pywm to unflatten. A function that hides a graph has dozens of states.

`cpython/effects.py` works out what each block does to the state.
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

_TRACKED_STACK_DEPTH = 8
"""The number of values at the top of the stack that are tracked."""
_STEPS_PER_BLOCK = 400
"""The work of one pass over a function is limited to this many steps for each of its blocks.

A *step* is the work of following one block once.
"""
_JUNK_STATES = 3
"""A branch on an unknown value is junk if it is reached with at least this many states."""
_HUB_ENTRIES = 16
"""A block with at least this many incoming edges counts as the *hub*, the dispatcher's entry."""
_FEWEST_TESTS = 6
"""If at least this many branches test a variable, that variable may hold the state."""
_MANY_STORES = 32
"""If at least this many blocks assign to a variable, that variable is tracked too."""
_MOST_VARIABLES = 16
"""The most variables that are tracked, apart from those on the stack."""
_SURELY_A_DISPATCHER = 30
"""A function with at least this many decided branches surely has a dispatcher.

A flattened graph has 36 or more decided branches. Ordinary code has far fewer. For example, a
tokenizer with a state variable had 15.
"""

_Stack = tuple[Value, ...]
_Variables = dict[Variable, Value]
_Visit = tuple[int, _Stack, frozenset[tuple[Variable, Value]]]
"""A *visit* is a block, together with the values that are known when the block is entered.

Those values may be on top of the stack, or in variables. One block can have several visits. The
unflattened graph has a node for some of the visits, mainly for those at real choices.
"""

_Blocks = dict[int, tuple[Effect, tuple[int, ...]]]
"""The effect and the successors of each block."""


class Unflattened(NamedTuple):
    """The result of `unflatten`."""

    successors: list[list[int]]
    """The successors of each node. The list is empty if the function has no state variable."""
    gave_up: bool = False
    """True if there is a dispatcher, and the limit on work stopped the search of its states."""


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
    # A branch is recognised as junk only after several states have reached it. Until then, the
    # first pass mistakes that branch for a real choice. A second pass corrects this, since it knows
    # the junk from the start. The second pass also has a higher limit on its steps.
    if explorer.could_do_better():
        successors = explorer.explore(roots, steps)
    return Unflattened(successors, explorer.gave_up())


class _Explorer:
    """The interpreter that follows a function's states from one real choice to the next."""

    def __init__(self, blocks: _Blocks, variables: set[Variable]) -> None:
        self._blocks = blocks
        self._steps = 0
        self._decided: set[int] = set()
        """The decided branches that have been met."""
        self._live = _liveness(blocks, variables)
        self._entries = Counter(to for _, ahead in blocks.values() for to in ahead)
        self._arrivals: dict[int, set[_Visit]] = defaultdict(set)
        """The first few visits to each branch that tests an unknown value."""
        self._switches: dict[int, Variable] = {}
        """The variable of each block that tests `variable == constant`."""
        self._cases: dict[tuple[Variable, Value], list[int]] = defaultdict(list)
        """For each pair of a variable and a constant, the blocks that compare the two."""
        for block, (effect, ahead) in blocks.items():
            match effects.equality_test(effect.jumps_if):
                case (variable, constant) if len(ahead) == 2 and variable in variables:
                    self._switches[block] = variable
                    self._cases[variable, constant].append(block)
        self._stack_states = _pushed_literals(blocks)
        """The values that are tracked on the stack.

        Some obfuscators keep the state on the stack and not in a variable. Such a state can be a
        bool, a literal that some block pushes, or a constant that the dispatcher tests for. Any
        other value on the stack is probably a loop counter, and is ignored.
        """
        self._stack_states.update(value for _, value in self._cases)

    def could_do_better(self) -> bool:
        """Tell whether the last pass found junk in the dispatcher, or ran out of steps."""
        has_junk = any(len(visits) >= _JUNK_STATES for visits in self._arrivals.values())
        return has_junk or self._steps <= 0

    def gave_up(self) -> bool:
        """Tell whether the steps ran out, and the function surely has a dispatcher.

        The second condition prevents false alarms, since an ordinary counting loop can use up the
        steps too.
        """
        return self._steps <= 0 and len(self._decided) >= _SURELY_A_DISPATCHER

    def explore(self, roots: list[int], steps: int) -> list[list[int]]:
        """Follow the code from the blocks in `roots`, for at most `steps` steps.

        Return the successors of each visit that was reached.
        """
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

        If `visit` is at a real choice, there are two such visits, one for each edge. Otherwise this
        method follows the code, normally as far as the next real choice, and yields the visit
        there. If the function returns first, nothing is yielded.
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
                # This is a real choice. Its operands are the program's own data, and not a state,
                # so stop tracking them.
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
            stack = (*stack[: max(0, len(stack) - effect.pops)], *pushed)[-_TRACKED_STACK_DEPTH:]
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
            # A block such as `state = (3, 7)[condition]` chooses without a branch. Follow both
            # states.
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
        # Two kinds of branch are never junk: the head of a `for` loop, and a branch that tests a
        # value which an earlier block left on top of the stack.
        if effect.extra_on_jump or reads(effect.jumps_if) & {("stack", 1), ("stack", 2)}:
            return None
        arrivals = self._arrivals[block]
        if len(arrivals) < _JUNK_STATES:
            _, top, known = visit = self._visit(block, stack, variables)
            if top or known:
                arrivals.add(visit)
        if len(arrivals) < _JUNK_STATES or not (any(stack) or self._live[block]):
            return None

        # This branch is junk. One of its two edges is genuine, and the other is a decoy. To guess
        # which edge is genuine:
        # 1. If an edge leads to the hub, take that edge.
        # 2. Otherwise take the edge whose target has fewer incoming edges. The genuine target
        #    usually has one incoming edge, and the decoy's target has two.
        def preference(side: int) -> int:
            entries = self._entries[ahead[side]]
            return 0 if entries >= _HUB_ENTRIES else entries

        return min((0, 1), key=preference)

    def _shortcut(self, block: int, stack: _Stack, variables: _Variables) -> int:
        """Skip a chain of tests such as `state == 1`, and return the test that will succeed.

        Suppose that the state is 7. If the function has exactly one test `state == 7`, this method
        assumes that the chain leads to that test. A wrong assumption can lose a graph, but cannot
        lead to a false mark.
        """
        if block not in self._switches:
            return block
        variable = self._switches[block]
        cases = self._cases.get((variable, evaluate(Read(variable), stack, variables)), [])
        return cases[0] if len(cases) == 1 else block

    def _visit(
        self, block: int, stack: _Stack, variables: _Variables, either: int | None = None
    ) -> _Visit:
        """Return the visit of `block`, with only those values that could be a state.

        A value of the class `Either` is one of two constants. Pass `either=0` to take the first
        constant, or `either=1` to take the second. By default, such a value counts as unknown.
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
    """Join the blocks that always run one after another. Return each joined block's effect.

    A joined block keeps the index of its first part.
    """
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
    """Return the variables that may hold a state.

    A variable qualifies if many branches test it. If no variable qualifies, the function is not
    flattened. Otherwise, variables with many assignments are added, since the obfuscated code might
    derive its state from them.

    No other variable is tracked. That keeps out most counters of the program's own loops. Tracking
    a counter would make new nodes for every round of its loop.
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
    """Return the variables whose values still matter on entry to each block.

    A value matters if the code may read it before overwriting it. A visit leaves out the values
    that do not matter. If a visit kept them, each stale value would make a separate node for the
    same block.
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
