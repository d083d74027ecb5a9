"""The sentences that explain a result, shared by the command line and the report.

Several functions take `with_names`. It is true on the command line, which the vendor reads. It is
false in a report, which goes to outsiders and so only counts the vendor's other customers.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence

from pywm.base.text import count, listed
from pywm.base.threshold import Threshold
from pywm.carriers.branches.score import Example
from pywm.carriers.protocol import Piece
from pywm.containers.unpacking import Commit
from pywm.tracing.check import Check
from pywm.tracing.ledger.records import Checkpoint
from pywm.tracing.recognition import unread_pieces
from pywm.tracing.suspects import ProductVersion, Shared, Suspect
from pywm.tracing.trace import Tracing

WHAT_IS_FIXED = (
    "A checkpoint covers the name, mark, release and sites in the vendor's records. It shows that "
    "the records have not changed since it was made. It does not show that they were true."
)
ASSUMPTION = (
    "The stated chance assumes an honest record. A dishonest vendor could pick a mark or a list of "
    "sites that fits other files. To test for that, check the unmarked original and another "
    "recipient's copy. Neither should match."
)
NOT_PROVED = (
    "A match shows whose copy the code came from. It does not show who passed the code on. The "
    "vendor made that copy, and could have leaked it."
)
FORMS = {"bytecode": "bytecode", "source": "source", "mixed": "bytecode and source"}
"""The words for each form in which a copy can ship."""
LEAST_BITS = 4
"""The least evidence that is quoted. Less would be rounded to a chance of "1 in 1"."""
_UNDATED = "No checkpoint holds this record, so it is undated, and all of it is the vendor's word."
_ENDINGS = {
    "<return>": "returns",
    "<raise>": "raises an error",
    "<for>": "goes round a loop",
    "<if>": "makes another test",
    "<more>": "goes on",
}
"""The words for each token that can end an opening, in the description of a site."""


def about(suspect: Suspect, named: Collection[str], *, with_names: bool = True) -> list[str]:
    """Return the sentences about a suspect's release, name, resales and first commit.

    `named` holds the names of all the suspects in the same search.
    """
    resale = _resale(suspect, named, with_names)
    return [_release(suspect), *_naming(suspect), *resale, *first_seen(suspect.first_commit)]


def _release(suspect: Suspect) -> str:
    """Return the sentence that says which release the files came from."""
    names = _titles(suspect.releases)
    if not names:
        return "pywm cannot tell which release these files came from."
    if suspect.is_exact:
        return f"The input is the recorded copy of {' and '.join(names)}, byte for byte."
    if suspect.is_ambiguous:
        return f"pywm cannot tell the release: the files fit {' and '.join(names)} equally well."
    return f"The files fit the release {' and '.join(names)}."


def _naming(suspect: Suspect) -> Iterator[str]:
    """Yield a warning for each reason to distrust the name that the ledger has for a suspect."""
    entry = suspect.entry
    stamped = [copy.made_for for copy in suspect.copies or entry.copies] or [entry.enrolled_as]
    if names := sorted(set(stamped) - {"", entry.recipient}):
        yield (
            f"Stamped as {' and '.join(map(_quoted, names))}, which is the name in a proof. "
            "The recipient was renamed later. Anybody who can write to the ledger can do that."
        )
    if not entry.enrolled_as:
        yield "The ledger is unauthenticated, so any name in it could be forged."


def first_seen(commit: Commit | None) -> Iterator[str]:
    """Yield the sentence on the git commit in which a mark first appears, if there is a commit."""
    if commit:
        yield f"The mark first appears in commit {commit.id} of {commit.date}, in {commit.path}."


def shared(evidence: Shared, *, with_names: bool) -> str:
    """Return the sentence on evidence that was left out because other recipients have it too."""
    files = listed(evidence.files, 3, ", ")
    if not evidence.releases:
        return (
            f"The evidence in {files} counts against nobody: a release that may carry it too was "
            "edited or deleted in the ledger."
        )
    return (
        f"Some evidence in {files} counts against nobody, because it is shared: "
        f"{' and '.join(_titles(evidence.releases))} carries it too, and "
        f"{_recipients(evidence.holders, with_names)} got that release."
    )


def why_nobody(found: Tracing, *, with_names: bool) -> str:
    """Return the sentence that says why `trace` named nobody.

    The sentence claims nothing about files that could not be read.
    """
    known = found.recognised
    these = "These files" if found.scan.complete else "The files that could be read"
    titles = " or ".join(_titles(known.releases)) if known else ""
    if found.finding == "shared":
        return f"{these} hold only evidence that somebody else's copy would show too."
    if found.finding == "unknown-mark":
        return "These files carry a valid mark, but it belongs to nobody in the given ledgers" + (
            ", unless their row was edited." if found.has_edits else "; add your other ledgers."
        )
    if found.finding == "unmarked" and found.scan.blanks:
        what = f"a build of {titles}" if titles else "a build"
        return f"{these} are {what} that was prepared and never stamped, and so nobody's copy."
    if found.has_edits:
        return (
            "No trusted row matches, but some were edited or deleted; restore them and trace again."
        )
    if unread := unread_pieces(found.scan, found.nearest_bits):
        return (
            f"{these} hold {pieces(unread)}, intact, from which no given key reads a mark. They "
            "may be a copy that was stamped with another key or ledger, or be too small. "
            "Trace again with all your other keys and ledgers."
        )
    if found.finding == "unrelated":
        return "These files are not the code of any release in the ledger."
    if not known and not found.scan.complete:
        return f"{these} name nobody, but the rest may be the code of a release."
    if known and not (known.has_branch_mark or found.scan.modules or found.scan.binaries):
        return (
            f"{these} are source of {titles}, which has no branch mark, so they cannot name "
            f"anybody; {_recipients(known.holders, with_names)} got that release."
        )
    if known and found.finding == "unmarked":
        return (
            f"{these} are {titles} with no mark from the given ledgers. They may be the original, "
            "or a copy whose mark was removed, or a copy made with another key or ledger. "
            f"{_recipients(known.holders, with_names)} got that release."
        )
    is_source = not (found.scan.modules or found.scan.binaries or found.scan.constants)
    if known and is_source and known.most_sites < found.sites_needed:
        return (
            f"{these} are source of {titles}, which has only {count(known.most_sites, 'site')} in "
            f"all. About {found.sites_needed} are needed to name anybody, so more of its source "
            f"would not be enough; {_recipients(known.holders, with_names)} got that release."
        )
    descriptions = {site.description for file in found.scan.sites.values() for site in file}
    sites = known.sites if known else len(descriptions)
    of_what = f" of {titles}" if titles else ""
    if sites >= found.sites_needed:
        return f"There is too little of a mark left in these files{of_what} to name anybody."
    return (
        f"There is too little{of_what} here to name anybody: {count(sites, 'site')}, and about "
        f"{found.sites_needed} are needed."
    )


def basis(checked: Check) -> Iterator[str]:
    """Yield the sentences that say what the verdict of `check` rests on."""
    proof, control = checked.proof, checked.control
    (title,) = _titles([ProductVersion(proof.record.product, proof.record.version)])
    yield (
        f"This proof identifies the recipient {_quoted(checked.recipient)}, but not a release. It "
        f"holds the record of {title}, but a recipient has the same mark in every release."
    )
    yield f"{WHAT_IS_FIXED} {_dating(checked)}"
    resale = "other recipients' copies were made from this one, and would show the same evidence"
    claims = resale if proof.is_passed_on else "this copy was not passed on to other recipients"
    if proof.left_out_sites or proof.left_out_pieces:
        claims += (
            f"; and that {count(len(proof.left_out_sites), 'site')} and "
            f"{count(len(proof.left_out_pieces), 'piece')} must not count, because they are the "
            "same in every copy of some release"
        )
    yield f"The proof states that {claims}. For this there is only the vendor's word."
    yield ASSUMPTION
    if not control.files and control.sites < Threshold(checked.max_error).branch_bits:
        yield f"These files have too few sites for a control: only {control.sites:,}."
    else:
        where = "the files that agree best" if control.place or control.files else "these files"
        if control.place:
            where += f" ({place(control.place)})"
        bits = int(control.evidence_bits)
        chance = f"a chance of at most 2^-{bits}" if bits >= LEAST_BITS else "as by chance"
        yield (
            f"The control counts all sites in {where}, even those that the vendor did not list: "
            f"{control.agreeing:,} of {control.sites:,} agree, {chance}. "
            f"The proof says that {checked.control_marked:,} of these sites carry the mark. The "
            "others agree half the time. So an untouched copy should give about "
            f"{checked.control_expected:,}, and code without this mark about "
            f"{control.sites // 2:,}."
        )


def place(name: str) -> str:
    """Return the name of a place for a reader.

    A place that ends in a dot holds all the files whose names start so, and is shown as "app-1.*".
    """
    return f"{name}*" if name.endswith(".") else name


def _dating(checked: Check) -> str:
    """Return the sentence that says whether a checkpoint or a timestamp dates a proof's record."""
    if not checked.checkpoint:
        return _UNDATED
    if checked.timestamp:
        date = f"timestamped {checked.timestamp} by {_quoted(checked.authority or '')}"
    elif any(checkpoint.token for checkpoint in checked.proof.checkpoints):
        date = "undated so far: its timestamp is unverified without --tsa-root"
    else:
        date = "undated so far: it has no timestamp, so look for where the vendor published it"
    return f"This record is in the checkpoint {checked.checkpoint}, {date}."


