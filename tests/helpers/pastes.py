"""The forms that source takes when it is pasted, posted, mailed or saved from a web page.

`FORMS` maps the name of each form to a function that puts a module's text into that form. Tests
then `search` the result, and use `count_kept` to see how many sites survived.
"""

import ast
import csv
import difflib
import html
import io
import json
import re
import textwrap
from collections import Counter
from email.message import EmailMessage

from docutils.core import publish_string
from markdown_it import MarkdownIt
from pygments import highlight
from pygments.formatters import HtmlFormatter, TerminalFormatter
from pygments.lexers import DiffLexer, PythonLexer

from pywm.carriers.protocol import ScanOptions
from pywm.containers.unpacking import unpack_stream
from pywm.watermark.scan import scan_found
from tests.helpers.support import zip_of

PROSE = "Found this on a customer's server. It's \"interesting\" (if you ask me:\n\n"
"""Text to put around source. Its unmatched quote and parenthesis would mislead a tokeniser."""


def each_line(form):
    """Return a function that formats each line by `form`, which may use n, line and escaped."""
    return lambda text: "".join(
        form.format(n=n, line=line, escaped=html.escape(line)) + "\n"
        for n, line in enumerate(text.splitlines(), start=1)
    )


def in_blocks(text):
    """Split a module before each top-level function or class."""
    return re.split(r"(?m)(?<=\n\n\n)(?=def |class )", text)


def markdown(text):
    blocks = (f"{PROSE}````python\n{block}````\n\n" for block in in_blocks(text))
    return "# A find\n\n" + "".join(blocks)


def rst(text):
    return f"A find\n======\n\n.. code:: python\n\n{textwrap.indent(text, '   ')}\nThat is all.\n"


def coloured(text, lexer=PythonLexer, **options):
    return highlight(text, lexer(), HtmlFormatter(**options))


def page(body):
    return f"<!DOCTYPE html>\n<html><head><title>Paste</title></head>\n<body>{body}</body></html>"


def coloured_lines(text):
    return coloured(text, nowrap=True).splitlines()


def github_table(text):
    row = '<tr>\n  <td data-line-number="{0}"></td>\n  <td class="blob-code">{1}</td>\n</tr>\n'
    rows = (row.format(n, line) for n, line in enumerate(coloured_lines(text), start=1))
    return page(f"<table>{''.join(rows)}</table>")


def github_script(text):
    data = json.dumps({"payload": {"blob": {"rawLines": text.splitlines(), "size": 1}}})
    return page('<script type="application/json">' + data.replace("<", "\\u003c") + "</script>")


def pastebin(text):
    lines = (line.replace("  ", "&nbsp; ") or "&nbsp;" for line in coloured_lines(text))
    return page("<ol>" + "".join(f'<li><div class="de1">{each}</div></li>' for each in lines))


def forum(text):
    body = html.escape(text).replace(" ", "&nbsp;").replace("\n", "<br />\n")
    return page(f'<div class="post">{PROSE}<blockquote><code>{body}</code></blockquote></div>')


def notebook(text, **options):
    picture = {"output_type": "display_data", "data": {"text/plain": ["<Figure>"]}}
    cells = [
        {"cell_type": "code", "outputs": [picture], "source": block.splitlines(keepends=True)}
        for block in ["%matplotlib inline\n!pip list\n", *in_blocks(text)]
    ]
    return json.dumps({"cells": cells, "metadata": {}, "nbformat": 4}, **options)


def diff(before, after, context=10_000):
    sides = before.splitlines(keepends=True), after.splitlines(keepends=True)
    return "".join(difflib.unified_diff(*sides, "a/core.py", "b/core.py", n=context))


def patch(text):
    """Return a diff that adds the module as a new file."""
    return diff("", text)


def earlier(text):
    """Return a made-up earlier version of a module, with `pass` for each return and raise."""
    return re.sub(r"(?m)^( +)(return|raise) .*", r"\1pass", text)


def edit(text):
    """Return a diff in which lines were added and removed all through the module."""
    return diff(earlier(text), text)


def context_diff(text):
    sides = earlier(text).splitlines(keepends=True), text.splitlines(keepends=True)
    return "".join(difflib.context_diff(*sides, "a/core.py", "b/core.py", n=10_000))


def session(text):
    """Return the text as typed at Python's interactive prompt."""
    lines = text.splitlines()
    return "".join(f"{'...' if line[:1] in ' )' else '>>>'} {line}\n" for line in lines)


def ipython(text):
    cells = (each_line("   ...: {line}")(block)[7:] for block in in_blocks(text))
    return "\n".join(f"In [{n % 10}]:{cell}" for n, cell in enumerate(cells))


def quoted(text):
    return "On Monday, Ann wrote:\n" + re.sub(r"(?m) $", "", each_line("> {line}")(text))


