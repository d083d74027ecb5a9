"""`pywm.trace` names the recipients whose copies a leak came from.

`trace` reads the ledgers and searches the leak once. `suspects.py` then decides who is named. If
nobody is, `recognition.py` says why.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from pywm.base.arguments import Paths, Progress, StrPath, as_key, as_paths, quiet
from pywm.base.errors import UsageError
from pywm.base.key import Key
from pywm.base.staging import refuse_to_replace_input, write_file
from pywm.base.text import Remark, reworded
from pywm.base.threshold import DEFAULT_MAX_ERROR, Threshold
from pywm.carriers.protocol import ScanOptions
from pywm.tracing.joined_ledgers import JoinedLedgers
from pywm.tracing.ledger.records import Contents
from pywm.tracing.ledger.store import Ledger, wrong_key
from pywm.tracing.proofs.making import make_proof
from pywm.tracing.proofs.proof_file import Proof, as_json
from pywm.tracing.recognition import Finding, Recognised, conclude
from pywm.tracing.suspects import Identification, Shared, Suspect
from pywm.watermark.evidence import Mark
from pywm.watermark.scan import Scan, scan
from pywm.watermark.secrets import refuse_to_replace_secret


@dataclass(frozen=True)
class Tracing:
    """A `Tracing` is the result of `trace`. It is true if a recipient was named.

    Attributes:
        suspects: The recipients who were named. A recipient whose copy is the leak, byte for byte,
            comes first. The buyer of a resold copy comes before its reseller. The rest are in the
            order of their evidence, the strongest first.
        unknown_marks: The marks that were made with a ledger's key, but for nobody in the ledgers.
        recipients_tried: The number of recipients in all the ledgers.
        scan: What the search read and found, and what it could not read.
        ledgers: The path of each ledger that was used, with the fingerprint of its key.
        finding: The outcome in a word:
            - "named": There are suspects.
            - "shared": A recipient's mark was found, but other people's copies carry it too.
            - "unknown-mark": A valid mark was found, but it belongs to nobody in the ledgers.
            - "too-little": The leak is too small or too damaged to tell, was not all read, or holds
              pieces that no given key reads.
            - "unmarked": The code is the vendor's, but has no mark from the given ledgers.
            - "unrelated": The code is not part of any recorded release.
        shared: The marks that were found but name nobody, because a release ships their evidence to
            all its recipients.
        recognised: The recorded releases that the leak is a part of, or None. They are looked for
            only if no mark was found.
        sites_needed: About how many sites it takes to name one of `recipients_tried`.
        max_error: The chance of a false claim that this run allowed.
        notes: Warnings about the ledgers and the proof.
        has_edits: True if rows of a ledger were edited or deleted without the key. The notes say
            which rows.
        proof: The path of the proof, or None if none was written.
        nearest_bits: The strongest evidence for any recipient, named or not, in bits.
    """

    suspects: tuple[Suspect, ...]
    unknown_marks: tuple[Mark, ...]
    recipients_tried: int
    scan: Scan
    ledgers: tuple[tuple[Path, str], ...] = ()
    finding: Finding = "unrelated"
    shared: tuple[Shared, ...] = ()
    recognised: Recognised | None = None
    sites_needed: int = 0
    max_error: float = DEFAULT_MAX_ERROR
    notes: tuple[str, ...] = ()
    has_edits: bool = False
    proof: Path | None = None
    nearest_bits: float = 0.0

    @property
    def names(self) -> list[str]:
        """The names of the suspects, in their order and without repeats."""
        return list(dict.fromkeys(suspect.entry.recipient for suspect in self.suspects))

    def __bool__(self) -> bool:
        return bool(self.suspects)


def trace(
    paths: Paths,
    *,
    ledger: Paths,
    key: Key | str | Iterable[Key | str] | None = None,
    max_error: float = DEFAULT_MAX_ERROR,
    proof: StrPath | None = None,
    jobs: int = 1,
    progress: Progress = quiet,
) -> Tracing:
    """Search a leak, and name the recipients whose copies it came from.

    Give all your ledgers. If one recipient's file got into another's release, only the ledger of
    that release can show that the file's mark proves nothing.

    Args:
        paths: The leak, as one path or several. Each is a file, a folder, an archive or a program.
        ledger: One ledger or several. They are only read.
        key: A `Key` or the key's text, or several of them. Each ledger is used with the key that it
            was made with. By default the key comes from PYWM_KEY or PYWM_KEY_FILE.
        max_error: The highest chance of a false claim to accept, at most 1e-3. The default is
            2**-40, about one in a trillion.
        proof: A file to write, with which `check` can confirm the first suspect without the key. It
            is not written if nobody is named.
        jobs: How many cores to use.
        progress: Called with the name of a stage, the amount done, and the total or None.

    Returns:
        The recipients who were named and the evidence against each, or else why nobody was named.

    Raises:
        UsageError: An argument is wrong, there is no key, or `proof` would replace an input, a
            ledger or a key.
        InputError: `paths` cannot be read, or hold no Python.
        LedgerError: A ledger is missing or damaged, or belongs to none of the keys.
        OutputError: The proof could not be written.
    """
    threshold = Threshold(max_error)
    given = [key] if isinstance(key, Key | str | None) else key
    keys = {key.fingerprint: key for key in map(as_key, given)}
    distinct = {Path(path).resolve(): Path(path) for path in as_paths(ledger)}
    if not distinct:
        raise UsageError("no ledger; give at least one")
    paths = as_paths(paths)
    if proof:
        refuse_to_replace_input(Path(proof), "proof", [*map(Path, paths), *distinct])
        refuse_to_replace_secret(Path(proof), keys.values())
    # The ledgers are sorted, so that the order of the arguments decides nothing.
    ledgers = [_read(distinct[resolved], keys) for resolved in sorted(distinct)]
    joined = _joined(ledgers, keys)

    found = scan(paths, ScanOptions(sites=True, traits=True), jobs, progress)
    identified = Identification(found, list(joined.values()), threshold)
    sites_needed = threshold.sites_needed(identified.tried)
    finding, recognised = conclude(found, list(joined.values()), identified, sites_needed)
    notes = [note for contents in ledgers for note in _notes_on(contents, finding)]

    written = None
    if proof and identified.suspects:
        first = identified.suspects[0]
        ledgers_of_key = joined[first.entry.key_fingerprint]
        if made := make_proof(first, identified, ledgers_of_key, found, threshold):
            opened, checked = made
            written = Path(proof)
            write_file(written, as_json(opened))
            for note in _notes_on_proof(opened, checked, first, threshold):
                notes.append(reworded(note, f"{proof}: {note}"))
        else:
            notes.append(
                f"{proof}: not written, since the ledger has no trusted record of this "
                "recipient's copy"
            )
    return Tracing(
        suspects=tuple(identified.suspects),
        unknown_marks=tuple(identified.unknown_marks),
        recipients_tried=identified.tried,
        scan=found,
        ledgers=tuple((contents.path, contents.fingerprint) for contents in ledgers),
        finding=finding,
        shared=tuple(identified.shared),
        recognised=recognised,
        sites_needed=sites_needed,
        max_error=max_error,
        notes=tuple(notes),
        has_edits=any(group.has_edits for group in joined.values()),
        proof=written,
        nearest_bits=identified.nearest_bits,
    )


def _read(path: Path, keys: Mapping[str, Key]) -> Contents:
    """Read a ledger with its own key, which is looked up in `keys` by its fingerprint."""
    with Ledger(path) as ledger:
        fingerprint = ledger.fingerprint
    if fingerprint not in keys:
        raise wrong_key(path, fingerprint)
    with Ledger(path, keys[fingerprint]) as ledger:
        return ledger.read()


def _joined(ledgers: Sequence[Contents], keys: Mapping[str, Key]) -> dict[str, JoinedLedgers]:
    """Join the ledgers that have the same key, and return them by the key's fingerprint."""
    by_key = defaultdict(list)
    for ledger in ledgers:
        by_key[ledger.fingerprint].append(ledger)
    return {name: JoinedLedgers(group, keys[name]) for name, group in by_key.items()}


