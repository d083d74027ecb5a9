"""Blanks change nothing that a program can see, and are filled in whatever holds them."""

import ast
import os
import random
import re
import sysconfig
import zlib
from pathlib import Path

import pytest

import pywm
from pywm.base import limits
from pywm.carriers.constants import source, strings
from pywm.carriers.pieces import MAX_W, split
from pywm.codec import encode_sip
from tests.helpers.native import ELF, constant, extension
from tests.helpers.support import (
    FROZEN,
    FROZEN_KEY,
    KEY,
    OTHER_KEY,
    SAMPLES,
    cli,
    make_wheel,
    python,
    tar_of,
    tree,
    write,
    zip_of,
)


def numbers_by_the_specification(data):
    numbers = set()
    for string in re.findall(rb"0[1-9a-z]{35}", data):
        values = [36 + int(chr(character), 36) for character in string]
        number = sum(1 << (70 - value) for value in values[: string.find(b"z")] if value < 71)
        sip = encode_sip(number)
        if sip[:35] == values[:35] and sip[values[35] - 1] == values[35]:
            numbers.add(number)
    return numbers


def test_a_string_is_the_permutation_of_its_piece():
    chooser = random.Random(0)
    numbers = {1 << 34 | chooser.getrandbits(34) for _ in range(500)}
    data = b"".join(map(strings.encode, numbers))  # End to end, as Cython stores them.
    assert {number for number, _ in strings.find_pieces(data)} == numbers
    assert numbers_by_the_specification(data) == numbers


def test_alphabets_and_shuffled_strings_are_no_pieces():
    alphabet = "123456789abcdefghijklmnopqrstuvwxyz"
    texts = [alphabet, alphabet[::-1], "".join(random.Random(0).sample(alphabet, 35)), "z" * 35]
    assert not list(strings.find_pieces(" ".join(f"0{text}" for text in texts).encode()))


@pytest.mark.parametrize("name", ["constants.py.txt", "constants.so.gz"])
def test_the_frozen_files(name):
    assert pywm.extract(FROZEN / name, key=FROZEN_KEY).values == [20]


def test_the_frozen_blanks_are_still_filled(tmp_path):
    build = write(tmp_path, {"app.py": (FROZEN / "blanks.py.txt").read_bytes()}) / "app.py"
    done = pywm.embed(build, 20, key=FROZEN_KEY, as_source="*")
    found = numbers_by_the_specification(done.output.read_bytes())
    assert found == numbers_by_the_specification((FROZEN / "constants.py.txt").read_bytes())
    assert len(found) == 20
    assert found <= set(split(20, FROZEN_KEY))


def without_blanks(data):
    module = ast.parse(data)
    kept = [node for node in module.body if "pywm-blank" not in ast.dump(node)]
    assert len(kept) == len(module.body) - 1
    return ast.Module(kept, [])


def lines_of(module):
    return [(type(node), getattr(node, "lineno", 0)) for node in ast.walk(module)]


@pytest.mark.parametrize(
    "text",
    [
        b"",
        b"# only a comment",
        b'"""Doc."""',
        b'("Doc" " in parts")\nx = 1\n',
        b'\n\nr"""Doc."""\n\nx = 1\n',
        b'"""Doc."""; import os\n',
        b"from __future__ import annotations\n\nfrom __future__ import division\nx: y = 1",
        b"from os import (\n    path,  # type: ignore\n)  # noqa\n",
        b"import os \\\n  , sys\n",
        b"import os;\n",
        b"x = str \\\n\nprint(x)\n",
        b"\xef\xbb\xbfimport os as \xc3\xa9 # \xc3\xa9\r\nx = 1\r\n",
        b"#!/usr/bin/python\n# coding: latin-1\nimport os as \xe9 # \xe9\n",
        b"\n# coding: cp1251\nx = '\xe6'\n",
        b"x = 1\rimport os\ry = 2\r",
        b"@print\n\n@print\n\ndef f(): pass\n",
        b"if 1:\n    import os\n\nelse:\n    pass\n",
        b"try:\n    import os\n\nexcept OSError:\n    pass\n\nfinally:\n    pass\n",
        b"x = '''\n\nimport os\n'''\n",
        b"x = 1\n\x0c\ndef f(): pass\n",
        b"raise ImportError('moved')\n",
        b"import sys; raise SystemExit\n",
    ],
)
def test_blanks_move_nothing(text):
    prepared = source.with_blanks("m.py", text)
    compile(prepared, "m.py", "exec")
    before, after = ast.parse(text), without_blanks(prepared)
    assert (ast.dump(before), lines_of(before)) == (ast.dump(after), lines_of(after))
    assert ast.get_docstring(ast.parse(prepared)) == ast.get_docstring(before)
    assert source.with_blanks("m.py", prepared) == prepared
    assert source.is_as_prepared("m.py", prepared)
    assert not source.is_as_prepared("m.py", prepared + b"# edited\n")
    if b"raise" in text:  # A compiler would drop them after it.
        assert prepared.index(b"pywm-blank") < prepared.index(b"raise")


