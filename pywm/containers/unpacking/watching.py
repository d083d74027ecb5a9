"""Showing a callback every byte that a search unpacks, at every level of nesting.

`watermark/secrets.py` uses this to find a key or a ledger anywhere in a release.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO

from pywm.base import limits
from pywm.containers.unpacking.blob import Blob, FileSlice, Stream
from pywm.containers.unpacking.dispatch import read_anything, search_file
from pywm.containers.unpacking.found import Found

Look = Callable[[str, bytes, bool], None]
"""A callback that takes a location, a chunk of its content, and whether the chunk is the first."""


def watch(location: str, file: IO[bytes], look: Look, overlap: int) -> None:
    """Call `look` on `file` and everything nested in it, in chunks that share `overlap` bytes."""

    def read(blob: Blob) -> Iterator[Found]:
        show = partial(look, blob.location)
        # Readers seek in a slice and would miss parts, so show all of it beforehand.
        if isinstance(blob.stream, FileSlice):
            tap = _Tap(blob.stream.part(0, blob.stream.size), show, overlap)
            while tap.read(limits.MIB):
                pass
        else:
            tap = blob.stream = _Tap(blob.stream, show, overlap)
        try:
            yield from blob.search.contained(blob.location, read_anything(blob))
            blob.skip_to(sys.maxsize)  # A reader stops where no more Python can follow.
        finally:
            tap.flush()

    for _ in search_file(location, file, read):
        pass


class _Tap:
    """A stream that passes on another stream, and calls `show` on the bytes that go through.

    It collects about a MiB for each call, however small the reads are.
    """

    def __init__(self, stream: Stream, show: Callable[[bytes, bool], None], overlap: int) -> None:
        self._stream, self._show, self._overlap = stream, show, overlap
        self._unseen = bytearray()
        self._is_first = True

    def read(self, size: int, /) -> bytes:
        data = self._stream.read(size)
        self._unseen += data
        if len(self._unseen) >= limits.MIB:
            self.flush()
        return data

    def flush(self) -> None:
        self._show(bytes(self._unseen), self._is_first)
        self._is_first = False
        del self._unseen[: -self._overlap]
