"""Graphs go only into functions that nothing has a reason to read."""

import ast
from pathlib import Path
from textwrap import dedent

import jinja2
import pytest

import pywm
from pywm.carriers.graphs.safe_hosts import exposure, safe_hosts
from pywm.carriers.graphs.write.planner import EVERY_FUNCTION_BUDGET
from pywm.cpython import pyc, symbols
from pywm.cpython.listing import ExactListing
from tests.helpers.support import KEY, write

BODY = "total = len(x); return total"
F = f"def f(x): {BODY}\n"
K = f"class K:\n def f(x): {BODY}\n"
MANY_NAMES = "".join(f"name{n} = {n}.5\n" for n in range(300))


def is_plain(**sources):
    """Tell whether the function called f is."""
    modules = {f"{name}.py": compile(dedent(text), name, "exec") for name, text in sources.items()}
    plain = safe_hosts({name: exposure(code) for name, code in modules.items()})
    (verdict,) = [
        path in plain[name]
        for name, module in modules.items()
        for path, code in pyc.walk(module)
        if code.co_name == "f"
    ]
    return verdict


@pytest.mark.parametrize("padding", ["", MANY_NAMES], ids=["few names", "many names"])
class TestOneModule:
    @pytest.mark.parametrize(
        "source",
        [
            F,
            F + "f(1); f(*a, **b); f(x=f(2))",
            F + "def g(x): y = [f(n) for n in x]; return f(y, k=1)",
            F + "print(f.__name__)",
            "import functools\n@functools.lru_cache(maxsize=SIZE)\n" + F,
            "from functools import cache as memo\n@memo\n" + F,
            f"class K:\n @staticmethod\n def f(x=1, *, y: int = 2): {BODY}",
            "from dataclasses import dataclass\n@dataclass(frozen=True)\n" + K,
            K + "def g(k: K) -> K:\n if isinstance(k, (K, int)): k.f(); raise K",
            K + "default: K = K()\nclass L(K): pass",
            "import abc, typing\n" + K.replace("K", "K(typing.Generic[T], metaclass=abc.ABCMeta)"),
            "def f(x): x.a(); x.b()",
        ],
    )
    def test_plain(self, padding, source):
        assert is_plain(m=padding + source)

    @pytest.mark.parametrize(
        "source",
        [
            "@jit\n" + F,
            "@staticmethod\n@tool.jit(cache=True)\n" + F,
            "from tool import cache\n@cache\n" + F,
            "def staticmethod(g): return g\n@staticmethod\n" + F,
            "from functools import cache\n@(jit if fast else cache)\n" + F,
            "from functools import cache\n@(cache if slow else jit)\n" + F,
            f"class K:\n @property\n def f(x): {BODY}",
            "@jitclass(spec)\n" + K,
            K + "Fast = jitclass(spec)(K)",
            K + "class L(K): pass\ndef g(): return jitclass(L, spec)",
            f"def outer():\n class K:\n  def f(x): {BODY}",
            K + "fast = jit(K().f)",
            K + "@jitclass\nclass L(K): pass",
            K.replace("K", "K(db.Entity)"),
            K.replace("K", "K(*bases)"),
            "class M(type): pass\nclass B(metaclass=M): pass\n" + K.replace("K", "K(B)"),
            "class B:\n def __init_subclass__(cls): check(cls)\n" + K.replace("K", "K(B)"),
            F + "fast = jit(f)",
            F + "jit(signature)(f)(1)",
            F + "def g(): return tool.compile(model=f)(1)",
            F + "table = {'a': f}",
            F + "def g(how: int = f): pass",
            F + "def g(x: Annotated[int, jit(f)]): pass",
            F + "@overload(f)\ndef g(): pass",
            F + "check(f.__code__)",
            F + "jit(globals()[name])",
            F + "jit_module()",
            F + "jit(lambda x: f(x))",
            F + "def g(x): y = f(x); return y\n@jit\ndef h(x): return [g(n) for n in x]",
            F + "class K:\n def __init__(self): f(1)\n@jit\ndef g(): return K()",
            f"def outer():\n def f(x): {BODY}\n return jit(f)",
            "def f(x): 'Only a docstring.'",
            "def f(x): return x.a * x.b if x.c and x.d else g(x)",
            "def f(x): return [a + b for a, b in x]",
        ],
    )
    def test_in_doubt(self, padding, source):
        assert not is_plain(m=padding + source)


@pytest.mark.skipif(not hasattr(ast, "TypeVar"), reason="needs Python 3.12")
def test_type_parameters_hide_nothing():
    function, owner = F.replace("f(x)", "f[T](x: T = 1, *, y=2)"), K.replace("K", "K[T]")
    for source in (function, owner, F.replace("f(", "f[T](")):
        assert is_plain(m=source)
        assert not is_plain(m="@jit\n" + source)
    assert not is_plain(m=K.replace("K", "K[T](db.Entity)"))
    assert not is_plain(m=K.replace("K", "K[T](metaclass=Checked)"))


@pytest.mark.parametrize(
    ("user", "expected"),
    [
        ("import m\nm.f(1)\ndef g(): return m.f(2)", True),
        ("import m\njit(m.f)", False),
        ("import m\njit(getattr(m, 'f'))", False),
        ("import m\nfor each in vars(m).values(): jit(each)", False),
        ("import m as kernels\ndef g(): jit_all(kernels)", False),
        ("import m\ndef g(): jit_all(m)", False),
        ("from m import *\njit(f)", False),
        ("from alias import g as h\njit(h)", False),
        ("from alias import g\n@jit\ndef h(x): return g(x)", False),
        ("def g():\n from m import f as h\n return jit(h)", False),
    ],
)
def test_doubt_crosses_modules(user, expected):
    assert is_plain(m=F, alias="from m import f as g", user=user) is expected


def test_decorators_and_bases_are_read_as_the_source_has_them():
    def head(node):
        while isinstance(node, ast.Call | ast.Subscript):
            node = node.func if isinstance(node, ast.Call) else node.value
        return ast.unparse(node)

    for file in Path(jinja2.__file__).parent.glob("*.py"):
        tree = ast.parse(file.read_bytes())
        module = compile(tree, file, "exec")
        read = {
            module.co_consts[each.constant].co_firstlineno: (each.decorators, each.bases)
            for each in symbols.definitions(ExactListing(module))
        }
        for node in tree.body:
            if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
                keywords = [each.value for each in getattr(node, "keywords", [])]
                written = node.decorator_list, getattr(node, "bases", []) + keywords
                line = [*node.decorator_list, node][0].lineno
                assert read[line] == tuple(tuple(map(head, each[::-1])) for each in written)


def hosts(source, **options):
    return {graph.function for graph in pywm.embed(source, 20, key=KEY, **options).graphs}


@pytest.mark.parametrize("options", [{"budget": 0}, {"budget": 99_999}, {"per_module": True}])
def test_the_body_stands_in_until_the_budget_is_huge(tmp_path, options):
    source = write(tmp_path / "in", {"m.py": "@jit\n" + F})
    assert hosts(source, **options) == {"<module>"}
    assert "f" in hosts(source, budget=EVERY_FUNCTION_BUDGET)


@pytest.mark.parametrize("option", ["exclude", "keep_source"])
def test_unmarked_modules_raise_doubt_too(tmp_path, option):
    files = {"m.py": F + F.replace("f(", "g("), "user.py": "import m\njit(m.f)"}
    assert hosts(write(tmp_path / "in", files), **{option: ["user.py"]}) == {"<module>", "g"}
