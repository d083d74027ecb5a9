"""Traits, which tell one release of a product from the next, even in a small part of a leak.

A *trait* is the digest of a small fact about the code, such as "the function that uses these
attributes has the constant 25". Marking changes no trait. Stripping and decompiling lose some.
"""

import re
from collections.abc import Iterable, Iterator
from hashlib import blake2b
from typing import NamedTuple

from pywm.base.key import Key
from pywm.carriers.branches.read import start_of_own_code
from pywm.cpython.listing import Listing
from pywm.cpython.reader import Code, Collection
from pywm.cpython.versions import Version

TRAIT_BYTES = 6

_LONGEST_TEXT = 200
_MOST_ITEMS = 50
"""The largest constant tuple or set whose items count. A larger one counts by its length."""
_LITERAL_TYPES = {str, bytes, int, float}
_INGREDIENT = re.compile("[akoc]")
"""An attribute, a constant, arithmetic or a comparison, in the letters of `cpython/listing.py`."""
_ASSIGNMENT = re.compile(r"k_*(?P<subscript>\._*[.o]_*)?s")
"""The load of a constant and then a store, in the same letters.

A subscript may come between them, because a live graph picks the value out of a tuple.
"""


class Traits(NamedTuple):
    """The traits of one module. Each field holds digests of `TRAIT_BYTES` bytes, end to end."""

    telling: bytes
    """Facts that other programs are unlikely to share."""
    common: bytes
    """Bare names and constants, which count only in a module that looks familiar."""
    portable: bytes
    """The names and assignments, which are the same whichever Python compiles the module."""


def traits_of(codes: Iterable[Code], version: Version) -> Traits:
    """Return the traits of a module, given all its code objects."""
    telling, common, names, assignments = set[str](), set[str](), set[str](), set[str]()
    for code in codes:
        listing = Listing(code, version)
        own = {name[:_LONGEST_TEXT] for name in code.names if type(name) is str}
        names |= own
        attributes, literals, operators = _ingredients(listing)
        others = literals + operators
        facts = {" ".join(sorted([*attributes, *others, *own]))}
        if len(distinct := set(attributes)) > 1 and code.is_function:
            context = _digest(" ".join(sorted(distinct))).hex()
            telling.update(facts, [context], (context + other for other in others))
        else:
            common |= facts
        if code.is_function:
            common.update(literals)
        else:  # A live graph adds integers to a module's body.
            common.update(literal for literal in literals if not literal.startswith("0x"))
            assignments.update(_assignments(listing))
    common |= names
    names = {name for name in names if not name.startswith("__")}
    if len(names) > 1:
        telling.add(" ".join(sorted(names)))
    kinds = telling | assignments, common, names | assignments
    return Traits(*(b"".join(map(_digest, facts)) for facts in kinds))


def keyed(digests: bytes, key: Key) -> set[int]:
    """Return traits as the ledger holds them, hashed with the key.

    Without the key, a reader of the ledger cannot use them to test guesses about the code.
    """
    subkey = key.digest("trait")
    result = set()
    for at in range(0, len(digests), TRAIT_BYTES):
        trait = blake2b(digests[at : at + TRAIT_BYTES], key=subkey, digest_size=TRAIT_BYTES)
        result.add(int.from_bytes(trait.digest()))
    return result


def _ingredients(listing: Listing) -> tuple[list[str], list[str], list[str]]:
    """Return the attributes, literals and operators that code uses."""
    attributes, literals, operators = [], [], []
    for found in _INGREDIENT.finditer(listing.letters, start_of_own_code(listing)):
        at, letter = found.start(), found[0]
        if letter == "a":
            attributes.append(listing.name(at)[:_LONGEST_TEXT])
        elif letter == "k":
            literals += _literals(listing.constant(at))
        else:
            argument = listing.comparison(at) if letter == "c" else listing.argument(at)
            operators.append(f"{letter}{argument}")
    return attributes, literals, operators


def _literals(value: object) -> list[str]:
    """Return a constant as text, or each item of a constant tuple or set."""
    if type(value) in _LITERAL_TYPES:
        return [_as_text(value)]
    items = value.items if isinstance(value, Collection) else value
    if type(items) is not tuple and type(items) is not frozenset:
        return []
    if len(items) > _MOST_ITEMS:
        return [f"{len(items)} items"]
    return [_as_text(item) for item in items if type(item) in _LITERAL_TYPES]


def _as_text(value: object) -> str:
    if isinstance(value, str | bytes):
        return f"{value[:_LONGEST_TEXT]!r}{len(value)}"
    return hex(value % (1 << 256)) if isinstance(value, int) else repr(value)


def _assignments(listing: Listing) -> Iterator[str]:
    """Yield facts such as `VERSION = "1.2"`."""
    for found in _ASSIGNMENT.finditer(listing.letters):
        store = found.end() - 1
        if found["subscript"] and listing.opcode(found.start("subscript")).name != "SWAP":
            continue
        if listing.opcode(store).name == "STORE_NAME" and listing.name(store) != "__firstlineno__":
            for literal in _literals(listing.constant(found.start())):
                yield f"{listing.name(store)[:_LONGEST_TEXT]} = {literal}"


def _digest(fact: str) -> bytes:
    return blake2b(fact.encode(errors="surrogatepass"), digest_size=TRAIT_BYTES).digest()
