"""Measure what marking native files costs, and check the macOS signatures of marked files.

`native sizes [MB]` measures processor time and peak memory on made-up files. The largest file has
500 MB by default. This part needs Linux or macOS.

`native signatures` stamps real wheels for macOS, and has sigtool check the page hashes. sigtool is
a signer that shares no code with pywm. Install it from conda-forge, and put it on PATH.
"""

import random
import shutil
import struct
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path

import pywm
from benchmarks.common import CACHE, sized, table, workspace
from tests.helpers.native import ELF, constant, extension, onefile_payload
from tests.helpers.support import KEY, SECRET, make_wheel, python, write

MB = 1_000_000
MAC_WHEELS = {
    "markupsafe==3.0.4": "macosx_11_0_arm64",
    "pyyaml==6.0.5": "macosx_11_0_arm64",
    "cryptography==51.0.1": "macosx_11_0_arm64",
    "charset-normalizer==3.5.3": "macosx_10_9_universal2",
    "markupsafe==2.1.5": "macosx_10_9_universal2",
}


def write_module(path: Path, size: int, text: bytes) -> Path:
    """Write an extension module that deflates to about half, as machine code does."""
    chooser, nibbles = random.Random(0), bytes(b"\0x\xdaH\x8b\xe8\xff1ELMPUZ$\x0f" * 16)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(extension(text))
        for start in range(0, size, MB):
            # x\xda starts a zlib stream. Thin those pairs out, to about one in every 4 KB.
            block = chooser.randbytes(min(MB, size - start)).translate(nibbles)
            file.write(block.replace(b"x\xda", b"xy").replace(b"xyH", b"x\xdaH"))
    return path


