"""Rewrites that set out to remove a carrier. Neither needs the key."""

import random

from pywm.cpython.editable import Block, Routine, Step
from pywm.rewrite import blocks

_LONGEST_REAL_RUN = 30
"""No real function has more branches in a row that each loop back."""
_LITERALS = ("LOAD_CONST", "LOAD_SMALL_INT", "LOAD_COMMON_CONSTANT")


def cut_graphs(routine: Routine, chooser: random.Random) -> None:
    """Point each back edge of a graph at its own node. A live graph still counts as far."""
    place = {block: index for index, block in enumerate(routine.blocks)}

    def back_edge(node: Block) -> tuple[Block, str] | None:
        arm = [(node.next, "next")] if node.next and not node.next.branch else []
        edges = [(node, "target"), *arm]
        return next((e for e in edges if place.get(getattr(*e), len(place)) <= place[node]), None)

    rows: list[list[tuple[Block, tuple[Block, str]]]] = []
    onward: tuple[Block | None, ...] = ()
    for block in routine.blocks:
        if block.branch and (edge := back_edge(block)):
            if block not in onward:
                rows.append([])
            rows[-1].append((block, edge))
            onward = block.next, block.target
    for row in rows:
        for node, edge in row if len(row) > _LONGEST_REAL_RUN else ():
            setattr(*edge, node)


def reorder_branches(routine: Routine, chooser: random.Random) -> None:
    """Put the arms of every branch in a random order, and the literal of every test last."""
    blocks.shuffle(routine, chooser)
    blocks.invert(routine, chooser)
    for block in routine.blocks:
        for index, step in enumerate(block.steps):
            if step.is_symmetric and (literal := _literal_on_left(block.steps, index)) is not None:
                block.steps.insert(index - 1, block.steps.pop(literal))


def _literal_on_left(steps: list[Step], test: int) -> int | None:
    depth = 0
    for index in range(test - 1, 0, -1):
        if (depth := depth + steps[index].effect) > 0:
            return index - 1 if depth == 1 and steps[index - 1].name in _LITERALS else None
    return None
