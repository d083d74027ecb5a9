import base64
import json
import subprocess
import time
from contextlib import nullcontext
from datetime import UTC, datetime, timedelta

import pytest
from asn1crypto import cms, parser, tsp, x509

import pywm
from pywm.base import limits
from pywm.tracing.proofs import timestamps
from tests.helpers.authority import Authority, serving
from tests.helpers.support import KEY, SECRET, cli, python, sql

pytestmark = pytest.mark.on_one_version


def test_openssl_accepts_the_token(case, authority, tmp_path):
    (cited,) = json.loads(case.proof.read_text())["checkpoints"]
    (tmp_path / "token").write_bytes(base64.b64decode(cited["token"]))
    files = ["-in", tmp_path / "token", "-CAfile", authority.root]
    assert b"OK" in authority.openssl("ts", "-verify", "-digest", case.checkpoint.digest, *files)


def test_an_authority_that_sends_its_whole_chain(ledger, tmp_path):
    """OpenSSL does not sort the certificates as DER would have it."""
    authority = Authority(tmp_path / "tsa", sends_root=True)
    with serving(authority.reply) as url:
        done = cli(
            "ledger", "checkpoint", "--ledger", ledger, "--tsa", url, "--tsa-root", authority.root
        )
    assert len(bytes.fromhex(done.stdout)) == 32
    assert "Example Time Authority" in done.stderr and "unverified" not in done.stderr


@pytest.mark.parametrize("kind", ["v1_attr_cert", "v2_attr_cert"])
def test_a_token_that_also_holds_an_attribute_certificate(kind, authority, ledger):
    """Microsoft's tokens have one of version 2, under the tag of version 1."""
    issuer = [x509.GeneralName({"directory_name": x509.Name.build({"common_name": "Clock"})})]
    algorithm, now = {"algorithm": "sha256_rsa"}, datetime.now(UTC)
    facts = {
        "version": "v2",
        "holder": {"entity_name": issuer},
        "issuer": {"v2_form": {"issuer_name": issuer}},
        "signature": algorithm,
        "serial_number": 1,
        "att_cert_validity_period": {"not_before_time": now, "not_after_time": now},
        "attributes": [],
    }
    fields = {"ac_info": facts, "signature_algorithm": algorithm, "signature": bytes(256)}
    tag = {"v1_attr_cert": 1, "v2_attr_cert": 2}[kind]
    extra = parser.emit(2, 1, tag, cms.AttributeCertificateV2(fields).contents)

    def reply(query):
        answer = tsp.TimeStampResp.load(authority.reply(query))
        signed = answer["time_stamp_token"]["content"]
        both = signed["certificates"].contents + extra
        signed["certificates"] = cms.CertificateSet.load(parser.emit(0, 1, 17, both))
        assert extra in answer.dump()
        return answer.dump()

    with serving(reply) as url:
        for root in (None, authority.root):
            done = pywm.checkpoint(ledger, key=KEY, tsa=url, tsa_root=root)
            assert done.authority == "Example Time Authority"


