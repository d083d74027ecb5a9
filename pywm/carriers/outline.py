"""What planning needs to know of a module: its functions, and how hot each one is."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Set
from enum import IntEnum
from math import ceil
from pathlib import Path
from types import CodeType
from typing import NamedTuple

from pywm.base.arguments import StrPath
from pywm.base.errors import InputError
from pywm.cpython import code_facts, reader, versions
from pywm.cpython.assemble import can_splice
from pywm.cpython.plain_functions import Exposure, exposure
from pywm.cpython.pyc import CodePath, is_bytecode

_TINY_BYTES = 80
_CALLED_RARELY = {"__init_subclass__", "__repr__", "__set_name__", "__reduce__", "__dir__"}
HOT = 100
"""The heat of a function in which one more instruction counts. One that never runs has 0."""
_HOT_SHARE = 1 / 3_000
"""Of the calls in a profile. All the cooler functions together add little to the work."""


class Heat(IntEnum):
    COLD = 0
    TINY = 1
    """Nothing says that it is called often, but a guard would be much of its work."""
    HOT = 2


class Candidate(NamedTuple):
    """A function that could host a graph."""

    path: CodePath
    qualname: str
    heat: Heat
    """As far as the function's own code tells."""

    @property
    def name(self) -> str:
        return self.qualname.rpartition(".")[2]


CallCounts = Callable[[str, Candidate], int]
"""How often a profile saw a function of the named module called."""


class Outline(NamedTuple):
    """What planning needs to know about a module. It is small, to cross between processes."""

    name: str
    size: int
    branches: int
    functions: list[tuple[CodePath, str, int]]
    """The fields of each `Candidate`. Plain tuples pickle several times as fast."""
    looped_names: Collection[str]
    certain_imports: Collection[str]
    is_script: bool
    exposure: Exposure
    can_host: bool
    """False if another tool has left the module in a state that graphs cannot be spliced into."""

    def candidates(self) -> list[Candidate]:
        return [Candidate(path, qualname, Heat(heat)) for path, qualname, heat in self.functions]


def outline(name: str, size: int, codes: list[tuple[CodePath, CodeType]]) -> Outline:
    """Describe a module, given what `pyc.walk` yields for it."""
    module = codes[0][1]
    functions = []
    looped: set[str] = set()
    branches = 0
    for path, code in codes:
        branches += versions.running().count_branches(code.co_code)
        looped |= code_facts.names_used_in_loops(code)
        if code_facts.is_function(code):
            functions.append((path, code.co_qualname, int(_heat(code))))
    imports = code_facts.certain_imports(module)
    is_script = any(type(const) is str and const == "__main__" for const in module.co_consts)
    # What this interpreter has just compiled from source needs no trial.
    can_host = not is_bytecode(name) or all(can_splice(code) for _, code in codes)
    return Outline(
        name, size, branches, functions, looped, imports, is_script, exposure(module), can_host
    )


def _heat(code: CodeType) -> Heat:
    name = code.co_name
    is_operator = name.startswith("__") and name.endswith("__") and name not in _CALLED_RARELY
    recurses = name == code.co_qualname and name in code.co_names
    if is_operator or recurses or name.startswith("<") or name in code.co_freevars:
        return Heat.HOT
    return Heat.TINY if len(code.co_code) < _TINY_BYTES else Heat.COLD


def function_heats(
    outlines: Mapping[str, Outline], wanted: Set[str], calls: CallCounts | None
) -> dict[str, dict[str, int]]:
    """Return the heats in the `wanted` modules, by qualified name."""
    heats: dict[str, dict[str, int]] = {name: {} for name in wanted}
    looped = set[str]().union(*(outline.looped_names for outline in outlines.values()))
    total = 0
    if calls:
        for name, module in outlines.items():
            total += sum(calls(name, function) for function in module.candidates())
    scale = HOT / (_HOT_SHARE * max(1, total))
    for name in wanted:
        for function in outlines[name].candidates():
            heat = ceil(scale * calls(name, function)) if calls else _guess(function, looped)
            heats[name][function.qualname] = heat
    return heats


def _guess(function: Candidate, looped: Set[str]) -> int:
    """A name that is used in a loop is a surer sign than that of a special method or a lambda."""
    if function.name in looped:
        return HOT
    return HOT // 2 if function.heat is Heat.HOT else 1


def read_profile(path: StrPath) -> CallCounts:
    """Read cProfile's output, by the names of file and function, which outlast edits and moves."""
    try:
        stats = reader.read_value(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    except InputError:
        stats = None
    counts: Counter[tuple[str, str]] = Counter()
    items = stats.items if isinstance(stats, reader.Collection) else ()
    for entry in zip(items[::2], items[1::2], strict=False):
        match entry:
            case ((str(filename), int(), str(name)), (int(), int(calls), *_)):
                counts[_stem(filename), name] += calls
    if not counts:
        raise InputError(
            f"{path}: not a profile; make one with `python -m cProfile -o FILE program.py`"
        )
    return lambda module, function: counts[_stem(module), function.name]


def _stem(filename: str) -> str:
    return re.split(r"[/\\]", filename)[-1].partition(".")[0]
