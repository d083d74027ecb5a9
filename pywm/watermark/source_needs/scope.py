"""One function or body, and the questions about it that names alone cannot answer."""

import ast
import re
from collections.abc import Iterable, Iterator, Set
from functools import cached_property
from types import CodeType

from pywm.cpython import code_facts, expressions, symbols

OWN_FOLDER = {"__file__", "__path__", "files"}
"""The names by which code finds its own folder. `files` is that of `importlib.resources`."""
GETSOURCE = {"getsource", "getsourcelines", "findsource"}
PY_FILE = "<a .py file>"
"""The word that a scope is taken to mention if it has a string such as "worker.py"."""
ANY_PY_FILE = "<any .py file>"
"""The word that a scope is taken to mention if it has ".py" or a glob such as "test_*.py"."""
_PATH_LIKE = re.compile(r"[\w./*?!\[\]-]{1,200}")
"""A string that could be a path, a glob or a name."""
_TEST_NAME = re.compile(r"test[_A-Z0-9]")


class Scope:
    """One function, or the body of a class or module, with the names and strings that it uses."""

    def __init__(self, code: CodeType) -> None:
        self.code = code
        self.strings = strings_in(code)
        """The strings that could be paths or names. The names of keyword arguments are among them.
        """
        self.names = set(code.co_names)
        """The names of the globals and attributes."""
        if self.names & OWN_FOLDER and not self._uses_own_folder():
            self.names -= OWN_FOLDER

    def mentions(self, words: Set[str]) -> bool:
        """Tell whether any of `words` is among the scope's names or strings."""
        return bool(words & self.names or words & as_words(self.strings))

    def reads_own_file(self) -> bool:
        """Tell whether the scope has code like `open(__file__)` or `Path(__file__).read_text()`."""
        for node in self._nodes:
            match node:
                case ast.Call(args=[ast.Name("__file__"), *_]) if _called(node) == "open":
                    return True
                case ast.Attribute(ast.Call(args=[ast.Name("__file__")]), "read_text" | "open"):
                    return True
        return False

    def takes_own_frame(self) -> bool:
        """Tell whether the scope looks at its own frame or code.

        Examples are `_getframe().f_code`, `stack()[0]` and `getsourcefile(lambda: 0)`.
        """
        for node in self._nodes:
            match node:
                case ast.Attribute(frame, "f_code") | ast.Call(args=[frame]) if _is_own(frame):
                    return True
                case ast.Tuple([frames, ast.Constant(0)]) if _called(frames) == "stack":
                    return True
                case ast.Call(args=[ast.Constant(CodeType())]) if _called(node) == "getsourcefile":
                    return True
        return False

    def defines_tests(self) -> bool:
        """Tell whether the scope, or a class in it, defines a name like `test_sum`."""
        names = list(symbols.defined_names(self.code))
        for inner in self.code.co_consts:
            if type(inner) is CodeType and not code_facts.is_function(inner):
                names += symbols.defined_names(inner)
        return any(map(_TEST_NAME.match, names))

    def uses_tf_function(self) -> bool:
        uses = [node for node in self._nodes if _last_name(node) == "function"]
        return any(_root(node) in ("tf", "tensorflow") for node in uses)

    def asks_for_source_of_variable(self) -> bool:
        """Tell whether the scope passes a local variable to `getsource`, as a decorator might."""
        return any(_root(argument) in self._locals for argument in self._arguments(GETSOURCE))

    def passed_to(self, functions: set[str]) -> set[str]:
        """Return the globals and attributes in the first argument of each call of `functions`."""
        names: set[str] = set()
        for argument in self._arguments(functions):
            if _root(argument) == "self" or _root(argument) not in self._locals:
                names |= _names(ast.walk(argument)) - self._locals
        return names

    @cached_property
    def _locals(self) -> set[str]:
        return set(expressions.local_names(self.code))

    @cached_property
    def _nodes(self) -> list[ast.AST]:
        return [node for root in expressions.statements(self.code) for node in ast.walk(root)]

    def _arguments(self, functions: set[str]) -> Iterator[ast.expr]:
        if functions.isdisjoint(self.code.co_names):
            return
        for node in self._nodes:
            if isinstance(node, ast.Call) and node.args and _called(node) in functions:
                yield node.args[0]

    def _uses_own_folder(self) -> bool:
        """Tell whether the scope uses a name of `OWN_FOLDER` in a way that means its own folder.

        If `module` is a local variable, `module.__file__` and `files(module)` may be any module's.
        """
        for node in self._nodes:
            is_global = _root(node) and _root(node) not in self._locals
            if is_global and _last_name(node) in ("__file__", "__path__"):
                return True
        return any(_root(package) not in self._locals for package in self._arguments({"files"}))


def global_values(body: CodeType) -> dict[str, tuple[set[str], set[str]]]:
    """Return the names and the strings in the value of each global that is no function or class."""
    values = {}
    for statement in expressions.statements(body):
        match statement:
            case ast.Assign([ast.Name(name)], value):
                nodes = list(ast.walk(value))
                constants = [node.value for node in nodes if isinstance(node, ast.Constant)]
                if CodeType not in map(type, constants):
                    values[name] = _names(nodes), _path_like(constants)
    return values


def strings_in(code: CodeType) -> set[str]:
    """Return the string constants of `code` that could be paths or names, even inside tuples."""
    constants = list(code.co_consts)
    for constant in code.co_consts:
        if type(constant) in (tuple, frozenset):
            constants += constant
    return _path_like(constants)


def as_words(strings: set[str]) -> set[str]:
    """Return the strings, with `PY_FILE` or `ANY_PY_FILE` added for any that end in .py."""
    files = [text for text in strings if text.endswith(".py")]
    return strings | {ANY_PY_FILE if "*" in name or name == ".py" else PY_FILE for name in files}


def _path_like(constants: Iterable[object]) -> set[str]:
    return {value for value in constants if type(value) is str and _PATH_LIKE.fullmatch(value)}


def _names(nodes: Iterable[ast.AST]) -> set[str]:
    return set(filter(None, map(_last_name, nodes)))


def _last_name(node: ast.AST) -> str:
    """Return "c" for `c` or `a.b.c`, and "" for anything else."""
    match node:
        case ast.Name(name) | ast.Attribute(attr=name):
            return name
    return ""


def _called(node: ast.AST) -> str:
    """Return "c" for `a.b.c()`, and "" for anything but a call."""
    return _last_name(node.func) if isinstance(node, ast.Call) else ""


def _root(node: ast.AST) -> str:
    """Return "a" for `a.b.c`, and "" for anything but a dotted name."""
    while isinstance(node, ast.Attribute):
        node = node.value
    return node.id if isinstance(node, ast.Name) else ""


def _is_own(frame: ast.AST) -> bool:
    """Tell whether an expression gives the current frame, as `currentframe()` does."""
    match frame:
        case ast.Call(args=[] | [ast.Constant(0)]):
            return _called(frame) in ("currentframe", "_getframe")
    return False
