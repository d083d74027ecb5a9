"""The evidence report, which is one self-contained HTML page.

Start at `render`, which fills in the Jinja template `page.html`.
"""

import platform
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import log10
from pathlib import Path
from typing import NamedTuple

import jinja2
from markupsafe import Markup

import pywm
from pywm.base.folders import sha256
from pywm.base.text import count, printable
from pywm.base.threshold import DEFAULT_THRESHOLD, Threshold
from pywm.carriers.branches.score import ScoredSite
from pywm.carriers.constants import strings
from pywm.carriers.protocol import Piece
from pywm.codec import encode_sip
from pywm.report import agreement, wording
from pywm.report.drawing import as_svg
from pywm.tracing.check import Check
from pywm.tracing.ledger.records import now
from pywm.tracing.suspects import Suspect
from pywm.tracing.trace import Tracing
from pywm.watermark.evidence import Mark
from pywm.watermark.extract import Extraction, Verification

Outcome = Extraction | Verification | Tracing | Check
"""The result of any search that can be reported."""

_SHOWN_STRINGS = 5
"""How many of a mark's strings are shown as samples."""
_MAP_ROWS = 40
"""The most rows in the table of where pieces were found, before files are grouped by folder."""
_LISTED_MODULES = 150
"""The most files that are listed with their pieces, or as unreadable."""
_MOST_FINDINGS = 20
"""The most marks that get a section of their own."""
_MOST_ZEROS_WRITTEN = 12
"""The most zeros that are written out. A larger number is shown as a power of ten."""


class Heading(NamedTuple):
    """What the user chose to put in a report, by --case, --examiner and --detail."""

    case: str = ""
    examiner: str = ""
    columns: Sequence[str] = ()
    """The titles of the recipient details to show."""


@dataclass
class _Section:
    """What the page shows of one mark. The template calls it a `finding`."""

    mark: Mark
    suspect: Suspect | None = None
    """The recipient who has this mark, if `trace` named one."""

    @property
    def title(self) -> object:
        return self.suspect.entry.recipient if self.suspect else self.mark.w

    @property
    def picture(self) -> Markup:
        """The chart of how many sites agree with the mark."""
        branches, others = self.mark.branches, self.suspect.others if self.suspect else {}
        return Markup(agreement.as_svg(branches.sites, branches.agreeing, others))

    @property
    def sites(self) -> dict[str, list[ScoredSite]]:
        """The scored sites of each file, in the order of their lines."""
        files = defaultdict(list)
        ordered = sorted(self.mark.weighed, key=lambda site: (site.location, site.site.line or 0))
        for site in ordered:
            files[site.location].append(site)
        return files

    @cached_property
    def modules(self) -> dict[str, list[Piece]]:
        """The pieces that were found in each file."""
        modules = defaultdict(list)
        for piece in sorted(self.mark.pieces, key=lambda piece: piece.location):
            modules[piece.location].append(piece)
        return modules

    @property
    def places(self) -> dict[str, list[Piece]]:
        """The pieces that were found in each file or, if there are too many files, in each folder.

        Paths are cut to the greatest depth that gives at most `_MAP_ROWS` rows, but never to less
        than one part.
        """
        # Split after each / or \, and after the ! that follows the name of an archive.
        parts = {location: re.findall(r"[^/\\!]*[/\\!]?", location) for location in self.modules}
        depth = max(map(len, parts.values()), default=0)
        while depth > 1 and len({tuple(path[:depth]) for path in parts.values()}) > _MAP_ROWS:
            depth -= 1
        places: dict[str, list[Piece]] = defaultdict(list)
        for location, pieces in self.modules.items():
            places["".join(parts[location][:depth])] += pieces
        return places

    @property
    def graphs(self) -> list[Piece]:
        return [piece for piece in self.mark.pieces if piece.form != "string"]

    @property
    def drawn(self) -> list[Piece]:
        """The graphs to draw as samples: the least damaged and the most damaged.

        If several graphs hold the same number, only the least damaged of them is considered.
        """
        best: dict[int, Piece] = {}
        for piece in sorted(self.graphs, key=lambda piece: (len(piece.repaired), piece.strays)):
            best.setdefault(piece.number, piece)
        ordered = list(best.values())
        return ordered[:1] + ordered[1:][-1:]

    @property
    def strings(self) -> list[tuple[str, Piece]]:
        """A few of the pieces that strings hold, each with the text to search the files for."""
        pieces = [piece for piece in self.mark.pieces if piece.form == "string"][:_SHOWN_STRINGS]
        return [(strings.encode(piece.number).decode(), piece) for piece in pieces]


def details(suspect: Suspect) -> dict[str, str]:
    """Return a recipient's details, as recorded with the copies that fit the leak.

    If the leak fits no copy in particular, the details come from all of the recipient's copies.
    """
    copies = suspect.copies or suspect.entry.copies
    return {title: value for copy in copies for title, value in copy.details.items()}


