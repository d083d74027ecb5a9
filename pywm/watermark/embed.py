"""`pywm.embed`."""

from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Unpack

from pywm.base.arguments import Progress, StrPath, as_key, check_jobs, quiet
from pywm.base.errors import UsageError
from pywm.base.key import Key
from pywm.base.staging import refuse_to_replace_input, staged
from pywm.carriers.branches.score import BranchEvidence
from pywm.carriers.graphs.read import copies_beyond_chance
from pywm.carriers.graphs.write.planner import Demand
from pywm.carriers.pieces import GRAPH_BITS, check_w, pieces_needed
from pywm.containers.releases import open_release
from pywm.tracing import strength
from pywm.watermark.build import Build, prepare
from pywm.watermark.copies import Placement, mark_copies, remarks_on_size, write_copy
from pywm.watermark.destinations import check_destination, check_earlier_output, destination_of
from pywm.watermark.evidence import Evidence
from pywm.watermark.options import EmbedOptions, Options
from pywm.watermark.scan import Wanted, scan_found, unpack_member

_MAY_HOLD_BYTECODE = (".pyc", ".whl", ".zip", ".egg", ".pyz", ".pex", ".tar", ".tgz", ".gz", ".xz")


@dataclass(frozen=True)
class Embedding:
    w: int
    output: Path
    graphs: tuple[Placement, ...]
    needed: int
    """How many different pieces it takes to read w."""
    original_bytes: int
    """The size of all the modules that pywm wrote, without the mark."""
    marked_bytes: int
    notes: tuple[str, ...]
    """Warnings and remarks for the user."""
    branches: BranchEvidence | None = None
    """The sites that were set, if a branch mark was written."""


def embed(
    source: StrPath,
    w: int,
    *,
    key: Key | str | None = None,
    output: StrPath | None = None,
    plain: bool = False,
    jobs: int = 1,
    progress: Progress = quiet,
    **options: Unpack[EmbedOptions],
) -> Embedding:
    """Write a copy of a module, folder, wheel or zip file that carries `w`.

    Without `key`, it comes from PYWM_KEY or PYWM_KEY_FILE. With `plain` there is no key, and the
    graph is that of `w` itself, which anyone can read or forge.
    """
    check_w(w)
    settings = Options(**options)
    if plain:
        secret, demand = None, _plain_demand(w, settings)
        settings = replace(settings, carrier="graphs")
    else:
        secret = as_key(key)
        demand = Demand(2 * GRAPH_BITS + 1, pieces_needed(w), settings.budget, settings.per_module)

    with closing(open_release(Path(source))) as release:
        if release.path.is_dir():  # A file's output has a name only once it is known how it ships.
            check_destination(release, destination_of(release, output), secret)
        build = prepare(release, demand, secret, settings, check_jobs(jobs), progress)
        destination = destination_of(build.release, output)
        if settings.profile:
            refuse_to_replace_input(destination, "output", [Path(settings.profile)])
        if not release.path.is_dir():
            check_destination(build.release, destination, secret)
        (marked,) = mark_copies(build, [w], jobs, progress)
        check_earlier_output(build, marked, destination, jobs)
        strength.refuse_too_few_sites(build, marked, recipients=1)
        branches = strength.read_back(build, marked) if build.encoded else None
        notes = [*build.notes, *_warnings_of_marks(build, jobs), *marked.notes]
        notes += [*remarks_on_size(build, marked), *strength.warnings_on_verify(build, marked)]
        with staged(destination) as copy:
            write_copy(build, marked, copy)
    sizes = build.original_size, sum(map(len, marked.modules.values()))
    graphs = tuple(marked.graphs)
    return Embedding(w, destination, graphs, demand.needed, *sizes, tuple(notes), branches)


def _plain_demand(w: int, options: Options) -> Demand:
    if w == 0:
        raise UsageError("0 has no graph of its own; with --plain, w starts at 1")
    if options.carrier == "branches" or options.as_source:
        raise UsageError("the branch mark needs a key; leave out --plain")
    nodes, bundle = 2 * w.bit_length() + 1, copies_beyond_chance(w)
    return Demand(nodes, 1, options.budget, options.per_module, live=False, bundle=bundle)


def _warnings_of_marks(build: Build, jobs: int) -> list[str]:
    """Warn of graphs in the input. Without a ledger, nothing can tell a branch mark."""
    release = build.release
    names = [name for name in release.sizes if name.lower().endswith(_MAY_HOLD_BYTECODE)]
    if not (names and build.key):
        return []
    members = (found for name in names for found in unpack_member(release, name))
    evidence = Evidence(scan_found(members, Wanted(), jobs), build.key)
    marks = map(evidence.blind_mark, evidence.opened)
    return [
        f"{mark.pieces[0].location}: already carries the mark {mark.w}, and so will the output"
        for mark in marks
    ]
