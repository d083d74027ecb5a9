"""Trying every recipient of a ledger against a scan."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from pywm.carriers.branches.count import Count, Counts
from pywm.tracing.joined_ledgers import JoinedLedgers
from pywm.watermark.evidence import Evidence, Mark


class Matched(NamedTuple):
    """A mark that passes the threshold. Whether another copy explains it is still open."""

    mark: Mark
    counts: Counts


class Matches(NamedTuple):
    matched: list[Matched]
    nearest_bits: float
    """The strongest evidence for any recipient who was tried."""


def find_matches(evidence: Evidence, ledgers: JoinedLedgers) -> Matches:
    """Go from the cheapest test to the dearest, since each mark found spares the rest work.

    Among 10,000 recipients, that saves two fifths of a whole `trace`.
    """
    groups = [
        (evidence.sites.counts_for(ledgers.selections(releases)), ws)
        for releases, ws in ledgers.by_releases().items()
    ]
    matched: dict[int, Matched] = {}
    opened = set(evidence.opened)
    for counts, ws in groups:
        for w in sorted(opened.intersection(ws)):
            mark = evidence.best_mark(w, counts)
            if evidence.passes(mark):
                matched[w] = Matched(mark, counts)

    nearest = 0.0
    for only_largest in (True, False):
        owners = _patterns_by_file(evidence, matched.values())
        for counts, ws in groups:
            places = [place for place in counts.places if not _is_taken(place, owners)]
            if only_largest:
                tried = counts._replace(places=places[:1], files=[])
            else:
                files = [file for file in counts.files if not _is_taken(file, owners)]
                tried = counts._replace(places=places, files=files)
                if not (places or files):
                    continue
            for w in ws:
                bits = 0.0 if w in matched else evidence.bits_for(w, tried)
                nearest = max(nearest, bits)
                if bits >= evidence.threshold.mark_bits:
                    matched[w] = Matched(evidence.best_mark(w, counts), counts)
    return Matches(list(matched.values()), nearest)


def _patterns_by_file(evidence: Evidence, matched: Iterable[Matched]) -> dict[str, list[int]]:
    owners = defaultdict(list)
    for mark, _ in matched:
        pattern = evidence.bits.pattern(mark.w)
        for location in {site.location for site in mark.weighed}:
            owners[location].append(pattern)
    return owners


def _is_taken(count: Count, owners: dict[str, list[int]]) -> bool:
    """Tell whether a mark found here leaves so few sites that they give nobody else one bit."""
    patterns = {pattern for file in count.files for pattern in owners.get(file, ())}
    return any(5 * count.misses(pattern) ** 2 <= count.size for pattern in patterns)
