"""Handing each file and member to the right reader for its content.

`read_anything` makes the first choice. A .pyc file goes to `_read_bytecode`, and a container in the
table of `formats` goes to its own reader. Everything else goes to `_read_other`: source, documents,
mail, native code and unknown data.
"""

import hashlib
import io
import os
import re
import sys
from collections.abc import Generator, Iterator
from functools import partial
from typing import IO

from pywm.base import limits
from pywm.base.errors import LimitExceeded
from pywm.containers.native import is_by_nuitka
from pywm.containers.unpacking import archives, formats, git, mail, payloads
from pywm.containers.unpacking.blob import (
    HEAD_BYTES,
    Blob,
    ClosedFile,
    Exhausted,
    FileSlice,
    Reader,
    Search,
    SetAside,
    Stream,
)
from pywm.containers.unpacking.documents import signs
from pywm.containers.unpacking.found import Binary, Bytecode, Found, Source, Unopened, Unreadable
from pywm.containers.unpacking.pointers import Pointers, is_list
from pywm.cpython import versions

_PAST_FIRST_CODE = 17
"""The offset from which `formats.carve` searches a .pyc file: one byte past its header.

A search from the start would find the module itself again.
"""
_SOURCE_NAME = re.compile(r"\.pyw?(?:\.(?:gz|bz2|xz|lzma|zst))?$", re.IGNORECASE)
"""The end of a source file's name. A compressed file keeps its location when it is unpacked."""
_PYTHON_SHEBANG = re.compile(rb"#![^\n]{0,200}(?:python|pypy|\buv run)")
_WIDE_TEXT = re.compile(rb"\xff\xfe|(?:\0\0)?\xfe\xff|\0?(?:[\t-~]\0){8}")
"""The start of UTF-16 or UTF-32 text: a byte order mark, or ASCII that alternates with zeros."""
_TYPESET = re.compile(rb"%PDF-|%!PS(?!-AdobeFont)|\{\\rtf|AT&TFORM|\xf7\x02\x01\x83\x92\xc0")
"""The signatures of PDF, PostScript, rich text, DjVu and DVI."""
_SCRIPT_SUFFIXES = (".sh", ".run", ".bat", ".cmd", ".ps1", ".vbs", ".command")
_PYARMOR = re.compile(rb"^__pyarmor__\(__name__|[Z\xda]\x0b__pyarmor__", re.MULTILINE)
"""The call with which PyArmor starts an encrypted module, in source or as a marshalled name."""
_PYARMOR_REASON = "encrypted by PyArmor; look for the files that it was built from"
_MEMORY_DUMP = re.compile(
    rb"\x7fELF.(?:\x01.{10}\x04\0|\x02.{10}\0\x04)"  # An ELF core, in either byte order.
    rb"|[\xce\xcf]\xfa\xed\xfe.{8}\x04\0\0\0"  # A Mach-O core.
    rb"|MDMP\x93\xa7|PAGEDU(?:MP|64)",  # A Windows dump of a process, or of the system.
    re.DOTALL,
)
_MEMORY_DUMP_REASON = (
    "a memory dump, in which pywm reads strings but no loaded module; look for the files that "
    "the process ran"
)


def search_file(location: str, file: IO[bytes], read: Reader | None = None) -> Iterator[Found]:
    """Search an open file, and everything that is nested in it.

    If `read` is given, it is called in place of `read_anything` for the file and for each member.
    """
    size = 0
    if file.seekable():
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
    # A member of a zip file can seek too, but only by inflating again from its start.
    seeks_quickly = size and isinstance(file, io.BufferedReader | io.BytesIO)
    stream = FileSlice(file, 0, size) if seeks_quickly else file
    return _search(location, {location: stream}, size, read or read_anything)


def search_together(location: str, sizes: dict[str, int], pointers: Pointers) -> Iterator[Found]:
    """Search several files on disk as if they were the members of one archive.

    `sizes` has the size of each file by its path. `pointers` knows the other files in the folders.
    """
    streams: dict[str, Stream] = {
        path: FileSlice(ClosedFile(path), 0, size) for path, size in sizes.items()
    }
    return _search(location, streams, sum(sizes.values()), read_anything, pointers)


def _search(
    location: str,
    streams: dict[str, Stream],
    size: int,
    read: Reader,
    pointers: Pointers | None = None,
) -> Iterator[Found]:
    """Search `streams`, given by location, under one allowance for `size` bytes of input."""
    search = Search(size, read, _read_repositories, pointers)

    def read_all() -> Iterator[Found]:
        for name in streams:
            yield from search.member(name, partial(streams.__getitem__, name))
        yield from search.read_set_aside()
        yield from search.pointers.dangling()

    previous = None
    try:
        for found in read_all():
            # Every level of nesting reports the same truncation, so drop a repeated report.
            if found != previous or not isinstance(found, Unreadable):
                yield found
            previous = previous if isinstance(found, Binary) else found
    except Exhausted as error:
        yield Unreadable(location, f"{error}; if you trust it, unpack it and search the folder")


