"""Turning compiled code back into rough syntax trees, in the same way on every CPython version.

The trees show which values reach which calls, even if the input is a .pyc file. Names, attributes,
constants and calls come back as they were written. Any other operation becomes a tuple of its
operands, and control flow is lost. So `x = f(a.b) / "c"` comes back as `x = (f(a.b), "c")`. Keyword
arguments come back as positional ones.
"""

import ast
from types import CodeType

from pywm.cpython import code_facts, versions
from pywm.cpython.versions import Opcode

_NAME_SHIFTS = versions.running().name_shifts
_CALLS = ("CALL", "CALL_KW", "CALL_FUNCTION_EX")
_CONSUMERS = ("POP_", "STORE_", "RETURN_VALUE", "RAISE_", "JUMP_IF_")
"""The name prefixes of the instructions that use up a value and push no result."""

_Stack = list[ast.expr | None]
"""The expressions on the stack. None stands for a hidden value, such as the NULL of a call."""


def statements(code: CodeType) -> list[ast.Assign | ast.Expr]:
    """Return the statements of `code`, as rough syntax trees.

    A store to a global or a class attribute becomes an `Assign`. Any other expression whose value
    is stored, tested, returned or discarded becomes an `Expr`.
    """
    found: list[ast.Assign | ast.Expr] = []
    stack: _Stack = []
    for _, _, op, arg in code_facts.decode(code):
        if op.name in ("STORE_NAME", "STORE_GLOBAL"):
            target = ast.Name(_name(code, op, arg))
            found.append(ast.Assign([target], ast.Tuple(_pop(stack, len(stack)))))
        elif op.name.startswith(_CONSUMERS):
            found.append(ast.Expr(ast.Tuple(_pop(stack, -op.effect(arg)))))
            if op.name == "STORE_FAST_LOAD_FAST":
                found.append(ast.Expr(ast.Tuple(_pop(stack, 1))))
                stack.append(_local(code, arg % 16))
        elif op.name != "PRECALL":
            _execute(code, op, arg, stack)
    return [*found, ast.Expr(ast.Tuple(_pop(stack, len(stack))))]


def local_names(code: CodeType) -> tuple[str, ...]:
    """Return the variables of `code` in the order by which instructions number them."""
    return tuple(dict.fromkeys(code.co_varnames + code.co_cellvars)) + code.co_freevars


def _execute(code: CodeType, op: Opcode, arg: int, stack: _Stack) -> None:
    """Apply one instruction to a stack of expressions."""
    effect = op.effect(arg)
    if op.name == "CALL":
        effect = -1 - arg  # On 3.11, PRECALL accounts for a part of this.
    depth = len(stack) + effect
    result: ast.expr | None = None
    if op.name in ("LOAD_GLOBAL", "LOAD_NAME"):
        result = ast.Name(_name(code, op, arg))
    elif op.name.startswith(("LOAD_FAST", "LOAD_DEREF")):
        if effect == 2:  # One instruction loads two variables.
            stack.append(_local(code, arg // 16))
        result = _local(code, arg % 16 if effect == 2 else arg)
    elif op.name == "LOAD_CONST" and arg < len(code.co_consts):
        result = ast.Constant(code.co_consts[arg])
    elif op.name == "LOAD_SMALL_INT":
        result = ast.Constant(arg)
    elif effect <= 0 or op.name in ("LOAD_ATTR", "LOAD_METHOD"):
        operands = _pop(stack, max(1, 1 - effect))
        if operands and op.name in _CALLS:
            result = ast.Call(operands[0], operands[1:], [])
        elif operands and op.name in ("LOAD_ATTR", "LOAD_METHOD"):
            result = ast.Attribute(operands[0], _name(code, op, arg))
        elif operands:
            result = operands[0] if len(operands) == 1 else ast.Tuple(operands)
    stack += [None] * (depth - len(stack) - 1)
    stack.append(result)


def _pop(stack: _Stack, count: int) -> list[ast.expr]:
    """Remove the top `count` entries of the stack, and return those that are expressions."""
    start = max(0, len(stack) - count)
    operands = [value for value in stack[start:] if value]
    del stack[start:]
    return operands


def _name(code: CodeType, op: Opcode, arg: int) -> str:
    index = arg >> _NAME_SHIFTS[op.number]
    return code.co_names[index] if index < len(code.co_names) else ""


def _local(code: CodeType, index: int) -> ast.Name:
    names = local_names(code)
    return ast.Name(names[index] if index < len(names) else "")
