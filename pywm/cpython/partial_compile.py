"""Compiling as much as possible of untrusted source, which may be broken. Nothing is run.

Leaked source is often cut off, or garbled by a decompiler. If the whole text does not compile, each
function is cut out by its indentation and compiled alone. Start with `salvage`.

`untrusted_source.py` also runs this file as a script, so this file imports nothing from pywm.
"""

import __future__

import marshal
import re
import sys
import warnings
from types import CodeType

_DEFINITION = re.compile(r"[ \t]*+(?:async +)?def[ \t]")
"""A regex for a line that starts a `def`."""
_CLASS = re.compile(r"[ \t]*+class +(\w+) ?[(\[:]")
"""A regex for a line that starts a `class`. Group 1 is the class's name."""
_STRING_OR_COMMENT = re.compile(r"""\"\"\"|'''|"(?:[^"\\]|\\.)*+"?|'(?:[^'\\]|\\.)*+'?|#.*""")
"""A regex for opening triple quotes, a one-line string that may be unclosed, or a comment."""
# These regexes match the rest of a triple-quoted string. They use an atomic group, since Python
# 3.11.2 mishandles a lookahead in a possessive one.
_REST_OF_STRING = {
    quotes: re.compile(rf"(?>(?:\\.|(?!{quotes}).)*){quotes}") for quotes in ('"""', "'''")
}
_TYPOGRAPHY = str.maketrans("\u2018\u2019\u201c\u201d", "''\"\"")
"""A table that turns curly quotation marks into straight ones."""
_PASSES = 8
"""The most text that is compiled in parts, as a multiple of the whole text's length.

A line can be compiled several times, since the functions inside a broken one are tried too.
"""

Salvaged = tuple[list[tuple[CodeType, int]], int, bool]
"""The result of `salvage`. It is an ordinary tuple, so that it can be marshalled.

- Each code object that compiled, with the number to add to its line numbers.
- The number of functions that did not compile.
- True if some functions were not tried.
"""


def salvage(text: str, *, in_parts: bool) -> Salvaged:
    """Compile the whole text. If that fails and `in_parts` is true, compile each function alone."""
    if module := _compile(text):
        return [(module, 0)], 0, False
    return _salvage_functions(text) if in_parts else ([], 0, False)


def _salvage_functions(text: str) -> Salvaged:
    flags = __future__.annotations.compiler_flag if "__ import annotations" in text else 0
    lines = text.split("\n")
    codes: list[tuple[CodeType, int]] = []
    broken, done, allowance = 0, 0, _PASSES * len(text)
    classes: list[tuple[int, str]] = []  # The indent and name of each class around this line.
    for start, line in enumerate(lines):
        new_class = _CLASS.match(line)
        if start < done or not (new_class or _DEFINITION.match(line)):
            continue
        while classes and classes[-1][0] >= _indent(line):
            classes.pop()
        if new_class:
            classes.append((_indent(line), new_class[1]))
            continue
        if allowance <= 0:
            return codes, broken, True
        own = _block(lines, start)
        allowance -= sum(map(len, own)) + len(own)
        if code := _compile_function(own, classes[-1][1] if classes else None, flags):
            codes.append((code, start - 1))
            done = start + len(own)
        else:
            broken += 1
    return codes, broken, False


def _compile_function(lines: list[str], class_name: str | None, flags: int) -> CodeType | None:
    """Compile one function, with a line of context above it. Return None if every attempt fails.

    A method is put into a class of the right name, since that name is part of private attributes
    such as `self.__a`.
    """
    indent = lines[0][: _indent(lines[0])]
    context = f"class {class_name}:" if class_name else "if 1:" if indent else ""
    text = "\n".join([context, *lines])
    # Decompilers often garble a signature, on which no site depends.
    unsigned = "\n".join([context, f"{indent}def f():", *lines[1:]])
    # Blogs and word processors curl quotation marks.
    for attempt in dict.fromkeys([text, text.translate(_TYPOGRAPHY), unsigned]):
        if code := _compile(attempt, flags):
            return code
    return None


def _compile(text: str, flags: int = 0) -> CodeType | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            code: CodeType = compile(text, "", "exec", flags, dont_inherit=True, optimize=0)
            return code
    except (SyntaxError, ValueError, OverflowError, SystemError):
        return None


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def _block(lines: list[str], start: int) -> list[str]:
    """Return line `start`, and the following lines that are indented further or continue a line."""
    indent = _indent(lines[start])
    quotes, brackets, is_continued = "", 0, False
    for end in range(start, len(lines)):
        line = lines[end]
        is_outside = end > start and _indent(line) <= indent and line.lstrip()[:1] not in ("", "#")
        # A bracket that was never closed must not swallow the next function.
        goes_on = quotes or ((brackets > 0 or is_continued) and not _DEFINITION.match(line))
        if is_outside and not goes_on:
            return lines[start:end]
        code, quotes = _outside_strings(line, quotes)
        brackets += sum(map(code.count, "([{")) - sum(map(code.count, ")]}"))
        is_continued = line.endswith("\\")
    return lines[start:]


def _outside_strings(line: str, quotes: str) -> tuple[str, str]:
    """Return a line without its strings and comments, and the triple quotes open at its end.

    `quotes` is the triple quotes that are open at the start of the line, or "".
    """
    code: list[str] = []
    at = 0
    while True:
        if quotes:
            closed = _REST_OF_STRING[quotes].match(line, at)
            if not closed:
                return "".join(code), quotes
            quotes, at = "", closed.end()
        found = _STRING_OR_COMMENT.search(line, at)
        if not found:
            return "".join(code) + line[at:], ""
        code.append(line[at : found.start()])
        quotes, at = found[0] if found[0] in _REST_OF_STRING else "", found.end()


if __name__ == "__main__":
    if sys.platform == "linux":
        import resource

        most = int(sys.argv[1])
        if not 0 <= resource.getrlimit(resource.RLIMIT_AS)[0] <= most:
            resource.setrlimit(resource.RLIMIT_AS, (most, most))
    texts, in_parts = marshal.loads(sys.stdin.buffer.read())
    sys.stdout.buffer.write(marshal.dumps([salvage(text, in_parts=in_parts) for text in texts]))
