"""Keeping swaps that add instructions out of hot code, as far as the evidence allows.

Each site gets a *cost*, which ranks the run time that its swap may add. The cost grows with the
*heat* of the site's function, an estimate from `carriers/outline.py` of how often it runs. Sites of
cost 0 are always *set*, which means made to follow the pattern. If those are too few to prove a
mark, the cheapest of the other sites are set too.
"""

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
"""The number of slots to set.

`trace` needs about half as many to pick one in a million recipients.
"""
_ENOUGH_BITS = 86
"""The evidence to aim for: twice what `verify` needs.

`verify` has no ledger, so it also scores the sites that are not set, which lowers the score.
"""

_LOOP_FACTOR = HOT
"""How much more a site costs inside a loop. A loop can be hot in any function that runs at all."""


def cost_of(choice: Choice, site: Site, code: CodeType, heat: int) -> float:
    """Return the cost of swapping a site in a function of this heat, or 0 if it is negligible."""
    cost = heat * _added_instructions(choice, site, code)
    # Loops are slow to find, and a cost under 1 stays negligible even in a loop.
    if cost >= 1 and any(start <= site.offset <= end for start, end in code_facts.loops(code)):
        cost *= _LOOP_FACTOR
    # The fraction breaks ties, so that a limit can admit just a few sites of equal cost.
    return cost + 1 / (2 + code.co_firstlineno + site.offset) if cost >= HOT else 0


def affordable_cost(modules: Iterable[list[tuple[int, float]]]) -> float:
    """Return the lowest limit on the cost of a site that still leaves enough evidence.

    `modules` gives the id and cost of each site in each module. A site that cannot be set has an
    infinite cost. The result is infinite if the program needs every site that can be set.

    For example, take 150 sites in different slots, of which 100 cost nothing. The result is the
    cost of the 28th cheapest of the other 50, since that makes 128 sites.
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
    """Tell whether setting this many sites suffices, if half of the other sites disagree."""
    misses = (all_sites - set_sites) // 2
    return set_sites >= _ENOUGH_SITES and tail_bits(all_sites, misses) >= _ENOUGH_BITS


def _added_instructions(choice: Choice, site: Site, code: CodeType) -> float:
    """Estimate how many more instructions a site runs each time once it is swapped."""
    if isinstance(choice, Operands):
        # `if x is None` has a jump of its own, where `if None is x` takes three instructions.
        return 2 if code_facts.jumps_on_none(code, site.offset) else 0
    if isinstance(choice, LoneArm):
        return 1
    # The first arm ends in a jump over the second, unless it leaves its block. A swap moves that
    # jump to the other arm, which may run more often or less often.
    _, second = arms_of(choice)
    return 0 if second and leaves(second) else 0.5
