"""Quick tests of whether a text holds Python.

Only functions have sites, so the tests look for `def`. They run before any wrapping is taken off,
so they also accept a `def` that is escaped or surrounded by markup.
"""

import re
from collections.abc import Iterator

# The rest of a function's header after `def`. This accepts `def f(a, b=(1, 2)):` and `def f() -> `,
# but not Ruby's `def f(a)`, Scala's `def f(): Int =` or Vim's `def F(): string`.
_HEADER = (
    r"(?:\s|\\t)++\w++ ?(?:\[[^\[\]]*+\])?\((?:[^()]++|\((?:[^()]++|\([^()]*+\))*+\))*+\)"
    r"(?: ?-(?:>|&(?:amp;)?gt;)|:(?! ?[A-Z(\[]| (?!pass|return|raise|yield)[a-z]++(?:\r?\n|<| #)))"
)
# The text after a `def` that is highlighted, or whose space is escaped or is a no-break space.
_MARKUP = (
    r" ?</\w++>(?:<[^<>]{1,300}+>|&#?\w++;|[\s\xc2\xa0]){0,20}+\w++ ?[<(\[&]"
    r"| ?(?:\\u003[cC]/|<\\/|\x1b\[)|&(?:nbsp|#160|#x[aA]0|#32);|=20|=C2|\\u00[aA]0"
    r"|\xc2?\xa0|\xe2\x80[\x80-\x8a\xaf]| \w++ ?(?:<(?:/|span)|&#40;|\\u0028)"
)
# The keyword `def`, but not the end of a word such as `typedef`. An escaped newline, a line number
# or a colour code may come just before it. The look-behinds follow the literal, since a pattern
# that begins with a literal is searched for several times faster.
_DEF = r"def(?:(?<![\w#@.-]def)|(?<=\\[nt]def)|(?<=[\dm]def)(?<![a-zA-Z].def)|(?<=[.-]def))"
_SIGN = re.compile(rf"{_DEF}(?:{_HEADER}|{_MARKUP})".encode())
HEADER = re.compile(_DEF + _HEADER)
"""The header of a Python function, with no markup in it."""
# An `if` or `elif` statement, up to its colon. Prose is ruled out in two ways: there `if` follows a
# word, and a colon after a space opens a role such as :func:.
_BRANCH = re.compile(
    r"if (?:(?<!\wif )(?<![a-z,] if )|(?<=elif |\\[nt]if )|(?<=\dif ))[^\n:]{1,200}(?<! ):"
)
_BLOCK_OR_MARKUP = rb"if(?: [^\n]{1,200}:[\r\n\\<]| ?</|\x1b|&nbsp;|\xc2\xa0)"
_MORE_CODE = re.compile(_SIGN.pattern + b"|" + _BLOCK_OR_MARKUP)
"""A sign that code goes on: another `def`, or an `if` that opens a block or has markup."""
_FEWEST_STATEMENTS = 4
"""The number of functions and branches, together, that `looks_like_python` needs."""
_REACH = 32_000
"""The most bytes, markup included, that are expected between two signs of code in a function."""


def may_hold_python(text: bytes) -> bool:
    """Tell whether `text` has a function's `def`, perhaps escaped or inside markup."""
    return bool(_SIGN.search(text))


def stretches(text: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the first line number and the text of each run of lines that could hold functions.

    A run starts well before a `def`, and ends `_REACH` bytes after the last sign of code. The rest
    of a large document then needs no unwrapping.
    """
    end, number = 0, 1
    while first := _SIGN.search(text, end):
        last = first.end()
        while more := _MORE_CODE.search(text, last, last + _REACH):
            last = more.end()
        # Start earlier, to take in the header of a class that holds the function.
        start = max(end, text.rfind(b"\n", 0, max(0, first.start() - _REACH // 2)) + 1)
        number += text.count(b"\n", end, start)
        end = text.find(b"\n", last + _REACH) + 1 or len(text)
        yield number, text[start:end]
        number += text.count(b"\n", start, end)


def looks_like_python(text: str) -> bool:
    """Tell whether `text` is code that could have sites, not prose that mentions a function."""
    functions, branches = len(HEADER.findall(text)), len(_BRANCH.findall(text))
    return functions > 0 and branches > 1 and functions + branches >= _FEWEST_STATEMENTS
