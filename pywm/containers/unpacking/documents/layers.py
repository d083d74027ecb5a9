"""Taking one wrapping after another off a text, until only code and prose are left.

Start with `passages`. Take a numbered listing that was quoted in a mail:

    > 1  def f(x):
    > 2      return x

The first round takes off the quoting, and the second the numbers. The third finds no wrapping, so
the two lines are yielded as a passage. Each line keeps its number in the original document.

Prose and indentation can stay, since the compiler is given one function at a time. For that reason
reStructuredText, and code that is merely indented, need no reader.
"""

import html
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from html.parser import HTMLParser
from typing import NamedTuple

from pywm.base import limits
from pywm.base.errors import LimitExceeded
from pywm.base.warning_filters import warnings_ignored
from pywm.containers.unpacking.documents import margins, signs
from pywm.cpython.untrusted_source import Line

# Characters that stand for a space. The last is the vertical bar that terminals draw for frames and
# indentation guides.
_SPACES = re.compile("[\xa0\u2000-\u200a\u202f\u3000\u2502]")
# Text to delete: invisible characters, a terminal's colours, a forum's tags, Sphinx's links and a
# chat's fences. Each alternative begins with a literal, which makes the search several times
# faster.
_DECORATION = re.compile(
    r"\u200b|\ufeff|\r|\x1b\[[\d;]*[mK]|\[/?(?:code|CODE)(?:=\w+)?\](?:$|(?=def |class ))"
    r"|\[docs\](?<=^\[docs\])|```(?:(?<=[^`\s]```)$|(?=def |class ))"
)
_JSON = re.compile(r'[\s\[]*+(?:\{\s*+"|\[\s*+"|"[^"\n]*+\\n)')
"""The start of JSON: an object, a list of strings, or a string with an escaped newline."""
_ESCAPED_CODE = re.compile(
    r'\\n(?: |\\t)*+def \w|\):(?:\\r)?\\n(?: |\\t|",?$)|"rawLines":', re.MULTILINE
)
"""Signs of code inside a string, where each newline is an escape. `rawLines` is GitHub's key."""
_UNESCAPED_CODE = re.compile(r"^[ \t]*+(?:async )?def \w++\([^\"\n]*+$", re.MULTILINE)
"""A `def` at the start of a line with no double quote. Such code is not inside a JSON string."""
_STRING = re.compile(r""""(?:[^"\\]++|\\.)*+"?|\B'(?:[^'\\]++|\\.)*+'?""")
"""A string in double or single quotes. The closing quote may have been cut off."""
_ENTITY = re.compile(r"&(?:quot|#34|#39|#x27);|\) -&gt; ")
"""An HTML entity for a quote, or the escaped arrow of a return annotation."""
_DOUBLED_QUOTES = re.compile(r'""(?:""""|(?<!""")\w)')
"""Quotes as CSV doubles them: six in a row for a docstring, or two before a word."""
_WHOLE_PAGE = re.compile(r"\s*+<(?:!doctype|html|\?xml|!--)", re.IGNORECASE)
_MARKUP = re.compile(
    r"\A\s*+<[a-z]|^<pre\b|def ?</|def&nbsp;|<(?:pre|code|br ?/?)>(?:&nbsp;| )*+def |\):<br",
    re.IGNORECASE | re.MULTILINE,
)
"""Signs of HTML in a fragment of a page: a tag at the start, or markup next to a `def`."""
_LINE_LENGTH = 32
"""Against `limits.DOCUMENT_LINES`, a long line counts once more for every this many characters."""
_FENCE = re.compile(r"^ {0,8}(?:```|~~~(?!~))", re.MULTILINE)

# The tags that end a line. Highlighters put each line of code in any of these. The names with a
# colon come from office files.
_BREAKS = {"br", "dd", "div", "li", "p", "pre", "script", "style", "td", "textarea", "th", "tr"}
_BREAKS |= {"blockquote", "h1", "h2", "h3", "h4", "table", "title", "w:br", "w:p", "text:p"}


