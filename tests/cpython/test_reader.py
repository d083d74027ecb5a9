import marshal
import os
import struct
import sys
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pywm import InputError, LimitExceeded
from pywm.carriers.graphs.read import examine
from pywm.cpython import control_flow, generate_opcodes, pyc, reader, versions
from tests.helpers import oracle
from tests.helpers.support import SAMPLES, run

HEADER = oracle.pyc_bytes(None)[:16]
SAMPLE = pyc.dump(pyc.compile_source((SAMPLES / "scheduler.py").read_bytes(), "s.py", 0))


def test_opcode_table_is_this_interpreters():
    assert generate_opcodes.TABLE.read_text() == generate_opcodes.render()


def test_agrees_with_marshal_and_dis():
    modules = list(oracle.stdlib_code(every=60))
    assert len(modules) > 8
    for _, code in modules:
        oracle.check_reader(code)


def test_every_kind_of_constant():
    source = f"""x = (-2**70, 1e999, 1j, b"b", "é\\ud800", "{"a" * 300}", ..., {"0," * 300})
y = x[1:2], x in {{1, "a"}}"""
    oracle.check_reader(compile(source, "", "exec"))


@pytest.mark.parametrize("other", os.environ.get("PYWM_TEST_PYTHONS", sys.executable).split(":"))
def test_reads_what_other_versions_write(other, tmp_path):
    script = """if True:
        import argparse, dis, py_compile, sys
        def count(code):
            inner = (count(const) for const in code.co_consts if hasattr(const, "co_code"))
            own = sum(i.opname.startswith("POP_JUMP") for i in dis.get_instructions(code))
            return own + sum(inner)
        py_compile.compile(argparse.__file__, sys.argv[1])
        print(count(compile(open(argparse.__file__, "rb").read(), "", "exec")))"""
    expected = int(run(other, "-c", script, tmp_path / "m.pyc").stdout)
    version, codes = reader.read_pyc((tmp_path / "m.pyc").read_bytes())
    decoded = (i for code in codes for i in control_flow.instructions(code.bytecode, version))
    assert sum(op.name.startswith("POP_JUMP") for _, _, op, _ in decoded) == expected


def test_every_cut_is_noticed():
    for length in range(0, len(SAMPLE), 7):
        with pytest.raises(InputError):
            reader.read_pyc(SAMPLE[:length])


@pytest.mark.parametrize(
    "body",
    [
        b"(\xff\xff\xff\x7f",  # A tuple of two billion items.
        b"s\xff\xff\xff\x7f",
        b"l\xff\xff\xff\x7f",
        b"\xa9\x01r\0\0\0\0",  # A tuple that holds itself.
        b"r\x09\0\0\0",
        b")\x01" * 100_000,
        b"[\x01\0\0\0" * 100_000,
        b"c" + bytes(20) + b"N" * 8 + bytes(4) + b"NN",
        b"u\x01\0\0\0\xff",
        marshal.dumps([1, 2]),
    ],
    ids=range(10),
)
def test_hostile_marshal_data_is_refused(body):
    with pytest.raises(InputError):
        reader.read_pyc(HEADER + body)


def test_what_would_hang_marshal_never_reaches_it():
    bomb = ()
    for _ in range(60):
        bomb = (bomb, bomb)
    data = marshal.dumps(compile("x = 123456", "", "exec"), 2)
    data = data.replace(b"i" + struct.pack("<i", 123456), marshal.dumps(bomb))
    assert reader.read_pyc(HEADER + data).version is versions.running()
    with pytest.raises(LimitExceeded):
        pyc.load_untrusted(HEADER + data)


@given(st.lists(st.tuples(st.integers(16, len(SAMPLE) - 1), st.integers(0, 255)), max_size=6))
def test_damage_raises_nothing_but_input_errors(changes):
    data = bytearray(SAMPLE)
    for at, value in changes:
        data[at] = value
    with suppress(InputError):
        version, codes = reader.read_pyc(bytes(data))
        assert not any(examine(code, version, None).intact for code in codes)
