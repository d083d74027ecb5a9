"""`pywm.check` tests files for the mark in a proof, and needs no key or ledger to do so."""

from dataclasses import dataclass, field, replace
from math import log2
from pathlib import Path

from pywm.base.arguments import Paths, Progress, StrPath, quiet
from pywm.base.threshold import DEFAULT_MAX_ERROR, Threshold
from pywm.carriers.branches.bits import slot
from pywm.carriers.branches.count import FoundSites
from pywm.carriers.branches.score import BranchEvidence
from pywm.carriers.protocol import ScanOptions
from pywm.containers.unpacking import Commit
from pywm.tracing.proofs.checkpoints import OpenSites
from pywm.tracing.proofs.making import score_proof
from pywm.tracing.proofs.proof_file import Proof, read_proof
from pywm.watermark.evidence import Mark, first_commit
from pywm.watermark.scan import Scan, scan


@dataclass(frozen=True)
class Check:
    """A `Check` is the result of `check`. It is true if the files carry the proof's mark.

    Attributes:
        mark: The proof's mark, with the evidence for it in the files. There may be none.
        scan: What the search read and found, and what it could not read.
        proof: The proof, as it was read.
        checkpoint: The digest of a checkpoint that covers the proof's record, in hexadecimal.
            Compare it with the digest that the vendor published. If it is None, the proof is
            undated, and the vendor could have made it up to fit the files.
        copies: The number of records in that checkpoint, or 0 if there is no checkpoint.
        timestamp: The time by which the record existed, in ISO 8601. It is None unless a timestamp
            in the proof verified under `tsa_root`.
        authority: The name of the authority that signed the timestamp, or None.
        max_error: The chance of a false match that this run allowed.
        first_commit: The commit in which the mark first appears, if it was found in the history of
            a git repository.
        control: The score over all the sites in the files. `mark` counts only the sites that the
            vendor listed, so this is a check that the list was not picked to fit.
        control_marked: How many of the control's sites carry the mark, according to the proof.
    """

    mark: Mark
    scan: Scan
    proof: Proof
    checkpoint: str | None
    copies: int
    timestamp: str | None
    authority: str | None
    max_error: float = DEFAULT_MAX_ERROR
    first_commit: Commit | None = None
    control: BranchEvidence = field(default_factory=BranchEvidence)
    control_marked: int = 0

    @property
    def control_expected(self) -> int:
        """About how many of the control's sites agree in an untouched copy.

        All the marked sites agree, and so do half of the others, by chance.
        """
        return (self.control.sites + self.control_marked) // 2

    @property
    def recipient(self) -> str:
        """The name that the proof's recipient had when the copy was made."""
        return self.proof.record.recipient

    @property
    def matched(self) -> bool:
        """True if the evidence reaches the threshold that `max_error` sets."""
        return self.mark.evidence_bits >= Threshold(self.max_error).mark_bits

    @property
    def bits_among_all(self) -> float:
        """The evidence in bits, allowing that the vendor could have tried every record.

        For example, a checkpoint of 1,024 records takes 10 bits off.
        """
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
    """Test whether files carry the mark in a proof from `trace`. This takes no key or ledger.

    Args:
        proof: The proof's file.
        paths: The files to test, as one path or several. They can be anything that `trace` takes.
        tsa_root: A PEM file with the root certificate of a timestamp authority that you trust.
            Without it, the proof's timestamps are ignored.
        max_error: The highest chance of a false match to accept, at most 1e-3. The default is
            2**-40, about one in a trillion.
        jobs: How many cores to use.
        progress: Called with the name of a stage, the amount done, and the total or None.

    Returns:
        Whether the files carry the mark, how strong the evidence is, and what dates the proof.

    Raises:
        UsageError: An argument is wrong, or `tsa_root` is given and the extra `pywm[timestamps]` is
            not installed.
        InputError: The proof is damaged or was changed, a file cannot be read, or `paths` hold no
            Python.
        TimestampError: The proof has timestamps, and none of them verifies under `tsa_root`.
    """
    threshold, opened = Threshold(max_error), read_proof(Path(proof))
    cited = opened.checkpoints[0] if opened.checkpoints else None
    time = authority = None
    if tsa_root:
        from pywm.tracing.proofs import timestamps

        if dated := timestamps.earliest_trusted(opened.checkpoints, tsa_root):
            cited, (time, authority) = dated

    found = scan(paths, ScanOptions(sites=True), jobs, progress)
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