def recorded_dates(suspect: Suspect) -> Iterator[str]:
    """Yield a sentence for the earliest checkpoint of a suspect's record under each authority.

    `trace` has no root certificate with which to verify a timestamp, so the sentences only repeat
    what the ledger says.
    """
    earliest: dict[str, Checkpoint] = {}
    for checkpoint in suspect.checkpoints:
        earliest.setdefault(checkpoint.authority, checkpoint)
    for digest, time, authority, token, *_ in earliest.values():
        clock = "by the vendor's own clock; ask where that digest was published"
        if token:
            clock = f"by a timestamp from {_quoted(authority)}, an authority unverified here"
        yield f"This record is in the checkpoint {digest}, of {time} {clock}."
    if not earliest:
        yield _UNDATED


def _resale(suspect: Suspect, named: Collection[str], with_names: bool) -> Iterator[str]:
    """Yield the sentences on a resold copy, which carries the marks of all its recipients."""

    def who(names: Sequence[str]) -> str:
        return _recipients(names, with_names or set(names) <= set(named))

    name = suspect.entry.recipient
    if suspect.made_from:
        yield f"The copy for {name} was made from the copy for {who(suspect.made_from)}."
    if found := [later for later in suspect.passed_on_to if later in named]:
        yield (
            f"{name} is an earlier recipient, whose mark is also in the copy for {who(found)}. "
            f"It is no sign that {name} passed these files on."
        )
    elif suspect.passed_on_to:
        doubt = "The files may be one of those, with the later mark removed."
        if suspect.is_exact:
            # A later stamp only adds to the earlier copy, so nothing rules out an exact reversal.
            doubt = (
                "The input is none of those, but one of them could be turned back into these very "
                "bytes by undoing the later stamp exactly."
            )
        yield (
            f"Copies for {who(suspect.passed_on_to)} were made from the copy for {name}, and carry "
            f"this mark too. {doubt}"
        )


