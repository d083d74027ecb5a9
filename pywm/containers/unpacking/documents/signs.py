"""Quick tests of whether a text holds Python. Only functions have sites, so they look for `def`."""

import re
from collections.abc import Iterator

# `def f(a, b=(1, 2)):` or `def f() -> `, but not Ruby's `def f(a)`, Scala's `def f(): Int =`
# or Vim's `def F(): string`.
_HEADER = (
    r"(?:\s|\\t)++\w++ ?(?:\[[^\[\]]*+\])?\((?:[^()]++|\((?:[^()]++|\([^()]*+\))*+\))*+\)"
    r"(?: ?-(?:>|&(?:amp;)?gt;)|:(?! ?[A-Z(\[]| (?!pass|return|raise|yield)[a-z]++(?:\r?\n|<| #)))"
)
# What follows `def` once it is coloured, or its space is escaped or does not break.
_MARKUP = (
    r" ?</\w++>(?:<[^<>]{1,300}+>|&#?\w++;|[\s\xc2\xa0]){0,20}+\w++ ?[<(\[&]"
    r"| ?(?:\\u003[cC]/|<\\/|\x1b\[)|&(?:nbsp|#160|#x[aA]0|#32);|=20|=C2|\\u00[aA]0"
    r"|\xc2?\xa0|\xe2\x80[\x80-\x8a\xaf]| \w++ ?(?:<(?:/|span)|&#40;|\\u0028)"
)
# A pattern that begins with its literal is searched for several times faster.
_DEF = r"def(?:(?<![\w#@.-]def)|(?<=\\[nt]def)|(?<=[\dm]def)(?<![a-zA-Z].def)|(?<=[.-]def))"
_SIGN = re.compile(rf"{_DEF}(?:{_HEADER}|{_MARKUP})".encode())
HEADER = re.compile(_DEF + _HEADER)
# In prose, `if` follows a word, and a colon after a space opens a role such as :func:.
_BRANCH = re.compile(
    r"if (?:(?<!\wif )(?<![a-z,] if )|(?<=elif |\\[nt]if )|(?<=\dif ))[^\n:]{1,200}(?<! ):"
)
_BLOCK_OR_MARKUP = rb"if(?: [^\n]{1,200}:[\r\n\\<]| ?</|\x1b|&nbsp;|\xc2\xa0)"
_MORE_CODE = re.compile(_SIGN.pattern + b"|" + _BLOCK_OR_MARKUP)
_FEWEST_STATEMENTS = 4
_REACH = 32_000
"""Bytes of a function between one branch and the next, with any markup."""


def may_hold_python(text: bytes) -> bool:
    return bool(_SIGN.search(text))


def stretches(text: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the runs of lines in which functions could be, each with the number of its first."""
    end, number = 0, 1
    while first := _SIGN.search(text, end):
        last = first.end()
        while more := _MORE_CODE.search(text, last, last + _REACH):
            last = more.end()
        # Its class is further up.
        start = max(end, text.rfind(b"\n", 0, max(0, first.start() - _REACH // 2)) + 1)
        number += text.count(b"\n", end, start)
        end = text.find(b"\n", last + _REACH) + 1 or len(text)
        yield number, text[start:end]
        number += text.count(b"\n", start, end)


def looks_like_python(text: str) -> bool:
    """Tell code that could have sites from prose that mentions a function or two."""
    functions, branches = len(HEADER.findall(text)), len(_BRANCH.findall(text))
    return functions > 0 and branches > 1 and functions + branches >= _FEWEST_STATEMENTS
