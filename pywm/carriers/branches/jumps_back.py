"""Which choices lie so near to a jump back that swapping them could mislead an interrupt.

`cpython/interrupts.py` lists the faults of such jumps. Whether a jump has one depends on the code
that is laid out next to it, so the arms of an `if` must not change places there. This goes by
syntax alone, since marked source runs on every version.
"""

import ast
from collections.abc import Iterator
from typing import NamedTuple

from pywm.carriers.branches.choices import Choice, FunctionNode, Guard, arms_of

_Block = list[ast.stmt]
_TRY = (ast.Try, ast.TryStar)
_WITH = (ast.With, ast.AsyncWith)
_LOOP = (ast.For, ast.AsyncFor, ast.While)


class _StatementEnd(NamedTuple):
    """What is known of the point where a statement ends."""

    jumps_back: bool = False
    """Nothing runs between here and the jump to the top of a loop."""
    is_target: bool = False
    """A jump back may land here."""
    is_protected: bool = False
    """It lies in a `try` or `with`."""
    is_shared: bool = False
    """A test further out leads to the same jump, which the last arm then runs into."""


class JumpsBack:
    """The surroundings of each `if` statement in one function."""

    def __init__(self, function: FunctionNode, *, from_handlers: bool) -> None:
        """`from_handlers` says to allow for a jump back from the end of each handler."""
        self._from_handlers = from_handlers
        self._after: dict[ast.AST, _StatementEnd] = {}
        self._after_its_block: dict[ast.AST, _StatementEnd] = {}
        self._visit(function.body, _StatementEnd())

    def allow(self, choice: Choice) -> bool:
        if not isinstance(choice.node, ast.If):
            return True
        arms = arms_of(choice)
        end = (self._after_its_block if isinstance(choice, Guard) else self._after)[choice.node]
        if end.jumps_back and (end.is_shared or not all(map(_ends_on_one_path, arms))):
            return False
        if any(map(_only_jumps, arms)):
            return False
        if self._from_handlers and any(map(_resumes_just_before_end, arms)):
            return False
        # What stands before a target has to have the same handler, whichever arm it belongs to.
        if end.is_target or any(map(_starts_with_target, arms)):
            return not any(_ends_under_other_handler(arm, end.is_protected) for arm in arms)
        return True

    def _visit(self, block: _Block, end: _StatementEnd) -> None:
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
    if isinstance(statement, ast.If):
        return [statement.body, statement.orelse]
    if isinstance(statement, ast.Match):
        return [case.body for case in statement.cases]
    return []


def _final_blocks(block: _Block) -> Iterator[_Block]:
    """Yield `block`, the arms or loop that it ends with, and so on, without idle statements."""
    pending = [block]
    for statements in pending:
        if acting := [node for node in statements if not _does_nothing(node)]:
            yield acting
            pending += _alternatives(acting[-1])
            if isinstance(acting[-1], _LOOP):
                pending += [acting[-1].body, acting[-1].orelse]


def _endings(block: _Block) -> list[ast.stmt]:
    return [final[-1] for final in _final_blocks(block)]


def _does_nothing(statement: ast.stmt) -> bool:
    match statement:
        case ast.Pass() | ast.Expr(ast.Constant()) | ast.AnnAssign(value=None):
            return True
    return isinstance(statement, ast.Global | ast.Nonlocal)


def _only_jumps(block: _Block) -> bool:
    acting = (statement for statement in block if not _does_nothing(statement))
    return isinstance(next(acting, None), ast.Continue)


def _ends_on_one_path(block: _Block) -> bool:
    """Tell whether each way out of `block` has a last instruction of its own, which is no test."""
    if all(map(_does_nothing, block)):
        return False
    for last in _endings(block):
        if isinstance(last, (*_TRY, *_WITH, *_LOOP, ast.Match, ast.Assert)):
            return False
        if any(all(map(_does_nothing, arm)) for arm in _alternatives(last)):
            return False
    return True


def _starts_with_target(block: _Block) -> bool:
    """`continue` jumps to the very start of a `while`. All else lands behind a loop's opening."""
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
    """A short last statement may be copied into the handler, which then has no need to jump."""
    short = (ast.Assign, ast.AnnAssign, ast.Expr, ast.Delete)
    return any(isinstance(last, short) and _resumes(rest) for *rest, last in _final_blocks(block))


def _ends_under_other_handler(block: _Block, is_protected: bool) -> bool:
    # A statement that leaves a `try` or `with` ends outside it.
    leaving = (ast.Return, ast.Break, ast.Continue) if is_protected else ()
    return any(
        isinstance(last, (*_TRY, ast.AsyncFor, *leaving)) or _may_have_no_exit(last)
        for last in _endings(block)
    )


def _may_have_no_exit(statement: ast.stmt) -> bool:
    """A `with` whose body cannot end has no call of `__exit__` after it, so it ends protected."""
    if not isinstance(statement, _WITH):
        return False
    return any(
        isinstance(last, ast.Raise | ast.While) or _may_have_no_exit(last)
        for last in _endings(statement.body)
    )
