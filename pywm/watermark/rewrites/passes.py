"""The changes that an obfuscator, an optimiser or a thief might make to one code object.

Each pass changes a `Routine` in place, and draws its random choices from `chooser`. No pass needs
the key.
"""

import random
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import chain, pairwise
from operator import itemgetter

from pywm.cpython import code_facts, effects, versions
from pywm.cpython.assemble import OPPOSITE, op, operator
from pywm.cpython.editable import Block, Routine, Step, jump_if, steps
from pywm.cpython.reader import Code

_JUNK = (
    [Step("NOP")],
    [Step("NOP"), Step("NOP")],
    [Step("BUILD_TUPLE"), Step("POP_TOP")],
    [Step("BUILD_LIST"), Step("COPY", 1), Step("POP_TOP"), Step("POP_TOP")],
)
"""Runs of instructions that have no effect."""
_UNKNOWN_OBJECT = Step("BUILD_LIST")
"""An instruction that pushes a value that is never None, although no optimiser knows that."""

_VERSION = versions.running()
_LOADS = {"LOAD_CONST", "LOAD_SMALL_INT"}
_LITERALS = {*_LOADS, "LOAD_COMMON_CONSTANT"}
_OPERANDS = {"BINARY_OP": 2, "COMPARE_OP": 2, "TO_BOOL": 1, "UNARY_NOT": 1, "UNARY_NEGATIVE": 1}
"""The number of operands of each opcode that `_fold` can evaluate."""

_LONGEST_REAL_RUN = 30
"""The longest row of looping branches that ordinary code has. A longer row is a graph."""


def strip(routine: Routine, chooser: random.Random) -> None:
    """Remove the function's name, file name, docstring and line numbers."""
    _remove_docstring(routine)
    routine.code = routine.code.replace(
        co_name="f", co_qualname="f", co_filename="", co_firstlineno=1
    )
    line_one = (1, 1, None, None)
    for block in routine.blocks:
        block.steps = [step._replace(position=line_one) for step in block.steps]
        block.landing = [step._replace(position=line_one) for step in block.landing]
        block.branch = block.branch and block.branch._replace(position=line_one)


def _remove_docstring(routine: Routine) -> None:
    code = [step for block in routine.blocks for step in block.steps]
    loads = Counter(step.arg for step in code if step.name.endswith("_CONST"))
    # A function's docstring is a first constant that nothing loads. Other bodies store theirs.
    docstrings = [0] if code_facts.is_function(routine.code) and not loads[0] else []
    for load, store in pairwise(code):
        stores_it = store.name == "STORE_NAME" and routine.code.co_names[store.arg] == "__doc__"
        if stores_it and load.name == "LOAD_CONST" and loads[load.arg] == 1:
            docstrings.append(load.arg)
    values = routine.constants.values
    for index in docstrings:
        if index < len(values) and isinstance(values[index], str):
            values[index] = ""


def reorder_constants(routine: Routine, chooser: random.Random) -> None:
    """Shuffle all but the first constant, where a string would become the docstring."""
    if size := len(routine.constants.values):
        routine.reorder_constants([0, *chooser.sample(range(1, size), size - 1)])


def _gaps(block: Block) -> list[int]:
    """Return the indices of the steps in front of which something may be inserted."""
    return [index for index, step in enumerate(block.steps) if not step.glued]


def _some(routine: Routine, share: float, chooser: random.Random) -> list[Block]:
    """Return a random `share` of the blocks, never the prologue."""
    return [block for block in routine.blocks[1:] if chooser.random() < share]


def _detach(block: Block, at: int) -> Block:
    """Move all of `block` from step `at` onward into a new block, which it falls into."""
    depth = block.depth + sum(step.effect for step in block.steps[:at])
    rest = replace(block, depth=depth, steps=block.steps[at:])
    block.steps, block.next = block.steps[:at], rest
    block.branch, block.target, block.landing = None, None, []
    return rest


def _add_after(routine: Routine, added: dict[Block, list[Block]]) -> None:
    runs = ([block, *added.get(block, ())] for block in routine.blocks)
    routine.blocks = list(chain.from_iterable(runs))


def pad(routine: Routine, chooser: random.Random) -> None:
    """Insert junk in front of about a fifth of the instructions."""
    for block in routine.blocks[1:]:
        for gap in reversed(_gaps(block)):
            if chooser.random() < 0.2:
                block.steps[gap:gap] = chooser.choice(_JUNK)


