"""Data that could be code: written out in a script, held in a constant, or looking random.

Packed or encrypted code looks random. So do pictures and the tables in some libraries, so how much
is suspicious depends on the kind of file.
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

SMALLEST = 1024
"""Characters. A marked module is larger, however well it is packed."""
_LINE = 48
"""No word is this long, and no encoder's lines are shorter."""
_BASE64 = rb"[A-Za-z0-9+/_-]"
_MASK = bytes(b" x"[not bytes([value]).isspace()] for value in range(256))
_BASE64_MASK = bytes(b" x"[bool(re.match(_BASE64, bytes([value])))] for value in range(256))
"""These turn a text into x and spaces, in which `find` sees a long run faster than a pattern."""
_DENSE_LINES = re.compile(rb"(?:\S{%d,}+(?:\s+[+\\](?=\s))?\s*+)++\S*" % _LINE)
_LINE_BREAKS = re.compile(rb"""\\[rn]|["'](?: ?[+,\\])?\s++(?:\+ )?b?["']|\s+""")
_BYTES_LITERALS = re.compile(rb"""(?:b(?:'(?:[^'\\\n]|\\.)*+'|"(?:[^"\\\n]|\\.)*+")[\s\\]*+)++""")
_BYTES_LITERAL = re.compile(rb"""b('(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+")""")

RANDOM_DATA = (
    "holds packed or encrypted data that pywm cannot open; "
    "if it is a program, install or unpack it in a sandbox and search the result"
)

_PROGRAM = re.compile(rb"\x7fELF|MZ|[\xce\xcf]\xfa\xed\xfe|\xca\xfe\xba[\xbe\xbf]|!<arch>\n(?!deb)")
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
_ALL_BYTES = bytes(range(256))
_BLOCK = 2048


class _Payload(NamedTuple):
    name: str
    data: bytes
    is_decoded: bool = True
    """If the encoding is unknown, `data` is the text as it stands."""


def read_text(blob: Blob, text: bytes, *, is_script: bool) -> Iterator[Found]:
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
    """Search the large constants of a module. If it `runs_data`, name those that stay shut."""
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
    """Search a payload that no script is known to run. Random data there is keys and hashes."""
    for found in _search_payload(blob, payload):
        if found != Unreadable(found.location, RANDOM_DATA):
            yield found


def _account_for(blob: Blob, payload: _Payload, *, runs_data: bool) -> Iterator[Found]:
    """Search a payload, and name it if that does not show what it is."""
    is_explained = is_media(payload.data) or _is_filler(payload.data)
    for found in _search_payload(blob, payload):
        is_explained |= not isinstance(found, Binary)  # Which any bytes are.
        yield found
    if not is_explained and (runs_data or _looks_encoded(payload.data)):
        yield Unreadable(f"{blob.location}!{payload.name}", _ENCODED)


def _search_payload(blob: Blob, payload: _Payload) -> Iterator[Found]:
    if payload.is_decoded:
        with blob.holding(payload.data) as file:
            yield from blob.member(payload.name, lambda: file)


def has_base64(text: bytes) -> bool:
    return b"x" * 60 in text.translate(_BASE64_MASK)


def _find_payloads(text: bytes) -> Iterator[_Payload]:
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
    for alphabet, decode in _ENCODINGS:
        run = max(alphabet.findall(text), key=len, default=b"")
        if len(run) > 0.9 * len(text):
            with suppress(ValueError):
                return _Payload(name, decode(run))
    return _Payload(name, text, is_decoded=False)


def _base64(run: bytes) -> bytes:
    whole = run[:-1] if len(run) % 4 == 1 else run  # It may have run on into the next word.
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


def is_program(head: bytes) -> bool:
    return bool(_PROGRAM.match(head))


def is_media(head: bytes) -> bool:
    return bool(_MEDIA.match(head))


def _is_filler(data: bytes) -> bool:
    """Tell whether `data` says too little to be code, as one character repeated does."""
    return len(data) <= 8 * _BLOCK and len(zlib.compress(data)) < 128


def hides_data(file: FileSlice, gaps: list[range], *, is_script: bool) -> bool:
    """Tell whether the `gaps` of `file` hold more random bytes than a file of its kind should."""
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
    """Tell whether `text` is long, and as dense as random bytes are in some alphabet."""
    sample = text[: 8 * _BLOCK]
    return len(text) > len(sample) and len(zlib.compress(sample, 1)) > 0.7 * len(sample)


def _random_runs(file: FileSlice, gap: range) -> Iterator[range]:
    """Yield each run again as it grows, so that a long one need not be read to its end."""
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
    return unused_values(block) < 8 and len(zlib.compress(block, 1)) > len(block)
