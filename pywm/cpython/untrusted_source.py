"""Compiling a stranger's source within bounds.

The compiler has none of its own. Twenty nested `finally` blocks make a million copies of the
innermost, and several of its steps are quadratic. Text that could do such things is compiled in a
process that can be stopped.
"""

import marshal
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import decode_source
from types import CodeType
from typing import NamedTuple

from pywm.base import limits
from pywm.base.errors import LimitExceeded
from pywm.base.text import decode_unicode
from pywm.base.warning_filters import warnings_ignored
from pywm.cpython import locations, partial_compile, pyc
from pywm.cpython.partial_compile import Salvaged
from pywm.cpython.reader import Code

_HARMLESS_LENGTH = 150_000
_HARMLESS_OUTPUT = 1_000_000
_FINALLY = re.compile(r"finally[\s\\]*:")


class Line(NamedTuple):
    number: int
    """Of the line of the file that the text came from."""
    text: str


def decode(source: bytes) -> str:
    """Return the text of a file in any encoding, with plain line ends."""
    try:
        text = decode_unicode(source)
    except ValueError:
        try:
            # A cut can fall in the middle of a character of UTF-16.
            text = decode_unicode(source[:-1]) if b"\0" in source else decode_source(source)
        except (SyntaxError, ValueError, LookupError):
            text = source.decode("latin-1")
    return re.sub("\r\n?", "\n", text).replace("\0", " ")


def read_module(text: str) -> list[Code]:
    """Return the code of a whole module, or nothing if it does not compile."""
    with _bounded():
        ((modules, _, _),) = _salvage([text], in_parts=False)
        return [pyc.as_read(code) for module, _ in modules for _, code in pyc.walk(module)]


def read_passages(passages: list[list[Line]]) -> tuple[list[Code], int, bool]:
    """Return all the code that compiles, how many functions do not, and if any went untried."""
    texts = ["\n".join(line.text for line in passage) for passage in passages]
    codes, all_broken, any_untried = [], 0, False
    with _bounded():
        salvaged = _salvage(texts, in_parts=True)
        for lines, (parts, broken, has_untried) in zip(passages, salvaged, strict=True):
            all_broken += broken
            any_untried |= has_untried
            for part, shift in parts:
                codes += [_renumbered(code, lines, shift) for _, code in pyc.walk(part)]
    return codes, all_broken, any_untried


def _renumbered(code: CodeType, lines: list[Line], shift: int) -> Code:
    """Return `code` with the numbers that its lines have in the file."""

    def number(line: int) -> int:
        return lines[min(max(line + shift, 1), len(lines)) - 1].number

    runs = []
    for start, end, line in code.co_lines():
        position = (number(line), number(line), None, None) if line else locations.NOWHERE
        runs.append(((end - start) // 2, position))
    first = number(code.co_firstlineno)
    return pyc.as_read(code)._replace(first_line=first, line_table=locations.encode(runs, first))


def _salvage(texts: list[str], *, in_parts: bool) -> list[Salvaged]:
    if sum(map(len, texts)) > limits.SOURCE_BYTES:
        raise too_large()
    if _is_harmless("".join(texts)):
        with warnings_ignored():
            return [partial_compile.salvage(text, in_parts=in_parts) for text in texts]
    return _salvage_apart(texts, in_parts=in_parts)


def _is_harmless(text: str) -> bool:
    """A `finally` block is compiled twice, and again for each statement that leaves its `try`."""
    if len(text) > _HARMLESS_LENGTH:
        return False
    copies = 2 + sum(map(text.count, ("return", "break", "continue")))
    return bool(len(text) * copies ** min(len(_FINALLY.findall(text)), 20) <= _HARMLESS_OUTPUT)


def _salvage_apart(texts: list[str], *, in_parts: bool) -> list[Salvaged]:
    import subprocess

    try:
        done = subprocess.run(
            [sys.executable, "-I", "-S", partial_compile.__file__, str(limits.COMPILER_BYTES)],
            input=marshal.dumps((texts, in_parts)),
            capture_output=True,
            check=True,
            timeout=limits.compiler_seconds(sum(map(len, texts))),
        )
    except subprocess.SubprocessError:
        raise _too_complex() from None
    if len(done.stdout) > limits.MODULE_BYTES:
        raise _too_complex()
    salvaged: list[Salvaged] = marshal.loads(done.stdout)
    return salvaged


@contextmanager
def _bounded() -> Iterator[None]:
    try:
        yield
    except (RecursionError, MemoryError):
        raise _too_complex() from None


def too_large() -> LimitExceeded:
    return LimitExceeded(
        f"source larger than {limits.SOURCE_BYTES // limits.MIB} MiB; "
        "split it, or leave this file out"
    )


def _too_complex() -> LimitExceeded:
    return LimitExceeded("source too complex to compile; split it, or leave this file out")
