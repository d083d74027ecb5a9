"""`pywm.extract`, which reads w without a candidate, and `pywm.verify`, which tests a given w."""

from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter

from pywm.base.arguments import Paths, Progress, as_key, quiet
from pywm.base.key import Key
from pywm.base.threshold import DEFAULT_MAX_ERROR, Threshold
from pywm.carriers.pieces import check_w
from pywm.carriers.protocol import ScanOptions
from pywm.containers.unpacking import Commit
from pywm.watermark.evidence import Evidence, Mark
from pywm.watermark.scan import Scan, scan

_number = attrgetter("number")


@dataclass(frozen=True)
class Extraction:
    """The result of `extract`. It is true if any mark was found.

    Attributes:
        marks: Each mark that was found, in ascending order of w.
        scan: What was searched, and what could not be read.
        authenticated: True if the key vouches for the marks. It is False for plain marks.
        gave_up: True if there was too much junk to try every combination of pieces. A mark may then
            have been missed.
    """

    marks: tuple[Mark, ...]
    scan: Scan
    authenticated: bool = True
    gave_up: bool = False

    @property
    def values(self) -> list[int]:
        """Each w that was found."""
        return [mark.w for mark in self.marks]

    def __bool__(self) -> bool:
        return bool(self.marks)


@dataclass(frozen=True)
class Verification:
    """The result of `verify`. It is true if the mark matched.

    Attributes:
        mark: The claimed w, with whatever evidence there is for it, which may be none.
        scan: What was searched, and what could not be read.
        max_error: The chance of a false match that the caller accepted.
        first_commit: The commit in which the mark first appears, if it matched in a git
            repository's history.
    """

    mark: Mark
    scan: Scan
    max_error: float = DEFAULT_MAX_ERROR
    first_commit: Commit | None = None

    @property
    def matched(self) -> bool:
        """True if the evidence for w reaches the threshold that `max_error` sets."""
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
    """Read every w that the graphs and strings in some files carry under a key.

    None of the files is run. A branch mark cannot be read without a candidate w, so test one with
    `verify`, or with `trace` and a ledger.

    Args:
        paths: One path or several, of modules, folders, archives or programs.
        key: A `Key` or the key's text. By default it comes from PYWM_KEY or PYWM_KEY_FILE.
        plain: Whether to use no key, and report the number of each intact graph as a mark.
        jobs: How many cores to use.
        progress: Called with the name of a stage, the amount done, and the total or None.

    Returns:
        The marks, of which there may be none. Its `scan.unreadable` names the files that could not
        be searched.

    Raises:
        UsageError: An argument is wrong, or the key is missing.
        InputError: A path does not exist, or the paths hold no Python that can be searched.
    """
    if plain:
        found = scan(paths, ScanOptions(graph_bits=None), jobs, progress)
        by_number = groupby(sorted(found.graphs, key=_number), key=_number)
        marks = (Mark(w, tuple(pieces), 1, 0.0) for w, pieces in by_number)
        return Extraction(tuple(marks), found, authenticated=False)
    key = as_key(key)
    return open_marks(scan(paths, ScanOptions(), jobs, progress), key)


def verify(
    paths: Paths,
    w: int,
    *,
    key: Key | str | None = None,
    max_error: float = DEFAULT_MAX_ERROR,
    jobs: int = 1,
    progress: Progress = quiet,
) -> Verification:
    """Test the claim that some files carry `w`.

    The test uses both pieces and sites, so it works on bytecode, source and native code. It needs
    fewer pieces than `extract`. None of the files is run.

    Args:
        paths: One path or several, of modules, folders, archives, programs or documents.
        w: The number to test for.
        key: A `Key` or the key's text. By default it comes from PYWM_KEY or PYWM_KEY_FILE.
        max_error: The chance of a false match that you accept, at most 1e-3. By default it is
            2^-40.
        jobs: How many cores to use.
        progress: Called with the name of a stage, the amount done, and the total or None.

    Returns:
        The evidence for `w`, and whether it is enough. A mark that does not match raises no error.

    Raises:
        UsageError: An argument is wrong, or the key is missing.
        InputError: A path does not exist, or the paths hold no Python that can be searched.
    """
    check_w(w)
    key, threshold = as_key(key), Threshold(max_error)
    found = scan(paths, ScanOptions(sites=True), jobs, progress)
    evidence = Evidence(found, key, threshold=threshold)
    mark = evidence.mark(w, evidence.sites.counts())
    commit = evidence.first_commit(mark) if evidence.passes(mark) else None
    return Verification(mark, found, max_error, commit)


def open_marks(found: Scan, key: Key) -> Extraction:
    """Return every mark that the pieces of a finished scan give under `key`."""
    evidence = Evidence(found, key)
    marks = tuple(map(evidence.extracted_mark, evidence.opened))
    return Extraction(marks, found, gave_up=evidence.pool.gave_up)
