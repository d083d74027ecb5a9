"""Ruling out swaps that would change the types that mypy or pyright infer for a module's users.

Type checkers infer two things from the inside of a function. One is its result, if that is not
annotated. The other is the attributes and globals that it sets, if their types are not declared.
Here those values are called the function's *exports*, and a value that reaches such an attribute or
global is *stored*. Two kinds of swap can change the type of an export:

- A swap of operands, since pyright narrows `x` by `x is None` and `x == "a"`, but not if the
  literal comes first.
- A swap of arms, since mypy takes a type from the first assignment, or from the first item that is
  put into an empty container.

For example, pyright infers `int` for this result, but `int | None` once the test is `None is x`:

    def size(x: int | None):
        return 0 if x is None else x

Start with `TypeInference.allow`.
"""

import ast
from collections.abc import Iterable, Iterator
from functools import cached_property

from pywm.carriers.branches.choices import (
    Choice,
    FunctionNode,
    Operands,
    arms_of,
    parameters_of,
    statements_in,
)

_EMPTY_CONTAINERS = {"list", "dict", "set", "defaultdict", "OrderedDict", "deque", "Counter"}


class TypeInference:
    """What type checkers infer from one module, as far as a swap could change it."""

    def __init__(self, tree: ast.Module) -> None:
        self._declared: dict[ast.AST, set[str]] = {}
        """The attributes that each method's class annotates, in its body or in any method."""
        self._unfilled = _start_empty(tree.body)
        """The globals and attributes that start empty, with no annotation."""
        self._exports: dict[FunctionNode, _Exports] = {}
        classes = [node for node in statements_in(tree) if isinstance(node, ast.ClassDef)]
        for scope in classes:
            self._unfilled |= _start_empty(scope.body)
            declared = _annotated(scope.body)
            for method in scope.body:
                if isinstance(method, FunctionNode):
                    own = _annotated(statements_in(method))
                    declared.update(name[1:] for name in own if name.startswith("."))
                    self._declared[method] = declared  # All the methods share this one set.

    def allow(self, function: FunctionNode, choice: Choice) -> bool:
        """Tell whether swapping `choice` leaves the inferred types of `function` as they are."""
        test = choice.node if isinstance(choice, Operands) else choice.node.test
        if any(map(_is_evaluated_statically, ast.walk(test))):
            return False
        if function not in self._exports:
            self._exports[function] = _Exports(function, self._declared.get(function, set()))
        exports = self._exports[function]
        if isinstance(choice, Operands):
            return not exports.depend_on_narrowing(choice.node)
        if isinstance(choice.node, ast.IfExp):
            return choice.node not in exports.stored
        one, other = map(_nodes, arms_of(choice))
        if (_attributes_set(one) & _attributes_set(other)) - exports.declared:
            return False
        if (_names_set(one) & _names_set(other) & exports.stored_names) - exports.typed:
            return False
        undecided = self._unfilled | exports.unfilled
        # mypy cannot infer the type of an empty container that is even read before it is filled.
        for first, second in [(one, other), (other, one)]:
            if undecided and _filled(first) & undecided & set(map(_last_name, second)):
                return False
        return True