def test_blanks_move_nothing_in_real_modules():
    for path in sorted(Path(sysconfig.get_path("stdlib")).glob("[ab]*.py")):
        text = path.read_bytes()
        before, after = ast.parse(text), without_blanks(source.with_blanks(path.name, text))
        assert lines_of(before) == lines_of(after), path


def test_prepare_mirrors_a_folder(tmp_path):
    files = {"a.py": "", "b.pyw": "x = 1", "c.pyx": "cimport cython\n\ncdef int x\n", "d.txt": "d"}
    project = write(
        tmp_path / "project",
        files | {"bad.py": "x = (", "hex.py": "# coding: hex", "tests/t.py": ""},
    )
    done = cli("prepare", project, "-o", tmp_path / "out", "--exclude", "tests", env={})
    assert "CYTHON_COMPRESS_STRINGS=0" in done.stderr
    assert "warning: bad.py: has no blanks" in done.stderr
    before, after = tree(project), tree(tmp_path / "out")
    assert {name for name in before if before[name] != after[name]} == {"a.py", "b.pyw", "c.pyx"}
    assert tree(pywm.prepare(tmp_path / "out", tmp_path / "twice", exclude="tests").output) == after


def test_prepare_replaces_only_its_own_untouched_output(tmp_path):
    project, other = (write(tmp_path / name, {"a.py": f"{name} = 1"}) for name in ("v1", "v2"))
    output = pywm.prepare(project, tmp_path / "out").output
    write(project, {"a.py": "v1 = 2"})
    pywm.prepare(project, output)
    assert b"v1 = 2" in tree(output)["a.py"]
    write(output, {"a.py": tree(output)["a.py"] + b"fixed = True\n"})
    for folder in (output, other):
        with pytest.raises(pywm.UsageError, match="would be lost"):
            pywm.prepare(project, folder)


def test_prepare_keeps_edited_data_and_leaves_earlier_builds_out_of_date(tmp_path):
    files = {"a.py": "x = 1", "build/lib/a.py.o": "old", "setup.cfg": "version = 1"}
    project = write(tmp_path / "project", files)
    for path in project.rglob("*.*"):
        os.utime(path, (1e9, 1e9))
    output = pywm.prepare(project, tmp_path / "out").output
    assert (output / "build/lib/a.py.o").stat().st_mtime == 1e9 < (output / "a.py").stat().st_mtime
    os.utime(write(project, {"setup.cfg": "version = 2"}) / "setup.cfg", (1e9, 1e9))
    pywm.prepare(project, output)
    os.utime(write(output, {"setup.cfg": "version = 3"}) / "setup.cfg", (4e9, 4e9))
    with pytest.raises(pywm.UsageError, match=r"setup\.cfg.*would be lost"):
        pywm.prepare(project, output)


def test_embed_warns_of_source_that_is_stamped_already(tmp_path):
    prepared = pywm.prepare(SAMPLES / "pricing.py", tmp_path).output
    marked = pywm.embed(prepared, 20, key=KEY, as_source="*").output
    assert any("already carries the mark 20" in n for n in pywm.embed(marked, 9, key=KEY).notes)


def test_embed_warns_of_cython_source_that_is_stamped_already(tmp_path):
    project = write(tmp_path / "project", {"a.py": "x = 1", "b.pyx": "cdef int x"})
    prepared = pywm.prepare(project, tmp_path / "prepared", include=["*.pyx", "typo"])
    assert prepared.notes == ("--include typo matches no module",)
    marked = pywm.embed(prepared.output, 20, key=KEY, keep_source="*").output
    notes = pywm.embed(marked, 9, key=KEY).notes
    assert any(note.startswith("b.pyx: stamped already") for note in notes)


