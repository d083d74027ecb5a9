"""Every module that Python compiles gets its mark as source, and keeps its public types."""

import sys
from importlib.util import find_spec

import pytest

import pywm
from pywm.carriers.branches.source_editor import Editor
from pywm.carriers.branches.type_checkers import TypeInference
from tests.helpers.public_types import CHECKERS, public_types
from tests.helpers.support import KEY, ROOT, cli, exhaustive, installed, slow, write
from tests.helpers.swapping import marked_copies, swapped_text

RULES = (ROOT / "tests/frozen/rules.py").read_text("utf-8")
ELIFS = "".join(f"    elif o.a{n}:\n        o.b{n}()\n" for n in range(400))
AWKWARD = {
    "form feed": "\fdef odd(o) -> int:\n\f    if o.a:\n        return o.b\n\f    return o.c\n",
    "adjacent strings": "def odd(o):\n    return o.a is None, (\n" + "    'text'\n" * 350 + ")\n",
    "elifs": f"def odd(o):\n    if o.a is None:\n        o.b()\n{ELIFS}",
    "except A :": "def odd(o):\n    try: o.b(o.a is None)\n    except KeyError : pass\n",
    "(x): int": "def odd(o):\n    (x): int = 1\n    return o.a is None\n",
    "no last line break": "def odd(o):\n    if o.a: return o.b\n    return o.c",
    "backslashes": "def odd(o):\n  if o.a \\\n  and o.d \\\n:\n    return o.b\n  return o.c\n",
}
if sys.version_info >= (3, 14):
    AWKWARD["t-strings"] = 'def odd(o):\n    return o.a is None, t"a" t"b"\n'

NARROWED = """
import os
def text(t: str | None):
    if t is None:
        return ""
    return t
def mode(m: str):
    if m == "r":
        return m
    return 0
def separator():
    if os.name == "nt":
        return os.sep
    return 0
"""
FIRST_USE = """
class Box:
    def __init__(self, c: str) -> None:
        self.xs = []
        if c.isdigit():
            self.xs.append(1.5)
        else:
            c.strip()
            self.xs.append(1)
"""

needs_checkers = pytest.mark.skipif(not find_spec("basedpyright"), reason="needs basedpyright")


@pytest.mark.parametrize(
    "newline", ["\n", pytest.param("\r", marks=pytest.mark.on_one_version)], ids=["LF", "bare CR"]
)
@pytest.mark.parametrize(
    "odd", [slow(text) if len(text) > 1000 else text for text in AWKWARD.values()], ids=AWKWARD
)
def test_awkward_source_is_marked(odd, newline, place, tmp_path):
    odd, rules = (text.replace("\n", newline).encode() for text in (odd, RULES))
    assert swapped_text(odd) != odd
    source = write(tmp_path, {"rules.py": rules + odd}) / "rules.py"
    done = pywm.stamp(source, ["Ann"], as_source=["*"], **place)
    assert not any("no branch mark" in note for note in done.notes)
    assert pywm.trace(done.copies[0].output, ledger=place["ledger"], key=KEY).names == ["Ann"]


@pytest.mark.slow
@pytest.mark.parametrize("terms", [300, 900, 2_500])
def test_deep_source_is_marked_or_named(terms, tmp_path):
    deep = f"def deep(o):\n    return o.a is None, {' + '.join(['o.b'] * terms)}\n"
    source = write(tmp_path / "in", {"rules.py": RULES, "a.py": deep})
    texts = set()
    for w in range(4):
        done = cli("embed", source, "--w", w, "--as-source", "*", "-o", tmp_path / f"{w}")
        texts.add((tmp_path / f"{w}/a.py").read_text())
    assert len(texts) == 2 or "a.py: no branch mark in this module, since" in done.stderr


def test_stamp_names_a_function_whose_text_cannot_be_edited(place, tmp_path, monkeypatch):
    edit = Editor.edit
    monkeypatch.setattr(
        Editor, "edit", lambda self, f, choices: None if f.name == "odd" else edit(self, f, choices)
    )
    odd = AWKWARD["(x): int"]
    source = write(tmp_path / "in", {"rules.py": odd + RULES})
    done = pywm.stamp(source, list("abcd"), as_source=["*"], **place)
    assert (
        "rules.py: no branch mark in odd (line 1), since its text cannot be rearranged"
        in done.notes
    )
    for copy in done.copies:
        assert (copy.output / "rules.py").read_text("utf-8").startswith(odd)
        (suspect,) = pywm.trace(copy.output, ledger=place["ledger"], key=KEY).suspects
        assert suspect.mark.branches.agreeing == suspect.mark.branches.sites


def test_a_module_kept_under_optimize_is_marked_with_its_asserts(tmp_path):
    kept = "import inspect\ndef f(xs):\n    assert all(x for x in xs)\n    inspect.getsource(f)\n"
    source = write(tmp_path / "in", {"rules.py": kept + RULES})
    done = pywm.embed(source, 20, key=KEY, optimize=1, needs_source="keep")
    assert (done.output / "rules.py").read_text("utf-8").startswith(kept)
    assert pywm.verify(done.output / "rules.py", 20, key=KEY)


@pytest.mark.slow
@pytest.mark.parametrize("as_source", [[], ["*"]], ids=["bytecode", "source"])
@pytest.mark.on_one_version
def test_all_recipients_have_the_same_sites(as_source, tmp_path):
    source = installed("jinja2", tmp_path)
    first, *others = marked_copies(source, KEY, range(5), as_source=as_source)
    assert len(first.site_ids) > 300
    for other in others:
        assert other.sites == first.sites
        assert other.drafts != first.drafts


def test_a_small_package_keeps_its_sites(tmp_path):
    source = installed("itsdangerous", tmp_path)
    (compiled,) = marked_copies(source, KEY, [20])
    (as_source,) = marked_copies(source, KEY, [20], as_source=["*"])
    assert (len(compiled.site_ids) >= 50, len(as_source.site_ids) >= 35) == (True, True)


def types_changed_by_swapping(checker, folder):
    before = public_types(checker, folder)
    texts = {path: path.read_bytes() for path in folder.rglob("*.py")}
    swapped = {path: swapped_text(text) for path, text in texts.items()}
    assert swapped != texts
    after = public_types(checker, write(folder, swapped))
    write(folder, texts)
    return {name: (before[name], after[name]) for name in before if before[name] != after[name]}


@pytest.mark.slow
@needs_checkers
@pytest.mark.on_one_version
@pytest.mark.parametrize(
    ("checker", "text", "at_risk"),
    [("pyright", NARROWED, 3), ("mypy", FIRST_USE, 1)],
    ids=CHECKERS[::-1],
)
def test_inferred_types_stay(checker, text, at_risk, tmp_path, monkeypatch):
    write(tmp_path, {"lib.py": f"{text}def other(o) -> bool: return o.a is None\n"})
    assert types_changed_by_swapping(checker, tmp_path) == {}
    monkeypatch.setattr(TypeInference, "allow", lambda *_: True)
    assert len(types_changed_by_swapping(checker, tmp_path)) == at_risk


@pytest.mark.slow
@needs_checkers
@pytest.mark.on_one_version
@pytest.mark.parametrize("checker", CHECKERS)
@pytest.mark.parametrize(
    "name", ["click", exhaustive("jinja2"), exhaustive("mako")]
)  # Mako is not annotated.
def test_real_packages_keep_their_public_types(name, checker, tmp_path):
    assert types_changed_by_swapping(checker, installed(name, tmp_path)) == {}
