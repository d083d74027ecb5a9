"""Source is found by its content, wherever it was pasted, and other text raises no warning."""

import json
import random
import re
import sys
from pathlib import Path

import click
import pytest
from pygments import highlight
from pygments.formatters import RtfFormatter
from pygments.lexers import PythonLexer

import pywm
from pywm.base import limits
from tests.helpers import leaks, pastes
from tests.helpers.pastes import search
from tests.helpers.support import KEY, capped, write

MODULE = Path(click.__file__).with_name("types.py").read_text("utf-8")


def assert_keeps_nine_tenths(scan, sites):
    assert pastes.count_kept(scan, sites) >= 0.9 * len(sites) > 0
    assert scan.complete, scan.unreadable


@pytest.mark.slow
@pytest.mark.parametrize("form", pastes.FORMS)
@pytest.mark.on_one_version
def test_a_whole_module(form):
    sites = search(MODULE, "types.py").sites["types.py"]
    assert_keeps_nine_tenths(search(pastes.FORMS[form](MODULE)), sites)


@pytest.mark.parametrize("form", pastes.FORMS)
@pytest.mark.on_one_version
def test_a_paste_that_starts_and_ends_anywhere(form):
    first = random.Random(form).randrange(1, MODULE.count("\n") - 500)
    text, sites = pastes.excerpt(MODULE, first, 500)
    assert_keeps_nine_tenths(search(pastes.FORMS[form](text)), sites)


@pytest.mark.parametrize("name", ["core", "core.txt", "core.py.bak", "a.md", "a.png", "a.py"])
def test_any_name(name):
    text, sites = pastes.excerpt(MODULE, 300, 500)
    assert_keeps_nine_tenths(search(pastes.markdown(text), name), sites)


@pytest.mark.slow
@pytest.mark.on_one_version
def test_a_paste_names_its_recipient(package, tmp_path):
    ledger, (copy,) = leaks.sell(package, tmp_path, KEY, as_source=["*"])
    text = (copy / "click/core.py").read_text("utf-8")
    for form in ("Pygments", "notebook", "quoted patch", "wrapped and quoted"):
        path = write(tmp_path, {"saved": pastes.FORMS[form](text).encode()}) / "saved"
        found = pywm.trace(path, ledger=ledger, key=KEY)
        assert [suspect.entry.recipient for suspect in found.suspects] == ["Leaker"], form


def test_sites_have_the_lines_of_the_document():
    log = "12:00:01 INFO all is well\n" * 10_000
    lines = [site.line for site in search(MODULE, "types.py").sites["types.py"]]
    found = search(log + MODULE + log + MODULE + log).sites["saved"]
    second = 20_000 + MODULE.count("\n")
    expected = [line + 10_000 for line in lines] + [line + second for line in lines]
    assert sorted(site.line for site in found) == sorted(expected)


def test_what_a_diff_removes_is_scored_apart():
    before = "def f(a):\n    return a is None\n"
    found = search(pastes.diff(before, before.replace("a is None", "None is a"))).sites
    (new,), (old,) = found["saved"], found["saved!removed"]
    assert (new.description, new.bit) == (old.description, not old.bit)


def test_a_control_character_beside_a_line_number():
    assert search(f"10 \x1f\n11\n{MODULE}").sites


GARBLED = {
    "no indentation": lambda text: re.sub(r"(?m)^ +", "", text),
    "one line": lambda text: " ".join(text.split()),
    "visible line ends": lambda text: text.replace("\n", "$\n"),
    "a record for each line": lambda text: "\n".join(
        json.dumps({"log": line, "stream": "stdout"}) for line in text.splitlines(keepends=True)
    ),
    "rich text": lambda text: highlight(text, PythonLexer(), RtfFormatter()),
}


@pytest.mark.parametrize("form", GARBLED)
def test_python_that_yields_nothing_makes_the_search_incomplete(form):
    scan = search(GARBLED[form](pastes.excerpt(MODULE, 300, 500)[0]))
    (problem,) = scan.unreadable
    assert not scan.complete
    assert "Python" in problem.reason


