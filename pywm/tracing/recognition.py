"""Telling whose code a leak is, and whether there is enough of it, when it names nobody."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from pywm.carriers.branches.bits import Bits, slot
from pywm.tracing.joined_ledgers import JoinedLedgers, RecordedRelease
from pywm.tracing.release_fit import fitting_copies
from pywm.tracing.suspects import Identification, ProductVersion
from pywm.watermark.scan import Scan
from pywm.watermark.traits import TRAIT_BYTES, keyed

_FEWEST_TRAITS = 4
_FAMILIAR_SHARE = 0.3
_SIGN_OF_MARK_BITS = 10
"""With this much evidence for somebody, a leak is not called unmarked or unrelated."""

Finding = Literal["named", "unknown-mark", "shared", "too-little", "unmarked", "unrelated"]


@dataclass(frozen=True)
class Recognised:
    """The recorded releases that a leak is a part of."""

    releases: tuple[ProductVersion, ...]
    holders: tuple[str, ...]
    sites: int
    """How many of the sites that carry their mark are in the leak."""
    lacks_graphs: bool
    """Whether the leak holds so much of one that, left as it shipped, it would have graphs."""
    has_branch_mark: bool = True
    """Whether any of them has one. If not, no amount of its source names anybody."""


def conclude(
    found: Scan, every: Sequence[JoinedLedgers], identified: Identification, sites_needed: int
) -> tuple[Finding, Recognised | None]:
    if identified.suspects:
        return "named", None
    if identified.shared:
        return "shared", None
    if identified.unknown_marks:
        return "unknown-mark", None
    results = filter(None, (_recognise(found, ledgers) for ledgers in every))
    known = max(results, key=lambda result: result.sites, default=None)
    if identified.nearest_bits >= _SIGN_OF_MARK_BITS:
        return "too-little", known
    if found.blanks:
        return "unmarked", known
    if known:
        is_enough = known.sites >= sites_needed or known.lacks_graphs
        return "unmarked" if is_enough else "too-little", known
    # So little code may be the vendor's, though there is nothing in it to know it by.
    facts = sum(len(module.telling) for modules in found.traits.values() for module in modules)
    is_tiny = facts < _FEWEST_TRAITS * TRAIT_BYTES
    # The same goes for whatever could not be read.
    return "too-little" if is_tiny or not found.complete else "unrelated", None


def _recognise(found: Scan, ledgers: JoinedLedgers) -> Recognised | None:
    key = ledgers.key
    traits = {sha256: release.traits for sha256, release in ledgers.releases.items()}
    known = set[int]().union(*traits.values())
    locations, modules, seen = set(), [], set()
    for location, at_location in found.traits.items():
        for module in at_location:
            telling = keyed(module.telling, key)
            own = telling | keyed(module.common, key)
            is_familiar = len(telling & known) >= max(
                _FEWEST_TRAITS, _FAMILIAR_SHARE * len(telling)
            )
            # A module with few facts is known only if all of them are.
            if is_familiar or (telling and own <= known):
                locations.add(location)
                modules.append(module)
                seen |= own

    # One copy stands for all that have the same release and title.
    samples = {
        (sha256, copy.title): copy
        for sha256, release in ledgers.releases.items()
        for _, copy in release.deliveries
    }
    fits = fitting_copies(modules, list(samples.values()), traits, key)
    if not fits:
        return None
    releases = [ledgers.releases[copy.release_sha256] for copy in fits]
    titles = dict.fromkeys(ProductVersion(copy.product, copy.version) for copy in fits)
    recipients = dict.fromkeys(
        entry.recipient
        for release in ledgers.releases.values()
        for entry, copy in release.deliveries
        if (copy.product, copy.version) in titles
    )
    site_id = Bits(key).site_id
    ids = set()
    for location in locations:
        ids |= {site_id(site.description) for site in found.sites.get(location, ())}
    counts = [len(set(map(slot, ids & release.set_ids))) for release in releases]
    # Of one release in two forms, the source has fewer sites than the bytecode.
    sites = max(counts) if found.modules else min(filter(None, counts), default=0)
    lacks_graphs = any(_would_have_graphs(found, seen, release) for release in releases)
    has_branch_mark = any(release.set_ids for release in releases)
    return Recognised(tuple(titles), tuple(recipients), sites, lacks_graphs, has_branch_mark)


def _would_have_graphs(found: Scan, seen: set[int], release: RecordedRelease) -> bool:
    is_most = 2 * len(seen & release.traits) >= len(release.traits)
    is_compiled = any(copy.form != "source" for _, copy in release.deliveries)
    return is_most and is_compiled and bool(found.modules or not release.set_ids)
