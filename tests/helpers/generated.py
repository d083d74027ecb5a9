"""Random functions full of branches, and all that can be observed of running them.

The conformance benchmark uses this too.
"""

import _thread
import random
import signal
import sys
import traceback
from textwrap import indent

from pywm.cpython import pyc
from tests.helpers.swapping import encoder_of

RUNS = 6
LOOP_RUNS = 40
"""Few runs take any one path to the end of a loop."""
INTERRUPTS = 12
"""In each run."""
FILENAME = "generated.py"
EXPRESSIONS = [
    "o.{a}",
    "o.{a}",
    "o.{a}.{a}",
    "{v}",
    "o.{a}({e})",
    "(o.{a} if {t} else o.{a}.{a})",
    "({v} if {t} else o.{a})",
    "(o.{a} or {e})",
    "[o.{a} for {v} in o.{a}]",
    "(lambda: {v})()",
    "({v} := o.{a})",
    "({t})",
]
TESTS = [
    "o.{a}",
    "o.{a}",
    "not o.{a}",
    "o.{a} is None",
    "o.{a} is not None",
    "None is {v}",
    "{v} is True",
    "not o.{a} is None",
    "o.{a} == 'x'",
    "o.{a} != 1",
    "-1 == o.{a}",
    "o.{a} in o.{a}",
    "o.{a} < o.{a} < o.{a}",
    "{t} and {t}",
    "{t} or {t}",
    "not ({t} and {t})",
    "({t}\n  and {t}\n)",
    "(\n  {t}\n  or {t})",
    "o.{a}(\n{e})",
    "{e}",
]
SIMPLE = [
    "o.{a}",
    "o.{a}({e})",
    "{v} = {e}",
    "{v} = o.{a}",
    "{v}: int",
    "o.{a} = {e}; o.{a}",
    "del {v}",
    "pass",
    "assert {t}",
    "log(list(locals()))",
    "import os as {v}",
    "yield o.{a}",
]
LEAVING = ["return", "return {e}", "return 1", "return o.{a}", "raise KeyError(o.{a})"]
COMPOUND = [
    *["if {t}:\n{b}", "if {t}:\n{b}\nelse:\n{b}", "if {t}:\n{x}"] * 3,
    "if {t}:\n{x}\nelse:\n{b}",
    "if {t}:\n{b}\nelif {t}:\n{b}",
    "if {t}:\n{x}\nelif {t}:\n{b}\nelse:\n{b}",
    "if {t}: o.{a}",
    "if {t}: return o.{a}",
    "if {t}: o.{a}\nelse: o.{a}",
    "for {v} in o.{a}:\n{l}",
    "for {v} in o.{a}:\n{l}\nelse:\n{b}",
    "while o.{a}:\n{l}",
    "while True:\n    o.{a}\n{l}",
    "try:\n{b}\nexcept KeyError as {v}:\n{b}",
    "try:\n{b}\nexcept Exception:\n{b}\nelse:\n{b}",
    "try:\n{b}\nfinally:\n{b}",
    "with o.{a} as {v}:\n{b}",
    "match o.{a}:\n  case None:\n{b}\n  case {v} if {t}:\n{b}",
    "def {v}():\n    return {v}",
]
PLAIN_IFS = ["if {t}:\n{b}", "if {t}:\n{b}\nelse:\n{b}", "if {t}:\n{b}\nelse:\n{x}"]


