"""Which native files are filled, which are refused or left whole, and what that may cost."""

import bz2
import gzip
import random
import sys
import time
import tracemalloc
import zipfile
import zlib
from hashlib import sha256

import pytest

import pywm
from pywm.base import limits
from pywm.watermark import native_files
from pywm.watermark.compressed_blanks import has_compressed_blanks
from tests.helpers.native import ELF, constant, extension, onefile_payload
from tests.helpers.support import KEY, make_wheel, write, zip_of

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

pytestmark = pytest.mark.on_one_version

BLANKS = constant()
USES_LIBRARY = b"'CYTHON_COMPRESS_STRINGS=%d'.\0"
USES_LZSS = b"LZSS string data decompression failed\0"
PROGRAM = {"app.py": "x = 1"}


def lzss(data):
    return pytest.importorskip("Cython.LZSS").lzss_compress(data)


COMPRESSIONS = {
    "lzss": lambda data: USES_LZSS + lzss(data),
    "zlib": lambda data: USES_LIBRARY + b"x\xda, by chance" + zlib.compress(data, 9),
    "bzip2": lambda data: USES_LIBRARY + bz2.compress(data, 9),
    "zstd": lambda data: USES_LIBRARY + zstd.compress(data, 19),
}


@pytest.mark.parametrize("method", COMPRESSIONS)
def test_compressed_blanks_are_refused_and_other_compressed_strings_are_not(tmp_path, method):
    def release(strings):
        module = extension(COMPRESSIONS[method](b"--num-batches" + strings + b"zip"))
        return write(tmp_path / "app", PROGRAM | {"core.so": module})

    with pytest.raises(pywm.InputError, match=r"core\.so: its blanks were compressed"):
        pywm.embed(release(BLANKS), 20, key=KEY)
    notes = pywm.embed(release(b"a pywm-blank is no blank"), 20, key=KEY).notes
    assert any("will ship unmarked (core.so)" in note for note in notes)


def test_lzss_blanks_are_found_whatever_they_borrow_from_other_strings():
    chooser = random.Random(0)
    for number in range(200):
        starts = (chooser.randrange(len(BLANKS)) for _ in range(chooser.randrange(60)))
        others = b"".join(BLANKS[start : start + chooser.randrange(20)] for start in starts)
        assert has_compressed_blanks(USES_LZSS + lzss(others + constant(str(number)))), number
        assert not has_compressed_blanks(USES_LZSS + lzss(others)), number


def test_a_cython_module_without_blanks_takes_linear_time():
    """Each of these false starts of a zlib stream could cost a copy of the rest of the file."""
    data = USES_LIBRARY + (b"x\xda" + b"\xff" * 4000) * 10_000
    start = time.process_time()
    assert not has_compressed_blanks(data)
    assert has_compressed_blanks(data + zlib.compress(BLANKS, 9))
    assert time.process_time() - start < 5


@pytest.mark.parametrize(
    ("body", "is_cythons"),
    [
        (b"PyInit__cyutility\0", True),
        (b"_unellipsify\0memoryview_cwrapper\0", True),
        (b"\0memoryview_cwrapper\0%.200s does not export expected C %.8s", False),
        (b"\0View.MemoryView.memoryview_cwrapper\0", False),
    ],
)
def test_cythons_shared_module_is_not_told_to_be_prepared(tmp_path, body, is_cythons):
    release = write(tmp_path / "app", PROGRAM | {"shared.so": extension(body)})
    notes = pywm.embed(release, 20, key=KEY).notes
    assert any("pywm prepare" in note for note in notes) != is_cythons
    assert ("1 third-party native module will ship unmarked" in notes) == is_cythons


def stored_zip(module):
    return zip_of({"core.so": module}, zipfile.ZIP_STORED)


MODULE = extension(b"nuitka_module_loader" + BLANKS)
ARCHIVES = {
    "zip": stored_zip(MODULE),
    "zip and more": stored_zip(MODULE) + bytes(70_000),
    "two zips": stored_zip(MODULE) + b"between" + stored_zip(MODULE),
    "gzip": gzip.compress(MODULE, 0),
}


@pytest.mark.parametrize("archive", ARCHIVES)
def test_a_launcher_with_a_stored_archive_is_left_whole(tmp_path, archive):
    launcher = ELF + ARCHIVES[archive]
    done = pywm.embed(write(tmp_path / "app", PROGRAM | {"run": launcher}), 20, key=KEY)
    assert (done.output / "run").read_bytes() == launcher
    assert not [note for note in done.notes if "pywm prepare" in note]
    assert any("run" in note and "blanks that pywm did not fill" in note for note in done.notes)


@pytest.mark.parametrize("archive", ARCHIVES)
def test_a_program_is_filled_but_for_the_archive_in_it(tmp_path, archive):
    def onefile(text):
        return ELF + onefile_payload({"app": ELF + text, "plugins": ARCHIVES[archive]})

    own = constant("the program's own")
    done = pywm.embed(write(tmp_path, {"app": onefile(own)}) / "app", 20, key=KEY)
    marked, start = done.output.read_bytes(), onefile(own).index(own)
    assert marked == onefile(marked[start : start + len(own)])
    assert done.constants == {"app": 20}


