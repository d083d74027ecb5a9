"""Ruling out the swaps that could make CPython mishandle an interrupt, such as Ctrl-C.

An interrupt can be raised at a *jump back*, such as the jump to the top of a loop. The place where
that jump lands is its *target*. Depending on the code that is laid out next to the jump or to its
target, CPython can lose the line number or pick the wrong exception handler.
`cpython/interrupts.py` lists these faults. A swap changes the layout, so the arms of an `if` must
not change places where that could add or remove a fault. For example:

    try:
        for item in items:
            if item.is_good:
                use(item)
    except KeyboardInterrupt:
        ...

A false test leads straight to a jump back. On 3.11 that jump has no line, and on 3.13 an interrupt
there skips the `except`. A swap would remove the fault, and so change how the program behaves.
This `if` is therefore left alone.

The rules go by syntax alone, since marked source has to be safe on every version. Start with
`JumpsBack.allow`. A block *resumes* if a handler in it can lead straight to the code after it.
"""

import ast
from collections.abc import Iterator
from typing import NamedTuple

from pywm.carriers.branches.choices import Choice, EarlyExit, FunctionNode, arms_of

_Block = list[ast.stmt]
_TRY = (ast.Try, ast.TryStar)
_WITH = (ast.With, ast.AsyncWith)
_LOOP = (ast.For, ast.AsyncFor, ast.While)


class _StatementEnd(NamedTuple):
    """What is known of the point where a statement ends."""

    jumps_back: bool = False
    """True if nothing runs between this point and the jump to the top of a loop."""
    is_target: bool = False
    """True if a jump back may land at this point."""
    is_protected: bool = False
    """True if this point lies in a `try` or `with`."""
    is_shared: bool = False
    """True if an outer test leads to the same jump back that the last arm here runs into."""


class JumpsBack:
    """The jumps back around each `if` statement of one function, and the swaps that they allow."""

    def __init__(self, function: FunctionNode, *, from_handlers: bool) -> None:
        """Study `function`.

        If `from_handlers` is true, the end of each exception handler counts as a jump back too.
        Python 3.12 lays handlers out last, and can be interrupted as it jumps back from one.
        """
        self._from_handlers = from_handlers
        self._after: dict[ast.AST, _StatementEnd] = {}
        """The end of each compound statement."""
        self._after_its_block: dict[ast.AST, _StatementEnd] = {}
        """The end of the block around each compound statement.

        The second arm of an early exit ends there.
        """
        self._visit(function.body, _StatementEnd())

    def allow(self, choice: Choice) -> bool:
        """Tell whether `choice` can be swapped without changing how an interrupt is handled."""
        if not isinstance(choice.node, ast.If):
            return True
        arms = arms_of(choice)
        end = (self._after_its_block if isinstance(choice, EarlyExit) else self._after)[choice.node]
        if end.jumps_back and (end.is_shared or not all(map(_ends_on_one_path, arms))):
            return False
        if any(map(_only_jumps, arms)):
            return False
        if self._from_handlers and any(map(_resumes_just_before_end, arms)):
            return False
        # The instruction before a target must have the same handler, whichever arm stands there.
        if end.is_target or any(map(_starts_with_target, arms)):
            return not any(_ends_under_other_handler(arm, end.is_protected) for arm in arms)
        return True

    def _visit(self, block: _Block, end: _StatementEnd) -> None:
        """Record the end of each compound statement in `block`, given the end of the block."""
        if self._from_handlers and _resumes(block):
            end = end._replace(is_target=True)
        after = end
        for statement in reversed(block):
            if hasattr(statement, "body") or isinstance(statement, ast.Match):
                if self._from_handlers and _resumes([statement]):
                    after = after._replace(is_target=True)
                self._after[statement], self._after_its_block[statement] = after, end
                self._visit_blocks(statement, after)
            if not _does_nothing(statement):
                jumps_back = isinstance(statement, ast.Continue | ast.Break)
                after = _StatementEnd(
                    jumps_back, _starts_with_target([statement]), end.is_protected
                )

    def _visit_blocks(self, statement: ast.stmt, after: _StatementEnd) -> None:
        """Visit the blocks inside a compound statement, given the end of that statement."""
        protected = _StatementEnd(is_protected=True)
        if after.jumps_back and not _ends_on_one_path([statement]):
            after = after._replace(is_shared=True)
        if isinstance(statement, _LOOP):
            is_target = after.is_target or _starts_with_target(statement.orelse)
            self._visit(statement.body, _StatementEnd(True, is_target, after.is_protected))
            self._visit(statement.orelse, after)
        elif isinstance(statement, _WITH):
            self._visit(statement.body, protected)
        elif isinstance(statement, _TRY):
            inside = after._replace(is_protected=True)
            if statement.finalbody:
                inside = protected._replace(is_target=self._from_handlers)
            self._visit(statement.body, inside)
            self._visit(statement.orelse, inside)
            self._visit(statement.finalbody, inside)
            for handler in statement.handlers:
                self._visit(handler.body, protected)
        else:
            for arm in _alternatives(statement):
                self._visit(arm, after)


