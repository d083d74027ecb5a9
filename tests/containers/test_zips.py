"""Marking wheels and zip files, and finding marks in whatever holds them."""

import marshal
import sys
import zipapp
import zipfile
from functools import partial

import pytest

import pywm
from pywm.containers.releases import wheel as wheels
from pywm.cpython import pyc
from tests.helpers.support import (
    KEY,
    SECRET,
    TAG,
    cli,
    make_wheel,
    new_environment,
    posix_only,
    python,
    run,
    tar_of,
    write,
    zip_of,
)

FILES = {
    "demo/__init__.py": "def main():\n    print('hello', __file__[-4:])\n",
    "demo/data.txt": "data",
    "demo/tool.sh": "#!/bin/sh\necho tool\n",
    "demo-1.0.data/scripts/legacy.py": "#!python\nimport demo\ndemo.main()\n",
    "demo-1.0.data/purelib/extra.py": "VALUE = 1\n",
    "demo-1.0.dist-info/entry_points.txt": "[console_scripts]\ndemo = demo:main\n",
}


@pytest.fixture
def wheel(tmp_path):
    return pywm.embed(make_wheel(tmp_path, FILES), 20, key=KEY, output=tmp_path / "out").output


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("tool", ["pip", "uv"])
def test_wheel_installs_runs_and_uninstalls(wheel, tool, tmp_path):
    interpreter = new_environment(tmp_path / "env")
    environment = interpreter.parent.parent

    def manage(*words):
        if tool == "pip":
            python(
                "-m", "pip", "--python", interpreter, *words, *["-y"] * (words[0] == "uninstall")
            )
        else:
            python("-m", "uv", "pip", *words, "--python", interpreter, "--no-cache")

    manage("install", "--no-index", wheel)
    for script in ("demo", "legacy.py"):
        assert run(interpreter.with_name(script)).stdout == "hello .pyc\n"
    assert run(next(environment.rglob("tool.sh"))).stdout == "tool\n"
    run(interpreter, "-c", "import extra; assert extra.__file__.endswith('.pyc')")
    assert pywm.extract(environment, key=KEY).values == [20]
    manage("uninstall", "demo")
    assert not [*environment.rglob("demo*"), *environment.rglob("extra*")]


def test_wheel_has_a_true_tag_and_record(wheel, tmp_path):
    assert wheel.name == f"demo-1.0-{TAG}-none-any.whl"
    metadata = zipfile.ZipFile(wheel).read("demo-1.0.dist-info/WHEEL").decode()
    assert [line for line in metadata.splitlines() if "Tag" in line] == [f"Tag: {TAG}-none-any"]
    python("-m", "installer", "--validate-record", "all", "--destdir", tmp_path / "root", wheel)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("py2.py3-none-any", f"{TAG}-none-any"),
        ("py3-none-win_amd64", f"{TAG}-none-win_amd64"),
        ("cp38-abi3-manylinux1_x86_64.linux_x86_64", f"{TAG}-{TAG}-manylinux1_x86_64.linux_x86_64"),
        ("cp38-abi3.abi3t-win_amd64", f"{TAG}-{TAG}-win_amd64"),
        (f"{TAG}-{TAG}-macosx_11_0_arm64", f"{TAG}-{TAG}-macosx_11_0_arm64"),
    ],
)
def test_tags_are_narrowed(before, after, tmp_path):
    done = pywm.embed(make_wheel(tmp_path, FILES, before), 1, key=KEY)
    assert done.output.name == f"demo-1.0-{after}.whl"


def test_the_stable_abi_of_free_threading_is_narrowed_too(monkeypatch):
    tags = partial(wheels.cpython_tags, abis=[f"{TAG}t"])
    monkeypatch.setattr(wheels, "cpython_tags", tags)
    assert wheels.narrow_tag("cp38-abi3.abi3t-win_amd64") == f"{TAG}-{TAG}t-win_amd64"


def test_a_pre_release_is_refused(app, monkeypatch):
    monkeypatch.setattr(pyc, "MAGIC_NUMBER", b"\x01\x0e\r\n")
    with pytest.raises(pywm.UsageError, match="pre-release"):
        pywm.embed(app, 1, key=KEY)


@pytest.mark.parametrize("version", [0, 1])
def test_old_marshal_versions(version, marked_app):
    code = pyc.load(marked_app.read_bytes())
    code = code.replace(co_consts=(*code.co_consts, 1.5, 2j))
    if sys.version_info >= (3, 14):  # Slices need version 5.
        code = pyc.transform(code, without_slices)
    marked_app.write_bytes(marked_app.read_bytes()[:16] + marshal.dumps(code, version))
    assert pywm.extract(marked_app, key=KEY).values == [20]


