"""`find_matches` tests a scan for the mark of each recipient who was marked with one key."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from pywm.carriers.branches.count import Count, Counts
from pywm.tracing.joined_ledgers import JoinedLedgers
from pywm.watermark.evidence import Evidence, Mark


class Matched(NamedTuple):
    """A `Matched` is a mark whose evidence reaches the threshold.

    The rule for shared evidence has not yet been applied to it.
    """

    mark: Mark
    counts: Counts
    """The counts of sites that the mark was scored against."""


class Matches(NamedTuple):
    """A `Matches` is the result of `find_matches`."""

    matched: list[Matched]
    nearest_bits: float
    """The strongest evidence for any recipient who was tried."""


def find_matches(evidence: Evidence, ledgers: JoinedLedgers) -> Matches:
    """Return the marks of all the recipients in `ledgers` for whom there is enough evidence.

    There are three rounds, from the cheapest to the most costly:

    1. Rebuild each w that the pieces alone reveal, and try the recipients who have those values.
    2. Try everybody against the largest `Count`, which usually covers all the sites of the leak.
    3. Try everybody against each folder, each file and the best set of files.

    A round skips any file or folder whose sites clearly belong to a mark that is already found.
    With 10,000 recipients, the skipping saves two fifths of the time of a whole `trace`.
    """
    # Recipients who got the same releases are scored against the same counts.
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
    """Return, for each file, the pattern of every mark that was found in that file."""
    owners = defaultdict(list)
    for mark, _ in matched:
        pattern = evidence.bits.pattern(mark.w)
        for location in {site.location for site in mark.weighed}:
            owners[location].append(pattern)
    return owners


def _is_taken(count: Count, owners: dict[str, list[int]]) -> bool:
    """Tell whether a mark that was already found explains nearly all the sites of `count`.

    Such a count has too few unexplained sites to name anybody else, so it need not be tried against
    the other recipients. "Nearly all" means that at most sqrt(size / 5) sites disagree with the
    found mark, such as 4 of 100.
    """
    patterns = {pattern for file in count.files for pattern in owners.get(file, ())}
    return any(5 * count.misses(pattern) ** 2 <= count.size for pattern in patterns)
