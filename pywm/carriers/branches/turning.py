"""Turning choices in a syntax tree. Every node keeps its position, and so every traceback does."""

import ast
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager

from pywm.carriers.branches.choices import Arms, Choice, Guard, LoneArm, Operands

_NOTHING = ast.Pass(lineno=-1, end_lineno=-1, col_offset=-1, end_col_offset=-1)
"""It has no line, so that no tracer sees it."""


@contextmanager
def turned(choices: Iterable[Choice]) -> Iterator[None]:
    """Turn `choices` for as long as the block runs, so that one tree serves many values of w."""
    with ExitStack() as undo:
        for choice in choices:
            undo.callback(vars(choice.node).update, dict(vars(choice.node)))
            match choice:
                case Operands(node):
                    node.left, node.comparators = node.comparators[0], [node.left]
                case Arms(branch):
                    _negate(branch, branch.orelse)
                case Guard(guard, block):
                    rest = block[block.index(guard) + 1 :]
                    del block[-len(rest) :]
                    undo.callback(block.extend, rest)
                    _negate(guard, rest)
                case LoneArm(lone):
                    _negate(lone, [_NOTHING])
        yield


def _negate(node: ast.If | ast.IfExp, first: object) -> None:
    test = ast.copy_location(ast.UnaryOp(ast.Not(), node.test), node.test)
    vars(node).update(test=test, body=first, orelse=node.body)
