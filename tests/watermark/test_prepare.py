"""What `prepare` touches in a folder, and when it replaces its earlier output."""

import ast
import os
import shutil
import tracemalloc
import zipfile

import pytest

import pywm
from pywm.base import limits
from pywm.base.text import Detail
from pywm.carriers.constants.source import with_blanks
from tests.helpers.support import KEY, cli, posix_only, python, tree, write

CODE = "import os\ndef f(): return os.sep\n"
PACKAGE = {"acme/__init__.py": "", "acme/core.py": CODE}


def changed_by_prepare(folder, files, **options):
    project = write(folder / "project", files)
    done = pywm.prepare(project, folder / "out", **options)
    after = tree(done.output)
    return {name for name, data in tree(project).items() if data != after[name]}, done.notes


@pytest.mark.parametrize(
    ("name", "text", "beside"),
    [
        ("build/lib/acme/core.py", CODE, {}),
        ("app.dist/plugin.py", CODE, {}),
        ("libs/other/build/lib/a.py", CODE, {"libs/other/pyproject.toml": ""}),
        ("out/generated.py", CODE, {"out/CMakeCache.txt": ""}),
        ("any-name/bin/activate_this.py", CODE, {"any-name/pyvenv.cfg": ""}),
        ("deps/lib/site-packages/six.py", CODE, {}),
        ("setup.py", CODE, {}),
        ("acme/__manifest__.py", "# Odoo\n\n{'name': 'Acme'}\n", {}),
        ("acme/__openerp__.py", "{'name': 'Acme'}\n", {}),
        ("acme/_version.py", '__version__ = "1.0"\n', {}),
        ("acme/_version.py", "from typing import Any\nv: Any = tuple([1])\n", {}),
        ("acme/sub/__init__.py", '"""Doc."""\n\nVERSION = (1, 0)\n', {}),
        ("acme/meta.py", 'AUTHOR = "Acme"\n', {"setup.py": 'open("acme/meta.py").read()'}),
        ("acme/templates/app/models.py", CODE, {}),
        ("{{cookiecutter.name}}/main.py", CODE, {}),
        ("acme/skel/main.py", "import os\n{% if web %}\nimport flask\n{% endif %}\n", {}),
        ("acme/config.py", "import os\nPREFIX = @PREFIX@\n", {}),
    ],
)
def test_what_is_not_code_stays_as_it_is_unless_it_is_named(tmp_path, name, text, beside):
    files = PACKAGE | beside | {name: text}
    changed, notes = changed_by_prepare(tmp_path / "default", files)
    assert changed == set(PACKAGE)
    assert all(isinstance(note, Detail) for note in notes)
    told = [path for note in notes for path in note.partition("names it: ")[2].split("; ")]
    assert any(name.startswith(path) for path in told)
    assert changed_by_prepare(tmp_path / "named", files, include=[name])[0] >= {name}


@pytest.mark.parametrize(
    ("name", "text", "beside"),
    [
        ("build/steps.py", CODE, {"build/__init__.py": ""}),
        ("acme/build/steps.py", CODE, {}),
        ("acme/templates/engine.py", CODE, {"acme/templates/__init__.py": ""}),
        ("acme/setup.py", CODE, {}),
        ("acme/version.py", "class Version: pass\n", {}),
        ("acme/tables.py", "PRIMES = [2, 3, 5]\n", {}),
        ("main.py", "version = 2\nprint(version)\n", {}),
    ],
)
def test_code_that_looks_like_something_else_gets_blanks(tmp_path, name, text, beside):
    files = PACKAGE | beside | {name: text}
    assert changed_by_prepare(tmp_path, files) == (set(files), ())


def test_a_wide_glob_does_not_name_what_is_not_code(tmp_path):
    others = {"build/lib/acme/core.py": CODE, "acme/_version.py": "v = 1", "dist/a.py": CODE}
    changed, _ = changed_by_prepare(tmp_path, PACKAGE | others, include=["acme", "*.py", "dist/*"])
    assert changed == {*PACKAGE, "dist/a.py"}


def test_other_tools_can_still_read_their_files_and_verbose_names_them(tmp_path):
    files = {"acme/__manifest__.py": "{'name': 'A'}\n", "acme/_version.py": "__version__ = '1.2'\n"}
    project, out = write(tmp_path / "project", PACKAGE | files), tmp_path / "out"
    assert "_version.py" not in cli("prepare", project, "-o", out).stderr
    verbose = cli("prepare", project, "-o", out, "-v").stderr
    assert all(name in verbose for name in files)
    assert ast.literal_eval((out / "acme/__manifest__.py").read_text()) == {"name": "A"}
    assert (out / "acme/_version.py").read_text().split("=")[1].strip() == "'1.2'"