def without_slices(_, code):
    return code.replace(co_consts=tuple(None if type(c) is slice else c for c in code.co_consts))


@pytest.mark.parametrize("tag", ["py2-none-any", "cp310-cp310-win32", "cp399-abi3-win32"])
def test_incompatible_wheel_is_refused(tag, tmp_path):
    with pytest.raises(pywm.InputError, match="cannot run on this Python"):
        pywm.embed(make_wheel(tmp_path, FILES, tag), 1, key=KEY)


def test_source_date_epoch(tmp_path):
    outputs = []
    for seed in (1, 2):
        env = {"PYWM_KEY": SECRET, "SOURCE_DATE_EPOCH": 1_700_000_000, "PYTHONHASHSEED": seed}
        cli("embed", make_wheel(tmp_path, FILES), "--w", 1, "-o", tmp_path / f"{seed}", env=env)
        outputs += (tmp_path / f"{seed}").iterdir()
    assert outputs[0].read_bytes() == outputs[1].read_bytes()
    assert {info.date_time[0] for info in zipfile.ZipFile(outputs[0]).infolist()} == {2023}


@posix_only
def test_zipapp_keeps_its_shebang_and_run_bit(project, tmp_path):
    zipapp.create_archive(project, tmp_path / "app.pyz", sys.executable, "wordstats.cli:main")
    output = pywm.embed(tmp_path / "app.pyz", 20, key=KEY).output
    assert run(output).stdout == run(tmp_path / "app.pyz").stdout
    assert not [name for name in zipfile.ZipFile(output).namelist() if name.endswith(".py")]
    assert pywm.extract(output, key=KEY).values == [20]


def test_zip_with_nothing_but_a_module(app, tmp_path):
    write(tmp_path, {"plain.zip": zip_of({"__main__.py": app.read_bytes()})})
    assert (
        python(pywm.embed(tmp_path / "plain.zip", 2, key=KEY).output).stdout == python(app).stdout
    )


@pytest.mark.parametrize("name", ["../evil.py", "/evil.py", "a/../../evil.py", "C:\\evil.py"])
def test_member_names_that_lead_outside_are_refused(name, tmp_path):
    write(tmp_path, {"bad.zip": zip_of({name: ""})})
    with pytest.raises(pywm.InputError, match="outside"):
        pywm.embed(tmp_path / "bad.zip", 1, key=KEY)


@pytest.mark.parametrize("compression", ["", "gz", "bz2", "xz"])
def test_container_image_with_nested_layers(compression, app, tmp_path, monkeypatch):
    embedded = pywm.embed(app, 20, key=KEY)
    layer = tar_of(
        {"etc/x": b"x" * 70_000, "app/core": embedded.output.read_bytes()}, f"w:{compression}"
    )
    write(tmp_path, {"image": tar_of({"manifest.json": b"[]", "blobs/sha256/ab": layer})})
    monkeypatch.chdir(tmp_path)
    found = pywm.extract("image", key=KEY)
    assert {piece.location for piece in found.marks[0].pieces} == {"image!blobs/sha256/ab!app/core"}
    hosts = {graph.function for graph in embedded.graphs}
    assert {piece.function for piece in found.marks[0].pieces} == hosts
    assert not found.scan.unreadable


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_wheel_in_a_zip_in_a_tar_under_false_names(method, wheel, tmp_path):
    inner = zip_of({"photo.jpg": wheel.read_bytes()}, method)
    write(tmp_path, {"leak.txt": tar_of({"notes": inner}, "w:gz")})
    assert pywm.verify(tmp_path / "leak.txt", 20, key=KEY)


def test_damage_in_an_archive_is_reported_and_the_rest_searched(marked_app, tmp_path):
    data = marked_app.read_bytes()
    members = {"a.zip": zip_of({"m.pyc": data})[:-30], "good.pyc": data, "last": bytes(9000)}
    write(tmp_path, {"cut.tar": tar_of(members)[: -(10240 + 1024)]})
    found = pywm.extract(tmp_path / "cut.tar", key=KEY)
    assert found.values == [20]
    assert found.scan.unreadable[0].location.endswith("cut.tar!a.zip")
    assert len(found.scan.unreadable) > 1


@posix_only
def test_links_out_of_a_suspect_folder_are_not_followed(marked_app, tmp_path):
    folder = write(tmp_path / "leak", {"other.pyc": pyc.dump(compile("", "", "exec"))})
    (folder / "framed.pyc").symlink_to(marked_app)
    (folder / "loop").symlink_to(".")
    found = pywm.extract(folder, key=KEY)
    assert (found.values, len(found.scan.unreadable)) == ([], 1)
