"""This module decides which recipients a leak names, and gathers the facts about each.

Start at `Identification._search`. It takes the marks that `matching.py` finds, and applies the rule
for shared evidence from `sharing.py`. A recipient becomes a `Suspect` if the remaining evidence
against them still reaches the threshold.
"""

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
from pywm.tracing.release_fit import fitting_copies, modules_around, modules_in
from pywm.tracing.sharing import Fixed, SharedEvidence, releases_that_share
from pywm.watermark.evidence import Evidence, Mark
from pywm.watermark.scan import Scan

_SIGN_OF_COPY_BITS = 20
"""The evidence that is enough to say in which folder or file a suspect's copy lies.

This number is far below the threshold for naming somebody. A low number is safe here, because the
suspect has been named already. The folder or file is used only to work out which release leaked.
"""
_MOST_COMPARED = 10_000
"""The most recipients in the histogram `Suspect.others`."""


class ProductVersion(NamedTuple):
    """A `ProductVersion` is the title under which a release was recorded.

    Attributes:
        product: The product's name.
        version: The product's version, which may be empty.
    """

    product: str
    version: str


@dataclass(frozen=True)
class Shared:
    """A `Shared` is a mark that was found, but that does not name its recipient.

    The evidence for the mark is in every copy of some release. Anybody who got that release could
    have leaked it.

    Attributes:
        w: The mark.
        releases: The releases that ship the evidence. This list omits any release whose row in the
            ledger was edited.
        holders: The names of the recipients who got those releases.
        files: The files of the leak that hold the evidence.
    """

    w: int
    releases: tuple[ProductVersion, ...]
    holders: tuple[str, ...]
    files: tuple[str, ...]


@dataclass(frozen=True)
class Suspect:
    """A `Suspect` is a recipient whom `trace` named, with the evidence against them.

    Attributes:
        entry: The recipient's record in the ledger, with their name and all their copies.
        mark: The evidence. Its `evidence_bits` have been lowered for the number of recipients who
            were tried. Evidence that is fixed in some release is not included.
        ledger: The path of the ledger that has the record.
        copies: The recipient's copies that fit the leak best. This is empty if the leak does not
            show which release it is.
        is_exact: True if every input is one of `copies`, byte for byte.
        made_from: The names of any earlier recipients, such as resellers. This recipient's copy was
            made from their copies.
        passed_on_to: The names of any later recipients, such as a reseller's buyers. Their copies
            were made from this recipient's copy, and would show the same evidence.
        checkpoints: The checkpoints that cover one of `copies`, the earliest first. If `copies` is
            empty, any copy of this recipient counts.
        first_commit: The commit in which the mark first appears, if it was found in the history of
            a git repository.
        others: A histogram of how well the other recipients agree with the sites that were scored.
            For example, {48: 3} says that three recipients each agree with 48 sites. The histogram
            covers up to 10,000 recipients. They have the same key as the suspect, and their marks
            were not found in the leak.
    """

    entry: Entry
    mark: Mark
    ledger: Path = Path()
    copies: tuple[Copy, ...] = ()
    is_exact: bool = False
    made_from: tuple[str, ...] = ()
    passed_on_to: tuple[str, ...] = ()
    checkpoints: tuple[Checkpoint, ...] = field(default=(), repr=False)
    first_commit: Commit | None = None
    others: Mapping[int, int] = field(default_factory=dict, repr=False)

    @property
    def releases(self) -> list[ProductVersion]:
        """The product and version of each of `copies`, without repeats."""
        return list(dict.fromkeys(ProductVersion(c.product, c.version) for c in self.copies))

    @property
    def is_ambiguous(self) -> bool:
        """True if several versions of one product fit the leak equally well."""
        return len(self.releases) > len({release.product for release in self.releases})


