"""`pywm.extract` and `pywm.verify`."""

from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter

from pywm.base.arguments import Paths, Progress, as_key, quiet
from pywm.base.key import Key
from pywm.base.threshold import DEFAULT_MAX_ERROR, Threshold
from pywm.carriers.pieces import check_w
from pywm.carriers.protocol import Wanted
from pywm.containers.unpacking import Commit
from pywm.watermark.evidence import Evidence, Mark
from pywm.watermark.scan import Scan, scan

_number = attrgetter("number")


@dataclass(frozen=True)
class Extraction:
    marks: tuple[Mark, ...]
    scan: Scan
    authenticated: bool = True
    gave_up: bool = False
    """Whether there was too much junk to try every combination of pieces."""

    @property
    def values(self) -> list[int]:
        """Each w that was found."""
        return [mark.w for mark in self.marks]

    def __bool__(self) -> bool:
        return bool(self.marks)


@dataclass(frozen=True)
class Verification:
    mark: Mark
    """The claimed w, with whatever evidence there is, which may be none."""
    scan: Scan
    max_error: float = DEFAULT_MAX_ERROR
    first_commit: Commit | None = None
    """Where the mark first appears, if it was found in a git repository's history."""

    @property
    def matched(self) -> bool:
        return self.mark.evidence_bits >= Threshold(self.max_error).mark_bits

    def __bool__(self) -> bool:
        return self.matched


def extract(
    paths: Paths,
    *,
    key: Key | str | None = None,
    plain: bool = False,
    jobs: int = 1,
    progress: Progress = quiet,
) -> Extraction:
    """Read every w from the graphs made with `key`, in files, folders, archives or programs."""
    if plain:
        found = scan(paths, Wanted(graph_bits=None), jobs, progress)
        by_number = groupby(sorted(found.graphs, key=_number), key=_number)
        marks = (Mark(w, tuple(pieces), 1, 0.0) for w, pieces in by_number)
        return Extraction(tuple(marks), found, authenticated=False)
    key = as_key(key)
    return open_marks(scan(paths, Wanted(), jobs, progress), key)


def verify(
    paths: Paths,
    w: int,
    *,
    key: Key | str | None = None,
    max_error: float = DEFAULT_MAX_ERROR,
    jobs: int = 1,
    progress: Progress = quiet,
) -> Verification:
    """Test the claim that `paths` carry `w`, by graphs and by branches, in bytecode and source."""
    check_w(w)
    key, threshold = as_key(key), Threshold(max_error)
    found = scan(paths, Wanted(sites=True), jobs, progress)
    evidence = Evidence(found, key, threshold=threshold)
    mark = evidence.mark(w, evidence.sites.counts())
    commit = evidence.first_commit(mark) if evidence.passes(mark) else None
    return Verification(mark, found, max_error, commit)


def open_marks(found: Scan, key: Key) -> Extraction:
    evidence = Evidence(found, key)
    marks = tuple(map(evidence.blind_mark, evidence.opened))
    return Extraction(marks, found, gave_up=evidence.pool.gave_up)
