"""What is said to need its source, and what is not."""

import shlex

import pytest

from pywm.watermark.options import matches
from tests.helpers.applications import needs_of

PLUGINS = {
    "app/__init__.py": "",
    "app/plugins/a.py": "",
    "app/plugins/b.py": "",
    "app/worker.py": "",
}
A_AND_B = {"app/plugins/a.py", "app/plugins/b.py"}
MAIN = {"app/main.py"}
HERE = "from pathlib import Path\nHERE = Path(__file__).parent\n"
REVISION = "revision = down_revision = None\ndef upgrade(): pass"


def needs(files):
    return needs_of({name: text.encode() for name, text in files.items()})


def named(files):
    return {name for need in needs(files) for name in need.modules}


@pytest.mark.parametrize(
    ("main", "expected"),
    [
        (HERE + "def f(): return (HERE / 'plugins').glob('*.py')", A_AND_B),
        (HERE + "FOLDER = HERE / 'plugins'\ndef f(): return FOLDER.glob('*.py')", A_AND_B),
        ("def f(): return glob.glob('app/plugins/*.py')", A_AND_B),
        (HERE + "x = [n for n in os.listdir(HERE / 'plugins') if n.endswith('.py')]", A_AND_B),
        (HERE + "def f(n): return runpy.run_path(HERE / 'plugins' / f'{n}.py')", A_AND_B),
        (HERE + "def f(): return HERE.glob('w*.py')", {"app/worker.py"}),
        (HERE + "def f(): run([sys.executable, HERE / 'worker.py'])", {"app/worker.py"}),
        (HERE + "def f(): return start(HERE / 'worker.py')", {"app/worker.py"}),
        ("NAME = 'worker.py'\ndef f(): return runpy.run_path(NAME)", {"app/worker.py"}),
        ("def f(): spec_from_file_location('a', 'app/plugins/a.py')", {"app/plugins/a.py"}),
        ("from app import plugins\ndef f(): return Path(*plugins.__path__).glob('*.py')", A_AND_B),
        ("def f(): return resources.files('app.plugins').glob('*.py')", A_AND_B),
        ("text = open(__file__).read()", MAIN),
        ("def f(): return Path(__file__).read_text()", MAIN),
        ("def f(a, b): return open(__file__, 'r' if a else b, errors=b).read()", MAIN),
        ("def f(): return inspect.getsource(f)", MAIN),
        ("def f(): return inspect.getsource(sys.modules[__name__])", MAIN),
        ("class K:\n def f(self): return inspect.getsource(type(self))", MAIN),
        ("from app import worker\ndef f(): return inspect.getsource(worker)", {"app/worker.py"}),
        ("def show(g): return inspect.getsource(g)\ndef f(): return show(f)", MAIN),
        ("here = os.path.dirname(sys._getframe().f_code.co_filename)", MAIN),
        ("def f(): return Path(inspect.stack()[0].filename).parent", MAIN),
        ("here = abspath(inspect.getsourcefile(lambda: 0))", MAIN),
        ("import numba\n@numba.njit(cache=True)\ndef f(): pass", MAIN),
        ("import torch\n@torch.jit.script\ndef f(): pass", MAIN),
        ("import tensorflow as tf\n@tf.function\ndef f(): pass", MAIN),
        ("from typeguard import install_import_hook as hook\nhook('app.plugins')", A_AND_B),
        ("import dash\ndash.register_page(__name__)", MAIN),
        ("from airflow.sdk import DAG", MAIN),
        ("def f(folder): return folder.glob('*.py')", set()),
        (HERE + "def f(): return [*HERE.glob('*.py'), *HERE.glob('*.pyc')]", set()),
        ("def f(m): return [n for n in listdir(m.__path__[0]) if n.endswith('.py')]", set()),
        ("def f(): print('worker.py')", set()),
        ("def f(folder): return open(folder / '__init__.py', 'w')", set()),
        ("def f(): return open(Path(__file__).parent / 'data.txt')", set()),
        ("def show(theirs): return inspect.getsource(theirs)", set()),
        ("def caller(): return dirname(sys._getframe().f_back.f_code.co_filename)", set()),
        ("import numba\n@numba.njit\ndef f(): pass", set()),
        ("def f(self): return self.triton.jit", set()),
    ],
)
def test_causes_in_code(main, expected):
    assert named(PLUGINS | {"app/main.py": main}) == expected


def test_a_decorator_that_reads_source_reaches_its_users():
    files = {
        "tools.py": "def traced(f): return inspect.getsource(f)",
        "user.py": "import tools\n@tools.traced\ndef f(): pass",
        "api.py": "from tools import traced\ndef f(): pass",
    }
    assert named(files) == {"user.py"}