def test_an_authority_that_no_root_verified_is_called_so(case, authority, ledger, tmp_path):
    with serving(authority.reply) as url:
        assert "unverified" in cli("ledger", "checkpoint", "--ledger", ledger, "--tsa", url).stderr
    cli("trace", case.ann.output, "--ledger", ledger, "--report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Example Time Authority&#34;, an authority unverified here" in page
    assert "A checkpoint covers" in page and "vendor's word" in page and "honest record" in page


@pytest.mark.slow
def test_the_timestamp_counts_only_under_its_own_root(case, authority, tmp_path):
    def check(*words, **options):
        return cli("check", case.proof, case.ann.output, "--json", *words, env={}, **options)

    assert (
        json.loads(check("--tsa-root", authority.root).stdout)["timestamp"]
        == case.checkpoint.timestamp
    )
    assert json.loads(check().stdout)["timestamp"] is None
    other = Authority(tmp_path / "other")
    assert "under the root that you gave" in check("--tsa-root", other.root, status=2).stderr
    assert "holds no certificate" in check("--tsa-root", case.proof, status=2).stderr


def lies(authority):
    def query_for(digest):
        return authority.openssl("ts", "-query", "-cert", "-sha256", "-digest", digest)

    def replay(query):
        digest = query.partition(b"\x04\x20")[2][:32]
        return authority.reply(query_for(digest.hex()))

    def spoil_signature(query):
        reply = authority.reply(query)
        return reply[:-1] + bytes([reply[-1] ^ 1])

    def backdate(query):
        year = time.strftime("%Y", time.gmtime()).encode()
        return authority.reply(query).replace(b"\x18\x0f" + year, b"\x18\x0f2001")

    def trickle(_):
        for _ in range(30):
            time.sleep(0.1)
            yield b"0"

    return {
        "HTTP Error 503": lambda _: 503,
        "refused": lambda _: authority.reply(b"no query"),
        "not a well-formed": lambda _: b"<html>Please log in</html>",
        "another digest": lambda _: authority.reply(query_for("00" * 32)),
        "another request": replay,
        "signature is wrong": spoil_signature,
        "signature is wrong; no": backdate,
        "too long": lambda _: bytes(limits.TOKEN_BYTES + 1),
        "did not answer": trickle,
    }


@pytest.mark.parametrize("cause", lies(None))
def test_a_bad_authority_changes_nothing(cause, authority, ledger, monkeypatch):
    if cause == "did not answer":
        monkeypatch.setattr(limits, "TOKEN_SECONDS", 0.5)
    before = ledger.read_bytes()
    with serving(lies(authority)[cause]) as url, pytest.raises(pywm.TimestampError, match=cause):
        pywm.checkpoint(ledger, key=KEY, tsa=url)
    assert ledger.read_bytes() == before


def test_an_authority_whose_clock_is_off(authority, ledger, monkeypatch):
    monkeypatch.setattr(timestamps, "_CLOCK_TOLERANCE", timedelta(0))
    with serving(authority.reply) as url, pytest.raises(pywm.TimestampError, match="this clock"):
        pywm.checkpoint(ledger, key=KEY, tsa=url)


def test_only_http_is_spoken(authority, ledger):
    with pytest.raises(pywm.TimestampError, match="http or https"):
        pywm.checkpoint(ledger, key=KEY, tsa=authority.root.as_uri())


def test_without_an_authority_nothing_opens_a_socket_or_needs_the_extra(case, ledger):
    script = """if True:
        import sys, pywm
        sys.modules["pyhanko"] = sys.modules["asn1crypto"] = None
        sys.addaudithook(lambda event, _: event.startswith("socket.") and sys.exit(event))
        print(pywm.checkpoint(sys.argv[1]).digest)
        assert pywm.check(*sys.argv[2:])
        pywm.check(*sys.argv[2:], tsa_root="root.pem")"""
    done = python(
        "-c", script, ledger, case.proof, case.ann.output, env={"PYWM_KEY": SECRET}, status=1
    )
    assert done.stdout.strip() == case.checkpoint.digest
    assert "pip install 'pywm[timestamps]'" in done.stderr
    assert sql(ledger, "SELECT count(*) FROM checkpoints") == [(1,)]


def test_a_damaged_token_is_refused_or_says_the_same(case, authority):
    ((token,),) = sql(case.ledger, "SELECT token FROM checkpoints")
    digest, roots = bytes.fromhex(case.checkpoint.digest), timestamps.read_roots(authority.root)
    honest, refused = timestamps.verify(token, digest, roots), 0
    for at in range(0, len(token), 3):
        damaged = token[:at] + bytes([token[at] ^ 1 << at % 8]) + token[at + 1 :]
        try:
            assert timestamps.verify(damaged, digest, roots) == honest
        except pywm.TimestampError:
            refused += 1
    assert refused > len(token) // 4


RESERVED = "extendedKeyUsage = critical, timeStamping"


@pytest.mark.parametrize(
    ("extensions", "names_certificate", "fault"),
    [
        (RESERVED, True, None),
        (f"{RESERVED}\nkeyUsage = digitalSignature, nonRepudiation", True, None),
        (f"{RESERVED}\nkeyUsage = digitalSignature, keyAgreement", True, "not reserved"),
        (f"{RESERVED}, serverAuth", True, "not reserved"),
        ("extendedKeyUsage = timeStamping", True, "not reserved"),
        ("keyUsage = digitalSignature", True, "certificate is not"),
        (RESERVED, False, "ESSCertID"),
    ],
)
def test_a_token_is_refused_where_openssl_refuses_it(
    extensions, names_certificate, fault, authority
):
    digest = "ab" * 32
    query = authority.openssl("ts", "-query", "-cert", "-sha256", "-digest", digest)
    token = authority.reply_as(query, extensions, names_certificate)
    (authority.folder / "token").write_bytes(token)
    by_openssl = ["ts", "-verify", "-digest", digest, "-in", "token", "-CAfile", "root.pem"]
    with pytest.raises(subprocess.CalledProcessError) if fault else nullcontext():
        authority.openssl(*by_openssl)
    with pytest.raises(pywm.TimestampError, match=fault) if fault else nullcontext():
        timestamps.verify(token, bytes.fromhex(digest), timestamps.read_roots(authority.root))
