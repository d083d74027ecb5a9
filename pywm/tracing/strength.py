"""How much evidence a copy carries, and whether that is enough."""

import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Set
from dataclasses import dataclass, replace
from math import log2

from pywm.base.errors import InputError
from pywm.base.text import Remark, count
from pywm.carriers.branches import score
from pywm.carriers.branches.bits import Bits, bit_of, slot
from pywm.carriers.branches.count import Counts, Selection, count_places
from pywm.carriers.pieces import BLIND_BITS, PIECE_COUNT, match_bits, seal
from pywm.containers.unpacking import Bytecode, Source
from pywm.tracing.enrolment import Enrolment
from pywm.tracing.joined_ledgers import JoinedLedgers, RecordedRelease
from pywm.tracing.ledger.records import ReleaseDigests
from pywm.tracing.sharing import releases_against
from pywm.watermark.build import Build
from pywm.watermark.copies import MarkedCopy, not_read_back
from pywm.watermark.evidence import Evidence, combined_bits
from pywm.watermark.scan import Wanted, scan_found

_SAMPLED_SITES = 200
"""Far more than it takes to show that spelling worked."""
_SPARE_SITES = 10
"""Enough for a thousand times as many recipients."""


@dataclass(frozen=True)
class Strength:
    """What each copy of a release will withstand, among the ledger's recipients of today."""

    graphs: int
    graphs_needed: int | None
    """So many name a recipient. None if the threshold is more than graphs can show."""
    sites: int
    """Those that count, for the recipient of whom the ledger's releases share the most."""
    sites_needed: int
    modules: int
    modules_alone: int
    """How many name their recipient with no other file."""
    lines_needed: int | None
    """About how much source does. None if all of it is too little."""
    python: str | None
    """The one version that the copies run on, if they hold bytecode."""
    is_traceable: bool = True
    """Whether a whole copy names its recipient."""

    def __str__(self) -> str:
        carriers = [
            _describe("graph", self.graphs, self.graphs_needed),
            _describe("branch site", self.sites, self.sites_needed),
        ]
        alone = f"{self.modules_alone:,} of {count(self.modules, 'module')} can be traced alone"
        lines = "a leak of source cannot be traced"
        if self.lines_needed:
            lines = f"a leak of source needs about {self.lines_needed:,} lines"
        python = f"Python {self.python} only" if self.python else "any Python that the source does"
        return f"each copy has {' and '.join(carriers)}; {alone}; {lines}; it runs on {python}"


def _describe(noun: str, has: int, needed: int | None) -> str:
    if not has:
        return f"no {noun}s"
    use = f"{needed} name a recipient" if needed else "not enough for this --max-error"
    return f"{count(has, noun)} ({use})"


class _CountedSites:
    """How many of a release's sites `trace` will count, under the rule for shared evidence."""

    def __init__(self, digests: ReleaseDigests, ledgers: JoinedLedgers, ws: Iterable[int]) -> None:
        own = RecordedRelease(digests, ledgers.key)
        self.doubled = {site_id for site_id, _ in own.selection.fixed}
        variants = {site_id << 1 | bit for site_id in own.set_ids for bit in (0, 1)}
        patterns = defaultdict(list)
        bits = Bits(ledgers.key)
        for w in ws:
            patterns[own, *releases_against(w, [ledgers])].append(bits.pattern(w))
        self._groups = [
            (set[int]().union(*(release.fixed_among(variants) for release in releases)), group)
            for releases, group in patterns.items()
        ]

    def fewest(self, ids: Set[int]) -> int:
        """Return how many slots of these ids count against every one of the recipients."""
        counts: list[int] = []
        for fixed, patterns in self._groups:
            as_zero = sum({1 << slot(site_id) for site_id in ids if site_id << 1 not in fixed})
            as_one = sum({1 << slot(site_id) for site_id in ids if site_id << 1 | 1 not in fixed})
            for pattern in patterns[:1] if as_zero == as_one else patterns:
                counts.append((as_one & pattern | as_zero & ~pattern).bit_count())
        return min(counts)