def pieces(found: Sequence[Piece]) -> str:
    """Return a count of pieces by their kind, such as "40 graphs and 280 strings"."""
    kinds = Counter("string" if piece.form == "string" else "graph" for piece in found)
    return " and ".join(count(kinds[kind], kind) for kind in sorted(kinds))


def site(example: Example) -> str:
    """Return a sentence that tells a lay reader which variant of a site was found.

    A site with the description "close | read write" and the bit 1 gives: Of two alternatives, the
    one that uses "read" and then "write" comes before the one that uses "close".
    """
    if example.kind == "operands":
        test, value = ("is", "None") if example.description.startswith("is") else ("==", "'text'")
        first, last = f"{value} {test} x", f"x {test} {value}"
        side, found = ("before", first) if example.bit else ("after", last)
        return f"A test has its fixed value {side} the thing tested, as in {_quoted(found)}."
    # An opening in parentheses is a further test. Its own " | " must not split the description.
    sides = re.sub(r"\([^)]*\)", "<if>", example.description).split(" | ")
    first, second = map(_alternative, sides[::-1] if example.bit else sides)
    return f"Of two alternatives, the one that {first} comes before the one that {second}."


def _alternative(opening: str) -> str:
    """Return a phrase for how one arm of a branch starts, such as "returns".

    `opening` is the half of a site's description that stands for this arm.
    """
    names = [_quoted(word) for word in dict.fromkeys(opening.split()) if word not in _ENDINGS]
    return f"uses {' and then '.join(names)}" if names else _ENDINGS.get(opening, "goes on")


def _quoted(text: str) -> str:
    """Put `text` in straight quotes. Curly quotes could be garbled in a pipe that is not UTF-8."""
    return f'"{text}"'


def _titles(releases: Iterable[ProductVersion]) -> list[str]:
    """Return the title of each release, such as app 1.0.

    A name without a version is quoted, or it would read as a word of the sentence around it.
    """
    return [f"{name} {version}" if version else _quoted(name) for name, version in releases]


def _recipients(names: Sequence[str], with_names: bool) -> str:
    """Return a list of the names or, unless `with_names`, a count such as "3 recipients"."""
    if not with_names:
        return count(len(names), "recipient")
    # A name can have a comma of its own, as in "Example, Inc.".
    return listed([_quoted(name) if "," in name else name for name in names], 10, ", ")
