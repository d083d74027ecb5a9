"""What tells one release of a product from the next, in whatever is left of it.

A *trait* is the digest of a small fact about the code, such as "the function that uses these
attributes has the constant 25". No mark changes one. Stripping and decompiling lose some.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Set
from hashlib import blake2b
from typing import NamedTuple

from pywm.cpython.listing import Listing
from pywm.cpython.reader import Code, Collection
from pywm.cpython.versions import Version
from pywm.key import Key

TRAIT_BYTES = 6

_LONGEST_TEXT = 200
_MOST_ITEMS = 50
_LITERAL_TYPES = {str, bytes, int, float}
_FAMILIAR_SHARE = 0.2
_PROOF_OF_PRODUCT = 20
_INGREDIENT = re.compile("[akoc]")
_ASSIGNMENT = re.compile("k_*s")


class Traits(NamedTuple):
    """Those of one module."""

    telling: bytes
    """Digests, end to end, of facts that other programs are unlikely to share."""
    common: bytes
    """Those of bare names and constants, which count only in a module that looks familiar."""


def traits_of(codes: Iterable[Code], version: Version) -> Traits:
    telling, common, names = set[str](), set[str](), set[str]()
    for code in codes:
        listing = Listing(code, version)
        own = {name[:_LONGEST_TEXT] for name in code.names if type(name) is str}
        names |= own
        if not code.is_function:
            telling.update(_assignments(listing))
        attributes, others = _ingredients(listing)
        facts = {" ".join(sorted([*attributes, *others, *own]))}
        if len(distinct := set(attributes)) > 1 and code.is_function:
            context = _digest(" ".join(sorted(distinct))).hex()
            telling.update(facts, [context], (context + each for each in others))
        else:
            common |= facts
        common.update(others)
    common |= names
    names = {name for name in names if not name.startswith("__")}
    if len(names) > 1:
        telling.add(" ".join(sorted(names)))
    return Traits(*(b"".join(map(_digest, facts)) for facts in (telling, common)))


def keyed(digests: bytes, key: Key) -> set[int]:
    """Return traits as the ledger holds them: useless for guessing the code without the key."""
    hasher = blake2b(key=key.digest("trait"), digest_size=TRAIT_BYTES)
    result = set()
    for at in range(0, len(digests), TRAIT_BYTES):
        each = hasher.copy()
        each.update(digests[at : at + TRAIT_BYTES])
        result.add(int.from_bytes(each.digest()))
    return result


def fitting_releases(
    modules: Iterable[Traits], products: Mapping[str, Mapping[str, Set[int]]], key: Key
) -> set[tuple[str, str]]:
    """Return the products and versions that fit `modules` best, given the traits of each."""
    whole = {name: set[int]().union(*versions.values()) for name, versions in products.items()}
    seen = list(_familiar(modules, set[int]().union(*whole.values()), key))
    if not (found := set[int]().union(*seen)):
        return set()
    present = {name for name in whole if any(_is_only_from(name, each, whole) for each in seen)}
    return {
        (product, version)
        for product in present or _best_fits(found, whole)
        for version in _best_fits(found, products[product])
    }


def _familiar(modules: Iterable[Traits], known: Set[int], key: Key) -> Iterator[set[int]]:
    """Yield the `known` traits of each module that looks like part of a known release."""
    for module in modules:
        telling = keyed(module.telling, key)
        if telling and len(telling & known) >= _FAMILIAR_SHARE * len(telling):
            yield (telling | keyed(module.common, key)) & known


def _is_only_from(product: str, module: set[int], products: Mapping[str, Set[int]]) -> bool:
    """A leak can hold a small product beside a large one, so each module has its say."""
    others = (traits for name, traits in products.items() if name != product)
    return len(module.intersection(products[product]).difference(*others)) >= _PROOF_OF_PRODUCT


def _best_fits(found: set[int], rivals: Mapping[str, Set[int]]) -> list[str]:
    """Return the rivals that no other explains clearly better."""
    seen = {name: found & traits for name, traits in rivals.items()}
    return [
        name
        for name, own in seen.items()
        if not any(len(other - own) > 2 * len(own - other) for other in seen.values())
    ]


def _ingredients(listing: Listing) -> tuple[list[str], list[str]]:
    """Return the attributes that code uses, and its literals and operators."""
    attributes, others = [], []
    for found in _INGREDIENT.finditer(listing.letters):
        at, letter = found.start(), found[0]
        if letter == "a":
            attributes.append(listing.name(at)[:_LONGEST_TEXT])
        elif letter == "k":
            others += _literals(listing.constant(at))
        else:
            others.append(
                f"{letter}{listing.comparison(at) if letter == 'c' else listing.argument(at)}"
            )
    return attributes, others


def _literals(value: object) -> list[str]:
    if type(value) in _LITERAL_TYPES:
        return [_spelled(value)]
    items = value.items if isinstance(value, Collection) else value
    if type(items) is not tuple and type(items) is not frozenset:
        return []
    if len(items) > _MOST_ITEMS:
        return [f"{len(items)} items"]
    return [_spelled(item) for item in items if type(item) in _LITERAL_TYPES]


def _spelled(value: object) -> str:
    if isinstance(value, str | bytes):
        return f"{value[:_LONGEST_TEXT]!r}{len(value)}"
    return hex(value % (1 << 256)) if isinstance(value, int) else repr(value)


def _assignments(listing: Listing) -> Iterator[str]:
    """Yield facts such as `VERSION = "1.2"`."""
    for found in _ASSIGNMENT.finditer(listing.letters):
        store = found.end() - 1
        if listing.opcode(store).name == "STORE_NAME" and listing.name(store) != "__firstlineno__":
            for literal in _literals(listing.constant(found.start())):
                yield f"{listing.name(store)[:_LONGEST_TEXT]} = {literal}"


def _digest(fact: str) -> bytes:
    return blake2b(fact.encode(errors="surrogatepass"), digest_size=TRAIT_BYTES).digest()
