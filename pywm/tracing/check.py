"""`pywm.check`."""

from dataclasses import dataclass, field, replace
from math import log2
from pathlib import Path

from pywm.base.arguments import Paths, Progress, StrPath, quiet
from pywm.base.threshold import DEFAULT_MAX_ERROR, Threshold
from pywm.carriers.branches.bits import slot
from pywm.carriers.branches.count import FoundSites
from pywm.carriers.branches.score import BranchEvidence
from pywm.carriers.protocol import Wanted
from pywm.containers.unpacking import Commit
from pywm.tracing.proofs.checkpoints import OpenSites
from pywm.tracing.proofs.making import score_proof
from pywm.tracing.proofs.proof_file import Proof, read_proof
from pywm.watermark.evidence import Mark, first_commit
from pywm.watermark.scan import Scan, scan


@dataclass(frozen=True)
class Check:
    mark: Mark
    """The mark in the proof, with whatever evidence there is, which may be none."""
    scan: Scan
    proof: Proof
    checkpoint: str | None
    """The digest of a checkpoint that holds the record. Without one, the proof is undated."""
    copies: int
    """How many records that checkpoint holds."""
    timestamp: str | None
    """When the record existed at the latest, in ISO 8601, if a token verified under the root."""
    authority: str | None
    max_error: float = DEFAULT_MAX_ERROR
    first_commit: Commit | None = None
    control: BranchEvidence = field(default_factory=BranchEvidence)
    """The result over all sites in the files, since the vendor chose those that count."""
    control_marked: int = 0
    """How many of the control's sites carry the mark, according to the proof."""

    @property
    def control_expected(self) -> int:
        """About how many of the control's sites agree in an untouched copy.

        All the marked sites agree, and so do half of the others, by chance.
        """
        return (self.control.sites + self.control_marked) // 2

    @property
    def recipient(self) -> str:
        return self.proof.record.recipient

    @property
    def matched(self) -> bool:
        return self.mark.evidence_bits >= Threshold(self.max_error).mark_bits

    @property
    def bits_among_all(self) -> float:
        """The evidence, allowing for the vendor's choice among all the checkpoint's records."""
        return max(0.0, self.mark.evidence_bits - log2(max(1, self.copies)))

    def __bool__(self) -> bool:
        return self.matched


def check(
    proof: StrPath,
    paths: Paths,
    *,
    tsa_root: StrPath | None = None,
    max_error: float = DEFAULT_MAX_ERROR,
    jobs: int = 1,
    progress: Progress = quiet,
) -> Check:
    """Test whether `paths` carry the mark in a proof from `trace`. This takes no key or ledger.

    `tsa_root` is a PEM file with the root certificate of a timestamp authority that you trust.
    """
    threshold, opened = Threshold(max_error), read_proof(Path(proof))
    cited = opened.checkpoints[0] if opened.checkpoints else None
    time = authority = None
    if tsa_root:
        from pywm.tracing.proofs import timestamps

        if dated := timestamps.earliest_trusted(opened.checkpoints, tsa_root):
            cited, (time, authority) = dated

    found = scan(paths, Wanted(sites=True), jobs, progress)
    sites = FoundSites(found.sites, opened.mark.site_key, threshold)
    mark = score_proof(opened, found, sites)
    unselected = replace(opened, sites=OpenSites(None), left_out_sites=frozenset())
    control = score_proof(unselected, found, sites)
    marked_ids = sites.ids if opened.sites.ids is None else sites.ids & opened.sites.ids
    marked = len(set(map(slot, marked_ids)) & {slot(site.id) for site in control.weighed})
    commit = None
    if mark.evidence_bits >= threshold.mark_bits:
        commit = first_commit(mark, found, sites, int.from_bytes(opened.mark.pattern))
    digest, copies = (cited.digest, cited.size) if cited else (None, 0)
    return Check(
        mark=mark,
        scan=found,
        proof=opened,
        checkpoint=digest,
        copies=copies,
        timestamp=time,
        authority=authority,
        max_error=max_error,
        first_commit=commit,
        control=control.branches,
        control_marked=marked,
    )
