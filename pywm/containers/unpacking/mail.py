"""Mail, mailboxes, and web pages that were saved in one file as mail is."""

import io
import re
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

from pywm.containers.unpacking.blob import Blob, FileSlice
from pywm.containers.unpacking.found import Found

if TYPE_CHECKING:
    from email.message import Message

_SEPARATOR = rb"From \S++ [^\n]{0,60}\d{4}[^\n]{0,20}\n"
_START = re.compile(
    _SEPARATOR + rb"|(?:[\w-]++:.*+\n(?:[ \t].*+\n)*+)*?(?i:Content-T(?:ype|ransfer-Encoding)):"
)
_DEF = re.compile(rb"def[^a-z]")
_PADDED_BREAK = re.compile(rb"=[ \t]++(?=[\r\n])")
"""RFC 2045 allows for spaces that were added on the way, and the library does not."""
_HEADER_LENGTH = 4096
_STRUCTURE = (b"quoted-printable", b"flowed", b"multipart", b"\nfrom ")


def is_mail(head: bytes) -> bool:
    return bool(_START.match(_with_line_feeds(head)))


def _with_line_feeds(text: bytes) -> bytes:
    return text if b"\n" in text else text.replace(b"\r", b"\n")


def needs_parsing(mail: FileSlice) -> bool:
    """Parsing is slow. Prose is not worth it, and one plain message can be read as any text is."""
    has_function = has_structure = False
    for _, chunk in mail.chunks():
        text = chunk.lower()
        if b"base64" in text:
            return True
        has_function = has_function or bool(_DEF.search(chunk))
        has_structure = has_structure or any(word in text for word in _STRUCTURE)
    return has_function and has_structure


def read(blob: Blob, text: bytes) -> Iterator[Found]:
    """Search each part as a file of its own."""
    import email.policy

    class ShortHeaders(email.policy.Compat32):
        """The library takes quadratic time to split a header into parameters."""

        def header_fetch_parse(self, name: str, value: str) -> str:
            return str(super().header_fetch_parse(name, value[:_HEADER_LENGTH].strip()))

    policy, text = ShortHeaders(), _with_line_feeds(text)
    if b"quoted-printable" in text:
        text = _PADDED_BREAK.sub(b"=", text)
    messages = filter(None, re.split(rb"(?m)^" + _SEPARATOR, text))
    for number, message in enumerate(messages, start=1):
        for index, part in enumerate(
            email.message_from_bytes(message, policy=policy).walk(), start=1
        ):
            name = part.get_filename() or "text"
            location = f"message {number}/part {index}/{name}"
            yield from blob.member(location, partial(io.BytesIO, _content(part)))


def _content(part: "Message") -> bytes:
    content = part.get_payload(decode=True)
    if not isinstance(content, bytes):  # It is made of other parts, which are walked next.
        return f"{part.preamble or ''}\n{part.epilogue or ''}".encode(errors="replace")
    if str(part.get_param("format")).lower() == "flowed":
        return _unflowed(content, deletes_space=str(part.get_param("delsp")).lower() == "yes")
    return content


def _unflowed(content: bytes, *, deletes_space: bool) -> bytes:
    """Join the lines that RFC 3676 has wrapped: they end in a space, and are quoted alike."""
    result = bytearray()
    open_quotes = None
    for line in content.splitlines():
        text = line.lstrip(b">")
        quotes = line[: len(line) - len(text)]
        text = text.removeprefix(b" ")
        if quotes != open_quotes:
            result += b"\n" + quotes + b" " if quotes else b"\n"
        is_wrapped = text.endswith(b" ") and text != b"-- "
        result += text[:-1] if is_wrapped and deletes_space else text
        open_quotes = quotes if is_wrapped else None
    return bytes(result[1:])
