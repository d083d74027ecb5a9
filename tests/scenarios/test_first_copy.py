"""The first copy of a release is searched as a leak, and accepted only for what that finds.

In these tests Alice has a stamped copy, and Bob is to get the new release.
"""

import bz2
import marshal
import shutil
import sys
import warnings
import zipfile

import pytest

import pywm
from pywm.carriers.constants.strings import blanks_for, find_pieces
from pywm.carriers.protocol import Draft
from pywm.containers.releases.folder import Folder
from pywm.cpython import pyc
from pywm.tracing.ledger.store import Ledger
from pywm.watermark import inspection
from tests.helpers.hiding import ELF, HIDING_PLACES, extension
from tests.helpers.programs import module, modules
from tests.helpers.support import (
    KEY,
    LEAN,
    SECRET,
    can_freeze,
    cli,
    make_wheel,
    python,
    run,
    tar_of,
    tree,
    write,
    zip_of,
)

pytestmark = pytest.mark.on_one_version

APP = {"app.py": module("app", 70)}
SOURCE = {"as_source": ["*"]}


@pytest.fixture
def stamp(place, tmp_path):
    """Stamp a folder of these files, each time into a place of its own."""
    runs = []

    def stamp(files, *names, **options):
        runs.append(folder := tmp_path / str(len(runs)))
        source = write(folder / "app", files)
        return pywm.stamp(source, names, **place | {"output": folder / "copies"} | options)

    return stamp


@pytest.fixture
def alices(stamp):
    """The files of Alice's copy, which has all three carriers."""
    files = {"old.py": module("old", 70), "core.so": extension("core")}
    return tree(stamp(files, "Alice").copies[0].output)


def recipients(place):
    return [entry.recipient for entry in pywm.read_ledger(place["ledger"])]


@pytest.mark.parametrize("form", [{}, SOURCE], ids=["bytecode", "source"])
@pytest.mark.parametrize("hiding_place", HIDING_PLACES)
def test_her_hidden_files_are_refused_and_leave_nothing(
    hiding_place, form, alices, stamp, place, tmp_path
):
    name, data = HIDING_PLACES[hiding_place](alices)
    with pytest.raises(pywm.InputError, match=f'app.{name}.*carries the mark of "Alice"'):
        stamp(APP | {name: data}, "Bob", **form)
    assert recipients(place) == ["Alice"]
    assert [path.name for path in (tmp_path / "1").iterdir()] == ["app"]


@pytest.mark.parametrize("hiding_place", HIDING_PLACES)
def test_in_another_ledger_her_hidden_sites_count_against_nobody(
    hiding_place, stamp, place, tmp_path
):
    hers = tree(stamp(modules("old", 1, 70), "Alice", **SOURCE).copies[0].output)
    name, data = HIDING_PLACES[hiding_place](hers)
    ledgers = [place["ledger"], tmp_path / "second.db"]
    (copy,) = stamp(APP | {name: data}, "Bob", ledger=ledgers[1]).copies
    assert pywm.trace(copy.output, ledger=ledgers, key=KEY).names == ["Bob"]
    unpacked = write(tmp_path / "unpacked", hers)
    assert pywm.trace(unpacked, ledger=ledgers, key=KEY).finding == "shared"


def test_a_dry_run_searches_a_copy_too(alices, stamp, tmp_path):
    with pytest.raises(pywm.InputError, match='"Alice"'):
        stamp(APP | {"old.zip": zip_of(alices)}, "Bob", dry_run=True)
    assert stamp(APP, "Bob", dry_run=True).strength.modules_alone == 1
    assert not list(tmp_path.glob("[12]/copies"))


def test_a_refusal_makes_no_ledger(alices, stamp, tmp_path):
    with pytest.raises(pywm.InputError, match="a recipient in another ledger"):
        stamp(APP | {"old.zip": zip_of(alices)}, "Bob", ledger=tmp_path / "second.db")
    assert not (tmp_path / "second.db").exists()


def test_her_strings_in_a_text_file_are_found(alices, stamp):
    with pytest.raises(pywm.InputError, match=r'notes\.txt: carries the mark of "Alice"'):
        stamp(APP | {"notes.txt": alices["core.so"].split(b"\0")[-2]}, "Bob")