def _read_repositories(files: list[SetAside], search: Search) -> Iterator[Found]:
    from pywm.containers.unpacking.git import history  # dulwich is slow to import.

    return history.search_repositories(files, search)


def read_anything(blob: Blob) -> Iterator[Found]:
    """Search a blob of any kind.

    When a container ends, the search goes on with whatever follows it. `cat a.tar b.tar` makes a
    file that only some tools read in full.
    """
    while True:
        start, head = blob.tell(), blob.head()
        if versions.looks_like_pyc(head):
            yield from _read_bytecode(blob)
            return
        if not (container := formats.recognise(head)):
            yield from _read_other(blob)
            return
        yield from container.read(blob)
        if blob.tell() == start or not blob.skip_padding():
            return
        blob.search.count_member()


def _read_bytecode(blob: Blob) -> Iterator[Found]:
    """Yield a .pyc file, and search any archive or encoded data that it carries."""
    data = blob.read_all(limits.MODULE_BYTES)
    yield Bytecode(blob.location, data)
    if _is_armoured(data):
        yield Unreadable(blob.location, _PYARMOR_REASON)
    elif archives.ZIP_END in data[-archives.ZIP_TAIL_BYTES :]:
        with blob.holding(data) as file:
            yield from formats.carve(blob, file.part(_PAST_FIRST_CODE, file.size))
    elif b"\x07marshal" in data:  # The name "marshal" after its length: the module may run data.
        yield from payloads.read_constants(blob, data, runs_data=True)
    # Source is searched for payloads, so its bytecode has to be searched too.
    elif payloads.may_have_payload(data):
        yield from payloads.read_constants(blob, data, runs_data=False)


def _read_other(blob: Blob) -> Iterator[Found]:
    """Search a blob that starts neither as a .pyc file nor as a known container.

    The cheap cases come first: git's links, pointers, and small files with nothing packed in them.
    Any other file is made seekable. If it has a zero byte, it is carved for containers. Its text is
    then read as mail, source or a document, and searched for encoded payloads.
    """
    head = blob.head()
    if git.is_link(blob.location, head):
        blob.set_aside()
        return
    if blob.search.pointers.add_file(blob.location, head):
        return
    if is_list(blob.location):
        listing = blob.head(limits.SOURCE_BYTES)
        # Each entry is kept with a location of its own, which takes far more than its line.
        blob.search.spend(listing.count(b"path") * (limits.GUESS_BYTES + len(blob.location)))
        blob.search.pointers.add_list(blob.location, listing)
    if _TYPESET.match(head):
        yield Unopened(blob.location)  # It can still have an archive in it.
    is_python = bool(_SOURCE_NAME.search(blob.location[-10:]) or _PYTHON_SHEBANG.match(head))
    is_script = is_python or head[:2] == b"#!" or blob.location.lower().endswith(_SCRIPT_SUFFIXES)
    is_mail = not is_script and mail.is_mail(head)
    if len(head) < HEAD_BYTES and not (is_script or is_mail) and _is_inert(blob.location, head):
        if _may_be_text(head) and _has_sign_of_python(head):
            yield Source(blob.location, head, is_document=True)
        else:
            yield _as_binary(blob.location, FileSlice.of(head))
        return
    is_streamed_program = payloads.is_program(head) and not isinstance(blob.stream, FileSlice)
    if is_streamed_program and not blob.look_ahead(blob.search.free_memory):
        yield from _read_large_program(blob)
        return
    with blob.seekable_rest() as file:
        is_binary = any(b"\0" in chunk for _, chunk in file.chunks())
        held_more = is_binary and (yield from _read_binary(blob, file, is_script=is_script))
        if blob.location.endswith(".pyc") and not held_more:
            yield Bytecode(blob.location, head)  # The .pyc parser will say what is wrong.
            return
        if is_mail and not is_binary and mail.needs_parsing(file):
            yield from mail.read(blob, _leading_text(file))
            return
        has_text = is_script or payloads.has_base64(head.partition(b"\0")[0])
        text = _leading_text(file) if has_text else b""
        if is_python and _is_armoured(text):
            yield Unreadable(blob.location, _PYARMOR_REASON)
            return
        if is_python and not held_more and not (is_binary and payloads.is_media(head)):
            # Read past any zeros. They occur in UTF-16, and in the strings that decompilers write.
            yield Source(blob.location, file.read_at(0, limits.SOURCE_BYTES + 1))
        elif not held_more and _may_be_text(head):
            yield from _read_document(blob.location, file, is_searched=is_binary)
        with blob.holding(text):
            yield from payloads.read_text(blob, text, is_script=is_script)


