"""Guarded graphs, which never run, because a test called the *guard* always jumps over them.

The nodes of a guarded graph should look like the code around them. `collect_phrases` gathers
conditions that the module tests, such as `x.size > 0`. A host's `Vocabulary` rewrites each with
that host's own variables and constants. `graph` makes nodes of the results, and `guard` makes the
test in front. Sizes are in the 2-byte units of bytecode.

The *dialect* is a byte derived from the key. It limits a key's marks to some of the possible
instructions, so that the marks of different keys share no fixed signature.
"""

import random
from collections import defaultdict
from collections.abc import Iterable
from itertools import combinations, islice
from types import CodeType
from typing import NamedTuple

from pywm.carriers.graphs.write.layout import Layout, node_units
from pywm.cpython import code_facts, symbols
from pywm.cpython.assemble import (
    OPPOSITE,
    Condition,
    Constants,
    condition_of,
    load_local,
    op,
    operator,
    skip_if,
    to_bool,
    units,
)
from pywm.cpython.control_flow import Instruction
from pywm.cpython.listing import ExactListing
from pywm.cpython.versions import Opcode

_LONGEST = 6
"""The most instructions in a phrase."""
_VARIABLE_LOADS = ("LOAD_FAST", "LOAD_DEREF", "LOAD_NAME")
_HOST_SPECIFIC = {"LOAD_CONST", "LOAD_GLOBAL", "LOAD_ATTR", "LOAD_METHOD"}
"""The opcodes whose argument is an index into the host's own constants or names."""
_PORTABLE = {"BINARY_OP", "CALL", "COMPARE_OP", "CONTAINS_OP", "IS_OP", "PRECALL"}
"""The opcodes whose argument means the same in any host."""
_PORTABLE |= {"LOAD_SMALL_INT", "LOAD_COMMON_CONSTANT"}
_PORTABLE_WITHOUT_ARG = {"BINARY_SUBSCR", "PUSH_NULL", "TO_BOOL"}
_USABLE = _HOST_SPECIFIC | _PORTABLE | _PORTABLE_WITHOUT_ARG

_SMALLEST_NODE = node_units(op("LOAD_FAST", 0), "NONE")
_SPARE_UNITS = 1
"""The average room in a node for a test that is longer than one instruction.

More room would mean fewer graphs within the budget.
"""
_GUARD_UNITS = 20
"""An upper bound on the size of a guard."""
_QUESTIONS = [["is not None"], ["is", "is not"], ["<", "<=", "!=", "==", ">"], ["|", "^", "+"]]
"""The operators that a guard may apply to a bool, grouped by their opcode."""
_KINDS = list(combinations(_QUESTIONS, 2))
"""Every pair of those groups. The dialect picks the one pair that a key uses."""


class Phrase(NamedTuple):
    """A condition that the module tests: the code that pushes a value, and the test of it."""

    steps: tuple[tuple[Opcode, int], ...]
    condition: Condition


class Test(NamedTuple):
    """A phrase, assembled for one host."""

    code: bytes
    condition: Condition


def collect_phrases(codes: Iterable[CodeType], enough: int) -> list[Phrase]:
    """Return the short conditions among the first `enough` conditional jumps of `codes`."""
    # Annotation scopes are left out, because the compiler writes the same test into all of them.
    listings = (ExactListing(code) for code in codes if not symbols.is_annotation_scope(code))
    jumps = ((listing, at) for listing in listings for at in listing.find("POP_JUMP_*"))
    found = []
    for listing, at in islice(jumps, enough):
        condition = condition_of(listing.opcode(at).name)
        steps = _expression_before(listing, at)
        if condition and steps:
            found.append(Phrase(steps, condition))
    return found


def _expression_before(listing: ExactListing, end: int) -> tuple[tuple[Opcode, int], ...]:
    """Return the instructions that push the value on top at `end`, if any host could use them."""
    steps: list[tuple[Opcode, int]] = []
    missing = 1
    for at in islice(listing.backwards(end), _LONGEST):
        opcode, arg = listing.opcode(at), listing.argument(at)
        if opcode.name not in _USABLE and not opcode.name.startswith(_VARIABLE_LOADS):
            break
        steps.insert(0, (opcode, arg))
        missing -= opcode.effect(arg)
        if missing <= 0:
            break
    # An optimiser would fold a test of constants alone, and take a node with it.
    varies = any(opcode.name.startswith((*_VARIABLE_LOADS, "LOAD_GLOBAL")) for opcode, _ in steps)
    return tuple(steps) if missing == 0 and varies else ()


