"""Findings as plain sentences, for the command line and the report."""

import re
from collections.abc import Collection, Iterator
from math import log10

from pywm.carriers.branches.weigh import Example
from pywm.searching.suspects import Suspect

_SCALES = ((12, "trillion"), (9, "billion"), (6, "million"), (3, "thousand"))
_MOST_DIGITS = 36
_ENDINGS = {
    "<return>": "returns",
    "<raise>": "raises an error",
    "<for>": "goes round a loop",
    "<if>": "makes another test",
    "<more>": "goes on",
}


def odds(bits: float) -> str:
    """Say 2^-bits in words, rounded so as never to overstate the evidence."""
    digits = min(_MOST_DIGITS, int(bits * log10(2)))
    words: list[str] = []
    for size, name in _SCALES:
        while digits >= size:
            words.insert(0, name)
            digits -= size
    return " ".join(["1 in", str(10**digits), *words])


def release(suspect: Suspect) -> str:
    names = [f"{product} {version}".strip() for product, version in suspect.releases]
    if not names:
        return "pywm cannot tell which release these files came from."
    if suspect.is_exact:
        return f"The input is the recorded copy of {' and '.join(names)}, byte for byte."
    if suspect.is_ambiguous:
        return f"pywm cannot tell the release: the files fit {' and '.join(names)} equally well."
    return f"The files fit {' and '.join(names)}."


def chain(suspect: Suspect, named: Collection[str]) -> Iterator[str]:
    """Explain a resold copy, which carries the marks of all its holders."""
    name = suspect.entry.recipient
    if suspect.made_from:
        yield (
            f"The copy for {name} was made from the copy for {' and '.join(suspect.made_from)}. "
            f"{name} is the later holder."
        )
    if found := [each for each in suspect.passed_on_to if each in named]:
        yield (
            f"{name} is an earlier holder, whose mark is also in the copy for "
            f"{' and '.join(found)}. It is no sign that {name} passed these files on."
        )
    elif suspect.passed_on_to:
        yield (
            f"The copies for {', '.join(suspect.passed_on_to)} were made from the copy for {name}, "
            "and carry this mark too. The files may be one of those, with the later mark removed."
        )


def site(example: Example) -> str:
    """Say how one site was found to be spelled."""
    if example.kind == "operands":
        test, value = ("is", "None") if example.description.startswith("is") else ("==", "'text'")
        first, last = f"{value} {test} x", f"x {test} {value}"
        side, found = ("before", first) if example.bit else ("after", last)
        return f"A test has its fixed value {side} the thing tested, as in {_quoted(found)}."
    sides = re.sub(r"\([^)]*\)", "<if>", example.description).split(" | ")
    first, second = map(_alternative, sides[::-1] if example.bit else sides)
    return f"Of two alternatives, the one that {first} comes before the one that {second}."


def _alternative(opening: str) -> str:
    names = [_quoted(word) for word in dict.fromkeys(opening.split()) if word not in _ENDINGS]
    return f"uses {' and then '.join(names)}" if names else _ENDINGS.get(opening, "goes on")


def _quoted(text: str) -> str:
    return f"\u201c{text}\u201d"
