"""Imports point one way, as docs/architecture.md says."""

import ast
from itertools import permutations

import networkx
import pytest

from tests.helpers.support import ROOT, SECRET, python

pytestmark = pytest.mark.on_one_version

CORE = {"base", "codec", "cpython", "carriers", "containers", "watermark"}
"""It marks and reads one w, and knows nothing of recipients, ledgers, proofs or reports."""
FRONT = CORE - {"cpython"} | {"", "tracing"}
MAY_IMPORT = {
    "base": set(),
    "codec": {"base"},
    "cpython": {"base"},
    "carriers": {"base", "codec", "cpython"},
    "containers": {"base", "cpython"},
    "watermark": CORE,
    "tracing": CORE,
    "report": FRONT,
    "hooks": FRONT,
    "backend": FRONT | {"hooks"},
    "pyinstaller": FRONT | {"hooks"},
    "cli": FRONT | {"hooks", "report"},
    "__init__": FRONT | {"report"},
    "__main__": {"cli"},
}
CARRIERS = [path.parent.name for path in ROOT.glob("pywm/carriers/*/__init__.py")]
FILES = sorted(path.relative_to(ROOT / "pywm") for path in (ROOT / "pywm").rglob("*.py"))


def imports(path):
    for node in ast.walk(ast.parse((ROOT / "pywm" / path).read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    for path in FILES:
        layer = path.parts[0].removesuffix(".py")
        names = [name.split(".") for name in imports(path)]
        used = {"".join(name[1:2]) for name in names if name[0] == "pywm"}
        assert used <= MAY_IMPORT[layer] | {layer}, path


@pytest.mark.parametrize("command", ["embed app.py --w 20", "extract app.pyc"])
def test_the_core_loads_nothing_of_tracing(command, marked_app):
    script = "import sys, pywm.cli\ntry: pywm.cli.main()\nfinally: print(*sys.modules)"
    done = python("-c", script, *command.split(), "--key", SECRET, cwd=marked_app.parent)
    loaded = set(done.stdout.split())
    assert "pywm.watermark.scan" in loaded
    assert not {"pywm.tracing", "pywm.report", "sqlite3", "openpyxl", "jinja2"} & loaded


def test_no_modules_import_each_other_in_a_circle():
    modules = {
        ".".join(("pywm", *path.with_suffix("").parts)).removesuffix(".__init__"): path
        for path in FILES
    }
    graph = networkx.DiGraph()
    for module, path in modules.items():
        for name in imports(path):
            imported = name if name in modules else name.rpartition(".")[0]
            # `pywm` itself loads what it exports only on demand.
            if imported in modules and imported != "pywm":
                graph.add_edge(module, imported)
    assert graph.number_of_edges() > len(modules)
    assert not list(networkx.simple_cycles(graph))


def test_nothing_imports_a_test_file():
    for path in [*ROOT.glob("tests/**/*.py"), *ROOT.glob("benchmarks/*.py")]:
        assert not [name for name in imports(path) if ".test_" in name], path


@pytest.mark.parametrize("module", ["bytecode", "dis", "marshal", "opcode"])
def test_only_the_cpython_layer_touches(module):
    users = {path.parts[0] for path in FILES if module in {n.split(".")[0] for n in imports(path)}}
    assert users == {"cpython"}


@pytest.mark.parametrize(
    ("folder", "stranger"),
    [
        *((f"carriers/{one}", f"carriers.{other}") for one, other in permutations(CARRIERS, 2)),
        ("carriers/graphs/read", "carriers.graphs.write"),
        ("carriers/graphs/write", "carriers.graphs.read"),
    ],
)
def test_carriers_keep_to_themselves(folder, stranger):
    used = {name for path in FILES if path.is_relative_to(folder) for name in imports(path)}
    assert not [name for name in used if name.startswith(f"pywm.{stranger}")]
