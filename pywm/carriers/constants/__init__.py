"""The constants carrier: each piece of w becomes a string, which outlasts compiling to native code.

A *blank* is a placeholder string that marking overwrites with a piece of the same length. `source`
puts blanks into a module before it is compiled, and `strings` has the formats of blanks and pieces.
`checksums` mends the checksums that cover a blank in an executable. `signatures` finds the page
hashes of files for macOS, which are among those checksums.
"""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice

from pywm.base import limits
from pywm.carriers.constants import strings
from pywm.carriers.constants.checksums import Change, crc_after, find_checksums, with_checksums
from pywm.carriers.protocol import (
    Draft,
    Findings,
    Payload,
    Piece,
    Program,
    ScannedFile,
    ScanOptions,
    Writer,
)


class BlankFiller:
    """The writer that fills some blanks of one file, and mends the checksums that cover them.

    It keeps only the parts of `data` that it needs, so a large file can stay on disk.
    """

    def __init__(self, data: bytes, blanks: Sequence[strings.Blank]) -> None:
        self._blanks, self._crc, self._size = blanks, zlib.crc32(data), len(data)
        self._checksums = find_checksums(
            data, (Change(blank.offset, blank.text, blank.text) for blank in blanks)
        )

    def write(self, drafts: Sequence[Draft], payloads: Sequence[Payload]) -> list[Draft]:
        return [self.fill(*pair) for pair in zip(drafts, payloads, strict=True)]

    def fill(self, draft: Draft, payload: Payload) -> Draft:
        """Return `draft` with patches that put a piece into each blank, and mend the checksums."""
        pieces = [payload.pieces[blank.serial % len(payload.pieces)] for blank in self._blanks]
        filled = (
            Change(blank.offset, blank.text, strings.encode(piece))
            for blank, piece in zip(self._blanks, pieces, strict=True)
        )
        patches = [(offset, new) for offset, _, new in with_checksums(filled, self._checksums)]
        return replace(draft, patches=[*draft.patches, *patches], pieces=[*draft.pieces, *pieces])

    def crc_of(self, draft: Draft) -> int:
        """Return the CRC-32 that the whole file has with the patches that `fill` gave `draft`."""
        old = {blank.offset: blank.text for blank in self._blanks}
        old |= {checksum.offset: checksum.stored for checksum in self._checksums}
        changes = [Change(offset, old[offset], new) for offset, new in draft.patches]
        return crc_after(self._crc, changes, self._size)


class _ModuleFiller:
    """The writer that fills the blanks of a Python module.

    It looks for the blanks in each draft, because the earlier carriers move them, and may move them
    differently for each recipient.
    """

    def write(self, drafts: Sequence[Draft], payloads: Sequence[Payload]) -> list[Draft]:
        written, data = [], None
        for draft, payload in zip(drafts, payloads, strict=True):
            if draft.data is not data:
                data = draft.data
                filler = BlankFiller(data, strings.find_blanks(data))
            written.append(filler.fill(draft, payload))
        return written


def plan(program: Program) -> Mapping[str, Writer]:
    """Return a writer for each module that has blanks. A plain mark fills none."""
    if program.key is None:
        return {}
    files = program.files
    return {name: _ModuleFiller() for name in files if strings.has_blanks(files[name])}


def scan(scanned: ScannedFile, wanted: ScanOptions, findings: Findings) -> None:
    """Add a file's strings and tags to `findings`, and note whether it has unfilled blanks."""
    if not (wanted.pieces and wanted.graph_bits):
        return
    # A large file comes in parts, which share their findings and so this limit.
    room = limits.FILE_STRINGS - len(findings.pieces) - len(findings.tags)
    if room <= 0:
        return
    for number, tag in islice(strings.find_pieces(scanned.data), room):
        findings.pieces.append(Piece(scanned.location, scanned.sha256, "", number, "string"))
        findings.tags.update([tag] if tag else [])
    for blank in strings.find_blanks(scanned.data)[:room]:
        findings.tags.add(blank.tag)
        findings.has_blanks = True
    if len(findings.pieces) + len(findings.tags) >= limits.FILE_STRINGS:
        findings.gaps.append(
            f"only its first {limits.FILE_STRINGS:,} strings were read; split it and search again"
        )