def wheel_of(modules: list[Path], version: str, work: Path) -> Path:
    wheel = make_wheel(work, {}, "cp311-abi3-linux_x86_64", version)
    with zipfile.ZipFile(wheel, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for module in modules:
            archive.write(module, module.name)
    return wheel


def cost(*arguments: object) -> list[str]:
    """Run pywm, and return its processor time and the peak memory of its largest process."""
    # Linux starts a child's peak memory at its parent's, so a small process launches pywm.
    script = (
        "import resource, subprocess, sys\n"
        "subprocess.run([sys.executable, '-m', 'pywm', *sys.argv[1:]], check=True)\n"
        "used = resource.getrusage(resource.RUSAGE_CHILDREN)\n"
        "print(used.ru_utime + used.ru_stime, used.ru_maxrss)"
    )
    printed = python("-c", script, *arguments, env={"PYWM_KEY": SECRET}).stdout
    seconds, peak = map(float, printed.split()[-2:])
    peak *= 1 if sys.platform == "darwin" else 1024
    return [f"{seconds:.1f} s", f"{peak / MB:,.0f} MB"]


def sizes(largest: int, work: Path) -> Iterator[list[object]]:
    """Yield the cost of marking each kind of large native input. `largest` is in bytes."""

    def embed(release: Path) -> list[str]:
        return cost("embed", release, "--w", 20, "-o", work / "out" / release.name)

    def stamp(release: Path) -> list[str]:
        names = ["--to", "Ann", "--to", "Bob", "--jobs", 2]
        ledger = work / f"{release.name}.db"
        return cost("stamp", release, *names, "--ledger", ledger, "-o", work / "out")

    for size in [largest // 25 * factor for factor in sized((1, 2, 4), (1,))]:
        folder = write(work / f"cython-{size}", {"app.py": "x = 1"})
        write_module(folder / "core.so", size, b"CYTHON_COMPRESS_STRINGS=")
        yield [f"A Cython module of {size / MB:g} MB without blanks", "embed", *embed(folder)]

    for number in sized((750, 3000), (30,)):
        files = {"app": ELF + b"".join(constant(str(module)) for module in range(50))}
        files |= {f"{n}.so": ELF for n in range(number // 30)}
        files |= {f"{n}.txt": b"x" * (5000 + n % 750) for n in range(number)}
        onefile = write(work, {f"onefile-{number}": ELF + onefile_payload(files)})
        title = f"A cached onefile with {number:,} data files"
        yield [title, "embed", *embed(onefile / f"onefile-{number}")]

    module = write_module(work / "one/core.so", largest, constant())
    small = largest // 5
    three = [write_module(work / f"three/core{n}.so", small, constant(str(n))) for n in range(3)]
    for title, release in {
        f"A module of {largest / MB:g} MB in a folder": module.parent,
        "The same in a wheel": wheel_of([module], "1", work),
        f"Three modules of {small / MB:g} MB in a wheel": wheel_of(three, "3", work),
    }.items():
        for command, measure in {"embed": embed, "stamp, 2 copies": stamp}.items():
            yield [title, command, *measure(release)]
            shutil.rmtree(work / "out")


def page_hashes(data: bytes, work: Path) -> list[bytes]:
    """Return, for each slice of a Mach-O file, the page hashes that sigtool computes, joined."""
    command = ["sigtool", "--file", write(work, {"module": data}) / "module", "generate"]
    signatures = subprocess.run(command, check=True, capture_output=True).stdout
    lists = []
    for directory in signatures.split(b"\xfa\xde\x0c\x02")[1:]:
        first_hash, pages = struct.unpack_from(">12xI8xI", directory)
        lists.append(directory[first_hash - 4 :][: 32 * pages])
    return lists


def with_blanks(data: bytes, work: Path) -> bytes:
    """Return a Mach-O file with blanks across a page boundary in each slice.

    The stored page hashes are replaced with those that sigtool computes for the changed file.
    """
    prepared = bytearray(data)
    slices = [0]
    if data.startswith(b"\xca\xfe\xba\xbe"):
        slices = [struct.unpack_from(">I", data, 16 + 20 * index)[0] for index in range(data[7])]
    for start in slices:
        prepared[start + 8000 : start + 8000 + len(constant())] = constant()
    prepared = bytes(prepared)
    for old, new in zip(page_hashes(data, work), page_hashes(prepared, work), strict=True):
        prepared = prepared.replace(old, new)
    return prepared


def signatures(name: str, work: Path) -> list[object]:
    """Stamp a wheel, and count the slices whose stored hashes are those that sigtool expects."""
    folder = CACHE / f"{name}-macos"
    choice = ["--only-binary", ":all:", "--python-version", "3.11", "--platform", MAC_WHEELS[name]]
    python("-m", "pip", "download", "--no-deps", *choice, "-d", folder, name)
    original = next(folder.iterdir())
    work.mkdir()
    prepared = work / original.name
    with zipfile.ZipFile(original) as old, zipfile.ZipFile(prepared, "w") as new:
        modules = {path: old.read(path) for path in old.namelist() if path.endswith(".so")}
        for path in old.namelist():
            new.writestr(
                path, with_blanks(modules[path], work) if path in modules else old.read(path)
            )

    place = {"ledger": work / "ledger.db", "key": KEY}
    done = pywm.stamp(prepared, ["Ann", "Bob"], output=work / "copies", keep_source="*", **place)
    assert not [note for note in done.notes if "signature" in note]
    slices, signed, right, pages = 0, 0, 0, 0
    with zipfile.ZipFile(done.copies[1].output) as copy:
        for path, before in modules.items():
            after = copy.read(path)
            assert pywm.trace(write(work, {"leak": after}) / "leak", **place).names == ["Bob"]
            for old, new in zip(page_hashes(before, work), page_hashes(after, work), strict=True):
                slices += 1
                if old in before:
                    signed, pages = signed + 1, pages + len(new) // 32
                    right += new in after
    assert right == signed > 0
    return [original.name, slices, signed, right, f"{pages:,}"]


def main() -> None:
    what = sys.argv[1] if sys.argv[1:] else "sizes"
    megabytes = int(sys.argv[2]) if sys.argv[2:] else sized(500, 1)
    with workspace() as work:
        if what == "signatures":
            if not shutil.which("sigtool"):
                sys.exit("sigtool is not on PATH; install it from conda-forge")
            names = sized(list(MAC_WHEELS), ["markupsafe==2.1.5"])
            header = ["Wheel", "Slices", "Signed", "Right after stamping", "Pages"]
            table(header, (signatures(name, work / name) for name in names))
        else:
            header = ["Input", "Command", "Processor time", "Peak memory"]
            table(header, sizes(megabytes * MB, work))


if __name__ == "__main__":
    main()
