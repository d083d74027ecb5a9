"""The facts about a module that planning needs: its functions, and how often each one runs.

A function is *hot* if it is called often, and *cold* if it is not. There are two measures of this
*heat*. The graph carrier uses the enum `Heat`, which has three levels. The branch carrier uses a
number, which `function_heats` computes.
"""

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
from pywm.carriers.graphs.safe_hosts import Exposure, exposure
from pywm.cpython import code_facts, reader, versions
from pywm.cpython.assemble import can_splice
from pywm.cpython.pyc import CodePath, is_bytecode

_TINY_BYTES = 80
"""A function with less bytecode than this is tiny."""
_CALLED_RARELY = {"__init_subclass__", "__repr__", "__set_name__", "__reduce__", "__dir__"}
"""The special methods that are not taken to be hot."""
HOT = 100
"""A function with at least this heat runs so often that one extra instruction in it matters.

The number is on the scale of `function_heats`.

A function that never runs has the heat 0.
"""
_HOT_SHARE = 1 / 3_000
"""A function has the heat `HOT` if it receives this share of all the calls in a profile.

The functions with a smaller share add little to the program's work, even when taken together.
"""


class Heat(IntEnum):
    """A rating of how much a graph's guard would slow a function. Cold hosts are the best."""

    COLD = 0
    TINY = 1
    """The function does not seem hot, but is so short that a guard would slow it noticeably."""
    HOT = 2


class Candidate(NamedTuple):
    """A function that could host a graph."""

    path: CodePath
    qualname: str
    heat: Heat
    """The heat that the function's own code suggests.

    The planner overrules this guess if it has a profile, or if some loop uses the function's name.
    """

    @property
    def name(self) -> str:
        return self.qualname.rpartition(".")[2]


CallCounts = Callable[[str, Candidate], int]
"""A profile: given a module's name and one of its functions, it returns the number of calls."""


class Outline(NamedTuple):
    """The facts that planning needs about one module.

    An outline is made in a worker process, and has to be pickled. It is therefore kept small.
    """

    name: str
    size: int
    """The size of the module as an unmarked .pyc file, in bytes."""
    branches: int
    """The number of conditional jumps in the module."""
    functions: list[tuple[CodePath, str, int]]
    """The fields of each `Candidate`, as ordinary tuples, which pickle several times as fast."""
    looped_names: Collection[str]
    """The names that the module uses inside loops. A function with such a name is probably hot."""
    certain_imports: Collection[str]
    """The names of the modules that this module cannot run without."""
    is_script: bool
    """True if the module's body has the string "__main__"."""
    exposure: Exposure
    """The facts that decide whether a library might read the bytecode of the module's functions."""
    can_host: bool
    """False if pywm cannot insert graphs, because another tool has changed the bytecode."""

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
    # Only a module that came as bytecode needs `can_splice`. Freshly compiled source always passes.
    can_host = not is_bytecode(name) or all(can_splice(code) for _, code in codes)
    return Outline(
        name, size, branches, functions, looped, imports, is_script, exposure(module), can_host
    )


def _heat(code: CodeType) -> Heat:
    """Guess a function's heat from its own code.

    Special methods, lambdas, comprehensions and recursive functions are taken to be hot.
    """
    name = code.co_name
    is_operator = name.startswith("__") and name.endswith("__") and name not in _CALLED_RARELY
    recurses = name == code.co_qualname and name in code.co_names
    if is_operator or recurses or name.startswith("<") or name in code.co_freevars:
        return Heat.HOT
    return Heat.TINY if len(code.co_code) < _TINY_BYTES else Heat.COLD


def function_heats(
    outlines: Mapping[str, Outline], wanted: Set[str], calls: CallCounts | None
) -> dict[str, dict[str, int]]:
    """Return the heat of each function in the `wanted` modules, by module and qualified name.

    With a profile, the heat is proportional to the number of calls. Without one, it is a guess.
    """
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
    """Guess a function's heat on the scale of `function_heats`.

    A function is likeliest to be hot if some loop uses its name, so it then gets the heat `HOT`.
    Weaker signs, such as being a special method or a lambda, give half of that heat.
    """
    if function.name in looped:
        return HOT
    return HOT // 2 if function.heat is Heat.HOT else 1


def read_profile(path: StrPath) -> CallCounts:
    """Read the call counts from a file that cProfile wrote.

    Functions are matched by their own name and their file's name, without folders or line numbers.
    A profile can therefore still be used after the code has been edited or moved.
    """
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
    """Return "core" for "src/app/core.py", whichever kind of slash the path has."""
    return re.split(r"[/\\]", filename)[-1].partition(".")[0]
