"""A small symbolic interpreter, which works out what a basic block does to constants.

Unflattening needs this. In flattened code, each block stores a number in a state variable, and a
*dispatcher* tests that number to pick the next block. Following the number recovers the jumps.

`summarise` turns a block into an `Effect`. An effect has a formula for each value that is stored or
tested in the block. The inputs of the formulas are the variables and the stack, as they are at the
start of the block.
`evaluate` computes a formula for given inputs. For example, take this block:

    state = state * 2 + 1
    if state == 7: ...

Its effect has the formula `state * 2 + 1` for the stored value. If the block starts with a state of
3, `evaluate` gives `Known(7)` for that formula. The effect has a second formula for the test.
Evaluating that formula shows that the body of the `if` runs next.

The code that is being searched never runs. Only simple operators on small constants are evaluated.
"""

import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from pywm.cpython.control_flow import Instruction
from pywm.cpython.reader import Code
from pywm.cpython.versions import Opcode, Version

Variable = tuple[str, int]
"""A variable, as a pair: its kind of storage ("fast", "name" or "stack"), and its index there.

`("stack", 1)` is the value that is on top of the stack when the block is entered.
"""


class Known(NamedTuple):
    """A value that is known to be this constant."""

    value: object


class Either(NamedTuple):
    """A value that is one of two constants, as `(a, b)[condition]` is."""

    first: Known
    second: Known


class Read(NamedTuple):
    """The value that a variable has when the block is entered."""

    variable: Variable


class Apply(NamedTuple):
    """An operation on two expressions. A unary operation ignores its right operand."""

    function: Callable[[Any, Any], object]
    left: "Expression"
    right: "Expression"
    size: int
    """The number of operations in the whole expression."""


Value = Known | Either | None
"""What is known of a value. None means that nothing is known."""
Expression = Value | Read | Apply


class Effect(NamedTuple):
    """What a block does, in terms of the stack and the variables at the start of the block."""

    pops: int
    """The number of values that the block removes from the stack that it starts with."""
    pushes: list[Expression]
    """The values that the block adds to the stack after those pops. The topmost value is last."""
    stores: dict[Variable, Expression]
    jumps_if: Expression
    """The condition under which the block's final POP_JUMP jumps.

    It is None if the condition is unknown, or if the block does not end in a POP_JUMP.
    """
    extra_on_jump: int
    """How many more values are on the stack when the block jumps than when it falls through."""


# These limits keep hostile code cheap to interpret. A value beyond them counts as unknown.
_MOST_OPERATIONS = 12  # The operations in one expression.
_LARGEST = 1 << 128  # The size of an integer.
_MOST_STACK = 1 << 10  # The stack entries that one instruction reaches.
_COMPARISONS = [operator.lt, operator.le, operator.eq, operator.ne, operator.gt, operator.ge]
_BINARY: dict[int, Callable[[Any, Any], object]] = {
    0: operator.add,
    1: operator.and_,
    2: operator.floordiv,
    3: lambda a, b: a << min(b, 128),
    5: operator.mul,
    6: operator.mod,
    7: operator.or_,
    9: operator.rshift,
    10: operator.sub,
    12: operator.xor,
}
# The keys are arguments of BINARY_OP. An in-place operator, such as `+=`, has a number 13 higher.
_BINARY |= {arg + 13: function for arg, function in _BINARY.items()} | {26: operator.getitem}
_UNARY: dict[str, Callable[[Any, Any], object]] = {
    "UNARY_NEGATIVE": lambda a, _: -a,
    "UNARY_INVERT": lambda a, _: ~int(a),
    "UNARY_NOT": lambda a, _: not a,
    "TO_BOOL": lambda a, _: bool(a),
}
_ARITHMETIC = set(_BINARY.values()) - {operator.getitem}
_STORAGE = {"FAST": "fast", "DEREF": "fast", "NAME": "name", "GLOBAL": "name"}
"""The kind of storage that an opcode uses, by the second word of its name, as in LOAD_FAST."""
_PUSH_NOTHING = (
    *("POP_", "STORE_", "DELETE_", "JUMP_", "NOP", "NOT_TAKEN", "RESUME", "KW_NAMES", "PRECALL"),
    *("LIST_APPEND", "LIST_EXTEND", "SET_ADD", "SET_UPDATE", "MAP_ADD", "DICT_", "END_FOR"),
)
_POP_NOTHING = ("PUSH_NULL", "GET_LEN", "FOR_ITER", "IMPORT_FROM", "LOAD_BUILD_CLASS")


