"""Checking pywm's bytecode reader against `marshal` and `dis`. The benchmarks use this too."""

import dis
import importlib.util
import marshal
import sysconfig
import warnings
from pathlib import Path
from types import CodeType

from pywm.cpython import control_flow, reader


def stdlib_code(every=1):
    """Yield the relative path and the code of each standard-library module that compiles.

    With `every=10`, only every tenth module is tried.
    """
    root = Path(sysconfig.get_path("stdlib"))
    paths = [path.relative_to(root) for path in sorted(root.rglob("*.py")) if path.is_file()]
    for path in [path for path in paths if "site-packages" not in path.parts][::every]:
        try:
            with warnings.catch_warnings(action="ignore"):
                code = compile((root / path).read_bytes(), str(path), "exec", dont_inherit=True)
        except (SyntaxError, ValueError):
            continue  # CPython's test suite has deliberately bad files.
        yield path, code


def pyc_bytes(code):
    return importlib.util.MAGIC_NUMBER + bytes(12) + marshal.dumps(code)


def check_reader(code):
    """Assert that pywm reads the same constants, instructions and handlers as CPython does."""
    version, codes = reader.read_pyc(pyc_bytes(code))
    _same(code, codes[-1], version)


def _same(real, read, version):
    if isinstance(real, CodeType):
        assert (read.qualname, read.bytecode) == (real.co_qualname, real.co_code)
        _same(real.co_consts, read.consts, version)
        _same_instructions(real, read, version)
    elif isinstance(real, tuple):
        for pair in zip(real, read, strict=True):
            _same(*pair, version)
    elif isinstance(real, frozenset):
        assert sorted(map(repr, real)) == sorted(map(repr, read.items))
    elif isinstance(real, slice):
        assert read == ("slice", (real.start, real.stop, real.step))
    else:
        assert type(read) is type(real)
        assert read == real or repr(read) == repr(real)  # NaN equals nothing.


def _same_instructions(real, read, version):
    theirs = [each for each in dis.get_instructions(real) if each.opname != "EXTENDED_ARG"]
    for expected, ours in zip(
        theirs, control_flow.instructions(read.bytecode, version), strict=True
    ):
        _, end, op, arg = ours
        assert (op.name, 2 * (end - op.caches - 1)) == (expected.opname, expected.offset)
        assert expected.arg in (None, arg)
        assert op.effect(arg) == dis.stack_effect(expected.opcode, expected.arg, jump=False)
        if expected.opcode in dis.hasjrel and op.name != "END_ASYNC_FOR":
            assert 2 * control_flow.jump_target(ours) == expected.argval
    handlers = control_flow.read_handlers(read.exception_table)
    assert control_flow.write_handlers(handlers) == real.co_exceptiontable
    entries = dis.Bytecode(real).exception_entries
    assert [(2 * h.start, 2 * h.target) for h in handlers] == [(e.start, e.target) for e in entries]
