"""A code object as blocks that can be added, split, reordered and rewired at will.

Start reading at `Routine`. Instructions that CPython needs side by side stay so: the prologue,
calls, awaits and the end of a `for` loop.
"""

from dataclasses import dataclass, field
from itertools import accumulate, groupby
from types import CodeType
from typing import NamedTuple

from pywm.cpython import assemble, code_facts, control_flow, locations, versions
from pywm.cpython.assemble import Condition, Constants, branch_name, condition_of
from pywm.cpython.locations import NOWHERE, Position

_VERSION = versions.running()
_OPCODES = _VERSION.by_name
_SPARE_STACK = 4
"""The extra stack that a rewritten code object gets, for the instructions that passes add."""


class Step(NamedTuple):
    """An instruction that has no offset yet."""

    name: str
    arg: int = 0
    position: Position = NOWHERE
    handler: "tuple[Block, int] | None" = None
    """The block to which an exception goes, and the exception table's `depth_and_lasti`."""
    glued: bool = False
    """True if the step has to follow the step before it directly."""

    @property
    def effect(self) -> int:
        """The change in the depth of the stack."""
        if self.name == "SEND":  # A SEND stands for the whole loop of its await.
            return _OPCODES["SEND"].jump_effect
        # Up to 3.12, `dis` leaves out the value that first resumes a generator.
        return 1 if self.name == "RETURN_GENERATOR" else _OPCODES[self.name].effect(self.arg)

    @property
    def is_symmetric(self) -> bool:
        """True for `is`, `is not`, `==` and `!=`, whose operands can change places."""
        if self.name == "COMPARE_OP":
            return _VERSION.comparison(self.arg) in versions.EQUALITIES
        return self.name == "IS_OP"

    @property
    def condition(self) -> Condition | None:
        return condition_of(self.name)


@dataclass(eq=False)
class Block:
    """A basic block. It runs its steps and goes on to `next`, unless `branch` jumps to `target`."""

    depth: int
    """The depth of the stack on entry."""
    steps: list[Step] = field(default_factory=list)
    next: "Block | None" = None
    branch: Step | None = None
    target: "Block | None" = None
    landing: list[Step] = field(default_factory=list)
    """The steps that end a `for` loop, which have to stand exactly where its FOR_ITER jumps to."""

    def successors(self) -> list["Block"]:
        handlers = (step.handler[0] for step in (*self.steps, self.branch) if step and step.handler)
        return [block for block in (self.next, self.target, *handlers) if block]


def steps(assembled: bytes) -> list[Step]:
    """Turn the output of `assemble` into steps."""
    return [Step(op.name, arg) for _, _, op, arg in control_flow.instructions(assembled, _VERSION)]


def jump_if(condition: Condition) -> Step:
    return Step(branch_name(condition))