@pytest.mark.parametrize("name", ["both.so", "both.py", "old.pyc"])
def test_her_new_pieces_do_not_hide_her_old_ones_in_the_same_file(name, alices, stamp):
    """The first copy is hers again, so the old pieces look just like those that it is given."""
    old_strings, blanks = alices["core.so"].split(b"\0")[-2], blanks_for("core", b"").encode()
    files = {
        "both.so": alices["core.so"] + extension("core"),
        "both.py": b"OLD = %a\nNEW = %a\n" % (old_strings, blanks),
        "old.pyc": alices["old.pyc"],
    }
    with pytest.raises(pywm.InputError, match=f'{name}: carries the mark of "Alice"'):
        stamp({name: files[name]}, "Alice", "Bob")


def test_the_record_does_not_depend_on_whose_copy_is_first(stamp, place):
    files = APP | modules("kept", 2, 20) | {"core.so": extension("core")}
    for name in ("Ann", "Bob", "Cy"):
        stamp(files, name, keep_source=["kept*"])
    with Ledger(place["ledger"], KEY) as ledger:
        (release,) = ledger.read().releases.values()
    assert (len(release.fixed_sites), release.fixed_pieces) == (40 * 6, b"")


@pytest.mark.skipif(not shutil.which("zip"), reason="needs zip")
@pytest.mark.parametrize("command", ["stamp", "embed"])
def test_her_encrypted_zip_gets_a_warning_of_what_could_follow(command, alices, tmp_path):
    source = write(tmp_path / "app", APP)
    run("zip", "-P", "secret", source / "old.zip", *alices, cwd=write(tmp_path / "old", alices))
    words = {"stamp": ["--to", "Bob", "--ledger", "second.db"], "embed": ["--w", 20]}[command]
    said = cli(command, "app", *words, "-o", "out", cwd=tmp_path).stderr
    (warning,) = [line for line in said.splitlines() if "warning: could not search" in line]
    assert "old.zip!" in warning and "encrypted" in warning
    assert "that copy's recipient would be named" in warning


@pytest.mark.parametrize("name", ["both.so", "old.so.bz2"])
def test_embed_warns_of_her_strings(name, alices, tmp_path):
    files = {
        "both.so": alices["core.so"] + extension("new"),
        "old.so.bz2": bz2.compress(alices["core.so"]),
    }
    done = pywm.embed(write(tmp_path / "app", APP | {name: files[name]}), 20, key=KEY)
    assert any(f"{name}: already carries the mark" in note for note in done.notes)


def test_embed_warns_of_fewer_pieces_than_extract_needs(alices, tmp_path):
    three = b" ".join(alices["core.so"].split(b"\0")[-2].split()[:3])
    assert len(list(find_pieces(three))) == 3
    done = pywm.embed(write(tmp_path / "app", APP | {"old.bin": ELF + three}), 20, key=KEY)
    assert any("old.bin: holds pieces of an earlier mark" in note for note in done.notes)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("lib.tar.gz", tar_of({"core.so": extension("core")}, "w:gz")),
        ("script", f'#!/usr/bin/env python\n("{blanks_for("s", b"")}").__sizeof__()\n'),
        ("no_shebang", f'("{blanks_for("s", b"")}").__sizeof__()\n'),
        ("launcher", ELF + zip_of({"core.so": extension("core")}, zipfile.ZIP_STORED)),
    ],
    ids=["tar", "script", "no shebang", "launcher"],
)
def test_blanks_that_stay_are_named(name, content, stamp, tmp_path):
    done = stamp(APP | {name: content}, "Bob")
    embedded = pywm.embed(tmp_path / "0/app", 20, key=KEY)
    for notes in done.notes, embedded.notes:
        assert any(name in note and "will ship with blanks" in note for note in notes)


def test_source_that_verify_would_not_match_is_refused(tmp_path):
    """`verify` cannot tell these 45 sites from the many beside them that cannot be set."""
    unsettable = "".join(f"f{n} = lambda o: o.a{n} if o.x else o.b{n}\n" for n in range(600))
    source = write(tmp_path / "app", {"app.py": module("app", 45) + unsettable})
    with pytest.raises(pywm.InputError, match="`pywm verify` would not find the mark"):
        pywm.embed(source, 20, key=KEY, output=tmp_path / "out", **SOURCE)
    assert not (tmp_path / "out").exists()


def test_source_beside_its_own_original_is_stamped_with_a_warning(stamp):
    """The original ships half of the recipient's variants to everybody, which is no fault."""
    done = stamp(APP | {"old/app.py": APP["app.py"]}, "Bob", keep_source=["old"], **SOURCE)
    assert not done.strength.is_traceable
    assert any("even a whole copy may not be traced" in note for note in done.notes)


