"""The keyed digest of docs/format.md, computed without pywm, for the key of tests/frozen."""

import hashlib
import hmac

from tests.helpers.support import FROZEN_SECRET

MASTER = hashlib.scrypt(FROZEN_SECRET.encode(), salt=b"pywm key", n=2**14, r=8, p=1, dklen=32)


def digest(purpose, message=b""):
    return hmac.digest(MASTER, b"pywm 1 " + purpose.encode() + b"\0" + message, "sha512")
