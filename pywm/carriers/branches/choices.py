"""Finding the places in a function's syntax tree that can be swapped with no visible effect.

A *choice* is such a place: a node of the tree that has a second variant. A site is what the reader
sees of a choice in bytecode, and `write.py` matches the two up. There are four kinds of choice:
`Operands`, `Arms`, `EarlyExit` and `LoneArm`. Start with `find_choices` and `swapped`.

Most rules here keep the order of a function's locals. The compiler numbers locals and inner
functions as it first meets them. A program can see that order in `locals()`, and in when
destructors run. So these arms must stay as they are, unless `a` or `b` has been used earlier:

    if c:
        a = 1
    else:
        b = 2

The other rules keep the line events that a tracer, such as a debugger, sees.
"""

import ast
from collections.abc import Hashable, Iterable, Iterator, Set
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from pywm.cpython import versions

FunctionNode = ast.FunctionDef | ast.AsyncFunctionDef

_DEEPEST = 24
"""The depth of nesting from which an `if` is no longer taken as an `EarlyExit`.

Swapping an early exit nests the rest of its block one level deeper, and compilers limit nesting.
"""
_INNER_CODE = {ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp}
"""The expressions that have a scope of their own. No choice inside them is used."""
# Two of these sets hold names, since `ast` has TypeAlias only from 3.12 and TemplateStr from 3.14.
_INNER_CODE_STATEMENTS = {"FunctionDef", "AsyncFunctionDef", "ClassDef", "TypeAlias"}
_JUMPING = {*_INNER_CODE, ast.BoolOp, ast.IfExp, ast.Await, ast.Yield, ast.YieldFrom, ast.NamedExpr}
"""The expressions that jump, suspend or bind a name, and so must not change places."""
_QUOTED = {"JoinedStr", "TemplateStr"}
_NOTHING = ast.Pass(lineno=-1, end_lineno=-1, col_offset=-1, end_col_offset=-1)
"""The `pass` of a swapped `LoneArm`. It has no line, so that no tracer sees it."""


class Operands(NamedTuple):
    """The choice between `x is None` and `None is x`, or between `x == "a"` and `"a" == x`."""

    node: ast.Compare


class Arms(NamedTuple):
    """The choice between `if c: A else: B` and `if not c: B else: A`.

    The node may also be a conditional expression, `A if c else B`.
    """

    node: ast.If | ast.IfExp


class EarlyExit(NamedTuple):
    """The choice between `if c: return X` followed by REST, and `if not c: REST else: return X`.

    The arm may also end in `raise`, `continue` or `break`.
    """

    node: ast.If
    block: list[ast.stmt]
    """The block that holds the `if`. REST is all that follows the `if` in this block."""


class LoneArm(NamedTuple):
    """The choice between `if c: A` and `if not c: pass else: A`."""

    node: ast.If


Choice = Operands | Arms | EarlyExit | LoneArm

_Uses = set[Hashable]
"""The things in some code whose order a program can see: locals, inner functions and pins."""


class _Pin:
    """A use that forbids swapping any arm that holds it, such as a `global` statement."""


def find_choices(function: FunctionNode, variables: Set[str]) -> list[Choice]:
    """Return the choices in `function`, whose locals are `variables`.

    If a block has two early exits, the later one is listed first. They must be swapped in that
    order.
    """
    finder = _Finder(variables)
    finder.block(function.body, {arg.arg for arg in parameters_of(function)}, 0)
    # Query translators decompile functions that are one expression, and know only common shapes.
    has_docstring = ast.get_docstring(function, clean=False) is not None
    is_expression = (
        type(function.body[-1]) is ast.Return and len(function.body) == 1 + has_docstring
    )
    would_misplace_line = versions.CASE_ENDS_ON_LAST_LINE and any(
        type(node) is ast.Match for node in statements_in(function)
    )
    if is_expression or would_misplace_line:
        return [choice for choice in finder.choices if isinstance(choice, Operands)]
    return finder.choices