def mail(text="See the attachment.\n", attachment=None, **options):
    message = EmailMessage()
    message["From"], message["Subject"] = "ann@example.com", "A find"
    message.set_content(text, **options)
    if attachment:
        message.add_attachment(attachment, "application", "octet-stream", filename="find.dat")
    return message.as_string()


def mailbox(*messages):
    return "".join(f"From ann@example.com Mon Jan  5 10:00:00 2026\n{each}\n" for each in messages)


def flowed(text):
    """Return a mail that quotes the text in format=flowed, which marks its soft line breaks."""
    lines = []
    for line in text.splitlines():
        pieces = textwrap.wrap(line, 40, drop_whitespace=False, break_on_hyphens=False) or [""]
        lines += [f"> {piece} " for piece in pieces[:-1]] + [f"> {pieces[-1]}".rstrip()]
    return mail("\n".join(lines), params={"format": "flowed", "delsp": "yes"})


def wrapped(text):
    """Break long lines as some mail programs do, with no sign of where a break was added."""
    options = {"break_long_words": False, "break_on_hyphens": False, "width": 64}
    return "".join(textwrap.fill(line, **options) + "\n" for line in text.splitlines())


def csv_cell(text):
    table = io.StringIO()
    csv.writer(table).writerows([["id", "body"], [1, f"{text}\n"]])
    return table.getvalue()


def word_file(text):
    body = each_line("<w:p><w:r><w:t>{escaped}</w:t></w:r></w:p>")(text).replace("\n", "")
    return zip_of({"word/document.xml": f'<?xml version="1.0"?><w:body>{body}</w:body>'})


def open_document(text):
    body = each_line("<text:p>{escaped}</text:p>")(text).replace("\n", "")
    body = re.sub("  +", lambda spaces: f'<text:s text:c="{len(spaces[0])}"/>', body)
    return zip_of({"content.xml": f'<?xml version="1.0"?><office:text>{body}</office:text>'})


def feed(text):
    item = html.escape(f"<pre>{html.escape(text)}</pre>")
    return f'<?xml version="1.0"?><rss><item><description>{item}</description></item></rss>'


def no_break(text):
    return text.replace(" ", "\xa0")


def curled(text):
    """Replace the double quotes around strings with curly quotes, as a word processor does."""
    return re.sub(r'(?<!")"([^"\n]+)"(?!")', "\u201c\\1\u201d", text)


