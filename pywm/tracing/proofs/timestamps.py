"""This module fetches and verifies timestamps, as RFC 3161 defines them.

A timestamp *authority* signs a digest together with the time. Its answer is the *token*. A *root*
is a certificate that the user trusts, and to which the authority's certificate must lead.

Importing this module raises `UsageError` unless the extra `pywm[timestamps]` is installed.
"""

import asyncio
import logging
import secrets
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from datetime import UTC, datetime, timedelta
from http.client import HTTPException
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlsplit
from urllib.request import Request, urlopen

from pywm.base import limits
from pywm.base.arguments import StrPath
from pywm.base.errors import InputError, TimestampError, UsageError
from pywm.base.text import decode_unicode
from pywm.base.warning_filters import warnings_ignored
from pywm.tracing.ledger.records import as_time
from pywm.tracing.proofs.proof_file import Inclusion

try:
    with warnings_ignored():  # Importing pyHanko warns of ciphers that are not used here.
        from asn1crypto import pem, tsp, x509
        from pyhanko.sign.validation.generic_cms import validate_tst_signed_data
        from pyhanko_certvalidator import ValidationContext
except ImportError:
    raise UsageError("timestamps need an extra: pip install 'pywm[timestamps]'") from None

# pyHanko would print a traceback for each fault that is reported here in a sentence.
logging.getLogger("pyhanko").addHandler(logging.NullHandler())
logging.getLogger("pyhanko_certvalidator").addHandler(logging.NullHandler())

Result = TypeVar("Result")

_CLOCK_TOLERANCE = timedelta(hours=1)
"""How far the time in a new token may be from this machine's clock."""


class Timestamp(NamedTuple):
    """A `Timestamp` is what a verified token says: the time, in ISO 8601, and who signed it."""

    time: str
    authority: str
    """The name in the certificate that signed the token."""


def fetch(url: str, digest: bytes, root: StrPath | None) -> tuple[bytes, Timestamp]:
    """Ask the authority at `url` to date `digest`, and return its verified token and what it says.

    `root` is a PEM file of trusted roots. Without it, the token's signer is taken on trust.
    """
    roots = read_roots(root) if root else None
    nonce = secrets.randbits(64)
    imprint = {"hash_algorithm": {"algorithm": "sha256"}, "hashed_message": digest}
    query = {"version": "v1", "message_imprint": imprint, "nonce": nonce, "cert_req": True}
    try:
        token = _post(url, tsp.TimeStampReq(query).dump())
        stamp = verify(token, digest, roots, nonce)
        if abs(datetime.fromisoformat(stamp.time) - datetime.now(UTC)) > _CLOCK_TOLERANCE:
            raise TimestampError(f"the timestamp says {stamp.time}, and this clock does not")
    except TimestampError as error:
        raise TimestampError(
            f"{error}; no checkpoint was made. Try again, or give --tsa another authority"
        ) from None
    return token, stamp


def read_roots(path: StrPath) -> list[Any]:
    """Return the certificates in a PEM file. Raise `InputError` if there are none."""
    try:
        text = decode_unicode(Path(path).read_bytes()).encode()
        blocks = pem.unarmor(text, multiple=True)
        roots = [x509.Certificate.load(der) for kind, _, der in blocks if kind == "CERTIFICATE"]
        if roots and all(root.subject.native for root in roots):
            return roots
    except OSError as error:
        raise InputError(f"{path}: cannot read the root certificate ({error.strerror})") from None
    except (ValueError, TypeError):
        pass
    raise InputError(f"{path}: holds no certificate; give the authority's root in PEM form")


def earliest_trusted(
    checkpoints: Sequence[Inclusion], root: StrPath
) -> tuple[Inclusion, Timestamp] | None:
    """Return the checkpoint with the earliest token that verifies under `root`, and its timestamp.

    Return None if no checkpoint has a token. Raise `TimestampError` if there are tokens, but none
    of them verifies.
    """
    roots, trusted, faults = read_roots(root), [], []
    for checkpoint in checkpoints:
        try:
            if checkpoint.token:
                stamp = verify(checkpoint.token, bytes.fromhex(checkpoint.digest), roots)
                trusted.append((checkpoint, stamp))
        except TimestampError as fault:
            faults.append(fault)
    if faults and not trusted:
        raise faults[0]
    return min(trusted, key=lambda pair: pair[1].time, default=None)