def _read_large_program(blob: Blob) -> Iterator[Found]:
    """Read the strings of a native file that is in an archive, and too large to hold in memory.

    Finding strings takes one pass. Finding archives inside the file would take seeking, so this
    ends by raising `LimitExceeded` to report that they were not searched.
    """
    digest, faults = hashlib.sha256(), []

    def chunks() -> Iterator[bytes]:
        try:
            for overlap, chunk in blob.chunks():
                digest.update(chunk)
                yield overlap + chunk
        # The error is raised below, since the consumer of the chunks would take it for a bug.
        except Exception as error:
            faults.append(error)

    yield Binary(blob.location, chunks(), digest.hexdigest)
    if faults:
        raise faults[0]
    blob.skip_to(sys.maxsize)
    most = max(0, blob.search.free_memory) // limits.MIB
    raise LimitExceeded(
        f"larger than {most} MiB, so its strings were read, but no archive inside it; "
        "unpack it and search the result"
    )


def _may_be_text(head: bytes) -> bool:
    """Tell whether a file could be text, given its head.

    Text may have zeros if it is UTF-16. Logs and decompilers leave a few too, so 1% is allowed.
    """
    if b"\0" not in head or _WIDE_TEXT.match(head):
        return True
    return not payloads.is_media(head) and head.count(0) <= len(head) // 100


def _has_sign_of_python(text: bytes) -> bool:
    return signs.may_hold_python(text.replace(b"\0", b""))


def _read_document(location: str, file: FileSlice, *, is_searched: bool) -> Iterator[Found]:
    """Yield a text as a document if it has a sign of Python, and otherwise as a `Binary`.

    `is_searched` says that the caller has yielded the file as a `Binary` already.
    """
    if not any(_has_sign_of_python(chunk) for _, chunk in file.chunks()):
        if not is_searched:
            yield _as_binary(location, file)
    elif file.size <= limits.DOCUMENT_BYTES:
        yield Source(location, file.read_at(0, file.size), is_document=True)
    else:
        most = limits.DOCUMENT_BYTES // limits.MIB
        yield Unreadable(location, f"text with Python in it, larger than {most} MiB; split it")


def _is_inert(location: str, content: bytes) -> bool:
    """Tell whether a small file surely has nothing compressed, stored or encoded in it.

    This quickly settles the templates and translations that are most of a project's other files.
    """
    text, is_binary, _ = content.partition(b"\0")
    could_be_packed = is_binary and payloads.unused_values(content) < 64
    # Module code and tar headers both have a run of zeros.
    could_be_stored = is_binary and (bytes(12) in content or archives.ZIP_END in content)
    is_encoded = len(text) >= payloads.SMALLEST and payloads.has_base64(text)
    return not (could_be_packed or could_be_stored or is_encoded or location.endswith(".pyc"))


def _is_armoured(data: bytes) -> bool:
    """Tell whether source or bytecode is a module that PyArmor encrypted."""
    return b"__pyarmor__" in data and bool(_PYARMOR.search(data))


def _leading_text(file: FileSlice) -> bytes:
    """Return a file's content up to its first zero byte, such as the script of a self-extractor."""
    text = bytearray()
    for start in range(0, file.size, limits.MIB):
        more, binary, _ = file.read_at(start, limits.MIB).partition(b"\0")
        text += more
        if len(text) > limits.MODULE_BYTES:
            raise LimitExceeded(
                f"a script or encoded text larger than {limits.MODULE_BYTES // limits.MIB} MiB; "
                "decode what it carries and search that"
            )
        if binary:
            break
    return bytes(text)


def _read_binary(blob: Blob, file: FileSlice, *, is_script: bool) -> Generator[Found, None, bool]:
    """Search a binary file for containers, and yield it as a `Binary` for its strings.

    Report the file if it has random-looking data that no container explains. Return whether it held
    any container.
    """
    if is_dump := bool(_MEMORY_DUMP.match(file.read_at(0, 32))):
        yield Unreadable(blob.location, _MEMORY_DUMP_REASON)
    gaps = yield from formats.carve(blob, file)
    is_program = payloads.is_program(file.read_at(0, 16))
    # Take the whole of a program. Some of its data can look like a container, which would keep the
    # bytes after it out of `gaps`.
    parts = [file] if is_program else [file.part(gap.start, gap.stop) for gap in gaps]
    is_compiled = is_program and any(map(is_by_nuitka, _chunks(parts)))
    yield Binary(blob.location, _chunks(parts), partial(_sha256, file), is_compiled)
    if not (is_compiled or is_dump) and payloads.hides_data(file, gaps, is_script=is_script):
        yield Unreadable(blob.location, payloads.RANDOM_DATA)
    return gaps != [range(file.size)]


def _as_binary(location: str, file: FileSlice) -> Binary:
    """Return a file with no code in it as a `Binary`, so that its strings are still read.

    Otherwise `stamp` would miss a string that `trace` finds once a leak has wrapped it differently.
    """
    return Binary(location, _chunks([file]), partial(_sha256, file))


def _chunks(parts: list[FileSlice]) -> Iterator[bytes]:
    return (chunk for part in parts for _, chunk in part.chunks())


def _sha256(file: FileSlice) -> str:
    digest = hashlib.sha256()
    for start in range(0, file.size, limits.MIB):
        digest.update(file.read_at(start, limits.MIB))
    return digest.hexdigest()