def _notes_on_proof(
    proof: Proof, checked: Mark, suspect: Suspect, threshold: Threshold
) -> Iterator[str]:
    """Yield what the vendor should know before handing a proof over.

    `checked` is what `check` will find in the leak, which can differ from what `trace` found.
    """
    if not proof.checkpoints:
        yield "undated, since no `pywm ledger checkpoint` covers this copy"
    here, there = suspect.mark.branches, checked.branches
    if checked.evidence_bits < threshold.mark_bits:
        yield (
            "`pywm check` will find too little in these files: it has no key to sort out other "
            "copies among them, and does not count what another's copy would show too"
        )
    elif (here.agreeing, here.sites) != (there.agreeing, there.sites):
        yield Remark(
            f"`pywm check` will find that {there.agreeing:,} of {there.sites:,} sites agree, not "
            f"{here.agreeing:,} of {here.sites:,}, because it picks its sites without the "
            "ledger; it will still find a match"
        )


def _notes_on(ledger: Contents, finding: Finding) -> list[str]:
    """Return the warnings about a ledger that bear on how far the finding can be trusted."""
    notes = ledger.warnings
    if not ledger.is_authenticated:
        notes.append(
            f"{ledger.path}: its rows are unauthenticated, so an edit would not show: it is from "
            "an older pywm, or was stripped to look so. `pywm ledger checkpoint` authenticates them"
        )
    copies = (copy for entry in ledger.entries for copy in entry.copies)
    if finding == "unrelated" and any(copy.release is None for copy in copies):
        notes.append(
            f"{ledger.path}: pywm 1.0 recorded nothing of a release's code, so these files may "
            "still be an unmarked part of one that it stamped"
        )
    return notes