def test_a_stripped_program_is_filled(tmp_path):
    program = write(tmp_path, {"app": ELF + constant()}) / "app"
    assert pywm.extract(pywm.embed(program, 20, key=KEY).output, key=KEY).values == [20]


@pytest.mark.parametrize(
    ("w", "options"), [(20, {}), (20, {"optimize": 2}), (MAX_W, {"as_source": "*"})]
)
def test_prepared_bytecode_and_source_are_filled(tmp_path, w, options):
    prepared = pywm.prepare(SAMPLES / "invoice.py", tmp_path / "prepared").output
    done = pywm.embed(prepared, w, key=KEY, output=f"{tmp_path}/out/", **options)
    assert list(done.constants.values()) == [20]
    assert python(done.output).stdout == python(SAMPLES / "invoice.py").stdout
    found = pywm.extract(done.output, key=KEY)
    assert (found.values, len(found.scan.constants)) == ([w], 20)
    assert not pywm.extract(done.output, key=OTHER_KEY)


def test_a_prepared_folder_can_be_marked_into_the_same_place_again(tmp_path):
    project = write(tmp_path / "project", {"a.py": "x = 1", "b.py": ""})
    prepared = pywm.prepare(project, tmp_path / "prepared").output
    for w in (2**70, 2**90):
        output = pywm.embed(prepared, w, key=KEY, as_source="*").output
        assert pywm.extract(output, key=KEY).values == [w]


