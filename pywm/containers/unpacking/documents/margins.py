"""Taking the margin off pasted code, and undoing other changes to its lines.

A *margin* is whatever stands to the left of the code in each line: a line number, a prompt, a
mail's quoting or a diff's sign.
"""

import re
from collections import Counter
from itertools import groupby, pairwise

from pywm.cpython.untrusted_source import Line

_PROMPT = r"(?:>>>|\.\.\.+:?|In ?\[[\d ]*\]:)(?: |$)"
"""A prompt of Python or IPython, such as `>>>`, `...` or `In [3]:`."""
_QUOTE = r"[>|] ?"
_NUMBERS = (r"(?:[^\s:]{1,200}:)?\d+[:-]", r"\d+\.", r"\d+\)", r"\d+→?")
"""The styles of line number: grep's `app.py:12:`, and then `12.`, `12)` and a bare `12`.

Each style is a margin of its own. A single pattern could take the `)` with which a line of code
begins for part of the margin.
"""
_MARGINS = [re.compile(rf"[ \t]*+{margin}") for margin in (_PROMPT, _QUOTE, *_NUMBERS)]
_DEF = re.compile(r"(?<![a-zA-Z_])(?:async )?def[ \t]+\w+ ?[(\[]")
_LONE_NUMBER = re.compile(r"[ \t]{0,16}\d{1,9}[ \t]{0,16}")
_WIDEST_MARGIN = 200
"""The most characters that a margin of an unknown kind may have."""
_NARROWEST_MAIL = 50
"""The smallest width, in columns, at which a mail program is assumed to wrap lines."""
_FEWEST_WRAPS = 3
"""The number of wrapped lines that a text must have before `rejoined` joins any."""
_MOST_WRAPS = 10
"""The longest line that `rejoined` still adds to, as a multiple of the wrapping width."""

_DIFF = re.compile(
    r"^([ \t]*+)(?:@@+ -\d|\*{3} [\d,]++ \*{4}$|[+!-]{1,2}[ \t]*+(?:async )?def \w)", re.MULTILINE
)
"""A sign of a diff: the header of a hunk, or a changed `def`. The group is the indentation."""
_HALF_OF_HUNK = re.compile(r"\*{3} [\d,]++ \*{4}$|--- [\d,]++ ----$")
"""The header of the old or the new half of a hunk in the output of `diff -c`."""


def without_margin(lines: list[Line]) -> list[Line]:
    """Take the outermost margin off each run of lines that has one and defines a function."""
    definitions = [line.text for line in lines if _DEF.search(line.text)]
    for margin in _MARGINS:
        if any(map(margin.match, definitions)):
            return _without(margin, lines)
    return lines


def without_other_margin(lines: list[Line]) -> list[Line]:
    """Take off a margin of an unknown kind, as in a log, a chat or `git blame`.

    The margin is guessed from the text before each `def`. At least two definitions, and more than
    half of them, must have a margin of the same shape.
    """
    definitions = filter(None, (_DEF.search(line.text) for line in lines))
    shapes = Counter(_shape(found.string[: found.start()].rstrip()) for found in definitions)
    for shape, count in shapes.most_common(1):
        if shape and count > 1 and 2 * count > shapes.total():
            return _without(re.compile(shape), lines)
    return lines


def _shape(margin: str) -> str:
    """Return a regular expression for margins like `margin`, or "" if it cannot be a margin.

    If `margin` ends in a letter or digit, its words are counted: "12:00:01 INFO app" gives a
    pattern for any three words. Otherwise its last character is counted: "a1b2c3 (Ann 2024-01-01
    7)" gives a pattern for everything up to the first ")".
    """
    if not 0 < len(margin) <= _WIDEST_MARGIN:
        return ""
    if margin[-1].isalnum():
        return rf"(?:\s*+\S++){{{len(margin.split())}}}"
    sign = re.escape(margin[-1])
    # A definition with no margin must not pass for one, though it has a colon and brackets.
    return rf"(?!\s*+(?:async )?def )(?:[^{sign}]*+{sign}){{{margin.count(margin[-1])}}}"


