"""Rebuilding the objects of one git repository, within limits on time and memory.

dulwich decodes pack entries and deltas. Its object stores are not used, because they need a folder
on disk, trust the index files, and allocate whatever size an object claims.
"""

import hashlib
import re
import sys
import zlib
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from dulwich.pack import UnpackedObject, apply_delta, unpack_object

from pywm.base import limits
from pywm.base.errors import LimitExceeded
from pywm.containers.unpacking import compressed, git
from pywm.containers.unpacking.blob import (
    HEAD_BYTES,
    Blob,
    Exhausted,
    FileSlice,
    Search,
    damaged,
    explain,
)
from pywm.containers.unpacking.found import Found, Unreadable

_KINDS = {1: b"commit", 2: b"tree", 3: b"blob", 4: b"tag"}
"""The kind of object for each type number in a pack. The other numbers in use are deltas."""
_PACK_HEADER_BYTES = 12
_SHA256_NAME = re.compile(r"[0-9a-f]{62}(?:\.pack)?$")
"""The end of a file name that is long enough to come from SHA-256, and not from SHA-1."""
_NUMBER = re.compile(rb"[\x80-\xff]{0,9}[\0-\x7f]")
"""A number of variable length: seven bits to a byte, lowest first. The top bit means "more"."""
_READ_BYTES = 4096


class _Entry(NamedTuple):
    """Where one object is stored."""

    location: str
    file: FileSlice
    hash_name: str
    offset: int | None = None
    """The object's offset in a pack, or None for a loose object, which is the whole file."""