@contextmanager
def swapped(choices: Iterable[Choice]) -> Iterator[None]:
    """Swap `choices` in their syntax tree, and undo the swaps when the `with` block ends.

    One tree can thus serve many values of w.
    """
    with ExitStack() as undo:
        for choice in choices:
            undo.callback(vars(choice.node).update, dict(vars(choice.node)))
            match choice:
                case Operands(node):
                    node.left, node.comparators = node.comparators[0], [node.left]
                case Arms(branch):
                    _negate(branch, branch.orelse)
                case EarlyExit(early, block):
                    rest = block[block.index(early) + 1 :]
                    del block[-len(rest) :]
                    undo.callback(block.extend, rest)
                    _negate(early, rest)
                case LoneArm(lone):
                    _negate(lone, [_NOTHING])
        yield


def is_same_code(one: list[ast.stmt], other: list[ast.stmt]) -> bool:
    """Tell whether two blocks are equal, apart from positions and how a test is negated.

    For example, `if not x is None` equals `if x is not None`.
    """
    ones: list[Any] = [one]
    others: list[Any] = [other]
    # Both lists grow as they are read. Recursion would not reach the bottom of a long `elif`.
    for left, right in zip(ones, others, strict=True):
        kind = type(left)
        if kind is not type(right):
            return False
        if kind is list:
            if len(left) != len(right):
                return False
            ones += left
            others += right
        elif kind is ast.If or kind is ast.IfExp:
            ones += (*_split_negation(left.test), left.body, left.orelse)
            others += (*_split_negation(right.test), right.body, right.orelse)
        elif isinstance(left, ast.AST):
            for field in kind._fields:
                ones.append(getattr(left, field))
                others.append(getattr(right, field))
        elif left != right:
            return False
    return True


def arms_of(choice: Choice) -> tuple[list[ast.stmt], list[ast.stmt]]:
    """Return the two blocks that a swap exchanges, or two empty blocks for an expression."""
    node = choice.node
    if not isinstance(node, ast.If):
        return [], []
    if isinstance(choice, EarlyExit):
        return node.body, choice.block[choice.block.index(node) + 1 :]
    return node.body, node.orelse


def parameters_of(function: FunctionNode) -> list[ast.arg]:
    args = function.args
    starred = [arg for arg in (args.vararg, args.kwarg) if arg]
    return [*args.posonlyargs, *args.args, *args.kwonlyargs, *starred]


def leaves(block: list[ast.stmt]) -> bool:
    """Tell whether a block ends in `return`, `raise`, `continue` or `break`."""
    return isinstance(block[-1], ast.Return | ast.Raise | ast.Continue | ast.Break)


def statements_in(root: ast.AST) -> Iterator[ast.AST]:
    """Yield `root` and the statements and clauses in it, outer ones first."""
    pending = [root]
    for node in pending:
        yield node
        if hasattr(node, "body") or type(node) is ast.Match:
            for field in ("body", "orelse", "finalbody", "handlers", "cases"):
                pending += getattr(node, field, ())


