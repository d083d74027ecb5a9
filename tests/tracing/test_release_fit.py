"""Which release leaked."""

import json
import netrc
import shlex
import shutil
import tarfile
import textwrap
from pathlib import Path

import pytest

import pywm
from pywm.carriers.protocol import ScanOptions
from pywm.containers.unpacking import Source
from pywm.cpython import pyc
from pywm.tracing.ledger.records import Copy
from pywm.tracing.release_fit import fitting_copies
from pywm.watermark import rewrites
from pywm.watermark.scan import scan_found
from pywm.watermark.traits import keyed
from tests.helpers import leaks
from tests.helpers.support import KEY, cli, exhaustive, sql, write


@pytest.fixture(scope="module")
def releases(package, tmp_path_factory):
    """Ann has three versions of a product. Two differ in one number, and one gains a function."""
    work = tmp_path_factory.mktemp("releases")
    files = {name: (package / "click" / name).read_bytes() for name in ("parser.py", "types.py")}
    edits = {
        "1.0": b"def limit(a):\n    return a.size.bytes > 20\n",
        "1.1": b"def limit(a):\n    return a.size.bytes > 25\n",
        "2.0": b"def limit(a):\n    return a.size.bytes > 25\ndef more(a):\n    return a.up.down\n",
    }
    copies = {}
    for version, edit in edits.items():
        source = write(work / version / "tool", files | {"types.py": files["types.py"] + edit})
        settings = {"ledger": work / "ledger.db", "output": work / f"out-{version}", "key": KEY}
        copies[version] = (
            pywm.stamp(source, ["Ann", "Bob"], version=version, **settings).copies[0].output
        )
    return work / "ledger.db", copies


@pytest.mark.slow
@pytest.mark.parametrize("version", ["1.0", "1.1", "2.0"])
@pytest.mark.on_one_version
def test_which_release_leaked(version, releases, tmp_path):
    ledger, copies = releases

    def stripped(path):
        return pyc.dump(rewrites.apply(rewrites.REWRITES["strip"], pyc.load(path.read_bytes())))

    leak = leaks.each_module(copies[version], "types.pyc", tmp_path / "leak", ".bin", stripped)
    done = cli("trace", leak, "--ledger", ledger, "--json", "--report", tmp_path / "report.html")
    (suspect,) = json.loads(done.stdout)["suspects"]
    assert suspect["releases"] == [{"product": "tool", "version": version}]
    page = (tmp_path / "report.html").read_text("utf-8")
    assert not [copy for copy in suspect["copies"] if copy["output_sha256"] in page]


def test_a_module_that_did_not_change_cannot_tell_the_release(releases):
    ledger, copies = releases
    done = cli("trace", copies["1.1"] / "parser.pyc", "--ledger", ledger)
    assert (
        "cannot tell the release: the files fit tool 1.0 and tool 1.1 and tool 2.0" in done.stderr
    )


def test_digests_are_stored_once_a_release_and_hold_no_text(releases):
    ledger, _ = releases
    assert sql(ledger, "SELECT count(*) FROM releases") == [(3,)]
    assert not any(word in ledger.read_bytes() for word in (b"ParamType", b"limit", b"nargs"))


def source_of(*modules):
    return {f"{module.__name__}.py": Path(module.__file__).read_bytes() for module in modules}


@pytest.mark.slow
@pytest.mark.parametrize("number", [0, 1, *map(exhaustive, range(2, 8))])
def test_graphs_do_not_change_the_release(number, tmp_path):
    """The second release only adds a module and raises the version, where a live graph may lie."""
    settings = {"ledger": tmp_path / "ledger.db", "key": pywm.Key(f"the key with number {number}")}
    for version, modules in ("1.0", [shlex, netrc]), ("2.0", [shlex, netrc, textwrap]):
        files = source_of(*modules) | {"__init__.py": f"VERSION = {version!r}"}
        source, output = write(tmp_path / version / "tool", files), tmp_path / f"out-{version}"
        pywm.stamp(source, ["Ann"], version=version, output=output, budget=300, **settings)
    for version in "1.0", "2.0":
        (suspect,) = pywm.trace(tmp_path / f"out-{version}", **settings).suspects
        assert (suspect.releases, suspect.is_exact) == ([("tool", version)], False)


