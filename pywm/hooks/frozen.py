"""The PyInstaller hook's work: marking an Analysis, and searching the programs built from it.

`pywm.pyinstaller.mark` calls `MarkedAnalysis.write` and then `watch`. From then on, `search` runs
whenever PyInstaller finishes a program with the marked modules. Last, the spec calls `confirm`.

A spec may have several Analysis objects and several programs. One folder can hold the programs of
two Analysis objects, and one process can build for several recipients in turn.
"""

import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import cache, partial, wraps
from importlib import import_module
from pathlib import Path
from typing import Any

from pywm.base.errors import LedgerError, OutputError
from pywm.base.folders import sha256
from pywm.base.key import Key
from pywm.base.staging import staged
from pywm.base.text import Detail, say, tell
from pywm.carriers.constants.strings import find_pieces
from pywm.containers.pyinstaller.analysis import MarkedModule, TocRow, data_files, origin_of
from pywm.containers.pyinstaller.read_back import check_programs, is_finished, programs_in
from pywm.containers.releases import open_release
from pywm.containers.releases.release import Release
from pywm.hooks.marker import Embedder, Stamper, failing_the_build, say_marked
from pywm.tracing.enrolment import Enrolment
from pywm.tracing.stamp_run import StampRun
from pywm.watermark.build import Build
from pywm.watermark.copies import MarkedCopy, write_copy
from pywm.watermark.embed import mark_release
from pywm.watermark.embed_notes import notes_on_embedding, warnings_after_search
from pywm.watermark.inspection import CopyLayout, Inspection, MarkedFile, inspect_copy
from pywm.watermark.read_back import is_readable, search_copy
from pywm.watermark.secrets import refuse_secrets_at

marked_analyses: dict[Any, "MarkedAnalysis"] = {}
"""Each PyInstaller `Analysis` that this process has marked, with its mark."""


class MarkedAnalysis(ABC):
    """The vendor's own modules of one Analysis, with their mark."""

    def __init__(self, marker: Embedder | Stamper) -> None:
        self._jobs, self._key = marker.settings.jobs, marker.key
        self._searched = ("", "")
        """The path and the digest of the program that was last searched."""

    def write(self, source: Path, output: Path) -> None:
        """Mark the modules in the folder `source`, and write them to the folder `output`."""
        with closing(open_release(source)) as release:
            self._build, self._copy = self._mark(release)
            with staged(output) as unpublished:
                write_copy(self._build, self._copy, unpublished)

    def watch(
        self, analysis: Any, modules: Sequence[MarkedModule], origins: Mapping[str, str]
    ) -> None:
        """From now on, search each program that PyInstaller finishes with these modules in it."""
        self._modules, self._origins = modules, origins
        marked_analyses[analysis] = self
        _search_each_finished_program()

    def is_among(self, paths: set[str]) -> bool:
        """Tell whether any of the marked modules has its file among `paths`."""
        return any(str(module.marked) in paths for module in self._modules)

    def confirm(self, target: Any) -> None:
        """Search a finished program, and tell the user that it is marked."""
        self.search(target)
        say_marked(Path(target.name))

    def search(self, target: Any) -> None:
        """Refuse a finished program that holds a secret, or whose mark cannot be read back.

        A program that was searched last, and has not changed since, is not searched again. Modules
        from every Analysis with the same w count, since one folder can hold several programs.
        """
        path = Path(target.name).resolve()
        if self._searched == (searched := (str(path), sha256(path))):
            return
        w = self._copy.payload.w
        marks = [each for each in marked_analyses.values() if each._copy.payload.w == w]
        owners = {module: mark for mark in marks for module in mark._modules}
        refuse_secrets(target.toc, self._key)
        locations = check_programs(target, owners, find_pieces)
        if len(programs := programs_in(target)) > 1:
            for program in programs:
                if not any(mark._is_found_in(program) for mark in marks):
                    raise OutputError(
                        f"{program.name}: has too little of the mark to be traced alone; give it "
                        "an Analysis of its own, and filter that before mark()"
                    )
        places = {}
        for location, module in locations.items():
            owner, name = owners[module], module.file.as_posix()
            if draft := owner._copy.drafts.get(name):
                places[location.removeprefix(str(path))] = MarkedFile(owner._build, name, draft)
        origins = {name: file for mark in marks for name, file in mark._origins.items()}
        layout = CopyLayout(places, partial(origin_of, path.name, origins))
        self._accept(inspect_copy(self._build, self._copy, path, layout, self._jobs))
        self._searched = searched

    def _is_found_in(self, program: Path) -> bool:
        """Tell whether this mark can be read from one executable alone."""
        _, found = search_copy(self._build, self._copy, program)
        return is_readable(found, self._build, self._copy)

    @abstractmethod
    def _mark(self, release: Release) -> tuple[Build, MarkedCopy]:
        """Plan the marking of `release`, and return the plan and one marked copy in memory."""

    @abstractmethod
    def _accept(self, inspection: Inspection) -> None:
        """Act on what the search of a finished program found. Raising fails the build."""


