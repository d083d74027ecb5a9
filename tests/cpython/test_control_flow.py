"""The quick graph of a function's jumps agrees with the one of its basic blocks."""

import pytest

import pywm
from pywm.carriers.graphs.read.normalise import EXIT, normalise
from pywm.cpython import control_flow, reader
from tests.helpers import oracle
from tests.helpers.support import FROZEN


def shape(successors):
    """Return the normalised graph, with its branches numbered in the order of the code."""
    branches = [node for node, ahead in enumerate(successors) if len(ahead) == 2]
    place = {node: index for index, node in enumerate(branches)} | {EXIT: EXIT}
    return {place[node]: {place[to] for to in pair} for node, pair in normalise(successors).items()}


def check(code, version):
    blocks = control_flow.build_flow(code, version).successors
    assert shape(control_flow.jump_graph(code, version)) == shape(blocks)


def test_on_the_standard_library_and_on_marks_of_every_version():
    modules = [oracle.pyc_bytes(code) for _, code in oracle.stdlib_code(every=60)]
    for data in [*modules, *(path.read_bytes() for path in FROZEN.glob("cp3*.pyc"))]:
        version, codes = reader.read_pyc(data)
        for code in codes:
            check(code, version)


def test_junk_in_inline_caches_is_not_taken_for_jumps():
    version, codes = reader.read_pyc((FROZEN / "cp314.pyc").read_bytes())
    for code in codes:
        data = bytearray(code.bytecode)
        for _, end, op, _ in control_flow.instructions(code.bytecode, version):
            junk = bytes([version.by_name["JUMP_FORWARD"].number, 3]) * op.caches
            data[2 * end - len(junk) : 2 * end] = junk
        assert data != code.bytecode
        with_junk = code._replace(bytecode=bytes(data))
        assert control_flow.jump_graph(with_junk, version) == control_flow.jump_graph(code, version)


def test_an_unknown_opcode_is_an_error():
    version, codes = reader.read_pyc((FROZEN / "cp314.pyc").read_bytes())
    unknown = min(set(range(256)) - version.by_number.keys())
    code = codes[0]._replace(bytecode=codes[0].bytecode + bytes([unknown, 0]))
    with pytest.raises(pywm.InputError, match="damaged bytecode"):
        control_flow.jump_graph(code, version)