def verify(
    token: bytes, digest: bytes, roots: Sequence[Any] | None, nonce: int | None = None
) -> Timestamp:
    """Return what a token for `digest` says, or raise `TimestampError` if it does not verify.

    Without `roots`, the signature is checked, but not whose it is. If `nonce` is given, the token
    must answer the request that had this nonce.
    """
    try:
        return _verify(token, digest, roots, nonce)
    except TimestampError:
        raise
    except Exception:  # The parsers can raise any kind of error on malformed bytes.
        raise TimestampError("the timestamp is not a well-formed RFC 3161 answer") from None


def _verify(
    token: bytes, digest: bytes, roots: Sequence[Any] | None, nonce: int | None
) -> Timestamp:
    answer = tsp.TimeStampResp.load(token, strict=True)
    status = tsp.PKIStatusInfo.load(answer.contents)  # A refusal has no other field.
    if status["status"].native not in ("granted", "granted_with_mods"):
        reasons = "; ".join(status["status_string"].native or ["no reason given"])
        raise TimestampError(f"the timestamp authority refused ({reasons[:200]})")
    signed = answer["time_stamp_token"]["content"]
    info = signed["encap_content_info"]["content"].parsed.native
    imprint = info["message_imprint"]
    if (imprint["hash_algorithm"]["algorithm"], imprint["hashed_message"]) != ("sha256", digest):
        raise TimestampError("the timestamp is for another digest")
    if nonce is not None and info["nonce"] != nonce:
        raise TimestampError("the timestamp answers another request")

    # A token outlives its certificate, so the certificate is checked as of the token's time.
    time = info["gen_time"].astimezone(UTC)
    # A token may also hold attribute certificates, as Microsoft's do. They have no key.
    own = [each.chosen for each in signed["certificates"] if each.name == "certificate"]
    context = ValidationContext(trust_roots=roots or own, moment=time, allow_fetching=False)
    checks = validate_tst_signed_data(signed, context, lambda _algorithm: digest)
    outcome = _in_time(lambda: asyncio.run(checks))
    if not (outcome["intact"] and outcome["valid"]):
        raise TimestampError("the timestamp's signature is wrong")
    if outcome["trust_problem_indic"]:
        under = " under the root that you gave" if roots else ""
        raise TimestampError(f"the timestamp's certificate is not a valid authority's{under}")
    _require_authority(outcome["signing_cert"], signed["signer_infos"][0])
    subject = outcome["signing_cert"].subject.native
    names = [subject[part] for part in ("common_name", "organization_name") if part in subject]
    return Timestamp(as_time(time), ", ".join(map(str, names or subject.values())))


def _require_authority(certificate: Any, signer: Any) -> None:
    """Refuse a certificate that is not reserved for timestamps, or that the token does not name.

    RFC 3161 demands both, in sections 2.3 and 2.4.1. OpenSSL checks them, but pyHanko does not.
    """
    usage = certificate.key_usage_value
    if (
        certificate.extended_key_usage_value.native != ["time_stamping"]
        or "extended_key_usage" not in certificate.critical_extensions
        or (usage is not None and usage.native - {"digital_signature", "non_repudiation"})
    ):
        raise TimestampError("the timestamp's certificate is not reserved for time-stamping")
    attributes = {attribute["type"].native for attribute in signer["signed_attrs"]}
    if not attributes & {"signing_certificate", "signing_certificate_v2"}:
        raise TimestampError("the timestamp does not name its certificate (it has no ESSCertID)")


def _post(url: str, query: bytes) -> bytes:
    """Send a request to the authority, and return its answer, within limits of time and size."""

    def exchange() -> bytes:
        request = Request(url, query, {"Content-Type": "application/timestamp-query"})
        with urlopen(request, timeout=limits.TOKEN_SECONDS) as response:
            return bytes(response.read(limits.TOKEN_BYTES + 1))

    try:
        if urlsplit(url).scheme not in ("http", "https"):
            raise ValueError("--tsa takes an http or https URL")
        answer = _in_time(exchange)
    except TimeoutError:
        raise TimestampError(f"the authority did not answer in {limits.TOKEN_SECONDS} s") from None
    except (OSError, HTTPException, ValueError) as error:
        raise TimestampError(f"cannot get a timestamp ({error})") from None
    if len(answer) > limits.TOKEN_BYTES:
        raise TimestampError("the timestamp authority's answer is too long")
    return answer


def _in_time(work: Callable[[], Result]) -> Result:
    """Return the result of `work`, or raise TimeoutError if it takes too long in all.

    A socket's own timeout is not enough, since it starts again with each byte that trickles in.
    """
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future.result(limits.TOKEN_SECONDS)
