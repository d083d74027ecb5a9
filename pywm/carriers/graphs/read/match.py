"""What the recognisers report."""

from functools import lru_cache
from typing import NamedTuple

from pywm.codec import Form, back_edges


class Match(NamedTuple):
    number: int
    form: Form
    strays: int = 0
    """Foreign branches found on the graph's edges."""
    repaired: tuple[int, ...] = ()
    """The nodes, labelled N down to 1, at which an edge was lost or led elsewhere."""


@lru_cache(maxsize=1 << 10)
def expected_steps(number: int, form: Form) -> list[int]:
    """Return, for each node from N down, how many steps below N its back edge ends.

    Normalising merges s, which does not branch, into N. So an edge to s counts as one to N.
    """
    targets = back_edges(number, form)
    return [max(0, len(targets) - target) for target in reversed(targets)]
