"""Finding data that could be hidden code.

A *payload* is a long run of data in a text or in a module's constants, such as the base64 in
`exec(b64decode("..."))`. `read_text` and `read_constants` decode each payload and search it like an
archive's member. A payload that stays unexplained is reported if it seems meant to be run.

`hides_data` looks for packed or encrypted code in binary files. Such code looks random. Pictures
and the tables in some libraries look random too, so the suspicious amount depends on the kind of
file.
"""

import base64
import binascii
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from pywm.base.errors import InputError
from pywm.base.warning_filters import warnings_ignored
from pywm.containers.unpacking.blob import Blob, FileSlice
from pywm.containers.unpacking.found import Binary, Found, Unreadable
from pywm.cpython import reader

_RUNS_DATA = re.compile(rb"\bmarshal\b|\b(?:exec|eval)\s*\(")
"""Signs that a script runs data as code: `marshal`, or a call of `exec` or `eval`."""
_ENCODED = "encoded data that could be code; decode it as the script does and search that"

_SIGNS_OF_PAYLOAD = (
    b"PK\3\4",  # zip
    b"ustar",  # tar
    b"\x1f\x8b\x08",  # gzip
    b"1AY&SY",  # bzip2
    b"7zXZ\0",  # xz
    b"(\xb5/\xfd",  # Zstandard
    b"7z\xbc\xaf",  # 7z
    b"\0x\x9c",  # zlib, after the constant's length
    b"\0x\xda",
    b"b85decode",
)
"""Bytes that suggest a payload when they occur in a .pyc file."""

SMALLEST = 1024
"""The length of the shortest payload, in characters. Any marked module takes more than this."""
_LINE = 48
"""The fewest characters without a space that count as a line of encoded data.

No word is this long, and no encoder writes shorter lines.
"""
_BASE64 = rb"[A-Za-z0-9+/_-]"
_MASK = bytes(b" x"[not bytes([value]).isspace()] for value in range(256))
"""A table for `translate` that turns whitespace into a space, and any other byte into x.

In the result, `find` locates a long run faster than a regular expression could.
"""
_BASE64_MASK = bytes(b" x"[bool(re.match(_BASE64, bytes([value])))] for value in range(256))
"""A table like `_MASK` that turns only the characters of base64 into x."""
_DENSE_LINES = re.compile(rb"(?:\S{%d,}+(?:\s+[+\\](?=\s))?\s*+)++\S*" % _LINE)
"""Consecutive lines of encoded data, perhaps joined by + or a backslash, and a shorter last one."""
_LINE_BREAKS = re.compile(rb"""\\[rn]|["'](?: ?[+,\\])?\s++(?:\+ )?b?["']|\s+""")
"""The text between two lines of a payload: whitespace, an escaped newline, or quotes and a join."""
_BYTES_LITERALS = re.compile(rb"""(?:b(?:'(?:[^'\\\n]|\\.)*+'|"(?:[^"\\\n]|\\.)*+")[\s\\]*+)++""")
"""A run of adjacent bytes literals, which Python would join into one."""
_BYTES_LITERAL = re.compile(rb"""b('(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")""")

RANDOM_DATA = (
    "holds packed or encrypted data that pywm cannot open; "
    "if it is a program, install or unpack it in a sandbox and search the result"
)

_PROGRAM = re.compile(rb"\x7fELF|MZ|[\xce\xcf]\xfa\xed\xfe|\xca\xfe\xba[\xbe\xbf]|!<arch>\n(?!deb)")
"""The signatures of native code: ELF, Windows, Mach-O, and static libraries (but not a .deb)."""
_MEDIA = re.compile(
    # Pictures
    rb"\x89PNG|\xff\xd8\xff|GIF8|II[*+]\0|MM\0[*+]|BM|icns|\0\0[\x01\x02]\0|8BPS|DDS |\xff\x0a"
    rb"|\xff\x4f\xff\x51|v/1\x01|P[4-7]\s|.{4}(?:jP  |JXL )|.{128}DICM"
    # Sound and film
    rb"|RIF[FX]|FORM|ID3|\xff[\xf1-\xfb]|OggS|fLaC|\.snd|\x1aE\xdf\xa3|FLV\x01|.{4}(?:ftyp|moov)"
    # Fonts, documents and translations
    rb"|wOF[F2]|OTTO|ttcf|\0\x01\0\0\0|\x80\x01.{4}%!|.{34}LP|%PDF|%!PS|\xde\x12\x04\x95"
    # Arrays and tables
    rb"|\x93NUMPY|\x89HDF|MATLAB|CDF[\x01\x02]|PAR1|ARROW1|ORC|GGUF|.{4}\0{4}\{\""
    # git's indexes, and certificates
    rb"|\xfftOc|DIRC|RIDX|MIDX|BITM|MTME|CGPH|REFT|\x30\x82..[\x30\x02]",
    re.DOTALL,
)
"""The signatures of the kinds of file that are expected to look random, and hold no code."""
_ALL_BYTES = bytes(range(256))
_BLOCK = 2048
"""The size of a sample that is tested for randomness."""


