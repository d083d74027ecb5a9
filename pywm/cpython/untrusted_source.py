"""Compiling untrusted source, with limits on time and memory.

CPython's compiler has no such limits. Twenty nested `finally` blocks make a million copies of the
innermost block, and several of the compiler's steps are quadratic. So text that could be that
costly is compiled in a separate process, which can be stopped. Start with `read_passages`.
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
"""The most characters that are compiled in this process."""
_HARMLESS_OUTPUT = 1_000_000
"""The most characters that a harmless text may have, once its `finally` blocks are copied."""
_FINALLY = re.compile(r"finally[\s\\]*:")


class Line(NamedTuple):
    """One line of source that was taken from a file."""

    number: int
    """The line's number in that file."""
    text: str


def decode(source: bytes) -> str:
    """Return the text of a file in any encoding, with LF for line ends and spaces for NULs."""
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
    """Return the code objects of a whole module, or an empty list if it does not compile."""
    with _bounded():
        ((modules, _, _),) = _salvage([text], in_parts=False)
        return [pyc.as_read(code) for module, _ in modules for _, code in pyc.walk(module)]


def read_passages(passages: list[list[Line]]) -> tuple[list[Code], int, bool]:
    """Compile as much as possible of some passages, which are stretches of source from one file.

    Return the code objects, the number of functions that did not compile, and whether any functions
    were not tried. Raise `LimitExceeded` if the source is too large or too complex.
    """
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
    """Call `partial_compile.salvage` on each text, in a separate process if it could be costly."""
    if sum(map(len, texts)) > limits.SOURCE_BYTES:
        raise too_large()
    if _is_harmless("".join(texts)):
        with warnings_ignored():
            return [partial_compile.salvage(text, in_parts=in_parts) for text in texts]
    return _salvage_apart(texts, in_parts=in_parts)


def _is_harmless(text: str) -> bool:
    """Tell whether `text` is certainly cheap enough to compile in this process.

    A `finally` block is compiled twice, and once more for each statement that leaves its `try`. The
    estimate assumes the worst, that all such blocks are nested.
    """
    if len(text) > _HARMLESS_LENGTH:
        return False
    copies = 2 + sum(map(text.count, ("return", "break", "continue")))
    return bool(len(text) * copies ** min(len(_FINALLY.findall(text)), 20) <= _HARMLESS_OUTPUT)


def _salvage_apart(texts: list[str], *, in_parts: bool) -> list[Salvaged]:
    """Run `partial_compile.py` on the texts, in a process with limited time and memory."""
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
    """Turn running out of stack or memory in the block into `LimitExceeded`."""
    try:
        yield
    except (RecursionError, MemoryError):
        raise _too_complex() from None


def too_large() -> LimitExceeded:
    """Return the error for source that is above the size limit."""
    return LimitExceeded(
        f"source larger than {limits.SOURCE_BYTES // limits.MIB} MiB; "
        "split it, or leave this file out"
    )


def _too_complex() -> LimitExceeded:
    return LimitExceeded("source too complex to compile; split it, or leave this file out")