def split(routine: Routine, chooser: random.Random) -> None:
    """Cut about half of the blocks in two."""
    chosen = [block for block in _some(routine, 0.5, chooser) if _gaps(block)]
    _add_after(routine, {block: [_detach(block, chooser.choice(_gaps(block)))] for block in chosen})


def invert(routine: Routine, chooser: random.Random) -> None:
    """Negate about half of the conditional jumps, and exchange their successors to match."""
    for block in _some(routine, 0.5, chooser):
        if block.branch and (condition := block.branch.condition):
            block.branch = block.branch._replace(name=jump_if(OPPOSITE[condition]).name)
            block.next, block.target = block.target, block.next


def shuffle(routine: Routine, chooser: random.Random) -> None:
    """Put the blocks in a random order."""
    routine.blocks[1:] = chooser.sample(routine.blocks[1:], len(routine.blocks) - 1)


def add_diamonds(routine: Routine, chooser: random.Random, share: float = 0.3) -> None:
    """Put a needless `if` before some blocks. Its arms are junk, or two copies of the block."""
    added = {}
    for block in _some(routine, share, chooser):
        rest = _detach(block, 0)
        if chooser.random() < 0.5:
            added[block] = [rest, replace(rest, steps=list(rest.steps))]
        else:
            arms = [Block(block.depth, list(chooser.choice(_JUNK)), rest) for _ in range(2)]
            added[block] = [*arms, rest]
        block.steps, block.branch = [_UNKNOWN_OBJECT], jump_if(chooser.choice(["NONE", "NOT_NONE"]))
        block.next, block.target = added[block][:2]
    _add_after(routine, added)


def add_stray_jumps(routine: Routine, chooser: random.Random, share: float) -> None:
    """Put a jump that is never taken in front of some blocks.

    Its target is any block with the same depth of stack.
    """
    by_depth = defaultdict(list)
    for block in routine.blocks[1:]:
        by_depth[block.depth].append(block)
    added = {}
    for block in _some(routine, share, chooser):
        added[block] = [_detach(block, 0)]
        block.steps, block.branch = [_UNKNOWN_OBJECT], jump_if("NONE")
        block.target = chooser.choice(by_depth[block.depth])
    _add_after(routine, added)


def optimise(routine: Routine, chooser: random.Random) -> None:
    """Fold constants, thread jumps and remove unreachable code."""
    for block in routine.blocks[1:]:
        _fold(routine, block)
    for block in routine.blocks:
        block.next, block.target = _thread(block.next), _thread(block.target)
    reachable = routine.reachable()
    routine.blocks = [block for block in routine.blocks if block in reachable]


def _fold(routine: Routine, block: Block) -> None:
    """Drop a block's no-ops, evaluate its operations on constants, and settle a constant branch."""
    kept: list[Step] = []
    for step in block.steps:
        if step.name in ("NOP", "NOT_TAKEN"):
            continue
        kept.append(step)
        size = _OPERANDS.get(step.name, 0)
        if size and len(kept) > size and all(load.name in _LOADS for load in kept[-size - 1 : -1]):
            result = _effect(routine, kept[-size - 1 :]).pushes[-1]
            if isinstance(result, effects.Known) and isinstance(result.value, int):
                kept[-size - 1 :] = steps(routine.constants.load(result.value))
    block.steps = kept
    if block.branch and block.branch.condition and kept and kept[-1].name in _LOADS:
        jumps = _effect(routine, [kept[-1], block.branch]).jumps_if
        if isinstance(jumps, effects.Known):
            kept.pop()
            block.next = block.target if jumps.value else block.next
            block.branch = block.target = None


def _effect(routine: Routine, run: list[Step]) -> effects.Effect:
    code = Code("", b"", tuple(routine.constants.values), b"")
    decoded = [(0, 0, _VERSION.by_name[step.name], step.arg) for step in run]
    return effects.summarise(decoded, code, _VERSION)


def _thread(block: Block | None) -> Block | None:
    """Skip blocks that do nothing but jump."""
    seen = set()
    while block and not (block.steps or block.branch or block in seen):
        seen.add(block)
        block = block.next
    return block


def flatten_with_stack(routine: Routine, chooser: random.Random) -> None:
    """Flatten the control flow, with the dispatcher's state on the stack."""
    _flatten(routine, chooser, store=b"", load=op("COPY", 1), drop=op("POP_TOP"))


def flatten_with_local(routine: Routine, chooser: random.Random) -> None:
    """Flatten the control flow, with the dispatcher's state in a new local variable."""
    if not code_facts.is_function(routine.code):
        flatten_with_stack(routine, chooser)  # A new variable here would show in the namespace.
        return
    index = routine.add_local("state.")
    store, load, drop = (op(name, index) for name in ("STORE_FAST", "LOAD_FAST", "DELETE_FAST"))
    _flatten(routine, chooser, store=store, load=load, drop=drop)