def test_embed_succeeds_only_if_extract_reads_w(tmp_path):
    def without_lines(name):
        code = compile(module(name, 30), f"{name}.py", "exec")
        stripped = pyc.transform(code, lambda _, inner: inner.replace(co_linetable=b""))
        return pyc.dump(code)[:16] + marshal.dumps(stripped)

    files = {f"{name}.pyc": without_lines(name) for name in "abc"}
    done = pywm.embed(write(tmp_path / "app", files | {"pricing.py": "X = 1"}), 20, key=KEY)
    assert pywm.extract(done.output, key=KEY).values == [20]
    with pytest.raises(pywm.InputError, match=r"a\.pyc; b\.pyc; c\.pyc: cannot take graphs"):
        pywm.embed(write(tmp_path / "stripped", files), 20, key=KEY)


def test_a_mark_that_the_search_misses_is_not_published(place, tmp_path, monkeypatch):
    """Here every cheap check passes, since the damage is done after them."""
    real = Folder.differences

    def check_then_damage(release, copy, members):
        result = real(release, copy, members)
        (copy / "app.pyc").write_bytes(pyc.dump(compile("", "", "exec")))
        return result

    monkeypatch.setattr(Folder, "differences", check_then_damage)
    source = write(tmp_path / "app", APP)
    with pytest.raises(pywm.OutputError, match="the mark did not read back"):
        pywm.embed(source, 20, key=KEY)
    with pytest.raises(pywm.OutputError, match="the mark did not read back"):
        pywm.stamp(source, ["Bob"], **place)
    assert [path.name for path in tmp_path.iterdir()] == ["app"]


@pytest.mark.parametrize("form", [{}, SOURCE], ids=["bytecode", "source"])
def test_a_further_copy_whose_mark_does_not_read_back_is_not_published(
    form, stamp, tmp_path, monkeypatch
):
    empty = b"" if form else pyc.dump(compile("", "", "exec"))
    renders = iter([Draft.render])

    def render_only_the_first(draft):
        return next(renders, lambda _: empty)(draft)

    monkeypatch.setattr(Draft, "render", render_only_the_first)
    with pytest.raises(pywm.OutputError, match="the mark did not read back"):
        stamp(APP, "Ann", "Bob", **form)
    assert [path.name[:3] for path in (tmp_path / "0/copies").iterdir()] == ["ann"]


def test_stamp_promises_only_what_the_search_found(stamp, monkeypatch):
    files = modules("m", 2, 70)
    whole = stamp(files, "Ann", per_module=True).strength
    real = inspection.search_copy

    def blind_to_one_module(*arguments, **keywords):
        root, found = real(*arguments, **keywords)
        found.graphs = [piece for piece in found.graphs if "m1" not in piece.location[-7:]]
        found.sites = {at: sites for at, sites in found.sites.items() if "m1" not in at[-7:]}
        return root, found

    monkeypatch.setattr(inspection, "search_copy", blind_to_one_module)
    part = stamp(files, "Ann", per_module=True).strength
    assert (whole.modules_alone, part.modules_alone) == (2, 1)
    assert 0 < part.graphs < whole.graphs and 0 < part.sites <= 70 < whole.sites


def test_a_site_that_the_writer_did_not_report_is_recorded_as_fixed(stamp, place, monkeypatch):
    real = inspection.search_copy

    def with_one_more_site(*arguments, **keywords):
        root, found = real(*arguments, **keywords)
        (sites,) = found.sites.values()
        sites.append(sites[0]._replace(description="unreported"))
        return root, found

    monkeypatch.setattr(inspection, "search_copy", with_one_more_site)
    stamp(APP, "Ann")
    with Ledger(place["ledger"], KEY) as ledger:
        (release,) = ledger.read().releases.values()
    assert len(release.fixed_sites) == 6


@pytest.mark.parametrize("form", [[], ["--as-source", "*"]], ids=["bytecode", "source"])
def test_without_column_numbers_the_cause_is_named(form, tmp_path):
    env = {"PYWM_KEY": SECRET, "PYTHONNODEBUGRANGES": 1}
    words = ["embed", write(tmp_path / "app", APP), "--w", 20, *form]
    assert "unset PYTHONNODEBUGRANGES" in cli(*words, env=env, status=2 if form else 0).stderr