@pytest.mark.slow
@pytest.mark.parametrize("steal", [shutil.copytree, leaks.cut_graphs])
@pytest.mark.on_one_version
def test_unmarked_code_beside_a_leak_does_not_pick_the_release(steal, releases, tmp_path):
    ledger, copies = releases
    steal(copies["1.0"], tmp_path / "leak/stolen")
    shutil.copytree(ledger.parent / "2.0/tool", tmp_path / "leak/trial")
    (suspect,) = pywm.trace(tmp_path / "leak", ledger=ledger, key=KEY).suspects
    assert suspect.releases == [("tool", "1.0")]


def test_a_later_member_of_the_same_name_does_not_hide_the_release(releases, tmp_path):
    ledger, copies = releases
    with tarfile.open(tmp_path / "leak.tar", "w") as tar:
        for name in "types.pyc", "parser.pyc":
            tar.add(copies["1.1"] / name, "module.pyc")
    (suspect,) = pywm.trace(tmp_path / "leak.tar", ledger=ledger, key=KEY).suspects
    assert suspect.releases == [("tool", "1.1")]


def test_two_builds_under_one_version_stay_apart(app, place, tmp_path):
    first = pywm.stamp(app, [pywm.Recipient("Ann", {"order": "1"})], **place).copies[0].output
    leak = write(tmp_path / "leak", {"app.pyc": first.read_bytes()})
    app.write_text(app.read_text().replace("Pencil", "Crayon"))
    for is_new in True, False:
        notes = pywm.stamp(app, [pywm.Recipient("Ann", {"order": "2"})], **place).notes
        assert any("has other code" in note for note in notes) == is_new
    (suspect,) = pywm.trace(leak, ledger=place["ledger"], key=KEY).suspects
    assert [copy.details for copy in suspect.copies] == [{"order": "1"}]


def test_leaked_source_does_not_favour_the_python_that_reads_it():
    """Another compiler gives other traits for the same code, so only portable ones may decide."""
    text = Path(shlex.__file__).read_text() + "\nEDITION = "
    leak, new = (traits_of_source(f"{text}{number}") for number in (1, 2))
    rows = {"1": keyed(leak.portable, KEY), "2": keyed(new.telling + new.common, KEY)}
    copies = [
        Copy("tool", row, "", "", python, "", release_sha256=row)
        for row, python in [("1", "3.11.7"), ("2", "3.13.0")]
    ]
    assert fitting_copies([leak], copies, rows, KEY) == copies[:1]


def traits_of_source(text):
    ((traits,),) = scan_found(
        [Source("m.py", text.encode())], ScanOptions(sites=True, traits=True)
    ).traits.values()
    return traits


def test_a_library_that_resembles_another_product_does_not_name_it(app, place, tmp_path):
    """Ann has both products. A frozen copy of `app` would hold an unmarked textwrap too."""
    library = Path(shutil.copy(textwrap.__file__, tmp_path / "wrapping.py"))
    (of_library,) = pywm.stamp(library, ["Ann"], **place).copies
    (of_app,) = pywm.stamp(app, ["Ann"], **place).copies

    def products(name, files):
        leak = write(tmp_path / name, {path.name: path.read_bytes() for path in files})
        (suspect,) = pywm.trace(leak, ledger=place["ledger"], key=KEY).suspects
        return {release.product for release in suspect.releases}

    assert products("one", [of_app.output, library]) == {"app"}
    assert products("both", [of_app.output, of_library.output]) == {"app", "wrapping"}
