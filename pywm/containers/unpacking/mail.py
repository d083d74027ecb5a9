"""The reader for mail, mailboxes, and web pages that were saved in mail's format (MHTML)."""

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
"""The line that starts a message in a mailbox: "From ", the sender, and a date with a year."""
_START = re.compile(
    _SEPARATOR + rb"|(?:[\w-]++:.*+\n(?:[ \t].*+\n)*+)*?(?i:Content-T(?:ype|ransfer-Encoding)):"
)
"""The start of mail: a separator, or headers up to Content-Type or Content-Transfer-Encoding."""
_DEF = re.compile(rb"def[^a-z]")
_PADDED_BREAK = re.compile(rb"=[ \t]++(?=[\r\n])")
"""A soft line break of quoted-printable text, with spaces after its "=".

RFC 2045 allows for spaces that were added in transit, but the `email` package does not.
"""
_HEADER_LENGTH = 4096
"""The number of characters of a header that are parsed."""
_STRUCTURE = (b"quoted-printable", b"flowed", b"multipart", b"\nfrom ")
"""Lower-case signs that mail has wrapped lines, several parts or several messages."""


def is_mail(head: bytes) -> bool:
    return bool(_START.match(_with_line_feeds(head)))


def _with_line_feeds(text: bytes) -> bytes:
    """Convert a text whose lines end in carriage returns alone. Return any other unchanged."""
    return text if b"\n" in text else text.replace(b"\r", b"\n")


def needs_parsing(mail: FileSlice) -> bool:
    """Tell whether mail has to be parsed, which is slow, to find the code in it.

    Base64 can hide anything. Without base64, mail needs parsing only if it has both a `def` and
    some structure. A single message that is not encoded can be read like any other text.
    """
    has_function = has_structure = False
    for _, chunk in mail.chunks():
        text = chunk.lower()
        if b"base64" in text:
            return True
        has_function = has_function or bool(_DEF.search(chunk))
        has_structure = has_structure or any(word in text for word in _STRUCTURE)
    return has_function and has_structure


def read(blob: Blob, text: bytes) -> Iterator[Found]:
    """Search each part of each message in `text` as a file of its own."""
    import email.policy

    class ShortHeaders(email.policy.Compat32):
        """A policy that cuts long headers short. Splitting one into parameters is quadratic."""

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
    """Return the decoded content of one part of a message."""
    content = part.get_payload(decode=True)
    if not isinstance(content, bytes):  # A multipart. Its own parts are walked next.
        return f"{part.preamble or ''}\n{part.epilogue or ''}".encode(errors="replace")
    if str(part.get_param("format")).lower() == "flowed":
        return _unflowed(content, deletes_space=str(part.get_param("delsp")).lower() == "yes")
    return content


def _unflowed(content: bytes, *, deletes_space: bool) -> bytes:
    """Join the lines that `format=flowed` (RFC 3676) has wrapped.

    A line that ends in a space goes on in the next line, if both have the same depth of quoting.
    `deletes_space` says that the space was added for the wrapping.
    """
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
