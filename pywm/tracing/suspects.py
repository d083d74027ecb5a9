"""From the marks that were found to the recipients whom they count against."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from pywm.base.folders import sha256
from pywm.base.threshold import Threshold
from pywm.carriers.branches.bits import slot
from pywm.carriers.branches.score import strongest
from pywm.containers.unpacking import Commit
from pywm.tracing.joined_ledgers import JoinedLedgers, RecordedRelease
from pywm.tracing.ledger.records import Checkpoint, Copy, Entry
from pywm.tracing.matching import find_matches
from pywm.tracing.release_fit import fitting_copies, modules_around
from pywm.tracing.sharing import Fixed, SharedEvidence, releases_against
from pywm.watermark.evidence import Evidence, Mark
from pywm.watermark.scan import Scan

_SIGN_OF_COPY_BITS = 20
"""Once a recipient is named, this shows which folder holds their copy."""
_MOST_COMPARED = 10_000


class ProductVersion(NamedTuple):
    product: str
    version: str


@dataclass(frozen=True)
class Shared:
    """Evidence of a recipient's mark that counts against nobody, since a release carries it."""

    w: int
    releases: tuple[ProductVersion, ...]
    """Empty if the rows that would say were edited."""
    holders: tuple[str, ...]
    """Who got those releases."""
    files: tuple[str, ...]


@dataclass(frozen=True)
class Suspect:
    entry: Entry
    mark: Mark
    """Its `evidence_bits` allow for every recipient tried, and leave out what is shared."""
    ledger: Path = Path()
    copies: tuple[Copy, ...] = ()
    """Those of the recipient's copies that fit the leak best. None, if nothing tells."""
    is_exact: bool = False
    """Whether an input is one of `copies`, byte for byte."""
    made_from: tuple[str, ...] = ()
    """Earlier recipients, from whose copy this recipient's was made."""
    passed_on_to: tuple[str, ...] = ()
    """Later recipients, whose copies were made from this one's and would show this evidence."""
    checkpoints: tuple[Checkpoint, ...] = field(default=(), repr=False)
    """Those that cover one of `copies`, the earliest first."""
    first_commit: Commit | None = None
    """Where the mark first appears, if it was found in a git repository's history."""
    others: Mapping[int, int] = field(default_factory=dict, repr=False)
    """For each number of the scored sites, how many unnamed recipients agree with that many."""

    @property
    def releases(self) -> list[ProductVersion]:
        return list(dict.fromkeys(ProductVersion(c.product, c.version) for c in self.copies))

    @property
    def is_ambiguous(self) -> bool:
        """Whether several versions of one product fit equally well."""
        return len(self.releases) > len({release.product for release in self.releases})


class Identification:
    """A scan, held against all the ledgers of a run."""

    def __init__(self, found: Scan, every: Sequence[JoinedLedgers], threshold: Threshold) -> None:
        self._found, self.every = found, every
        self.tried = sum(len(ledgers.entries) + len(ledgers.edited_ws) for ledgers in every)
        self.suspects: list[Suspect] = []
        """The last recipient first, and otherwise the strongest."""
        self.fixed: dict[int, Fixed] = {}
        """For each suspect's w, what did not count against them."""
        self.shared: list[Shared] = []
        self.unknown_marks: list[Mark] = []
        self.nearest_bits = 0.0
        for ledgers in every:
            self._search(Evidence(found, ledgers.key, self.tried, len(every), threshold), ledgers)
        names = {suspect.entry.recipient for suspect in self.suspects}
        self.suspects.sort(key=lambda suspect: _rank(suspect, names))

    def _search(self, evidence: Evidence, ledgers: JoinedLedgers) -> None:
        matched, nearest = find_matches(evidence, ledgers)
        self.nearest_bits = max(
            self.nearest_bits, nearest, *(m.mark.evidence_bits for m in matched)
        )
        for w in evidence.opened:
            if w not in ledgers.entries:
                self.unknown_marks.append(evidence.blind_mark(w))
        if edited := sorted(ledgers.edited_ws.difference(evidence.opened)):
            counts = evidence.sites.counts_for(ledgers.selections(ledgers.releases))
            certain = (w for w in edited if evidence.is_certain(w, counts))
            self.unknown_marks += [evidence.mark(w, counts) for w in certain]

        unnamed = ledgers.entries.keys() - {match.mark.w for match in matched}
        patterns = list(map(evidence.bits.pattern, islice(unnamed, _MOST_COMPARED)))
        sharing = SharedEvidence(evidence)
        for whole, _ in matched:
            w = whole.w
            releases = releases_against(w, self.every)
            selections = ledgers.selections(ledgers.releases_of(w))
            fixed = sharing.fixed(w, releases)
            mark = sharing.mark_without(w, fixed, selections)
            if not evidence.passes(mark):
                self.shared.append(_as_shared(whole, releases, sharing))
                continue
            self.fixed[w] = fixed
            # Does the name stand without what the exempt releases carry, too?
            resold = _resold(w, ledgers)
            rest = sharing.mark_without(w, sharing.fixed(w, [*releases, *resold]), selections)
            later = () if evidence.passes(rest) else _later_recipients(mark, resold, sharing)
            self.suspects.append(self._suspect(evidence, ledgers, mark, later, patterns))

    def _suspect(
        self,
        evidence: Evidence,
        ledgers: JoinedLedgers,
        mark: Mark,
        passed_on_to: tuple[str, ...],
        others_patterns: Sequence[int],
    ) -> Suspect:
        entry = ledgers.entries[mark.w]
        exact = self._exact_copies(entry)
        copies = exact or _fitting_copies(evidence, ledgers, mark)
        home = ledgers.home_of(entry.w, copies)
        earlier = {w for copy in copies or entry.copies for w in copy.made_from}
        return Suspect(
            entry,
            mark,
            home.path,
            tuple(copies),
            is_exact=bool(exact),
            made_from=tuple(e.recipient for w, e in ledgers.entries.items() if w in earlier),
            passed_on_to=passed_on_to,
            checkpoints=tuple(ledgers.checkpoints_of(copies or entry.copies)),
            first_commit=evidence.first_commit(mark),
            others=_agreement_of(others_patterns, mark),
        )

    def _exact_copies(self, entry: Entry) -> list[Copy]:
        """Return the recipient's copies that are the inputs, if every input is one."""
        hashes = set(self._input_hashes.values())
        exact = [copy for copy in entry.copies if copy.output_sha256 in hashes]
        return exact if len(hashes) == len({copy.output_sha256 for copy in exact}) else []

    @cached_property
    def _input_hashes(self) -> dict[str, str]:
        inputs = {name: Path(name) for name in self._found.inputs}
        return {
            name: sha256(path) for name, path in inputs.items() if path.is_file() or path.is_dir()
        }


