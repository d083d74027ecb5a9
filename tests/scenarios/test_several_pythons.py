"""One `stamp` command for a whole release: several inputs, and several Pythons."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import pytest

import pywm
from pywm.base.folders import sha256
from tests.helpers.hiding import ELF, extension
from tests.helpers.interpreters import by_version, links_to, several_pythons
from tests.helpers.programs import module
from tests.helpers.support import (
    KEY,
    SECRET,
    cli,
    exhaustive,
    make_wheel,
    posix_only,
    run,
    tar_of,
    tree,
    write,
    zip_of,
)

pytestmark = [pytest.mark.on_one_version, posix_only]

OWN = "{}.{}".format(*sys.version_info)
APP = {
    "demo/__init__.py": module("demo", 70),
    "demo/__main__.py": "import sys; print('{}.{}'.format(*sys.version_info))",
}


def tag(version, platform="any", abi=None):
    interpreter = f"cp{version.replace('.', '')}"
    return f"{interpreter}-{abi or interpreter}-{platform}"


@pytest.fixture
def pythons(tmp_path, monkeypatch):
    """All the interpreters, which are put on PATH under their usual names."""
    found = several_pythons()
    monkeypatch.setenv("PATH", f"{links_to(found, tmp_path)}{os.pathsep}{os.environ['PATH']}")
    return found


@pytest.fixture
def other(pythons):
    """A version other than the running one."""
    return max(pythons.keys() - {OWN})


@pytest.fixture
def wheelhouse(tmp_path):
    (tmp_path / "wheelhouse").mkdir()
    return tmp_path / "wheelhouse"


def stamp(tmp_path, *words, **options):
    return cli("stamp", *words, "--ledger", "ledger.db", "-o", "copies", cwd=tmp_path, **options)


@pytest.mark.slow
def test_a_wheelhouse_gets_each_wheel_its_python(pythons, wheelhouse, tmp_path):
    files = APP | {"demo/X.PY": ""}  # Every wheel gets a warning for this.
    for version in pythons:
        make_wheel(wheelhouse, files, tag(version, "win_amd64"))
    write(wheelhouse, {"demo-1.0.tar.gz": tar_of({"PKG-INFO": b""}, "w:gz")})
    done = stamp(tmp_path, "wheelhouse", "--to", "Ann", "--to", "Bob", "--json")

    rows = json.loads(done.stdout)
    assert [(row["recipient"], row["python"]) for row in rows] == [
        (name, version) for name in ("Ann", "Bob") for version in sorted(pythons)
    ]
    assert done.stderr.count("the ending has capitals") == done.stderr.count("recorded in") == 1
    assert f"made {len(rows)} copies for Python {', '.join(sorted(pythons))}" in done.stderr
    assert "only its wheels are stamped, not demo-1.0.tar.gz" in done.stderr
    ledger = tmp_path / "ledger.db"
    for row in rows[len(pythons) :]:
        copy, version = tmp_path / row["output"], row["python"]
        assert row["input"] == f"wheelhouse/demo-1.0-{tag(version, 'win_amd64')}.whl"
        assert (
            run(pythons[version], "-m", "demo", env={"PYTHONPATH": copy}).stdout.strip() == version
        )
        (suspect,) = pywm.trace(copy, ledger=ledger, key=KEY).suspects
        assert suspect.entry.recipient == "Bob"
        assert suspect.copies[0].python.startswith(f"{version}.")


def test_the_copies_are_those_of_separate_runs(other, pythons, place, tmp_path):
    """The separate run is of a pywm that runs in the other Python from the start."""
    wheel = make_wheel(tmp_path, APP)
    together = pywm.stamp(wheel, ["Ann"], python=[OWN, pythons[other]], **place).copies
    assert [copy.output.name for copy in together] == [
        f"demo-1.0-{tag(version, abi='none')}.whl" for version in (OWN, other)
    ]
    words = ["stamp", wheel, "--to", "Ann", "--ledger", place["ledger"], "-o", tmp_path / "apart"]
    cli(*words)
    borrowed = os.pathsep.join(folder for folder in sys.path if "site-packages" in folder)
    env = {"PYWM_KEY": SECRET, "PYTHONPATH": f"{pywm.__path__[0]}/..{os.pathsep}{borrowed}"}
    run(pythons[other], "-m", "pywm", *words, env=env)
    assert tree(tmp_path / "apart") == tree(place["output"])
    (entry,) = pywm.read_ledger(place["ledger"])
    assert len(entry.copies) == 2


def test_outputs_of_one_name_get_a_folder_for_each_python(other, pythons, place, tmp_path):
    source, reports = write(tmp_path / "app", APP), []
    done = pywm.stamp(
        source, ["Ann", "Bob"], python=[OWN, other], progress=lambda *r: reports.append(r), **place
    )
    assert [report[1:] for report in reports if report[0] == "Stamping"] == [
        (n, 4) for n in (1, 2, 3, 4)
    ]
    for copy in done.copies[:2]:
        assert copy.output.parts[-2:] == (f"python{copy.python}", "app")
        assert (
            run(pythons[copy.python], "-m", "demo", cwd=copy.output).stdout.strip() == copy.python
        )


def test_a_dry_run_says_that_there_are_several_copies(other, app, place):
    done = pywm.stamp(app, ["Ann"], python=[OWN, other], dry_run=True, **place)
    assert "each recipient would get 2 copies; the figures are for the weakest" in done.notes


def test_two_inputs_that_would_share_an_output_are_refused(place, tmp_path):
    inputs = [write(tmp_path / name / "app", APP) for name in "ab"]
    with pytest.raises(pywm.UsageError, match="would both be written as app"):
        pywm.stamp(inputs, ["Ann"], **place)


def test_a_fault_in_the_last_input_leaves_nothing(other, wheelhouse, place, tmp_path):
    (hers,) = pywm.stamp(write(tmp_path / "old", APP), ["Alice"], **place).copies
    before = tree(tmp_path)
    wheels = [make_wheel(wheelhouse, APP, tag(version)) for version in (OWN, other)]
    wheels.append(write(tmp_path / "extra", APP | {"old.zip": zip_of(tree(hers.output))}))
    with pytest.raises(pywm.InputError, match='carries the mark of "Alice"'):
        pywm.stamp(wheels, ["Bob"], python=other, **place)
    assert tree(place["output"]) == {
        name.removeprefix("copies/"): data for name, data in before.items() if "copies/" in name
    }
    assert len(list(place["output"].iterdir())) == 1
    assert place["ledger"].read_bytes() == before["ledger.db"]


@pytest.fixture
def missing(monkeypatch, tmp_path):
    """A version that cannot be found."""
    for variable in ("PATH", "HOME", "PYENV_ROOT", "UV_PYTHON_INSTALL_DIR"):
        monkeypatch.setenv(variable, str(tmp_path / "empty"))
    return "3.12" if OWN != "3.12" else "3.13"


def test_a_python_that_pyenv_has_but_does_not_use_is_found(missing, app, tmp_path, monkeypatch):
    if missing not in several_pythons():
        pytest.skip(f"needs Python {missing}")
    (link := tmp_path / f"pyenv/versions/{missing}.9/bin/python").parent.mkdir(parents=True)
    link.symlink_to(os.path.realpath(by_version()[missing]))
    monkeypatch.setenv("PYENV_ROOT", str(tmp_path / "pyenv"))
    assert pywm.embed(app, 20, key=KEY, python=missing).python == missing


def test_a_missing_python_is_an_error_that_says_how_to_get_it(missing, wheelhouse, place):
    wheels = [make_wheel(wheelhouse, APP, tag(version)) for version in (OWN, missing)]
    for inputs, python in (wheels, []), (wheels[0], [missing]):
        with pytest.raises(pywm.PywmError, match=f"`uv python install {missing}`"):
            pywm.stamp(inputs, ["Ann"], python=python, **place)
    assert not place["ledger"].exists() and not place["output"].exists()


@pytest.mark.parametrize("python", ["3.10", "no/such/python", __file__])
def test_what_is_no_supported_python_is_refused(python, missing, app, place):
    with pytest.raises(pywm.UsageError, match=r"not a CPython from 3\.11 to 3\.15"):
        pywm.stamp(app, ["Ann"], python=python, **place)


def test_a_source_wheel_is_recorded_for_its_own_python(missing, place, tmp_path):
    wheel = make_wheel(tmp_path, APP, tag(missing))
    (copy,) = pywm.stamp(wheel, ["Ann"], as_source=["*"], **place).copies
    assert copy.python == pywm.read_ledger(place["ledger"])[0].copies[0].python == missing
    cli("trace", copy.output, "--ledger", place["ledger"], "--report", tmp_path / "report.html")
    assert f"for Python {missing}." in (tmp_path / "report.html").read_text("utf-8")


def test_a_free_threaded_wheel_keeps_its_tag(place, tmp_path):
    name = tag(OWN, abi=f"cp{OWN.replace('.', '')}t")
    (copy,) = pywm.stamp(make_wheel(tmp_path, APP, name), ["Ann"], **place).copies
    assert copy.output.name == f"demo-1.0-{name}.whl"


def test_a_program_with_a_wheel_among_its_data_is_no_wheelhouse(place, tmp_path):
    program = write(tmp_path / "program", {"core.so": extension("core")})
    make_wheel(program, {"data.txt": ""})
    (copy,) = pywm.stamp(program, ["Ann"], **place).copies
    assert (copy.output / "core.so").exists()


def test_a_warning_of_one_wheel_names_it_and_a_shared_one_is_said_once(place, tmp_path):
    folders = []
    for platform in ("x86_64-linux-gnu", "darwin"):
        files = APP | {f"demo/bare.cpython-312-{platform}.so": ELF + b"PyInit_bare"}
        folders.append(write(tmp_path / platform, files))
    write(folders[1], {"X.PY": ""})
    notes = pywm.stamp(folders, ["Ann"], **place).notes
    (shared,) = [note for note in notes if "native module" in note]
    (own,) = [note for note in notes if "capitals" in note]
    assert "(demo/bare.*)" in shared and own.startswith(f"{folders[1]}: X.PY")


@pytest.mark.skipif(not shutil.which("zstd"), reason="needs zstd")
def test_another_python_searches_zstandard_too(pythons, place, tmp_path):
    older = [version for version in pythons if version != OWN and version < "3.14"]
    if not older:
        pytest.skip("needs another Python before 3.14")
    (hers,) = pywm.stamp(write(tmp_path / "old", APP), ["Alice"], **place).copies
    source = write(tmp_path / "app", APP | {"old.tar": tar_of(tree(hers.output))})
    run("zstd", "--rm", source / "old.tar")
    with pytest.raises(pywm.InputError, match=r'old\.tar\.zst!.*carries the mark of "Alice"'):
        pywm.stamp(source, ["Bob"], python=older[0], **place)


def test_embed_for_another_python(other, pythons, tmp_path):
    source = write(tmp_path / "app", APP)
    done = cli("embed", source, "--w", 20, "--python", other, "-o", tmp_path / "out")
    assert f"the copy needs Python {other}" in done.stderr
    assert run(pythons[other], "-m", "demo", cwd=tmp_path / "out").stdout.strip() == other
    assert pywm.extract(tmp_path / "out", key=KEY).values == [20]


def test_a_spec_takes_no_other_python(other, place, tmp_path):
    with pytest.raises(pywm.UsageError, match="PyInstaller freezes the Python that it runs in"):
        pywm.stamp(write(tmp_path, {"app.spec": ""}) / "app.spec", ["Ann"], python=other, **place)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("kill", [signal.SIGKILL, exhaustive(signal.SIGTERM)])
def test_a_kill_in_the_middle_loses_nothing(kill, other, tmp_path):
    wheel, ledger = make_wheel(tmp_path, APP), tmp_path / "ledger.db"
    write(tmp_path, {"key": SECRET, "names": "\n".join(f"Customer {n}" for n in range(40))})
    words = [wheel, "--recipients", "names", "--python", other, "--python", OWN, "--jobs", "1"]
    command = ["stamp", *words, "--key-file", "key", "--ledger", ledger, "-o", "copies"]
    scratch = write(tmp_path / "scratch", {"empty": ""})
    env = os.environ | {"TMPDIR": str(scratch)}
    with subprocess.Popen([sys.executable, "-m", "pywm", *command], cwd=tmp_path, env=env) as job:
        while not list(tmp_path.glob("copies/*/*.whl")):
            assert job.poll() is None
            time.sleep(0.002)
        with open(f"/proc/{job.pid}/task/{job.pid}/children") as children:
            (worker,) = children.read().split()
        for exposed in "cmdline", "environ":
            with open(f"/proc/{worker}/{exposed}", "rb") as file:
                assert SECRET.encode() not in file.read()
        assert tree(scratch) == {"empty": b""}
        job.send_signal(kill)
    deadline = time.monotonic() + 30
    while is_running(worker):
        assert time.monotonic() < deadline
        time.sleep(0.01)

    def published_and_recorded():
        copies = [copy for entry in pywm.read_ledger(ledger, key=KEY) for copy in entry.copies]
        published = {sha256(path) for path in tmp_path.glob("copies/*/*.whl")}
        return published, [copy.output_sha256 for copy in copies]

    published, recorded = published_and_recorded()
    assert 0 < len(published) < 80 and published <= set(recorded)
    stamp(tmp_path, *words)
    published, recorded = published_and_recorded()
    assert len(recorded) == len(tree(tmp_path / "copies")) == 80 and published == set(recorded)


def is_running(pid):
    try:
        with open(f"/proc/{pid}/stat") as file:
            return file.read().split()[2] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


@pytest.mark.slow
@pytest.mark.skipif(not os.environ.get("PYWM_TEST_WINDOWS"), reason="needs PYWM_TEST_WINDOWS")
def test_a_windows_wheel_that_was_stamped_here_runs_on_windows(place, tmp_path):
    if "3.13" not in by_version():
        pytest.skip("needs Python 3.13 in PYWM_TEST_PYTHONS")
    wheel = make_wheel(tmp_path, APP, tag("3.13", "win_amd64"))
    (copy,) = pywm.stamp(wheel, ["Ann"], python=by_version()["3.13"], **place).copies
    program = f"import sys; sys.path.append({copy.output.name!r}); import demo.__main__"
    done = run(os.environ["PYWM_TEST_WINDOWS"], "-c", program, cwd=copy.output.parent)
    assert done.stdout.strip() == "3.13"