def summarise(block: list[Instruction], code: Code, version: Version) -> Effect:
    """Return the effect of one basic block of `code`."""
    machine = _Machine(code, version)
    for _, _, op, arg in block:
        machine.execute(op, arg)
    _, _, last, arg = block[-1]
    extra = last.jump_effect - last.effect(arg) if last.direction else 0
    stack = machine.stack
    # The block may have read a stack value without moving it. Such a value counts neither as popped
    # nor as pushed.
    while stack and machine.pops and stack[0] == Read(("stack", machine.pops)):
        del stack[0]
        machine.pops -= 1
    return Effect(machine.pops, stack, machine.stores, machine.jumps_if, extra)


def evaluate(
    expression: Expression, stack: tuple[Value, ...], variables: Mapping[Variable, Value]
) -> Value:
    """Return the value of `expression` in a block that is entered with this stack and variables."""
    if isinstance(expression, Read):
        kind, index = expression.variable
        if kind == "stack":
            return stack[-index] if index <= len(stack) else None
        return variables.get(expression.variable)
    if isinstance(expression, Apply):
        left = evaluate(expression.left, stack, variables)
        return _apply(expression.function, left, evaluate(expression.right, stack, variables))
    return expression


def reads(expression: Expression) -> set[Variable]:
    """Return the variables that `expression` depends on."""
    if isinstance(expression, Apply):
        return reads(expression.left) | reads(expression.right)
    return {expression.variable} if isinstance(expression, Read) else set()


def equality_test(expression: Expression) -> tuple[Variable, Known] | None:
    """Return the variable and the constant of `variable == constant` or its negation, or None."""
    if not isinstance(expression, Apply):
        return None
    function, left, right, _ = expression
    if function in (_UNARY["UNARY_NOT"], _UNARY["TO_BOOL"]):
        return equality_test(left)
    if isinstance(left, Known):
        left, right = right, left
    if function in (operator.eq, operator.ne) and isinstance(left, Read) and type(right) is Known:
        return left.variable, right
    return None


def _apply(function: Callable[[Any, Any], object], left: Value, right: Value) -> Value:
    """Return what is known of `function(left, right)`."""
    if isinstance(left, Known) and isinstance(right, Known):
        a, b = left.value, right.value
        if function in _ARITHMETIC and not (isinstance(a, int) and isinstance(b, int)):
            return None
        try:
            return _known(function(a, b))
        except (ArithmeticError, LookupError, TypeError, ValueError):
            return None
    # Code can pick its next state without a branch, as in `7 * condition` or `(3, 7)[condition]`.
    # An unknown factor, or an unknown index into a pair, is therefore assumed to be 0 or 1.
    condition = Either(Known(0), Known(1))
    if function is operator.mul and (left is None) != (right is None):
        left, right = left or condition, right or condition
    elif function is operator.getitem and right is None and isinstance(left, Known):
        right = condition if type(left.value) is tuple and len(left.value) == 2 else None
    if isinstance(left, Either) and isinstance(right, Known):
        first, second = (_apply(function, side, right) for side in left)
    elif isinstance(left, Known) and isinstance(right, Either):
        first, second = (_apply(function, left, side) for side in right)
    else:
        return None
    return Either(first, second) if type(first) is Known and type(second) is Known else None


def _known(value: object) -> Known | None:
    """Return `value` as `Known` if it is cheap to hash, compare and compute with, or else None."""
    if type(value) is tuple:
        is_small = len(value) <= 1024 and all(type(v) is not tuple and _known(v) for v in value)
    elif isinstance(value, int):
        is_small = abs(value) < _LARGEST
    else:
        is_small = (
            value is None or type(value) is float or (type(value) is str and len(value) < 128)
        )
    return Known(value) if is_small else None


