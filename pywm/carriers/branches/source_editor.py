"""Swapping choices in the text of a module, for modules that ship as source.

Each choice becomes one or two *edits*, at the positions that `ast` gives. An edit replaces a
stretch of the old text with a list of parts. A part is either new text or a *span* of the old text.
For example, the edit for `x is None` lists three spans: `None`, ` is ` and `x`. A span may hold
further edits, which is how nested swaps combine.

Comments, encoding, line endings and all other text stay as they are. Start with `Editor.edit`.
"""

import ast
import codecs
import re
import tokenize
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

from pywm.carriers.branches.choices import (
    Choice,
    FunctionNode,
    Operands,
    arms_of,
    is_same_code,
    swapped,
)
from pywm.cpython import pyc

_FILLER = rb"(?:[\s\\)]|#[^\r\n]*)*+"
"""A regex for what can follow an expression or statement before the next keyword or operator.

That is white space, backslashes, closing parentheses and comments.
"""
_COLON = re.compile(_FILLER + rb":")
_ELSE = re.compile(_FILLER + rb"else[\s\\]*:")
_NEXT_WORD = re.compile(_FILLER + rb"(?P<word>is\s+not|not\s+in|is|in|if|else|==|!=)[ \t]*")
"""A regex for the next comparison operator, or the `if` or `else` of a conditional expression."""
_BLANK_LINES = re.compile(rb"(?:[ \t]*(?:\r\n?+|\n)(?=[ \t]*[\r\n]))*")
"""A regex for the blank lines after the end of a line, without the last line break."""
_SPACE = re.compile(rb"[ \t\f]*")
_WORD_EDGES = re.compile(rb"[\w\x80-\xff][\w\x80-\xff'\"]")
"""A regex for two bytes that would join two words, or make a word the prefix of a string."""
_SPANS_LINES = re.compile(rb"'''|\"\"\"|\\[\r\n]")
"""A regex for what lets a string span lines: triple quotes, or a backslash at the end of a line."""
_OPPOSITES = {ast.Is: b"is not", ast.IsNot: b"is", ast.In: b"not in", ast.NotIn: b"in"}
_LOOSER_THAN_NOT = (ast.BoolOp, ast.IfExp, ast.NamedExpr, ast.Lambda)
"""The expressions that need parentheses after `not`."""
_STRINGS = {"Constant", "JoinedStr", "TemplateStr"}


class _Span(NamedTuple):
    """A stretch of the old text. Its offsets count bytes of UTF-8, as `ast` does."""

    start: int
    end: int
    indent: bytes = b""
    """The white space to add to each line that begins in the span."""


class _Edit(NamedTuple):
    """A replacement of the old text from `start` to `end` with `parts`."""

    start: int
    end: int
    parts: Sequence[_Span | bytes]


