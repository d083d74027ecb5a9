"""A memory dump holds modules that pywm cannot read, so a search of one is incomplete."""

import gzip
import json
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import pytest

import pywm
from pywm.carriers.constants import strings
from pywm.carriers.pieces import split
from tests.helpers.support import KEY, cli, run, write

pytestmark = pytest.mark.on_one_version

ELF = b"\x7fELF\2\1\1" + bytes(9)
MACH_O = struct.pack("<3I", 0xFEEDFACF, 0x100000C, 0)
DUMPS = {
    "ELF": ELF + b"\4\0",
    "big-endian ELF": ELF.replace(b"\2\1", b"\2\2") + b"\0\4",
    "Mach-O": MACH_O + b"\4\0\0\0",
    "minidump": b"MDMP\x93\xa7\0\0",
    "Windows kernel": b"PAGEDU64",
}


@pytest.mark.parametrize("wrap", [bytes, gzip.compress])
@pytest.mark.parametrize("header", DUMPS.values(), ids=DUMPS)
def test_a_dump_is_named_and_its_strings_are_read(header, wrap, tmp_path):
    texts = b"\0".join(map(strings.encode, split(20, KEY)))
    found = pywm.extract(write(tmp_path, {"a": wrap(header + bytes(100) + texts)}), key=KEY)
    ((_, reason),) = found.scan.unreadable
    assert (found.values, reason.startswith("a memory dump")) == ([20], True)


@pytest.mark.parametrize("header", [ELF + b"\3\0", MACH_O + b"\x08\0\0\0"])
def test_a_library_is_no_dump(header, app, tmp_path):
    assert pywm.extract(write(tmp_path, {"a": header + bytes(100)}), key=KEY).scan.complete


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcore"), reason="needs gdb")
def test_the_core_of_a_marked_process_clears_nobody(app, place, tmp_path):
    (copy,) = pywm.stamp(app, ["Ann"], **place).copies
    command = [sys.executable, "-S", "-c", "import app; print(flush=True); input()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=copy.output.parent, **pipes) as process:
        process.stdout.readline()
        dumped = run("gcore", "-o", tmp_path / "core", process.pid, status=None)
        process.communicate(b"\n")
    if "ptrace" in dumped.stdout + dumped.stderr:
        pytest.skip("this system lets no debugger attach")

    trace = ["trace", "--ledger", place["ledger"], "--json", tmp_path / f"core.{process.pid}"]
    assert "a memory dump" in cli(*trace, status=None).stderr
    write(tmp_path, {"other.py": Path(json.encoder.__file__).read_bytes()})
    done = cli(*trace, tmp_path / "other.py", status=1)
    assert not json.loads(done.stdout)["complete"]
    assert "not the code of any release" not in done.stderr
    assert "Ann" in cli(*trace, copy.output).stdout
