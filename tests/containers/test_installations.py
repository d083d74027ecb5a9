"""Folders that hold a program's dependencies too."""

import shutil

import pytest

import pywm
from tests.helpers.support import KEY, tree, write

pytestmark = pytest.mark.on_one_version


def test_dependencies_get_no_mark_unless_they_are_named(package, tmp_path):
    folder = shutil.copytree(package, tmp_path / "lambda")
    record = "".join(f"{name},,\n" for name in tree(folder))
    write(folder, {"click-8.dist-info/RECORD": record, "handler.py": "def handle(x): return x"})
    done = pywm.embed(folder, 20, key=KEY, carrier="graphs")
    assert {graph.module for graph in done.graphs} == {"handler.pyc"}
    assert any("look like dependencies" in note and "click-8" in note for note in done.notes)
    done = pywm.embed(folder, 20, key=KEY, carrier="graphs", include="click")
    assert "click/core.pyc" in {graph.module for graph in done.graphs}
    assert not any("look like dependencies" in note for note in done.notes)


@pytest.mark.parametrize("is_local", [False, True])
def test_a_distribution_that_came_from_no_index_is_the_vendors(tmp_path, is_local):
    files = {"app.py": "x = 1", "app-1.dist-info/RECORD": "app.py,,"}
    files |= {"dep.py": "x = 1", "dep-1.dist-info/RECORD": "dep.py,,"}
    files |= {"app-1.dist-info/direct_url.json": "{}"} if is_local else {}
    done = pywm.embed(write(tmp_path / "in", files), 20, key=KEY)
    assert ({graph.module for graph in done.graphs} == {"app.pyc"}) == is_local
    assert any("spread over all of app-1; dep-1" in note for note in done.notes) != is_local
