"""Turns the options of `embed` and `stamp` into a `Demand`: which graphs, and in how much room."""

from math import log2

from pywm.base.errors import UsageError
from pywm.base.threshold import DEFAULT_MAX_ERROR, Threshold
from pywm.carriers.graphs.read import copies_beyond_chance, is_readable
from pywm.carriers.pieces import GRAPH_BITS, Group, match_bits, pieces_needed, width_of
from pywm.carriers.protocol import Demand
from pywm.codec.flowgraph import node_count
from pywm.watermark.options import Options

_DEFAULT_BUDGET = 10
"""The percentage that graphs may add before modules are topped up, if the user gives no budget."""
_RECIPIENTS = 100_000
"""A module that was topped up names its recipient among this many."""


def keyed_demand(w: int, options: Options, *, at_least: int = 0) -> Demand:
    """Return what a mark as wide as `w` takes. A program gets `at_least` so many graphs."""
    return Demand(
        nodes=node_count(GRAPH_BITS, "f1"),
        needed=pieces_needed(w),
        budget=_budget(options),
        per_module=options["per_module"],
        at_least=at_least,
        top_up=_pieces_to_name(w, options["max_error"]),
        is_capped=options["budget"] is not None,
    )


def plain_demand(w: int, options: Options) -> Demand:
    """Return what the graph of `w` itself takes. It names no recipient, so nothing is topped up."""
    if w == 0:
        raise UsageError("0 has no graph of its own; with --plain, w starts at 1")
    if options["carrier"] == "branches" or options["as_source"]:
        raise UsageError("the branch mark needs a key; leave out --plain")
    form = "f1" if options["form"] == "auto" else options["form"]
    if not is_readable(w, form):
        raise UsageError(
            f"the half graph of {w} cannot be told from other loops or graphs; "
            "leave out --form half or --plain"
        )
    return Demand(
        nodes=node_count(w.bit_length(), "f1"),
        needed=1,
        budget=_budget(options),
        per_module=options["per_module"],
        live=False,
        bundle=copies_beyond_chance(w, form),
        is_capped=options["budget"] is not None,
    )


def _budget(options: Options) -> float:
    return _DEFAULT_BUDGET if options["budget"] is None else options["budget"]


def _pieces_to_name(w: int, max_error: float) -> int:
    """Return how many different pieces name one of `_RECIPIENTS`: three, by default."""
    # A leak may be traced at the default threshold, however lax the one that it was stamped at.
    bits = Threshold(min(max_error, DEFAULT_MAX_ERROR)).mark_bits + log2(_RECIPIENTS)
    group = Group(width_of(w), label=0)
    enough = (n for n in range(1, group.needed) if match_bits(n, [n], group) >= bits)
    return next(enough, group.needed)