def test_hydra_needs_its_config_package_and_a_script_that_starts_it():
    main = "import hydra\n@hydra.main(config_path='conf')\ndef run(config): pass\n"
    files = dict.fromkeys(["app/__init__.py", "app/conf/__init__.py", "app/conf/db/a.yaml"], "")
    assert named(files | {"app/main.py": main}) == {"app/conf/__init__.py"}
    script = main + "if __name__ == '__main__': run()"
    assert named(files | {"app/main.py": script}) == {"app/conf/__init__.py", "app/main.py"}


def test_tyro_needs_the_classes_that_it_describes():
    record = "@dataclass\nclass {}:\n part: '{}'\n"
    files = {
        "main.py": "import tyro, other\nfrom outer import Outer\ndef run(): tyro.cli(Outer)",
        "outer.py": "from inner import Inner\n" + record.format("Outer", "Inner"),
        "inner.py": record.format("Inner", "int"),
        "unused.py": record.format("Unused", "int"),
        "other.py": "def f(): pass",
    }
    assert named(files) == {"outer.py", "inner.py"}


@pytest.mark.parametrize(
    ("prefixes", "is_warned_of"),
    [
        ("SKIP = (os.path.dirname(__file__),)", True),
        ("from app.paths import SKIP", True),
        ("SKIP = ('/usr/lib',)", False),
    ],
)
def test_skip_file_prefixes_only_warns(prefixes, is_warned_of):
    main = f"import warnings\n{prefixes}\ndef f(): warnings.warn('old', skip_file_prefixes=SKIP)"
    found = [(need.cause, need.modules) for need in needs(PLUGINS | {"app/main.py": main})]
    assert found == ([("skip_file_prefixes", ())] if is_warned_of else [])


def test_streamlit_needs_its_scripts_but_not_their_helpers():
    use = "import streamlit as st\n"
    files = {
        "home.py": f"{use}import widgets",
        "widgets.py": use,
        "pages/about.py": "",
        "db.py": "",
    }
    assert named(files) == {"home.py", "pages/about.py"}


@pytest.mark.parametrize(
    ("entry", "beside"),
    [
        ("bl_info = {'name': 'Tool'}\ndef register(): pass", {}),
        ("from .ui import register, unregister", {"tool/blender_manifest.toml": ""}),
        ("def classFactory(iface): pass", {}),
        ("from aqt import mw", {}),
        ("from .nodes import NODE_CLASS_MAPPINGS", {"tool/nodes.py": "NODE_CLASS_MAPPINGS = {}"}),
    ],
    ids=["Blender add-on", "Blender extension", "QGIS", "Anki", "ComfyUI"],
)
def test_an_add_on_needs_only_the_file_that_it_is_found_by(entry, beside):
    files = {"tool/__init__.py": entry, "tool/ui/__init__.py": "import bpy\ndef register(): pass"}
    files["__init__.py"] = "def register(): pass"
    assert named(files | beside) == {"tool/__init__.py"}


def test_bl_info_makes_an_add_on_of_a_single_file_but_not_of_a_part():
    files = dict.fromkeys(["single.py", "tool/__init__.py"], "bl_info = {'name': 'Tool'}")
    assert named(files | {"tool/about.py": "from . import bl_info"}) == set(files)


def test_templates_ship_untouched_unless_they_are_a_package():
    files = {"a/templates/x.py": REVISION, "b/templates/__init__.py": "", "b/templates/y.py": ""}
    (need,) = needs(files)
    assert need.modules == ("a/templates/x.py",)
    assert need.message.endswith("add --keep-source 'a/templates/x.py'")


@pytest.mark.parametrize(
    ("affected", "others", "globs"),
    [
        ([f"db/versions/{n}.py" for n in range(50)], ["db/env.py"], ["db/versions/*"]),
        (["a.py"], ["sub/a.py"], ["/a.py"]),
        (["v/a.py", "v/b.py"], ["x/v/c.py"], ["/v/*"]),
        (["it's [1].py"], ["b.py"], ["it's [[]1].py"]),
    ],
)
def test_one_message_has_options_that_match_just_its_files(affected, others, globs):
    (need,) = needs(dict.fromkeys(affected, REVISION) | dict.fromkeys(others, ""))
    assert shlex.split(need.message.rpartition("; add ")[2])[1::2] == globs
    assert [name for name in affected + others if matches(name, globs)] == affected
    assert len(need.message) < 300


def test_py_typed_without_stubs_only_warns():
    files = {"app/py.typed": "", "app/__init__.py": "", "app/core.py": "", "app/_private.py": ""}
    (need,) = needs(files | {"app/__init__.pyi": ""})
    assert (need.cause, need.modules) == ("py.typed", ())
    assert "no types for app/core.py;" in need.message
    assert not needs(files | {"app/__init__.pyi": "", "app/core.pyi": ""})