def _rank(suspect: Suspect, names: set[str]) -> tuple[bool, int, int, float]:
    later_recipients, mark = len(names.intersection(suspect.passed_on_to)), suspect.mark
    return not suspect.is_exact, later_recipients, -len(mark.pieces), -mark.evidence_bits


def _fitting_copies(evidence: Evidence, ledgers: JoinedLedgers, mark: Mark) -> list[Copy]:
    copies = ledgers.entries[mark.w].copies
    releases = {copy.release_sha256 for copy in copies} & ledgers.releases.keys()
    places = [piece.location for piece in mark.pieces]
    for release in releases:
        counts = evidence.sites.counts_for([ledgers.releases[release].selection])
        bits, count, is_chosen = strongest(counts, evidence.bits.pattern(mark.w))
        if count and bits >= _SIGN_OF_COPY_BITS:
            places += count.files if is_chosen else [count.place]
    modules = modules_around(places, evidence.found.traits)
    traits = {release: ledgers.releases[release].traits for release in releases}
    fits = fitting_copies(modules, copies, traits, ledgers.key)
    # Nothing is known of a copy from schema 1, except that it has no branch mark.
    may_be_older = mark.branches.evidence_bits < evidence.threshold.branch_bits
    products = {copy.product for copy in fits if may_be_older}
    return [c for c in copies if c in fits or (c.release is None and c.product in products)]


def _resold(w: int, ledgers: JoinedLedgers) -> list[RecordedRelease]:
    """Return the releases that went to somebody else in a copy made from that of `w`."""
    return [
        release
        for release in ledgers.releases.values()
        if any(w in copy.made_from and entry.w != w for entry, copy in release.deliveries)
    ]


def _later_recipients(
    mark: Mark, resold: Sequence[RecordedRelease], sharing: SharedEvidence
) -> tuple[str, ...]:
    names = []
    for release in resold:
        if sharing.files_shared_with(release, mark):
            names += [entry.recipient for entry, _ in release.deliveries if entry.w != mark.w]
    return tuple(dict.fromkeys(names))


def _as_shared(mark: Mark, releases: Sequence[RecordedRelease], sharing: SharedEvidence) -> Shared:
    titles, recipients, files = [], [], set()
    for release in releases:
        if shared_files := sharing.files_shared_with(release, mark):
            files |= shared_files
            for entry, copy in release.deliveries:
                recipients.append(entry.recipient)
                if not release.is_edited:
                    titles.append(ProductVersion(copy.product, copy.version))
    return Shared(
        mark.w, tuple(dict.fromkeys(titles)), tuple(dict.fromkeys(recipients)), tuple(sorted(files))
    )


def _agreement_of(patterns: Sequence[int], mark: Mark) -> Counter[int]:
    slots = sum(1 << slot(scored.id) for scored in mark.weighed)
    bits = sum(1 << slot(scored.id) for scored in mark.weighed if scored.site.bit)
    return Counter((~(pattern ^ bits) & slots).bit_count() for pattern in patterns)