class _Exports:
    """The values that the exports of one function are computed from.

    Control flow is ignored: a variable is taken to hold every value that is assigned to it anywhere
    in the function. A *path* is the dotted text of a variable or attribute, as `_path` gives it.
    """

    def __init__(self, function: FunctionNode, declared: set[str]) -> None:
        self._function, self.declared = function, declared
        self._statements = list(statements_in(function))
        self._shared: set[str] = set()
        """The names that the function declares `global`."""
        for statement in self._statements:
            if type(statement) is ast.Global:
                self._shared.update(statement.names)

    def depend_on_narrowing(self, test: ast.Compare) -> bool:
        """Tell whether the type of an export may depend on how pyright narrows by `test`."""
        is_literal_first = isinstance(test.left, ast.Constant | ast.UnaryOp)
        match test.comparators[0] if is_literal_first else test.left:
            case ast.Call(ast.Name("len"), [subject]) | subject:
                path = _path(subject)
        if not path or not (self._stored_values or self._returned_values):
            return False
        # A test of `x.kind` or `x[0]` narrows `x` too, if that is a union of types.
        owner = path.rpartition(".")[0]
        if path in self._exported_paths or owner in self._exported_paths - self._never_unions:
            return True
        # If a declared type makes one arm unreachable, pyright ignores all that the arm exports.
        return path in self.typed and not self._only_sets_unexported_locals(test)

    def _only_sets_unexported_locals(self, test: ast.Compare) -> bool:
        """Tell whether the `if` with this test only assigns to locals that are not exported.

        An example is `if x is None: x = DEFAULT`.
        """
        for statement in self._statements:
            if isinstance(statement, ast.If) and statement.test is test:
                arms = [*statement.body, *statement.orelse]
                if all(isinstance(node, ast.Assign) and not _may_store(node) for node in arms):
                    assigned = _names_set(_nodes(arms))
                    return assigned.isdisjoint(self._exported_paths | self._shared)
        return False

    @cached_property
    def stored(self) -> set[ast.AST]:
        """The nodes whose values can reach an undeclared attribute or a global."""
        return self._reaching(self._stored_values)

    @cached_property
    def stored_names(self) -> set[str]:
        return {node.id for node in self.stored if isinstance(node, ast.Name)}

    @cached_property
    def unfilled(self) -> set[str]:
        """The undeclared attributes and the stored locals that start empty in this function."""
        if not (empty := _start_empty(self._statements)):
            return set()
        return empty & (self.stored_names | _attributes_set(self._nodes) - self.declared)

    @cached_property
    def _nodes(self) -> list[ast.AST]:
        return _nodes(self._function.body)

    @cached_property
    def typed(self) -> set[str]:
        """The parameters and variables that have an annotation."""
        arguments = parameters_of(self._function)
        return {arg.arg for arg in arguments if arg.annotation} | _annotated(self._statements)

    @cached_property
    def _never_unions(self) -> set[str]:
        """The parameters with no annotation that are never assigned, and are not exported whole.

        Testing an attribute of such a parameter cannot narrow the parameter itself.
        """
        arguments = parameters_of(self._function)
        unknown = {arg.arg for arg in arguments if not arg.annotation} - _names_set(self._nodes)
        owners = {node.value for node in self._exported if isinstance(node, ast.Attribute)}
        whole = {_path(node) for node in self._exported - owners}
        return unknown - (whole - {"self", "cls"})

    @cached_property
    def _exported(self) -> set[ast.AST]:
        """The nodes whose values can reach any export."""
        return self.stored | self._reaching(self._returned_values)

    @cached_property
    def _exported_paths(self) -> set[str]:
        return {_path(node) for node in self._exported} - {""}

    @cached_property
    def _returned_values(self) -> list[ast.AST]:
        """The `return` and `yield` nodes, or nothing if the function's result is annotated."""
        if self._function.returns:
            return []
        results = (ast.Return, ast.Yield, ast.YieldFrom)
        return [node for node in self._nodes if isinstance(node, results)]

    @cached_property
    def _stored_values(self) -> list[ast.AST]:
        """The values that are assigned to globals, or to undeclared attributes of `self`."""
        parameters = [*self._function.args.posonlyargs, *self._function.args.args]
        owner = f"{parameters[0].arg}." if parameters else "."
        values = []
        for path, value in self._bindings:
            is_attribute = path.startswith(owner) and path.count(".") == 1
            is_declared = path.removeprefix(owner) in self.declared
            if path in self._shared or (is_attribute and not is_declared):
                values.append(value)
        return values

    @cached_property
    def _bindings(self) -> list[tuple[str, ast.AST]]:
        """The path of each variable or attribute that is assigned, with the assigned value."""
        if self._function.returns and not any(map(_may_store, self._statements)):
            return []  # A shortcut: most annotated functions export nothing.
        bindings = []
        for node in self._nodes:
            for target, value in _assignments(node):
                bindings += [(_path(part), value) for part in _targets(target)]
        return bindings

    def _reaching(self, values: list[ast.AST]) -> set[ast.AST]:
        """Return the nodes of `values`, and of every value that reaches them through variables."""
        found: set[ast.AST] = set()
        pending, followed = list(values), {""}
        for node in pending:
            if node in found:
                continue
            found.add(node)
            if (path := _path(node)) not in followed:
                followed.add(path)
                pending += [value for target, value in self._bindings if target == path]
            match node:
                case ast.IfExp():
                    pending += [node.body, node.orelse]
                case (
                    ast.JoinedStr()
                    | ast.UnaryOp(ast.Not())
                    | ast.Compare(_, [ast.Is() | ast.IsNot()])
                ):
                    pass  # The result is a str or a bool, whatever the operands are.
                case _:
                    pending += ast.iter_child_nodes(node)
        return found


