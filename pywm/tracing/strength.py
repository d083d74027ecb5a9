"""This module works out how much evidence a copy carries, and whether that is enough.

It predicts what `trace` would make of an untouched copy, with the ledger as it will be after this
run. Start at `strength_of`.
"""

import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence, Set
from dataclasses import dataclass
from math import log2

from pywm.base.text import Detail, count
from pywm.carriers.branches.bits import Bits, slot
from pywm.carriers.pieces import EXTRACT_BITS, PIECE_COUNT, match_bits, seal
from pywm.carriers.protocol import Sites
from pywm.cpython.pyc import is_bytecode
from pywm.tracing.enrolment import Enrolment
from pywm.tracing.joined_ledgers import JoinedLedgers, RecordedRelease
from pywm.tracing.ledger.records import ReleaseDigests
from pywm.tracing.sharing import releases_that_share
from pywm.watermark.build import Build
from pywm.watermark.copies import MarkedCopy
from pywm.watermark.evidence import combined_bits

_SPARE_SITES = 10
"""The margin of sites below which a copy without pieces gets a warning.

Each doubling of the recipients takes one more site, so ten allow for a thousand times as many.
"""


@dataclass(frozen=True)
class Strength:
    """A `Strength` says how much evidence each copy of a release carries, and how much it takes.

    The figures hold for the recipients that the ledger has now. `str()` gives them in words.

    Attributes:
        graphs: The number of graphs in each copy.
        graphs_needed: The number of different graphs that it takes to name a recipient. It is None
            if graphs alone cannot reach the threshold.
        sites: The number of sites that count as evidence. Sites that some release ships to all its
            recipients do not count, so this is the lowest number for any recipient.
        sites_needed: The number of sites that it takes to name a recipient.
        modules: The number of modules in the release, native ones included.
        modules_alone: The number of modules that name their recipient without any other file.
        lines_needed: About how many lines of source it takes to name a recipient. It is None if all
            the source is too little.
        python: The one version of Python that the copies run on, such as "3.12". It is None if pywm
            compiled nothing for them.
        is_traceable: True if a whole copy names its recipient.
        constants: The number of strings in each copy that hold a piece. A string counts like a
            graph towards `graphs_needed`.
    """

    graphs: int
    graphs_needed: int | None
    sites: int
    sites_needed: int
    modules: int
    modules_alone: int
    lines_needed: int | None
    python: str | None
    is_traceable: bool = True
    constants: int = 0

    @property
    def summary(self) -> str:
        """The main figure in words, such as "17 of 17 modules can be traced alone"."""
        return f"{self.modules_alone:,} of {count(self.modules, 'module')} can be traced alone"

    @property
    def statements(self) -> list[str]:
        """All the figures in words, as a list of short statements."""
        amounts = {"graph": self.graphs, "string": self.constants, "branch site": self.sites}
        carried = [count(amount, noun) for noun, amount in amounts.items() if amount]
        needs = []
        if self.graphs_needed and (self.graphs or self.constants):
            needs.append(f"any {self.graphs_needed} {'pieces' if self.constants else 'graphs'}")
        if self.sites >= self.sites_needed:
            needs.append(f"any {self.sites_needed} sites")
        parts = [f"each copy has {' and '.join(carried)}"]
        if needs:
            parts.append(f"{' or '.join(needs)} are enough to name the recipient")
        parts.append(self.summary)
        if self.lines_needed:
            parts.append(f"a leak of source needs about {self.lines_needed:,} lines on average")
        elif not self.constants:
            parts.append("a leak of source cannot be traced")
        python = f"Python {self.python} only" if self.python else "the same Pythons as the input"
        return [*parts, f"the copy runs on {python}"]

    def __str__(self) -> str:
        return "; ".join(self.statements)


class _CountedSites:
    """A `_CountedSites` predicts how many sites `trace` will count, after shared evidence is out.

    A site counts against a recipient unless some release ships it fixed in the variant that the
    recipient's pattern picks. The number can therefore differ between the recipients `ws`.
    """

    def __init__(
        self,
        digests: ReleaseDigests,
        siblings: Iterable[ReleaseDigests],
        ledgers: JoinedLedgers,
        ws: Iterable[int],
    ) -> None:
        own = RecordedRelease(digests, ledgers.key)
        others = [RecordedRelease(sibling, ledgers.key) for sibling in siblings]
        self.doubled = {site_id for site_id, _ in own.selection.fixed}
        """The ids that the release sets in one place and ships fixed in another."""
        variants = {site_id << 1 | bit for site_id in own.set_ids for bit in (0, 1)}
        patterns = defaultdict(list)
        bits = Bits(ledgers.key)
        for w in ws:
            patterns[own, *others, *releases_that_share(w, [ledgers])].append(bits.pattern(w))
        self._groups = [
            (set[int]().union(*(release.fixed_among(variants) for release in releases)), group)
            for releases, group in patterns.items()
        ]
        """Pairs of fixed variants and the patterns of the recipients for whom they are left out."""

    def fewest(self, ids: Set[int]) -> int:
        """Return how many slots of these site ids count, for the recipient who has the fewest."""
        counts: list[int] = []
        for fixed, patterns in self._groups:
            # These are masks of the slots that count if the pattern has a 0 there, or a 1.
            as_zero = sum({1 << slot(site_id) for site_id in ids if site_id << 1 not in fixed})
            as_one = sum({1 << slot(site_id) for site_id in ids if site_id << 1 | 1 not in fixed})
            for pattern in patterns[:1] if as_zero == as_one else patterns:
                counts.append((as_one & pattern | as_zero & ~pattern).bit_count())
        return min(counts)


