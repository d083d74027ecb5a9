"""The messages and JSON that `extract`, `verify`, `check` and `trace` share."""

from __future__ import annotations

from dataclasses import asdict, replace

import pywm
from pywm.base.text import count, say, warn
from pywm.base.threshold import DEFAULT_MAX_ERROR

_MOST_WARNINGS = 20
"""How many unreadable files get a warning of their own. The rest are only counted."""
_WORTH_STATING_BITS = 10
"""The least evidence that "no match" quotes. Less could easily be chance."""
_MOST_BITS_IN_A_FLOAT = 1000
"""The cap on the exponent of `error_bound` in JSON. A float rounds 2^-1075 to zero."""


def warn_of_gaps(scan: pywm.Scan) -> None:
    """Warn of the files that a search could not read, and the graphs that it left unrepaired."""
    for location, reason in scan.unreadable[:_MOST_WARNINGS]:
        warn(f"{location}: {reason}")
    if (more := len(scan.unreadable) - _MOST_WARNINGS) > 0:
        warn(f"and {more:,} more unreadable files, which --json lists")
    if scan.unrepaired:
        warn(
            f"left {count(scan.unrepaired, 'function')} with damaged graphs unrepaired; "
            "to try those too, search fewer files at a time"
        )
    if not scan.complete:
        say("the search was incomplete: what was not read may hold a mark")


def coverage(scan: pywm.Scan) -> str:
    """Return a phrase that says how much was searched and how much could not be read."""
    text = f"searched {count(scan.modules, 'module')}"
    if scan.sources:
        text += f" and {count(scan.sources, 'source file')}"
    if scan.binaries:
        text += f" and {count(scan.binaries, 'native file')}"
    if scan.blanks:
        text += f", of which {len(scan.blanks):,} had blanks that were never stamped"
    if scan.broken:
        text += f", without {count(scan.broken, 'function')} that did not compile"
    text += f"; {count(len(scan.unreadable), 'file')} could not be read"
    return text if scan.complete else f"{text}, so the search was incomplete"


def tell_of_unopened(scan: pywm.Scan) -> None:
    """Say how many documents the search passed over because it cannot read their format."""
    if scan.unopened:
        documents = count(scan.unopened, "PDF or other document", "PDFs or other documents")
        say(f"did not open {documents}; if one may show source, save it as plain text")


def strength(mark: pywm.Mark) -> str:
    """Return a phrase that gives a mark's evidence, and the chance that it is an accident."""
    parts = []
    if mark.pieces:
        modules = len({piece.location for piece in mark.pieces})
        parts.append(f"{count(len(mark.pieces), 'piece')} in {count(modules, 'module')}")
    if (branches := mark.branches).evidence_bits:
        sites = count(branches.sites, "branch site agrees", "branch sites agree")
        parts.append(f"{branches.agreeing:,} of {sites}")
    return ", ".join([*parts, f"chance of an accident at most 2^-{int(mark.evidence_bits)}"])


def mark_json(mark: pywm.Mark) -> dict[str, object]:
    """Return a mark's fields for JSON, without `weighed`, the long list of every scored site."""
    bound = 2 ** -min(mark.evidence_bits, _MOST_BITS_IN_A_FLOAT)
    fields = asdict(replace(mark, weighed=()))
    del fields["weighed"]
    return {**fields, "distinct": mark.distinct, "error_bound": bound}


def verdict(found: pywm.Verification | pywm.Check) -> str:
    """Return the "match" or "no match" line that `verify` and `check` print."""
    threshold = (
        "" if found.max_error == DEFAULT_MAX_ERROR else f" at --max-error {found.max_error:g}"
    )
    if found.matched:
        return f"match{threshold}: {strength(found.mark)}"
    if found.mark.pieces or found.mark.evidence_bits >= _WORTH_STATING_BITS:
        return f"no match{threshold}, too little evidence: {strength(found.mark)}"
    return f"no match{threshold}: no piece of this w, and too few branches agree with it"


def verdict_json(found: pywm.Verification | pywm.Check) -> dict[str, object]:
    """Return the JSON fields that `verify` and `check` share."""
    return {
        "matched": found.matched,
        **mark_json(found.mark),
        **scan_json(found.scan),
        "max_error": found.max_error,
        "first_commit": found.first_commit and found.first_commit._asdict(),
    }


def scan_json(scan: pywm.Scan) -> dict[str, object]:
    """Return the JSON fields that say what was searched."""
    return {
        "modules": scan.modules,
        "sources": scan.sources,
        "graphs": len(scan.graphs),
        "binaries": scan.binaries,
        "constants": len(scan.constants),
        "blanks": scan.blanks,
        "unopened": scan.unopened,
        "sites": sum(map(len, scan.sites.values())),
        "broken": scan.broken,
        "complete": scan.complete,
        "unrepaired": scan.unrepaired,
        "unreadable": [file._asdict() for file in scan.unreadable],
    }
