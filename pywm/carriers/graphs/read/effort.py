"""This module divides the effort of repair among the damaged functions.

One search may find many functions that look like damaged graphs. Repair is slow, so all those
functions share one limit, `limits.REPAIR_EFFORT`.
"""

from collections.abc import Sequence
from functools import partial
from math import ceil
from typing import NamedTuple

from pywm.base import limits
from pywm.base.arguments import Progress
from pywm.base.parallel import parallel_map
from pywm.carriers.graphs.read import repair
from pywm.carriers.protocol import Damaged, Piece

_LEAST_EFFORT_PER_NODE = 20
"""With less effort than this for each node of a function, repair is not worth starting."""
_MOST_EFFORT_PER_NODE = 400
_MOST_NODES = 2_000
"""When the effort is divided, no function counts as having more nodes than this."""


class Repairs(NamedTuple):
    """The outcome of repair for a whole search."""

    proposals: list[Piece]
    unrepaired: int
    """The number of functions that were skipped, because there was too little effort for all."""


def repair_all(damaged: Sequence[Damaged], bits: int, jobs: int, progress: Progress) -> Repairs:
    """Propose pieces for the damaged graphs. `bits` is the size of a piece.

    `damaged` must not be empty. Each function gets effort in proportion to its size. If there are
    too many functions to give each a useful amount, only an evenly spaced sample of them is
    repaired.
    """
    nodes = sum(map(_size, damaged))
    sample = damaged[:: ceil(nodes * _LEAST_EFFORT_PER_NODE / limits.REPAIR_EFFORT)]
    per_node = limits.REPAIR_EFFORT / sum(map(_size, sample))
    work = partial(_repair, bits, min(per_node, _MOST_EFFORT_PER_NODE))
    proposals: list[Piece] = []
    for done, pieces in enumerate(parallel_map(work, sample, jobs), start=1):
        proposals += pieces
        progress("Repairing", done, len(sample))
    return Repairs(proposals, len(damaged) - len(sample))


def _size(damaged: Damaged) -> int:
    """Return the size of a function. It is capped, so that no function can take all the effort."""
    return min(len(damaged.graph), _MOST_NODES)


def _repair(bits: int, effort_per_node: float, damaged: Damaged) -> list[Piece]:
    location, sha256, function, graph = damaged
    matches = repair(graph, bits, int(effort_per_node * _size(damaged)))
    return [Piece(location, sha256, function, *match) for match in matches]