class _Payload(NamedTuple):
    """One payload, with the name that it gets in a location, such as "data at 120"."""

    name: str
    data: bytes
    is_decoded: bool = True
    """False if the encoding is unknown. `data` is then the text as it stands."""


def read_text(blob: Blob, text: bytes, *, is_script: bool) -> Iterator[Found]:
    """Search the payloads in `text`. In a script, also report those that stay unexplained."""
    runs_data = cache(lambda: bool(_RUNS_DATA.search(text)))
    for payload in _find_payloads(text):
        if is_script:
            yield from _account_for(blob, payload, runs_data=runs_data())
        else:
            yield from _search_data(blob, payload)


def may_have_payload(module: bytes) -> bool:
    """Tell quickly whether a .pyc file may have an archive or encoded data among its constants."""
    return any(sign in module for sign in _SIGNS_OF_PAYLOAD) or has_base64(module)


def read_constants(blob: Blob, module: bytes, *, runs_data: bool) -> Iterator[Found]:
    """Search the payloads among the constants of a .pyc file.

    If `runs_data` says that the module may run data as code, report the unexplained ones too.
    """
    try:
        codes = reader.read_pyc(module).codes
    except InputError:
        return  # The search of the module itself reports this.
    constants = {id(value): value for code in codes for value in code.consts}
    for index, value in enumerate(constants.values()):
        data = value.encode(errors="replace") if isinstance(value, str) else value
        if isinstance(data, bytes) and len(data) >= SMALLEST:
            for payload in [_Payload("", data)] if b"\0" in data else _find_payloads(data):
                named = payload._replace(name=f"constant {index}")
                if runs_data:
                    yield from _account_for(blob, named, runs_data=True)
                else:
                    yield from _search_data(blob, named)


def _search_data(blob: Blob, payload: _Payload) -> Iterator[Found]:
    """Search a payload that no script is known to run.

    Random data in such a payload is not reported, since it is usually keys or hashes.
    """
    for found in _search_payload(blob, payload):
        if found != Unreadable(found.location, RANDOM_DATA):
            yield found


def _account_for(blob: Blob, payload: _Payload, *, runs_data: bool) -> Iterator[Found]:
    """Search a payload of a script, and report it if it stays unexplained and could be code.

    A payload is explained if it is media or filler, or if the search finds something in it. It
    could be code if the script runs data, or if it looks like the encoding of packed bytes.
    """
    is_explained = is_media(payload.data) or _is_filler(payload.data)
    for found in _search_payload(blob, payload):
        is_explained |= not isinstance(found, Binary)  # Any bytes at all yield a `Binary`.
        yield found
    if not is_explained and (runs_data or _looks_encoded(payload.data)):
        yield Unreadable(f"{blob.location}!{payload.name}", _ENCODED)


def _search_payload(blob: Blob, payload: _Payload) -> Iterator[Found]:
    if payload.is_decoded:
        with blob.holding(payload.data) as file:
            yield from blob.member(payload.name, lambda: file)


def has_base64(text: bytes) -> bool:
    """Tell whether `text` has 60 characters of base64 in a row."""
    return b"x" * 60 in text.translate(_BASE64_MASK)


def _find_payloads(text: bytes) -> Iterator[_Payload]:
    """Yield the payloads in `text`: bytes literals full of escapes, and runs of encoded lines."""
    if text.count(b"\\x") >= SMALLEST // 8:
        yield from _bytes_literals(text)
    mask = text.translate(_MASK)
    at = 0
    while (at := mask.find(b"x" * _LINE, at)) >= 0:
        lines = _DENSE_LINES.match(text, at)
        assert lines
        if lines.end() - at >= SMALLEST and lines[0].count(b"\\x") < SMALLEST // 16:
            yield _decode(f"data at {at}", _LINE_BREAKS.sub(b"", lines[0]))
        at = lines.end()


