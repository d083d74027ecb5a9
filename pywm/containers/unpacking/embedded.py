"""Finding the archives and compressed streams inside a native file that is to be marked.

This uses the readers and the limits of a search, so the time is in proportion to the file's size.
"""

import re
from collections.abc import Iterator
from contextlib import suppress

from pywm.base import limits
from pywm.containers.unpacking import archives, formats
from pywm.containers.unpacking.blob import Blob, Exhausted, FileSlice, Search
from pywm.containers.unpacking.compressed import BZIP2, ZLIB, ZSTANDARD, ZSTANDARD_FRAME
from pywm.containers.unpacking.found import Found

_STREAMS = ((rb"x\xda", ZLIB), (rb"BZh91AY&SY", BZIP2), (ZSTANDARD_FRAME, ZSTANDARD))
"""The signature of each kind of stream at the highest level of compression, which Cython uses."""


def outside_archives(data: bytes) -> list[range]:
    """Return the byte ranges of a file that lie outside every archive in it, in order.

    Marking may change only these ranges. An archive can store a member uncompressed, so a blank may
    be visible in it. Overwriting that blank would break the member's checksum.
    """
    file, search = FileSlice.of(data), _new_search(data)
    spans: list[range] = []
    with suppress(Exhausted):  # The search of the finished copy will name such a file.
        spans += (part.span for part in archives.find_parts(file, search))
        for gap in _between(spans, len(data)):
            spans += formats.storing_streams(Blob("", file, search), file, gap)
    return _between(spans, len(data))


def decompressed_streams(data: bytes) -> Iterator[bytes]:
    """Yield the content of each zlib, bzip2 or Zstandard stream in a file, a MiB at a time."""
    file, search = FileSlice.of(data), _new_search(data)
    for signature, compression in _STREAMS:
        for match in re.finditer(signature, data):
            try:
                search.spend(limits.GUESS_BYTES)
                packed = Blob("", file.part(match.start(), file.size), search)
                stream = Blob("", compression.open(packed), search)
                while chunk := stream.read(limits.MIB):
                    yield chunk
            except Exhausted:
                return
            except Exception:  # Most matches are chance, and each library has its own error.
                continue


def _new_search(data: bytes) -> Search:
    """Return a search that reads each member to its end, and looks for nothing in it."""

    def skip(member: Blob) -> Iterator[Found]:
        while member.read(limits.MIB):
            pass
        return iter(())

    return Search(len(data), skip, lambda files, search: iter(()))


def _between(spans: list[range], size: int) -> list[range]:
    """Return the ranges of a file of `size` bytes that no span covers."""
    gaps, at = [], 0
    for span in sorted(spans, key=lambda span: span.start):
        gaps.append(range(at, span.start))
        at = max(at, span.stop)
    return [gap for gap in (*gaps, range(at, size)) if gap]
