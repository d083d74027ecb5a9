"""`make_proof` builds a proof for `trace`, and `score_proof` scores files against a proof.

`trace` scores each proof as `check` will, so that it can warn if the two will disagree.
"""

from collections import defaultdict
from collections.abc import Set
from dataclasses import replace
from itertools import chain, islice, zip_longest

from pywm.base.threshold import Threshold
from pywm.carriers.branches.bits import Bits, bit_of
from pywm.carriers.branches.count import FoundSites, Selection
from pywm.carriers.pieces import Group, match_bits
from pywm.tracing.joined_ledgers import Delivery, JoinedLedgers
from pywm.tracing.ledger.records import W_BITS, Checkpoint, Contents, Copy
from pywm.tracing.proofs import merkle
from pywm.tracing.proofs.checkpoints import (
    digest_of_leaves,
    leaves_of,
    open_mark,
    open_sites,
    records_of,
)
from pywm.tracing.proofs.proof_file import MOST_CHECKPOINTS, Inclusion, Proof
from pywm.tracing.sharing import releases_that_share
from pywm.tracing.suspects import Identification, Suspect
from pywm.watermark.evidence import Mark, score_mark
from pywm.watermark.scan import Scan

_NEVER = "never"
"""Stands for the time of a checkpoint where a copy has none. It sorts after every real time."""


def make_proof(
    suspect: Suspect,
    identified: Identification,
    ledgers: JoinedLedgers,
    found: Scan,
    threshold: Threshold,
) -> tuple[Proof, Mark] | None:
    """Return a proof against `suspect`, and the mark that `check` will find with it in the leak.

    A proof discloses the record of one copy, but several of the suspect's copies may fit the leak.
    The copy is chosen by these preferences, in order:

    1. Its proof passes.
    2. All its sites agree with the leak. A copy in another form has other sites, and some disagree.
    3. It has the earliest checkpoint.

    Return None if no copy has a record that can be trusted.
    """
    edited = {name for name, release in ledgers.releases.items() if release.is_edited}
    copies = [c for c in suspect.copies or suspect.entry.copies if c.release_sha256 not in edited]
    if not copies:
        return None
    sites = FoundSites(found.sites, Bits(ledgers.key).id_key, threshold)
    earliest_first = sorted(copies, key=lambda copy: (_first_covered(copy, ledgers), copy.time))
    tried = []
    for copy in earliest_first:
        proof = _undated_proof(suspect, copy, identified, ledgers, sites)
        checked = score_proof(proof, found, sites)
        passes = checked.evidence_bits >= threshold.mark_bits
        all_agree = 0 < checked.branches.agreeing == checked.branches.sites
        tried.append(((passes, passes and all_agree), copy, proof, checked))
        if passes and all_agree:
            break
    _, copy, proof, checked = max(tried, key=lambda item: item[0])
    return replace(proof, checkpoints=_inclusions(copy, ledgers)), checked


def _undated_proof(
    suspect: Suspect,
    copy: Copy,
    identified: Identification,
    ledgers: JoinedLedgers,
    found: FoundSites,
) -> Proof:
    """Return the proof for one of the suspect's copies, still without checkpoints."""
    entry = suspect.entry
    (record,) = records_of([Delivery(entry, copy)], ledgers)
    sites = open_sites(copy, ledgers)
    ids = found.ids if sites.ids is None else sites.ids

    # The proof may be tried on other files than this leak, and must obey the rule for shared
    # evidence there too. So it leaves out every id that some release may ship fixed. It keeps
    # such an id only if the id counted in this leak, and is not fixed in this recipient's variant.
    mark, others = open_mark(entry.w, ledgers.key), releases_that_share(entry.w, identified.every)
    # Any id may be fixed in a release whose row does not say, or whose key gives other ids.
    maybe_fixed: Set[int] = ids
    if all(release.key is ledgers.key and release.knows_fixed for release in others):
        maybe_fixed = {variant >> 1 for release in others for variant in release.fixed}
    pattern, fixed = int.from_bytes(mark.pattern), identified.fixed[entry.w].variants
    scored = (site.id for site in suspect.mark.weighed)
    counted = {site_id for site_id in scored if (site_id, bit_of(pattern, site_id)) not in fixed}
    pieces = [release.fixed_pieces_among(set(mark.pieces)) for release in others]
    return Proof(
        record=record,
        mark=mark,
        sites=sites,
        left_out_sites=frozenset((ids & maybe_fixed) - counted),
        left_out_pieces=frozenset[int]().union(*pieces),
        is_passed_on=bool(suspect.passed_on_to),
        checkpoints=(),
    )


