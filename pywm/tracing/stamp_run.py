"""`StampRun` has the steps of stamping that `pywm.stamp` and the PyInstaller hook share."""

from collections.abc import Iterator, Sequence

from pywm.base.arguments import Progress, quiet
from pywm.base.limits import MIB
from pywm.carriers.pieces import GRAPH_BITS, pieces_needed
from pywm.carriers.protocol import GraphQuota
from pywm.codec.forms import node_count
from pywm.containers.releases.release import Release
from pywm.tracing import strength
from pywm.tracing.earlier_marks import earlier_recipients
from pywm.tracing.enrolment import Enrolment
from pywm.tracing.ledger import records
from pywm.tracing.recorder import Recorder
from pywm.tracing.strength import Strength
from pywm.watermark.build import plan_build
from pywm.watermark.copies import MarkedCopy, mark_copies, notes_on, refuse_untraceable
from pywm.watermark.inspection import Inspection
from pywm.watermark.options import Options

_FEWEST_GRAPHS = 16
"""The number of graphs that even a tiny program gets.

If five recipients mix their copies, one of them supplies at least four of the 16 graphs. Four are
enough to name that recipient.
"""
_GROUP_BYTES = 96 * MIB
"""Roughly how much marked code is held in memory at once.

Copies are marked in groups, because a group needs to parse the source only once.
"""
_LARGEST_GROUP = 64
"""The most copies in a group, however small the program is."""


class StampRun:
    """A `StampRun` marks the copies of one release in memory. It writes nothing to disk.

    The caller writes the copy `first`, searches it, and hands the result to `accept`. Only then
    does the caller enrol the recipients, and write and record the copies that `groups` yields.
    """

    def __init__(
        self,
        release: Release,
        enrolment: Enrolment,
        options: Options,
        *,
        jobs: int,
        progress: Progress = quiet,
    ) -> None:
        self._enrolment, self._jobs, self._progress = enrolment, jobs, progress
        quota, key = stamp_quota(options), enrolment.key
        self.build = build = plan_build(
            release, quota, key, options, jobs, progress, is_recorded=True
        )
        modules = sum(map(len, build.unmarked.values()))
        self._group_size = min(_LARGEST_GROUP, 1 + _GROUP_BYTES // max(1, modules))
        self._group = self._mark(list(enrolment.people)[: self._group_size])
        self.first = self._group[0]
        self.notes = [*build.notes, *notes_on(build, self._group)]

    def accept(self, inspection: Inspection, *, allow_marked: bool) -> tuple[Recorder, list[str]]:
        """Check the search of the first copy, and return the release's `Recorder` and more notes.

        Raise `InputError` if the copy carries an earlier recipient's mark, unless `allow_marked`.
        """
        made_from, notes = earlier_recipients(
            self.build, inspection.inherited, self._enrolment.ledger, allowed=allow_marked
        )
        recorder = Recorder(self.build, self._enrolment, inspection, made_from)
        return recorder, [*notes, *inspection.warnings]

    def assess(
        self,
        inspection: Inspection,
        recorder: Recorder,
        siblings: Sequence[records.ReleaseDigests] = (),
    ) -> tuple[Strength, list[str]]:
        """Return how much evidence the copies carry, and warnings if that is too little.

        Only the evidence that the search of the first copy found is counted. `siblings` are the
        other releases that the same recipients are about to get.
        """
        found, digests = inspection.confirmed, recorder.digests_of(self.first)
        result = strength.strength_of(self.build, found, digests, self._enrolment, siblings)
        return result, list(strength.remarks(self.build, found, result))

    def groups(self, ws: Sequence[int]) -> Iterator[list[MarkedCopy]]:
        """Yield a marked copy for each w, in groups.

        Each list is emptied when the next is asked for, to free its memory.
        """
        for start in range(0, len(ws), self._group_size):
            wanted = list(ws[start : start + self._group_size])
            if [marked.payload.w for marked in self._group] != wanted:
                self._group = self._mark(wanted)
            yield self._group
            self._group.clear()

    def _mark(self, ws: Sequence[int]) -> list[MarkedCopy]:
        """Mark a copy for each w, and refuse any copy that could not be traced."""
        group = mark_copies(self.build, ws, self._jobs, self._progress)
        for marked in group:
            refuse_untraceable(self.build, marked, self._enrolment.recipient_count)
        return group


def stamp_quota(options: Options) -> GraphQuota:
    """Return the size and number of the graphs that a copy needs to carry a recipient's w."""
    nodes, needed = node_count(GRAPH_BITS, "f1"), pieces_needed((1 << records.W_BITS) - 1)
    return GraphQuota(
        nodes, needed, options["budget"], options["per_module"], at_least=_FEWEST_GRAPHS
    )
