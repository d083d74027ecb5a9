"""A real RFC 3161 timestamp authority on loopback: `openssl ts` behind an HTTP server."""

import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

CONFIG = """
[tsa]
default_tsa = authority
[authority]
serial = serial
signer_cert = tsa.pem
signer_key = tsa.key
signer_digest = sha256
default_policy = 1.2.3.4.1
digests = sha256, sha512
ess_cert_id_alg = sha256
[signer]
extendedKeyUsage = critical, timeStamping
"""


class Authority:
    """A timestamp authority with a new root certificate, whose files are kept in `folder`.

    Each token holds the authority's own certificate. With `sends_root`, it holds the root too.
    """

    def __init__(self, folder, name="Example Time Authority", sends_root=False):
        folder.mkdir()
        self.folder, self.root = folder, folder / "root.pem"
        self._chain = ["-chain", "root.pem"] if sends_root else []
        (folder / "tsa.cnf").write_text(CONFIG)
        new_key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout"]
        self.openssl("req", "-x509", *new_key, "root.key", "-out", "root.pem", "-subj", "/CN=Root")
        self.openssl("req", *new_key, "tsa.key", "-out", "tsa.csr", "-subj", f"/CN={name}")
        signing = ["-CA", "root.pem", "-CAkey", "root.key", "-CAcreateserial", "-out", "tsa.pem"]
        extensions = ["-extfile", "tsa.cnf", "-extensions", "signer"]
        self.openssl("x509", "-req", "-in", "tsa.csr", *signing, *extensions)

    def openssl(self, *words):
        command = ["openssl", *map(str, words)]
        return subprocess.run(command, cwd=self.folder, check=True, capture_output=True).stdout

    def reply(self, query):
        """Return the DER response to a DER timestamp request."""
        (self.folder / "query").write_bytes(query)
        config = ["-config", "tsa.cnf", *self._chain]
        return self.openssl("ts", "-reply", *config, "-queryfile", "query")

    def reply_as(self, query, extensions, names_certificate):
        """Return a response that is signed under a new certificate with the given `extensions`.

        `openssl cms` does the signing, because `openssl ts` refuses an unsuitable certificate. If
        `names_certificate`, the signed attributes identify the certificate, as RFC 3161 requires.
        """
        from asn1crypto import cms, tsp

        (self.folder / "other.cnf").write_text(extensions)
        issuer = ["-CA", "root.pem", "-CAkey", "root.key", "-extfile", "other.cnf"]
        self.openssl("x509", "-req", "-in", "tsa.csr", *issuer, "-out", "other.pem")
        signed = tsp.TimeStampResp.load(self.reply(query))["time_stamp_token"]["content"]
        (self.folder / "info").write_bytes(bytes(signed["encap_content_info"]["content"]))
        signer = ["-signer", "other.pem", "-inkey", "tsa.key", *["-cades"] * names_certificate]
        content = ["-in", "info", "-binary", "-nodetach", "-econtent_type", "id-smime-ct-TSTInfo"]
        token = cms.ContentInfo.load(
            self.openssl("cms", "-sign", *signer, *content, "-outform", "DER")
        )
        return tsp.TimeStampResp({"status": {"status": 0}, "time_stamp_token": token}).dump()


@contextmanager
def serving(answer):
    """Run an HTTP server on loopback, and yield its URL.

    The server replies to a POST with `answer(body)`, which returns bytes, an iterable of chunks of
    bytes, or an HTTP error status.
    """

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            reply = answer(self.rfile.read(int(self.headers["Content-Length"])))
            if isinstance(reply, int):
                self.send_error(reply)
                return
            self.send_response(200)
            self.send_header("Content-Type", "application/timestamp-reply")
            self.end_headers()
            for chunk in [reply] if isinstance(reply, bytes) else reply:
                self.wfile.write(chunk)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()
