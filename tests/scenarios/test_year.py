"""A vendor's year: two products, two releases, a rename, a new key and a frozen program."""

import json
import shutil
import sys
from pathlib import Path

import pytest

import pywm
from pywm.watermark.scan import contents
from tests.helpers import leaks
from tests.helpers.builds import OUTPUT
from tests.helpers.support import SECRET, can_freeze, cli, exhaustive, make_wheel, run, tree, write

pytestmark = [pytest.mark.on_one_version, can_freeze]

ONE_FILE = """
a = Analysis(["launch.py"], datas=[("wordstats/stopwords.txt", "wordstats")])
EXE(PYZ(a.pure), a.scripts, a.binaries, a.datas, name="wordstats")
"""
ONE_FOLDER = """
a = Analysis(["launch.py"])
a.datas += [("wordstats/stopwords.txt", SPECPATH + "/wordstats/stopwords.txt", "DATA")]
exe = EXE(PYZ(a.pure), a.scripts, exclude_binaries=True, name="wordstats")
COLLECT(exe, a.binaries, a.datas, name="wordstats")
"""


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_year(package, project, tmp_path):
    def pywm_(*words, **options):
        return cli(*words, cwd=tmp_path, env={}, **options)

    def sell(source, year, output, *words):
        books = ["--ledger", f"{year}.db", "--key-file", f"{year}.key"]
        done = pywm_("stamp", source, *books, "-o", output, "--json", *words)
        return {each["recipient"]: tmp_path / each["output"] for each in json.loads(done.stdout)}

    def release(version):
        files = {name: data.decode() for name, data in tree(package).items()}
        files["click/core.py"] += f"\ndef about(a):\n    return a.name.title() + '{version}'\n"
        return make_wheel(write(tmp_path / version, {"notes": ""}), files, version=version)

    pywm_("keygen", "-o", "spring.key")
    write(tmp_path, {"customers.csv": "Customer,Contract\nAcme,A-1\nGlobex,G-1\nInitech,I-1\n"})
    first = sell(release("1.0"), "spring", "1.0", "--recipients", "customers.csv")
    pywm_("ledger", "rename", "Acme", "Acme Group", "--ledger", "spring.db")
    second = sell(release("1.1"), "spring", "1.1", "--to", "Acme Group", "--to", "Globex")
    pywm_("keygen", "-o", "autumn.key")
    write(project, {"wordstats.spec": ONE_FILE})
    names = ["--to", "Globex", "--to", "Initech", "--product-version", "3.0"]
    programs = sell(project / "wordstats.spec", "autumn", "programs", *names)
    assert run(programs["Initech"]).stdout == OUTPUT

    def unpacked(wheel, name):
        shutil.unpack_archive(wheel, tmp_path / name, "zip")
        return tmp_path / name

    can_decompile = sys.version_info[:2] in leaks.DECOMPILERS
    steal = leaks.decompile if can_decompile else leaks.cut_graphs
    cases = [
        (first["Initech"], "Initech", "demo", "1.0"),
        (
            leaks.cut_graphs(unpacked(first["Acme"], "a"), tmp_path / "cut"),
            "Acme Group",
            "demo",
            "1.0",
        ),
        (unpacked(second["Acme Group"], "b") / "click/core.pyc", "Acme Group", "demo", "1.1"),
        (steal(unpacked(second["Globex"], "c"), tmp_path / "stolen"), "Globex", "demo", "1.1"),
        (
            shutil.make_archive(tmp_path / "z", "tar", programs["Globex"].parent),
            "Globex",
            "wordstats",
            "3.0",
        ),
    ]
    books = [
        f"--{kind}={year}.{end}"
        for year in ("spring", "autumn")
        for kind, end in (("ledger", "db"), ("key-file", "key"))
    ]
    for leak, name, product, version in cases:
        (suspect,) = json.loads(pywm_("trace", leak, *books, "--json").stdout)["suspects"]
        assert suspect["recipient"] == name
        assert suspect["releases"] == [{"product": product, "version": version}]


@pytest.mark.slow
@pytest.mark.parametrize(
    "spec", [ONE_FOLDER, exhaustive(None)], ids=["one folder", "with the hook"]
)
def test_a_spec_is_analysed_once_and_stays_unchanged(spec, project, place, monkeypatch):
    from PyInstaller.building.build_main import Analysis

    write(project, {"wordstats.spec": spec} if spec else {})
    before, analyses, analyse = tree(project), [], Analysis.assemble

    def counting(analysis):
        analyses.append(analysis)
        analyse(analysis)

    monkeypatch.setattr(Analysis, "assemble", counting)
    done = pywm.stamp(project / "wordstats.spec", ["Ann", "Bob"], **place)
    assert (len(analyses), len(done.copies)) == (1, 2)
    assert tree(project) == before
    for copy in done.copies:
        assert run(Path(copy.output, "wordstats") if spec else copy.output).stdout == OUTPUT
        (suspect,) = pywm.trace(copy.output, ledger=place["ledger"], key=place["key"]).suspects
        assert (suspect.entry.recipient, suspect.is_exact) == (copy.recipient, True)


def test_embed_never_runs_a_spec(project):
    assert "pywm stamp" in cli("embed", project / "wordstats.spec", "--w", 1, status=2).stderr


@pytest.mark.slow
def test_a_spec_that_fails_or_ships_the_key_leaves_nothing(project, place):
    write(project, {"broken.spec": "raise SystemExit('no licence')"})
    with pytest.raises(pywm.InputError, match="no licence"):
        pywm.stamp(project / "broken.spec", ["Ann"], **place)
    write(project, {"wordstats.spec": ONE_FOLDER, "wordstats/stopwords.txt": f"a\n{SECRET}\n"})
    with pytest.raises(pywm.InputError, match=r"stopwords\.txt: this holds the key"):
        pywm.stamp(project / "wordstats.spec", ["Ann"], **place)
    assert not place["ledger"].exists()


@pytest.mark.slow
def test_a_spec_sees_the_same_lists_for_every_copy(project, place):
    spec = """
        from PyInstaller.building.api import PYZ
        a = Analysis(["launch.py"], hiddenimports=["internal.tools"])
        a.pure = [each for each in a.pure if not str(each[1]).startswith(SPECPATH + "/internal")]
        a.pure += [("plugin", SPECPATH + "/extras/plugin.py", "PYMODULE")]
        exe = EXE(PYZ(a.pure), a.scripts, exclude_binaries=True, name="wordstats")
        COLLECT(exe, a.binaries, name="wordstats")
    """
    files = dict.fromkeys(
        ["internal/__init__.py", "internal/tools.py", "extras/plugin.py"], "x = 1"
    )
    write(project, {"wordstats.spec": spec, **files})
    (copy,) = pywm.stamp(project / "wordstats.spec", ["Ann"], per_module=True, **place).copies
    shipped = [found.location for found in contents(copy.output)]
    assert not [location for location in shipped if "internal.tools" in location]
    (mark,) = pywm.extract(copy.output, key=place["key"]).marks
    assert any("plugin" in piece.location for piece in mark.pieces)
