"""Sharing one search's limit on repair among all the functions that may hold damaged graphs."""

from collections.abc import Sequence
from functools import partial
from math import ceil
from typing import NamedTuple

from pywm.base import limits
from pywm.base.arguments import Progress
from pywm.base.parallel import parallel_map
from pywm.carriers.graphs.read import repair
from pywm.carriers.protocol import Damaged, Piece

_FEWEST_STEPS_PER_NODE = 20
"""The least effort that makes a repair worth starting. Below it, some functions are left out."""
_MOST_STEPS_PER_NODE = 400
_LARGEST_CLAIM = 2_000
"""The most nodes of one function that count when the effort of repair is shared out."""


class Repairs(NamedTuple):
    """The outcome of repair for a whole search."""

    proposals: list[Piece]
    unrepaired: int
    """The number of functions that the limit left out."""


def repair_all(damaged: Sequence[Damaged], bits: int, jobs: int, progress: Progress) -> Repairs:
    """Propose pieces of this many `bits` for the damaged graphs.

    The functions share the limit on effort by their size. If the shares would be too small, only an
    evenly spaced sample of the functions is repaired.
    """
    nodes = sum(map(_claim, damaged))
    sample = damaged[:: ceil(nodes * _FEWEST_STEPS_PER_NODE / limits.REPAIR_STEPS)]
    per_node = limits.REPAIR_STEPS / sum(map(_claim, sample))
    work = partial(_repair, bits, min(per_node, _MOST_STEPS_PER_NODE))
    proposals: list[Piece] = []
    for done, pieces in enumerate(parallel_map(work, sample, jobs), start=1):
        proposals += pieces
        progress("Repairing", done, len(sample))
    return Repairs(proposals, len(damaged) - len(sample))


def _claim(damaged: Damaged) -> int:
    """Return a function's size for sharing out effort, capped so that none starves the rest."""
    return min(len(damaged.graph), _LARGEST_CLAIM)


def _repair(bits: int, steps_per_node: float, damaged: Damaged) -> list[Piece]:
    location, sha256, function, graph = damaged
    matches = repair(graph, bits, int(steps_per_node * _claim(damaged)))
    return [Piece(location, sha256, function, *match) for match in matches]
