"""The branch carrier, which holds w in the way that a program's own tests are written.

A *site* is a test that has two *variants* with the same effect. For example, `if c: A else: B` can
be written `if not c: B else: A`, and `x is None` can be written `None is x`. To *swap* a site is to
change it to its other variant. The key and w pick a variant for every site.

Start with `read`, which defines a site, and `bits`, which picks the site's variant.

- Marking: `planner` picks the modules and `write` swaps their sites. `choices`, `jumps_back`,
  `type_checkers` and `costs` say which swaps are allowed. `source_editor` makes swaps in text.
- Searching: `count` groups the sites that were found, and `score` turns them into evidence.
"""

from collections.abc import Mapping
from itertools import islice

from pywm.base import limits
from pywm.carriers.branches.read import find_sites
from pywm.carriers.protocol import Findings, Program, ScannedFile, ScanOptions, Writer


def plan(program: Program) -> Mapping[str, Writer]:
    """Return a writer for each module that is to carry the branch mark, by file name."""
    # Imported here, so that a search starts sooner.
    from pywm.carriers.branches.planner import plan_branches

    return plan_branches(program)


def scan(scanned: ScannedFile, wanted: ScanOptions, findings: Findings) -> None:
    """Add a module's sites to `findings`, if the search wants sites.

    If the module is too large to read in full, a message in `findings.gaps` says so.
    """
    if not wanted.sites:
        return
    if scanned.is_vast:
        findings.gaps.append("too much code in one module to score its branches; leave it out")
        return
    sites = (site for code in scanned.codes for site in find_sites(code, scanned.version))
    findings.sites += islice(sites, limits.MODULE_SITES)
    if next(sites, None):
        findings.gaps.append(
            f"only its first {limits.MODULE_SITES:,} sites were read; split it and search again"
        )
