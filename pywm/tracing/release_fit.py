"""Which of a recipient's copies a leak came from, going by its traits."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence, Set
from typing import NamedTuple, TypeVar

from pywm.base.key import Key
from pywm.tracing.ledger.records import Copy, minor_version
from pywm.watermark.traits import Traits, keyed

Rival = TypeVar("Rival")

_FAMILIAR_SHARE = 0.2
_PROOF_OF_PRODUCT = 20


class _Fit(NamedTuple):
    """What a leak and a release have in common."""

    traits: Set[int]
    portable: Set[int]
    python: str


def modules_around(places: Sequence[str], modules: Mapping[str, list[Traits]]) -> list[Traits]:
    """Return the modules in the folder that holds all `places`, or in its outermost package.

    What lies further from the mark may be another release, and anybody's.
    """
    folder = _folder_of(min(places, default=""))
    while not all(place.startswith(folder) for place in places):
        folder = _folder_of(folder[:-1])
    while folder:
        parent = _folder_of(folder[:-1])
        if not any(f"{parent}__init__.{end}" in modules for end in ("py", "pyc")):
            break
        folder = parent
    nearby = [location for location in modules if location.startswith(folder)]
    return [traits for location in nearby for traits in modules[location]]


def fitting_copies(
    modules: Iterable[Traits], copies: Sequence[Copy], rows: Mapping[str, Set[int]], key: Key
) -> list[Copy]:
    """Return the copies that fit `modules` best, given the traits of their releases' `rows`."""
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
    return location[: max(map(location.rfind, "/\\!")) + 1]


def _familiar(
    modules: Iterable[Traits], known: Set[int], key: Key
) -> Iterator[tuple[set[int], Traits]]:
    """Yield each module that looks like part of a known release, with its `known` traits."""
    for module in modules:
        telling = keyed(module.telling, key)
        if telling and len(telling & known) >= _FAMILIAR_SHARE * len(telling):
            yield (telling | keyed(module.common, key)) & known, module


def _is_only_from(product: str, module: set[int], products: Mapping[str, Set[int]]) -> bool:
    """A leak can hold a small product beside a large one, so each module has its say."""
    others = (traits for name, traits in products.items() if name != product)
    return len(module.intersection(products[product]).difference(*others)) >= _PROOF_OF_PRODUCT


def _unbeaten(rivals: Collection[Rival], fit: Callable[[Rival], _Fit]) -> list[Rival]:
    whole = [fit(rival) for rival in rivals]
    shared = set(whole[0].traits).intersection(*(other.traits for other in whole))
    fits = [_Fit(traits - shared, portable - shared, python) for traits, portable, python in whole]
    return [
        rival
        for rival, own in zip(rivals, fits, strict=True)
        if not any(_is_clearly_better(other, own) for other in fits)
    ]


def _is_clearly_better(one: _Fit, other: _Fit) -> bool:
    """Source that leaked is compiled by this Python, which must not favour its own releases."""
    if one.python == other.python:
        return len(one.traits - other.traits) > 2 * len(other.traits - one.traits)
    return len(one.portable - other.portable) > 2 * len(other.portable - one.portable)
