"""Keeping the swaps that add instructions out of hot code, as far as the evidence allows."""

from collections.abc import Iterable
from math import inf
from types import CodeType

from pywm.carriers.branches.bits import slot
from pywm.carriers.branches.choices import Choice, LoneArm, Operands, arms_of, leaves
from pywm.carriers.branches.read import Site
from pywm.carriers.branches.score import tail_bits
from pywm.carriers.outline import HOT
from pywm.cpython import code_facts

_ENOUGH_SITES = 128
"""About twice what it takes `trace` to name one of a million recipients."""
_ENOUGH_BITS = 86
"""Twice what `verify` needs. With no ledger it scores the sites that are not set as well."""

_LOOP_FACTOR = HOT
"""A loop can be hot in any function that runs at all."""


def cost_of(choice: Choice, site: Site, code: CodeType, heat: int) -> float:
    """Rank a swap by the time that it may add, in a function of this heat. 0 is negligible."""
    cost = heat * _added_instructions(choice, site, code)
    # Even a loop leaves a cost under 1 negligible, and loops take long to find.
    if cost >= 1 and any(start <= site.offset <= end for start, end in code_facts.loops(code)):
        cost *= _LOOP_FACTOR
    # The fraction breaks ties, so that a program can bear just a few of equal cost.
    return cost + 1 / (2 + code.co_firstlineno + site.offset) if cost >= HOT else 0


def affordable_cost(modules: Iterable[list[tuple[int, float]]]) -> float:
    """Return the highest cost that a program has to bear to carry enough evidence.

    `modules` gives each site's id and cost, which is infinite if the site cannot be set.
    """
    cheapest: dict[int, float] = {}
    for sites in modules:
        for site_id, cost in sites:
            cheapest[slot(site_id)] = min(cost, cheapest.get(slot(site_id), cost))
        if _is_enough(list(cheapest.values()).count(0), len(cheapest)):
            return 0  # The other modules need not even be parsed.
    for count, cost in enumerate(sorted(cheapest.values()), start=1):
        if _is_enough(count, len(cheapest)):
            return cost
    return inf


def _is_enough(set_sites: int, all_sites: int) -> bool:
    misses = (all_sites - set_sites) // 2
    return set_sites >= _ENOUGH_SITES and tail_bits(all_sites, misses) >= _ENOUGH_BITS


def _added_instructions(choice: Choice, site: Site, code: CodeType) -> float:
    if isinstance(choice, Operands):
        # `if x is None` has a jump of its own, where `if None is x` takes three instructions.
        return 2 if code_facts.jumps_on_none(code, site.offset) else 0
    if isinstance(choice, LoneArm):
        return 1
    # The arm that comes first has to jump over the other, unless it leaves. That may gain or lose.
    _, second = arms_of(choice)
    return 0 if second and leaves(second) else 0.5
