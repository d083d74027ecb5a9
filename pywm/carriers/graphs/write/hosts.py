"""Where in a module a graph could go, and how hot each of those places looks."""

from collections.abc import Collection
from enum import IntEnum
from types import CodeType
from typing import NamedTuple

from pywm.carriers.graphs.write.plain_functions import Exposure, exposure
from pywm.cpython import code_facts
from pywm.cpython.pyc import CodePath

_TINY_BYTES = 80
_CALLED_RARELY = {"__init_subclass__", "__repr__", "__set_name__", "__reduce__", "__dir__"}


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
