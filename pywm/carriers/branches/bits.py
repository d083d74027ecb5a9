"""How the key and w decide the variant of each site.

- The *pattern* of w is a row of 8,192 pseudo-random bits.
- A *slot* is one position in that row.
- A site's *description* is a text that identifies the site. It is the same for both variants.
- A site's *id* is a keyed hash of its description. The id modulo 8,192 is the site's slot.

For example, a site with the id 8,200 has slot 8. If bit 8 of the pattern is 1, the site is written
as `None is x`. If that bit is 0, the site is written as `x is None`.
"""

from hashlib import blake2b, shake_128

from pywm.base.key import Key

ID_BYTES = 5
"""The length of a site's id. Ledgers and proofs store ids of this length."""
SLOTS = 1 << 13
"""The number of bits in a pattern. It is small, so that trying a recipient takes microseconds."""


class Bits:
    """The ids of sites and the pattern of each w, under one key."""

    def __init__(self, key: Key) -> None:
        self.id_key = key.digest("site")
        """The key for ids. A proof can disclose this key, since patterns use a separate key."""
        self._pattern_key = key.digest("spelling")  # The format requires this exact string.

    def site_id(self, description: str) -> int:
        return site_id(description, self.id_key)

    def pattern(self, w: int) -> int:
        """Return the pattern of w as a number, in which slot 0 is the lowest bit."""
        return int.from_bytes(shake_128(self._pattern_key + w.to_bytes(32)).digest(SLOTS // 8))


def site_id(description: str, id_key: bytes) -> int:
    """Return the id of the sites that have this description."""
    text = description.encode(errors="surrogatepass")
    return int.from_bytes(blake2b(text, key=id_key, digest_size=ID_BYTES).digest())


def slot(site_id: int) -> int:
    """Return the slot of a site. The pattern's bit in that slot decides the site's variant."""
    return site_id % SLOTS


def bit_of(pattern: int, site_id: int) -> bool:
    """Return the bit that a pattern, or any other mask of slots, has in a site's slot."""
    return bool(pattern >> slot(site_id) & 1)
