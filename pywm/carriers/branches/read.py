"""Finding sites in the bytecode of any supported version. This takes no key.

A site has a *description*, which is the same in both of its variants, and a *bit*, which tells the
variants apart. The description is made of the attribute names that follow the test. A program needs
those names to keep working, so they outlast decompilers, minifiers and the renaming of variables,
functions and files. For example, this function has two sites:

    def price(order):
        if order.coupon is None:
            return order.total
        order.coupon.redeem()

The *opening* of an arm is its first two attribute names, or fewer names and what comes after them.
Here the openings are `total <return>` and `coupon redeem`.

- The *arms* site is the order of the two arms. Its description is both openings in sorted order,
  `coupon redeem | total <return>`. Its bit is 1, because the arm that sorts last comes first.
- The *operands* site is the order of the operands of `is`. Its description is
  `is (coupon redeem | total <return>)`. Its bit is 0, because the literal comes last.

The rules and constants here are part of the format, which docs/format.md gives in full. Changing
one would make earlier marks unreadable.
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
"""The words that describe how a stretch of code begins, such as `("total", "<return>")`."""

_NAMES = 2
"""The most attribute names in an opening."""
_NAME_LENGTH = 40
"""The most characters of a name that an opening keeps."""
_FARTHEST = 400
"""How far one search for an instruction looks ahead, in 2-byte units."""
_MOST_STEPS = 8
"""The most searches for one opening or one landing. Jumps can lead in a circle."""
_ENDINGS = {"f": "<for>", "r": "<return>", "x": "<raise>"}
"""The word that ends an opening at each of these letters."""

# These regexes match the letters that `cpython/listing.py` gives to instructions.
_TEST = re.compile("[bnic]")  # A conditional jump, an `is` or a comparison.
_BRANCH = re.compile("[bn]")  # A conditional jump.
_ACTION = re.compile("[^_]")  # Any instruction that is not idle.
_LANDMARK = re.compile("[abnjfrx]")  # An attribute, a jump, a `for`, a return or a raise.
_END_OF_TEST = re.compile("[bnjsfrx]")  # A jump, a statement's end, a `for`, a return or a raise.


class Site(NamedTuple):
    """A test in compiled code that has two variants, and the variant that it is in."""

    kind: Kind
    description: str
    """The text that identifies the site. Swapping this site or another leaves it the same."""
    bit: bool
    """The variant. It is True if the arm that sorts last, or the literal operand, comes first."""
    function: str
    """The qualified name of the function that holds the site."""
    offset: int
    """The offset of the site's jump or comparison, in 2-byte units."""
    first_line: int = 0
    line_table: bytes = b""
    """The function's line table. Only a report needs a site's line, so `line` decodes on demand."""

    @property
    def line(self) -> int | None:
        return locations.line_at(self.line_table, self.first_line, self.offset)


def find_sites(code: Code, version: Version) -> Iterator[Site]:
    """Return the sites of one code object. The body of a module or class has none."""
    if not code.is_function:
        return iter(())
    return _SiteFinder(Listing(code, version)).sites(code)


def start_of_own_code(listing: Listing) -> int:
    """Return the offset just after the graphs that open a function, or 0 if it has none."""
    return _SiteFinder(listing).after_graphs()


class _SiteFinder:
    """A reader of one function's sites. It searches the letters that `cpython.listing` explains."""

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
        """Return the arms site of the branch at `at`, or None if that branch is not a site."""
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
        """Return the operands site of the test at `at`, or None if that test is not a site.

        A jump on None stands for `x is None`.
        """
        listing, letter = self._listing, self._letters[at]
        if letter == "c" and listing.comparison(at) not in EQUALITIES:
            return None
        literal_first = letter != "n" and not self._is_literal(listing.before(at), letter)
        if literal_first and not self._is_literal(listing.before_value(at), letter):
            return None
        description = " ".join(["==" if letter == "c" else "is", *self._opening(at, 2)])
        return _site("operands", description, literal_first, code, at)

    def _is_literal(self, at: int, test: str) -> bool:
        """Tell whether `at` loads a literal that may stand on either side of this kind of test."""
        if at < 0 or self._letters[at] != "k":
            return False
        value = self._listing.constant(at)
        return type(value) in (str, int) if test == "c" else value is None or type(value) is bool

    def _next(self, pattern: re.Pattern[str], at: int) -> tuple[int, str]:
        """Return the offset and letter of the next match, or `(-1, "?")` if none is near."""
        found = pattern.search(self._letters, at, at + _FARTHEST)
        return (found.start(), found[0]) if found else (-1, "?")

    def _sides(self, branch: int) -> tuple[int, int]:
        """Return where a branch lands if it falls through, and where it lands if it jumps."""
        return self._landing(branch + 1), self._landing(self._listing.target(branch))

    def _landing(self, at: int) -> int:
        """Follow gotos and skip idle instructions from `at`. Return the offset reached, or -1."""
        for _ in range(_MOST_STEPS):
            at, letter = self._next(_ACTION, at)
            if letter != "j":
                return at
            at = self._listing.target(at)
        return -1

    def _is_inner_test(self, first: int, second: int) -> bool:
        """Tell whether a branch with these sides is like the jump after `a` in `if a and b`.

        Such a branch shares its second side with the next branch.
        """
        end, letter = self._next(_END_OF_TEST, first)
        return letter in "bn" and second in self._sides(end)

    def after_graphs(self) -> int:
        """Return the offset just after the graphs that open the function, or 0 if it has none.

        A graph is recognised by its guard, a branch that jumps over a loop. The first branch in
        that loop leads straight back to the loop's top.
        """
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
        """Return the opening of the code that starts at `at`.

        If a branch comes before any name, the opening is one word that holds the openings of both
        exits, in parentheses. `forks` is how many levels deep that may go.
        """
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
    """Join two openings in sorted order, so that the result is the same in both variants."""
    return " | ".join(" ".join(side) for side in sorted((one, other)))
