"""Programs that use real libraries work when marked, or pywm says what they need."""

import json
import sys
import zipfile
from pathlib import Path

import pytest

import pywm
from tests.helpers.applications import (
    KEYS,
    NEED_SOURCE,
    NOT_INSTALLED,
    READ_BYTECODE,
    make_bundle,
    marks_that_run,
    modules_to_keep,
)
from tests.helpers.support import HUGE, KEY, exhaustive, python, run, tree, write


@pytest.mark.parametrize("name", READ_BYTECODE)
def test_libraries_that_read_bytecode_see_no_graph(name, tmp_path):
    application = READ_BYTECODE[name]
    if application.library == "pony" and sys.version_info >= (3, 15):
        pytest.skip("Pony does not support this Python")
    source = write(tmp_path / "in", application.files)
    expected = application.output(source)
    assert not expected.startswith("failed"), expected
    for key in KEYS[:2]:
        done = pywm.embed(source, 20, key=key, budget=1000, output=tmp_path / key.fingerprint)
        assert application.output(done.output) == expected
    assert application.output(pywm.embed(source, 20, key=KEY, budget=HUGE).output) != expected


@pytest.mark.parametrize("name", NEED_SOURCE)
@pytest.mark.on_one_version
def test_what_needs_source_is_named_and_works_with_it(name, tmp_path):
    check_needs(NEED_SOURCE[name], tmp_path)


@pytest.mark.slow
@pytest.mark.on_one_version
@pytest.mark.exhaustive
def test_hydra_and_tyro_are_named_and_work_with_source(tmp_path, monkeypatch):
    wanted = ["hydra-core", "tyro", "--python", sys.executable]
    python("-m", "uv", "pip", "install", "--target", tmp_path / "libraries", *wanted)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "libraries"))
    for number, application in enumerate(NOT_INSTALLED.values()):
        check_needs(application, tmp_path / str(number))


@pytest.mark.skipif(sys.version_info < (3, 12), reason="needs skip_file_prefixes")
def test_a_warning_that_skips_its_own_frames_is_warned_of(tmp_path):
    module = """
        import os, warnings
        def old(): inner()
        def inner(): warnings.warn("old", skip_file_prefixes=(os.path.dirname(__file__),))
    """
    source = write(tmp_path / "in", {"lib/__init__.py": module})
    done = pywm.embed(source, 20, key=KEY, budget=0)
    assert "(skip_file_prefixes)" in done.notes[0]
    script = "import lib; lib.old()"
    assert python("-c", script, cwd=source).stderr.startswith("<string>")
    assert python("-c", script, cwd=done.output).stderr.startswith("lib")


def check_needs(application, tmp_path):
    source = write(tmp_path / "in", application.files)
    assert modules_to_keep(source) == application.needs
    expected = application.output(source)
    assert not expected.startswith("failed"), expected

    dropped = pywm.embed(source, 20, key=KEY, budget=0)
    (note,) = dropped.notes
    assert application.needs[0] in note
    assert application.output(dropped.output) != expected

    kept = pywm.embed(source, 20, key=KEY, budget=0, keep_source=application.needs)
    assert (application.output(kept.output), kept.notes) == (expected, ())


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "pex --venv",
        "shiv",
        exhaustive("pex --sh-boot"),
        exhaustive("shiv --no-modify"),
    ],
)
@pytest.mark.on_one_version
def test_each_copy_of_a_bundle_runs_its_own_mark(command, tmp_path):
    tool, *options = command.split()
    home = ".deps/" if tool == "pex" else "site-packages/"
    base = Path(sys.base_prefix, "bin", "python{}.{}".format(*sys.version_info))
    if tool == "pex" and base.exists() and run(base, "-V", status=None).returncode:
        pytest.skip("pex starts the base interpreter, which runs here only through a wrapper")
    bundle = make_bundle(tool, tmp_path, *options)
    for w in (20, 21):
        done = pywm.embed(bundle, w, key=KEY, per_module=True, output=tmp_path / f"{w}.{tool}")
        assert all(graph.module.startswith((home, "helper")) for graph in done.graphs)
        assert marks_that_run(done.output, tmp_path, KEY) == [[w], [w]]
    with zipfile.ZipFile(bundle) as before, zipfile.ZipFile(done.output) as after:
        own = [name for name in before.namelist() if name.startswith((".bootstrap", "_bootstrap"))]
        assert own
        assert all(before.read(name) == after.read(name) for name in own)


@pytest.mark.slow
@pytest.mark.on_one_version
def test_no_launcher_of_a_loose_pex_keeps_the_key_to_the_unmarked_cache(tmp_path):
    bundle = make_bundle("pex", tmp_path, "--layout", "loose", "--sh-boot")
    cache_key = json.loads((bundle / "PEX-INFO").read_bytes())["pex_hash"].encode()
    assert cache_key in (bundle / "pex").read_bytes()
    output = pywm.embed(bundle, 20, key=KEY).output
    assert [name for name, data in tree(output).items() if cache_key in data] == []


@pytest.mark.slow
@pytest.mark.on_one_version
@pytest.mark.exhaustive
def test_a_pex_that_starts_with_a_script_names_what_it_leaves_unmarked(tmp_path):
    write(tmp_path, {"start.py": "import demo\ndemo.main()"})
    bundle = make_bundle("pex", tmp_path, "--exe", tmp_path / "start.py")
    done = pywm.embed(bundle, 20, key=KEY, per_module=True)
    assert marks_that_run(done.output, tmp_path, KEY) == [[], [20]]
    assert any("--include" in note and "demo-1.0" in note for note in done.notes)
    done = pywm.embed(bundle, 21, key=KEY, per_module=True, include=["demo"])
    assert marks_that_run(done.output, tmp_path, KEY) == [[21], []]


SHIV = {
    "__main__.py": "",
    "_bootstrap/environment.py": "",
    "environment.json": '{"entry_point": "app.cli:main", "build_id": "1"}',
    "site-packages/bin/preamble.py": "",
    "site-packages/app/cli.py": "",
    "site-packages/app-1.dist-info/RECORD": "app/cli.py,,",
    "site-packages/library/__init__.py": "def f(): pass\n" * 99,
    "site-packages/library/py.typed": "",
    "site-packages/library-1.dist-info/RECORD": "library/__init__.py,,",
}


def test_the_dependencies_of_a_bundle_are_marked_only_on_request(tmp_path):
    source = write(tmp_path / "in", SHIV)
    done = pywm.embed(source, 20, key=KEY, budget=0)
    assert ({each.module for each in done.graphs}, done.notes) == (
        {"site-packages/app/cli.pyc"},
        (),
    )
    assert (done.output / "site-packages/bin/preamble.py").exists()
    asked = pywm.embed(source, 20, key=KEY, include=["library"])
    assert {each.module for each in asked.graphs} == {"site-packages/library/__init__.pyc"}


@pytest.mark.parametrize(
    ("files", "problem"),
    [
        (SHIV | {"environment.json": "[]"}, "damaged"),
        ({"PEX-INFO": "{}", "__main__.py": "", ".deps/a-1-py3-none-any.whl": ""}, "wheel files"),
    ],
)
def test_bundles_that_cannot_be_marked(tmp_path, files, problem):
    with pytest.raises(pywm.InputError, match=problem):
        pywm.embed(write(tmp_path / "in", files), 20, key=KEY)
