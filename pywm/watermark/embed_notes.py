"""The warnings and remarks of `embed`, which the PyInstaller hook gives too."""

from collections.abc import Iterator

from pywm.carriers.branches.bits import bit_of
from pywm.carriers.branches.count import Counts, Selection, count_places
from pywm.carriers.branches.score import strongest
from pywm.watermark.build import Build
from pywm.watermark.copies import (
    MarkedCopy,
    notes_on,
)
from pywm.watermark.evidence import Evidence
from pywm.watermark.inspection import Inspection


def notes_on_embedding(build: Build, marked: MarkedCopy) -> list[str]:
    """Return the notes that are known before the copy is written."""
    return [*build.notes, *notes_on(build, [marked]), *_warnings_on_verify(build, marked)]


def warnings_after_search(build: Build, inspection: Inspection) -> Iterator[str]:
    """Warn of the pieces of earlier marks in the copy, and pass on the search's own warnings.

    An earlier branch mark goes unnoticed, because finding one takes a ledger's candidates for w.
    """
    inherited = inspection.inherited
    if build.key and inherited.pieces:
        evidence = Evidence(inherited, build.key)
        for mark in map(evidence.extracted_mark, evidence.opened):
            where = mark.pieces[0].location
            yield f"{where}: already carries the mark {mark.w}, and so will the output"
        if not evidence.opened:
            yield (
                f"{inherited.pieces[0].location}: holds pieces of an earlier mark, and so will the "
                "output; if it came from a recipient's copy, the output can name that recipient"
            )
    yield from inspection.warnings


def _warnings_on_verify(build: Build, marked: MarkedCopy) -> Iterator[str]:
    """Warn if `verify` will not find the branch mark, as in a decompiled copy.

    Without a ledger, `verify` also scores the sites that were not set, which lowers the score.
    """
    pattern, needed = marked.payload.pattern, build.threshold.branch_bits
    variants = {}
    for name, (set_ids, fixed) in marked.sites.items():
        variants[name] = [*((site_id, bit_of(pattern, site_id)) for site_id in set_ids), *fixed]
    places = count_places(variants, Selection(), build.threshold)
    bits = strongest(Counts(places, [], len(places)), pattern).bits
    if bits < needed <= marked.site_count:
        yield (
            f"`pywm verify` will find only about {bits:.0f} of the {needed:.0f} bits that the "
            "branch mark needs alone; use `pywm stamp`, whose ledger lets `trace` find all"
        )