class _Finder:
    """A walk over one function that collects its choices.

    The methods take `met`, the uses that the compiler has met before the code in question, and
    `depth`, how deeply that code would be nested if every early exit were swapped.
    """

    def __init__(self, variables: Set[str]) -> None:
        self.choices: list[Choice] = []
        self._variables = variables
        self._order_is_fixed = self._cleans_up = False
        """`_order_is_fixed` is True where no two arms may change places.

        `_cleans_up` is True inside a `with`, or inside a `try` that has a `finally`.
        """

    def block(self, statements: list[ast.stmt], met: _Uses, depth: int) -> _Uses:
        """Collect the choices in `statements`, and return their uses that are not in `met`."""
        known = set(met)
        uses = []
        # For each possible early exit, by index: the `if`, the uses before its arm, and the arm's
        # uses.
        exits: dict[int, tuple[ast.If, _Uses, _Uses]] = {}
        for index, statement in enumerate(statements):
            if type(statement) is not ast.If:
                uses.append(self._statement(statement, known, depth + len(exits)))
            else:
                test = self._expression(statement.test)
                before, deeper = known | test, depth + len(exits) + 1
                body = self.block(statement.body, before, deeper)
                orelse = self.block(statement.orelse, before, deeper)
                uses.append(test | body | orelse)
                if statement.orelse:
                    if self._may_reorder(body, orelse):
                        self.choices.append(Arms(statement))
                elif leaves(statement.body) and deeper < _DEEPEST:
                    exits[index] = statement, before, body
                else:
                    self.choices.append(LoneArm(statement))
            known |= uses[-1]

        for index, (early, before, body) in reversed(exits.items()):
            rest = set[Hashable]().union(*uses[index + 1 :]) - before
            if early is not statements[-1] and self._may_reorder(body, rest):
                self.choices.append(EarlyExit(early, statements))
            else:
                self.choices.append(LoneArm(early))
        return known - met

    def _may_reorder(self, one: _Uses, other: _Uses) -> bool:
        """Tell whether arms with these new uses can change places with no use changing order."""
        if self._order_is_fixed or any(isinstance(use, _Pin) for use in one | other):
            return False
        return not one or not other or len(one | other) == 1

    def _statement(self, node: ast.AST, met: _Uses, depth: int) -> _Uses:
        """Collect the choices in a statement other than `if`, and return its uses.

        `node` may also be an `except` clause or a `case`.
        """
        if type(node).__name__ in _INNER_CODE_STATEMENTS:
            return {node, getattr(node, "name", None)}
        if isinstance(node, ast.Global | ast.Nonlocal):
            return {_Pin()}
        if isinstance(node, ast.AnnAssign):  # Without a value, it binds nothing.
            return self._expression(node.target, node.value) if node.value else {node}
        if not hasattr(node, "body") and not isinstance(node, ast.Match):
            return self._expression(node)

        if isinstance(node, ast.ExceptHandler) and node.name:
            caught = self._expression(*filter(None, [node.type])) | {node.name}
            return caught | self._clean_up(node.body, met | caught)

        clauses = (ast.stmt, ast.ExceptHandler, ast.match_case)
        uses = self._expression(
            *(n for n in ast.iter_child_nodes(node) if not isinstance(n, clauses))
        )
        met, outside = met | uses, (self._order_is_fixed, self._cleans_up)
        final = self._clean_up(getattr(node, "finalbody", []), met)
        # A `finally` block is compiled again at each `return`, wherever that has moved to.
        self._order_is_fixed |= bool(final) or (self._cleans_up and _is_loop_that_returns(node))
        self._cleans_up |= isinstance(node, ast.With | ast.AsyncWith) or bool(
            getattr(node, "finalbody", None)
        )
        for field in ("body", "orelse"):
            uses |= self.block(getattr(node, field, []), met, depth + 1)
        for clause in (*getattr(node, "handlers", ()), *getattr(node, "cases", ())):
            earlier = len(self.choices)
            uses |= self._statement(clause, met, depth)
            # From 3.13, `read.py` reads on past the end of a handler, into unrelated code.
            if isinstance(clause, ast.ExceptHandler) and not leaves(clause.body):
                self._keep_only_operands(earlier)
        self._order_is_fixed, self._cleans_up = outside
        return uses | final

    def _clean_up(self, block: list[ast.stmt], met: _Uses) -> _Uses:
        """Collect the choices in the block of a `finally` or `except ... as`, and return its uses.

        Only operands can be swapped there. The compiler ends such a block with code that has no
        line of its own, and that code takes the line of whichever arm stands last.
        """
        earlier = len(self.choices)
        uses = self.block(block, met, 0)
        self._keep_only_operands(earlier)
        return uses | {_Pin()} if block and hasattr(block[-1], "body") else uses

    def _keep_only_operands(self, start: int) -> None:
        """Drop the choices from index `start` on, except those of operands."""
        self.choices[start:] = [c for c in self.choices[start:] if isinstance(c, Operands)]

    def _expression(self, *roots: ast.AST) -> _Uses:
        """Collect the choices in some expressions or simple statements, and return their uses."""
        uses: _Uses = set()
        pending, earlier = list(roots), len(self.choices)
        for node in pending:
            if type(node) is ast.Name:
                # In a class, the local `__x` is listed under a mangled name.
                if node.id in self._variables or node.id.startswith("__"):
                    uses.add(node.id)
            elif type(node) is ast.Attribute:
                pending.append(node.value)
            elif type(node) is ast.Call:
                pending += (node.func, *node.args, *(keyword.value for keyword in node.keywords))
            elif type(node) in _INNER_CODE:
                uses.add(node)
            elif type(node) is not ast.Constant:
                pending += ast.iter_child_nodes(node)
                uses |= _bound_name(node)
                if choice := _choice_in(node):
                    self.choices.append(choice)
        # The text of an expression in an f-string or t-string can be part of its value.
        if len(self.choices) > earlier:
            strings = [node for node in pending if type(node).__name__ in _QUOTED]
            quoted = {node for string in strings for node in ast.walk(string)}
            self.choices[earlier:] = [c for c in self.choices[earlier:] if c.node not in quoted]
        return uses


