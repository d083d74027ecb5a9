"""A marked copy is found in any wrapping, or the wrapping is named. It is never passed over."""

import base64
import bz2
import gzip
import lzma
import marshal
import os
import random
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

import pytest

import pywm
from pywm.base import limits
from pywm.containers.unpacking import Bytecode, Source, Unreadable, libarchive_formats, unpack
from pywm.cpython import pyc
from tests.helpers.support import (
    KEY,
    SAMPLES,
    capped,
    cli,
    exhaustive,
    python,
    run,
    tar_of,
    write,
    zip_of,
)

pytestmark = pytest.mark.on_one_version

NOISE = random.Random(0).randbytes(300_000)
TEXT = (SAMPLES / "invoice.py").read_bytes()
PROGRAM = b"\x7fELF\2\1\1".ljust(64, b"\0") + TEXT * 20
PICTURE = b"\x89PNG\r\n\x1a\n" + NOISE
SPEC = """
    Name: app
    Version: 1
    Release: 1
    Summary: app
    License: none
    BuildArch: noarch
    %description
    %install
    cp -r %{tree}/opt %{buildroot}
    %files
    /opt
"""
CONTROL = "Package: app\nVersion: 1\nArchitecture: all\nMaintainer: a <a@b.c>\nDescription: app\n"
RPM = (
    'rpmbuild -bb --quiet -D "_topdir $PWD/top" -D "tree $PWD/tree" -D "__os_install_post %{{nil}}"'
    ' -D "_binary_payload {}" app.spec && mv top/RPMS/*/*.rpm out'
)
needs_libarchive = pytest.mark.skipif(
    not libarchive_formats.is_available(b""), reason="needs libarchive"
)


@pytest.fixture(scope="module")
def module(tmp_path_factory):
    output = tmp_path_factory.mktemp("module") / "app.pyc"
    return pywm.embed(SAMPLES / "invoice.py", 20, key=KEY, output=output).output.read_bytes()


@pytest.fixture
def made(module, tmp_path):
    """Run a shell command that wraps the folder `tree` into the file `out`."""
    files = {"opt/app.pyc": module, "opt/a.png": PICTURE, "opt/z.zip": zip_of({"a.txt": TEXT})}
    write(tmp_path / "tree", files)
    write(tmp_path, {"app.spec": SPEC, "control": CONTROL})

    def make(tools, command):
        for tool in ("sh", *tools.split()):
            if not shutil.which(tool):
                pytest.skip(f"needs {tool}")
        run("sh", "-ec", command, cwd=tmp_path, stdin=subprocess.DEVNULL)
        return tmp_path / "out"

    return make


@pytest.fixture
def saved(tmp_path):
    return lambda data, name="leak": write(tmp_path, {name: data}) / name


def reasons(path):
    return [found.reason for found in unpack(str(path)) if isinstance(found, Unreadable)]


def assert_read_in_full(path):
    found = pywm.extract(path, key=KEY, jobs=1)
    assert (found.values, found.scan.unreadable) == ([20], [])


def seven_zip(options):
    return "7z", f"7z a {options} out.tmp tree && mv out.tmp out"


def deb(compression):
    prepare = "install -D control tree/DEBIAN/control"
    return "dpkg-deb", f"{prepare} && dpkg-deb -Z{compression} -b tree out"