class Identification:
    """An `Identification` compares a scan with all the ledgers of a run, and holds the outcome.

    `every` has one `JoinedLedgers` for each key. The constructor does all the work.
    """

    def __init__(self, found: Scan, every: Sequence[JoinedLedgers], threshold: Threshold) -> None:
        self._found, self.every = found, every
        self.tried = sum(len(ledgers.entries) + len(ledgers.edited_ws) for ledgers in every)
        """The number of values of w that are tried. The evidence is lowered to allow for them."""
        self.suspects: list[Suspect] = []
        """The recipients who are named, in the order of `_rank`."""
        self.fixed: dict[int, Fixed] = {}
        """The evidence that was not counted against each suspect, by the suspect's w."""
        self.shared: list[Shared] = []
        self.unknown_marks: list[Mark] = []
        self.nearest_bits = 0.0
        """The strongest evidence for any recipient, named or not."""
        for ledgers in every:
            self._search(Evidence(found, ledgers.key, self.tried, len(every), threshold), ledgers)
        names = {suspect.entry.recipient for suspect in self.suspects}
        self.suspects.sort(key=lambda suspect: _rank(suspect, names))

    def _search(self, evidence: Evidence, ledgers: JoinedLedgers) -> None:
        """Try the recipients of one key.

        Each mark that is found goes into one of three lists: `suspects`, `shared` or
        `unknown_marks`.
        """
        matched, nearest = find_matches(evidence, ledgers)
        self.nearest_bits = max(
            self.nearest_bits, nearest, *(m.mark.evidence_bits for m in matched)
        )
        for w in evidence.opened:
            if w not in ledgers.entries:
                self.unknown_marks.append(evidence.extracted_mark(w))
        # The name in an edited row cannot be trusted, but the row's w may still be a real mark. If
        # such a w is found, report it as an unknown mark.
        if edited := sorted(ledgers.edited_ws.difference(evidence.opened)):
            counts = evidence.sites.counts_for(ledgers.selections(ledgers.releases))
            certain = (w for w in edited if evidence.is_certain(w, counts))
            self.unknown_marks += [evidence.mark(w, counts) for w in certain]

        unnamed = ledgers.entries.keys() - {match.mark.w for match in matched}
        patterns = list(map(evidence.bits.pattern, islice(unnamed, _MOST_COMPARED)))
        sharing = SharedEvidence(evidence)
        for whole, _ in matched:
            w = whole.w
            releases = releases_that_share(w, self.every)
            selections = ledgers.selections(ledgers.releases_of(w))
            fixed = sharing.fixed(w, releases)
            mark = sharing.mark_without(w, fixed, selections)
            if not evidence.passes(mark):
                self.shared.append(_as_shared(whole, releases, sharing))
                continue
            self.fixed[w] = fixed
            # If the suspect is a reseller, the leak may have come from one of their buyers. To find
            # out, leave out the evidence that is also in the buyers' copies. If too little is left,
            # the buyers cannot be ruled out, and are listed in `passed_on_to`.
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
        """Return the `Suspect` for a mark that has passed, with the copies that fit the leak."""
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
        """Return the recipient's copies that are byte for byte the same as the searched files.

        The result is empty if any searched file is not such a copy.
        """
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
    """Return a sort key that puts the likeliest source of the leak first.

    A suspect comes first if the leak is exactly their copy. A reseller comes after any of their
    buyers who are suspects too. `names` has the names of all the suspects. In a tie, the suspect
    with more pieces comes first, and then the suspect with more evidence.
    """
    later_recipients, mark = len(names.intersection(suspect.passed_on_to)), suspect.mark
    return not suspect.is_exact, later_recipients, -len(mark.pieces), -mark.evidence_bits


def _fitting_copies(evidence: Evidence, ledgers: JoinedLedgers, mark: Mark) -> list[Copy]:
    """Return those of the recipient's copies that best fit the leak.

    The copies are compared only with the leaked code that lies near the evidence for `mark`.
    """
    copies = ledgers.entries[mark.w].copies
    releases = {copy.release_sha256 for copy in copies} & ledgers.releases.keys()
    places = [piece.location for piece in mark.pieces]
    for release in releases:
        counts = evidence.sites.counts_for([ledgers.releases[release].selection])
        bits, count, is_chosen = strongest(counts, evidence.bits.pattern(mark.w))
        if count and bits >= _SIGN_OF_COPY_BITS:
            places += count.files if is_chosen else [count.place]
    traits = {release: ledgers.releases[release].traits for release in releases}
    rivals: Sequence[Copy] = copies
    if len({copy.product for copy in copies}) > 1:
        # Pick the product first, using only the modules that hold the mark. The code around those
        # modules could mislead, since it may be a library that resembles another product.
        marked = modules_in(places, evidence.found.traits)
        leaked = {copy.product for copy in fitting_copies(marked, copies, traits, ledgers.key)}
        rivals = [copy for copy in copies if copy.product in leaked] or copies
    modules = modules_around(places, evidence.found.traits)
    fits = fitting_copies(modules, rivals, traits, ledgers.key)
    # pywm 1.0 recorded no traits, so `fitting_copies` never picks a copy that 1.0 made. pywm 1.0
    # wrote no branch mark either. So if the leak has no branch mark, include those old copies too.
    may_be_older = mark.branches.evidence_bits < evidence.threshold.branch_bits
    products = {copy.product for copy in fits if may_be_older}
    return [c for c in copies if c in fits or (c.release is None and c.product in products)]


def _resold(w: int, ledgers: JoinedLedgers) -> list[RecordedRelease]:
    """Return the releases that were made from the copy of `w` and went to somebody else."""
    return [
        release
        for release in ledgers.releases.values()
        if any(w in copy.made_from and entry.w != w for entry, copy in release.deliveries)
    ]


def _later_recipients(
    mark: Mark, resold: Sequence[RecordedRelease], sharing: SharedEvidence
) -> tuple[str, ...]:
    """Return the names of the buyers whose copies also hold some of the evidence for `mark`."""
    names = []
    for release in resold:
        if sharing.files_shared_with(release, mark):
            names += [entry.recipient for entry, _ in release.deliveries if entry.w != mark.w]
    return tuple(dict.fromkeys(names))


def _as_shared(mark: Mark, releases: Sequence[RecordedRelease], sharing: SharedEvidence) -> Shared:
    """Describe a mark that names nobody: which of `releases` ship its evidence, and to whom."""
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
    """Count how many of the mark's scored sites agree with each pattern, and return a histogram."""
    slots = sum(1 << slot(scored.id) for scored in mark.weighed)
    bits = sum(1 << slot(scored.id) for scored in mark.weighed if scored.site.bit)
    return Counter((~(pattern ^ bits) & slots).bit_count() for pattern in patterns)
