"""Laying a graph out as instructions, whose size is the same for every number that it can encode.

A module can therefore be assembled once, and each copy only overwrites the bytes of its graphs.
Sizes are in the 2-byte units of bytecode.
"""

from collections.abc import Sequence
from functools import lru_cache

from pywm.cpython.assemble import SHORT_JUMP, Condition, loop_if, op, units

_NOP = op("NOP")


class Layout:
    """The instructions of one graph, before the targets of its back edges are known.

    The nodes s, N, ..., 1 stand in a row, and each falls into the next. The last falls into t,
    which is the host's own code.
    """

    def __init__(self) -> None:
        self.units = units(_NOP)  # s, which looks like the head of a `while True`.
        self._starts = [0]
        self._nodes: list[tuple[bytes, bytes, str, int]] = []

    def add_node(self, test: bytes, condition: Condition, arm: bytes = b"") -> None:
        """Append a node that runs `test` and, on `condition`, runs `arm` and jumps back."""
        near, far, jump, size = _variants(test, condition, arm)
        # A long jump needs an EXTENDED_ARG prefix. If this jump might be long, its near variant
        # gets a no-op, so that both variants have the same size.
        if self.units + size > SHORT_JUMP:
            near, size = _NOP + near, size + 1
        self._starts.append(self.units)
        self.units += size
        self._nodes.append((near, far, jump, self.units))

    def render(self, back_edges: Sequence[int]) -> bytes:
        """Return the instructions, for back edges listed as `codec.back_edges` lists them."""
        starts = self._starts
        parts = [_NOP]
        for (near, far, jump, end), target in zip(self._nodes, reversed(back_edges), strict=True):
            distance = end - starts[-target]
            parts += (far if distance > SHORT_JUMP else near, op(jump, distance))
        return b"".join(parts)

    def placeholder(self) -> bytes:
        """Return valid instructions of the right size, to be overwritten by `render`."""
        return self.render([len(self._starts)] * len(self._nodes))


def node_units(test: bytes, condition: Condition, arm: bytes = b"") -> int:
    """Return the most units that `add_node` can add for this node."""
    *_, size = _variants(test, condition, arm)
    return size + 1


@lru_cache(maxsize=1 << 12)
def _variants(test: bytes, condition: Condition, arm: bytes) -> tuple[bytes, bytes, str, int]:
    """Return the parts of a node that do not depend on its exact target.

    They are the code before the jump for a near target, the same code for a far target, the name of
    the jump's opcode, and the size of the whole node with a near target.
    """
    near, jump = loop_if(condition, arm, far=False)
    far, _ = loop_if(condition, arm, far=True)
    return test + near, test + far, jump, units(test + near + op(jump, 0))
