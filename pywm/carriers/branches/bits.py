"""What the key makes of a site, and which bit each w gives it."""

from hashlib import blake2b, shake_128

from pywm.base.key import Key

ID_BYTES = 5
SLOTS = 1 << 13
"""A w has one bit for each slot. Few enough that trying a recipient takes microseconds."""


class Bits:
    def __init__(self, key: Key) -> None:
        self.id_key = key.digest("site")
        """A proof gives this away. It says nothing of any pattern."""
        self._pattern_key = key.digest("spelling")  # The label is part of the format.

    def site_id(self, description: str) -> int:
        return site_id(description, self.id_key)

    def pattern(self, w: int) -> int:
        """Return a number whose bit `slot(id)` is that of every site with this id."""
        return int.from_bytes(shake_128(self._pattern_key + w.to_bytes(32)).digest(SLOTS // 8))


def site_id(description: str, id_key: bytes) -> int:
    text = description.encode(errors="surrogatepass")
    return int.from_bytes(blake2b(text, key=id_key, digest_size=ID_BYTES).digest())


def slot(site_id: int) -> int:
    return site_id % SLOTS


def bit_of(pattern: int, site_id: int) -> bool:
    return bool(pattern >> slot(site_id) & 1)
