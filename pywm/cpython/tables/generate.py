"""Write the running interpreter's opcode table beside this file. Needs only the standard library.

python3.16 pywm/cpython/tables/generate.py
"""

import dis
import importlib.util
import opcode
import sys
from pathlib import Path

_PROBED_BITS = 9


def render() -> str:
    major, minor = sys.version_info[:2]
    common = getattr(opcode, "_common_constants", ())
    literals = {index: value for index, value in enumerate(common) if not callable(value)}
    lines = [
        f'"""CPython {major}.{minor}. Written by generate.py; do not edit."""',
        "",
        f"MAGIC = {int.from_bytes(importlib.util.MAGIC_NUMBER[:2], 'little')}",
        f"COMMON_CONSTANTS: dict[int, object] = {literals!r}".replace("'", '"'),
        "# name: (opcode, inline caches, stack effect, its change per bit of the argument,",
        "#        stack effect when it jumps)",
        "OPCODES: dict[str, tuple[int, int, int, tuple[int, ...], int | None]] = {",
    ]
    for name, number in sorted(opcode.opmap.items(), key=lambda item: item[1]):
        if number < 256 and not name.startswith(("INSTRUMENTED", "ENTER_", "RESERVED", "TRACE_")):
            lines.append(f'    "{name}": {_describe(name, number)!r},')
    return "\n".join([*lines, "}", ""])


def _describe(name: str, number: int) -> tuple[int, int, int, tuple[int, ...], int | None]:
    def effect(arg: int, jump: bool = False) -> int:
        takes_arg = sys.version_info >= (3, 13) or number >= opcode.HAVE_ARGUMENT
        return dis.stack_effect(number, arg if takes_arg else None, jump=jump)

    entries = vars(opcode)["_inline_cache_entries"]
    caches = entries[number] if isinstance(entries, list) else entries.get(name, 0)
    weights = [effect(1 << bit) - effect(0) for bit in range(_PROBED_BITS)]
    while weights and not weights[-1]:
        weights.pop()
    jump_effect = effect(0, jump=True) if number in opcode.hasjrel else None
    return number, caches, effect(0), tuple(weights), jump_effect


if __name__ == "__main__":
    Path(__file__).with_name("cp{}{}.py".format(*sys.version_info)).write_text(render())