class Writer:
    def __init__(self, seed):
        self.chooser = random.Random(seed)
        self.depth, self.in_loop = 0, False

    def function(self):
        # Type checkers infer nothing from this signature, so source has the most to swap.
        return f"def f(log, o, p=None) -> object:\n{self.block(least=3)}\n"

    def fill(self, forms):
        self.depth += 1
        text = self.chooser.choice(forms if self.depth < 5 else forms[:2]).format_map(self)
        self.depth -= 1
        return text

    def __getitem__(self, hole):
        match hole:
            case "a":
                return f"a{self.chooser.randrange(99)}"
            case "v":
                return self.chooser.choice("pppuvw")
            case "e" | "t":
                return self.fill(EXPRESSIONS if hole == "e" else TESTS)
            case "x":
                last = self.fill(LEAVING + ["continue", "break"] * 2 * self.in_loop)
                return f"{self.block(least=0, most=1)}\n{indent(last, '    ')}"
        outside, self.in_loop = self.in_loop, self.in_loop or hole == "l"
        text = self.block()
        self.in_loop = outside
        return text

    def block(self, least=1, most=3):
        count = self.chooser.randint(least, max(least, most - self.depth // 2))
        nests = (self.chooser.random() < 0.8 - 0.22 * self.depth for _ in range(count))
        return indent("\n".join(self.fill(COMPOUND if each else SIMPLE) for each in nests), "    ")


class LoopWriter(Writer):
    """Plain tests and short blocks in a loop, so that most branches lie beside a jump back."""

    def function(self):
        self.in_loop = True
        head = self.chooser.choice(["for p in o.items:", "while o.more:"])
        loop = indent(f"{head}\n{self.block()}", "    ")
        outer = self.chooser.choice(["if 1:", "with o.lock:"])
        return f"def f(log, o, p=None) -> object:\n    {outer}\n{indent(loop, '    ')}\n"

    def __getitem__(self, hole):
        if hole in "et":
            return self.chooser.choice(["o.{a}", "o.{a}", "o.{a} and o.{a}"]).format_map(self)
        return "p" if hole == "v" else super().__getitem__(hole)

    def block(self, least=1, most=2):
        statements = []
        for _ in range(self.chooser.randint(least, most)):
            if self.chooser.random() > 1 - 0.3 * self.depth:
                statements.append(self.fill(["o.{a}", "o.{a} = o.{a}"]))
            else:
                statements.append(self.fill(PLAIN_IFS if self.chooser.random() < 0.8 else COMPOUND))
        return indent("\n".join(statements), "    ")


class Interrupt(Exception):
    """An `Exception`, so that the generated handlers catch it."""


class Alarm(int):
    """Reading an attribute sends a signal. Unlike a call, that does not also deliver it."""

    ring = property(_thread.interrupt_main)


ALARM = Alarm(signal.SIGINT)


class Log(list):
    alarm_at = None


class Spy:
    """Logs every use of itself and answers at random, so any change of order changes the run."""

    def __init__(self, log, chooser, name):
        vars(self).update(log=log, chooser=chooser, name=name)

    def note(self, what, ring=True):
        self.log.append((self.name, what))
        if self.chooser.random() < 0.01 or len(self.log) > 300:
            raise (KeyError if len(self.log) < 300 else SystemExit)(what)
        answer = self.chooser.random() < 0.5
        if ring and len(self.log) == self.log.alarm_at:
            ALARM.ring  # noqa: B018
        return answer

    def __getattr__(self, name):
        self.note(name, ring=False)
        found = None if self.chooser.random() < 0.02 else Spy(self.log, self.chooser, name)
        if len(self.log) == self.log.alarm_at:
            ALARM.ring  # noqa: B018
        return found

    def __setattr__(self, name, value):
        self.note(f"set {name}")

    def __call__(self, *_):
        return self if self.note("call") else None

    def __iter__(self):
        while self.note("next"):
            yield self

    def __enter__(self):
        return self.entered

    def __exit__(self, *_):
        return self.note("exit")

    def __repr__(self):
        return self.name

    __bool__, __lt__, __eq__, __ne__, __contains__ = (
        lambda self, *_, what=what: self.note(what) for what in ("bool", "<", "==", "!=", "in")
    )


def observe(code, seed, *, lines):
    """Return the log of one run. With `lines`, it has trace events and traceback positions too."""
    log, names = Log(), {}
    events = []

    def tracer(frame, event, arg):
        if frame.f_code.co_filename != FILENAME:
            return None
        # Whether the end of a `for` shows as an exception depends on how warm the code is.
        if event == "exception" and arg[0] is StopIteration:
            return tracer
        events.append((event, frame.f_lineno if lines else 0, len(log)))
        frame.f_trace_lines = lines
        return tracer

    exec(code, names)
    earlier = sys.gettrace()
    sys.settrace(tracer)
    try:
        result = names["f"](log.append, Spy(log, random.Random(seed), "o"))
        result = list(result) if type(result).__name__ == "generator" else result
        outcome = repr(result).split(" at 0x")[0]
    except BaseException as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == FILENAME]
        places = [(f.lineno, f.end_lineno, f.colno, f.end_colno) for f in frames if lines]
        outcome = type(error), str(error), places
    finally:
        sys.settrace(earlier)
    return outcome, list(log), events, names["f"].__code__.co_varnames


def interrupt(code, seed, moment):
    """Run with a real interrupt, which arrives as the `moment`th use of a spy ends.

    Return all that happened, and for each place where it was raised, whether that has a line.
    """
    log, names, lines = Log(), {}, []
    log.alarm_at = moment

    def raise_interrupt(_, frame):
        if frame.f_code.co_filename == FILENAME:
            lines.append(frame.f_lineno is not None)
        raise Interrupt

    exec(code, names)
    earlier = signal.signal(signal.SIGINT, raise_interrupt)
    try:
        result = names["f"](log.append, Spy(log, random.Random(seed), "o"))
        if type(result).__name__ == "generator":
            list(result)
        _let_signals_in()
        outcome = None
    except BaseException as error:
        try:
            _let_signals_in()
        except Interrupt:
            lines.clear()
        outcome = type(error)
    finally:
        signal.signal(signal.SIGINT, earlier)
    return outcome, list(log), lines


def _let_signals_in():
    pass


def compare(seed, *, as_source=False, source=None, runs=RUNS):
    """Swap all sites of one function, and a random half. Return how many there were to swap."""
    source = (source or Writer(seed).function()).encode()
    original = pyc.compile_source(source, FILENAME, 0)
    encoder = encoder_of(source, as_source=as_source, filename=FILENAME)
    chooser = random.Random(seed)
    expected = [observe(original, run, lines=not as_source) for run in range(runs)]
    moments = [
        (run, moment)
        for run, (_, log, *_) in enumerate(expected)
        for moment in chooser.sample(range(1, len(log) + 1), min(len(log), INTERRUPTS))
    ]
    interrupted = {each: interrupt(original, *each) for each in moments}
    half = [each for each in encoder.switches if chooser.random() < 0.5]
    count = 0
    for switches in (half, encoder.switches):
        marked = encoder.swap(switches)
        for run in range(runs):
            found = observe(marked.code, run, lines=not as_source)
            assert found == expected[run], (seed, run, source.decode(), switches)
        for each in moments:
            found = interrupt(marked.code, *each)
            assert found == interrupted[each], (seed, each, source.decode(), switches)
        count = 0 if marked.code == original else len(switches)
    return count


def compare_loop(seed, *, as_source=False):
    """Do the same for a function that is one loop."""
    return compare(seed, as_source=as_source, source=LoopWriter(seed).function(), runs=LOOP_RUNS)