def _nodes(roots: Iterable[ast.AST]) -> list[ast.AST]:
    return [node for root in roots for node in ast.walk(root)]


def _path(node: ast.AST) -> str:
    """Return "a.b.[]" for `a.b[0]`, or "" for an expression that cannot be narrowed."""
    parts = []
    while isinstance(node, ast.Attribute | ast.Subscript):
        parts.append(node.attr if isinstance(node, ast.Attribute) else "[]")
        node = node.value
    return ".".join([node.id, *reversed(parts)]) if isinstance(node, ast.Name) else ""


def _may_store(statement: ast.AST) -> bool:
    """Tell whether a statement may assign to something other than a local."""
    if isinstance(statement, ast.Assign):
        return not all(isinstance(target, ast.Name) for target in statement.targets)
    return isinstance(statement, ast.Global | ast.AugAssign | ast.For | ast.With)


def _assignments(node: ast.AST) -> Iterator[tuple[ast.AST, ast.AST]]:
    """Yield each target that `node` binds, with the expression that its value comes from."""
    match node:
        case ast.Assign(targets, value):
            yield from ((target, value) for target in targets)
        case ast.AnnAssign() | ast.AugAssign() | ast.NamedExpr() if node.value:
            yield node.target, node.value
        case ast.For() | ast.AsyncFor() | ast.comprehension():
            yield node.target, node.iter
        case ast.withitem(value, ast.AST() as target):
            yield target, value
        case ast.Match(subject, cases):
            for pattern in _nodes(case.pattern for case in cases):
                if name := getattr(pattern, "name", None) or getattr(pattern, "rest", None):
                    yield ast.Name(name), subject


def _targets(target: ast.AST) -> list[ast.AST]:
    """Return the single targets in a target such as `a, (b, *c)`."""
    if isinstance(target, ast.Tuple | ast.List):
        return [leaf for part in target.elts for leaf in _targets(part)]
    return _targets(target.value) if isinstance(target, ast.Starred) else [target]


def _annotated(statements: Iterable[ast.AST]) -> set[str]:
    """Return the annotated names: "x" for `x: int`, and ".x" for `self.x: int`."""
    targets = [node.target for node in statements if isinstance(node, ast.AnnAssign)]
    return {f".{node.attr}" if type(node) is ast.Attribute else _path(node) for node in targets}


def _start_empty(statements: Iterable[ast.AST]) -> set[str]:
    """Return the last names of the targets that are assigned None or an empty container."""
    names = set()
    for statement in statements:
        if isinstance(statement, ast.Assign) and _is_empty(statement.value):
            names |= {_last_name(target) for target in statement.targets}
    return names


def _is_empty(value: ast.expr) -> bool:
    if isinstance(value, ast.Call):
        return _last_name(value.func) in _EMPTY_CONTAINERS
    match value:
        case ast.List([]) | ast.Dict([]) | ast.Constant(None):
            return True
    return False


def _filled(nodes: list[ast.AST]) -> set[str]:
    """Return the last name of each thing that is assigned, gets an item or has a method called."""
    names = set()
    for node in nodes:
        match node:
            case ast.Call(ast.Attribute(owner)) | ast.Subscript(owner, ctx=ast.Store()):
                # `xs[key].append(1)` fills a defaultdict.
                names.add(_last_name(owner.value if type(owner) is ast.Subscript else owner))
            case ast.Name(ctx=ast.Store()) | ast.Attribute(ctx=ast.Store()):
                names.add(_last_name(node))
    return names - {""}


def _last_name(node: ast.AST) -> str:
    """Return "b" for `a.b`, and "a" for `a`."""
    return _path(node).rpartition(".")[2]


def _names_set(nodes: list[ast.AST]) -> set[str]:
    return {n.id for n in nodes if type(n) is ast.Name and type(n.ctx) is ast.Store}


def _attributes_set(nodes: list[ast.AST]) -> set[str]:
    return {n.attr for n in nodes if type(n) is ast.Attribute and type(n.ctx) is ast.Store}


def _is_evaluated_statically(node: ast.AST) -> bool:
    """Tell whether type checkers work out the value of `node` themselves, as for `sys.platform`."""
    match node:
        case ast.Name("TYPE_CHECKING") | ast.Attribute(attr="TYPE_CHECKING"):
            return True
        case ast.Attribute(ast.Name("sys"), "platform" | "version_info"):
            return True
        case ast.Attribute(ast.Name("os"), "name"):
            return True
    return False
