"""Python files that ship beside native code: shadowed modules, and a Nuitka program's data."""

import json
import sys
import zipfile

import pytest

import pywm
from pywm.hooks.settings import Settings
from tests.helpers.native import ELF, constant, extension
from tests.helpers.support import KEY, SAMPLES, TAG, cli, make_wheel, python, tree, write, zip_of

pytestmark = pytest.mark.on_one_version

RUNNING = TAG.removeprefix("cp")
NATIVE = extension(constant())
PACKAGE = {"pkg/__init__.py": "", "pkg/core.py": "secret = 1"}


def embedded(folder, files, **options):
    """Return the names in a marked copy of `files`, and the notes as one text."""
    done = pywm.embed(write(folder / "app", files), 20, key=KEY, output=folder / "out", **options)
    return set(tree(done.output)), "\n".join(done.notes)


@pytest.mark.parametrize(
    "ending", ["so", "abi3.so", f"cpython-{RUNNING}-x86_64-linux-gnu.so", f"{TAG}-win_amd64.pyd"]
)
def test_a_shadowed_module_is_warned_of_or_left_out(tmp_path, ending):
    files = PACKAGE | {f"pkg/core.{ending}": NATIVE}
    names, notes = embedded(tmp_path, files)
    assert "pkg/core.pyc" in names
    assert "pkg/core.py: will ship beside the native module" in notes
    assert "add --drop-shadowed" in notes
    names, notes = embedded(tmp_path, files, drop_shadowed=True)
    assert names == {"pkg/__init__.pyc", f"pkg/core.{ending}"}
    assert "--drop-shadowed" not in notes
    assert "left out 1 shadowed module (pkg/core.py)" in notes


@pytest.mark.parametrize("options", [{}, {"keep_source": "*"}, {"as_source": "*"}])
def test_it_is_left_out_however_it_would_ship(tmp_path, options):
    files = {
        "core.so": NATIVE,
        "core.py": "x = (",
        "core.pyx": b'"%s"' % constant(),
        "core.pyi": "",
    }
    names, _ = embedded(tmp_path, files, drop_shadowed=True, **options)
    assert names == {"core.so", "core.pyi"}


@pytest.mark.parametrize(
    "beside",
    [
        {"pkg/core.so": ELF},
        {"pkg/core.so.1": NATIVE},
        {"pkg/core.linux.so": NATIVE},
        {"pkg/core.cpython-39-darwin.so": NATIVE},
        {"other/core.so": NATIVE},
        {"pkg/core.so": extension(b""), "dep-1.dist-info/RECORD": "pkg/core.so,,\npkg/core.py,,"},
    ],
    ids=["no extension", "library", "odd name", "other Python", "elsewhere", "dependency"],
)
def test_a_module_that_runs_or_is_not_the_vendors_stays(tmp_path, beside):
    names, notes = embedded(tmp_path, PACKAGE | beside, drop_shadowed=True)
    assert "pkg/core.pyc" in names
    assert "shadowed" not in notes


def test_a_zipapp_keeps_its_module_since_it_cannot_load_the_native_one(tmp_path):
    files = {"__main__.py": "import core", "core.py": "print('ran')", "core.so": NATIVE}
    app = write(tmp_path, {"app.pyz": zip_of(files)}) / "app.pyz"
    assert python(pywm.embed(app, 20, key=KEY, drop_shadowed=True).output).stdout == "ran\n"


def test_a_module_whose_source_another_tool_needs_stays(tmp_path):
    migration = "revision = down_revision = 1\ndef upgrade(): pass"
    files = PACKAGE | {"pkg/core.so": NATIVE, "versions/r1.py": migration, "versions/r1.so": NATIVE}
    names, notes = embedded(tmp_path, files, drop_shadowed=True, needs_source="keep")
    assert names == {"pkg/__init__.pyc", "pkg/core.so", "versions/r1.py", "versions/r1.so"}
    assert "versions/r1.py: will ship in spite of --drop-shadowed" in notes


def test_blanks_that_the_compiler_dropped_are_still_refused(tmp_path):
    files = {"core.so": extension(b""), "core.py": b'"%s"' % constant()}
    with pytest.raises(pywm.InputError, match="dropped them"):
        embedded(tmp_path, files, drop_shadowed=True)


def test_a_stamped_wheel_without_its_shadowed_module_installs_and_is_traced(tmp_path, place):
    other = "cp312" if sys.version_info < (3, 12) else "cp311"
    native = f"core.{other}-win_amd64.pyd"
    files = {"core.py": "secret = 1", native: NATIVE.decode()}
    wheel = make_wheel(tmp_path, files, f"{other}-{other}-win_amd64")
    arguments = "--to", "Ann", "--ledger", place["ledger"], "-o", place["output"], "--json"
    (row,) = json.loads(cli("stamp", wheel, *arguments, "--drop-shadowed").stdout)
    with zipfile.ZipFile(row["output"]) as copy:
        assert [name for name in copy.namelist() if "dist-info" not in name] == [native]
        assert b"core.py," not in copy.read("demo-1.0.dist-info/RECORD")
    python("-m", "installer", "--validate-record", "all", "-d", tmp_path / "root", row["output"])
    assert pywm.trace(tmp_path / "root", ledger=place["ledger"], key=KEY).names == ["Ann"]


def test_a_build_hook_takes_the_setting(tmp_path):
    write(tmp_path, {"pyproject.toml": "[tool.pywm]\ndrop-shadowed = true"})
    assert Settings(tmp_path).options["drop_shadowed"] is True


def test_advice_on_an_unmarked_module_also_helps_whoever_has_run_prepare(tmp_path):
    _, notes = embedded(tmp_path, {"core.so": NATIVE, "_version.so": extension(b"")})
    assert "`prepare -v` lists what gets blanks only with --include" in notes


class TestNuitkaData:
    PROGRAM = ELF + b"nuitka_module_loader" + constant()
    PLUGIN = (SAMPLES / "pricing.py").read_bytes()

    @pytest.mark.parametrize("home", ["", "app.dist/"])
    def test_a_python_file_beside_the_program_is_warned_of_or_kept(self, tmp_path, home):
        files = {f"{home}app.bin": self.PROGRAM, f"{home}plugins/a.py": self.PLUGIN}
        _, notes = embedded(tmp_path / "default", files)
        assert f"{home}plugins/a.py (Nuitka)" in notes
        assert f"--keep-source '{home}plugins/a.py'" in notes
        embedded(tmp_path, files, needs_source="keep")
        assert tree(tmp_path / "out")[f"{home}plugins/a.py"] == self.PLUGIN

    @pytest.mark.parametrize("program", ["tools/app.bin", "pkg/app.bin", "fast.so"])
    def test_the_modules_of_a_program_that_only_brings_one_along_are_not(self, tmp_path, program):
        _, notes = embedded(tmp_path, PACKAGE | {program: self.PROGRAM})
        assert "Nuitka" not in notes
