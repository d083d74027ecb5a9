"""`pywm.stamp`: a marked copy for each recipient, recorded in a ledger."""

import platform
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

from pywm.base.arguments import Progress, StrPath, as_key, check_jobs, quiet
from pywm.base.errors import UsageError
from pywm.base.folders import sha256
from pywm.base.key import Key
from pywm.base.limits import MIB
from pywm.base.staging import staged
from pywm.carriers.branches.bits import ID_BYTES, Bits
from pywm.carriers.pieces import GRAPH_BITS, pieces_needed
from pywm.carriers.protocol import Demand
from pywm.containers.releases import open_release
from pywm.containers.releases.release import Release
from pywm.tracing import strength
from pywm.tracing.enrolment import Enrolment, earlier_recipients, scan_input
from pywm.tracing.ledger import records
from pywm.tracing.ledger.records import Copy, ReleaseDigests, packed
from pywm.tracing.ledger.store import Ledger
from pywm.tracing.recipients import Recipient, folder_name
from pywm.tracing.strength import Strength
from pywm.watermark import traits
from pywm.watermark.build import plan_build
from pywm.watermark.copies import MarkedCopy, mark_copies, notes_on, refuse_untraceable, write_copy
from pywm.watermark.destinations import check_destination
from pywm.watermark.options import Options, checked, matches

_FEWEST_GRAPHS = 16
"""However five recipients share these out, one keeps four, which is enough to name them."""
_GROUP_BYTES = 96 * MIB
"""How much marked code is held at once. A group of recipients shares the parsing of the source."""
_LARGEST_GROUP = 64


@dataclass(frozen=True)
class Stamped:
    recipient: str
    w: int
    output: Path


@dataclass(frozen=True)
class Stamping:
    copies: tuple[Stamped, ...]
    """None, after a dry run."""
    notes: tuple[str, ...]
    new: tuple[str, ...] = ()
    """The recipients whom the ledger did not have."""
    known: tuple[str, ...] = ()
    strength: Strength | None = None


def stamp(
    source: StrPath,
    recipients: Iterable[str | Recipient],
    *,
    ledger: StrPath,
    output: StrPath,
    key: Key | str | None = None,
    product: str | None = None,
    version: str | None = None,
    dry_run: bool = False,
    allow_marked: bool = False,
    force: bool = False,
    jobs: int = 1,
    progress: Progress = quiet,
    **options: Unpack[Options],
) -> Stamping:
    """Write one marked copy for each recipient below `output`, and record each in `ledger`.

    `source` is what `embed` takes, or a PyInstaller spec file, which is run.
    `allow_marked` accepts an input that carries a recipient's mark. `force` replaces copies that
    carry another mark, or are for another Python. `dry_run` makes every check and writes nothing.
    """
    key, settings, jobs = as_key(key), checked(options), check_jobs(jobs)
    if Path(ledger).resolve().is_relative_to(Path(source).resolve()):
        raise UsageError(f"{ledger}: inside the input, so it would ship; keep it elsewhere")
    enrolment = Enrolment(recipients, Path(ledger), key)
    with closing(_open(Path(source), settings)) as release:
        run = StampRun(
            release, enrolment, settings, allow_marked=allow_marked, jobs=jobs, progress=progress
        )
        release = run.build.release
        names = [person.name for person in enrolment.people.values()]
        paths = {name: Path(output, folder_name(name), release.output_name) for name in names}
        for name, path in paths.items():
            check_destination(release, path, key)
            if not force:
                enrolment.check_replaceable(path, name, run.build.threshold)
        title = product or release.product, version or release.version
        notes = (*run.notes, *run.title_warnings(*title))

        def deliver(marked: MarkedCopy) -> Stamped:
            name = enrolment.people[marked.payload.w].name
            with staged(paths[name]) as unpublished:
                write_copy(run.build, marked, unpublished)
                run.record(marked, unpublished, *title)
            return Stamped(name, marked.payload.w, paths[name])

        copies = []
        if not dry_run:
            with closing(_in_threads(deliver, run.copies(), jobs)) as delivered:
                for stamped in delivered:
                    copies.append(stamped)
                    progress("Stamping", len(copies), len(paths))
    new, known = tuple(enrolment.names.new), tuple(enrolment.names.known)
    return Stamping(tuple(copies), notes, new, known, run.strength)


def _in_threads(
    deliver: Callable[[MarkedCopy], Stamped], groups: Iterable[list[MarkedCopy]], jobs: int
) -> Generator[Stamped, None, None]:
    """What is left is compression, hashing and file writes, all of which release the GIL."""
    for group in groups:
        pool = ThreadPoolExecutor(jobs)
        try:
            yield from pool.map(deliver, group)
        finally:
            pool.shutdown(cancel_futures=True)


def _open(source: Path, options: Options) -> Release:
    if source.suffix != ".spec" or source.is_dir():
        return open_release(source)
    from pywm.containers.pyinstaller.spec import Spec

    return Spec(source, lambda name: matches(name, options["include"]))


def stamp_demand(options: Options) -> Demand:
    nodes, needed = 2 * GRAPH_BITS + 1, pieces_needed((1 << records.W_BITS) - 1)
    return Demand(nodes, needed, options["budget"], options["per_module"], at_least=_FEWEST_GRAPHS)