def test_a_launcher_that_is_the_input_gets_a_new_zip_file_with_right_checksums(tmp_path):
    launcher = ELF + b"PyInit__io\0"  # An interpreter is linked into it.
    program = write(tmp_path, {"run": launcher + ARCHIVES["zip"]}) / "run"
    output = pywm.embed(program, 20, key=KEY).output
    assert output.read_bytes().startswith(launcher)
    with zipfile.ZipFile(output) as archive:
        assert b"pywm-blank" not in archive.read("core.so")  # Reading checks the CRC.


def test_an_extension_with_a_zip_file_among_its_data_is_no_launcher(tmp_path):
    module = extension(constant("its own") + ARCHIVES["zip"])
    done = pywm.embed(write(tmp_path, {"core.so": module}) / "core.so", 20, key=KEY)
    assert done.output.read_bytes().endswith(ARCHIVES["zip"] + bytes(100))
    assert done.constants == {"core.so": 20}


@pytest.mark.parametrize("archive", ["zip and more", "gzip"])
def test_a_launcher_whose_archive_cannot_be_written_again_is_refused(tmp_path, archive):
    launcher = write(tmp_path, {"run": ELF + ARCHIVES[archive]}) / "run"
    with pytest.raises(pywm.InputError, match="holds no Python modules"):
        pywm.embed(launcher, 20, key=KEY)


def test_a_file_past_the_limit_is_refused_unread_and_ships_if_excluded(tmp_path, monkeypatch):
    release = write(tmp_path / "app", PROGRAM | {"core.so": extension(BLANKS)})
    with (release / "core.so").open("r+b") as file:
        file.truncate(limits.NATIVE_BYTES + 1)
    start = time.process_time()
    with pytest.raises(pywm.InputError, match=r"core\.so: larger than 2,048 MiB.*--exclude"):
        pywm.embed(release, 20, key=KEY)
    assert time.process_time() - start < 1
    monkeypatch.setattr(limits, "NATIVE_BYTES", 4000)
    write(release, {"core.so": extension(BLANKS)})
    output = pywm.embed(release, 20, key=KEY, exclude="core.so").output
    assert (output / "core.so").read_bytes() == extension(BLANKS)


def test_a_module_too_large_to_buffer_is_stamped_and_traced_in_its_wheel(
    tmp_path, place, monkeypatch
):
    monkeypatch.setattr(limits, "BUFFERED_BYTES", limits.MIB)
    # The blanks cross the place where both writing and searching start their next part.
    module = extension(b"").ljust(3 * limits.MIB - 400, b"\0") + BLANKS
    wheel = make_wheel(tmp_path, {"core.so": module.decode()}, "cp39-abi3-linux_x86_64")
    done = pywm.stamp(wheel, ["Ann", "Bob"], **place)
    assert any("its strings were read, but no archive" in note for note in done.notes)
    found = pywm.trace(done.copies[1].output, ledger=place["ledger"], key=KEY)
    assert (found.names, len(found.scan.constants), found.scan.complete) == (["Bob"], 20, False)
    with zipfile.ZipFile(done.copies[1].output) as archive:
        marked = archive.read("core.so")
    assert found.scan.constants[0].sha256 == sha256(marked).hexdigest()

    cut = gzip.compress(marked + random.Random(0).randbytes(2 * limits.MIB))[:-1000]
    found = pywm.extract(write(tmp_path, {"cut.gz": cut}) / "cut.gz", key=KEY)
    assert found.values == [done.copies[1].w]
    assert ["damaged" in reason for _, reason in found.scan.unreadable] == [True]


@pytest.mark.slow
@pytest.mark.parametrize("in_wheel", [False, True])
def test_stamping_holds_less_than_twice_the_largest_file(tmp_path, place, in_wheel):
    """benchmarks/native.py measures the whole process, with files of 500 MB."""
    module = extension(BLANKS).ljust(8 * limits.MIB, b"\0")
    files = {f"core{number}.so": module for number in range(3)}
    release = write(tmp_path / "app", files)
    if in_wheel:
        texts = {name: data.decode() for name, data in files.items()}
        release = make_wheel(tmp_path, texts, "cp39-abi3-linux_x86_64")
    small = write(tmp_path, {"small.so": extension(BLANKS)}) / "small.so"
    pywm.stamp(small, ["Ann"], **place)  # This imports all that stamping needs.
    tracemalloc.start()
    try:
        done = pywm.stamp(release, ["Ann", "Bob"], jobs=2, **place)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2 * len(module)
    assert pywm.trace(done.copies[1].output, ledger=place["ledger"], key=KEY).names == ["Bob"]


def test_a_file_that_is_rebuilt_during_the_run_yields_no_copy(tmp_path, monkeypatch):
    """Native files are read again for each copy, and the blanks may have moved by then."""
    release = write(tmp_path / "app", {"core.so": extension(BLANKS + b"1")})
    read = native_files._read

    def read_and_rebuild(*arguments):
        data = read(*arguments)
        write(release, {"core.so": extension(b"2" + BLANKS)})
        return data

    monkeypatch.setattr(native_files, "_read", read_and_rebuild)
    with pytest.raises(pywm.OutputError, match=r"core\.so did not read back"):
        pywm.embed(release, 20, key=KEY, output=tmp_path / "out")
    assert not (tmp_path / "out").exists()