@pytest.mark.parametrize("given", ["option", "variable"])
def test_a_plain_mark_does_not_ship_the_key(given, tmp_path):
    source = write(tmp_path / "app", APP | {"vendor.key": SECRET})
    words = ["--key-file", source / "vendor.key"] if given == "option" else []
    env = {} if words else {"PYWM_KEY_FILE": source / "vendor.key"}
    done = cli("embed", source, "--w", 20, "--plain", *words, env=env, status=2)
    assert "vendor.key: this holds the key" in done.stderr


def test_threads_leave_the_callers_warning_filters(stamp):
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        stamp(modules("m", 2, 40), *(f"Customer {n}" for n in range(40)), jobs=4, **SOURCE)
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before


def test_a_wheel_hook_refuses_her_zip(alices, place, project):
    write(project, {"wordstats/old.zip": zip_of(alices)})
    env = {"PYWM_KEY": SECRET, "PYWM_TO": "Bob", "PYWM_LEDGER": place["ledger"]}
    build = "import pywm.backend as backend; backend.build_wheel('dist')"
    said = python("-c", build, cwd=project, env=env, status=1).stderr
    assert 'carries the mark of "Alice"' in said
    assert recipients(place) == ["Alice"] and not (project / "dist").exists()


def test_a_message_names_the_file_of_the_input(alices, place, tmp_path):
    wheel = make_wheel(tmp_path, APP | {"old.py": f"OLD = {alices['core.so'][4000:]!a}"})
    with pytest.raises(pywm.InputError, match=r"py3-none-any\.whl!old\.py: carries the mark"):
        pywm.stamp(wheel, ["Bob"], **place)


FROZEN = f"""
import pywm.pyinstaller, shutil
a = Analysis(["launch.py"], pathex=["site-packages"], {LEAN}, {{}})
marked = pywm.pyinstaller.mark(a)
exe = EXE(PYZ(a.pure), a.scripts, exclude_binaries=True, name="app")
app = COLLECT(exe, a.binaries, a.datas, name="app")
marked.confirm(app)
"""


def freeze_for_bob(way, folder, place, status=0):
    env = {"PYWM_KEY": SECRET}
    if way == "stamp":
        words = ["stamp", "app.spec", "--to", "Bob", "--ledger", place["ledger"], "-o", "dist"]
        return cli(*words, env=env, cwd=folder, status=status).stderr
    env |= {"PYWM_TO": "Bob", "PYWM_LEDGER": place["ledger"]}
    return python("-m", "PyInstaller", "app.spec", env=env, cwd=folder, status=status).stderr


@pytest.mark.slow
@can_freeze
@pytest.mark.parametrize(("way", "culprit"), [("stamp", "core.so"), ("hook", "old.zip")])
def test_a_frozen_program_with_her_files_is_refused(way, culprit, alices, place, tmp_path):
    """Her wheel is still installed where the program is built, or her zip is among its data."""
    files = {"launch.py": "import core", "app.spec": FROZEN.format("")}
    if culprit == "core.so":
        files["site-packages/core.so"] = alices["core.so"]
    else:
        files["old.zip"] = zip_of(alices)
        files["app.spec"] = FROZEN.format("datas=[('old.zip', '.')]")
    said = freeze_for_bob(way, write(tmp_path / "app", files), place, 2 if way == "stamp" else 1)
    (error,) = [line for line in said.splitlines() if "pywm: error" in line]
    assert culprit in error and 'carries the mark of "Alice"' in error
    assert recipients(place) == ["Alice"] and not list(tmp_path.glob("app/dist/*"))


@pytest.mark.slow
@can_freeze
def test_a_spec_that_zips_its_output_and_has_blanks_among_its_binaries(place, tmp_path):
    spec = FROZEN.format("binaries=[('libprices.so.1', '.')]")
    spec += "shutil.make_archive(app.name, 'zip', app.name)\n"
    files = {"launch.py": module("app", 70), "libprices.so.1": extension("x"), "app.spec": spec}
    said = freeze_for_bob("stamp", write(tmp_path / "app", files), place)
    assert "libprices.so.1" in said and "will ship with blanks" in said
    (archive,) = tmp_path.glob("app/dist/*/app/app.zip")
    (suspect,) = pywm.trace(archive, ledger=place["ledger"], key=KEY).suspects
    assert (suspect.entry.recipient, suspect.mark.branches.agreeing > 60) == ("Bob", True)
