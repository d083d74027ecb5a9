"""The constants carrier: each piece of w becomes a string, which outlasts compiling to native code.

`source` puts blanks into a module before it is compiled. `strings` has their format and that of
the pieces that overwrite them, and `checksums` mends what covers them in an executable.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice

from pywm.base import limits
from pywm.carriers.constants import strings
from pywm.carriers.constants.checksums import find_checksums
from pywm.carriers.protocol import (
    Draft,
    Findings,
    Payload,
    Piece,
    Program,
    Specimen,
    Wanted,
    Writer,
)


class BlankFiller:
    def write(self, drafts: Sequence[Draft], payloads: Sequence[Payload]) -> list[Draft]:
        written, data = [], None
        for draft, payload in zip(drafts, payloads, strict=True):
            if draft.data is not data:  # Other carriers move the blanks, for some recipients.
                data = draft.data
                blanks = strings.find_blanks(data)
                checksums = find_checksums(data, [blank.offset for blank in blanks])
            pieces = [payload.pieces[blank.serial % len(payload.pieces)] for blank in blanks]
            patches = list(draft.patches)
            for blank, piece in zip(blanks, pieces, strict=True):
                patches.append((blank.offset, strings.encode(piece)))
            for checksum in checksums:
                patched = replace(draft, patches=patches).render()
                patches.append((checksum.offset, checksum.of(patched)))
            written.append(replace(draft, patches=patches, pieces=[*draft.pieces, *pieces]))
        return written


def plan(program: Program) -> Mapping[str, Writer]:
    if program.key is None:
        return {}
    return {name: BlankFiller() for name, data in program.files.items() if strings.has_blanks(data)}


def scan(specimen: Specimen, wanted: Wanted, findings: Findings) -> None:
    if not (wanted.pieces and wanted.graph_bits):
        return
    # A large file comes in parts, which share their findings and so this limit.
    room = limits.FILE_STRINGS - len(findings.pieces) - len(findings.tags)
    if room <= 0:
        return
    for number, tag in islice(strings.find_pieces(specimen.data), room):
        findings.pieces.append(Piece(specimen.location, specimen.sha256, "", number, "string"))
        findings.tags.update([tag] if tag else [])
    for blank in strings.find_blanks(specimen.data)[:room]:
        findings.tags.add(blank.tag)
        findings.has_blanks = True
    if len(findings.pieces) + len(findings.tags) >= limits.FILE_STRINGS:
        findings.gaps.append(
            f"only its first {limits.FILE_STRINGS:,} strings were read; split it and search again"
        )