class ObjectStore:
    """The objects of one repository. Call `add` for each of its files, and then `objects`.

    A pack stores most objects as a *delta*: the edits that make the object from another object, its
    *base*. The base can be a delta too, and can lie in another file.
    """

    def __init__(self, search: Search) -> None:
        self._search = search
        self._count = 0
        self.ids: set[bytes] = set()
        """The ids of the objects that `objects` has yielded so far."""
        self._whole: dict[bytes, list[_Entry]] = defaultdict(list)
        """The entries that are not deltas, by their kind, such as b"commit"."""
        self._deltas: dict[_Entry | bytes, list[_Entry]] = defaultdict(list)
        """The deltas that are not built yet, by the entry or the id of their base."""
        self._problems: list[Unreadable] = []

    def add(self, location: str, file: FileSlice) -> Iterator[Found]:
        """Record where the objects are in a loose file, a pack or a bundle.

        Anything that follows the end of a pack is searched, and the results are yielded.
        """
        head = file.read_at(0, HEAD_BYTES)
        is_sha256 = (
            _SHA256_NAME.search(location)
            or b"\n@object-format=sha256\n" in head[:200]
            or (head.startswith(b"PACK") and _ends_in_sha256(file))
        )
        entry = _Entry(location, file, "sha256" if is_sha256 else "sha1")
        if header := git.loose_header(head):
            self._count_object()
            self._whole[header[1]].append(entry)
            return
        end = self._add_pack(entry, 0 if head.startswith(b"PACK") else _end_of_references(file))
        if end < file.size:
            yield from self._search.member(location, lambda: file.part(end, file.size))

    def _add_pack(self, pack: _Entry, offset: int) -> int:
        """Record the entries of the pack at `offset`, and return where the pack ends."""
        header = pack.file.read_at(offset, _PACK_HEADER_BYTES)
        if len(header) < _PACK_HEADER_BYTES or not header.startswith(b"PACK"):
            raise damaged("no git pack")
        offset += _PACK_HEADER_BYTES
        for _ in range(int.from_bytes(header[8:])):
            self._count_object()
            offset = self._add_packed(pack._replace(offset=offset))
        return offset + hashlib.new(pack.hash_name).digest_size

    def _add_packed(self, entry: _Entry) -> int:
        """Record one entry of a pack, and return where the next entry starts.

        A pack does not give an entry's compressed size, so the entry is inflated to find its end.
        """
        assert entry.offset is not None
        head = entry.file.read_at(entry.offset, 16)
        number, length = _read_number(head, 0)
        # Three bits in the first byte give the kind.
        kind, size = _KINDS.get(number >> 4 & 7), number >> 7 << 4 | number & 15
        if kind and size > limits.GIT_OBJECT_BYTES:
            self._problems.append(explain(entry.location, _too_large()))
            return self._skip_stream(entry, entry.offset + length)
        self._pay_for(size)
        unpacked, end = _unpack(entry)
        if kind:
            self._whole[kind].append(entry)
        elif isinstance(unpacked.delta_base, int):
            self._deltas[entry._replace(offset=entry.offset - unpacked.delta_base)].append(entry)
        elif unpacked.delta_base:
            self._deltas[unpacked.delta_base.hex().encode()].append(entry)
        else:
            raise damaged("a git object of no known kind")
        return end

    def _skip_stream(self, entry: _Entry, start: int) -> int:
        """Return the end of the zlib stream at `start`, without keeping its content in memory."""
        packed = Blob(entry.location, entry.file.part(start, entry.file.size), self._search)
        Blob(entry.location, compressed.ZLIB.open(packed), self._search).skip_to(sys.maxsize)
        return start + packed.tell()

    def objects(self, kind: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Yield the id and the content of each object of one kind, once.

        The walk starts at each whole object, and goes depth first from a base to its deltas. If C
        is a delta of B, and B of A, then A is loaded, B is built from A, and C from B. Every object
        is thus built once, however long the chains are.
        """
        # Each item is an entry, the content of its base, and the total size of the other bases that
        # stay in memory while the entry is built.
        pending: list[tuple[_Entry, bytes | None, int]] = []
        pending += [(entry, None, 0) for entry in reversed(self._whole[kind])]
        while pending:
            entry, base, waiting = pending.pop()
            try:
                data = self._load(entry, base, waiting)
            except Exhausted:
                raise
            except Exception as error:  # One bad object must not hide the others.
                self._problems.append(explain(entry.location, error))
                continue
            digest = hashlib.new(entry.hash_name, b"%s %d\0" % (kind, len(data)))
            digest.update(data)
            object_id = digest.hexdigest().encode()
            deltas = self._deltas.pop(entry, []) + self._deltas.pop(object_id, [])
            for index, delta in enumerate(deltas):
                # The first delta is popped last, so `data` is kept while the others are built.
                pending.append((delta, data, waiting + len(data) if index else waiting))
            if object_id not in self.ids:
                self.ids.add(object_id)
                yield object_id, data

    def _load(self, entry: _Entry, base: bytes | None, waiting: int) -> bytes:
        """Return an object's content. `base` is the content of its base, if it is a delta.

        `waiting` is the number of bytes of other bases that are in memory meanwhile.
        """
        if entry.offset is None:
            return self._load_loose(entry.file)
        data = b"".join(_unpack(entry)[0].decomp_chunks)
        if base is None:
            return data
        if waiting > limits.BUFFERED_BYTES:
            raise LimitExceeded("git deltas that take too much memory; search a checkout")
        # A delta begins with the size of its base, and that of its result.
        _, end = _read_number(data, 0)
        self._pay_for(_read_number(data, end)[0])
        return b"".join(apply_delta(base, data))

    def _load_loose(self, file: FileSlice) -> bytes:
        header = git.loose_header(file.read_at(0, HEAD_BYTES))
        assert header
        size = int(header[2])
        self._pay_for(size)
        packed = file.read_at(0, 2 * size + HEAD_BYTES)
        data = zlib.decompressobj().decompress(packed, header.end() + size + 1)[header.end() :]
        if len(data) != size:
            raise damaged("a git object of the wrong size")
        return data

    def damage(self) -> list[Unreadable]:
        """Return a report for each distinct problem that has kept an object from being read."""
        return list(dict.fromkeys(self._problems))

    def orphans(self) -> Iterator[Unreadable]:
        """Yield a report for each pack that has deltas whose bases are missing.

        Call this only after `objects` has gone through every kind.
        """
        reason = (
            "holds changes to git objects that are missing; "
            "fetch it into a clone that has the earlier commits, and search that"
        )
        orphans = {entry.location for entries in self._deltas.values() for entry in entries}
        for location in sorted(orphans - {problem.location for problem in self._problems}):
            yield Unreadable(location, reason)

    def _count_object(self) -> None:
        self._count += 1
        if self._count > limits.GIT_OBJECTS:
            raise LimitExceeded(
                f"more than {limits.GIT_OBJECTS:,} git objects; search a shallow clone"
            )

    def _pay_for(self, size: int) -> None:
        """Spend an object's size from the allowance, or refuse the object if it is too large."""
        if size > limits.GIT_OBJECT_BYTES:
            raise _too_large()
        self._search.spend(size)


def _unpack(entry: _Entry) -> tuple[UnpackedObject, int]:
    """Inflate an entry of a pack, and return it with the offset at which it ends."""
    assert entry.offset is not None
    stream = entry.file.part(entry.offset, entry.file.size)
    hash_function = getattr(hashlib, entry.hash_name)
    unpacked, unused = unpack_object(stream.read, hash_function, zlib_bufsize=_READ_BYTES)
    return unpacked, entry.offset + stream.tell() - len(unused)


def _read_number(data: bytes, start: int) -> tuple[int, int]:
    """Return the number of variable length at `start`, and the offset at which it ends.

    dulwich acts on sizes without checking them, so they are read and checked here first.
    """
    found = _NUMBER.match(data, start)
    if not found:
        raise damaged("a git object has no size")
    return sum((byte & 127) << 7 * index for index, byte in enumerate(found[0])), found.end()


def _ends_in_sha256(pack: FileSlice) -> bool:
    """Tell whether a pack uses SHA-256.

    A pack does not name its hash function, but it ends in the hash of all its earlier bytes.
    """
    digest = hashlib.sha256()
    content = pack.part(0, pack.size - digest.digest_size)
    while chunk := content.read(limits.MIB):
        digest.update(chunk)
    return pack.read_at(content.size, digest.digest_size) == digest.digest()


def _end_of_references(bundle: FileSlice) -> int:
    """Return the offset of the pack in a bundle. It follows the references and an empty line."""
    for start, chunk in bundle.chunks():
        if b"\n\n" in chunk:
            return start + chunk.index(b"\n\n") + 2
    return bundle.size


def _too_large() -> LimitExceeded:
    return LimitExceeded(
        f"a git object larger than {limits.GIT_OBJECT_BYTES // limits.MIB} MiB; "
        "check that file out and search it"
    )
