"""`pywm.trace` and `pywm.read_ledger`."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from pywm.api.extraction import Mark, mark_in, pool_of
from pywm.arguments import Paths, Progress, StrPath, as_key, quiet
from pywm.carriers.graphs.combine import BLIND_BITS, CERTAIN_BITS
from pywm.carriers.graphs.pieces import GRAPH_BITS
from pywm.key import Key
from pywm.ledger import Entry, Ledger
from pywm.searching.scanning import Scan, scan


@dataclass(frozen=True)
class Suspect:
    entry: Entry
    mark: Mark
    """Its `evidence_bits` allow for every recipient tried."""


@dataclass(frozen=True)
class Tracing:
    suspects: tuple[Suspect, ...]
    """Strongest evidence first."""
    unknown_marks: tuple[Mark, ...]
    """Made with this key, but for nobody in this ledger."""
    recipients_tried: int
    scan: Scan

    @property
    def names(self) -> list[str]:
        return [suspect.entry.recipient for suspect in self.suspects]

    def __bool__(self) -> bool:
        return bool(self.suspects)


def read_ledger(ledger: StrPath, *, key: Key | str | None = None) -> list[Entry]:
    """Return every recipient with their copies. This needs no key, but checks one that is given."""
    with closing(Ledger(Path(ledger), None if key is None else as_key(key).fingerprint)) as book:
        return book.entries()


def trace(
    paths: Paths,
    *,
    ledger: StrPath,
    key: Key | str | None = None,
    jobs: int = 1,
    progress: Progress = quiet,
) -> Tracing:
    """Name the recipients whose copies `paths` came from."""
    key = as_key(key)
    entries = read_ledger(ledger, key=key)
    return identify(scan(paths, GRAPH_BITS, jobs, progress), entries, key)


def identify(found: Scan, entries: Sequence[Entry], key: Key) -> Tracing:
    pool = pool_of(found, key)
    opened = set(pool.open())
    suspects = []
    for entry in entries:
        bits = pool.evidence_bits(entry.w, candidates=len(entries))
        if entry.w in opened:
            bits = max(bits, BLIND_BITS)
        if bits >= CERTAIN_BITS:
            suspects.append(Suspect(entry, mark_in(found, pool, entry.w, bits)))
    suspects.sort(key=lambda suspect: -len(suspect.mark.pieces))
    unknown = sorted(opened - {entry.w for entry in entries})
    marks = tuple(mark_in(found, pool, w, BLIND_BITS) for w in unknown)
    return Tracing(tuple(suspects), marks, len(entries), found)
