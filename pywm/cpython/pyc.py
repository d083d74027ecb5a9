"""Compiling, loading and saving code for the running interpreter, reproducibly."""

import ast
import marshal
import posixpath
import re
import sys
from collections.abc import Callable, Iterator
from importlib.util import MAGIC_NUMBER
from types import CodeType

from pywm.base import limits
from pywm.base.errors import InputError, LimitExceeded, UsageError
from pywm.base.warning_filters import warnings_ignored
from pywm.cpython import reader, versions

CodePath = tuple[int, ...]
"""The place of a code object in its module: an index into `co_consts` for each level.

The module's own path is `()`. The path `(2, 0)` stands for `module.co_consts[2].co_consts[0]`.
"""

_DEEPEST_CODE = limits.OBJECT_NESTING // 2 - 20
"""The deepest nesting of code objects that is accepted.

Each takes two of the reader's levels, and some levels are left for nested constants.
"""
_HEADER = versions.pyc_header(versions.running().name)

# Marshal records whether a string is interned. The whole process shares one copy of each of these
# strings, so any other code could intern some. Interning them all keeps the output reproducible.
_SINGLETON_STRINGS = [sys.intern(text) for text in ("", *map(chr, range(256)))]


def check_interpreter() -> None:
    """Refuse a pre-release whose bytecode is not that of the final version."""
    if not _HEADER.startswith(MAGIC_NUMBER):
        raise UsageError(
            f"this is a pre-release or variant of Python {versions.running().name}, with bytecode "
            "that pywm does not know; run pywm with a final release of CPython"
        )


def keeps_columns() -> bool:
    """Tell whether code gets column numbers, as it does unless PYTHONNODEBUGRANGES is set."""
    positions = compile("name", "", "eval").co_positions()
    return any(column is not None for _, _, column, _ in positions)


def compile_source(source: bytes | ast.Module, filename: str, optimize: int) -> CodeType:
    """Compile a module without showing warnings, or raise an `InputError` that names a remedy."""
    try:
        with warnings_ignored():
            code = compile(source, filename, "exec", dont_inherit=True, optimize=optimize)
        return _check_nesting(code)
    except SyntaxError as error:
        line = f" on line {error.lineno}" if error.lineno else ""
        problem = f"syntax error{line}: {error.msg}"
    except (ValueError, RecursionError, MemoryError) as error:
        problem = f"cannot be compiled: {str(error) or 'too complex'}"
    if isinstance(source, bytes) and _looks_wide(source):
        raise InputError("the source is UTF-16 or UTF-32, which Python refuses; save it as UTF-8")
    raise InputError(
        f"{problem} (Python {versions.running().name}); "
        "fix it, or ship the file as it is with --keep-source"
    )


def _looks_wide(source: bytes) -> bool:
    """Tell whether `source` seems to be UTF-16 or UTF-32."""
    return source.startswith((b"\xff\xfe", b"\xfe\xff")) or source.count(0) > len(source) // 4


def parse(source: bytes) -> ast.Module | None:
    """Return the syntax tree of `source`, or None if it is invalid or nested too deeply."""
    try:
        with warnings_ignored():
            return ast.parse(source)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


def _check_nesting(module: CodeType) -> CodeType:
    """Return `module`, or raise `LimitExceeded` if it is too deeply nested for `reader.py`."""
    level = [module]
    for _ in range(_DEEPEST_CODE):
        level = [const for code in level for const in code.co_consts if type(const) is CodeType]
        if not level:
            return module
    raise LimitExceeded(
        f"functions nested more than {_DEEPEST_CODE} deep; ship it as it is with --keep-source"
    )


def load_untrusted(data: bytes) -> CodeType:
    """Load a .pyc file that pywm did not write, or raise `InputError`.

    `reader.py` checks the file first, since damaged data can crash `marshal`.
    """
    module = reader.read_pyc(data)
    if module.version is not versions.running():
        raise InputError(
            f"compiled by Python {module.version.name}, but this is Python "
            f"{versions.running().name}; run pywm with Python {module.version.name}"
        )
    reader.check_loadable(module)
    try:
        code = _check_nesting(load(data))
        for _, inner in walk(code):
            inner.replace()  # This validates fields that marshal does not check.
        return code
    except (EOFError, ValueError, TypeError, SystemError) as error:
        raise InputError(f"damaged bytecode ({error}); get an intact copy") from None


def load(data: bytes) -> CodeType:
    """Load a .pyc file that `dump` wrote, without any checks."""
    code: CodeType = marshal.loads(data[versions.HEADER_BYTES :])
    return code


def is_loadable(data: bytes) -> bool:
    """Tell whether the running Python can load `data`, a .pyc file that pywm wrote."""
    try:
        return data.startswith(_HEADER) and isinstance(load(data), CodeType)
    except (EOFError, ValueError, TypeError):
        return False


def is_bytecode(name: str) -> bool:
    """Tell whether a file's name is that of a .pyc file."""
    return name.lower().endswith(".pyc")


def dump(code: CodeType) -> bytes:
    """Return `code` as a .pyc file. The same code gives the same bytes in every process."""
    # Marshal's output depends on whether anything else refers to each object. A freshly loaded
    # copy has no stray references.
    return _HEADER + marshal.dumps(marshal.loads(marshal.dumps(code)))


def as_read(code: CodeType) -> reader.Code:
    """Return `code` as `reader.py` would give it, but without marshalling it.

    Inner code objects in its constants are not converted.
    """
    fields = code.co_consts, code.co_exceptiontable, code.co_names, code.co_flags
    return reader.Code(
        code.co_qualname, code.co_code, *fields, code.co_firstlineno, code.co_linetable
    )


def import_name(file: str) -> str:
    """Return the last part of a module's name: "b" for a/b.py, and also for a/b/__init__.py."""
    return posixpath.basename(posixpath.splitext(file)[0].removesuffix("/__init__"))


def walk(code: CodeType, path: CodePath = ()) -> Iterator[tuple[CodePath, CodeType]]:
    """Yield `code` and each code object in it with its path, outer ones first.

    This is also the order in which marshal writes their instructions.
    """
    yield path, code
    for index, const in enumerate(code.co_consts):
        if type(const) is CodeType:
            yield from walk(const, (*path, index))


def transform(
    code: CodeType, change: Callable[[CodePath, CodeType], CodeType], path: CodePath = ()
) -> CodeType:
    """Return `code` after passing each code object in it through `change`, inner ones first.

    A code object is rebuilt only if something in it changed.
    """
    consts = [
        transform(const, change, (*path, index)) if type(const) is CodeType else const
        for index, const in enumerate(code.co_consts)
    ]
    if any(new is not old for new, old in zip(consts, code.co_consts, strict=True)):
        code = code.replace(co_consts=tuple(consts))
    return change(path, code)


def without_build_path(code: CodeType, filename: str) -> CodeType:
    """Return `code` with `filename` as its file name, if the old name shows where it was built.

    A name does so if it is an absolute path, or starts with "..".
    """
    if not re.match(r"[/\\]|[A-Za-z]:|\.\.", code.co_filename):
        return code
    return transform(code, lambda _, inner: inner.replace(co_filename=filename))