def _flatten(
    routine: Routine, chooser: random.Random, *, store: bytes, load: bytes, drop: bytes
) -> None:
    """Make every edge set a state and go through a dispatcher.

    `store`, `load` and `drop` are the instructions that set, read and discard the state. If `store`
    is empty, the state lies on the stack.
    """
    blocks = routine.blocks[1:]
    states = dict(zip(blocks, chooser.sample(range(4 * len(blocks)), len(blocks)), strict=True))
    added: list[Block] = []
    held = 0 if store else 1

    def new(depth: int, code: bytes, following: Block | None = None) -> Block:
        added.append(Block(depth, steps(code), following))
        return added[-1]

    def test(depth: int, symbol: str, state: int, yes: Block, no: Block) -> Block:
        block = new(depth + held, load + routine.constants.load(state) + operator(symbol), yes)
        block.branch, block.target = jump_if("FALSE"), no
        return block

    # The stack has one depth at any one place, so each depth needs a dispatcher of its own.
    cases = defaultdict(list)
    for block in blocks:
        cases[block.depth].append((states[block], new(block.depth + held, drop, block)))
    dispatch = chooser.choice([_chain, _tree])
    dispatchers = {depth: dispatch(depth, cases[depth], test) for depth in cases}

    def by_dispatcher(block: Block | None) -> Block | None:
        if block is None:
            return None
        code = routine.constants.load(states[block]) + store
        return new(block.depth, code, dispatchers[block.depth])

    for block in routine.blocks:
        block.next, block.target = by_dispatcher(block.next), by_dispatcher(block.target)
    routine.blocks += added


_Cases = list[tuple[int, Block]]
"""Each state of a dispatcher, with the block that it leads to."""
_Test = Callable[[int, str, int, Block, Block], Block]
"""A function that makes one test of a dispatcher, as `test` in `_flatten` does."""


def _chain(depth: int, cases: _Cases, test: _Test) -> Block:
    """Dispatch by testing for each state in turn."""
    _, otherwise = cases[-1]
    for state, block in reversed(cases[:-1]):
        otherwise = test(depth, "==", state, block, otherwise)
    return otherwise


def _tree(depth: int, cases: _Cases, test: _Test) -> Block:
    """Dispatch by a binary search."""
    ordered, half = sorted(cases, key=itemgetter(0)), len(cases) // 2
    middle_state, block = ordered[half]
    if len(cases) == 1:
        return block
    low, high = _tree(depth, ordered[:half], test), _tree(depth, ordered[half:], test)
    return test(depth, "<", middle_state, low, high)


def cut_graphs(routine: Routine, chooser: random.Random) -> None:
    """Erase each graph's number, by pointing every back edge at its own node.

    The program still works, because a live graph's counter reaches the same value as before.
    """
    place = {block: index for index, block in enumerate(routine.blocks)}

    def leads_back(node: Block, to: Block | None) -> bool:
        return to in place and place[to] <= place[node]

    # A graph is a long row of branches that each loop back, at once or by way of an arm.
    rows: list[list[Block]] = []
    onward: tuple[Block | None, ...] = ()
    for block in routine.blocks:
        arm = block.next.next if block.next and not block.next.branch else None
        if block.branch and (leads_back(block, block.target) or leads_back(block, arm)):
            if block not in onward:
                rows.append([])
            rows[-1].append(block)
            onward = block.next, block.target
    for node in chain.from_iterable(row for row in rows if len(row) > _LONGEST_REAL_RUN):
        if leads_back(node, node.target):
            node.target = node
        elif node.next:
            node.next.next = node


def reorder_branches(routine: Routine, chooser: random.Random) -> None:
    """Put the arms of every branch in a random order, and the literal of every test last."""
    shuffle(routine, chooser)
    invert(routine, chooser)
    for block in routine.blocks:
        for index, step in enumerate(block.steps):
            literal = _literal_on_left(block.steps, index) if step.is_symmetric else None
            if literal is not None:
                block.steps.insert(index - 1, block.steps.pop(literal))


def _literal_on_left(run: list[Step], test: int) -> int | None:
    """Walk back over the right operand of a test, and return the left one if it is a literal."""
    depth = 0
    for index in range(test - 1, 0, -1):
        depth += run[index].effect
        if depth > 0:
            return index - 1 if depth == 1 and run[index - 1].name in _LITERALS else None
    return None
