"""`prepare` of an sdist. tests/scenarios/test_backends.py builds real ones."""

import gzip
import io
import json
import random
import tarfile
from tarfile import CHRTYPE, DIRTYPE, FIFOTYPE, LNKTYPE, SYMTYPE

import pytest

import pywm
from pywm.base import limits
from pywm.base.text import Remark
from tests.helpers.support import cli, tar_of, write

pytestmark = pytest.mark.on_one_version

NAME = "app-1.0.tar.gz"
CORE = "app-1.0/app/core.py", b"import os\n"
FILES = {"PKG-INFO": b"Version: 1.0\n", "app/core.py": b"import os\n", "app/data.txt": b"data"}


def entry(name, content=b"", **fields):
    header = tarfile.TarInfo(name)
    header.size = len(content)
    for field, value in fields.items():
        setattr(header, field, value)
    return header, content


def link(name, target, kind=SYMTYPE):
    return entry(name, type=kind, linkname=target)


def sdist_of(folder, *entries):
    with tarfile.open(folder / NAME, "w:gz") as archive:
        for header, content in entries:
            archive.addfile(header, io.BytesIO(content))
    return folder / NAME


def project_of(folder, files):
    return sdist_of(folder, *(entry(f"app-1.0/{name}", data) for name, data in files.items()))


def contents(sdist):
    with tarfile.open(sdist) as archive:
        files = (member for member in archive if member.isreg())
        return {m.name.removeprefix("app-1.0/"): archive.extractfile(m).read() for m in files}


def test_only_the_modules_of_an_sdist_change(tmp_path):
    sdist = project_of(tmp_path, FILES | {"tests/t.py": b"x = 1"})
    done = cli("prepare", sdist, "-o", tmp_path / "prepared", "--exclude", "/tests", "--json")
    result = json.loads(done.stdout)
    assert result["output"] == str(tmp_path / "prepared" / NAME)
    assert (result["modules"], result["notes"]) == (["app/core.py"], [])
    before, after = contents(sdist), contents(result["output"])
    assert list(before) == list(after)
    assert [name for name in before if before[name] != after[name]] == ["app/core.py"]
    assert after["app/core.py"].startswith(b'import os; ("pywm-blank-')


def test_the_same_sdist_gives_the_same_bytes_and_a_prepared_one_stays_as_it_is(tmp_path):
    first = pywm.prepare(project_of(tmp_path, FILES), tmp_path / "a").output
    second = pywm.prepare(tmp_path / NAME, tmp_path / "renamed.tar.gz").output
    again = pywm.prepare(first, tmp_path / "again").output
    assert first.read_bytes() == second.read_bytes() == again.read_bytes()
    assert first.read_bytes()[4:8] == bytes(4)  # Where gzip would put the time.


def test_modes_dates_folders_and_links_are_kept(tmp_path):
    long = "app-1.0/" + "\N{SNOWMAN}" * 120
    sdist = sdist_of(
        tmp_path,
        entry(".", type=DIRTYPE),
        entry("./app-1.0/empty", type=DIRTYPE, mode=0o750),
        entry(*CORE, mtime=100),
        entry(*CORE, mtime=100),
        entry("app-1.0/run.sh", b"ls", mode=0o4755, mtime=200.5, uname="ann"),
        entry(long, b"x"),
        link("app-1.0/app/run.sh", "../run.sh"),
        link("app-1.0/app/twin.py", CORE[0], LNKTYPE),
    )
    done = pywm.prepare(sdist, tmp_path / "out")
    assert done.modules == ("app/core.py", "app/twin.py")
    with tarfile.open(done.output) as archive:
        script = archive.getmember("app-1.0/run.sh")
        assert (script.mode, script.mtime, script.uname) == (0o755, 200.5, "")
        assert archive.getmember(CORE[0]).mtime > script.mtime
        assert archive.getmember("app-1.0/empty").mode == 0o750
        assert archive.getmember("app-1.0/app/run.sh").linkname == "../run.sh"
        assert archive.extractfile(long).read() == b"x"


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        ([entry("/tmp/x")], "leads outside"),
        ([entry("C:x")], "leads outside"),
        ([entry("app-1.0/../../x")], "leads outside"),
        ([entry("app-1.0\\..\\..\\x")], "leads outside"),
        ([link("app-1.0/x", "/etc")], "outside the project"),
        ([link("app-1.0/app/x", "../../y")], "outside the project"),
        ([link("app-1.0/app/up", ".."), link("app-1.0/app/x", "up/..")], "outside the project"),
        ([link("app-1.0/here", "."), entry("app-1.0/here/x")], "which is a link or a file"),
        ([entry(f"{CORE[0]}/x")], "which is a link or a file"),
        ([link("app-1.0/x", "/etc/passwd", LNKTYPE)], "which the archive lacks"),
        ([entry("app-1.0/x", type=CHRTYPE)], "neither a file"),
        ([entry("app-1.0/x", type=FIFOTYPE)], "neither a file"),
        ([entry(CORE[0], b"other = 1")], "twice"),
        ([entry("app-1.0/x", pax_headers={"mtime": "nan"})], "not an intact"),
        ([entry("app-1.0/x", pax_headers={"size": "-1024"})], "not an intact"),
    ],
)
def test_an_unsafe_sdist_is_refused(tmp_path, entries, cause):
    sdist = sdist_of(tmp_path, entry(*CORE), *entries)
    with pytest.raises(pywm.InputError, match=cause):
        pywm.prepare(sdist, tmp_path / "out")
    assert list(tmp_path.iterdir()) == [sdist]