def render(
    outcome: Outcome,
    heading: Heading,
    fingerprints: Sequence[str],
    command: str,
    check_command: str,
) -> str:
    """Return the HTML of the report.

    Args:
        outcome: The result of the search.
        heading: The case, the examiner and the recipient details to show.
        fingerprints: The fingerprints of the keys that the search used.
        command: The command that repeats the search.
        check_command: The command with which an outsider checks the proof, or "" if there is none.
    """
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pywm.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: value if isinstance(value, Markup) else printable(value),
    )
    environment.filters |= {"count": count, "odds": _odds, "sip": encode_sip, "svg": _svg}
    verdict, findings = _verdict(outcome)
    traced = outcome if isinstance(outcome, Tracing) else None
    ledgers = traced.ledgers if traced is not None else ()
    threshold = (
        DEFAULT_THRESHOLD if isinstance(outcome, Extraction) else Threshold(outcome.max_error)
    )
    return environment.get_template("page.html").render(
        heading=heading,
        verdict=verdict,
        positive=bool(outcome),
        threshold=threshold,
        findings=findings[:_MOST_FINDINGS],
        omitted=findings[_MOST_FINDINGS:],
        traced=traced,
        checked=outcome if isinstance(outcome, Check) else None,
        commit=outcome.first_commit if isinstance(outcome, Verification | Check) else None,
        is_keyed=not isinstance(outcome, Extraction) or outcome.authenticated,
        scan=outcome.scan,
        inputs=[(path, Path(path).is_dir(), _hash(path)) for path in outcome.scan.inputs],
        ledgers=[(path, _hash(path)) for path, _ in ledgers],
        most_listed=_LISTED_MODULES,
        fingerprints=fingerprints,
        wording=wording,
        details=details,
        command=command,
        check_command=check_command,
        made=f"pywm {pywm.__version__} on Python {platform.python_version()}, {now()}",
    )


def _verdict(outcome: Outcome) -> tuple[str, list[_Section]]:
    """Return the report's headline, and a section for each mark that the report describes."""
    if isinstance(outcome, Check):
        state = "contain" if outcome else "were not shown to contain"
        copy = f"a copy made for \u201c{outcome.recipient}\u201d"
        return f"These files {state} code from {copy}.", [_Section(outcome.mark)]
    if isinstance(outcome, Verification):
        findings = [_Section(outcome.mark)] if outcome or outcome.mark.pieces else []
        state = "carry" if outcome else "were not shown to carry"
        return f"These files {state} the mark {outcome.mark.w}.", findings
    if isinstance(outcome, Extraction):
        findings = [_Section(mark) for mark in outcome.marks]
        if not findings:
            return "No mark was found in these files.", []
        kind = "mark" if outcome.authenticated else "unauthenticated mark"
        which = (
            f"the {kind} {outcome.values[0]}" if len(findings) == 1 else count(len(findings), kind)
        )
        return f"These files carry {which}.", findings
    findings = [_Section(suspect.mark, suspect) for suspect in outcome.suspects]
    findings += map(_Section, outcome.unknown_marks)
    if outcome:
        # A resold copy carries the marks of its earlier recipients too. The headline names only
        # the last recipient.
        earlier = set()
        for suspect in outcome.suspects:
            if set(suspect.passed_on_to).intersection(outcome.names):
                earlier.add(suspect.entry.recipient)
        last = [name for name in outcome.names if name not in earlier] or outcome.names
        copies = "copy" if len(last) == 1 else "copies"
        names = " and ".join(f"\u201c{name}\u201d" for name in last)
        return f"These files contain code from the {copies} made for {names}.", findings
    if findings:
        return "These files carry a valid mark, but it is not in this ledger.", findings
    return "No recipient could be identified from these files.", []


def _odds(bits: float) -> Markup:
    """Return evidence as odds, both as a power of two and as a power of ten.

    20.7 bits give "1 in 2^20, which is less than 1 in 1,000,000". Both figures are rounded down, so
    that the evidence is never overstated.
    """
    zeros = int(int(bits) * log10(2))
    rounded = f"{10**zeros:,}" if zeros <= _MOST_ZEROS_WRITTEN else f"10<sup>{zeros:,}</sup>"
    exact = f"1 in 2<sup>{int(bits):,}</sup>"
    return Markup(f"<span>{exact}</span>, which is less than <span><b>1 in {rounded}</b></span>")


def _hash(path: str | Path) -> str:
    """Return the SHA-256 of a file or folder, or the reason why it could not be read."""
    try:
        return sha256(Path(path))
    except OSError as error:
        return f"not available: {error.strerror}"


def _svg(piece: Piece) -> Markup:
    assert piece.form != "string"
    return Markup(as_svg(piece.number, piece.form, piece.repaired, captioned=False))
