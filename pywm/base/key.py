"""The secret, and the keyed functions derived from it."""

import hashlib
import hmac
import os
import re
import unicodedata
from array import array
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Self

from pywm.base.errors import UsageError
from pywm.base.text import decode_unicode

SHORT_KEY = 16
KEY_FILE_BYTES = 1 << 16
_FEISTEL_ROUNDS = 10


def generate_key() -> str:
    """Return a new key of 256 random bits."""
    return os.urandom(32).hex()


class Key:
    """A vendor's key. Reuse the object: deriving it is slow on purpose."""

    def __init__(self, secret: str) -> None:
        if not isinstance(secret, str):
            raise UsageError("the key must be text; read a key file with Key.from_file")
        text = unicodedata.normalize("NFC", secret.lstrip("\ufeff").strip()).replace("\r\n", "\n")
        if not text:
            raise UsageError("the key is empty; make one with `pywm keygen`")
        self.is_short = len(text) < SHORT_KEY
        self._text = text
        self._file = b""
        self._tables: dict[int, list[Sequence[int]]] = {}
        # Anyone who holds a marked file can guess keys offline, so each guess has to cost.
        self._master = hashlib.scrypt(
            text.encode("utf-8", "surrogatepass"), salt=b"pywm key", n=1 << 14, r=8, p=1, dklen=32
        )

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        try:
            with open(path, "rb") as file:
                data = file.read(KEY_FILE_BYTES + 1)
            if len(data) > KEY_FILE_BYTES:
                raise UsageError("too large for a key file; make one with `pywm keygen -o FILE`")
            key = cls(decode_unicode(data))
            key._file = data
            return key
        except OSError as error:
            # The path stays out of the message: it may be a key given to the wrong option.
            raise UsageError(
                f"cannot read the key file ({error.strerror}); check --key-file or PYWM_KEY_FILE"
            ) from None
        except UnicodeDecodeError:
            raise UsageError(f"{path}: the key file is not text; save it as UTF-8") from None
        except UsageError as error:
            raise UsageError(f"{path}: {error}") from None

    @classmethod
    def from_environment(cls) -> Self:
        secret, path = os.environ.get("PYWM_KEY"), os.environ.get("PYWM_KEY_FILE")
        if secret and path:
            raise UsageError("PYWM_KEY and PYWM_KEY_FILE are both set; unset one of them")
        if path:
            return cls.from_file(path)
        if secret is None:
            raise UsageError(
                "no key; set PYWM_KEY or PYWM_KEY_FILE, or give a command --key or --key-file "
                "(`pywm keygen` makes a key)"
            )
        return cls(secret)

    @property
    def warning(self) -> str | None:
        """Why this is unlikely to be the key that the user meant, or a good one."""
        if os.path.isfile(self._text):
            return (
                "the key is the path of a file, and that path, not what the file holds, is being "
                "used as the key; did you mean --key-file or PYWM_KEY_FILE?"
            )
        if self.is_short:
            return "this key is short enough to guess; `pywm keygen` makes a strong one"
        return None

    def is_own_file(self, size: int, read: Callable[[], bytes]) -> bool:
        """Tell whether a file is a copy of the one that this key came from."""
        return 0 < size == len(self._file) and hmac.compare_digest(read(), self._file)

    def occurs_in(self, data: bytes) -> bool:
        """Tell whether `data` gives the key away, in any encoding that a key file may have.

        A short key occurs anywhere by chance, so it counts only alone or after its variable.
        """
        if not self.is_short:
            return any(variant in data for variant in self._encodings)
        text = data.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
        secret = re.escape(self._text.encode(errors="surrogatepass"))
        return bool(re.search(rb"\A\s*%s\s*\Z|PYWM_KEY\W{1,4}%s(?!\w)" % (secret, secret), text))

    @cached_property
    def _encodings(self) -> set[bytes]:
        texts = {self._text, self._text.replace("\n", "\r\n")}
        texts |= {unicodedata.normalize("NFD", text) for text in texts}
        encodings = ["utf-8", "utf-16-le", "utf-32-le"]
        # Without its last zeros, little-endian ASCII is found in big-endian text too.
        if not self._text.isascii():
            encodings.append("utf-16-be")
        return {
            text.encode(encoding, "surrogatepass").rstrip(b"\0")
            for text in texts
            for encoding in encodings
        }

    def __repr__(self) -> str:
        return f"<Key {self.fingerprint}>"

    @cached_property
    def fingerprint(self) -> str:
        """Identifies the key without making it any cheaper to guess."""
        return self.digest("fingerprint").hex()[:32]

    def digest(self, purpose: str, message: bytes = b"") -> bytes:
        """Return 64 pseudo-random bytes, independent from one purpose to the next."""
        return hmac.digest(self._master, f"pywm 1 {purpose}\0".encode() + message, "sha512")

    def permute(self, value: int, bits: int, *, inverse: bool = False) -> int:
        """Apply a keyed permutation of the `bits`-bit numbers: an alternating Feistel network."""
        high_size, low_size = _half_sizes(bits)
        high, low = divmod(value, low_size)
        subkey = self._subkey(bits)
        for step in range(_FEISTEL_ROUNDS)[:: -1 if inverse else 1]:
            if step % 2:
                low ^= _noise(subkey, step, high) % low_size
            else:
                high ^= _noise(subkey, step, low) % high_size
        return high * low_size + low

    def permute_all(self, values: Sequence[int], bits: int) -> Iterator[int]:
        """Permute short numbers. If they outnumber the possible halves, a round is a table.

        That makes a checkpoint of 10,000 copies three times as fast.
        """
        _, low_size = _half_sizes(bits)
        if len(values) < low_size:
            return (self.permute(value, bits) for value in values)
        highs = [value // low_size for value in values]
        lows = [value % low_size for value in values]
        tables = self._round_tables(bits)
        for even, odd in zip(tables[::2], tables[1::2], strict=True):
            highs = [high ^ even[low] for high, low in zip(highs, lows, strict=True)]
            lows = [low ^ odd[high] for high, low in zip(highs, lows, strict=True)]
        return (high * low_size + low for high, low in zip(highs, lows, strict=True))

    def _round_tables(self, bits: int) -> list[Sequence[int]]:
        if bits not in self._tables:
            sizes, subkey = _half_sizes(bits), self._subkey(bits)
            tables: list[Sequence[int]] = []
            for step in range(_FEISTEL_ROUNDS):
                own, other = sizes[step % 2], sizes[1 - step % 2]
                tables.append(array("I", (_noise(subkey, step, n) % own for n in range(other))))
            self._tables[bits] = tables
        return self._tables[bits]

    def _subkey(self, bits: int) -> bytes:
        return self.digest(f"permutation {bits}")


def _half_sizes(bits: int) -> tuple[int, int]:
    """Return how many values the high half of a number can have, and how many the low half."""
    return 1 << (bits - bits // 2), 1 << (bits // 2)


def _noise(subkey: bytes, step: int, half: int) -> int:
    block = step.to_bytes() + half.to_bytes(20)
    return int.from_bytes(hashlib.blake2b(block, key=subkey).digest())
