"""The finding of `trace`, which explains why nobody was named.

A leak without a mark may still be the vendor's code. pywm recognises that code by its *traits*,
which are digests of small facts about it (see watermark/traits.py). The ledger records the traits
of each release.

If the leak is the vendor's code, its size decides the finding. A large leak should have shown a
mark, so it is "unmarked". A small leak is "too-little".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from pywm.base.threshold import DEFAULT_THRESHOLD
from pywm.carriers.branches.bits import Bits, slot
from pywm.carriers.protocol import Piece
from pywm.tracing.joined_ledgers import JoinedLedgers, RecordedRelease
from pywm.tracing.release_fit import fitting_copies
from pywm.tracing.suspects import Identification, ProductVersion
from pywm.watermark.scan import Scan
from pywm.watermark.traits import TRAIT_BYTES, keyed

_FEWEST_TRAITS = 4
"""The fewest traits that are enough to tell whether some code is the vendor's.

Only *telling* traits count, which are those that other programs are unlikely to share.
"""
_FAMILIAR_SHARE = 0.3
"""The share of a module's telling traits that the ledger must have, to recognise the module."""
_SIGN_OF_MARK_BITS = 10
"""If some recipient has this much evidence against them, the leak probably has part of a mark.

The finding is then "too-little", and not "unmarked" or "unrelated".
"""

Finding = Literal["named", "unknown-mark", "shared", "too-little", "unmarked", "unrelated"]
"""The outcome of `trace` in a word. The docstring of `Tracing` explains each."""


@dataclass(frozen=True)
class Recognised:
    """A `Recognised` lists the recorded releases that a leak without a mark is a part of.

    Attributes:
        releases: The releases that fit the leak best.
        holders: The names of the recipients who got those releases.
        sites: How many of the leak's sites carry a mark in a stamped copy.
        lacks_graphs: True if the leak holds at least half of a release that shipped compiled, and
            so should have had graphs or strings.
        has_branch_mark: True if any of the releases has a branch mark. Without a branch mark,
            leaked source cannot be traced.
        most_sites: The most sites that carry a mark in a whole copy of any of the releases.
    """

    releases: tuple[ProductVersion, ...]
    holders: tuple[str, ...]
    sites: int
    lacks_graphs: bool
    has_branch_mark: bool = True
    most_sites: int = 0


def conclude(
    found: Scan, every: Sequence[JoinedLedgers], identified: Identification, sites_needed: int
) -> tuple[Finding, Recognised | None]:
    """Return the finding of a run and, if no mark was found, the releases that were recognised."""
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
    if (known or found.blanks) and unread_pieces(found, identified.nearest_bits):
        return "too-little", known
    if found.blanks:
        return "unmarked", known
    if known:
        # A higher `max_error` makes it easier to name somebody, but must not make it easier to call
        # a leak unmarked. A marked leak with very few sites could look unmarked.
        needed = max(sites_needed, DEFAULT_THRESHOLD.sites_needed(identified.tried))
        is_enough = known.sites >= needed or known.lacks_graphs
        return "unmarked" if is_enough else "too-little", known
    # A tiny leak may be the vendor's code, and just have too few traits to be recognised.
    facts = sum(len(module.telling) for modules in found.traits.values() for module in modules)
    is_tiny = facts < _FEWEST_TRAITS * TRAIT_BYTES
    # Files that could not be read may be the vendor's code too.
    return "too-little" if is_tiny or not found.complete else "unrelated", None


def unread_pieces(found: Scan, nearest_bits: float) -> list[Piece]:
    """Return the leak's intact pieces, if they fit no recipient even slightly.

    Such pieces may have been made with another key, so the leak must not be called unmarked.
    `nearest_bits` is the strongest evidence that was found for any recipient.
    """
    if nearest_bits >= _SIGN_OF_MARK_BITS:
        return []
    return [piece for piece in found.pieces if not piece.repaired]


def _recognise(found: Scan, ledgers: JoinedLedgers) -> Recognised | None:
    """Return the releases of one key that the leak is a part of, or None if there are none."""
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
            # A module with few traits is recognised only if the ledger has all of them.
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
    # A release that was stamped in both forms has fewer sites as source than as bytecode.
    # Take the count for the form that the leak has.
    sites = max(counts) if found.modules else min(filter(None, counts), default=0)
    lacks_graphs = any(_would_have_graphs(found, seen, release) for release in releases)
    most = max(len(set(map(slot, release.set_ids))) for release in releases)
    return Recognised(tuple(titles), tuple(recipients), sites, lacks_graphs, most > 0, most)


def _would_have_graphs(found: Scan, seen: set[int], release: RecordedRelease) -> bool:
    """Tell whether the leak would hold graphs, if it came from a stamped copy of `release`.

    `seen` are the traits of the modules that were recognised in the leak.
    """
    is_most = 2 * len(seen & release.traits) >= len(release.traits)
    is_compiled = any(copy.form != "source" for _, copy in release.deliveries)
    return is_most and is_compiled and bool(found.modules or not release.set_ids)