FORMS = {
    "plain": str,
    "between prose": lambda text: PROSE + text + "\nRegards,\nAnn\n",
    "in a shell script": lambda text: f"#!/bin/sh\ncat >core.py <<'END'\n{text}END\n",
    "in a long log": lambda text: "12:00:01 INFO all is well\n" * 200_000 + text,
    "UTF-16": lambda text: (PROSE + text).encode("utf-16"),
    "unmarked UTF-16, cut": lambda text: (text + PROSE).encode("utf-16-be")[:-1],
    "CRLF": lambda text: (PROSE + text).replace("\n", "\r\n"),
    "double-spaced": lambda text: PROSE + text.replace("\n", "\n\n"),
    "tabs": lambda text: PROSE + text.replace("    ", "\t"),
    "no-break spaces": no_break,
    "no-break spaces in Latin-1": lambda text: no_break(text).encode("latin-1", "replace"),
    "curled quotes": curled,
    "forum tags": lambda text: f"[code=python]{text.rstrip()}[/code]",
    "terminal colours": lambda text: highlight(text, PythonLexer(), TerminalFormatter()),
    "cat -n": each_line("{n:6}\t{line}"),
    "grep -n": each_line("src/core.py:{n}:{line}"),
    "numbers": each_line("{n} {line}"),
    "padded numbers": each_line("{n:<5}{line}"),
    "dotted numbers": each_line("{n}. {line}"),
    "numbers and bars": each_line("{n:4} │ {line}"),
    "numbers between lines": each_line("{n}\n{line}"),
    "prompts": session,
    "IPython": ipython,
    "Markdown": markdown,
    "Markdown list": lambda text: "1. See:\n\n" + textwrap.indent(markdown(text), "   "),
    "Markdown after markup": lambda text: '<p align="center">Hello</p>\n\n' + markdown(text),
    "Markdown as a page": lambda text: page(MarkdownIt().render(markdown(text))),
    "reStructuredText": rst,
    "docutils page": lambda text: publish_string(
        rst(text), writer="html5", settings_overrides={"report_level": 5}
    ),
    "Pygments": lambda text: coloured(text, full=True),
    "Pygments inline numbers": lambda text: coloured(text, linenos="inline"),
    "Pygments table numbers": lambda text: coloured(text, linenos="table", noclasses=True),
    "Pygments with <br>": lambda text: coloured(text, linenos="inline").replace("\n", "<br>"),
    "GitHub table": github_table,
    "GitHub script": github_script,
    "numbered table": lambda text: page(
        each_line("<tr><th>{n}</th><td><pre>{escaped}</pre></td></tr>")(text)
    ),
    "Pastebin": pastebin,
    "text area": lambda text: page(f"<textarea>{html.escape(text)}</textarea>"),
    "forum": forum,
    "notebook": lambda text: notebook(text, indent=1),
    "notebook on one line": notebook,
    "cut notebook": lambda text: notebook(text, indent=1)[60:-30],
    "JSON log": lambda text: f"12:00 INFO {json.dumps({'body': text})}\n12:01 INFO done\n",
    "new file in a patch": patch,
    "edit in a patch": edit,
    "deleted file in a patch": lambda text: diff(text, ""),
    "quoted": quoted,
    "quoted three times": lambda text: each_line(">>> {line}")(text),
    "mail": lambda text: mail(PROSE + text),
    "quoted-printable": lambda text: mail(no_break(quoted(text)), cte="quoted-printable"),
    "mail with CR": lambda text: mail(text, cte="quoted-printable").replace("\n", "\r"),
    "padded mail": lambda text: re.sub("(?<=[=e])\n", " \n", mail(text, cte="quoted-printable")),
    "base64 mail": lambda text: mail(quoted(text), cte="base64", charset="utf-16"),
    "attachment": lambda text: mail(attachment=text.encode()),
    "flowed": flowed,
    "mailbox": lambda text: mailbox(mail(PROSE), mail(patch(text), cte="base64"), mail(PROSE)),
    "page in mail": lambda text: mail(forum(text), subtype="html", cte="quoted-printable"),
    "quoted twice, numbered": lambda text: quoted(quoted(each_line("{n:3}: {line}")(text))),
    "quoted patch": lambda text: quoted(edit(text)),
    "quoted Markdown": lambda text: quoted(markdown(text)),
    "patch in Markdown": lambda text: f"{PROSE}````diff\n{edit(text)}````\n",
    "patch in reStructuredText": lambda text: rst(edit(text)),
    "coloured patch": lambda text: coloured(edit(text), DiffLexer, full=True),
    "patch of a notebook": lambda text: patch(notebook(text, indent=1)),
    "patch of Markdown": lambda text: patch(markdown(text)),
    "page in JSON": lambda text: json.dumps({"cooked": coloured(text)}),
    "nl": lambda text: re.sub(r"(?m)^ +\d+\t$", " " * 7, each_line("{n:6}\t{line}")(text)),
    "grep -H": each_line("src/core.py:{line}"),
    "git blame": each_line("3f2a91bc (Ann Lee 2026-01-05 10:00:00 +0100 {n:4}) {line}"),
    "CI log": each_line("2026-01-05T10:00:00.{n:07}Z {line}"),
    "container log": each_line("web_1  | {line}"),
    "chat": each_line("[10:{n:02}] <ann> {line}"),
    "chat fence": lambda text: f"Look: ```{text.rstrip()}```",
    "commented out": each_line("# {line}"),
    "quoted by name": each_line("    Ann> {line}"),
    "terminal frame": each_line("│ {n:4} {line:100} │"),
    "indentation guides": lambda text: text.replace("    ", "│   "),
    "context diff": context_diff,
    "deleted lines of diff": each_line("< {line}"),
    "wrapped and quoted": lambda text: quoted(wrapped(text)),
    "repr in a log": lambda text: f"12:00 DEBUG got {text!r}\n",
    "entities": html.escape,
    "feed": feed,
    "CSV": csv_cell,
    "Word": word_file,
    "OpenDocument": open_document,
}


def search(content, name="saved"):
    """Return the `Scan` of a file with this content and name, sites included."""
    data = content if isinstance(content, bytes) else content.encode()
    return scan_found(unpack_stream(name, io.BytesIO(data)), ScanOptions(sites=True))


def excerpt(module, first, length):
    """Return `length` lines after line `first`, and the sites of the functions that they contain.

    A function that is cut off does not count.
    """
    whole = set()
    for node in ast.walk(ast.parse(module)):
        is_function = isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)
        if is_function and first < node.lineno <= node.end_lineno <= first + length:
            whole.update(range(node.lineno, node.end_lineno + 1))
    sites = search(module, "a.py").sites.get("a.py", [])
    lines = module.splitlines(keepends=True)[first : first + length]
    return "".join(lines), [site for site in sites if site.line in whole]


def count_kept(scan, sites):
    """Return how many of `sites` a scan found in its best single location.

    Locations are not added up, because each location is scored on its own.
    """
    expected = _variants(sites)
    return max(((_variants(each) & expected).total() for each in scan.sites.values()), default=0)


def _variants(sites):
    return Counter((site.kind, site.description, site.bit) for site in sites)


def small_samples():
    """Yield a short module in each form that stays small, as seeds for fuzzing."""
    text = 'def f(a):\n    if a is None:\n        return "b"\n\n\n' * 3
    for form in FORMS.values():
        sample = form(text)
        if len(sample) < 5000:
            yield sample if isinstance(sample, bytes) else sample.encode()
