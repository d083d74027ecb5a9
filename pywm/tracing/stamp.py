"""`pywm.stamp`: a marked copy for each recipient, recorded in a ledger."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

from pywm.base.arguments import Progress, StrPath, as_key, check_jobs, quiet
from pywm.base.errors import UsageError
from pywm.base.key import Key
from pywm.base.limits import MIB
from pywm.base.staging import staged
from pywm.carriers.constants.strings import find_pieces
from pywm.carriers.pieces import GRAPH_BITS, pieces_needed
from pywm.carriers.protocol import Demand
from pywm.containers.releases import open_release
from pywm.containers.releases.release import Release
from pywm.tracing import strength
from pywm.tracing.enrolment import Enrolment, earlier_recipients, scan_input
from pywm.tracing.ledger import records
from pywm.tracing.recipients import Recipient, folder_name
from pywm.tracing.recorder import Recorder
from pywm.tracing.strength import Strength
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
    tell: Callable[[Sequence[str]], object] | None = None,
    **options: Unpack[Options],
) -> Stamping:
    """Write one marked copy for each recipient below `output`, and record each in `ledger`.

    `source` is what `embed` takes, or a PyInstaller spec file, which is run.
    `allow_marked` accepts an input that carries a recipient's mark. `force` replaces copies that
    carry another mark, or are for another Python. `dry_run` makes every check and writes nothing.
    `tell` is called with the notes before any copy is made.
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
        notes = (*run.notes, *run.recorder.title_warnings(*title))
        if tell:
            tell(notes)

        def deliver(marked: MarkedCopy) -> Stamped:
            name = enrolment.people[marked.payload.w].name
            with staged(paths[name]) as unpublished:
                write_copy(run.build, marked, unpublished)
                run.recorder.record(marked, unpublished, *title)
            return Stamped(name, marked.payload.w, paths[name])

        copies = []
        if not dry_run:
            with closing(_in_threads(deliver, run.copies(), jobs)) as delivered:
                for stamped in delivered:
                    copies.append(stamped)
                    progress("Stamping", len(copies), len(paths))
    new, known = tuple(enrolment.names.new), tuple(enrolment.names.known)
    return Stamping(tuple(copies), notes, new, known, run.strength)


def _open(source: Path, options: Options) -> Release:
    if source.suffix != ".spec" or source.is_dir():
        return open_release(source)
    from pywm.containers.pyinstaller.spec import Spec

    return Spec(source, lambda name: matches(name, options["include"]), find_pieces)


class StampRun:
    """The steps of stamping, which `pywm.pyinstaller.mark` takes too.

    Making one checks all that can be checked, and changes nothing on disk. `copies` then enrols
    the recipients, and `recorder` records each copy once it is written.
    `libraries` are files that will ship beside the release, unmarked.
    """

    def __init__(
        self,
        release: Release,
        enrolment: Enrolment,
        options: Options,
        *,
        jobs: int,
        allow_marked: bool = False,
        progress: Progress = quiet,
        libraries: Iterable[Path] = (),
    ) -> None:
        self._enrolment, self._jobs, self._progress = enrolment, jobs, progress
        demand, key = stamp_demand(options), enrolment.key
        self.build = build = plan_build(
            release, demand, key, options, jobs, progress, is_recorded=True
        )
        found = scan_input(build, libraries, jobs)
        made_from, notes = earlier_recipients(build, found, enrolment.ledger, allowed=allow_marked)
        self.notes = [*enrolment.notes, *build.notes, *notes]
        self.recorder = Recorder(build, enrolment, found, made_from)

        # The first group is marked now, so that a dry run meets the faults of a real one.
        # All copies share the bytes of a native file, so only modules count.
        modules = sum(len(data) for name, data in build.unmarked.items() if name in build.surveyed)
        size = min(_LARGEST_GROUP, 1 + _GROUP_BYTES // max(1, modules))
        self._first = self._mark(list(enrolment.people)[:size])
        sample = self._first[0]
        digests = self.recorder.digests_of(sample)
        self.strength = strength.strength_of(build, sample, digests, enrolment)
        self.notes += notes_on(build, self._first)
        self.notes += strength.remarks(build, sample, self.strength)

    def copies(self) -> Iterator[list[MarkedCopy]]:
        """Enrol the recipients, and yield their copies in groups. Each is emptied for the next."""
        self._enrolment.enrol()
        group, ws, size = self._first, list(self._enrolment.people), len(self._first)
        for start in range(0, len(ws), size):
            if [marked.payload.w for marked in group] != ws[start : start + size]:
                group = self._mark(ws[start : start + size])
            yield group
            group.clear()

    def _mark(self, ws: Sequence[int]) -> list[MarkedCopy]:
        group = mark_copies(self.build, ws, self._jobs, self._progress)
        for marked in group:
            refuse_untraceable(self.build, marked, self._enrolment.recipients)
        return group


def stamp_demand(options: Options) -> Demand:
    nodes, needed = 2 * GRAPH_BITS + 1, pieces_needed((1 << records.W_BITS) - 1)
    return Demand(nodes, needed, options["budget"], options["per_module"], at_least=_FEWEST_GRAPHS)


def _in_threads(
    deliver: Callable[[MarkedCopy], Stamped], groups: Iterable[list[MarkedCopy]], jobs: int
) -> Generator[Stamped, None, None]:
    """What is left is compression, hashing and file writes, all of which release the GIL.

    That saves a sixth of the time for eight copies of Django's wheel, on two cores.
    """
    for group in groups:
        pool = ThreadPoolExecutor(jobs)
        try:
            yield from pool.map(deliver, group)
        finally:
            pool.shutdown(cancel_futures=True)
