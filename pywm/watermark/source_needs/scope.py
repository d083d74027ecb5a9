"""One function or body, and the questions about it that names alone cannot answer."""

import ast
import re
from collections.abc import Iterable, Iterator, Set
from functools import cached_property
from types import CodeType

from pywm.cpython import code_facts, expressions, symbols

OWN_FOLDER = {"__file__", "__path__", "files"}
GETSOURCE = {"getsource", "getsourcelines", "findsource"}
PY_FILE = "<a .py file>"
"""Counts as a word wherever a string such as "worker.py" does."""
ANY_PY_FILE = "<any .py file>"
"""Likewise, for ".py" and for a glob such as "test_*.py"."""
_PATH_LIKE = re.compile(r"[\w./*?!\[\]-]{1,200}")
_TEST_NAME = re.compile(r"test[_A-Z0-9]")


class Scope:
    def __init__(self, code: CodeType) -> None:
        self.code = code
        self.strings = strings_in(code)
        """Those that could be paths or names. Keyword arguments are among them."""
        self.names = set(code.co_names)
        """Globals and attributes."""
        if self.names & OWN_FOLDER and not self._uses_own_folder():
            self.names -= OWN_FOLDER

    def mentions(self, words: Set[str]) -> bool:
        return bool(words & self.names or words & as_words(self.strings))

    def reads_own_file(self) -> bool:
        """As with `open(__file__)` or `Path(__file__).read_text()`."""
        for node in self._nodes:
            match node:
                case ast.Call(args=[ast.Name("__file__"), *_]) if _called(node) == "open":
                    return True
                case ast.Attribute(ast.Call(args=[ast.Name("__file__")]), "read_text" | "open"):
                    return True
        return False

    def takes_own_frame(self) -> bool:
        """As with `_getframe().f_code`, `stack()[0]` or `getsourcefile(lambda: 0)`."""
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
        """As with `def test_sum()`, here or in a class."""
        names = list(symbols.defined_names(self.code))
        for inner in self.code.co_consts:
            if type(inner) is CodeType and not code_facts.is_function(inner):
                names += symbols.defined_names(inner)
        return any(map(_TEST_NAME.match, names))

    def uses_tf_function(self) -> bool:
        uses = [node for node in self._nodes if _last_name(node) == "function"]
        return any(_root(node) in ("tf", "tensorflow") for node in uses)

    def asks_for_source_of_variable(self) -> bool:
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
        """The `__file__` of a module in a variable may be anyone's, and so may `files(name)`."""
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
    constants = list(code.co_consts)
    for constant in code.co_consts:
        if type(constant) in (tuple, frozenset):
            constants += constant
    return _path_like(constants)


def as_words(strings: set[str]) -> set[str]:
    """Return the strings, and what stands for those that end in .py."""
    files = [text for text in strings if text.endswith(".py")]
    return strings | {ANY_PY_FILE if "*" in name or name == ".py" else PY_FILE for name in files}


def _path_like(constants: Iterable[object]) -> set[str]:
    return {value for value in constants if type(value) is str and _PATH_LIKE.fullmatch(value)}


def _names(nodes: Iterable[ast.AST]) -> set[str]:
    return set(filter(None, map(_last_name, nodes)))


def _last_name(node: ast.AST) -> str:
    match node:
        case ast.Name(name) | ast.Attribute(attr=name):
            return name
    return ""


def _called(node: ast.AST) -> str:
    """Return "c" for `a.b.c()`, and nothing for what is no call."""
    return _last_name(node.func) if isinstance(node, ast.Call) else ""


def _root(node: ast.AST) -> str:
    """Return "a" for `a.b.c`, and nothing for what is no dotted name."""
    while isinstance(node, ast.Attribute):
        node = node.value
    return node.id if isinstance(node, ast.Name) else ""


def _is_own(frame: ast.AST) -> bool:
    match frame:
        case ast.Call(args=[] | [ast.Constant(0)]):
            return _called(frame) in ("currentframe", "_getframe")
    return False
