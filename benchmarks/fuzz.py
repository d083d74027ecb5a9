"""Fuzz one of pywm's parsers with atheris: `fuzz TARGET [SECONDS]`.

The targets are pyc, frozen, unpack, git, flow, sites, source, recipients and proof. Any exception
other than `InputError` is a fault. So is an input that takes 10 seconds or 1 GB.

At the smallest size, every target is first run on its seeds, and TARGET is then fuzzed for a
second.
"""

import base64
import bz2
import gzip
import hashlib
import io
import json
import lzma
import marshal
import struct
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from functools import cache, partial
from pathlib import Path

import atheris
import libarchive
import openpyxl

with atheris.instrument_imports(include=["pywm"]):
    from pywm.base.errors import InputError
    from pywm.carriers.branches.read import find_sites
    from pywm.carriers.branches.score import Example
    from pywm.carriers.graphs.read import examine_flow, repair
    from pywm.carriers.graphs.read.unflatten import unflatten
    from pywm.containers.pyinstaller import archive
    from pywm.containers.unpacking import Source, Unreadable
    from pywm.containers.unpacking.dispatch import search_file
    from pywm.cpython import reader, versions
    from pywm.cpython.control_flow import build_flow, jump_graph
    from pywm.report import wording
    from pywm.tracing.proofs import proof_file
    from pywm.tracing.proofs.checkpoints import canonical
    from pywm.tracing.recipients import folder_name, parse_recipients
    from pywm.watermark.source_text import read_source
    from pywm.watermark.traits import traits_of

from benchmarks.common import SMALLEST, sized
from tests.helpers import pastes, repositories

ROOT = Path(__file__).parent.parent
SHEET = "xl/worksheets/sheet1.xml"
VERSIONS = [versions.named(name) for name in versions.SUPPORTED.values()]
CONSTANTS = (None, 0, 1, 2, -1, 2**70, 1.5, "", "a", (1, 2), ("a", "b", "c"), (), True)


def fuzz_pyc(data: bytes) -> None:
    reader.check_loadable(reader.read_pyc(data))


def fuzz_frozen(data: bytes) -> None:
    file = io.BytesIO(data)
    is_pyz = data.startswith(archive.PYZ_MAGIC)
    for entry in list(archive.pyz_entries(file) if is_pyz else archive.package_entries(file)):
        archive.Content(file, entry).read(1 << 16)


def fuzz_unpack(data: bytes) -> None:
    for found in search_file("input.py" if len(data) % 2 else "input", io.BytesIO(data)):
        assert not isinstance(found, Unreadable) or "; " in found.reason


def fuzz_git(data: bytes) -> None:
    """Build a pack from mutated objects. Mutating a whole pack would only break its compression."""
    fuzz_unpack(repositories.pack_of_text(data))


def fuzz_flow(data: bytes) -> None:
    """Look for graphs in made-up bytecode.

    Byte 0 picks the Python version, the next 12 bytes are the exception table, and the rest is
    code.
    """
    if data:
        version, table = VERSIONS[data[0] % len(VERSIONS)], data[1:13]
        code = reader.Code("f", data[13 : len(data) - 1 + len(data) % 2], CONSTANTS, table)
        flow = build_flow(code, version)
        for successors in (jump_graph(code, version), unflatten(flow, code, version).successors):
            for graph in examine_flow(successors, 35).damaged:
                repair(graph, 35, 300)


def fuzz_sites(data: bytes) -> None:
    if data:
        version, bytecode = (
            VERSIONS[data[0] % len(VERSIONS)],
            data[13 : len(data) - 1 + len(data) % 2],
        )
        for flags in (0, reader.CO_OPTIMIZED):
            study(
                [reader.Code("f", bytecode, CONSTANTS, b"", ("a", 1, "b", "\ud800"), flags)],
                version,
            )


def fuzz_source(data: bytes) -> None:
    for reading in read_source(Source("input", data, is_document=len(data) % 2 == 0)):
        study(reading.codes, versions.running())


def study(codes: list[reader.Code], version: versions.Version) -> None:
    """Find the traits and the sites of some code, and put each site into words as a report does."""
    traits_of(codes, version)
    for site in (site for code in codes for site in find_sites(code, version)):
        assert wording.site(Example("", site.function, *site[:3], agrees=True)).endswith(".")


def fuzz_recipients(data: bytes) -> None:
    if data.startswith(b"<worksheet"):  # Mutations of a whole workbook only break its checksums.
        data = workbook(data)
    column = "Contract" if len(data) % 5 == 0 else None
    found, _ = parse_recipients(data, is_csv=len(data) % 2 == 0, name_column=column)
    for name, _ in found:
        assert "/" not in folder_name(name)


def fuzz_proof(data: bytes) -> None:
    """Parse a mutated proof as it is, and again with its checksum corrected, as a forger would."""
    with suppress(InputError):
        proof_file.parse(data)
    try:
        body = {name: value for name, value in json.loads(data).items() if name != "checksum"}
    except (ValueError, AttributeError, RecursionError):
        return
    checksum = hashlib.sha256(canonical(body)).hexdigest()
    proof = proof_file.parse(canonical(body | {"checksum": checksum}))
    assert proof.record.recipient == "Example Ltd" or not proof.checkpoints


