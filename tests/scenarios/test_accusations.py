"""`trace` names nobody but the leaker and their earlier recipients, and leaves no leaker out."""

import json
import shutil
import sys

import pytest

import pywm
from pywm.base.folders import sha256
from tests.helpers import leaks
from tests.helpers.histories import EDITS, History
from tests.helpers.programs import module, modules
from tests.helpers.support import (
    KEY,
    LEAN,
    OTHER_KEY,
    PYTHONS,
    SECRET,
    can_freeze,
    cli,
    exhaustive,
    python,
    run,
    slow,
    sql,
    tree,
    write,
)

pytestmark = pytest.mark.on_one_version

SOURCE = {"as_source": ["*"]}


@pytest.fixture
def vendor(tmp_path):
    class Vendor:
        ledger, serial = tmp_path / "ledger.db", 0

        def folder(self, files):
            self.serial += 1
            return write(tmp_path / str(self.serial) / "tool", files)

        def stamp(self, files, *names, ledger=None, **options):
            """Return the files of the first recipient's copy."""
            source = self.folder(files)
            place = {"ledger": ledger or self.ledger, "output": source.with_name("out"), "key": KEY}
            self.done = pywm.stamp(source, names, **place, **options)
            return tree(self.done.copies[0].output)

        def trace(self, files, *more_ledgers):
            return pywm.trace(self.folder(files), ledger=[self.ledger, *more_ledgers], key=KEY)

    return Vendor()


def only(files, prefix):
    return {name: data for name, data in files.items() if name.startswith(prefix)}


@pytest.mark.parametrize("seed", [0, 1, *map(slow, range(2, 12))])
def test_a_random_history(seed, tmp_path):
    assert History(seed, tmp_path).play()["stamps"]


@pytest.mark.slow
def test_a_returned_file_among_larger_modules(vendor):
    project = modules("large", 40, 70) | modules("patched", 1, 60)
    project |= only(vendor.stamp(project, "Alice", **SOURCE), "patched")
    with pytest.raises(pywm.InputError, match='"Alice"'):
        vendor.stamp(project, "Bob")
    # In another ledger, nothing can refuse it.
    other = vendor.ledger.with_name("other.db")
    bobs = vendor.stamp(project, "Bob", ledger=other)
    assert vendor.trace(bobs, other).names == ["Bob"]
    assert vendor.trace(only(bobs, "patched"), other).names in ([], ["Bob"])


@pytest.mark.slow
@pytest.mark.parametrize(("files", "sites"), [(2, 35), (12, 6)])
def test_returned_files_that_ship_untouched_are_shared(files, sites, vendor, tmp_path):
    project = modules("large", 10, 70) | modules("patched", files, sites)
    alices = vendor.stamp(project, "Alice", version="1.0", **SOURCE)
    assert vendor.trace(only(alices, "patched")).names == ["Alice"]
    project |= only(alices, "patched")
    bobs = vendor.stamp(project, "Bob", "Carol", version="2.0", keep_source=["patched*"])

    leak = vendor.folder(only(bobs, "patched"))
    report = ["--report", tmp_path / "report.html"]
    done = cli("trace", leak, "--ledger", vendor.ledger, "--json", *report, status=1)
    found = json.loads(done.stdout)
    assert (found["finding"], found["suspects"]) == ("shared", [])
    assert "tool 2.0 carries it too, and Bob, Carol got that" in done.stderr
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Alice" not in done.stderr + page and "Bob" not in page
    assert (vendor.trace(bobs).names, vendor.trace(alices).names) == (["Bob"], ["Alice"])


def test_a_release_with_anothers_variant_beside_the_original_leaves_a_quarter(vendor):
    """Only where Bob differs from both does no release ship his variant fixed."""
    project = modules("m", 4, 100)
    alices = vendor.stamp(project, "Alice", **SOURCE)
    bobs = vendor.stamp(project, "Bob", **SOURCE)
    second = vendor.ledger.with_name("second.db")
    both = project | {f"contrib/{name}": data for name, data in alices.items()}
    carols = vendor.stamp(both, "Carol", ledger=second, carrier="graphs", keep_source=["contrib"])
    (suspect,) = vendor.trace(bobs, second).suspects
    assert suspect.entry.recipient == "Bob"
    assert suspect.mark.branches.agreeing == suspect.mark.branches.sites < 160
    assert vendor.trace(only(carols, "contrib"), second).finding == "shared"


def test_an_exact_copy_is_scored_like_any_other_leak(vendor):
    project = modules("patched", 3, 30) | modules("rest", 1, 36)
    alices = vendor.stamp(project, "Alice", **SOURCE)
    exact = vendor.done.copies[0].output
    project |= only(alices, "patched") | modules("new", 1, 40)
    second = vendor.ledger.with_name("second.db")
    bobs = vendor.stamp(project, "Bob", ledger=second, keep_source=["patched*"], **SOURCE)
    assert pywm.trace(exact, ledger=[vendor.ledger, second], key=KEY).finding == "shared"
    assert vendor.trace({name: bobs[name] for name in alices}, second).finding == "shared"
    assert vendor.trace(bobs, second).names == ["Bob"]


