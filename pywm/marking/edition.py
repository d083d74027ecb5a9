"""A release, marked for the recipients of one ledger."""

import platform
from collections.abc import Iterator, Sequence
from pathlib import Path

from pywm.arguments import Progress
from pywm.artifacts.digest import sha256
from pywm.artifacts.release import Release
from pywm.artifacts.unpack import Bytecode
from pywm.carriers.branches.bits import ID_BYTES
from pywm.carriers.graphs.pieces import GRAPH_BITS, pieces_needed
from pywm.carriers.graphs.write.plan import Demand
from pywm.errors import InputError
from pywm.ledger import Copy, Digests, Ledger
from pywm.ledger.records import W_BITS, now, packed
from pywm.limits import MIB
from pywm.marking.build import Build, Marked
from pywm.marking.copying import bits_to_trace, check_traceable, count_sites
from pywm.marking.options import Options
from pywm.marking.order import Order
from pywm.searching import traits
from pywm.searching.scanning import Wanted, scan_found
from pywm.searching.suspects import Suspect, named_in
from pywm.text import Remark, listed

_FEWEST_GRAPHS = 16
"""However five recipients share these out, one keeps four, which is enough to name them."""
_GROUP_BYTES = 96 * MIB
"""How much marked code is held at once. A group of recipients shares the parsing of the source."""
_LARGEST_GROUP = 64


def stamp_demand(options: Options) -> Demand:
    nodes, needed = 2 * GRAPH_BITS + 1, pieces_needed((1 << W_BITS) - 1)
    return Demand(nodes, needed, options.budget, options.per_module, at_least=_FEWEST_GRAPHS)


class Edition:
    """Making one checks all that can be checked, and changes nothing on disk."""

    def __init__(
        self,
        release: Release,
        order: Order,
        options: Options,
        *,
        allow_marked: bool,
        jobs: int,
        progress: Progress,
    ) -> None:
        self._order, self._book = order, order.book
        demand, key = stamp_demand(options), order.book.key
        self.build = Build(release, demand, key, options, jobs, progress, with_traits=True)
        self.notes = [*order.notes, *self.build.notes]
        holders = self._earlier_holders(jobs) if order.book.entries else []
        if holders and not allow_marked:
            raise _already_marked(release, holders[0])
        if holders:
            names = listed([holder.entry.recipient for holder in holders])
            self.notes.append(Remark(f"recording that these copies are made from that of {names}"))
        self._made_from = tuple(holder.entry.w for holder in holders)
        self._input_sha256 = sha256(release.path)
        self._row: int | None = None
        size = min(_LARGEST_GROUP, 1 + _GROUP_BYTES // max(1, self.build.original_size))
        self._first = self._mark(list(order.people)[:size])
        self.notes += self._remarks(self._first[0])

    def copies(self) -> Iterator[list[Marked]]:
        """Enrol the recipients, and yield their copies in groups. Each is emptied for the next."""
        self._order.enrol()
        group, ws, size = self._first, list(self._order.people), len(self._first)
        self._register(group[0])
        for start in range(0, len(ws), size):
            if [each.payload.w for each in group] != ws[start : start + size]:
                group = self._mark(ws[start : start + size])
            yield group
            group.clear()

    def record(self, w: int, artifact: Path, product: str, version: str) -> None:
        copy = Copy(
            product,
            version,
            self._input_sha256,
            sha256(artifact),
            platform.python_version(),
            now(),
            details=dict(self._order.people[w].details),
            made_from=self._made_from,
            release=self._row,
        )
        with Ledger(self._book.path) as ledger:
            ledger.record(w, copy)

    def _mark(self, ws: Sequence[int]) -> list[Marked]:
        group = self.build.mark(ws)
        for marked in group:
            check_traceable(self.build, marked, self._order.recipients)
        return group

    def _register(self, sample: Marked) -> None:
        sites = packed(set[int]().union(*sample.site_ids.values()), ID_BYTES)
        keyed = packed(traits.keyed(self.build.traits, self._book.key), traits.TRAIT_BYTES)
        with Ledger(self._book.path) as ledger:
            self._row = ledger.add_release(Digests(sites, keyed))

    def _remarks(self, sample: Marked) -> Iterator[str]:
        yield from self.build.remarks_on_size(sample)
        has, needs = count_sites(sample), bits_to_trace(self._order.recipients)
        if self.build.spelled and has < needs:
            yield Remark(
                f"the program is too small for the branch mark ({has} sites; it takes {needs}), "
                "so a decompiled copy cannot be traced"
            )

    def _earlier_holders(self, jobs: int) -> list[Suspect]:
        """Return the recipients whose marks are in the input's modules or other files."""
        release, modules = self.build.release, self.build.unmarked
        found = [
            *(Bytecode(release.location(name), data) for name, data in modules.items()),
            *release.search_others(modules),
        ]
        return named_in(scan_found(found, Wanted(sites=True), jobs), self._book)


def _already_marked(release: Release, holder: Suspect) -> InputError:
    pieces, examples = holder.mark.pieces, holder.mark.branches.examples
    location = pieces[0].location if pieces else examples[0].location if examples else release.path
    return InputError(
        f'{location}: carries the mark of "{holder.entry.recipient}", who would be named for '
        "these copies too; stamp an unmarked input, or pass --allow-marked if they resell it"
    )
