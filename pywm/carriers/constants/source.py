"""Putting blanks into Python or Cython source.

A module gets one statement, which holds all its blanks and has no effect. The statement goes onto
an existing line or at the end of the file, so that no line number changes:

    import os; ("pywm-blank-...").__sizeof__()
"""

import re
import tokenize
from collections.abc import Iterator
from itertools import takewhile
from tokenize import TokenInfo

from pywm.base.errors import InputError
from pywm.carriers.constants import strings

_CLAUSES = {"elif", "else", "except", "finally", "ELIF", "ELSE"}
"""The words that continue a compound statement. Those in capitals are Cython's."""
_NO_CODE = {tokenize.COMMENT, tokenize.NL, tokenize.ENDMARKER}
_LONGEST_LINE = 5_000
"""The search for a place stops at a longer line than this.

The tokenizer of early 3.12 copies the whole line for each token in it.
"""


def with_blanks(name: str, source: bytes) -> bytes:
    """Return the source of the module `name` with blanks added, unless it has some already."""
    if strings.has_blanks(source):
        return source
    # This call has no effect, and yet every compiler keeps it.
    # Without the brackets, Cython would take the start of a first statement for a docstring.
    statement = f'("{strings.blanks_for(name, source)}").__sizeof__()'
    lines = source.splitlines(keepends=True)
    try:
        encoding, _ = tokenize.detect_encoding(iter(lines).__next__)
        text = [line.decode(encoding).rstrip("\r\n") + "\n" for line in lines]
        place = _find_place(text)
    except (SyntaxError, tokenize.TokenError, LookupError, UnicodeError) as error:
        raise InputError(f"not valid source ({error.args[0]})") from None
    if place is None:
        return _appended(source, lines, statement.encode())
    row, column, pattern = place
    # The encoding of a file with a byte-order mark would write another before each line.
    start = len(text[row][:column].encode(encoding.removesuffix("-sig")))
    if row == 0 and encoding.endswith("-sig"):
        start += len("".encode(encoding))
    lines[row] = lines[row][:start] + pattern.format(statement).encode() + lines[row][start:]
    return b"".join(lines)


def is_as_prepared(name: str, data: bytes) -> bool:
    """Tell whether `data` is what `with_blanks` made of some source, and was not edited since."""
    statement = re.search(rb'\("pywm-blank-[^"]*"\)\.__sizeof__\(\)', data)
    if not statement:
        return False
    # Try each way in which the statement can have been added. The tag is a digest of the original
    # source, so it matches only if taking the statement out restores that source.
    for added in (b"; %s", b"%s", b"%s; ", b"%s\n", b"\n%s\n", b"%s\r\n", b"\r\n%s\r\n"):
        source = data.replace(added % statement[0], b"")
        if strings.blanks_for(name, source).encode() in statement[0]:
            return True
    return False


def _find_place(lines: list[str]) -> tuple[int, int, str] | None:
    """Return the row and column of the first place for the statement, and a template for it.

    The template, such as "; {}", joins the statement to the code that is there. None means that the
    statement has to go at the end of the file. An early place is better, because compilers drop
    what follows a `raise` or a test of the platform.
    """
    previous = ""
    for tokens in _top_level_lines(lines):
        first, words = tokens[0], [token.string for token in tokens]
        row = first.start[0] - 1
        may_be_docstring = not previous and not (words[0].isidentifier() or words[0] == "@")
        continues = previous == "@" or (words[0] in _CLAUSES)
        previous = words[0]
        if may_be_docstring or continues or words[:2] == ["from", "__future__"]:
            continue
        if words[0] in ("import", "from") and "cimport" not in words:
            end_row, end_column = tokens[words.index(";") - 1 if ";" in words else -1].end
            return end_row - 1, end_column, "; {}"
        # After a backslash, an empty line is the end of the statement before.
        is_continued = row > 1 and lines[row - 2].endswith("\\\n")
        if row and not lines[row - 1].strip() and not is_continued:
            return row - 1, 0, "{}"
        if words[0] in ("raise", "assert"):
            return row, first.start[1], "{}; "
    return None


def _top_level_lines(lines: list[str]) -> Iterator[list[TokenInfo]]:
    """Yield the tokens of each logical line that is not indented. `ast` cannot parse Cython."""
    tokens: list[TokenInfo] = []
    depth = 0
    for token in _tokens(lines):
        if token.type in (tokenize.INDENT, tokenize.DEDENT):
            depth += 1 if token.type == tokenize.INDENT else -1
        elif token.type == tokenize.NEWLINE:
            if tokens and not depth:
                yield tokens
            tokens = []
        elif token.type not in _NO_CODE:
            tokens.append(token)


def _tokens(lines: list[str]) -> Iterator[TokenInfo]:
    """Yield the tokens before the first very long line, without their copies of the line."""
    short = list(takewhile(lambda line: len(line) <= _LONGEST_LINE, lines))
    try:
        for token in tokenize.generate_tokens(iter(short).__next__):
            yield token._replace(line="")
    except tokenize.TokenError:
        if len(short) == len(lines):  # Otherwise the cut may have fallen inside a statement.
            raise


def _appended(source: bytes, lines: list[bytes], statement: bytes) -> bytes:
    newline = b"\r\n" if b"\r\n" in source else b"\n"
    is_open = bool(lines) and not source.endswith((b"\n", b"\r"))
    return source + (newline if is_open else b"") + statement + newline
