"""A copy holds every file as it should, and replaces nothing but an earlier copy."""

import shutil
import zipfile

import pytest

import pywm
from pywm.carriers.protocol import Draft
from pywm.containers.releases.folder import Folder
from pywm.containers.releases.zips import Zip
from tests.helpers.support import (
    KEY,
    OTHER_KEY,
    cli,
    exhaustive,
    posix_only,
    python,
    run,
    slow,
    tree,
    write,
    zip_of,
)

SMALL = {"app/__init__.py": "", "app/a.py": "def f(x): return x", "app/data.txt": "data"}


@pytest.fixture
def source(package, tmp_path):
    names = ("core.py", "types.py", "termui.py")
    return write(tmp_path / "v1", {name: (package / "click" / name).read_bytes() for name in names})


@pytest.mark.parametrize("form", [{}, {"as_source": "*"}])
def test_a_module_that_would_not_load_is_refused(source, tmp_path, monkeypatch, form):
    monkeypatch.setattr(Draft, "render", lambda self: self.data[: len(self.data) // 2] + b"(")
    with pytest.raises(pywm.OutputError, match=r"would not load|did not read back"):
        pywm.embed(source, 20, key=KEY, output=tmp_path / "out", **form)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "damage",
    [
        lambda copy: (copy / "app/data.txt").write_text("date"),
        lambda copy: (copy / "app/data.txt").rename(copy / "app/data.text"),
        lambda copy: (copy / "app/__init__.pyc").unlink(),
        lambda copy: (copy / "app/surplus").touch(),
    ],
)
def test_every_file_of_a_folder_is_read_back(tmp_path, monkeypatch, damage):
    real = Folder.write_copy
    monkeypatch.setattr(Folder, "write_copy", lambda *given: (real(*given), damage(given[1])))
    with pytest.raises(pywm.OutputError, match=r"app/.* did not read back"):
        pywm.embed(write(tmp_path / "in", SMALL), 20, key=KEY, output=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_every_file_of_a_zip_is_read_back(tmp_path, monkeypatch):
    monkeypatch.setattr(Zip, "trailing_members", lambda _: ["app/data.txt"])
    archive = write(tmp_path, {"app.zip": zip_of(SMALL)}) / "app.zip"
    with pytest.raises(pywm.OutputError, match=r"app/data\.txt did not read back"):
        pywm.embed(archive, 20, key=KEY)


def raw_names(path):
    with zipfile.ZipFile(path) as archive:
        assert archive.testzip() is None  # Which compares each local header's name, too.
        return {(info.orig_filename, info.flag_bits & 0x800) for info in archive.infolist()}


@pytest.mark.parametrize("tool", ["zip", "zipfile"])
def test_names_in_a_zip_keep_their_bytes_and_flag(tmp_path, tool):
    folder = write(tmp_path / "in", {"données.txt": "é", "été/café.py": "", "__main__.py": ""})
    if tool == "zipfile":
        shutil.make_archive(tmp_path / "app", "zip", folder)
    elif shutil.which("zip"):
        run("zip", "-r", tmp_path / "app.zip", ".", cwd=folder, env={"LC_ALL": "C"})
    else:
        pytest.skip("needs zip")
    before = raw_names(tmp_path / "app.zip")
    assert any(flag for _, flag in before) == (tool == "zipfile")
    after = raw_names(pywm.embed(tmp_path / "app.zip", 20, key=KEY).output)
    assert after == {(name.replace(".py", ".pyc"), flag) for name, flag in before}


def test_pyw_files_are_marked(tmp_path):
    files = {"gui.pyw": "print('gui')", "tool.pyw": "print('pyw')", "tool.py": "print('py')"}
    done = pywm.embed(write(tmp_path / "in", files), 20, key=KEY, per_module=True)
    printed = {name: python(done.output / name).stdout for name in tree(done.output)}
    assert printed == {"gui.pyc": "gui\n", "tool.pyw": "pyw\n", "tool.pyc": "py\n"}
    assert pywm.extract(done.output / "gui.pyc", key=KEY).values == [20]


@pytest.mark.on_one_version
@pytest.mark.parametrize("form", [{}, {"as_source": "*"}, {"as_source": "core.py"}])
@pytest.mark.parametrize("stray", [None, slow("marked.pyc"), exhaustive("types.py")])
def test_another_version_is_never_replaced(source, tmp_path, form, stray):
    other = shutil.copytree(source, tmp_path / "v2")
    text = (other / "core.py").read_text("utf-8")
    write(other, {"core.py": text.replace("self, ctx", "ctx, self").encode()})
    if stray == "marked.pyc":
        pywm.embed(other / "core.py", 20, key=KEY, output=other / stray)
    elif stray:
        copy = pywm.embed(source, 20, key=KEY, as_source="*").output
        shutil.copy(copy / stray, other)
    before = tree(other)
    with pytest.raises(pywm.UsageError, match="would lose"):
        pywm.embed(source, 20, key=KEY, output=other, **form)
    assert tree(other) == before


@pytest.mark.slow
@pytest.mark.on_one_version
def test_a_build_script_can_run_again_in_any_form(source, tmp_path):
    forms = [{"as_source": "*"}] * 2 + [{}, {"as_source": "core.py"}, {"carrier": "branches"}]
    for build, form in enumerate([*forms, {"carrier": "branches"}, {"as_source": "*"}]):
        with (source / "types.py").open("a") as file:
            file.write(f"BUILD = {build}\n")
        pywm.embed(source, 2**100 + build, key=KEY, output=tmp_path / "out", **form)
    assert (tmp_path / "out/types.py").read_text("utf-8").endswith("BUILD = 6\n")


def test_source_that_was_put_into_an_output_is_not_lost(tmp_path):
    source = write(tmp_path / "in", SMALL)
    output = pywm.embed(source, 20, key=KEY).output
    (output / "app/a.pyc").unlink()
    write(output, {"app/a.py": "precious = True"})
    with pytest.raises(pywm.UsageError, match="would lose"):
        pywm.embed(source, 20, key=KEY)


def test_code_in_a_nested_archive_is_named(tmp_path):
    archives = {"lib.zip": zip_of({"core.py": ""}), "data.zip": zip_of({"a.txt": ""}), "x.zip": ""}
    notes = pywm.embed(write(tmp_path / "in", SMALL | archives), 20, key=KEY).notes
    assert [note.partition(":")[0] for note in notes if "archive" in note] == ["lib.zip"]


def test_an_output_of_another_key_is_not_replaced(tmp_path):
    source = write(tmp_path / "in", SMALL)
    pywm.embed(source, 20, key=OTHER_KEY)
    with pytest.raises(pywm.UsageError, match="no mark of this key"):
        pywm.embed(source, 20, key=KEY)


@posix_only
def test_what_a_link_brings_into_the_input_is_not_replaced(tmp_path):
    source = write(tmp_path / "in", SMALL)
    output = pywm.embed(source, 20, key=KEY).output
    (source / "library").symlink_to(output)
    with pytest.raises(pywm.UsageError, match="overlap the input"):
        pywm.embed(source, 20, key=KEY)


@pytest.mark.on_one_version
@pytest.mark.parametrize("option", ["--proof", "--report"])
def test_no_output_replaces_a_file_in_a_folder_that_is_searched(app, place, option):
    (copy,) = pywm.stamp(app, ["Ann"], **place).copies
    leak, before = place["output"], copy.output.read_bytes()
    command = ["trace", leak, "--ledger", place["ledger"], option]
    assert "would replace an input" in cli(*command, copy.output, status=2).stderr
    with pytest.raises(pywm.UsageError, match="would replace an input"):
        pywm.trace(leak, ledger=place["ledger"], key=KEY, proof=copy.output)
    assert copy.output.read_bytes() == before
    cli(*command, leak / "new")