class _Machine:
    """The symbolic stack and variables of one block, as its instructions are interpreted."""

    def __init__(self, code: Code, version: Version) -> None:
        self.pops = 0
        self.stack: list[Expression] = []
        self.stores: dict[Variable, Expression] = {}
        self.jumps_if: Expression = None
        self._consts, self._version = code.consts, version

    def execute(self, op: Opcode, arg: int) -> None:
        name = op.name
        verb, _, rest = name.partition("_")
        if rest.partition("_")[0] in _STORAGE and verb in ("LOAD", "STORE", "DELETE"):
            self._access(op, arg)
        elif name == "LOAD_CONST":
            self.stack.append(_known(self._consts[arg]) if arg < len(self._consts) else None)
        elif name == "LOAD_SMALL_INT":
            self.stack.append(Known(arg))
        elif name == "LOAD_COMMON_CONSTANT" and arg in self._version.common_constants:
            self.stack.append(Known(self._version.common_constants[arg]))
        elif name == "COPY" and 0 < arg < _MOST_STACK:
            self.stack.append(self._reach(arg)[-arg])
        elif name == "SWAP" and 0 < arg < _MOST_STACK:
            stack = self._reach(arg)
            stack[-1], stack[-arg] = stack[-arg], stack[-1]
        elif name in _UNARY:
            self.stack.append(_combine(_UNARY[name], self._pop(), Known(0)))
        elif function := self._binary_function(name, arg):
            right = self._pop()
            self.stack.append(_combine(function, self._pop(), right))
        elif name.startswith("POP_JUMP"):
            test = self._pop()
            if name.endswith("NONE"):
                test = _combine(operator.is_, test, Known(None))
            negated = name.endswith(("FALSE", "NOT_NONE"))
            self.jumps_if = _combine(_UNARY["UNARY_NOT"], test, Known(0)) if negated else test
        else:
            self._clobber(name, op.effect(arg))

    def _binary_function(self, name: str, arg: int) -> Callable[[Any, Any], object] | None:
        """Return the function for an instruction with two operands, or None if it is unknown."""
        if name == "COMPARE_OP":
            return _COMPARISONS[self._version.comparison(arg) % len(_COMPARISONS)]
        if name == "IS_OP":  # For the constants that serve as states, `==` is close enough to `is`.
            return operator.ne if arg else operator.eq
        if name == "CONTAINS_OP":
            return (lambda a, b: a not in b) if arg else (lambda a, b: a in b)
        if name == "BINARY_SUBSCR":
            return operator.getitem
        return _BINARY.get(arg) if name == "BINARY_OP" else None

    def _access(self, op: Opcode, arg: int) -> None:
        """Load, store or delete a variable. An opcode such as STORE_FAST_LOAD_FAST handles two."""
        words = op.name.split("_")
        verbs = [word for word in words if word in ("LOAD", "STORE", "DELETE")]
        shift = self._version.name_shifts[op.number]
        indices = divmod(arg, 16) if len(verbs) == 2 else [arg >> shift]
        for verb, index in zip(verbs, indices, strict=True):
            variable = (_STORAGE[words[1]], index)
            if verb == "LOAD":
                self.stack.append(self.stores.get(variable, Read(variable)))
            else:
                self.stores[variable] = self._pop() if verb == "STORE" else None
        if op.name == "LOAD_GLOBAL" and arg & 1:  # A function and its NULL, about to be called.
            self.stack[-1:] = [None, None]

    def _clobber(self, name: str, effect: int) -> None:
        """Interpret an instruction that `execute` has no rule for, by its stack effect alone.

        Any values that the instruction pushes count as unknown.
        """
        effect = max(-_MOST_STACK, min(effect, _MOST_STACK))
        if name.startswith(_PUSH_NOTHING) or name in _POP_NOTHING:
            pushes = max(0, effect)
        else:
            pushes = 1 if name.startswith("BUILD_") else max(1, effect + 1)
        if pushes > effect:
            del self._reach(pushes - effect)[effect - pushes :]
        self.stack += [None] * pushes

    def _reach(self, depth: int) -> list[Expression]:
        """Return the stack, after extending it downwards to at least `depth` values.

        Each added value is a `Read` of the stack that the block was entered with.
        """
        missing = range(self.pops + depth - len(self.stack), self.pops, -1)
        self.stack[:0] = [Read(("stack", index)) for index in missing]
        self.pops += len(missing)
        return self.stack

    def _pop(self) -> Expression:
        return self._reach(1).pop()


def _combine(
    function: Callable[[Any, Any], object], left: Expression, right: Expression
) -> Expression:
    """Return an expression for `function(left, right)`.

    If neither operand depends on a variable, the result is computed at once.
    """
    if not isinstance(left, Read | Apply) and not isinstance(right, Read | Apply):
        return _apply(function, left, right)
    size = 1 + sum(side.size for side in (left, right) if isinstance(side, Apply))
    return Apply(function, left, right, size) if size <= _MOST_OPERATIONS else None
