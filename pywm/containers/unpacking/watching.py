"""Looking at every byte that a search for Python unpacks, at every level of nesting."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO

from pywm.base import limits
from pywm.containers.unpacking.blob import Blob, FileSlice, Stream
from pywm.containers.unpacking.dispatch import read_anything, search_file
from pywm.containers.unpacking.found import Found

Look = Callable[[str, bytes, bool], None]
"""Takes a location, a piece of its content, and whether that is the first piece."""


def watch(location: str, file: IO[bytes], look: Look, overlap: int) -> None:
    """Show `look` the file and all that is in it, in pieces that share `overlap` bytes."""

    def read(blob: Blob) -> Iterator[Found]:
        show = partial(look, blob.location)
        if isinstance(blob.stream, FileSlice):  # Its readers skip about in it.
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
    """Passes a stream on, and shows it in large pieces, however it is read."""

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
