"""The vendor's secret key, and the keyed functions that are derived from it.

docs/format.md defines each function. Changing one would make earlier marks unreadable.
"""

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
"""The number of characters below which a key counts as short enough to guess."""
KEY_FILE_BYTES = 1 << 16
"""The size of the largest key file that is read."""
_FEISTEL_ROUNDS = 10


def generate_key() -> str:
    """Make a new random key.

    Returns:
        The key's text, which is 256 random bits as 64 hexadecimal digits. Pass it to `Key`, or save
        it in a key file. Keep it safe: marks cannot be read without it.
    """
    return os.urandom(32).hex()


class Key:
    """A vendor's secret key, which is needed both to make marks and to read them.

    Making a `Key` is slow on purpose, to hinder guessing. So make it once, and pass the object to
    each call.

    Args:
        secret: The key's text, as from `generate_key`. White space around it is ignored.

    Attributes:
        is_short: True if the text has fewer than 16 characters, and so could be guessed.
        fingerprint: 32 hexadecimal digits that identify the key, and are safe to show.
        warning: A message if the key looks weak or mistaken, and otherwise None.

    Raises:
        UsageError: `secret` is empty, or is not a string.
    """

    def __init__(self, secret: str) -> None:
        if not isinstance(secret, str):
            raise UsageError("the key must be text; read a key file with Key.from_file")
        text = unicodedata.normalize("NFC", secret.lstrip("\ufeff").strip()).replace("\r\n", "\n")
        if not text:
            raise UsageError("the key is empty; make one with `pywm keygen`")
        self.is_short = len(text) < SHORT_KEY
        self._text = text
        self._file = b""
        """The bytes of the key file, if the key came from one."""
        self._tables: dict[int, list[Sequence[int]]] = {}
        """A cache of `_round_tables`, by the number of bits."""
        # Anyone who holds a marked file can guess keys offline, so each guess has to be slow.
        self._master = hashlib.scrypt(
            text.encode("utf-8", "surrogatepass"), salt=b"pywm key", n=1 << 14, r=8, p=1, dklen=32
        )

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        """Read a key from a file, such as one that `pywm keygen -o FILE` wrote.

        Args:
            path: A text file in UTF-8, UTF-16 or UTF-32 that holds only the key.

        Returns:
            The key.

        Raises:
            UsageError: The file cannot be read, is empty, is not text, or is larger than 64 KiB.
        """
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
        """Read the key from PYWM_KEY, or from the file that PYWM_KEY_FILE names.

        Returns:
            The key.

        Raises:
            UsageError: Neither variable is set, both are set, or the key or its file is unusable.
        """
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
        """A message if the key is short or is the path of a file, and otherwise None."""
        if os.path.isfile(self._text):
            return (
                "the key is the path of a file, and that path, not what the file holds, is being "
                "used as the key; did you mean --key-file or PYWM_KEY_FILE?"
            )
        if self.is_short:
            return "this key is short enough to guess; `pywm keygen` makes a strong one"
        return None

    def is_own_file(self, size: int, read: Callable[[], bytes]) -> bool:
        """Tell whether a file is a copy of the file that this key came from.

        `size` is the file's size. `read` returns its bytes, and is called only if the size fits.
        """
        return 0 < size == len(self._file) and hmac.compare_digest(read(), self._file)

    def occurs_in(self, data: bytes) -> bool:
        """Tell whether `data` gives the key away, in any encoding that a key file may have.

        A short key can occur in any text by chance. So a short key counts only if it is all of
        `data`, or if it follows the name PYWM_KEY.
        """
        if not self.is_short:
            return any(variant in data for variant in self._encodings)
        text = data.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
        secret = re.escape(self._text.encode(errors="surrogatepass"))
        return bool(re.search(rb"\A\s*%s\s*\Z|PYWM_KEY\W{1,4}%s(?!\w)" % (secret, secret), text))

    @cached_property
    def _encodings(self) -> set[bytes]:
        """The byte strings as which the key's text may appear in a file."""
        texts = {self._text, self._text.replace("\n", "\r\n")}
        texts |= {unicodedata.normalize("NFD", text) for text in texts}
        encodings = ["utf-8", "utf-16-le", "utf-32-le"]
        # Drop the trailing zeros. The little-endian form of ASCII then matches big-endian text too.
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
        """32 hexadecimal digits that identify the key, without making it any easier to guess."""
        return self.digest("fingerprint").hex()[:32]

    def digest(self, purpose: str, message: bytes = b"") -> bytes:
        """Return a 64-byte keyed hash of `message`. Each `purpose` gives an independent hash."""
        return hmac.digest(self._master, f"pywm 1 {purpose}\0".encode() + message, "sha512")

    def permute(self, value: int, bits: int, *, inverse: bool = False) -> int:
        """Encipher a number of `bits` bits as another such number, or with `inverse` decipher it.

        The cipher is an alternating Feistel network: each round changes one half of the number by a
        keyed hash of the other half.
        """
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
        """Return an iterator over `permute(value, bits)` for each of many short numbers.

        If there are more numbers than one half of a number has values, each round is worked out
        once as a table. That makes a checkpoint of 10,000 copies three times as fast.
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
        """Return a table for each round, which maps one half to the noise for the other half."""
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
    """Return the keyed hash of one half, which round `step` mixes into the other half."""
    block = step.to_bytes() + half.to_bytes(20)
    return int.from_bytes(hashlib.blake2b(block, key=subkey).digest())