def _first_covered(copy: Copy, ledgers: JoinedLedgers) -> str:
    """Return the time of the earliest checkpoint that covers `copy`."""
    return min((found.time for found in ledgers.checkpoints_of([copy])), default=_NEVER)


def _inclusions(copy: Copy, ledgers: JoinedLedgers) -> tuple[Inclusion, ...]:
    """Return the paths from a copy's record to the checkpoints that its proof cites.

    These are the earliest checkpoint, and then checkpoints with a timestamp. The authorities take
    turns, since a checker may trust only some of them.
    """
    rows = [(row, ledger) for ledger in ledgers.ledgers for row in ledger.checkpoints_of([copy])]
    rows.sort(key=lambda pair: pair[0].time)
    # If an earlier checkpoint was edited, its leaves are missing, and a row gives no inclusion.
    first = next(filter(None, (_inclusion(copy, *pair) for pair in rows)), None)
    by_authority = defaultdict(list)
    for row, ledger in rows:
        if row.token:
            by_authority[row.authority].append((row, ledger))
    in_turn = chain.from_iterable(zip_longest(*by_authority.values()))
    found = (_inclusion(copy, *pair) for pair in in_turn if pair)
    dated = tuple(dict.fromkeys(islice(filter(None, found), MOST_CHECKPOINTS - 1)))
    return (first, *dated) if first and not (dated and dated[0].digest == first.digest) else dated


def _inclusion(copy: Copy, checkpoint: Checkpoint, ledger: Contents) -> Inclusion | None:
    """Return the path from a copy's record to a checkpoint, or None if leaves are missing."""
    leaves = leaves_of(checkpoint.digest, ledger)
    if copy.tag not in leaves or digest_of_leaves(leaves) != checkpoint.digest:
        return None
    index = list(leaves).index(copy.tag)
    path = merkle.path(list(leaves.values()), index)
    return Inclusion(checkpoint.digest, len(leaves), index, tuple(path), checkpoint.token)


def score_proof(proof: Proof, found: Scan, sites: FoundSites) -> Mark:
    """Return the proof's mark, with the evidence for it in the scan `found`.

    No checkpoint commits to the proof's lists of what to leave out, so a vendor could pick them to
    drop the sites that disagree. The files are therefore scored with and without the lists, and the
    weaker result counts.
    """
    whole = _score(proof, found, sites, frozenset(), frozenset())
    if not (proof.left_out_sites or proof.left_out_pieces):
        return whole
    rest = _score(proof, found, sites, proof.left_out_sites, proof.left_out_pieces)
    return min(rest, whole, key=lambda mark: mark.evidence_bits)


def _score(
    proof: Proof, found: Scan, sites: FoundSites, without_ids: Set[int], without_pieces: Set[int]
) -> Mark:
    """Score the proof's mark without the given sites and pieces."""
    numbers = {piece.number for piece in found.pieces}
    matching = numbers.intersection(proof.mark.pieces) - without_pieces
    pieces = tuple(piece for piece in found.pieces if piece.number in matching)
    graph_bits = match_bits(len(matching), [len(numbers)], Group(W_BITS, label=0))

    ids = sites.ids if proof.sites.ids is None else proof.sites.ids
    selection = Selection(frozenset(ids - without_ids), doubled=proof.sites.doubled)
    counts = sites.counts_for([selection])
    pattern = int.from_bytes(proof.mark.pattern)
    return score_mark(int(proof.record.w), pieces, graph_bits, sites, counts, pattern)
