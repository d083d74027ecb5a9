"""A marked program behaves exactly like the original."""

import contextlib
import inspect
import io
import sys
import traceback
from textwrap import dedent, indent

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pywm.cpython import code_facts, pyc
from tests.helpers import cpython_suite
from tests.helpers.support import (
    HUGE,
    KEY,
    OTHER_KEY,
    PROGRAMS,
    exhaustive,
    mark,
    marks_in,
    python,
    run_code,
)

TRICKY = '''
"""The module's docstring."""
import asyncio

class Noisy:
    """Objects to any use but an identity test."""
    def __init__(self, name): self.name = name
    def __del__(self): print("del", self.name)
    def __bool__(self): raise AssertionError
    def __eq__(self, other): raise AssertionError

def order(b, a, /, *rest, z=None, **more):
    "Locals keep their order."
    unused = 1; late = Noisy("late"); early = Noisy("early")
    del a
    return list(locals())

def one_liner(x): return x
def nothing(): pass
def spin(n):
    while n: n -= 1
def nans(): return [1e999 - 1e999, 1e999 - 1e999]
def shadow(x):
    def inner(): return [x for x in (x, x)], x
    return inner()
def guarded_at_once(x):
    try: return 1 / x
    except ZeroDivisionError: return "caught"
def generator(x):
    try:
        x = yield x
        yield from range(x)
    finally:
        print("closed")
async def coroutine(x):
    await asyncio.sleep(0)
    return x
def fails(a):
    return a["outer"]["inner"] + 1

def main():
    print(order(Noisy("b"), Noisy("a"), Noisy("rest"), z=Noisy("z")))
    print(one_liner(1), nothing(), spin(2), shadow(3), guarded_at_once(0), (lambda: 5)())
    first, second = nans()
    print(first is second, asyncio.run(coroutine(4)), [n for n in range(2)], sum(n for n in [1]))
    running = generator(1)
    print(next(running), running.send(2))
    running.close()
    try: generator(1).throw(KeyError)
    except KeyError: pass
    fails({"outer": {}})

squares = [n * n for n in range(3)]
print(sorted(locals()), __doc__)
main()
'''


def observe(code):
    """Run a module, and return all that it printed, raised and showed to a tracer."""
    events = []

    def tracer(frame, event, arg):
        if frame.f_code.co_filename == "app.py" and frame.f_code.co_name != "<module>":
            events.append((frame.f_code.co_qualname, event, frame.f_lineno))
            return tracer
        return None

    frames, earlier = [], sys.gettrace()
    with contextlib.redirect_stdout(io.StringIO()) as output:
        sys.settrace(tracer)
        try:
            exec(code, {"__name__": "app"})
        except Exception as error:
            summary = traceback.extract_tb(error.__traceback__)[1:]
            frames = [repr(error), *((f.name, f.lineno, f.colno, f.end_colno) for f in summary)]
        finally:
            sys.settrace(earlier)
    return output.getvalue(), frames, events


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: path.stem)
@pytest.mark.parametrize("budget", [0, 10, HUGE])
def test_samples(program, budget, tmp_path):
    code = mark(program, tmp_path, budget=budget)
    assert run_code(code, tmp_path).stdout == python(program).stdout
    assert marks_in(code).values == [20]


@pytest.mark.parametrize("key", [KEY, OTHER_KEY])
def test_output_tracebacks_and_trace_events(key, tmp_path):
    marked = mark(TRICKY, tmp_path, key=key, budget=HUGE)
    expected = observe(compile(TRICKY, "app.py", "exec"))
    assert "del early" in expected[0]
    assert expected[1][0] == "KeyError('inner')"
    assert observe(marked) == expected


