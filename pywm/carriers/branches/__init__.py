"""The branch carrier: `if c: A else: B` or `if not c: B else: A`, as the key and w say.

`read` defines a site, and `bits` gives it its bit. `planner` picks the modules, and `write` swaps
their branches. `count` and `score` turn the sites of a search into evidence.
"""

from collections.abc import Mapping
from itertools import islice

from pywm.base import limits
from pywm.carriers.branches.read import find_sites
from pywm.carriers.protocol import Findings, Program, Specimen, Wanted, Writer


def plan(program: Program) -> Mapping[str, Writer]:
    from pywm.carriers.branches.planner import plan_branches  # Searching starts sooner without it.

    return plan_branches(program)


def scan(specimen: Specimen, wanted: Wanted, findings: Findings) -> None:
    if not wanted.sites:
        return
    if specimen.is_vast:
        findings.gaps.append("too much code in one module to score its branches; leave it out")
        return
    sites = (site for code in specimen.codes for site in find_sites(code, specimen.version))
    findings.sites += islice(sites, limits.MODULE_SITES)
    if next(sites, None):
        findings.gaps.append(
            f"only its first {limits.MODULE_SITES:,} sites were read; split it and search again"
        )