def _without(margin: re.Pattern[str], lines: list[Line]) -> list[Line]:
    """Remove `margin` from each run of lines that all have it, if the run defines a function."""

    def has_margin(line: Line) -> bool:
        return bool(margin.match(line.text)) or not line.text.strip()

    result = []
    for fits, group in groupby(lines, has_margin):
        run = list(group)
        if fits and any(_DEF.search(line.text) for line in run):
            run = _cut_or_blanked(margin, run)
        result += run
    return result


def _cut_or_blanked(margin: re.Pattern[str], lines: list[Line]) -> list[Line]:
    """Cut the margin off, or overwrite it with spaces, whichever keeps the indentation regular.

    Line numbers vary in width. If one space follows each, as in `9 x` and `10 x`, cutting keeps the
    code aligned. If they are padded, as in `9  x` and `10 x`, only overwriting does.
    """
    cut, blanked = [], []
    for number, text in lines:
        found = margin.match(text)
        width = found.end() if found else 0
        cut.append(Line(number, text[width:]))
        blanked.append(Line(number, " " * width + text[width:]))
    return blanked if _regularity(blanked) > _regularity(cut) else cut


def _regularity(lines: list[Line]) -> int:
    """Return the size of the largest group of lines whose indentations agree modulo four."""
    columns = Counter((len(text) - len(text.lstrip(" "))) % 4 for _, text in lines if text.strip())
    return max(columns.values(), default=0)


def without_lone_numbers(lines: list[Line]) -> list[Line]:
    """Drop line numbers that stand on lines of their own, as they do when a table is copied.

    A number is taken for a line number if the number before it or after it stands alone too.
    """
    alone = {text: int(text) for _, text in lines if _LONE_NUMBER.fullmatch(text)}
    numbers = set(alone.values())
    counting = {text for text, number in alone.items() if {number - 1, number + 1} & numbers}
    return [line for line in lines if line.text not in counting]


def rejoined(lines: list[Line]) -> list[Line]:
    """Undo a mail program's wrapping, which puts the rest of a full line at the left edge.

    The longest indented line gives the width. A line at the left edge is joined to the line of code
    before it if its first word would not have fitted there.
    """
    # One long word is not broken, and so says nothing of the width.
    breakable = (text.rstrip() for _, text in lines if " " in text.strip() and text[0] == " ")
    width = max(map(len, breakable), default=0)
    result = lines[:1]
    for before, line in pairwise(lines):
        word = line.text.partition(" ")[0]
        last = result[-1].text
        was_full = len(before.text) + 1 + len(word) > width >= _NARROWEST_MAIL
        is_code = last.startswith((" ", "def ", "async def ")) and len(last) < _MOST_WRAPS * width
        if word and was_full and is_code and not _DEF.match(line.text):
            result[-1] = Line(result[-1].number, f"{last.rstrip()} {line.text}")
        else:
            result.append(line)
    return result if len(lines) - len(result) >= _FEWEST_WRAPS else lines


def sides_of_diff(lines: list[Line], text: str) -> tuple[list[Line], list[Line]] | None:
    """Return the lines after a diff is applied and the lines before, or None if it is no diff.

    The second list is empty if the diff removes nothing.
    """
    found = _DIFF.search(text)
    if not found:
        return None
    column = len(found[1])  # The whole diff may be indented.
    after, before, removes = [], [], False
    is_old_half = False  # `diff -c` shows each hunk twice, first as it was.
    for line in lines:
        if half := _HALF_OF_HUNK.match(line.text, column):
            is_old_half = half[0].startswith("*")
        sign = line.text[column : column + 1]
        bare = Line(line.number, line.text[column + 1 :])
        if sign == "-" or is_old_half:
            before.append(bare)
            removes = removes or not bare.text.startswith("--")
        elif sign in ("+", "!"):
            after.append(bare)
        elif sign != "\\":  # "\ No newline at end of file"
            # Keep a line that is not part of a hunk, so that it ends the function before it. Change
            # its "@@", or the result would be taken for a diff again.
            kept = bare if sign == " " else Line(line.number, line.text.replace("@@", "..", 1))
            after.append(kept)
            before.append(kept)
    return after, before if removes else []
