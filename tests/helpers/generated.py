"""Random functions full of branches, for testing that swapping sites changes no behaviour.

`Writer` generates a function. The function runs on a `Spy`, which logs every operation and answers
at random. `compare` checks that the original and the swapped function give the same log, also when
they are interrupted. The conformance benchmark uses this module too.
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
"""How many times each function is run, each time with different random answers."""
LOOP_RUNS = 40
"""The number of runs for a loop. It is higher, as few runs take a given path to a loop's end."""
INTERRUPTS = 12
"""The most moments of each run at which an interrupt is tried."""
FILENAME = "generated.py"
# The grammar. `Writer` fills each hole in a template: {a} with an attribute's name, {v} with a
# variable, {e} with an expression, {t} with a test, {b} with a block, {l} with the body of a loop,
# and {x} with a block that ends in return, raise, break or continue.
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
    """A generator of one random function, which the seed determines."""

    def __init__(self, seed):
        self.chooser = random.Random(seed)
        self.depth, self.in_loop = 0, False

    def function(self):
        # With `-> object`, type checkers infer no return type, so source may swap the most sites.
        return f"def f(log, o, p=None) -> object:\n{self.block(least=3)}\n"

    def fill(self, forms):
        """Return a random template from `forms`, with its holes filled in.

        Deep in the nesting, only the first two templates are used, so that the recursion ends.
        """
        self.depth += 1
        text = self.chooser.choice(forms if self.depth < 5 else forms[:2]).format_map(self)
        self.depth -= 1
        return text

    def __getitem__(self, hole):
        """Return random text for one hole of a template. `str.format_map` calls this method."""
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
    """A generator of a function that is one loop.

    The tests are simple and the blocks short, so that most branches lie beside a backward jump.
    """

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
    """What the signal handler raises. It is an `Exception`, so that generated code catches it."""


class Alarm(int):
    """A signal number that sends its signal when the attribute `ring` is read.

    After a call, CPython would run the signal's handler at once. After an attribute is read, the
    signal stays pending until the code under test checks for it.
    """

    ring = property(_thread.interrupt_main)


ALARM = Alarm(signal.SIGINT)


class Log(list):
    """The record of everything that was done to the spies in one run."""

    alarm_at = None
    """The length of the log at which a spy sends the interrupt."""


class Spy:
    """An object that logs every use of itself and answers at random.

    If two operations change places, they get each other's answers, and the logs differ.
    """

    def __init__(self, log, chooser, name):
        vars(self).update(log=log, chooser=chooser, name=name)

    def note(self, what, ring=True):
        """Log one use and return a random bool. Raise now and then, or when the run gets long."""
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
    """Run the function once, and return its outcome, log, trace events and local names.

    With `lines`, the result also has line events and the positions in a traceback.
    """
    log, names = Log(), {}
    events = []

    def tracer(frame, event, arg):
        if frame.f_code.co_filename != FILENAME:
            return None
        # The end of a `for` loop may or may not be traced as an exception. That depends on whether
        # CPython has specialised the loop yet.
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
    """Run the function with a real interrupt, sent as the `moment`th use of a spy ends.

    Return the type of the error that ended the run, the log, and a list. The list says, for each
    place in the function where the interrupt was raised, whether that place has a line number.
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
    """Do nothing. CPython handles any pending signal when it enters a function."""


def compare(seed, *, as_source=False, source=None, runs=RUNS):
    """Check that a random function behaves the same with half of its sites swapped, and with all.

    Return the number of sites that could be swapped.
    """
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
    """Run `compare` on a random function that is one loop."""
    return compare(seed, as_source=as_source, source=LoopWriter(seed).function(), runs=LOOP_RUNS)
