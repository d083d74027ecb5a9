"""Rewrites that keep a program working, for measuring what a mark survives.

`cpython.editable` turns a code object into blocks, and `passes` has the changes to make to them.
The code that reads marks knows nothing of these rewrites, and a test keeps it that way.
"""

import random
from collections.abc import Callable, Sequence
from functools import partial
from types import CodeType

from pywm.cpython import pyc
from pywm.cpython.editable import Routine
from pywm.watermark.rewrites import passes

Rewrite = Callable[[Routine, random.Random], None]

_STRIP = (passes.strip, passes.reorder_constants)
_RESHAPE = (passes.pad, passes.split, passes.invert, passes.shuffle)
_STRAY_2 = partial(passes.add_stray_jumps, share=0.02)
_BEFORE_FLATTENING = (*_STRIP, *_RESHAPE, passes.optimise, passes.add_diamonds, _STRAY_2)

REWRITES: dict[str, Sequence[Rewrite]] = {
    "none": (),
    "strip": _STRIP,
    "reshape": _RESHAPE,
    "optimise": (passes.optimise,),
    "diamonds 30%": (passes.add_diamonds,),
    "stray jumps 2%": (_STRAY_2,),
    "stray jumps 10%": (partial(passes.add_stray_jumps, share=0.10),),
    "flatten, local state": (passes.flatten_with_local,),
    "flatten, stack state": (passes.flatten_with_stack,),
    "all, local state": (*_BEFORE_FLATTENING, passes.flatten_with_local, passes.shuffle),
    "all, stack state": (*_BEFORE_FLATTENING, passes.flatten_with_stack, passes.shuffle),
    "cut graphs": (passes.cut_graphs,),
    "reorder branches": (passes.reorder_branches,),
    "cut graphs, reorder branches": (passes.cut_graphs, passes.reorder_branches),
}
"""The rewrites that `stress` tries, by name, each with its passes in order."""


def apply(rewrites: Sequence[Rewrite], module: CodeType, seed: int = 0) -> CodeType:
    """Apply `rewrites`, in order, to every code object in `module`."""
    chooser = random.Random(seed)

    def change(_: pyc.CodePath, code: CodeType) -> CodeType:
        routine = Routine(code)
        for rewrite in rewrites:
            rewrite(routine, chooser)
        return routine.to_code()

    return pyc.transform(module, change) if rewrites else module