class Embedded(MarkedAnalysis):
    """Modules that are marked with the vendor's own w, and no ledger."""

    def __init__(self, embedder: Embedder) -> None:
        super().__init__(embedder)
        self._embedder = embedder

    def _mark(self, release: Release) -> tuple[Build, MarkedCopy]:
        settings, w, key = self._embedder.settings, self._embedder.w, self._embedder.key
        build, copy = mark_release(release, w, key, settings.options, settings.plain, self._jobs)
        tell(notes_on_embedding(build, copy))
        return build, copy

    def _accept(self, inspection: Inspection) -> None:
        tell(warnings_after_search(self._build, inspection))


class Stamped(MarkedAnalysis):
    """Modules that are marked for a recipient.

    The recipient is enrolled once a program has passed its search. `confirm` records the copy.
    """

    def __init__(self, stamper: Stamper) -> None:
        super().__init__(stamper)
        self._settings = stamper.settings
        self._enrolment = Enrolment([stamper.recipient], stamper.ledger, stamper.key)

    def _mark(self, release: Release) -> tuple[Build, MarkedCopy]:
        self._run = StampRun(release, self._enrolment, self._settings.options, jobs=self._jobs)
        # The recipient's w depends on the ledger's id. Create the ledger now, or a parallel build
        # could create it first with another id.
        self._enrolment.create_ledger()
        tell([*self._enrolment.notes, *self._run.notes])
        return self._run.build, self._run.first

    def _accept(self, inspection: Inspection) -> None:
        self._recorder, notes = self._run.accept(inspection, allow_marked=False)
        self._strength, remarks = self._run.assess(inspection, self._recorder)
        self._enrolment.enrol()
        if self._copy.payload.w not in self._enrolment.people:
            raise LedgerError(
                f"{self._enrolment.ledger.path}: another run changed it meanwhile; build again"
            )
        tell([*notes, *remarks, *map(Detail, self._strength.statements)])

    def confirm(self, target: Any) -> None:
        super().confirm(target)
        program, (product, version) = Path(target.name), self._settings.title
        title = product or program.stem, version
        tell(self._recorder.title_warnings(*title))
        self._recorder.record(self._copy, program, *title)
        name = self._enrolment.people[self._copy.payload.w].name
        ledger = self._enrolment.ledger.path
        say(f"recorded the copy for {name} in {ledger}; {self._strength.summary}")


def refuse_secrets(contents: Iterable[TocRow], key: Key | None) -> None:
    """Refuse the build if any data file among the rows `contents` holds the key or a ledger."""
    for path in data_files(contents).values():
        refuse_secrets_at(path, key)


@contextmanager
def deleting_on_failure(target: Any) -> Iterator[None]:
    """Delete the file or folder that `target` built if the block raises, so that it cannot ship."""
    try:
        yield
    except BaseException:
        path = Path(target.name)
        if path.is_dir():
            shutil.rmtree(path)
        path.unlink(missing_ok=True)
        raise


@cache
def _search_each_finished_program() -> None:
    """Patch EXE and COLLECT to search what they build, so that a spec cannot forget the search.

    `cache` makes sure that they are patched only once.
    """

    def searching(build: Any) -> Any:
        @wraps(build)
        def build_and_search(target: Any, *parts: Any, **keywords: Any) -> None:
            build(target, *parts, **keywords)
            if is_finished(target):
                tables = (getattr(part, "toc", ()) for part in (target, *parts))
                paths = {path for table in tables for _, path, _ in table}
                with failing_the_build(), deleting_on_failure(target):
                    for mark in marked_analyses.values():
                        if mark.is_among(paths):
                            mark.search(target)

        return build_and_search

    api = import_module("PyInstaller.building.api")
    for step in api.EXE, api.COLLECT:
        step.__init__ = searching(step.__init__)