def strength_of(
    build: Build,
    marked: MarkedCopy,
    digests: ReleaseDigests,
    enrolment: Enrolment,
    siblings: Sequence[ReleaseDigests] = (),
) -> Strength:
    """Return how much evidence the copy `marked` carries, and how much it takes to name anybody.

    `digests` are those of the copy's release. `siblings` are the other releases of the same run,
    which will be in the ledger too.
    """
    threshold, ledgers = build.threshold, JoinedLedgers([enrolment.ledger], enrolment.key)
    counted = _CountedSites(digests, siblings, ledgers, enrolment.people)
    group, _ = seal(marked.payload.w, enrolment.key)
    # The bound of `trace` allows for each recipient that it tries, and for each of their releases.
    known = ledgers.entries.keys() & enrolment.people.keys()
    this = {release.sha256() for release in (digests, *siblings)}
    releases = max((len(ledgers.releases_of(w) | this) for w in known), default=len(this))

    def names_recipient(pieces: int, sites: int) -> bool:
        if pieces >= group.needed and threshold.mark_bits <= EXTRACT_BITS:
            return True
        bits = combined_bits(match_bits(pieces, [pieces], group), max(0, sites - log2(releases)))
        return bits - log2(enrolment.recipient_count) >= threshold.mark_bits

    # The bound uses at most `group.needed` pieces. Further pieces only give it more sets to allow
    # for, so first ask whether all the pieces of the copy together pass.
    graphs_needed = None
    if names_recipient(max(len(set(marked.pieces)), group.needed), 0):
        graphs_needed = next(n for n in range(1, PIECE_COUNT + 1) if names_recipient(n, 0))

    # A site's id does not count in files that also hold a fixed site with that id.
    alone = []
    for name, draft in marked.drafts.items():
        set_ids, fixed = draft.sites or Sites()
        ids = set_ids - {site_id for site_id, _ in fixed}
        if names_recipient(len(set(draft.pieces)), counted.fewest(ids)):
            alone.append(name)
    sites = counted.fewest(marked.site_ids - counted.doubled)
    sites_needed = threshold.sites_needed(enrolment.recipient_count)
    lines_needed = None
    if sites >= sites_needed:
        sources = [name for name in build.shipping.markable if not is_bytecode(name)]
        lines = sum(build.release.read_module(name).count(b"\n") for name in sources)
        lines_needed = int(float(f"{lines * sites_needed / sites:.2g}"))
    python = "{}.{}".format(*sys.version_info) if build.shipping.compiled else None
    native_files = build.native.with_blanks, build.native.unmarked, build.native.filled
    return Strength(
        graphs=len(marked.graphs),
        graphs_needed=graphs_needed,
        sites=sites,
        sites_needed=sites_needed,
        modules=len(build.shipping.modules) + sum(map(len, native_files)),
        modules_alone=len(alone),
        lines_needed=lines_needed,
        python=python,
        is_traceable=bool(alone) or names_recipient(len(set(marked.pieces)), sites),
        constants=sum(marked.constants.values()),
    )


def remarks(build: Build, marked: MarkedCopy, strength: Strength) -> Iterator[str]:
    """Yield a note for each way in which the copies have too little evidence, or barely enough."""
    has, needs = strength.sites, strength.sites_needed
    if not strength.is_traceable:
        yield (
            "even a whole copy may not be traced at this --max-error; allow a higher one, or "
            "mark more modules"
        )
    if marked.constants:  # Strings outlast decompiling, however few sites there are.
        return
    if has < needs <= marked.site_count:
        yield (
            f"only {has} of the {marked.site_count} sites count, and it takes {needs}: this "
            "release or another in the ledger ships the rest to everybody, so a leak of source "
            "cannot be traced; mark more modules"
        )
    elif marked.sites and has < needs:
        yield Detail(
            f"the branch mark needs {needs} sites, and this program has only {has}, "
            "so a decompiled copy cannot be traced"
        )
    elif not marked.pieces and has < needs + _SPARE_SITES:
        yield (
            f"these copies have only {has} sites, and it takes {needs} now; each doubling of "
            "the recipients or releases that `trace` tries takes one more, so give them a "
            "ledger of their own, or let some modules be compiled and carry graphs"
        )