def _alternatives(statement: ast.stmt) -> list[_Block]:
    """Return the arms of an `if` or the cases of a `match`. Other statements have none."""
    if isinstance(statement, ast.If):
        return [statement.body, statement.orelse]
    if isinstance(statement, ast.Match):
        return [case.body for case in statement.cases]
    return []


def _final_blocks(block: _Block) -> Iterator[_Block]:
    """Yield `block`, the blocks of the `if`, `match` or loop that ends it, and so on inwards.

    Statements that do nothing are left out of each block.
    """
    pending = [block]
    for statements in pending:
        if acting := [node for node in statements if not _does_nothing(node)]:
            yield acting
            pending += _alternatives(acting[-1])
            if isinstance(acting[-1], _LOOP):
                pending += [acting[-1].body, acting[-1].orelse]


def _endings(block: _Block) -> list[ast.stmt]:
    """Return the statements that `block` can end with, at every level of nesting."""
    return [final[-1] for final in _final_blocks(block)]


def _does_nothing(statement: ast.stmt) -> bool:
    match statement:
        case ast.Pass() | ast.Expr(ast.Constant()) | ast.AnnAssign(value=None):
            return True
    return isinstance(statement, ast.Global | ast.Nonlocal)


def _only_jumps(block: _Block) -> bool:
    """Tell whether the first thing that `block` does is `continue`."""
    acting = (statement for statement in block if not _does_nothing(statement))
    return isinstance(next(acting, None), ast.Continue)


def _ends_on_one_path(block: _Block) -> bool:
    """Tell whether each way out of `block` ends in an instruction of its own that is not a test."""
    if all(map(_does_nothing, block)):
        return False
    for last in _endings(block):
        if isinstance(last, (*_TRY, *_WITH, *_LOOP, ast.Match, ast.Assert)):
            return False
        if any(all(map(_does_nothing, arm)) for arm in _alternatives(last)):
            return False
    return True


def _starts_with_target(block: _Block) -> bool:
    """Tell whether a jump back can land on the very first instruction of `block`.

    Only a `continue` in a `while` does. Other jumps back land after a loop's first instructions.
    """
    if not block or not isinstance(block[0], ast.While):
        return False
    return any(isinstance(node, ast.Continue) for node in ast.walk(block[0]))


def _resumes(block: _Block) -> bool:
    """Tell whether a handler inside `block` can lead straight to the code after it."""
    for last in _endings(block):
        if isinstance(last, (*_WITH, ast.AsyncFor)):
            return True
        if isinstance(last, _TRY):
            ends = [handler.body[-1] for handler in last.handlers]
            if not all(isinstance(end, ast.Raise | ast.Return) for end in ends):
                return True
            if _resumes(last.finalbody or last.orelse or last.body):
                return True
    return False


def _resumes_just_before_end(block: _Block) -> bool:
    """Tell whether a handler in `block` can lead straight to a short last statement.

    The compiler may copy such a statement into the handler, which then needs no jump back.
    """
    short = (ast.Assign, ast.AnnAssign, ast.Expr, ast.Delete)
    return any(isinstance(last, short) and _resumes(rest) for *rest, last in _final_blocks(block))


def _ends_under_other_handler(block: _Block, is_protected: bool) -> bool:
    """Tell whether the end of `block` and the code after it may have different handlers."""
    # A statement that leaves a `try` or `with` ends outside it.
    leaving = (ast.Return, ast.Break, ast.Continue) if is_protected else ()
    return any(
        isinstance(last, (*_TRY, ast.AsyncFor, *leaving)) or _may_have_no_exit(last)
        for last in _endings(block)
    )


def _may_have_no_exit(statement: ast.stmt) -> bool:
    """Tell whether `statement` is a `with` whose body may never finish normally.

    No call of `__exit__` follows such a body, so the statement's last instruction is protected.
    """
    if not isinstance(statement, _WITH):
        return False
    return any(
        isinstance(last, ast.Raise | ast.While) or _may_have_no_exit(last)
        for last in _endings(statement.body)
    )
