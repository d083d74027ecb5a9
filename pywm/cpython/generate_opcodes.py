"""A script that enters the running interpreter's opcodes into opcodes.py.

It needs only the standard library. Run it with each new Python version:

    python3.16 pywm/cpython/generate_opcodes.py
"""

import dis
import importlib.util
import opcode
import runpy
import sys
from pathlib import Path

TABLE = Path(__file__).with_name("opcodes.py")

_Behaviour = tuple[int, int, int, tuple[int, ...], int | None]
"""The columns of a row of `OPCODES` that follow the opcode's name and numbers."""
_NEVER_IN_A_FILE = ("INSTRUMENTED", "ENTER_", "RESERVED", "TRACE_")
"""The name prefixes of the opcodes that are never written to a .pyc file."""
_PROBED_BITS = 9
"""How many bits of an argument are tried, to see how each changes the stack effect."""
_TEMPLATE = """\
'''The opcodes of each supported CPython. Written by generate_opcodes.py; do not edit.'''

# By version: the magic number that opens a .pyc file, and the literals of LOAD_COMMON_CONSTANT.
VERSIONS: dict[str, tuple[int, dict[int, object]]] = {{
{versions}}}

# Name; number in each version above; inline caches; stack effect; what each unit of the argument
# adds to that, or else each bit of it; stack effect when it jumps.
# An opcode that has changed its behaviour has a row for each.
OPCODES: list[tuple[str, tuple[int | None, ...], int, int, int, tuple[int, ...], int | None]] = [
{opcodes}]
"""


def render() -> str:
    """Return the new text of opcodes.py. The entries of other versions are kept as they are."""
    table = runpy.run_path(str(TABLE))
    versions, running = table["VERSIONS"], "{}.{}".format(*sys.version_info)
    rows = {}
    for name, numbers, *behaviour in table["OPCODES"]:
        others = {v: n for v, n in zip(versions, numbers, strict=True) if v != running}
        if set(others.values()) - {None}:
            rows[name, *behaviour] = others
    for name, number in opcode.opmap.items():
        if number < 256 and not name.startswith(_NEVER_IN_A_FILE):
            rows.setdefault((name, *_probe(name, number)), {})[running] = number

    common = getattr(opcode, "_common_constants", ())
    literals = {index: value for index, value in enumerate(common) if not callable(value)}
    versions[running] = int.from_bytes(importlib.util.MAGIC_NUMBER[:2], "little"), literals

    lines = []
    for (name, *behaviour), numbers in rows.items():
        lines.append(f"    {(name, tuple(map(numbers.get, versions)), *behaviour)},\n")
    heads = [f"    {name!r}: {facts},\n" for name, facts in versions.items()]
    text = _TEMPLATE.format(versions="".join(heads), opcodes="".join(sorted(lines)))
    return text.replace("'", '"')


def _probe(name: str, number: int) -> _Behaviour:
    """Find out an opcode's inline caches and stack effects, by asking `dis`."""

    def effect(arg: int, jump: bool = False) -> int:
        takes_arg = sys.version_info >= (3, 13) or number >= opcode.HAVE_ARGUMENT
        return dis.stack_effect(number, arg if takes_arg else None, jump=jump)

    entries = vars(opcode)["_inline_cache_entries"]
    caches = entries[number] if isinstance(entries, list) else entries.get(name, 0)
    per_unit, per_bit = 0, [effect(1 << bit) - effect(0) for bit in range(_PROBED_BITS)]
    if per_bit == [per_bit[0] << bit for bit in range(_PROBED_BITS)]:  # The argument is a count.
        per_unit, per_bit = per_bit[0], []
    while per_bit and not per_bit[-1]:
        per_bit.pop()
    jump_effect = effect(0, jump=True) if number in opcode.hasjrel else None
    return caches, effect(0), per_unit, tuple(per_bit), jump_effect


if __name__ == "__main__":
    TABLE.write_text(render())
