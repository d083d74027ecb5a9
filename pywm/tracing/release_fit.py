"""This module tells which release a leak came from, by comparing traits.

A recipient has the same mark in every release, so the mark cannot tell. A *trait* is the digest of
a small fact about the code, and the ledger records the traits of each release (see
watermark/traits.py).

To compare two releases, take the leak's traits and drop those that both releases have. One release
*beats* the other if it has more than twice as many of the remaining traits. For example, suppose
that a leak shares 9 traits with version 1.1 alone, and 2 with version 1.0 alone. Then 1.1 beats
1.0. If the numbers were 3 and 2, neither would beat the other, and both would be reported.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence, Set
from typing import NamedTuple, TypeVar

from pywm.base.key import Key
from pywm.tracing.ledger.records import Copy, minor_version
from pywm.watermark.traits import Traits, keyed

Rival = TypeVar("Rival")
"""One of the things that are compared: a product, or a copy with its release's traits."""

_FAMILIAR_SHARE = 0.2
"""The share of a module's telling traits that must be on record for the module to be compared."""
_SIGN_OF_PRODUCT_TRAITS = 20
"""A product is surely in a leak if one leaked module has this many traits of that product alone."""


class _Fit(NamedTuple):
    """A `_Fit` holds the traits that a leak and a release have in common."""

    traits: Set[int]
    portable: Set[int]
    """The common traits that are the same whichever Python compiles the code."""
    python: str
    """The release's version of Python, such as "3.12". It is empty for a whole product."""


def modules_around(places: Sequence[str], modules: Mapping[str, list[Traits]]) -> list[Traits]:
    """Return the traits of the modules near `places`, the locations at which a mark was found.

    These are the modules under the innermost folder that holds all `places`. If that folder is
    inside a package, the outermost package is taken. Code that lies further from the mark may come
    from another release, and from anybody's copy.
    """
    folder = _folder_of(min(places, default=""))
    while not all(place.startswith(folder) for place in places):
        folder = _folder_of(folder[:-1])
    while folder:
        parent = _folder_of(folder[:-1])
        if not any(f"{parent}__init__.{end}" in modules for end in ("py", "pyc")):
            break
        folder = parent
    return modules_in([folder], modules)


def modules_in(places: Iterable[str], modules: Mapping[str, list[Traits]]) -> list[Traits]:
    """Return the traits of the modules that lie in `places`, which are files or folders."""
    prefixes = tuple(set(places))
    inside = [location for location in modules if location.startswith(prefixes)]
    return [traits for location in inside for traits in modules[location]]


def fitting_copies(
    modules: Iterable[Traits], copies: Sequence[Copy], rows: Mapping[str, Set[int]], key: Key
) -> list[Copy]:
    """Return those of `copies` that fit the leaked `modules` best.

    `rows` has the traits of each release, by its SHA-256. This first finds the products that are in
    the leak, and then the unbeaten copies of each product.
    """
    recorded = [(copy, rows[copy.release_sha256]) for copy in copies if copy.release_sha256 in rows]
    products: dict[str, set[int]] = defaultdict(set)
    for copy, traits in recorded:
        products[copy.product] |= traits
    seen = list(_familiar(modules, set[int]().union(*rows.values()), key))
    found = set[int]().union(*(traits for traits, _ in seen))
    if not (found and recorded):
        return []
    portable = keyed(b"".join(module.portable for _, module in seen), key)

    def fit(traits: Set[int], python: str = "") -> _Fit:
        return _Fit(found & traits, portable & traits, minor_version(python))

    present = []
    for product in products:
        if any(_is_only_from(product, module, products) for module, _ in seen):
            present.append(product)
    present = present or _unbeaten(list(products), lambda product: fit(products[product]))
    best = []
    for product in present:
        rivals = [(copy, traits) for copy, traits in recorded if copy.product == product]
        best += _unbeaten(rivals, lambda rival: fit(rival[1], rival[0].python))
    return [copy for copy, _ in best]


def _folder_of(location: str) -> str:
    """Return a location up to its last separator. A "!" separates an archive from its member."""
    return location[: max(map(location.rfind, "/\\!")) + 1]


def _familiar(
    modules: Iterable[Traits], known: Set[int], key: Key
) -> Iterator[tuple[set[int], Traits]]:
    """Yield a pair for each module that looks like part of a known release.

    The pair has the module's traits that are in `known`, and then the module.
    """
    for module in modules:
        telling = keyed(module.telling, key)
        if telling and len(telling & known) >= _FAMILIAR_SHARE * len(telling):
            yield (telling | keyed(module.common, key)) & known, module


def _is_only_from(product: str, module: set[int], products: Mapping[str, Set[int]]) -> bool:
    """Tell whether a module has enough traits that only `product` has.

    Each module is judged on its own, since a leak can hold a small product beside a large one.
    """
    others = (traits for name, traits in products.items() if name != product)
    return (
        len(module.intersection(products[product]).difference(*others)) >= _SIGN_OF_PRODUCT_TRAITS
    )


def _unbeaten(rivals: Collection[Rival], fit: Callable[[Rival], _Fit]) -> list[Rival]:
    """Return the rivals that no other rival beats."""
    whole = [fit(rival) for rival in rivals]
    shared = set(whole[0].traits).intersection(*(other.traits for other in whole))
    fits = [_Fit(traits - shared, portable - shared, python) for traits, portable, python in whole]
    return [
        rival
        for rival, own in zip(rivals, fits, strict=True)
        if not any(_is_clearly_better(other, own) for other in fits)
    ]


def _is_clearly_better(one: _Fit, other: _Fit) -> bool:
    """Tell whether `one` beats `other`, by the rule in this module's docstring.

    Releases for different Pythons are compared by portable traits only. Leaked source is compiled
    by the running Python, and all its traits would favour the releases for that version.
    """
    if one.python == other.python:
        return len(one.traits - other.traits) > 2 * len(other.traits - one.traits)
    return len(one.portable - other.portable) > 2 * len(other.portable - one.portable)