def test_every_function_hosts_a_graph_and_gains_no_name(tmp_path):
    marked, original = mark(TRICKY, tmp_path, budget=HUGE), compile(TRICKY, "app.py", "exec")
    kept = """co_names co_varnames co_cellvars co_freevars co_flags co_qualname co_firstlineno
        co_argcount co_posonlyargcount co_kwonlyargcount"""
    for (_, new), (_, old) in zip(pyc.walk(marked), pyc.walk(original), strict=True):
        assert [getattr(new, name) for name in kept.split()] == [
            getattr(old, name) for name in kept.split()
        ]
        assert {line for *_, line in new.co_lines()} - {None} == {
            line for *_, line in old.co_lines()
        } - {None}
        assert len(new.co_code) > len(old.co_code) + 280 or not code_facts.is_function(new)


def test_signatures_and_docstrings(tmp_path):
    names = {}
    exec(mark(TRICKY.replace("\nmain()", ""), tmp_path, budget=HUGE), names)
    assert str(inspect.signature(names["order"])) == "(b, a, /, *rest, z=None, **more)"
    assert (names["order"].__doc__, names["nothing"].__doc__) == ("Locals keep their order.", None)


def test_guards_hold_even_for_the_hosts_own_constants(tmp_path):
    source = "".join(f"def f{n}(a, b): return a, b, 'text', {n}\n" for n in range(60))
    names = {"__builtins__": {}}
    exec(mark(source, tmp_path, budget=HUGE), names)
    for n in range(60):
        for value in (*names[f"f{n}"].__code__.co_consts, True, False, None, *range(256)):
            assert names[f"f{n}"](value, value) == (value, value, "text", n)


@pytest.mark.parametrize("source", ["", "import os", "try: 1\nexcept: 2", "while True: break"])
def test_modules_with_next_to_nothing_in_them(source, tmp_path):
    for budget in (0, 10):
        code = mark(source, tmp_path, budget=budget)
        assert observe(code) == ("", [], [])
        assert marks_in(code).values == [20]


@pytest.mark.slow
@pytest.mark.skipif(not (cpython_suite.STDLIB / "test/test_scope.py").exists(), reason="no tests")
@pytest.mark.parametrize(
    "name", ["textwrap", "test.test_scope", exhaustive("test.test_coroutines"), "test.test_with"]
)
def test_cpythons_own_tests(name, tmp_path):
    assert cpython_suite.compare(name, tmp_path, KEY)[2] == set()


names = st.sampled_from("abc")
expressions = st.recursive(
    names | st.sampled_from(["0", "1", "None", "'s'"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                "({} + {})",
                "({} or {})",
                "({} // {})",
                "[{} for c in [{}]]",
                "(lambda: {})() is ({},)",
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=4,
)
simple = st.builds(
    str.format,
    st.sampled_from(
        ["{0} = {1}", "print({1})", "return {1}", "yield {1}", "del {0}", "print(list(locals()))"]
    ),
    names,
    expressions,
)
COMPOUND = [
    "if {0}:\n{1}\nelse:\n{2}",
    "for b in range(2):\n{1}\nelse:\n{2}",
    "try:\n{1}\nexcept Exception as c:\n{2}",
    "try:\n{1}\nfinally:\n{2}",
    "with contextlib.suppress(TypeError):\n{1}",
    "while True:\n{1}\n    break",
    "def inner(b=1):\n{1}\nlist(drive(inner()))",
]
bodies = st.recursive(
    simple,
    lambda inner: (
        st.lists(inner, min_size=2, max_size=3).map("\n".join)
        | st.builds(
            lambda form, test, one, two: form.format(
                test, indent(one, "    "), indent(two, "    ")
            ),
            st.sampled_from(COMPOUND),
            expressions,
            inner,
            inner,
        )
    ),
    max_leaves=10,
)


@settings(max_examples=80)
@given(bodies)
def test_generated_programs(tmp_path_factory, body):
    source = dedent("""
        import contextlib
        def drive(result):
            return result if hasattr(result, "send") else [result]
        def f(a, b=2, *c):
        {}
        print(list(drive(f(0))), list(drive(f(1, 0))))
    """).format(indent(body, "    "))
    marked = mark(source, tmp_path_factory.mktemp("generated"), budget=HUGE)
    assert observe(marked) == observe(pyc.compile_source(source.encode(), "app.py", 0))