def test_a_module_that_ships_unmarked_elsewhere_loses_half_its_sites(vendor):
    project = modules("large", 1, 70) | modules("other", 1, 200)
    leak = only(vendor.stamp(project, "Alice", **SOURCE), "other")
    vendor.stamp(project, "Bob", exclude=["other*"])
    found = vendor.trace(leak)
    assert (found.names, found.shared) == (["Alice"], ())
    branches = found.suspects[0].mark.branches
    assert 60 < branches.agreeing == branches.sites < 140


def edited(ledger, statements, **row):
    copy = shutil.copy(ledger, ledger.with_name("edited.db"))
    for statement in statements:
        sql(copy, statement.format(**row))
    return copy


def rows_of(vendor, name):
    (copy,) = (copy for copy in vendor.done.copies if copy.recipient == name)
    digest = sha256(copy.output)
    ((release,),) = sql(vendor.ledger, f"SELECT release FROM copies WHERE recipient = '{name}'")
    return {"name": name, "w": copy.w, "copy": digest, "release": release}


def test_no_edit_turns_shared_evidence_into_a_name(vendor):
    project = modules("large", 4, 70) | modules("patched", 2, 42)
    returned = only(vendor.stamp(project, "Alice", **SOURCE), "patched")
    vendor.stamp(project | returned, "Alice", "Bob", keep_source=["patched*"])
    assert vendor.trace(returned).finding == "shared"
    for statements in EDITS:
        ledger = edited(vendor.ledger, statements, **rows_of(vendor, "Bob"))
        assert pywm.trace(vendor.folder(returned), ledger=ledger, key=KEY).finding == "shared"


def test_no_edit_drops_passed_on_to(vendor):
    resellers = vendor.stamp(modules("m", 2, 70), "Reseller", carrier="branches")
    vendor.stamp(resellers, "Buyer", "Reseller", allow_marked=True)
    assert vendor.trace(resellers).suspects[0].passed_on_to == ("Buyer",)
    for statements in EDITS:
        ledger = edited(vendor.ledger, statements, **rows_of(vendor, "Buyer"))
        assert pywm.trace(vendor.folder(resellers), ledger=ledger, key=KEY).finding == "shared"


def test_deleting_the_copy_that_was_not_resold_exempts_no_release(vendor):
    resellers = vendor.stamp(modules("m", 2, 70), "Reseller", carrier="branches")
    vendor.stamp(resellers, "Buyer", allow_marked=True)
    second = vendor.ledger.with_name("second.db")
    vendor.stamp(resellers, "Stranger", ledger=second)
    sql(second, "DELETE FROM copies")
    assert vendor.trace(resellers, second).finding == "shared"


@pytest.mark.slow
def test_a_variant_that_is_partly_anothers_is_shared_under_a_new_key(vendor):
    project = modules("m", 1, 300)
    names = ["Alice", "Carol", "Dave", "Erin", "Fay"]
    alices, *others = (vendor.stamp(project, name, **SOURCE)["m0.py"] for name in names)
    theirs, ours = alices.split(b"\n\n"), project["m0.py"].encode().split(b"\n\n")
    leak = {"variants/mixed.py": b"\n\n".join(theirs[:185] + ours[185:])}
    variants = leak | {f"variants/v{n}.py": data for n, data in enumerate(others)}
    second = vendor.ledger.with_name("second.db")
    place = {"ledger": second, "output": second.with_name("out"), "key": OTHER_KEY}
    pywm.stamp(vendor.folder(project | variants), ["Bob"], keep_source=["variants"], **place)
    assert vendor.trace(leak).names == ["Alice"]
    found = pywm.trace(vendor.folder(leak), ledger=[vendor.ledger, second], key=[KEY, OTHER_KEY])
    assert (found.finding, found.shared[0].holders) == ("shared", ("Bob",))


@pytest.mark.slow
@can_freeze
@pytest.mark.parametrize("route", [exhaustive("stamp"), "mark"])
def test_a_frozen_program_with_a_recipients_library_is_refused(route, vendor, tmp_path):
    installed = write(
        tmp_path / "site-packages", vendor.stamp(modules("lib", 1, 70), "Alice", **SOURCE)
    )
    marking = "import pywm.pyinstaller; pywm.pyinstaller.mark(a)" if route == "mark" else ""
    spec = f"""
        a = Analysis(["app.py"], pathex=[{str(installed)!r}], {LEAN})
        {marking}
        EXE(PYZ(a.pure), a.scripts, a.binaries, a.datas, name="app")"""
    app = write(tmp_path / "app", {"app.py": "import lib0", "app.spec": spec})
    if route == "stamp":
        words = ["stamp", "app.spec", "--to", "Bob", "--ledger", vendor.ledger, "-o", "out"]
        done = cli(*words, cwd=app, status=2)
    else:
        env = {"PYWM_KEY": SECRET, "PYWM_TO": "Bob", "PYWM_LEDGER": vendor.ledger}
        done = python("-m", "PyInstaller", "app.spec", cwd=app, env=env, status=1)
    assert 'lib0.py: carries the mark of "Alice"' in done.stderr