class StampRun:
    """Making one checks all that can be checked, and changes nothing on disk.

    `libraries` are files that will ship beside the release, unmarked.
    """

    def __init__(
        self,
        release: Release,
        enrolment: Enrolment,
        options: Options,
        *,
        allow_marked: bool,
        jobs: int,
        progress: Progress,
        libraries: Iterable[Path] = (),
    ) -> None:
        self._enrolment, self._jobs, self._progress = enrolment, jobs, progress
        demand, key = stamp_demand(options), enrolment.key
        self.build = build = plan_build(
            release, demand, key, options, jobs, progress, is_recorded=True
        )
        found = scan_input(build, libraries, jobs)
        self._made_from, notes = earlier_recipients(
            build, found, enrolment.ledger, allowed=allow_marked
        )
        self.notes = [*enrolment.notes, *build.notes, *notes]

        self._input_sha256 = sha256(release.path)
        own_traits = traits.keyed(b"".join(each.traits for each in build.surveyed.values()), key)
        self._traits = packed(own_traits, traits.TRAIT_BYTES)
        self._pieces = {records.piece_digest(piece.number, key) for piece in found.graphs}
        site_id = Bits(key).site_id
        self._input_variants = {
            location: {site_id(site.description) << 1 | site.bit for site in sites}
            for location, sites in found.sites.items()
        }
        self._digests: dict[object, ReleaseDigests] = {}

        size = min(_LARGEST_GROUP, 1 + _GROUP_BYTES // max(1, build.original_size))
        self._first = self._mark(list(enrolment.people)[:size])
        sample = self._first[0]
        self.strength = strength.strength_of(build, sample, self._digests_of(sample), enrolment)
        self.notes += notes_on(build, self._first)
        self.notes += strength.remarks(build, sample, self.strength)

    def title_warnings(self, product: str, version: str) -> list[str]:
        """Warn if the ledger has other code under this name: `trace` would call both by it."""
        ledger = self._enrolment.ledger
        title, python = (product, version), "{}.{}.".format(*sys.version_info)
        releases = {
            copy.release_sha256
            for entry in ledger.entries
            for copy in entry.copies
            if (copy.product, copy.version) == title and copy.python.startswith(python)
        }
        recorded = [digests.traits for each in releases if (digests := ledger.releases.get(each))]
        if not recorded or self._traits in recorded:
            return []
        name = f"{product} {version}".strip()
        return [f'the ledger has other code as "{name}"; give each release its own version']

    def copies(self) -> Iterator[list[MarkedCopy]]:
        """Enrol the recipients, and yield their copies in groups. Each is emptied for the next."""
        self._enrolment.enrol()
        group, ws, size = self._first, list(self._enrolment.people), len(self._first)
        for start in range(0, len(ws), size):
            if [each.payload.w for each in group] != ws[start : start + size]:
                group = self._mark(ws[start : start + size])
            yield group
            group.clear()

    def record(self, marked: MarkedCopy, artifact: Path, product: str, version: str) -> None:
        w = marked.payload.w
        person = self._enrolment.people[w]
        copy = Copy(
            product=product,
            version=version,
            input_sha256=self._input_sha256,
            output_sha256=sha256(artifact),
            python=platform.python_version(),
            time=records.now(),
            made_for=person.name,
            details=dict(person.details),
            made_from=self._made_from,
            form=self._form(),
        )
        digests = self._digests_of(marked)
        with Ledger(self._enrolment.ledger.path, self._enrolment.key) as ledger:
            ledger.record([(w, copy)], digests)

    def _form(self) -> str:
        shipping = self.build.shipping
        if not shipping.compiled:
            return "source"
        return "mixed" if shipping.as_source else "bytecode"

    def _digests_of(self, marked: MarkedCopy) -> ReleaseDigests:
        """Nearly always, every copy has the same."""
        encoded = {name: sites for name, sites in marked.sites.items() if sites.set_ids}
        origin = self._origin(marked.payload.w)
        which = frozenset(encoded.items()), origin
        if which not in self._digests:
            fixed = {each << 1 | bit for sites in encoded.values() for each, bit in sites.fixed}
            rewritten = set(map(self.build.release.location, encoded))
            for location in self._input_variants.keys() - rewritten:
                fixed |= self._input_variants[location]
            self._digests[which] = ReleaseDigests(
                sites=packed(marked.site_ids, ID_BYTES),
                traits=self._traits,
                fixed_sites=packed(fixed, records.VARIANT_BYTES),
                fixed_pieces=packed(self._pieces | origin, records.PIECE_BYTES),
            )
        return self._digests[which]

    def _origin(self, w: int) -> frozenset[int]:
        """Return a digest that gives resold copies a release row of their own.

        Nobody misses a deleted copy, but a release without copies is never exempt from the rule
        for shared evidence. So copies share a row only if they would get the same verdict.
        """
        if not self._made_from:
            return frozenset()
        ws = sorted(self._made_from)
        if w in ws:  # Made from their own copy, which passes nothing on.
            ws.append(w)
        digest = self._enrolment.key.digest("made from", ",".join(map(str, ws)).encode())
        return frozenset([int.from_bytes(digest[: records.PIECE_BYTES])])

    def _mark(self, ws: Sequence[int]) -> list[MarkedCopy]:
        group = mark_copies(self.build, ws, self._jobs, self._progress)
        for marked in group:
            refuse_untraceable(self.build, marked, self._enrolment.recipients)
        return group