def _is_loop_that_returns(node: ast.AST) -> bool:
    """Tell whether `node` is a `for` with a `return` in it.

    Inside a `with` or `finally`, each `return` gets a copy of the clean-up code. From 3.14, if a
    swap leaves such a copy at the end of the loop, a tracer misses the clean-up after the loop.
    """
    return isinstance(node, ast.For) and any(type(inner) is ast.Return for inner in ast.walk(node))


def _bound_name(node: ast.AST) -> _Uses:
    """Return the name, if any, that an import or a pattern binds."""
    if type(node) is ast.alias:
        return {node.asname or node.name.partition(".")[0]}
    name = getattr(node, "name", None) or getattr(node, "rest", None)
    return {name} if name else set()


def _choice_in(node: ast.AST) -> Choice | None:
    """Return the choice that an expression is, or None if it cannot be swapped.

    The expression must lie on one line, or a tracer would see other line events after the swap.
    """
    if type(node) is ast.IfExp:
        is_safe = node.lineno == node.end_lineno and _is_straight([node.body, node.orelse])
        return Arms(node) if is_safe else None
    if type(node) is ast.Compare and len(node.ops) == 1 and node.lineno == node.end_lineno:
        sides = node.left, node.comparators[0]
        if sum(_commutes(side, node.ops[0]) for side in sides) == 1 and _is_straight(sides):
            return Operands(node)
    return None


def _commutes(literal: ast.expr, operator: ast.cmpop) -> bool:
    """Tell whether `literal` is a literal that gives the same result on either side of `operator`.

    None and bools do for `is`. A str or int does for `==`, since it leaves the comparison with any
    other type to that type's own method.
    """
    if isinstance(literal, ast.UnaryOp) and isinstance(literal.op, ast.USub):
        literal = literal.operand
    if not isinstance(literal, ast.Constant):
        return False
    if isinstance(operator, ast.Is | ast.IsNot):
        return literal.value is None or type(literal.value) is bool
    return isinstance(operator, ast.Eq | ast.NotEq) and type(literal.value) in (str, int)


def _is_straight(expressions: Iterable[ast.expr]) -> bool:
    """Tell whether the expressions run straight through, with no jump and no binding of a name."""
    return not any(
        type(node) in _JUMPING or (type(node) is ast.Compare and len(node.ops) > 1)
        for expression in expressions
        for node in ast.walk(expression)
    )


def _negate(node: ast.If | ast.IfExp, first: object) -> None:
    """Negate the test of `node`, move its first arm to `else`, and put `first` in its place."""
    test = ast.copy_location(ast.UnaryOp(ast.Not(), node.test), node.test)
    vars(node).update(test=test, body=first, orelse=node.body)


def _split_negation(test: ast.expr, negated: bool = False) -> tuple[bool, ast.expr]:
    """Return whether `test` is negated, and the test without its `not`, `is not` or `not in`."""
    match test:
        case ast.UnaryOp(ast.Not(), operand):
            return _split_negation(operand, not negated)
        case ast.Compare(left, [ast.IsNot() | ast.NotIn() as operator], right):
            positive = ast.Is() if isinstance(operator, ast.IsNot) else ast.In()
            return not negated, ast.Compare(left, [positive], right)
    return negated, test
