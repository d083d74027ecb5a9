"""A check for the backward jumps at which CPython mishandles an interrupt, using only `dis`.

Swapping sites must not add such jumps. This file imports nothing from pywm, so any supported Python
can run it. `jumps.py BEFORE AFTER` compares two folders of source, and prints the functions that
got worse.
"""

import dis
import sys
import warnings
from collections import Counter
from pathlib import Path
from types import CodeType


def faults(code):
    """Count the backward jumps that would mishandle an interrupt, by the kind of fault.

    A "line" fault is a jump without a line number. A "handler" fault is a jump whose interrupt
    would go to another exception handler than the one that covers the jump's target.
    """
    bytecode, found = dis.Bytecode(code), Counter()

    def handler_at(offset):
        entries = bytecode.exception_entries
        return [each.target for each in entries if each.start <= offset < each.end]

    for jump in bytecode:
        if "BACKWARD" in jump.opname and "NO_INTERRUPT" not in jump.opname:
            consulted = jump.argval - 2 if sys.version_info < (3, 13) else jump.offset
            found["line"] += jump.positions.lineno is None
            found["handler"] += handler_at(consulted) != handler_at(jump.argval)
    return found


def made_worse(before, after):
    """Yield the place and name of each function that has more faults of a kind in `after`."""
    if before.co_code != after.co_code and faults(after) - faults(before):
        yield f"{before.co_filename}:{before.co_firstlineno} {before.co_qualname}"
    for pair in zip(_inner(before), _inner(after), strict=True):
        yield from made_worse(*pair)


def _inner(code):
    return [each for each in code.co_consts if isinstance(each, CodeType)]


def main(before, after):
    warnings.simplefilter("ignore")
    for path in sorted(after.rglob("*.py")):
        name = path.relative_to(after)
        try:
            original = compile((before / name).read_bytes(), str(name), "exec")
        # A newer standard library has tests for bugs in older compilers. Those compilers raise
        # ValueError or SystemError on the tests.
        except (SyntaxError, ValueError, SystemError):
            print(f"{name} is not for this Python", file=sys.stderr)
            continue
        for function in made_worse(original, compile(path.read_bytes(), str(name), "exec")):
            print(function)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
