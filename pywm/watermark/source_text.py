"""Compiling the Python in a source file or a document, so that its sites can be read.

A text that compiles as a whole is one module. Any other text is cut into passages of Python, and
their functions are compiled one by one.
"""

from collections.abc import Iterator
from typing import NamedTuple

from pywm.base import limits
from pywm.containers.unpacking import Source
from pywm.containers.unpacking.documents import layers, signs
from pywm.cpython import untrusted_source
from pywm.cpython.reader import Code
from pywm.cpython.untrusted_source import Line

NOTHING_COMPILES = (
    "looks like Python, but does not compile; mend its indentation and line breaks, or get the "
    "file that it was copied from"
)
UNTRIED = "too many of its functions are broken to try the rest; split it and search again"
_LONGEST_FUNCTION = 10_000
"""A document is taken for prose if it has more than this many characters for each `def`."""


class Reading(NamedTuple):
    """The code that could be compiled from one text."""

    location: str
    codes: list[Code]
    broken: int = 0
    """The number of functions that do not compile."""
    is_garbled: bool = False
    """True if the text looks like Python, but few of its functions compile."""
    has_untried: bool = False
    """True if the limit on work left functions out."""


def read_source(source: Source) -> Iterator[Reading]:
    """Yield the code in `source`. If it holds a diff, also yield the code that the diff removes."""
    if len(source.data) > limits.SOURCE_BYTES and not source.is_document:
        raise untrusted_source.too_large()
    text = untrusted_source.decode(source.data)
    # Trying to compile a long text takes a process of its own, which prose is not worth.
    is_prose = source.is_document and len(text) > _LONGEST_FUNCTION * (1 + text.count("def "))
    could_be_module = len(text) <= limits.SOURCE_BYTES and not is_prose
    module = untrusted_source.read_module(text) if could_be_module else []
    # A notebook compiles too, as one large dictionary.
    if module and (module[0].names or len(module) > 1) and not text.lstrip().startswith(("{", "[")):
        yield Reading(source.location, module)
        return
    passages = list(layers.passages(text))
    kept = [_trimmed(passage.lines) for passage in passages if not passage.is_removed]
    removed = [_trimmed(passage.lines) for passage in passages if passage.is_removed]
    if not (passages or source.is_document or module):
        # A decompiler can garble every signature, and leave no sign of Python.
        kept = [[Line(number, line) for number, line in enumerate(text.split("\n"), start=1)]]
    reading = _read(source.location, kept) if kept else Reading(source.location, module)
    if not (removed or any(code.is_function for code in reading.codes)):
        # If the document's format was misread, the passages may hold no Python although the text
        # does.
        reading = reading._replace(is_garbled=reading.is_garbled or signs.looks_like_python(text))
    yield reading
    if removed:
        yield _read(f"{source.location}!removed", removed)


def _read(location: str, passages: list[list[Line]]) -> Reading:
    codes, broken, has_untried = untrusted_source.read_passages(passages)
    text = "\n".join(line.text for passage in passages for line in passage)
    compiled = sum(code.is_function for code in codes)
    is_garbled = 2 * compiled < len(signs.HEADER.findall(text)) and signs.looks_like_python(text)
    return Reading(location, codes, broken, is_garbled, has_untried)


def _trimmed(lines: list[Line]) -> list[Line]:
    """Cut a long text, such as a log, down to the stretches that begin with a function or class."""
    if sum(len(line.text) + 1 for line in lines) <= limits.SOURCE_BYTES:
        return lines
    kept, is_inside = [], False
    for line in lines:
        starts = "def " in line.text or line.text.startswith("class ")
        if starts or is_inside:
            kept.append(line)
        is_inside = starts or (is_inside and line.text[:1] in " \t#)")
    return kept
