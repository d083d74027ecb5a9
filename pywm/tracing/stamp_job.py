"""A `StampJob` stamps one input under the running Python, in steps that `pywm.stamp` directs.

The job opens the input and writes the files. It leaves the marking to a `StampRun`.
"""

import tempfile
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

from pywm.base.arguments import Progress
from pywm.base.staging import publish, staging_area, writing
from pywm.carriers.constants.strings import find_pieces
from pywm.containers.releases import open_release
from pywm.containers.releases.release import Release
from pywm.tracing.enrolment import Enrolment
from pywm.tracing.label import Label
from pywm.tracing.ledger.records import ReleaseDigests
from pywm.tracing.recipients import Recipient
from pywm.tracing.stamp_run import StampRun
from pywm.tracing.strength import Strength
from pywm.watermark.copies import MarkedCopy, write_copy
from pywm.watermark.destinations import check_destination
from pywm.watermark.inspection import inspect_copy, layout_of
from pywm.watermark.options import Options, matches
from pywm.watermark.read_back import read_back


class Request(NamedTuple):
    """A `Request` holds the arguments of `pywm.stamp` that are the same for every input."""

    options: Options
    product: str | None
    version: str | None
    label: Label | None
    dry_run: bool
    allow_marked: bool
    force: bool
    jobs: int


class StampJob:
    """A `StampJob` makes all the copies of one input.

    Call the public methods in the order in which they are defined, and always call `close`. Nothing
    lasting is written before `deliver`, so an error in an earlier step leaves nothing behind. All
    arguments and results can be pickled, since a job may run under another Python.
    """

    def __init__(
        self, source: Path, enrolment: Enrolment, request: Request, progress: Progress
    ) -> None:
        self._progress, self._source = progress, source
        self._enrolment, self._request = enrolment, request
        self._cleanup = ExitStack()

    def plan(self) -> str:
        """Mark the first copies in memory, and return the file name that each copy will have."""
        request = self._request
        release = self._cleanup.enter_context(closing(_open(self._source, request.options)))
        if request.label:
            request.label.check_release(release)
        self._run = StampRun(
            release, self._enrolment, request.options, jobs=request.jobs, progress=self._progress
        )
        self._build = self._run.build
        self._title = request.product or release.product, request.version or release.version
        return self._build.release.output_name

    def check_destinations(self, paths: Mapping[str, Path]) -> None:
        """Remember where each copy goes, and refuse to replace a file that is not its recipient's.

        `paths` maps each recipient's name to the path of their copy.
        """
        self._paths = paths
        for name, path in paths.items():
            check_destination(self._build.release, path, self._enrolment.key)
            if not self._request.force:
                self._enrolment.check_replaceable(path, name, self._build.threshold)

    def check_first_copy(self) -> ReleaseDigests:
        """Write the first copy under a temporary name, and search it as if it were a leak.

        Return the digests that the ledger will record for the release.
        """
        build, first, request = self._build, self._run.first, self._request
        destination = self._path_of(first)
        if request.dry_run:
            scratch = self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="pywm-"))
            destination = Path(scratch, destination.name)
        self._first_copy = self._cleanup.enter_context(staging_area(destination))
        with writing(destination):
            self._write(first, self._first_copy)
        layout = layout_of(build, first)
        self._inspection = inspect_copy(build, first, self._first_copy, layout, request.jobs)
        self._recorder, self._notes = self._run.accept(
            self._inspection, allow_marked=request.allow_marked
        )
        return self._recorder.digests_of(first)

    def assess(self, releases: Sequence[ReleaseDigests]) -> tuple[Strength, list[str]]:
        """Return how much evidence the copies carry, and all the job's notes.

        `releases` are the results of `check_first_copy` for every job of this `stamp` call.
        """
        strength, remarks = self._run.assess(self._inspection, self._recorder, releases)
        titles = self._recorder.title_warnings(*self._title)
        return strength, [*self._run.notes, *self._notes, *remarks, *titles]

    def deliver(self, people: dict[int, Recipient]) -> None:
        """Write, record and publish a copy for each of `people`, the enrolled recipients by w."""
        self._enrolment.people = people
        groups = self._run.groups(list(people))
        with closing(_in_threads(self._deliver_one, groups, self._request.jobs)) as delivered:
            for done, _ in enumerate(delivered, start=1):
                self._progress("Stamping", done, len(people))

    def close(self) -> None:
        """Close the input, and remove all temporary files."""
        self._cleanup.close()

    def _deliver_one(self, marked: MarkedCopy) -> None:
        """Write, record and publish one copy, in that order, so that no copy goes unrecorded."""
        destination = self._path_of(marked)
        with ExitStack() as cleanup, writing(destination):
            copy = self._first_copy
            if marked is not self._run.first:
                copy = cleanup.enter_context(staging_area(destination))
                self._write(marked, copy)
                read_back(self._build, marked, copy)
            self._recorder.record(marked, copy, *self._title)
            publish(copy, destination)

    def _write(self, marked: MarkedCopy, copy: Path) -> None:
        """Write a marked copy to the path `copy`, with its recipient's label if there is one."""
        person = self._enrolment.with_known_details(self._enrolment.people[marked.payload.w])
        label = self._request.label
        write_copy(self._build, marked, copy, label.file_for(person) if label else None)

    def _path_of(self, marked: MarkedCopy) -> Path:
        return self._paths[self._enrolment.people[marked.payload.w].name]


def _open(source: Path, options: Options) -> Release:
    """Open an input as a release. A PyInstaller spec file stands for the program that it builds."""
    if source.suffix != ".spec" or source.is_dir():
        return open_release(source)
    from pywm.containers.pyinstaller.spec import Spec

    return Spec(source, lambda name: matches(name, options["include"]), find_pieces)


def _in_threads(
    deliver: Callable[[MarkedCopy], None], groups: Iterable[list[MarkedCopy]], jobs: int
) -> Generator[None, None, None]:
    """Call `deliver` on every copy in `jobs` threads, and yield once for each finished copy.

    Threads help because compression, hashing and file writes all release the GIL. They save a sixth
    of the time for eight copies of Django's wheel, on two cores.
    """
    for group in groups:
        pool = ThreadPoolExecutor(jobs)
        try:
            yield from pool.map(deliver, group)
        finally:
            pool.shutdown(cancel_futures=True)