class Editor:
    """A module's text, which is edited one outermost function at a time."""

    def __init__(self, source: bytes) -> None:
        self._encoding = _encoding_of(source)
        self._text = _recode(source, self._encoding, "utf-8")
        self._lines = self._text.splitlines(keepends=True)
        self._starts = [0, *accumulate(map(len, self._lines))]
        """The offset at which each line starts, and then the length of the text."""
        self._in_strings: set[int] = set()
        """The lines, counted from 0, that begin inside a string and so cannot be indented."""
        self._searched: set[FunctionNode] = set()
        """The functions whose strings have been looked for."""

    def edit(self, function: FunctionNode, choices: Sequence[Choice]) -> bytes | None:
        """Return the text of `function` with `choices` swapped, or None if the edit went wrong.

        The new text is parsed again, and must give the same tree as swapping the choices does.
        """
        self._note_strings(function)
        edits: list[_Edit] = []
        operands: list[_Edit] = []
        for choice in choices:
            if isinstance(choice, Operands):
                operands.append(self._swap_operands(choice.node))
            else:
                edits += self._swap_arms(choice)
        # Outer edits come first. If a `not` and a swap of operands tie, the `not` is the outer one.
        edits = sorted(edits + operands, key=lambda edit: (edit.start, -edit.end))
        text = _join(self._render(self._span_of(function), edits, 0))
        # An indented function parses only inside a block. Two lines in front also keep a comment
        # from being read as the declaration of an encoding.
        head = b"\nif 1:\n" if self._indentation(function) else b"\n\n"
        match pyc.parse(head + text):
            case ast.Module([ast.If(body=[parsed]) | parsed]) if isinstance(parsed, FunctionNode):
                with swapped(choices):
                    return text if is_same_code(parsed.body, function.body) else None
        return None

    def assemble(self, edited: dict[FunctionNode, bytes]) -> bytes:
        """Return the whole module in its own encoding, with each edited function's new text."""
        pieces, done = [], 0
        for function in sorted(edited, key=lambda function: function.lineno):
            span = self._span_of(function)
            pieces += [self._text[done : span.start], edited[function]]
            done = span.end
        return _recode(b"".join([*pieces, self._text[done:]]), "utf-8", self._encoding)

    def has_comment(self, node: ast.If) -> bool:
        """Tell whether the line of `if` or `else` has a comment, such as a pragma."""
        head = self._lines[node.lineno - 1 : max(node.lineno, node.body[0].lineno - 1)]
        gap = self._lines[node.body[-1].end_lineno : node.orelse[0].lineno] if node.orelse else []
        clauses = [*head, *(line for line in gap if line.lstrip().startswith(b"else"))]
        return any(b"#" in line for line in clauses if line.lstrip()[:1] != b"#")

    def _render(self, span: _Span, edits: list[_Edit], first: int) -> Iterator[bytes]:
        """Yield the new text of `span`, applying the edits from index `first` on that lie in it."""
        at = span.start
        while True:
            index = bisect_left(edits, at, first, key=lambda edit: edit.start)
            if index == len(edits) or edits[index].start >= span.end:
                break
            edit = edits[index]
            yield self._indented(_Span(at, edit.start, span.indent))
            for part in edit.parts:
                if isinstance(part, _Span):
                    deeper = part._replace(indent=span.indent + part.indent)
                    yield from self._render(deeper, edits, index + 1)
                else:
                    yield re.sub(rb"\r\n?|\n", rb"\g<0>" + span.indent, part)
            at = edit.end
        yield self._indented(span._replace(start=at))

    def _indented(self, span: _Span) -> bytes:
        """Return the text of `span` with its indent added, except in empty lines and strings."""
        if not span.indent:
            return self._text[span.start : span.end]
        pieces, at = [], span.start
        for line in range(bisect_right(self._starts, at), bisect_right(self._starts, span.end)):
            if line < len(self._lines) and self._lines[line].strip():
                if line in self._in_strings:
                    continue
                # Python counts indentation from the last form feed.
                cut = self._starts[line] + _match(_SPACE, self._lines[line], 0)[0].rfind(b"\f") + 1
                pieces += [self._text[at:cut], span.indent]
                at = cut
        return b"".join([*pieces, self._text[at : span.end]])

    def _swap_operands(self, node: ast.Compare) -> _Edit:
        start, end = self._start(node), self._end(node)
        left_end, right_start = self._around_word(self._end(node.left))
        parts = _Span(right_start, end), _Span(left_end, right_start), _Span(start, left_end)
        return _Edit(start, end, parts)

    def _swap_arms(self, choice: Choice) -> list[_Edit]:
        """Return two edits: one exchanges the arms, and the other negates the test."""
        node = choice.node
        if isinstance(node, ast.IfExp):
            start, end = self._start(node), self._end(node)
            body_end, test_start = self._around_word(self._end(node.body))
            _, other_start = self._around_word(self._end(node.test))
            parts = _Span(other_start, end), _Span(body_end, other_start), _Span(start, body_end)
            return [_Edit(start, end, parts), self._negate(node.test, test_start)]
        assert isinstance(node, ast.If)
        keyword_end = self._text.index(b"if", self._start(node)) + len(b"if")
        test_start = _match(_SPACE, self._text, keyword_end).end()
        return [self._swap_blocks(node, choice), self._negate(node.test, test_start)]

    def _swap_blocks(self, node: ast.If, choice: Choice) -> _Edit:
        """Return the edit that exchanges the two blocks of an `if` statement.

        A block runs from just after a colon to just before a line break.
        """
        margin, (_, others) = self._indentation(node), arms_of(choice)
        colon = _match(_COLON, self._text, self._end(node.test)).end()
        body = _Span(colon, self._block_end(node.body, len(margin) + 1))
        end = self._block_end(others, len(margin) + (1 if node.orelse else 0))
        if node.orelse and (word := _ELSE.match(self._text, body.end)):
            return _Edit(colon, end, [_Span(word.end(), end), _Span(body.end, word.end()), body])

        # There is no `else:`. The `elif`, or the code after an early exit, becomes the first arm.
        step = self._indentation(node.body[0])[len(margin) :]
        step = b"\t" if b"\t" in margin + step else step or b"    "
        start = _match(_BLANK_LINES, self._text, body.end).end()
        moved: list[_Span | bytes] = [_Span(start, end, step)]
        if node.orelse:
            at = self._start(others[0])
            moved = [_Span(start, at, step), b"if", _Span(at + len(b"elif"), end, step)]
        line = self._lines[node.lineno - 1]
        line_break = line[len(line.rstrip(b"\r\n")) :]
        return _Edit(colon, end, [*moved, line_break + margin + b"else:", body])

    def _negate(self, test: ast.expr, outer_start: int) -> _Edit:
        """Return the edit that negates `test` as a person would.

        `not x` becomes `x`, and `x is y` becomes `x is not y`. But `==` does not become `!=`, which
        can call another method. `outer_start` is the offset before any parentheses around the test.
        """
        start, end = self._start(test), self._end(test)
        match test:
            case ast.UnaryOp(ast.Not(), operand):
                is_loose = isinstance(operand, ast.BoolOp | ast.Compare)
                if is_loose and test.lineno == test.end_lineno:
                    return _Edit(start, end, [_Span(self._start(operand), self._end(operand))])
                return _Edit(start, _match(_SPACE, self._text, start + len(b"not")).end(), [])
            case ast.Compare(left, [operator]) if type(operator) in _OPPOSITES:
                if found := _NEXT_WORD.match(self._text, self._end(left)):
                    return _Edit(*found.span("word"), [_OPPOSITES[type(operator)]])
        if isinstance(test, _LOOSER_THAN_NOT) and b"(" not in self._text[outer_start:start]:
            return _Edit(start, end, [b"not (", _Span(start, end), b")"])
        return _Edit(outer_start, end, [b"not ", _Span(outer_start, end)])

    def _around_word(self, after: int) -> tuple[int, int]:
        """Return the end of the operand before the next operator, and the start of the one after.

        The search for the operator starts at the offset `after`. Operands include their
        parentheses.
        """
        found = _match(_NEXT_WORD, self._text, after)
        before = self._text[after : found.start("word")].rstrip()
        return after + len(before), found.end()

    def _block_end(self, block: list[ast.stmt], least_indent: int) -> int:
        """Return the end of the block's last line, or of the comments that are indented with it."""
        last = (block[-1].end_lineno or 0) - 1
        for line in range(last + 1, len(self._lines)):
            text = self._lines[line]
            if text.lstrip().startswith(b"#") and text.index(b"#") >= least_indent:
                last = line
            elif text.strip():
                break
        return self._starts[last] + len(self._lines[last].rstrip(b"\r\n"))

    def _span_of(self, function: FunctionNode) -> _Span:
        return _Span(self._starts[function.lineno - 1], self._block_end([function], 1))

    def _indentation(self, node: ast.stmt) -> bytes:
        return _match(_SPACE, self._lines[node.lineno - 1], 0)[0].rpartition(b"\f")[2]

    def _note_strings(self, function: FunctionNode) -> None:
        """Add the lines of `function` that begin inside a string to `_in_strings`."""
        if function in self._searched:
            return
        self._searched.add(function)
        for statement in function.body:
            for node in ast.walk(statement) if self._may_span_lines(statement) else ():
                is_string = type(node).__name__ in _STRINGS
                if is_string and isinstance(node, ast.expr) and self._may_span_lines(node):
                    self._in_strings.update(range(node.lineno, node.end_lineno or 0))

    def _may_span_lines(self, node: ast.expr | ast.stmt) -> bool:
        """Tell whether a single string literal in `node` may span lines.

        Adjacent literals on several lines do not count, since they can be indented safely.
        """
        first = (getattr(node, "decorator_list", None) or [node])[0]
        return bool(_SPANS_LINES.search(self._text, self._start(first), self._end(node)))

    def _start(self, node: ast.expr | ast.stmt) -> int:
        return self._starts[node.lineno - 1] + node.col_offset

    def _end(self, node: ast.expr | ast.stmt) -> int:
        return self._starts[(node.end_lineno or 0) - 1] + (node.end_col_offset or 0)


def _encoding_of(source: bytes) -> str:
    """Return the encoding in which Python would read `source`."""
    # `tokenize` takes only LF for the end of a line, and fails on stray bytes that Python allows.
    if source.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    head = [line.decode("ascii", "ignore").encode() + b"\n" for line in source.splitlines()[:2]]
    return tokenize.detect_encoding(iter(head).__next__)[0]


def _recode(text: bytes, old: str, new: str) -> bytes:
    return text.decode(old, "surrogateescape").encode(new, "surrogateescape")


def _match(pattern: re.Pattern[bytes], text: bytes, at: int) -> re.Match[bytes]:
    """Return the match of a pattern that Python's grammar guarantees at `at`."""
    found = pattern.match(text, at)
    assert found
    return found


def _join(pieces: Iterator[bytes]) -> bytes:
    """Join stretches of text, with a space wherever two words would run together.

    Without the space, swapping the operands in `if(a)==1` would give `if1==(a)`.
    """
    text = bytearray()
    for piece in pieces:
        if _WORD_EDGES.fullmatch(text[-1:] + piece[:1]):
            text += b" "
        text += piece
    return bytes(text)