def strength_of(
    build: Build, marked: MarkedCopy, digests: ReleaseDigests, enrolment: Enrolment
) -> Strength:
    threshold, ledgers = build.options.threshold, JoinedLedgers([enrolment.ledger], enrolment.key)
    counted = _CountedSites(digests, ledgers, enrolment.people)
    group, _ = seal(marked.payload.w, enrolment.key)
    # `trace` pays for each recipient that it tries, and for each release of theirs.
    known = ledgers.entries.keys() & enrolment.people.keys()
    this = {digests.sha256()}
    releases = max((len(ledgers.releases_of(w) | this) for w in known), default=1)

    def names_recipient(graphs: int, sites: int) -> bool:
        pieces = min(graphs, PIECE_COUNT)
        if pieces >= group.needed and threshold.mark_bits <= BLIND_BITS:
            return True
        bits = combined_bits(match_bits(pieces, [pieces], group), max(0, sites - log2(releases)))
        return bits - log2(enrolment.recipients) >= threshold.mark_bits

    # A bound rests on `group.needed` pieces at most, and any more only add sets to choose from.
    graphs_needed = None
    if names_recipient(max(len(marked.graphs), group.needed), 0):
        graphs_needed = next(n for n in range(1, PIECE_COUNT + 1) if names_recipient(n, 0))

    graphs = Counter(placement.module for placement in marked.graphs)
    # An id does not count where the files hold it fixed as well.
    alone = []
    for name, module in marked.sites.items():
        ids = module.set_ids - {site_id for site_id, _ in module.fixed}
        if names_recipient(graphs[build.release.shipped_name(name)], counted.fewest(ids)):
            alone.append(name)
    sites = counted.fewest(marked.site_ids - counted.doubled)
    sites_needed = threshold.sites_needed(enrolment.recipients)
    lines_needed = None
    if sites >= sites_needed:
        sources = [name for name in build.shipping.markable if name.endswith(".py")]
        lines = sum(build.release.read_module(name).count(b"\n") for name in sources)
        lines_needed = int(float(f"{lines * sites_needed / sites:.2g}"))
    python = "{}.{}".format(*sys.version_info) if build.shipping.compiled else None
    return Strength(
        graphs=len(marked.graphs),
        graphs_needed=graphs_needed,
        sites=sites,
        sites_needed=sites_needed,
        modules=len(build.shipping.modules),
        modules_alone=len(alone),
        lines_needed=lines_needed,
        python=python,
        is_traceable=bool(alone) or names_recipient(len(marked.graphs), sites),
    )


def remarks(build: Build, marked: MarkedCopy, strength: Strength) -> Iterator[str]:
    has, needs = strength.sites, strength.sites_needed
    if not strength.is_traceable:
        yield (
            "even a whole copy may not be traced at this --max-error; allow a higher one, or "
            "mark more modules"
        )
    if has < needs <= count_sites(marked):
        yield (
            f"only {has} of the {count_sites(marked)} sites count, and it takes {needs}: this "
            "release or another in the ledger ships the rest to everybody, so a leak of source "
            "cannot be traced; mark more modules"
        )
    elif build.encoded and has < needs:
        yield Remark(
            f"the program is too small for the branch mark ({has} sites; it takes {needs}), "
            "so a decompiled copy cannot be traced"
        )
    elif not build.plans and has < needs + _SPARE_SITES:
        yield (
            f"these copies have only {has} sites, and it takes {needs} now; each doubling of "
            "the recipients or releases that `trace` tries takes one more, so give them a "
            "ledger of their own, or let some modules be compiled and carry graphs"
        )


def count_sites(marked: MarkedCopy) -> int:
    return len(set(map(slot, marked.site_ids)))


def refuse_too_few_sites(build: Build, marked: MarkedCopy, recipients: int) -> None:
    """Refuse a copy that has no graphs, unless its sites can name one of `recipients`."""
    has, needed = count_sites(marked), build.options.threshold.sites_needed(recipients)
    if not build.plans and has < needed:
        raise InputError(
            f"{build.release.path}: too small to be traced by its branches alone, with "
            f"{count(has, 'site')} where {needed} are needed; mark more modules, let some be "
            "compiled and carry graphs, or accept a higher risk with --max-error"
        )


def read_back(build: Build, marked: MarkedCopy) -> score.BranchEvidence:
    """Search the richest modules as one would a leak, and return the whole mark's worth."""
    assert build.key
    ids: set[int] = set()
    fixed: set[tuple[int, bool]] = set()
    modules: list[Bytecode | Source] = []
    for name in sorted(marked.sites, key=lambda name: -len(marked.sites[name].set_ids)):
        if len(ids) < _SAMPLED_SITES and marked.sites[name].set_ids:
            ids |= marked.sites[name].set_ids
            fixed |= marked.sites[name].fixed
            kind = Bytecode if name in build.release.compiled else Source
            modules.append(kind(build.release.shipped_name(name), marked.modules[name]))
    evidence = Evidence(scan_found(modules, Wanted(graphs=False, sites=True)), build.key)
    counts = evidence.sites.counts_for([Selection(frozenset(ids), frozenset(fixed))])
    sample = evidence.mark(marked.payload.w, counts._replace(files=[])).branches
    countable = ids - {site_id for site_id, _ in fixed}
    if sample.agreeing < sample.sites or sample.sites < len(countable) // 2:
        raise not_read_back(build)
    sites = count_sites(marked)
    return replace(sample, sites=sites, agreeing=sites, evidence_bits=float(sites), place="")


def warnings_on_verify(build: Build, marked: MarkedCopy) -> Iterator[str]:
    """`verify` has no ledger to tell it which sites were set, so the others water its evidence."""
    pattern, threshold = marked.payload.pattern, build.options.threshold
    variants = {
        name: [*((each, bit_of(pattern, each)) for each in sites.set_ids), *sites.fixed]
        for name, sites in marked.sites.items()
    }
    places = count_places(variants, Selection(), threshold)
    bits = score.strongest(Counts(places, [], len(places)), pattern).bits
    if bits < threshold.branch_bits <= count_sites(marked):
        yield (
            f"`pywm verify` will find only about {bits:.0f} of the {threshold.branch_bits:.0f} bits that "
            "the branch mark needs alone; use `pywm stamp`, whose ledger lets `trace` find all"
        )