def _bytes_literals(text: bytes) -> Iterator[_Payload]:
    for literals in _BYTES_LITERALS.finditer(text):
        if len(literals[0]) >= SMALLEST and b"\\x" in literals[0]:
            escaped = bytearray()
            for literal in _BYTES_LITERAL.finditer(literals[0]):
                escaped += literal[1][1:-1]
            with warnings_ignored():  # About unknown escapes.
                data = escaped.decode("unicode_escape", "replace").encode("latin-1", "replace")
            yield _Payload(f"data at {literals.start()}", data)


def _decode(name: str, text: bytes) -> _Payload:
    """Decode `text` with the first encoding whose alphabet covers over 90% of it in one run."""
    for alphabet, decode in _ENCODINGS:
        run = max(alphabet.findall(text), key=len, default=b"")
        if len(run) > 0.9 * len(text):
            with suppress(ValueError):
                return _Payload(name, decode(run))
    return _Payload(name, text, is_decoded=False)


def _base64(run: bytes) -> bytes:
    # Base64 never ends in a group of one character. Such a character belongs to the next word.
    whole = run[:-1] if len(run) % 4 == 1 else run
    return base64.b64decode(whole.translate(bytes.maketrans(b"-_", b"+/")) + b"==")


def _base85(run: bytes) -> bytes:
    step = 5 << 16  # The decoder takes thirty times the size of its input.
    return b"".join(base64.b85decode(run[at : at + step]) for at in range(0, len(run), step))


_ENCODINGS: list[tuple[re.Pattern[bytes], Callable[[bytes], bytes]]] = [
    (re.compile(rb"(?:[0-9a-fA-F]{2}){16,}+"), binascii.unhexlify),
    (re.compile(rb"[A-Z2-7]{32,}+={0,6}"), base64.b32decode),
    (re.compile(_BASE64 + rb"{32,}+"), _base64),
    (re.compile(rb"[0-9A-Za-z!#$%&()*+;<=>?@^_`{|}~-]{32,}+"), _base85),
]
"""A pattern and a decoder for hex, base32, base64 and base85, narrowest alphabet first."""


def is_program(head: bytes) -> bool:
    return bool(_PROGRAM.match(head))


def is_media(head: bytes) -> bool:
    return bool(_MEDIA.match(head))


def _is_filler(data: bytes) -> bool:
    """Tell whether `data` compresses too well to be code, as one repeated character does."""
    return len(data) <= 8 * _BLOCK and len(zlib.compress(data)) < 128


def hides_data(file: FileSlice, gaps: list[range], *, is_script: bool) -> bool:
    """Tell whether the `gaps` of `file` hold a longer random run than its kind of file should.

    The gaps are the ranges outside every known container. There are two limits on the length of a
    run: `at_end` for a run near the end of the file, where installers keep their payloads, and
    `anywhere` for the others.
    """
    head = file.read_at(0, 256)
    if is_media(head):
        return False
    if is_script:
        anywhere = at_end = _BLOCK
    elif is_program(head):
        # The hashes that end a signed macOS program take a hundredth of it.
        anywhere, at_end = max(256 * 1024, file.size // 16), max(4 * _BLOCK, file.size // 64)
    else:
        anywhere = at_end = max(_BLOCK, file.size // 4)
    return any(
        # An installer's index and signature come after its payload, and are small beside it.
        len(run) >= (at_end if file.size - run.stop <= len(run) // 4 else anywhere)
        for gap in gaps
        for run in _random_runs(file, gap)
    )


def _looks_encoded(text: bytes) -> bool:
    """Tell whether `text` is long, and compresses as badly as encoded random bytes do."""
    sample = text[: 8 * _BLOCK]
    return len(text) > len(sample) and len(zlib.compress(sample, 1)) > 0.7 * len(sample)


def _random_runs(file: FileSlice, gap: range) -> Iterator[range]:
    """Yield the runs of random-looking bytes in one gap of `file`.

    A run is yielded again each time that it grows, so that the caller can stop before its end.
    """
    step = max(_BLOCK, file.size // 1024)  # Samples of a large file are enough.
    start = gap.start
    for at in range(gap.start, gap.stop - _BLOCK + 1, step):
        if _looks_random(file.read_at(at, _BLOCK)):
            yield range(start, at + _BLOCK)
        else:
            start = at + step


def unused_values(data: bytes) -> int:
    """Count the byte values that `data` lacks. A few hundred random bytes have most of them."""
    return len(_ALL_BYTES.translate(None, data))


def _looks_random(block: bytes) -> bool:
    """Tell whether a block has nearly every byte value, and cannot be compressed."""
    return unused_values(block) < 8 and len(zlib.compress(block, 1)) > len(block)