class Routine:
    """A code object in editable form. A pass changes `blocks`, and `to_code` assembles the result.

    `blocks[0]` is the prologue. It stays first, and nothing may jump to it.
    """

    def __init__(self, code: CodeType) -> None:
        self.code = code
        self.constants = Constants(code.co_consts)
        self.blocks = _Parser(code).blocks()
        self._extra_locals: tuple[str, ...] = ()

    def reachable(self) -> set[Block]:
        found, pending = {self.blocks[0]}, [self.blocks[0]]
        while pending:
            fresh = set(pending.pop().successors()) - found
            found |= fresh
            pending += fresh
        return found

    def add_local(self, name: str) -> int:
        """Add a local variable, and return its index. Cells follow the locals, so they move up."""
        index = len(self.code.co_varnames) + len(self._extra_locals)
        self._extra_locals += (name,)
        # An instruction that packs two variables into its argument takes no cells.
        single = {name for name in assemble.TAKES_VARIABLE if name.count("FAST") < 2}
        for block in self.blocks:
            for at, step in enumerate(block.steps):
                if step.name in single and step.arg >= index:
                    block.steps[at] = step._replace(arg=step.arg + 1)
        return index

    def reorder_constants(self, order: list[int]) -> None:
        """Put the constant now at `order[i]` at index i."""
        moved = {old: new for new, old in enumerate(order)}
        self.constants = Constants(tuple(self.constants.values[old] for old in order))
        for block in self.blocks:
            block.steps = [
                step._replace(arg=moved[step.arg]) if step.name in assemble.TAKES_CONSTANT else step
                for step in block.steps
            ]

    def to_code(self) -> CodeType:
        code, starts, targets = self._lay_out()
        encoded = _encode_all(code, {at: starts[block] for at, block in targets.items()})
        sizes = map(assemble.units, encoded)
        runs = list(zip(sizes, (step.position for step in code), strict=True))
        return self.code.replace(
            co_code=b"".join(encoded),
            co_consts=tuple(self.constants.values),
            co_varnames=self.code.co_varnames + self._extra_locals,
            co_nlocals=self.code.co_nlocals + len(self._extra_locals),
            co_stacksize=self.code.co_stacksize + _SPARE_STACK,
            co_linetable=locations.encode(runs, self.code.co_firstlineno),
            co_exceptiontable=_exception_table(code, _offsets(encoded), starts),
        )

    def _lay_out(self) -> tuple[list[Step], dict[Block, int], dict[int, Block]]:
        """Return all steps in a row, the index at which each block starts, and where jumps go."""
        code: list[Step] = []
        starts: dict[Block, int] = {}
        targets: dict[int, Block] = {}

        def add(step: Step, target: Block | None = None) -> None:
            may_inline = step.name.startswith(assemble.MAY_INLINE_A_CALL) and not step.glued
            if may_inline and code[-1].handler != step.handler:
                code.append(Step("NOP", 0, step.position, step.handler))
            if target:
                targets[len(code)] = target
            code.append(step)

        def goto(block: Block) -> None:
            add(Step("JUMP_BACKWARD" if block in starts else "JUMP_FORWARD"), block)

        for block, following in zip(self.blocks, [*self.blocks[1:], None], strict=True):
            starts[block] = len(code)
            for step in block.steps:
                add(step)
            # Branches only jump forward, so some go by way of a stub after the block.
            stub = Block(0) if block.landing or block.target in starts else None
            if block.branch:
                add(block.branch, stub or block.target)
            if block.next and (stub or block.next is not following):
                goto(block.next)
            if stub and block.target:
                starts[stub] = len(code)
                code += block.landing
                goto(block.target)
        return code, starts, targets


