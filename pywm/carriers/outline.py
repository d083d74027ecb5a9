"""What planning needs to know of a module: its functions, and how hot each one is."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Set
from enum import IntEnum
from math import ceil
from types import CodeType
from typing import NamedTuple

from pywm.base.errors import InputError
from pywm.carriers.branches.costs import HOT
from pywm.carriers.graphs.write.planner import CallCounts
from pywm.cpython import code_facts, reader
from pywm.cpython.plain_functions import Exposure, exposure
from pywm.cpython.pyc import CodePath

_TINY_BYTES = 80
_CALLED_RARELY = {"__init_subclass__", "__repr__", "__set_name__", "__reduce__", "__dir__"}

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


class Outline(NamedTuple):
    """What planning needs to know about a module. It is small, to cross between processes."""

    name: str
    size: int
    functions: list[tuple[CodePath, str, int]]
    """The fields of each `Candidate`. Plain tuples pickle several times as fast."""
    looped_names: Collection[str]
    certain_imports: Collection[str]
    is_script: bool
    exposure: Exposure

    def candidates(self) -> list[Candidate]:
        return [Candidate(path, qualname, Heat(heat)) for path, qualname, heat in self.functions]


def outline(name: str, size: int, codes: list[tuple[CodePath, CodeType]]) -> Outline:
    """Describe a module, given what `pyc.walk` yields for it."""
    module = codes[0][1]
    functions = []
    looped: set[str] = set()
    for path, code in codes:
        looped |= code_facts.names_used_in_loops(code)
        if code_facts.is_function(code):
            functions.append((path, code.co_qualname, int(_heat(code))))
    imports = code_facts.certain_imports(module)
    is_script = any(type(const) is str and const == "__main__" for const in module.co_consts)
    return Outline(name, size, functions, looped, imports, is_script, exposure(module))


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
    if calls is None:
        looped = set[str]().union(*(outline.looped_names for outline in outlines.values()))
        return {
            name: {each.qualname: _guess(each, looped) for each in outlines[name].candidates()}
            for name in wanted
        }
    total = sum(calls(name, each) for name in outlines for each in outlines[name].candidates())
    scale = HOT / (_HOT_SHARE * max(1, total))
    heats = {}
    for name in wanted:
        functions = outlines[name].candidates()
        heats[name] = {each.qualname: ceil(scale * calls(name, each)) for each in functions}
    return heats


def _guess(function: Candidate, looped: Set[str]) -> int:
    """A name that is used in a loop is a surer sign than that of a special method or a lambda."""
    if function.name in looped:
        return HOT
    return HOT // 2 if function.heat is Heat.HOT else 1


def read_call_counts(data: bytes) -> Counter[tuple[str, str]]:
    """Count calls by `module_key` and function name, which outlast edits and installation."""
    counts: Counter[tuple[str, str]] = Counter()
    try:
        stats = reader.read_value(data)
    except InputError:
        stats = None
    items = stats.items if isinstance(stats, reader.Collection) else ()
    for entry in zip(items[::2], items[1::2], strict=False):
        match entry:
            case ((str(filename), int(), str(function)), (int(), int(calls), *_)):
                counts[module_key(filename), function] += calls
    if not counts:
        raise InputError("not a profile; make one with `python -m cProfile -o FILE program.py`")
    return counts


def module_key(filename: str) -> str:
    return re.split(r"[/\\]", filename)[-1].partition(".")[0]