@pytest.mark.slow
@pytest.mark.on_one_version
@pytest.mark.parametrize("build_base", ["build", "out"])
def test_an_earlier_build_does_not_ship_in_place_of_edited_code(tmp_path, build_base):
    files = {
        "setup.py": "from setuptools import setup\nsetup(name='acme', packages=['acme'])",
        "setup.cfg": f"[build]\nbuild_base = {build_base}",
        f"{build_base}/lib/acme/core.py": "answer = 'old'",
    }
    project = write(tmp_path / "project", files)
    os.utime(project / build_base / "lib/acme/core.py", (1e9, 1e9))
    write(project, PACKAGE | {"acme/core.py": "answer = 'new'"})
    prepared = pywm.prepare(project, tmp_path / "prepared").output
    python("-c", "from setuptools import build_meta; build_meta.build_wheel('dist')", cwd=prepared)
    with zipfile.ZipFile(next(prepared.glob("dist/*.whl"))) as wheel:
        assert wheel.read("acme/core.py").startswith(b"answer = 'new'")
        assert not [name for name in wheel.namelist() if "pywm" in name]


@pytest.mark.parametrize("git", ["project/.git/HEAD", "project/.git", ".git/HEAD"])
def test_a_git_work_tree_gets_one_line_that_points_to_the_sdist(tmp_path, git):
    write(tmp_path, {git: "x"})
    project = write(tmp_path / "project", PACKAGE | {"pyproject.toml": ""})
    (note,) = pywm.prepare(project, tmp_path / "out").notes
    assert "lacks .git" in note
    assert "build the sdist" in note
    assert not (tmp_path / "out/.git").exists()
    assert not pywm.prepare(project / "acme", tmp_path / "package").notes


class TestPreparingAgain:
    @pytest.fixture
    def project(self, tmp_path):
        return write(tmp_path / "project", PACKAGE | {"acme/data.txt": "one"})

    @pytest.fixture
    def out(self, project, tmp_path):
        return pywm.prepare(project, tmp_path / "out").output

    @pytest.mark.parametrize("date", [1e9, 4e9])
    def test_edited_data_is_kept_whatever_the_dates(self, project, out, date):
        os.utime(write(out, {"acme/data.txt": "edited"}) / "acme/data.txt", (date, date))
        os.utime(out / "acme/core.py", (5e9, 5e9))
        with pytest.raises(pywm.UsageError, match=r"data\.txt.*would be lost"):
            pywm.prepare(project, out)

    def test_data_that_changed_in_the_input_is_replaced_whatever_the_dates(self, project, out):
        os.utime(out / "acme/data.txt", (4e9, 4e9))
        pywm.prepare(write(project, {"acme/data.txt": "two"}), out)
        assert tree(out)["acme/data.txt"] == b"two"

    @pytest.mark.parametrize("name", ["acme/core.py", "acme/data.txt"])
    def test_a_file_that_was_deleted_from_the_input_goes(self, project, out, name):
        (project / name).unlink()
        pywm.prepare(project, out)
        assert not (out / name).exists()

    @posix_only
    def test_a_link_that_was_deleted_from_the_input_goes(self, project, tmp_path):
        (project / "alias").symlink_to("acme")
        out = pywm.prepare(project, tmp_path / "out").output
        (project / "alias").unlink()
        assert not os.path.lexists(pywm.prepare(project, out).output / "alias")

    def test_what_was_built_in_the_output_is_kept(self, project, out):
        write(out, {"dist/acme.whl": "built"})
        with pytest.raises(pywm.UsageError, match=r"acme\.whl.*no record"):
            pywm.prepare(project, out)

    def test_without_its_receipt_it_is_replaced_only_if_nothing_is_lost(self, project, out):
        shutil.rmtree(out / "__pycache__")
        (project / "acme/core.py").unlink()
        pywm.prepare(project, out)
        write(out, {"__pycache__/pywm-prepared.json": "[damaged"})
        with pytest.raises(pywm.UsageError, match=r"data\.txt.*would be lost"):
            pywm.prepare(write(project, {"acme/data.txt": "two"}), out)


def test_marking_an_sdist_is_refused_with_the_recipe(tmp_path):
    with pytest.raises(pywm.InputError, match=r"build its wheels.*pywm prepare"):
        pywm.embed(write(tmp_path, {"a-1.tar.gz": b""}) / "a-1.tar.gz", 20, key=KEY)


def test_an_ending_in_capitals_is_refused_with_the_cause(tmp_path):
    with pytest.raises(pywm.UsageError, match="write it in lower case"):
        pywm.prepare(write(tmp_path, {"APP.PY": CODE}) / "APP.PY", tmp_path / "out")


def test_a_module_past_the_limit_is_named_and_left_as_it_is(tmp_path):
    large = b"x = 1\n" * (limits.PREPARED_BYTES // 6 + 1)
    changed, (note,) = changed_by_prepare(tmp_path, PACKAGE | {"large.py": large})
    assert changed == set(PACKAGE)
    assert note.startswith("large.py: has no blanks, since it is larger than 2 MiB")
    with pytest.raises(pywm.LimitExceeded, match=r"large\.py: larger than 2 MiB"):
        pywm.prepare(tmp_path / "project/large.py", tmp_path / "alone")


@pytest.mark.parametrize("layout", ["x = [{}]\n", "x = [\n{}\n]\n\nimport os\n"])
def test_a_very_long_line_takes_memory_in_proportion_to_its_length(layout):
    text = layout.format("1," * 10_000).encode()
    tracemalloc.start()
    try:
        prepared = with_blanks("m.py", text)
        assert tracemalloc.get_traced_memory()[1] < 50 * len(text)
    finally:
        tracemalloc.stop()
    assert prepared.startswith(text + b'("pywm-blank-')