PLAIN = tar_of({CORE[0]: CORE[1], "app-1.0/data": b"d" * 2000})
PACKED = gzip.compress(PLAIN)
DAMAGED = {
    "empty": b"",
    "not gzip": PLAIN,
    "not tar": gzip.compress(b"text" * 500),
    "cut gzip": PACKED[:-20],
    "wrong CRC": PACKED[:-8] + bytes(4) + PACKED[-4:],
    "cut tar": gzip.compress(PLAIN[:2000]),
    "bad header": gzip.compress(PLAIN[:1024] + b"?" + PLAIN[1025:]),
    "blank header": gzip.compress(PLAIN[:1024] + bytes(512) + PLAIN[1536:]),
}


@pytest.mark.parametrize("damage", DAMAGED)
def test_a_damaged_sdist_is_refused(tmp_path, damage):
    with pytest.raises(pywm.InputError, match=r"not an intact \.tar\.gz.*build the sdist again"):
        pywm.prepare(write(tmp_path, {NAME: DAMAGED[damage]}) / NAME, tmp_path / "out")


def test_a_changed_header_is_prepared_or_refused(tmp_path):
    chooser, outcomes = random.Random(0), set()
    for attempt in range(150):
        header = bytearray(PLAIN[1024:1536])
        header[chooser.randrange(100, 160)] = chooser.choice(b"\0\x80\xff01257/.xgLKS")
        header[148:156] = b"%06o\0 " % tarfile.calc_chksums(header)[0]
        write(tmp_path, {NAME: gzip.compress(PLAIN[:1024] + header + PLAIN[1536:])})
        try:
            outcomes.add(pywm.prepare(tmp_path / NAME, tmp_path / str(attempt)).modules)
        except pywm.InputError:
            outcomes.add("refused")
    assert outcomes == {("app/core.py",), "refused"}


@pytest.mark.parametrize("links", [0, 30])
def test_an_sdist_that_unpacks_to_too_much_is_refused(tmp_path, monkeypatch, links):
    monkeypatch.setattr(limits, "unpacked_bytes", lambda packed: 100_000)
    large = entry("app-1.0/large", bytes(10_000 if links else 200_000))
    copies = [link(f"app-1.0/{number}", "app-1.0/large", LNKTYPE) for number in range(links)]
    with pytest.raises(pywm.LimitExceeded, match="unpack it and prepare the folder"):
        pywm.prepare(sdist_of(tmp_path, entry(*CORE), large, *copies), tmp_path / "out")


def test_only_a_prepared_sdist_is_replaced(tmp_path):
    sdist = project_of(tmp_path, FILES)
    for _ in range(2):
        pywm.prepare(sdist, tmp_path / "out")
    with pytest.raises(pywm.UsageError, match="overlap the input"):
        pywm.prepare(sdist, tmp_path)
    with pytest.raises(pywm.UsageError, match="would be lost"):
        pywm.prepare(sdist, write(tmp_path / "dist", {NAME: sdist.read_bytes()}))


def c_from(source):
    return b'/* Generated by Cython 3.3.2 */\nconst char *__pyx_f[] = {\n  "%s",\n};' % source


@pytest.mark.parametrize("requires", [b"setuptools", b"Cython"])
def test_c_that_cython_made_before_the_blanks_is_left_out(tmp_path, requires):
    stale = {
        "app/core.c": b"/* Generated by Cython 0.29 */",
        "generated/renamed.cpp": c_from(b"app/fast.pyx"),
    }
    kept = {
        "pyproject.toml": b'[build-system]\nrequires = ["%s"]' % requires,
        "app/fast.pyx": b"cdef int x",
        "app/excluded.pyx": b"cdef int x",
        "app/excluded.c": c_from(b"app/excluded.pyx"),
        "app/fast.c": b"/* Written by a person. */",
        "vendor/core.c": c_from(b"core.pyx"),
    }
    sdist = project_of(tmp_path, FILES | stale | kept)
    done = pywm.prepare(sdist, tmp_path / "out", exclude="excluded.pyx")
    assert contents(done.output).keys() == (FILES | kept).keys()
    left_out, orphan = done.notes
    assert left_out.startswith("left out app/core.c; generated/renamed.cpp")
    assert isinstance(left_out, Remark) == (requires == b"Cython")
    assert orphan.startswith("vendor/core.c: gets no blanks, since the sdist lacks the source")
