"""Finding sites in the bytecode of any supported version. This takes no key.

A site is described by the attribute names around it alone. Programs need those to keep working,
so they outlast decompilers, minifiers and the renaming of variables, functions and files.
"""

import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from pywm.cpython import locations
from pywm.cpython.listing import Listing
from pywm.cpython.reader import Code
from pywm.cpython.versions import EQUALITIES, Version

Kind = Literal["arms", "operands"]

_Opening = tuple[str, ...]
"""How a stretch of code begins: its first attribute names, or else what it comes to."""

_NAMES = 2
_NAME_LENGTH = 40
_FARTHEST = 400
_MOST_STEPS = 8
_ENDINGS = {"f": "<for>", "r": "<return>", "x": "<raise>"}

_TEST = re.compile("[bnic]")
_BRANCH = re.compile("[bn]")
_ACTION = re.compile("[^_]")
_LANDMARK = re.compile("[abnjfrx]")
_END_OF_TEST = re.compile("[bnjsfrx]")


class Site(NamedTuple):
    kind: Kind
    description: str
    """The same in either variant of this site, and of any other."""
    bit: bool
    """For arms: the one that sorts last comes first. For operands: the literal comes first."""
    function: str
    offset: int
    first_line: int = 0
    line_table: bytes = b""
    """The function's. Only a report needs the line, so it is decoded on demand."""

    @property
    def line(self) -> int | None:
        return locations.line_at(self.line_table, self.first_line, self.offset)


def find_sites(code: Code, version: Version) -> Iterator[Site]:
    if not code.is_function:
        return iter(())
    return _SiteFinder(Listing(code, version)).sites(code)


def start_of_own_code(listing: Listing) -> int:
    """Return the offset at which the graphs that open a function end."""
    return _SiteFinder(listing).after_graphs()


class _SiteFinder:
    """Reads the letters of one function, which `cpython.listing` explains."""

    def __init__(self, listing: Listing) -> None:
        self._listing, self._letters = listing, listing.letters

    def sites(self, code: Code) -> Iterator[Site]:
        for test in _TEST.finditer(self._letters, self.after_graphs()):
            at, letter = test.start(), test[0]
            if letter in "bn" and (site := self._arms(at, code)):
                yield site
            if letter != "b" and (site := self._operands(at, code)):
                yield site

    def _arms(self, at: int, code: Code) -> Site | None:
        """Return the site of the branch at `at`, if its two arms can be told apart."""
        listing = self._listing
        if not listing.is_decision(at):
            return None
        first, second = self._sides(at)
        # Compilers lay out a jump back to the top of a loop as they please.
        if min(first, second) <= at or listing.fails_assertion(first):
            return None
        if self._is_inner_test(first, second):
            return None
        one, other = self._opening(first, 1), self._opening(second, 1)
        if one == other:
            return None
        return _site("arms", _either(one, other), one > other, code, at)

    def _operands(self, at: int, code: Code) -> Site | None:
        """Return the site of the test at `at`. A jump on None stands for `x is None`."""
        listing, letter = self._listing, self._letters[at]
        if letter == "c" and listing.comparison(at) not in EQUALITIES:
            return None
        literal_first = letter != "n" and not self._is_literal(listing.before(at), letter)
        if literal_first and not self._is_literal(listing.before_value(at), letter):
            return None
        description = " ".join(["==" if letter == "c" else "is", *self._opening(at, 2)])
        return _site("operands", description, literal_first, code, at)

    def _is_literal(self, at: int, test: str) -> bool:
        if at < 0 or self._letters[at] != "k":
            return False
        value = self._listing.constant(at)
        return type(value) in (str, int) if test == "c" else value is None or type(value) is bool

    def _next(self, pattern: re.Pattern[str], at: int) -> tuple[int, str]:
        """Return the offset and letter of the next match, or -1 if none is near."""
        found = pattern.search(self._letters, at, at + _FARTHEST)
        return (found.start(), found[0]) if found else (-1, "?")

    def _sides(self, branch: int) -> tuple[int, int]:
        return self._landing(branch + 1), self._landing(self._listing.target(branch))

    def _landing(self, at: int) -> int:
        """Return the first instruction from `at` that is neither a jump nor idle."""
        for _ in range(_MOST_STEPS):
            at, letter = self._next(_ACTION, at)
            if letter != "j":
                return at
            at = self._listing.target(at)
        return -1

    def _is_inner_test(self, first: int, second: int) -> bool:
        """Tell the jump after `a`, in `a and b`, by the arm that it shares with the next one."""
        end, letter = self._next(_END_OF_TEST, first)
        return letter in "bn" and second in self._sides(end)

    def after_graphs(self) -> int:
        """Pass over each opening branch that skips a loop with no body: a graph and its guard."""
        start = 0
        while True:
            guard, _ = self._next(_BRANCH, start)
            if guard < 0:
                return start
            top, after = self._landing(guard + 1), self._listing.target(guard)
            node, _ = self._next(_BRANCH, guard + 1)
            if not (guard < top <= node < after and top in self._sides(node)):
                return start
            start = after

    def _opening(self, at: int, forks: int) -> _Opening:
        """Describe the code from `at`. Until it has a name, look past up to `forks` branches."""
        names: list[str] = []
        for _ in range(_MOST_STEPS):
            at, letter = self._next(_LANDMARK, at)
            if letter == "j":
                at = self._listing.target(at)
            elif letter == "a":
                names.append(self._listing.name(at)[:_NAME_LENGTH])
                at += 1
                if len(names) == _NAMES:
                    break
            elif letter not in "bn":
                return (*names, _ENDINGS.get(letter, "<more>"))
            elif names or not forks:
                return (*names, "<if>")
            else:
                sides = at + 1, self._listing.target(at)
                return (f"({_either(*(self._opening(side, forks - 1) for side in sides))})",)
        return tuple(names)


def _site(kind: Kind, description: str, bit: bool, code: Code, at: int) -> Site:
    return Site(kind, description, bit, code.qualname, at, code.first_line, code.line_table)


def _either(one: _Opening, other: _Opening) -> str:
    return " | ".join(" ".join(side) for side in sorted((one, other)))