class Passage(NamedTuple):
    """Lines of a document that belong together, such as one block of code."""

    lines: list[Line]
    is_removed: bool = False
    """True for the old side of a diff, which must not be scored together with the new side."""


def passages(text: str) -> Iterator[Passage]:
    """Yield the parts of a document that could define functions, without their wrappings.

    Raise `LimitExceeded` if the document has too many lines or too many wrappings.
    """
    allowance = limits.DOCUMENT_LINES
    lines: list[Line] = []
    for first, stretch in signs.stretches(text.encode(errors="replace")):
        allowance -= stretch.count(b"\n")
        if allowance < 0:
            raise _too_long()
        for number, line in enumerate(stretch.decode().removesuffix("\n").split("\n"), first):
            lines.append(Line(number, line))
    pending = [(Passage(lines), 0)]
    while pending:
        passage, depth = pending.pop()
        allowance -= sum(1 + len(line.text) // _LINE_LENGTH for line in passage.lines)
        if allowance < 0 or depth > limits.DOCUMENT_LAYERS:
            raise _too_long()
        lines = margins.without_lone_numbers([_undecorated(line) for line in passage.lines])
        text = "\n".join(line.text for line in lines)
        if not signs.may_hold_python(text.encode(errors="replace")):
            continue
        inner = _unwrap(lines, text)
        if inner is None:
            yield Passage(lines, passage.is_removed)
            continue
        for part in reversed(inner):
            pending.append((Passage(part.lines, part.is_removed or passage.is_removed), depth + 1))


def _too_long() -> LimitExceeded:
    return LimitExceeded("too many lines or wrappings around its Python; save the code as a file")


def _undecorated(line: Line) -> Line:
    """Return a line with its unusual spaces made ordinary, and its decoration deleted."""
    text = line.text.replace("\xc2\xa0", " ")  # A no-break space, read in the wrong encoding.
    return Line(line.number, _DECORATION.sub("", _SPACES.sub(" ", text)))


def _unwrap(lines: list[Line], text: str) -> list[Passage] | None:
    """Return the passages inside the outermost wrapping, or None if there is no wrapping.

    `text` is `lines` joined. Wrappings with clear signs are tried first, and guesses last.
    """
    if _JSON.match(text) and not _UNESCAPED_CODE.search(text):
        return [Passage(part) for part in _strings(lines)]
    if _WHOLE_PAGE.match(text) and not _FENCE.search(text):
        return _page(lines)
    if _FENCE.search(text) and (blocks := _markdown(lines, text)):
        return [Passage(block) for block in blocks]
    if text.lstrip().startswith("<") and _MARKUP.match(text):
        return _page(lines)
    if (bare := margins.without_margin(lines)) != lines:
        return [Passage(bare)]
    if sides := margins.sides_of_diff(lines, text):
        return [Passage(sides[0]), Passage(sides[1], is_removed=True)]
    if _ESCAPED_CODE.search(text) and not _UNESCAPED_CODE.search(text):
        return [Passage(part) for part in _strings(lines)]
    if _MARKUP.search(text) and (parts := _page(lines)):
        return parts
    for mend in (margins.without_other_margin, _unescaped, margins.rejoined):
        if (mended := mend(lines)) != lines:
            return [Passage(mended)]
    return None


def _unescaped(lines: list[Line]) -> list[Line]:
    """Undo HTML entities outside a page, or CSV's doubled quotes, if most quotes are escaped."""
    text = "\n".join(line.text for line in lines)
    if len(_ENTITY.findall(text)) > text.count('"') // 2:
        return [Line(number, html.unescape(line)) for number, line in lines]
    if len(_DOUBLED_QUOTES.findall(text)) > text.replace('""', "").count('"') // 2:
        return [Line(number, line.replace('""', '"')) for number, line in lines]
    return lines


def _markdown(lines: list[Line], text: str) -> list[list[Line]]:
    """Return each fenced block and each stretch between them, or nothing if there is no block."""
    from markdown_it import MarkdownIt

    parts, end = [], 0
    for token in MarkdownIt().disable(["inline", "reference"]).parse(text):
        if token.type == "fence" and token.map:
            start = token.map[0]
            code = zip(lines[start + 1 : token.map[1]], token.content.split("\n"), strict=False)
            parts += [lines[end:start], [Line(line.number, content) for line, content in code]]
            end = token.map[1]
    return [*parts, lines[end:]] if parts else []


def _strings(lines: list[Line]) -> Iterator[list[Line]]:
    """Yield the strings of a notebook or any other JSON, even if it is cut off or in a script.

    Strings with only commas between them are the lines of one text, as in a notebook's cell.
    """
    part: list[Line] = []
    for number, text in lines:
        end = 0
        for string in _STRING.finditer(text):
            if text[end : string.start()].strip(", \t"):
                yield part
                part = []
            end = string.end()
            with suppress(ValueError):
                value = _value(string[0])
                if value.count("\n") + len(part) > limits.DOCUMENT_LINES:
                    raise _too_long()
                part += [Line(number, line) for line in value.removesuffix("\n").split("\n")]
        if text[end:].strip(", \t"):
            yield part
            part = []
    yield part


def _value(string: str) -> str:
    """Decode a JSON string, or a string in single quotes as Python's logs show it."""
    if string.startswith("'"):
        escaped = string[1:].removesuffix("'").encode("latin-1", "backslashreplace")
        with warnings_ignored():  # About unknown escapes.
            return escaped.decode("unicode_escape")
    return str(json.loads(string, strict=False))


def _page(lines: list[Line]) -> list[Passage] | None:
    """Return the text that a page shows, then its scripts, and then any part that was not parsed.

    Some sites keep a file's text in a script. Return None if parsing took nothing off.
    """
    page = _PageParser(lines)
    # The parser fails an assertion on some bad declarations. Its `close` takes quadratic time on
    # others, so a last tag flushes the text instead.
    with suppress(AssertionError):
        page.feed("\n".join(line.text for line in lines) + "\n<br>")
    page.end_line()
    unparsed = lines[page.getpos()[0] - 1 :]
    parts = [page.shown, *page.scripts, unparsed]
    return None if lines in parts else [Passage(part) for part in parts]


class _PageParser(HTMLParser):
    """An HTML parser that collects the lines that a page shows, and the lines of each script."""

    def __init__(self, source: list[Line]) -> None:
        super().__init__()
        self.shown: list[Line] = []
        self.scripts: list[list[Line]] = []
        self._source = source
        self._output = self.shown
        self._pieces: list[str] = []
        self._number = 0

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag in _BREAKS:
            self.end_line()
        if tag == "text:s":  # OpenDocument writes a run of spaces as a tag with a count.
            count = dict(attrs).get("text:c") or "1"
            self.handle_data(" " * int(count) if count.isdecimal() and len(count) < 3 else " ")
        if tag == "script":
            self._output = []
            self.scripts.append(self._output)

    def handle_endtag(self, tag: str) -> None:
        if tag in _BREAKS:
            self.end_line()
        if tag == "script":
            self._output = self.shown

    def handle_data(self, data: str) -> None:
        for index, piece in enumerate(data.split("\n"), start=self.getpos()[0] - 1):
            if index >= self.getpos()[0]:
                self.end_line()
            if piece:
                self._pieces.append(piece)
                self._number = self._source[min(index, len(self._source) - 1)].number

    def unknown_decl(self, data: str) -> None:
        self.handle_data(data.removeprefix("CDATA["))

    def end_line(self) -> None:
        if self._pieces:
            self._output.append(Line(self._number, "".join(self._pieces)))
            self._pieces = []