class _Parser:
    """The parser that cuts code into blocks. It follows the jumps to learn the stack depths."""

    def __init__(self, code: CodeType) -> None:
        self._decoded = list(code_facts.decode(code))
        self._index = {start: index for index, (start, *_) in enumerate(self._decoded)}
        self._positions = list(code.co_positions())
        self._entry = code_facts.entry_offset(code)
        self._handlers: dict[int, control_flow.Handler] = {}
        for handler in control_flow.read_handlers(code.co_exceptiontable):
            for offset in range(handler.start, handler.start + handler.size):
                self._handlers[offset] = handler
        self._leaders = {self._entry, *(handler.target for handler in self._handlers.values())}
        self._leaders.update(control_flow.jump_targets(self._decoded))
        self._blocks: dict[int, Block] = {}
        self._pending: list[int] = []

    def blocks(self) -> list[Block]:
        self._block(0, 0)
        while self._pending:
            self._fill(self._pending.pop())
        return [block for _, block in sorted(self._blocks.items())]

    def _block(self, offset: int, depth: int) -> Block:
        """Return the block that starts at `offset`. A new block is queued for `_fill`."""
        if offset not in self._blocks:
            self._blocks[offset] = Block(depth)
            self._pending.append(offset)
        return self._blocks[offset]

    def _step(self, index: int, *, glued: bool = False) -> Step:
        start, end, op, arg = self._decoded[index]
        protected = None
        if handler := self._handlers.get(end - 1):
            # A handler starts with the exception on the stack, and below it perhaps an offset.
            depth, lasti = divmod(handler.depth_and_lasti, 2)
            protected = self._block(handler.target, depth + lasti + 1), handler.depth_and_lasti
        _, _, before, _ = self._decoded[index - 1]
        glued |= op.name == "RESUME" or before.name in ("KW_NAMES", "PRECALL")
        position = self._positions[start] if start < len(self._positions) else NOWHERE
        return Step(op.name, 0 if op.name == "END_ASYNC_FOR" else arg, position, protected, glued)

    def _fill(self, offset: int) -> None:
        """Read the steps and the successors of the block that starts at `offset`."""
        block, index = self._blocks[offset], self._index[offset]
        depth = block.depth
        while True:
            _, end, op, _ = instruction = self._decoded[index]
            step = self._step(index)
            if op.name == "SEND":  # An await is a loop of four instructions, which stays whole.
                _, loop_end, _, _ = self._decoded[index + 3]
                loop = [self._step(index + later, glued=True) for later in (1, 2, 3)]
                block.steps += [step._replace(arg=loop_end - end), *loop]
                block.next = self._block(control_flow.jump_target(instruction), depth + step.effect)
                return
            if op.is_branch:
                self._branch(block, step, instruction, depth)
                return
            if op.direction:
                block.next = self._block(control_flow.jump_target(instruction), depth)
                return
            block.steps.append(step)
            depth += step.effect
            if not op.falls_through:
                return
            if end in self._leaders:
                block.next = self._block(end, depth)
                return
            index += 1

    def _branch(
        self, block: Block, step: Step, instruction: control_flow.Instruction, depth: int
    ) -> None:
        _, end, op, _ = instruction
        block.branch = step._replace(name=branch_name(step.condition)) if step.condition else step
        block.next = self._block(end, depth + step.effect)
        first = self._index[control_flow.jump_target(instruction)]
        after = first + (assemble.END_OF_FOR if step.name == "FOR_ITER" else 0)
        block.landing = [self._step(index) for index in range(first, after)]
        depth += op.jump_effect + sum(landed.effect for landed in block.landing)
        target, *_ = self._decoded[after]
        block.target = self._block(target, depth)


def _exception_table(code: list[Step], offsets: list[int], starts: dict[Block, int]) -> bytes:
    entries, first = [], 0
    for handler, run in groupby(step.handler for step in code):
        last = first + len(list(run))
        if handler:
            block, depth_and_lasti = handler
            size, target = offsets[last] - offsets[first], offsets[starts[block]]
            entries.append(control_flow.Handler(offsets[first], size, target, depth_and_lasti))
        first = last
    return control_flow.write_handlers(entries)


def _encode_all(code: list[Step], jumps: dict[int, int]) -> list[bytes]:
    """Encode each step. `jumps` maps the index of each jump to the index of its target."""
    encoded = [_encode(step.name, 0 if at in jumps else step.arg) for at, step in enumerate(code)]
    # A longer jump needs a prefix, which can lengthen other jumps.
    while True:
        offsets = _offsets(encoded)
        for at, target in jumps.items():
            encoded[at] = _encode(code[at].name, abs(offsets[target] - offsets[at + 1]))
        if _offsets(encoded) == offsets:
            return encoded


def _offsets(encoded: list[bytes]) -> list[int]:
    return list(accumulate(map(assemble.units, encoded), initial=0))


def _encode(name: str, arg: int) -> bytes:
    prefix = _encode("EXTENDED_ARG", arg >> 8) if arg > 0xFF else b""
    return prefix + bytes((_OPCODES[name].number, arg & 0xFF)) + b"\0\0" * _OPCODES[name].caches
