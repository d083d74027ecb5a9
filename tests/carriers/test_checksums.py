"""A filled native file has the checksums and ad hoc signatures that its builder would give it."""

import re
import struct
import time
import zlib

import pytest

import pywm
from tests.helpers.native import ELF, constant, mach_o, onefile_payload, universal, windows
from tests.helpers.support import KEY, write

pytestmark = pytest.mark.on_one_version

BLANKS = constant()


def embed(folder, data):
    """Return the marked file, its filled blanks, and the notes."""
    done = pywm.embed(write(folder, {"core": data}) / "core", 20, key=KEY)
    marked, start = done.output.read_bytes(), data.index(BLANKS)
    filled = marked[start : start + len(BLANKS)]
    assert b"pywm-blank" not in marked
    return marked, filled, done.notes


def old_constants(text):
    blob = b".bytecode\0" + text
    return struct.pack("<II", zlib.crc32(blob), len(blob)) + blob


def old_onefile(program):
    header = struct.pack("<QI", len(program), zlib.crc32(program))
    return b"NUITKA_ONEFILE_PARENT\0app.bin\0\1" + header + program


def files_with(program, text):
    return {"app": program, "link": "app", "empty": b"", "é.txt": b"data", "plugin.py": text}


# In mach_o, the blanks cross the edge of the first page.
LAYOUTS = {
    "linker": mach_o,
    "codesign": lambda text: mach_o(text, hash_types=(1, 2), certificate=b""),
    "every hash type": lambda text: mach_o(text, hash_types=(1, 2, 3, 4)),
    "large pages": lambda text: mach_o(bytes(12_200) + text, page_bits=14),
    "one page": lambda text: mach_o(text, page_bits=0),
    "32 bits": lambda text: mach_o(text, magic=0xFEEDFACE),
    "second slice signed": lambda text: universal(mach_o(text, hash_types=()), mach_o(text)),
    "both slices signed": lambda text: universal(mach_o(text), mach_o(b"x" + text), wide=True),
    "windows, even": lambda text: windows(text),
    "windows, odd": lambda text: windows(b"x" + text + b"y"),
    "onefile": lambda text: ELF + onefile_payload(files_with(ELF + text, text)),
    "onefile for windows": lambda text: windows(
        onefile_payload(files_with(b"MZ\x90\0" + text, text), "utf-16-le")
    ),
    "onefile for macOS": lambda text: mach_o(onefile_payload(files_with(mach_o(text), text))),
    "universal onefile": lambda text: universal(
        *[mach_o(onefile_payload({"app": universal(mach_o(text), mach_o(text))}))] * 2
    ),
    "old onefile": lambda text: ELF + old_onefile(ELF + old_constants(text)),
    "old onefile for macOS": lambda text: mach_o(
        old_onefile(mach_o(old_constants(bytes(9000) + text), hash_types=(1, 2)))
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_all_that_covers_a_blank_is_mended_without_a_warning(tmp_path, layout):
    marked, filled, notes = embed(tmp_path, LAYOUTS[layout](BLANKS))
    assert marked == LAYOUTS[layout](filled)
    assert not [note for note in notes if "signature" in note]


def test_a_hash_that_was_wrong_stays_as_it_is(tmp_path):
    def with_first_page_edited(text):
        return mach_o(text).replace(b"PyInit_core", b"PyInit_edit")

    marked, filled, _ = embed(tmp_path, with_first_page_edited(BLANKS))
    first_hash, second_hash = slice(-64, -32), slice(-32, None)
    assert marked[first_hash] == mach_o(BLANKS)[first_hash]
    assert marked[second_hash] == mach_o(filled)[second_hash] != mach_o(BLANKS)[second_hash]


def test_a_signature_that_is_cut_short_does_no_harm(tmp_path):
    whole = mach_o(BLANKS, hash_types=(1, 2), certificate=b"")
    for size in range(whole.index(b"\xfa\xde\x0c\xc0"), len(whole), 23):
        marked, _, _ = embed(tmp_path, whole[:size])
        assert len(marked) == size


def certified(body):
    return mach_o(body, certificate=b"CMS")


@pytest.mark.parametrize(
    ("data", "advice", "not_named"),
    [
        (certified(BLANKS), "macOS.*codesign --force", "Windows"),
        (universal(mach_o(BLANKS, ()), certified(BLANKS)), "macOS.*codesign --force", "Windows"),
        (certified(onefile_payload({"a": certified(BLANKS)})), "--macos-sign-identity", "Windows"),
        (windows(BLANKS, is_signed=True), "Authenticode.*signtool", "macOS"),
    ],
    ids=["thin", "second slice", "onefile", "windows"],
)
def test_a_certificate_gets_the_advice_for_its_system(tmp_path, data, advice, not_named):
    (warning,) = [note for note in embed(tmp_path, data)[2] if "signature" in note]
    assert re.search(f"^core: .*{advice}", warning)
    assert not_named not in warning


def test_a_signature_with_a_certificate_is_not_touched(tmp_path):
    marked, filled, _ = embed(tmp_path, certified(BLANKS))
    assert marked == certified(BLANKS).replace(BLANKS, filled)


def test_the_certificate_of_a_library_in_a_onefile_is_not_warned_of(tmp_path):
    def onefile(text):
        return mach_o(onefile_payload({"app": mach_o(text), "libssl": certified(b"")}))

    marked, filled, notes = embed(tmp_path, onefile(BLANKS))
    assert marked == onefile(filled)
    assert not [note for note in notes if "signature" in note]


def test_a_cached_onefile_with_3000_data_files_takes_linear_time(tmp_path):
    """Trying each binary with each size in the table would take minutes here."""

    def onefile(text):
        files = {"app": ELF + text * 20} | {f"{n}.so": ELF for n in range(200)}
        return ELF + onefile_payload(files | {f"{n}.txt": b"x" * n for n in range(3000)})

    start = time.process_time()
    marked, filled, _ = embed(tmp_path, onefile(BLANKS))
    assert time.process_time() - start < 5
    assert marked == onefile(filled)
