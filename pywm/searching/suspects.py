"""From a scan and ledgers to the recipients whose copies it shows, and the releases that fit."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from pywm.artifacts.digest import sha256
from pywm.carriers.branches import weigh
from pywm.carriers.branches.bits import ID_BYTES
from pywm.key import Key
from pywm.ledger import Copy, Entry, Ledger
from pywm.ledger.records import unpacked
from pywm.searching import traits
from pywm.searching.evidence import Evidence, Mark
from pywm.searching.scanning import Scan

_MOST_PLACES = 32
"""Folders and files tried for each release, since each is tried for every recipient."""


class Book(NamedTuple):
    """A ledger, as read."""

    path: Path
    key: Key
    entries: Sequence[Entry]


class ProductVersion(NamedTuple):
    product: str
    version: str


@dataclass(frozen=True)
class Suspect:
    entry: Entry
    mark: Mark
    """Its `evidence_bits` allow for every recipient tried."""
    ledger: Path = Path()
    copies: tuple[Copy, ...] = ()
    """Those of the recipient's copies that fit the leak best. None, if nothing tells."""
    is_exact: bool = False
    """Whether an input is one of `copies`, byte for byte."""
    made_from: tuple[str, ...] = ()
    """Earlier holders, from whose copy this recipient's was made."""
    passed_on_to: tuple[str, ...] = ()
    """Later holders, whose copies were made from this recipient's and so carry this mark too."""

    @property
    def releases(self) -> list[ProductVersion]:
        return list(dict.fromkeys(map(_release_of, self.copies)))

    @property
    def is_ambiguous(self) -> bool:
        """Whether several versions of one product fit equally well."""
        return len(self.releases) > len({release.product for release in self.releases})


def identify(found: Scan, books: Sequence[Book]) -> tuple[list[Suspect], list[Mark]]:
    """Return the suspects, last holder and strongest first, and the marks that no ledger has."""
    keys = {book.key.fingerprint: book.key for book in books}
    candidates = sum(len(book.entries) for book in books)
    suspects: dict[tuple[str, int], Suspect] = {}
    unknown = []
    for fingerprint, key in keys.items():
        evidence = Evidence(found, key, candidates, len(keys))
        own = [book for book in books if book.key.fingerprint == fingerprint]
        for book in own:
            for suspect in _named_in(book, evidence):
                # Of a ledger and its backup, the one that knows more copies counts.
                rival = suspects.get((fingerprint, suspect.entry.w))
                if not rival or len(suspect.entry.copies) > len(rival.entry.copies):
                    suspects[fingerprint, suspect.entry.w] = _explained(suspect, book, found)
        unknown += [
            evidence.blind_mark(w) for w in evidence.opened if (fingerprint, w) not in suspects
        ]
    named = {suspect.entry.recipient for suspect in suspects.values()}

    def rank(suspect: Suspect) -> tuple[int, int, float]:
        later_holders = len(named.intersection(suspect.passed_on_to))
        return later_holders, -len(suspect.mark.pieces), -suspect.mark.evidence_bits

    return sorted(suspects.values(), key=rank), unknown


def named_in(found: Scan, book: Book) -> list[Suspect]:
    """Return just the recipients whose marks were found."""
    return list(_named_in(book, Evidence(found, book.key, len(book.entries))))


def _named_in(book: Book, evidence: Evidence) -> Iterator[Suspect]:
    @cache
    def tallies_of(release: int | None) -> list[weigh.Tally]:
        if release is None:
            return evidence.scales.tallies()[:_MOST_PLACES]
        with Ledger(book.path) as ledger:
            ids = unpacked(ledger.sites(release), ID_BYTES)
        return evidence.scales.tallies(ids)[:_MOST_PLACES]

    @cache
    def tallies_for(releases: frozenset[int | None]) -> list[weigh.Tally]:
        every = (tally for release in releases or [None] for tally in tallies_of(release))
        return list({(tally.slots, tally.bits): tally for tally in every}.values())

    opened = set(evidence.opened)
    for entry in book.entries:
        tallies = tallies_for(frozenset([copy.release for copy in entry.copies]))
        if entry.w in opened or evidence.is_certain(entry.w, tallies):
            mark = evidence.mark(entry.w, tallies, read_blind=entry.w in opened)
            yield Suspect(entry, mark, book.path)


def _explained(suspect: Suspect, book: Book, found: Scan) -> Suspect:
    """Add which of the suspect's copies fit, and who else held them."""
    hashes = {sha256(path) for path in map(Path, found.inputs) if path.is_file() or path.is_dir()}
    exact = [copy for copy in suspect.entry.copies if copy.output_sha256 in hashes]
    is_exact = bool(exact) and len(hashes) == len({copy.output_sha256 for copy in exact})
    copies = exact if is_exact else _fitting(suspect, book, found)
    earlier = {w for copy in copies or suspect.entry.copies for w in copy.made_from}

    def names(test: Callable[[Entry], bool]) -> tuple[str, ...]:
        return tuple(entry.recipient for entry in book.entries if test(entry))

    return replace(
        suspect,
        copies=tuple(copies),
        is_exact=is_exact,
        made_from=names(lambda entry: entry.w in earlier),
        passed_on_to=names(lambda entry: any(suspect.entry.w in c.made_from for c in entry.copies)),
    )


def _fitting(suspect: Suspect, book: Book, found: Scan) -> list[Copy]:
    copies = suspect.entry.copies
    products: dict[str, dict[str, set[int]]] = defaultdict(lambda: defaultdict(set))
    with Ledger(book.path) as ledger:
        for product, version, release in {(*_release_of(c), c.release) for c in copies}:
            if release is not None:
                products[product][version] |= unpacked(ledger.traits(release), traits.TRAIT_BYTES)
    fits = traits.fitting_releases(found.traits, products, book.key)
    # Nothing is known of a copy from schema 1, except that it has no branch mark.
    may_be_older = suspect.mark.branches.evidence_bits < weigh.CERTAIN_BITS
    return [
        copy
        for copy in copies
        if _release_of(copy) in fits
        or (copy.release is None and may_be_older and copy.product in dict(fits))
    ]


def _release_of(copy: Copy) -> ProductVersion:
    return ProductVersion(copy.product, copy.version)