class Vocabulary:
    """The variables, names and constants of one host.

    The tests in the host's graphs are made from them.
    """

    STACK = _LONGEST * 2
    """The most stack that a test needs."""

    def __init__(self, code: CodeType, decoded: list[Instruction], chooser: random.Random) -> None:
        self._choose = chooser.choice
        self._operands: dict[tuple[str, int], list[int]] = defaultdict(list)
        for _, _, opcode, arg in decoded:
            if opcode.name in _HOST_SPECIFIC or opcode.name == "LOAD_NAME":
                self._operands[opcode.name, opcode.effect(arg)].append(arg)
        loaded = self._operands["LOAD_CONST", 1]
        data = {index for index, value in enumerate(code.co_consts) if type(value) is not CodeType}
        loaded[:] = [arg for arg in loaded if arg in data]

        self.constants = [op("LOAD_CONST", arg) for arg in loaded[:16]]
        parameters = [load_local(index) for index in code_facts.bound_parameters(code)]
        self.harmless = parameters or [op("BUILD_LIST", 0), op("BUILD_MAP", 0)]
        """Instructions that push a value other than a constant.

        They never raise or run user code.
        """
        names = [op("LOAD_NAME", arg) for arg in self._operands["LOAD_NAME", 1] if arg < 256]
        self._variables = names or self.harmless

    def simple_tests(self) -> list[Test]:
        """Return the tests of a bare variable, which every host can make."""
        return [
            Test(variable + (b"" if "NONE" in condition else to_bool()), condition)
            for variable in self._variables[:8]
            for condition in OPPOSITE
        ]

    def translate(self, phrase: Phrase) -> Test | None:
        """Return the phrase with this host's operands, if the host has the right kinds."""
        code = b""
        for opcode, arg in phrase.steps:
            if opcode.name.startswith(_VARIABLE_LOADS):
                code += b"".join(self._choose(self._variables) for _ in range(opcode.effect(arg)))
            elif opcode.name not in _HOST_SPECIFIC:
                code += op(opcode.name, arg if opcode.name in _PORTABLE else None)
            elif operands := self._operands[opcode.name, opcode.effect(arg)]:
                code += op(opcode.name, self._choose(operands))
            else:
                return None
        return Test(code, phrase.condition)


def most_units(nodes: int, *, lean: bool) -> int:
    """Return an upper bound on the size of a graph with its guard."""
    if not lean:
        return _GUARD_UNITS + nodes * (_SMALLEST_NODE + _SPARE_UNITS)
    layout = Layout()
    for _ in range(nodes):
        layout.add_node(op("LOAD_FAST", 0), "NONE")
    return _GUARD_UNITS + layout.units


def graph(
    nodes: int,
    vocabulary: Vocabulary,
    phrases: list[Phrase],
    chooser: random.Random,
    *,
    dialect: int,
    lean: bool,
) -> Layout:
    """Lay out a graph whose nodes test what the module's own branches test.

    Where there is no room for such a test, and always if `lean`, a node tests a bare variable. All
    those nodes use the one condition that `dialect` picks. Using every condition would put the same
    short runs of bytes into the marks of every key.
    """
    simple = vocabulary.simple_tests()
    cheapest = [test for test in simple if units(test.code) == 1]
    ways = sorted({test.condition for test in cheapest})
    way = ways[dialect // len(_KINDS) % len(ways)]
    cheapest = [test for test in cheapest if test.condition == way]
    tests = list(filter(None, map(vocabulary.translate, phrases))) or simple
    # `wish` is the next test to imitate. If it is too long, short nodes are added until they have
    # saved enough room for it.
    wishes = iter(chooser.choices(tests, k=nodes + 1))
    wish = next(wishes)
    layout = Layout()
    allowed = layout.units
    for fallback in chooser.choices(cheapest, k=nodes):
        allowed += _SMALLEST_NODE + _SPARE_UNITS
        if not lean and layout.units + node_units(*wish) <= allowed:
            layout.add_node(*wish)
            wish = next(wishes)
        else:
            layout.add_node(*fallback)
    return layout


def guard(
    distance: int,
    vocabulary: Vocabulary,
    constants: Constants,
    chooser: random.Random,
    dialect: int,
) -> bytes:
    """Return instructions that always jump over the next `distance` units.

    A guard reads like `(a is b) < 1234`. The identity test runs no code of its operands, and gives
    a bool that no optimiser can know. The rest has the same outcome for False and for True.
    """
    left = chooser.choice(vocabulary.harmless)
    others = [load for load in vocabulary.harmless + vocabulary.constants if load != left]
    right = chooser.choice(others) if others else _any_number(constants, chooser)
    unknown_bool = left + right + operator(chooser.choice(["is", "is not"]))
    kinds = _KINDS[dialect % len(_KINDS)]
    code, condition = _true_of_any_bool(chooser.choice(chooser.choice(kinds)), constants, chooser)
    return unknown_bool + code + skip_if(condition, distance)


def _any_number(constants: Constants, chooser: random.Random) -> bytes:
    return constants.load(chooser.randrange(2, 1 << 24))


def _true_of_any_bool(symbol: str, constants: Constants, chooser: random.Random) -> Test:
    """Return a test with the operator `symbol` whose condition holds for both False and True."""
    if symbol == "is not None":
        return Test(b"", "NOT_NONE")
    code = _any_number(constants, chooser) + operator(symbol)
    condition: Condition = "FALSE" if symbol in ("is", "==", ">") else "TRUE"
    return Test(code + (to_bool() if symbol in ("|", "^", "+") else b""), condition)