BY_LIBARCHIVE = {
    "7z": seven_zip("-t7z"),
    **{f"7z {way}": seven_zip(f"-t7z -m0={way}") for way in ("lzma", "ppmd", "bzip2", "copy")},
    "7z self-extractor": seven_zip("-t7z -sfx"),
    **{f"deb {way}": deb(way) for way in ("xz", "gzip", "zstd", "none")},
    **{
        f"rpm {way}": ("rpmbuild", RPM.format(way))
        for way in ("w9.gzdio", "w9.bzdio", "w2.xzdio", "w2.lzdio", "w3.zstdio", "w.ufdio")
    },
    **{
        f"cpio {way}": ("cpio", f"find tree | cpio -o -H {way} >out")
        for way in ("newc", "crc", "odc", "bin")
    },
    "initramfs": (
        "cpio",
        "echo control | cpio -oH newc >out; find tree | cpio -oH newc | gzip >>out",
    ),
    "iso": ("genisoimage", "genisoimage -quiet -no-pad -R -o out tree"),
}
BY_PYTHON = {
    "v7 tar": ("tar", "tar --format=v7 -cf out tree"),
    "sparse tar": ("tar truncate", "truncate -s 1M tree/opt/app.pyc; tar -Scf out tree"),
    "two tars": ("tar", "tar -c control >out; tar -c tree >>out"),
    "lzma": ("tar xz", "tar -c tree | xz --format=lzma >out"),
    "tuned lzma": ("tar xz", "tar -c tree | xz --format=lzma --lzma1=lc=1,pb=0 >out"),
    "zstd": ("tar zstd", "tar -c tree | zstd >out"),
    "long zstd": ("tar zstd", "tar -c tree | zstd --long=28 >out"),
    "git bundle": (
        "git",
        "cd tree; git init -q; git add .; git -c user.name=a -c user.email=a@b.c commit -qm a;"
        "git bundle create ../out HEAD",
    ),
    "pzstd": ("tar pzstd", "(tar -c tree; head -c 9000000 /dev/zero) | pzstd -1 >out"),
    "conda": ("tar zstd zip", "tar -c tree | zstd >pkg.tar.zst; zip -0 - pkg.tar.zst >out"),
    "zip64": ("zip", "zip -fz -r out.zip tree; mv out.zip out"),
    "adjusted zip": (
        "zip",
        "zip -r a.zip tree; cat control a.zip >b.zip; zip -A b.zip; mv b.zip out",
    ),
    "gzexe": ("gzexe", "cp tree/opt/app.pyc out; chmod +x out; gzexe out"),
    **{
        f"makeself {way}": (f"makeself {tool}", f"makeself --{way} tree out label true")
        for way, tool in {"gzip": "", "bzip2": "bzip2", "xz": "xz", "zstd": "zstd"}.items()
    },
    "makeself plain": ("makeself", "makeself --nocomp tree out label true"),
    "makeself base64": ("makeself", "makeself --base64 tree out label true"),
    "here-document": ("tar base64", "(echo 'base64 -d <<E'; tar -cz tree | base64; echo E) >out"),
}
OPENED = [
    *(pytest.param(*how, id=name, marks=needs_libarchive) for name, how in BY_LIBARCHIVE.items()),
    *(pytest.param(*how, id=name) for name, how in BY_PYTHON.items()),
]


@pytest.mark.parametrize(("tools", "command"), OPENED)
def test_opened_alone_nested_and_before_a_zip(tools, command, made, saved, module):
    path = made(tools, command)
    assert_read_in_full(path)
    assert_read_in_full(saved(tar_of({"photo.jpg": path.read_bytes()}, "w:gz")))
    both = saved(path.read_bytes() + zip_of({"last.pyc": module}))
    if tools == "dpkg-deb":  # Nothing marks the end of a .deb, so what follows it is damage.
        assert "damaged" in reasons(both)[0]
    else:
        assert Bytecode(f"{both}!last.pyc", module) in unpack(str(both))


