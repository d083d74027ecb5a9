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
from pywm.ledger import Copy, Digests, Ledger, Recipient
from pywm.ledger.records import W_BITS, now, packed
from pywm.limits import MIB
from pywm.marking.build import Build, Marked
from pywm.marking.copying import bits_to_trace, check_traceable, count_sites
from pywm.marking.options import Options
from pywm.searching import traits
from pywm.searching.scanning import Wanted, scan_found
from pywm.searching.suspects import Book, Suspect, named_in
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
    """Making one changes nothing on disk. `book` is the ledger as it stands, or an empty one."""

    def __init__(
        self,
        release: Release,
        book: Book,
        options: Options,
        *,
        allow_marked: bool,
        jobs: int,
        progress: Progress,
    ) -> None:
        self._book = book
        demand = stamp_demand(options)
        self.build = Build(release, demand, book.key, options, jobs, progress, with_traits=True)
        self.notes = list(self.build.notes)
        holders = self._earlier_holders(jobs) if book.entries else []
        if holders and not allow_marked:
            raise _already_marked(release, holders[0])
        if holders:
            names = listed([holder.entry.recipient for holder in holders])
            self.notes.append(Remark(f"recording that these copies are made from that of {names}"))
        self._made_from = tuple(holder.entry.w for holder in holders)
        self._input_sha256 = sha256(release.path)
        self._row: int | None = None

    def check(self, recipients: int) -> None:
        """Refuse a release that could not be traced, before anyone is enrolled for it."""
        if not self.build.plans:
            check_traceable(self.build, self.build.mark([0])[0], recipients)

    def mark(self, ws: Sequence[int], recipients: int) -> Iterator[list[Marked]]:
        """Yield the copies for `ws` in groups. The ledger has `recipients` in all."""
        size = max(1, min(_LARGEST_GROUP, _GROUP_BYTES // max(1, self.build.original_size)))
        for start in range(0, len(ws), size):
            group = self.build.mark(ws[start : start + size])
            for marked in group:
                check_traceable(self.build, marked, recipients)
            if self._row is None:
                self._register(group[0], recipients)
            yield group

    def record(self, person: Recipient, w: int, artifact: Path, product: str, version: str) -> None:
        copy = Copy(
            product,
            version,
            self._input_sha256,
            sha256(artifact),
            platform.python_version(),
            now(),
            details=dict(person.details),
            made_from=self._made_from,
            release=self._row,
        )
        with Ledger(self._book.path) as ledger:
            ledger.record(w, copy)

    def _register(self, first: Marked, recipients: int) -> None:
        sites = packed(set[int]().union(*first.site_ids.values()), ID_BYTES)
        keyed = packed(traits.keyed(self.build.traits, self._book.key), traits.TRAIT_BYTES)
        with Ledger(self._book.path) as ledger:
            self._row = ledger.add_release(Digests(sites, keyed))
        self.notes += self.build.remarks_on_size(first)
        has, needs = count_sites(first), bits_to_trace(recipients)
        if self.build.spells_branches and has < needs:
            self.notes.append(
                Remark(
                    f"too small for the branch mark to name anyone by itself ({has} of {needs} "
                    "sites), so a decompiled copy cannot be traced"
                )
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
