"""A graph as a run of instructions whose size is the same for every number it can encode."""

from collections.abc import Sequence
from functools import lru_cache

from pywm.cpython.assemble import SHORT_JUMP, Condition, loop_if, op, units

_NOP = op("NOP")


class Layout:
    """The nodes s, N, ..., 1 in a row. Each falls into the next, and the last into t, the host."""

    def __init__(self) -> None:
        self.units = units(_NOP)  # s, which looks like the head of a `while True`.
        self._starts = [0]
        self._nodes: list[tuple[bytes, bytes, str, int]] = []

    def add_node(self, test: bytes, condition: Condition, arm: bytes = b"") -> None:
        """Append a node that runs `test` and, on `condition`, runs `arm` and jumps back."""
        near, far, jump, size = _variants(test, condition, arm)
        # Where the jump might need a prefix, a no-op holds that unit whenever it does not.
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

    def blank(self) -> bytes:
        """Return valid instructions of the right size, to be overwritten by `render`."""
        return self.render([len(self._starts)] * len(self._nodes))


def node_units(test: bytes, condition: Condition, arm: bytes = b"") -> int:
    """Return the most that `add_node` can add."""
    *_, size = _variants(test, condition, arm)
    return size + 1


@lru_cache(maxsize=1 << 12)
def _variants(test: bytes, condition: Condition, arm: bytes) -> tuple[bytes, bytes, str, int]:
    """Return a node up to its jump, for a near and a far target; that jump; and the near size."""
    near, jump = loop_if(condition, arm, far=False)
    far, _ = loop_if(condition, arm, far=True)
    return test + near, test + far, jump, units(test + near + op(jump, 0))
