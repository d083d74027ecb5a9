import json
import marshal
import sys
from importlib.util import MAGIC_NUMBER
from xml.etree import ElementTree

import pytest

import pywm
from pywm import codec
from tests.helpers.support import FROZEN, FROZEN_SECRET, ROOT, SAMPLES, cli, tree, write

pytestmark = pytest.mark.on_one_version

KEYED = FROZEN / "cp314.pyc"


def test_the_key_is_optional_and_names_the_pieces():
    without = cli("show", KEYED, env={})
    assert without.stdout.splitlines()[0] == "<module>\tF2 of 27517336191, 73 nodes"
    assert not without.stderr
    named = cli("show", KEYED, env={"PYWM_KEY": FROZEN_SECRET})
    assert named.stdout.count(" of w = 20\n") == 11
    wrong = cli("show", KEYED)
    assert wrong.stdout == without.stdout
    assert "no w for 11 graphs" in wrong.stderr


def test_every_format_shows_the_function_and_its_graphs():
    def show(kind):
        words = ["--function", "greet", "--format", kind, "--key", FROZEN_SECRET]
        return cli("show", KEYED, *words, env={}).stdout

    (function,) = json.loads(show("json"))["functions"]
    mark = function["marks"][0]
    assert set(mark["path"]) < {block["id"] for block in function["blocks"]}
    runs = " | ".join(" ".join(map(str, run)) for run in mark["bitonic"])
    svg = ElementTree.fromstring(show("svg"))
    assert len(svg.findall(".//{*}circle")) == 6 * 73
    drawn = " ".join("".join(text.itertext()) for text in svg.findall(".//{*}text"))
    for text in (show("text"), show("dot"), drawn):
        for fact in (runs, mark["number"], mark["form"].upper(), "piece 5 of w = 20", ", guard"):
            assert str(fact) in text


def test_a_picture_says_which_function_it_shows():
    drawn = cli("show", KEYED, "--format", "svg", env={})
    assert "drew <module>, the first of 2 functions with graphs" in drawn.stderr
    unmarked = cli("show", SAMPLES / "invoice.py", "--format", "dot", env={})
    assert "drew <module>, since no function has a graph" in unmarked.stderr
    assert not cli("show", KEYED, "--format", "svg", "--function", "greet", env={}).stderr


def test_graphs_are_numbered_from_0_like_pieces():
    text = pywm.show(KEYED, function="<module>", key=FROZEN_SECRET)
    titles = [line.split()[:4] for line in text.splitlines() if line.startswith("graph")]
    assert titles == [["graph", str(index), "piece", str(index)] for index in range(5)]


@pytest.mark.parametrize(("w", "nodes"), [(20, 8), (25354418075, 38)])
def test_a_half_graph_in_every_format(w, nodes):
    def graph(kind):
        return cli("graph", w, "--form", "half", "--format", kind).stdout

    assert [tuple(edge) for edge in json.loads(graph("json"))["edges"]] == codec.edges(w, "half")
    assert len(ElementTree.fromstring(graph("svg")).findall(".//{*}circle")) == nodes
    assert graph("dot").count("->") == 2 * nodes - 3
    assert f"s = {nodes - 1} -> {nodes - 2} ->" in graph("text")


def test_an_unmarked_file():
    assert "no intact graph" in cli("show", SAMPLES / "invoice.py").stdout
    svg = cli("show", SAMPLES / "invoice.py", "--function", "Invoice.add", "--format", "svg")
    assert "29, raise" in svg.stdout


def test_a_strangers_names_are_escaped(tmp_path):
    code = compile("", "a.py", "exec").replace(co_qualname='<script>"\x1b\ud800')
    write(tmp_path, {"a.pyc": MAGIC_NUMBER + bytes(12) + marshal.dumps(code)})
    svg = ElementTree.fromstring(cli("show", tmp_path / "a.pyc", "--format", "svg").stdout)
    assert '<script>"\\x1b\\ud800' in svg.itertext()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("app.py -o app.py --format svg", "would replace an input"),
        ("app.py -o app.png", "text, json, dot and svg"),
        ("app.py --function add", "no function add; choose from Invoice.add"),
        ("cut.pyc", "cut.pyc: cut or damaged"),
        ("broken.py", "not source that Python"),
        (".", "not a file"),
    ],
)
def test_refusals(app, words, message):
    write(app.parent, {"cut.pyc": KEYED.read_bytes()[:999], "broken.py": "def ("})
    before = tree(app.parent)
    assert message in cli("show", *words.split(), cwd=app.parent, status=2).stderr
    assert tree(app.parent) == before


def test_the_manuals_picture_of_a_graph_is_current():
    assert cli("graph", 20, "--format", "svg").stdout == (ROOT / "docs/graph.svg").read_text()


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="each version has its own blocks")
def test_the_readmes_picture_of_a_function_is_current(tmp_path):
    marked = tmp_path / "desk.pyc"
    cli("embed", SAMPLES / "lending/lending/desk.py", "--plain", "--w", 20, "-o", marked, env={})
    drawn = cli("show", marked, "--function", "Desk.pay", "--format", "svg", env={}).stdout
    assert drawn == (ROOT / "docs/function.svg").read_text()


def test_the_command_is_a_function_too():
    assert (
        pywm.show(KEYED, format="dot") + "\n"
        == cli("show", KEYED, "--format", "dot", env={}).stdout
    )
    assert pywm.show(KEYED, key=FROZEN_SECRET).count(" of w = 20") == 11