@cache
def workbook_parts() -> dict[str, bytes]:
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in (["Customers"], ["Company", "Since"], ["North", date(2026, 1, 2)], ["Total", 1]):
        book.active.append(row)
    book.save(file)
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist() if "theme" not in name}


def workbook(sheet: bytes) -> bytes:
    """Return a valid .xlsx file whose sheet is replaced with `sheet`."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, part in (workbook_parts() | {SHEET: sheet}).items():
            archive.writestr(name, part)
    return file.getvalue()


def wrappings(module: bytes) -> Iterator[bytes]:
    """Yield a module inside each of several archive and compression formats."""
    for name in ("7zip", "cpio_newc", "cpio", "zip", "v7tar", "pax"):
        file = io.BytesIO()
        with libarchive.custom_writer(file.write, name) as archive:
            archive.add_file_from_memory("m.pyc", len(module), module)
        yield file.getvalue().rstrip(b"\0") + bytes(100)
    yield from (library.compress(module) for library in (gzip, bz2, lzma, zlib))
    yield lzma.compress(module, lzma.FORMAT_ALONE)
    yield b"!<arch>\n%-48s%-10d`\n%s" % (b"debian-binary", len(module), module)
    yield b"\xed\xab\xee\xdb\3".ljust(96, b"\0") + b"\x8e\xad\xe8\1".ljust(16, b"\0") + module


def seeds(target: str) -> Iterator[bytes]:
    """Yield the inputs from which the fuzzer starts for a target."""
    modules = [path.read_bytes() for path in (ROOT / "tests/frozen").glob("*.pyc")]
    if target == "pyc":
        yield from modules
    elif target == "proof":
        yield (ROOT / "tests/frozen/proof.json").read_bytes()
    elif target == "git":
        yield repositories.OBJECTS_AS_TEXT
    elif target == "source":
        yield from pastes.small_samples()
        for path in (ROOT / "sample_programs").glob("*.py"):
            yield from (path.read_bytes()[:1500], path.read_text("utf-8")[-900:].encode("utf-16"))
    elif target in ("flow", "sites"):
        for version, codes in map(reader.read_pyc, modules):
            for code in codes:
                head = bytes([VERSIONS.index(version)]) + code.exception_table[:12].ljust(12, b"\0")
                yield head + code.bytecode[:1500]
    elif target == "unpack":
        yield from pastes.small_samples()
        yield b"# v2 git bundle\n\n" + repositories.pack_of_text(repositories.OBJECTS_AS_TEXT)
        yield zlib.compress(b"blob 3\0abc")
        for data in (*wrappings(modules[0][:1500]), *seeds("frozen")):
            yield from (data, b"#!/bin/sh\nexit\n" + data, b"exec(%r)" % data)
            yield b"#!python\n" + base64.encodebytes(data)
    elif target == "frozen":
        blob = zlib.compress(modules[0][16:200])
        toc = marshal.dumps([("m", (0, 12, len(blob)))])
        yield b"PYZ\0" + modules[0][:4] + (12 + len(blob)).to_bytes(4) + blob + toc
        entry = struct.pack("!IIII?c14s", 32, 0, len(blob), 184, True, b"s", b"main")
        sizes = len(blob) + 32 + 88, len(blob), 32, 311
        yield blob + entry + struct.pack("!8sIIII64s", b"MEI\x0c\x0b\x0a\x0b\x0e", *sizes, b"")
    else:
        text = (ROOT / "sample_programs/customers.csv").read_text("utf-8")
        yield from (text.encode(each) for each in ("utf-8-sig", "utf-16", "cp1252"))
        yield b"sep=;\n# 2026\nCustomer;Seats;\n#1 Plumbing;10\nTotal Energies;5\nTotal;15\n"
        yield b'["North", "South, Inc."]'
        yield b'{"customers": [{"name": "North", "seats": 1.5, "tags": [null, true]}]}'
        yield from (workbook_parts()[SHEET], workbook(workbook_parts()[SHEET]))


TARGETS = {
    name.removeprefix("fuzz_"): function
    for name, function in globals().items()
    if name.startswith("fuzz_")
}


def one_input(target: str, data: bytes) -> None:
    with suppress(InputError):
        TARGETS[target](data)


def main() -> None:
    if SMALLEST:  # A process for each target would spend most of its time instrumenting pywm.
        for target in TARGETS:
            for seed in seeds(target):
                one_input(target, seed)

    target, seconds = [*sys.argv[1:], sized("600", "1")][:2]
    corpus = ROOT / "benchmarks/.work/fuzz" / target
    corpus.mkdir(parents=True, exist_ok=True)
    for index, seed in enumerate(seeds(target)):
        (corpus / f"seed-{index}").write_bytes(seed)
    options = [f"-max_total_time={seconds}", "-timeout=10", "-rss_limit_mb=1024"]
    options.append(f"-artifact_prefix={corpus}-")
    atheris.Setup([sys.argv[0], str(corpus), *options], partial(one_input, target))
    atheris.Fuzz()


if __name__ == "__main__":
    main()