def test_a_kept_pyc_of_another_python_is_refused(vendor, tmp_path):
    own = f"{sys.version_info[:2]}\n"
    asked = ["-c", "import sys; print(sys.version_info[:2])"]
    others = [each for each in PYTHONS if run(each, *asked).stdout != own]
    if not others:
        pytest.skip("needs another Python in PYWM_TEST_PYTHONS")
    alices = vendor.folder(vendor.stamp(modules("old", 1, 70), "Alice", **SOURCE))
    compiled = tree(leaks.recompile(alices, tmp_path / "compiled", others[-1]))
    with pytest.raises(pywm.InputError, match=r'old0\.pyc: carries the mark of "Alice"'):
        vendor.stamp(modules("new", 2, 70) | compiled, "Bob", keep_source=["old*"])


def test_a_branch_mark_stamped_into_a_second_ledger(vendor):
    alices = vendor.stamp(modules("m", 2, 70), "Alice", carrier="branches")
    second = vendor.ledger.with_name("second.db")
    bobs = vendor.stamp(alices, "Bob", ledger=second)
    assert any("keep any earlier branch mark and get none" in note for note in vendor.done.notes)
    assert vendor.trace(bobs, second).names == ["Bob"]
    # Bob's copy holds all of Alice's mark, and his ledger does not know where it came from.
    assert vendor.trace(alices, second).finding == "shared"


@pytest.mark.slow
def test_larger_unmarked_modules_do_not_hide_a_file(vendor):
    project = modules("large", 40, 70) | modules("small", 1, 64)
    alone = only(vendor.stamp(project, "Alice", **SOURCE), "small")
    assert vendor.trace(alone).names == vendor.trace(project | alone).names == ["Alice"]


def test_a_dump_of_forty_copies_names_all_forty(vendor):
    names = [f"Customer {n}" for n in range(40)]
    vendor.stamp(modules("m", 1, 70), *names, **SOURCE)
    dump = vendor.done.copies[0].output.parents[1]
    assert sorted(pywm.trace(dump, ledger=vendor.ledger, key=KEY).names) == sorted(names)


def test_a_buyer_whose_copy_lost_the_resellers_mark_is_not_blamed(vendor):
    resellers = vendor.stamp(modules("m", 2, 70), "Reseller", **SOURCE)
    buyers = vendor.stamp(resellers, "Buyer", allow_marked=True, **SOURCE)
    (suspect,) = vendor.trace(resellers).suspects
    assert (suspect.entry.recipient, suspect.passed_on_to) == ("Reseller", ())
    assert vendor.trace(buyers).names == ["Buyer"]


def test_two_descendants_of_one_ledger_count_with_all_their_copies(vendor):
    def release(version):
        return modules("m", 2, 70) | {"new.py": module(f"v{version}", 30)}

    vendor.stamp(release(1), "Alice", version="1")
    smaller = shutil.copy(vendor.ledger, vendor.ledger.with_name("smaller.db"))
    for version in (2, 3):
        vendor.stamp(release(version), "Alice", version=str(version))
    leak = vendor.stamp(release(4), "Alice", version="4", ledger=smaller)
    found = vendor.trace(leak | {"notes.txt": ""}, smaller)
    assert (found.suspects[0].releases, found.recipients_tried) == ([("tool", "4")], 1)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, SOURCE, {"keep_source": ["core.py"]}], ids=str)
def test_in_an_untouched_copy_every_site_agrees(options, package, place):
    done = pywm.stamp(package, ["Ann", "Bob", "Cy"], **place, **options)
    for copy in done.copies:
        (suspect,) = pywm.trace(copy.output, ledger=place["ledger"], key=KEY).suspects
        assert suspect.mark.branches.agreeing == suspect.mark.branches.sites > 100


def test_embed_warns_of_a_marked_input(marked_app, tmp_path):
    done = cli("embed", marked_app, "--w", 7, "-o", tmp_path / "twice.pyc")
    assert "already carries the mark 20" in done.stderr


def test_embed_does_not_call_a_program_too_small_that_trace_would_name(vendor, tmp_path):
    project = modules("marked", 3, 18) | modules("kept", 3, 200)
    assert vendor.trace(
        only(vendor.stamp(project, "Ann", keep_source=["kept*"], **SOURCE), "marked")
    )
    words = ["--w", 7, "--keep-source", "kept*", "-o", tmp_path / "out"]
    assert "too small" not in cli("embed", vendor.folder(project), *words).stderr


def test_a_ledger_with_all_its_copies_deleted_can_still_be_searched(vendor):
    project = modules("m", 1, 70)
    vendor.stamp(project, "Alice")
    sql(vendor.ledger, "DELETE FROM copies")
    assert vendor.trace(project).names == []