@pytest.mark.slow
@pytest.mark.parametrize(("tools", "command"), OPENED)
def test_a_cut_copy_is_never_called_complete(tools, command, made, saved):
    data = made(tools, command).read_bytes()
    lost = min(len(data) // 2, len(PICTURE) // 3)  # More than any padding, and less than the data.
    assert reasons(saved(data[: -lost - 7]))


SQUASH = "mksquashfs tree image -quiet -no-progress"
NAMED = {
    "squashfs": ("mksquashfs", f"{SQUASH}; mv image out", "SquashFS"),
    "program and squashfs": ("mksquashfs", f"{SQUASH}; cat /bin/sh image >out", "SquashFS"),
    "udf": ("genisoimage", "genisoimage -quiet -udf -o out tree", "UDF"),
    "ext4": ("mke2fs", "mke2fs -q -t ext4 -d tree out 4M", "disk image"),
    "wim": (*seven_zip("-twim"), "7-Zip"),
    "xar": ("bsdtar", "bsdtar --format xar -cf out tree", "macOS installer"),
    "lz4": ("tar lz4", "tar -c tree | lz4 >out", "LZ4"),
    "compress": ("bsdtar", "bsdtar -cZf out tree", ".Z"),
    "makeself lz4": ("makeself lz4", "makeself --lz4 tree out label true", "packed or encrypted"),
    "zip password": ("zip", "zip -P secret -r - tree >out", "password"),
    "aes zip": (*seven_zip("-tzip -psecret -mem=AES256"), "password"),
    "7z password": (*seven_zip("-t7z -psecret"), "unpack it"),
    "7z hidden names": (*seven_zip("-t7z -psecret -mhe"), "unpack it"),
    "openssl": ("openssl", "openssl aes-256-cbc -k a -in tree/opt/app.pyc -out out", "decrypt"),
    "zstd window": ("tar zstd", "tar -c tree | zstd --long=29 >out", "window of more than 256 MiB"),
}


@pytest.mark.parametrize("name", NAMED)
def test_what_stays_shut_is_named_with_a_remedy(name, made):
    tools, command, words = NAMED[name]
    found = reasons(made(tools, command))
    assert found
    assert all(words in reason and "; " in reason for reason in found)


STUBS = {
    "batch file": b'@echo off\r\npython "%~f0" %*\r\nexit /b\r\n',
    "shebang": b"#!/usr/bin/env python3\n",
    "picture": PICTURE,
    "program": PROGRAM,
    "zip": zip_of({"other": TEXT}),
    "tar": tar_of({"other": TEXT}),
    "gzip": gzip.compress(TEXT),
    "zeros": bytes(limits.MIB - 2),
}
PACKERS = {
    "zip": lambda data: zip_of({"m.pyc": data}),
    "tar": lambda data: tar_of({"m.pyc": data}),
    "tar.gz": lambda data: tar_of({"m.pyc": data}, "w:gz"),
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "bare": bytes,
}


@pytest.mark.parametrize("stub", STUBS)
@pytest.mark.parametrize("packer", PACKERS)
def test_anything_before_and_after(stub, packer, module, saved):
    data = STUBS[stub] + PACKERS[packer](module)
    assert_read_in_full(saved(data, "leak.py"))
    assert_read_in_full(saved(data + TEXT * 50))


def test_first_of_two_zips_and_a_zip_behind_a_module(module, saved):
    assert_read_in_full(saved(zip_of({"m.pyc": module}) + STUBS["zip"]))
    stub = module[:16] + marshal.dumps(compile("", "", "exec"))
    assert_read_in_full(saved(stub + zip_of({"m.pyc": module})))


def test_bad_header_in_the_middle_of_a_tar(module, saved):
    data = bytearray(tar_of({"a": b"", "b": b"", "m.pyc": gzip.compress(module)}))
    data[512] ^= 1
    found = pywm.extract(saved(bytes(data)), key=KEY)
    assert found.values == [20]
    assert "bad tar header" in found.scan.unreadable[0].reason


@needs_libarchive
def test_7z_member_that_fails_its_checksum(made, saved):
    data = made(*seven_zip("-t7z -m0=copy")).read_bytes()
    assert "damaged" in reasons(saved(data.replace(NOISE[:50], bytes(50))))[0]


@pytest.fixture(scope="module")
def package(module, tmp_path_factory):
    """A bare .pkg, from PyInstaller's own writers."""
    writers = pytest.importorskip("PyInstaller.archive.writers")
    folder = write(tmp_path_factory.mktemp("pkg"), {"boot.py": "import app"})
    pyz, package = str(folder / "a.pyz"), str(folder / "a.pkg")
    writers.ZlibArchiveWriter(
        pyz, [("app", "app.py", "PYMODULE")], {"app": marshal.loads(module[16:])}
    )
    entries = [("boot", str(folder / "boot.py"), True, "s"), ("PYZ.pyz", pyz, False, "z")]
    writers.CArchiveWriter(package, entries, "libpython.so")
    return Path(package).read_bytes()


@pytest.mark.parametrize("before", [b"", PROGRAM], ids=["bare", "program"])
@pytest.mark.parametrize("after", [0, 5 * limits.MIB])
def test_pyinstaller_package_anywhere(before, after, package, saved):
    data = before + package + b"x" * after
    assert_read_in_full(saved(data))
    assert_read_in_full(saved(zip_of({"app": data})))


def in_lines(text, form):
    return "".join(form.format(text[at : at + 70]) for at in range(0, len(text), 70))


ENCODERS = {
    "base64": lambda data: repr(base64.b64encode(data)),
    "url-safe": lambda data: repr(base64.urlsafe_b64encode(data)),
    "block": lambda data: f'"""\n{base64.encodebytes(data).decode()}"""',
    "literals": lambda data: f"(\n{in_lines(base64.b64encode(data), '    {!r}' + os.linesep)})",
    "base85": lambda data: f'b"""\n{in_lines(base64.b85encode(data).decode(), "{}" + chr(10))}"""',
    "base32": lambda data: repr(base64.b32encode(data)),
    "hex": lambda data: repr(data.hex()),
    "bytes": repr,
    "bytes in lines": lambda data: f"(\n{in_lines(data, '    {!r}' + os.linesep)})",
}


@pytest.mark.parametrize("encoder", ENCODERS)
def test_payload_in_a_script(encoder, module, saved):
    def script(data):
        return saved(f"DATA = {ENCODERS[encoder](data)}\nprint(DATA)\n".encode(), "run.py")

    for data in (module, zlib.compress(module), zip_of({"m.pyc": module})):
        assert_read_in_full(script(data))
    assert "header" in reasons(script(zlib.compress(module[16:])))[0]
    assert "packed or encrypted" in reasons(script(NOISE[:5000]))[0]
    assert reasons(script(PICTURE)) == []


def test_payload_in_an_unknown_encoding(module, saved):
    masked = base64.b64encode(bytes(byte ^ 0x55 for byte in module))
    for text in (f"exec(unmask({masked}))", f"DATA = {base64.a85encode(NOISE)}"):
        assert "decode it" in reasons(saved(text.encode(), "run.py"))[0]


def test_payload_in_a_compiled_loader(module, saved):
    def loader(data):
        code = compile(f"import marshal; DATA = {data!r}", "", "exec")
        return saved(module[:16] + marshal.dumps(code))

    packed = zlib.compress(module)
    for data in (module, packed, base64.b64encode(packed).decode()):
        assert_read_in_full(loader(data))
    assert "header" in reasons(loader(module[16:]))[0]
    assert reasons(loader(packed[::-1]))


def test_pyarmor_and_nuitka(module, saved):
    source = "from runtime import __pyarmor__\n__pyarmor__(__name__, __file__, b'PY0')\n"
    compiled = module[:16] + marshal.dumps(compile(source, "", "exec"))
    assert "PyArmor" in reasons(saved(source, "app.py"))[0]
    assert "PyArmor" in reasons(saved(compiled))[0]
    with pytest.raises(pywm.InputError, match="Nuitka"):
        pywm.extract(saved(PROGRAM + b"nuitka_module_loader\0"), key=KEY)


@pytest.mark.parametrize("stub", [b"", b"#!/bin/sh\nexit\n", PROGRAM], ids=len)
def test_opaque_payload(stub, saved):
    (reason,) = reasons(saved(stub + NOISE[:20_000]))
    assert "packed or encrypted" in reason


def test_ordinary_files_raise_no_warning(saved):
    table = PROGRAM + NOISE[:100_000] + PROGRAM + NOISE[:12_000] + TEXT * 3
    paths = [saved(PICTURE, "a.png"), saved(table, "a.so"), Path(sys.executable)]
    paths += Path(pywm.__file__).parent.rglob("*.py*")
    paths += Path(os.__file__).parent.glob("lib-dynload/*")
    assert {path: reasons(path) for path in paths if reasons(path)} == {}


@pytest.mark.parametrize(
    ("name", "first_line", "is_source"),
    [
        ("a.py", "", True),
        ("A.PYW", "", True),
        ("tool", "#!/usr/bin/env python3", True),
        ("pip3.12", "#!/opt/bin/python3.12 -I", True),
        ("tool", "#!/bin/sh", False),
        ("notes.txt", "", False),
    ],
)
def test_what_counts_as_source(name, first_line, is_source, saved):
    data = f"{first_line}\n# python\n".encode() + TEXT
    for path in (saved(data, name), saved(gzip.compress(data), f"{name}.gz")):
        assert list(unpack(str(path))) == [Source(str(path), data, is_document=not is_source)]


def test_typeset_documents_are_counted_and_leave_the_search_complete(module, saved):
    pdf = b"%PDF-1.7\n" + NOISE
    files = {"a": pdf, "b": b"%!PS-Adobe-3.0\n", "c": rb"{\rtf1 Hello}", "d": b"%!PS-AdobeFont-1.0"}
    found = pywm.extract(saved(zip_of({**files, "e": PICTURE, "m.pyc": module})), key=KEY).scan
    assert (found.unopened, found.complete) == (3, True)
    with pytest.raises(pywm.InputError, match="in a PDF or the like, save that as plain text"):
        pywm.extract(saved(pdf), key=KEY)


def test_long_source_is_cut_off(saved):
    (found,) = unpack(str(saved(b"x = 1\n" * limits.MIB, "a.py")))
    assert len(found.data) == limits.SOURCE_BYTES + 1


def test_without_libarchive(made, tmp_path):
    environment = {"PYWM_KEY": "any key will do here", "LIBARCHIVE": tmp_path / "missing"}
    path = made(*seven_zip("-t7z"))
    assert "takes libarchive; install" in cli("extract", path, env=environment, status=2).stderr
    script = (
        "import sys, pywm.containers.unpacking as u; print(*(f[0] for f in u.unpack(sys.argv[1])))"
    )
    assert "app.pyc" in python("-c", script, made(*deb("xz")), env=environment).stdout


def test_without_zstandard(saved, monkeypatch):
    for name in ("backports", "compression"):
        monkeypatch.setitem(sys.modules, name, None)
    assert "install backports.zstd" in reasons(saved(b"\x28\xb5\x2f\xfd" + NOISE))[0]


def test_a_plain_module_loads_no_archive_library(module, saved):
    script = (
        "import sys, pywm.containers.unpacking as u; [*u.unpack(sys.argv[1])]; print(*sys.modules)"
    )
    loaded = python("-c", script, saved(module)).stdout.split()
    assert not {"libarchive", "tarfile", "backports.zstd", "compression.zstd"} & {*loaded}


BIG = "truncate -s 600M tree/big"
BOMBS = {
    "zstd": ("zstd", "head -c 2000M /dev/zero | zstd -1 >out"),
    "lzma": ("xz", "head -c 300M /dev/zero | xz --format=lzma -0 >out"),
    "sparse tar": ("tar", "truncate -s 8G tree/big; tar -Scf out tree/big"),
    "7z": ("7z", f"{BIG}; 7z a -mx1 out.7z tree/big; mv out.7z out"),
    "skipped 7z member": (
        "7z",
        f"echo LZIP | tr '\\n' '\\1' >tree/big; {BIG}; 7z a -mx1 o.7z tree/big; mv o.7z out",
    ),
    "cpio": ("cpio zstd", f"{BIG}; echo tree/big | cpio -oH newc -C 65536 | zstd -1 >out"),
    "script": ("zstd", "(echo '#!/bin/sh'; head -c 2000M /dev/zero | zstd -1) >out"),
}


@pytest.mark.slow
@needs_libarchive
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux limits")
@pytest.mark.parametrize(
    "name", [n if n in ("zstd", "sparse tar") else exhaustive(n) for n in BOMBS]
)
def test_bombs(name, made):
    path = made(*BOMBS[name])
    capped("extract", path, status=2)
    found = reasons(path)
    assert "far more" in found[-1]
    assert not [reason for reason in found if "damaged" in reason]


@needs_libarchive
def test_nesting_is_limited_in_every_format(made):
    wrap = "7z a -mx0 a.7z out; echo a.7z | cpio -o | zstd | base64 >out; rm a.7z"
    path = made("7z cpio zstd", f"cp tree/opt/app.pyc out; for n in 1 2 3 4; do {wrap}; done")
    assert "nested too deeply" in reasons(path)[0]


@pytest.mark.parametrize("signature", [b"PK\5\6", b"\x1f\x8b\x08\0", b"MEI\x0c\x0b\x0a\x0b\x0e"])
def test_a_flood_of_signatures_uses_up_the_allowance(signature, saved):
    assert "far more" in reasons(saved(PROGRAM + signature * 300_000))[-1]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux limits")
@pytest.mark.parametrize("filler", [b" ", b"A", b"b'\\x00'", b"\\n", b"A" * 60 + b"\n"], ids=repr)
def test_hostile_text_takes_little_time_and_memory(filler, saved):

    text = b"#!/bin/sh\n" + b"A" * 60 + b"'" + filler * (20 * limits.MIB // len(filler)) + b"x"
    assert "no Python found" in capped("extract", saved(gzip.compress(text, 1)), status=2).stderr


def test_a_long_dull_constant_is_no_payload(marked_app):
    code = compile("import marshal; WIDE = " + repr(chr(0x3B1) * 900), "m", "exec")
    write(marked_app.parent, {"dull.pyc": pyc.dump(code)})
    assert pywm.extract(marked_app.parent, key=KEY).scan.complete