@pytest.mark.on_one_version
class TestNativeFiles:
    def stamped(self, place, text="x = 1", **options):
        build = write(place["output"].parent / "dist", {"core.so": extension(constant(text))})
        done = pywm.stamp(build / "core.so", ["Ann", "Bob"], **place | options)
        return done.copies[1].output

    def trace(self, leak, place, **options):
        return pywm.trace(leak, ledger=place["ledger"], key=KEY, **options)

    def test_one_file_names_its_recipient_and_release(self, place, tmp_path):
        old = self.stamped(place, version="1.0", output=tmp_path / "old").read_bytes()
        new = self.stamped(place, "x = 2", version="2.0").read_bytes()
        leaks = {"1.0": zip_of({"a.tgz": tar_of({"x": old}, "w:gz")}), "2.0": new + bytes(60)}
        for version, data in leaks.items():
            leak = write(tmp_path, {"leak": data}) / "leak"
            found = self.trace(leak, place, proof=tmp_path / "proof.json")
            assert (found.names, found.suspects[0].releases) == (["Bob"], [("core", version)])
            assert found.scan.complete
            assert pywm.check(tmp_path / "proof.json", leak)
            assert not pywm.check(tmp_path / "proof.json", tmp_path / "dist/core.so")

    def test_the_report_shows_a_string(self, place, tmp_path):
        leak, report = self.stamped(place), tmp_path / "report.html"
        cli("trace", leak, "--ledger", place["ledger"], "--report", report)
        shown = numbers_by_the_specification(report.read_bytes())
        assert shown
        assert shown <= numbers_by_the_specification(leak.read_bytes())

    def test_an_unstamped_build_names_nobody(self, place, tmp_path):
        self.stamped(place)
        found = self.trace(tmp_path / "dist", place)
        assert (found.names, found.finding) == ([], "unmarked")
        done = cli("trace", tmp_path / "dist", "--ledger", place["ledger"], status=1)
        assert "never stamped" in done.stderr

    def test_a_stamped_file_is_refused_and_once_shipped_names_nobody(self, place, tmp_path):
        bobs = self.stamped(place)
        with pytest.raises(pywm.InputError, match="carries the mark"):
            pywm.stamp(bobs, ["Cy"], **place | {"output": tmp_path / "again"})
        release = write(tmp_path / "app", {"core.so": bobs.read_bytes(), "a.py": "x = 1"})
        with pytest.raises(pywm.InputError, match='carries the mark of "Bob"'):
            pywm.stamp(release, ["Cy"], **place)
        other = place | {"ledger": tmp_path / "other.db", "key": OTHER_KEY}
        pywm.stamp(release, ["Cy"], **other)
        ledgers = [place["ledger"], other["ledger"]]
        assert pywm.trace(bobs, ledger=ledgers, key=[KEY, OTHER_KEY]).finding == "shared"

    def test_unmarked_native_modules_are_named(self, place, tmp_path):
        files = {"pkg/__init__.py": "", "pkg/core.py": "x = 1", "pkg/core.abi3.so": extension(b"")}
        files |= {"dep/fast.so": extension(b""), "pkg/libz.so.1": ELF}
        files["dep-1.dist-info/RECORD"] = "dep/fast.so,,"
        done = pywm.stamp(write(tmp_path / "app", files), ["Ann"], **place)
        (warning,) = [note for note in done.notes if "pywm prepare" in note]
        assert "1 native module will ship unmarked (pkg/core.abi3.so)" in warning
        assert "shadow pkg/core.py" in warning
        assert "1 third-party native module will ship unmarked" in done.notes
        assert done.strength.modules == 3

    @pytest.mark.parametrize(
        ("body", "source", "cause"),
        [
            (constant()[:200], b"", "compressed"),
            (b"CYTHON_COMPRESS_STRINGS=" + zlib.compress(constant(), 9), b"", "compressed"),
            (b"", b'"%s"' % constant(), "dropped them"),
        ],
        ids=["cut", "zlib", "dropped"],
    )
    def test_blanks_out_of_reach_are_refused_with_the_cause(self, tmp_path, body, source, cause):
        build = write(tmp_path / "app", {"core.so": extension(body), "core.py": source})
        with pytest.raises(pywm.InputError, match=cause):
            pywm.embed(build, 20, key=KEY)

    def test_a_onefile_program_without_blanks_is_refused_with_the_remedy(self, tmp_path):
        build = write(tmp_path, {"app": ELF + b"NUITKA_ONEFILE_PARENT"}) / "app"
        with pytest.raises(pywm.InputError, match=r"pywm prepare.*--onefile-no-compression"):
            pywm.embed(build, 20, key=KEY)

    def test_a_wheel_of_native_code_alone_keeps_its_name(self, place, tmp_path):
        files = {"core.so": extension(constant()).decode()}
        wheel = make_wheel(tmp_path, files, "cp39-abi3-win_amd64")
        (copy,) = pywm.stamp(wheel, ["Ann"], **place).copies
        assert copy.output.name == wheel.name
        python("-m", "installer", "--validate-record", "all", "-d", tmp_path / "root", copy.output)
        assert self.trace(tmp_path / "root", place).names == ["Ann"]


@pytest.mark.on_one_version
@pytest.mark.parametrize("name", ["kept.py", "notes.txt"])
def test_strings_that_a_release_ships_anywhere_count_against_nobody(place, tmp_path, name):
    prepared = pywm.prepare(SAMPLES / "pricing.py", tmp_path / "prepared").output
    (anns,) = pywm.stamp(prepared, ["Ann"], as_source="*", **place).copies
    line = b"# " + b" ".join(re.findall(rb"0[1-9a-z]{35}", anns.output.read_bytes()))
    release = write(tmp_path / "release", {"a.py": "x = 1", name: line})
    with pytest.raises(pywm.InputError, match='carries the mark of "Ann"'):
        pywm.stamp(release, ["Bob"], keep_source="kept.py", **place)
    other = place | {"ledger": tmp_path / "other.db", "key": OTHER_KEY}
    pywm.stamp(release, ["Bob"], keep_source="kept.py", **other)
    leak = write(tmp_path / "leak", {"pasted.py": line})
    ledgers = [place["ledger"], other["ledger"]]
    assert pywm.trace(leak, ledger=ledgers, key=[KEY, OTHER_KEY]).finding == "shared"


def test_a_flood_of_strings_is_cut_short_and_named(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FILE_STRINGS", 50)
    flood = b"".join(strings.encode(1 << 34 | number) for number in range(1, 100))
    found = pywm.extract(write(tmp_path, {"a.so": ELF + flood + bytes(2 << 20) + flood}), key=KEY)
    assert len(found.scan.constants) == 50
    assert ["first 50 strings" in reason for _, reason in found.scan.unreadable] == [True]