OTHER_TEXT = {
    "prose": "Write ``def f(x):`` here. It fails if x is negative: see below.\n",
    "changelog": "- ``def f():`` now warns\n  if it is called after :func:`stop`.\n",
    "traceback": '  File "a.py", line 3, in f\n    def f(x):\n    ^\nSyntaxError: invalid syntax\n',
    "Ruby": "def size(list)\n  if list.empty? then 0 else { a: 1 } end\nend\n",
    "Scala": "def size(list: List[Int]): Int =\n  if (list.isEmpty) 0 else 1: Int\n",
    "Groovy": "def size(list) {\n  if (list) { return [a: 1] }\n}\n",
    "Elixir": "def size(list), do: if list == [], do: 0, else: 1\n",
    "Vim": "def Size(line: string): number\n  if line == 'a:'\n    return 0\n  endif\nenddef\n",
    "C": "#ifdef A\ntypedef int f(int);\nint g(int a) { if (a) return a ? 1 : 2; }\n#endif\n",
    "TeX": "\\def\\size(#1):{\\if #1: \\fi}\n",
    "page": "<p>See <code>a.def</code>, or <b>abc=def</b> if you like: both work.</p>\n",
    "rich text": "{\\rtf1\\deff0 The default is defined below.\\par}\n",
}


@pytest.mark.parametrize("name", OTHER_TEXT)
def test_other_text_raises_no_warning(name):
    scan = search(OTHER_TEXT[name] * 50)
    assert (scan.unreadable, scan.sites) == ([], {})


@pytest.mark.parametrize(
    ("limit", "value", "words"),
    [
        ("DOCUMENT_BYTES", 50_000, "larger than"),
        ("DOCUMENT_LINES", 1500, "too many lines"),
        ("DOCUMENT_LAYERS", 1, "wrappings"),
        ("SOURCE_BYTES", 10_000, "larger than"),
        ("MODULE_UNITS", 1000, "too much code"),
        ("MODULE_SITES", 10, "first 10 sites"),
    ],
)
def test_each_limit_makes_the_search_incomplete(limit, value, words, monkeypatch):
    monkeypatch.setattr(limits, limit, value)
    scan = search(pastes.quoted(pastes.quoted(MODULE * 2)))
    assert not scan.complete
    assert words in scan.unreadable[0].reason


FUNCTION = "def f(a):\n    if a is None:\n        return 1\n"


def test_functions_that_the_limit_on_work_leaves_untried_are_reported():
    nested = "".join(" " * depth + "def f():\n" for depth in range(90))
    scan = search(FUNCTION + nested + FUNCTION, "a.py")
    assert len(scan.sites["a.py"]) == len(search(FUNCTION, "a.py").sites["a.py"])
    assert "try the rest" in scan.unreadable[0].reason


COSTLY = {
    "open brackets": "def f(" * 200_000,
    "open tags": "def</b>" + "<a " * 300_000 + "\n" + FUNCTION,
    "comments": "<html>" + FUNCTION + "<!--" * 250_000,
    "quotes": FUNCTION + ">" * 1_000_000 + FUNCTION,
    "spaces": FUNCTION + "x" + " " * 1_000_000 + "x\n" + FUNCTION,
    "strings": '["\\ndef f(a):\\n' + "'\\" * 500_000,
    "branches": FUNCTION + "if " * 300_000,
    "fences": FUNCTION + "```\n" * 50_000,
    "wraps": FUNCTION + (" " + "a" * 60 + "\n" + ("if " + "b" * 60 + ":\n") * 15_000),
    "nested functions": "".join(" " * (n % 90) + "def f():\n" for n in range(20_000)),
    "mail headers": "Content-Type: text/plain; a=base64" + ";a" * 300_000 + "\n\n" + FUNCTION,
    "mail parts": "Content-Type: message/rfc822; a=base64\n\n" * 20_000 + FUNCTION,
}


@pytest.mark.slow
@pytest.mark.on_one_version
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux limits")
@pytest.mark.parametrize("name", COSTLY)
def test_awkward_text_is_searched_in_seconds(name, tmp_path):
    folder = write(tmp_path, {"saved": COSTLY[name], "a.py": FUNCTION})
    done = capped("verify", folder, "--w", 1, "--json", "--jobs", 1, status=1)
    assert json.loads(done.stdout)["sources"] >= 1
