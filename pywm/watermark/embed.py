"""`pywm.embed`."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Unpack

from pywm.base.arguments import Progress, StrPath, as_key, check_jobs, quiet
from pywm.base.errors import UsageError
from pywm.base.key import Key
from pywm.base.staging import refuse_to_replace_input, staged
from pywm.carriers.branches.bits import bit_of
from pywm.carriers.branches.count import Counts, Selection, count_places
from pywm.carriers.branches.score import BranchEvidence, strongest
from pywm.carriers.graphs.read import copies_beyond_chance
from pywm.carriers.pieces import GRAPH_BITS, check_w, pieces_needed
from pywm.carriers.protocol import Demand, Placement, Wanted
from pywm.containers.releases import open_release
from pywm.containers.unpacking import Source
from pywm.watermark.build import Build, plan_build
from pywm.watermark.copies import MarkedCopy, mark_copies, notes_on, refuse_untraceable, write_copy
from pywm.watermark.destinations import check_destination, check_earlier_output, destination_of
from pywm.watermark.evidence import Evidence
from pywm.watermark.options import Options, checked
from pywm.watermark.scan import Scan, scan_found, unpack_member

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
    constants: Mapping[str, int] = field(default_factory=dict)
    """How many blanks were filled, by file."""


def embed(
    source: StrPath,
    w: int,
    *,
    key: Key | str | None = None,
    output: StrPath | None = None,
    plain: bool = False,
    jobs: int = 1,
    progress: Progress = quiet,
    **options: Unpack[Options],
) -> Embedding:
    """Write a copy of a module, folder, wheel, zip file or native program that carries `w`.

    Without `key`, it comes from PYWM_KEY or PYWM_KEY_FILE. With `plain` there is no key, and the
    graph is that of `w` itself, which anyone can read or forge.
    """
    check_w(w)
    settings, secret = checked(options), None if plain else as_key(key)
    demand = _plain_demand(w, settings) if plain else _demand(w, settings)
    with closing(open_release(Path(source))) as release:
        if release.path.is_dir():  # A file's output has a name only once it is known how it ships.
            check_destination(release, destination_of(release, output), secret)
        build = plan_build(release, demand, secret, settings, check_jobs(jobs), progress)
        destination = destination_of(build.release, output)
        if settings["profile"]:
            refuse_to_replace_input(destination, "output", [Path(settings["profile"])])
        if not release.path.is_dir():
            check_destination(build.release, destination, secret)
        (marked,) = mark_copies(build, [w], jobs, progress)
        refuse_untraceable(build, marked, recipients=1)
        check_earlier_output(build, marked, destination, jobs)
        notes = [*build.notes, *_warnings_of_marks(build, jobs), *notes_on(build, [marked])]
        notes += _warnings_on_verify(build, marked)
        with staged(destination) as copy:
            read_back = write_copy(build, marked, copy)
    return Embedding(
        w=w,
        output=destination,
        graphs=tuple(marked.graphs),
        needed=demand.needed,
        original_bytes=build.original_size,
        marked_bytes=marked.size,
        notes=tuple(notes),
        branches=_branch_evidence(build, marked, read_back),
        constants={build.release.shipped_name(name): n for name, n in marked.constants.items()},
    )


def _demand(w: int, options: Options) -> Demand:
    return Demand(2 * GRAPH_BITS + 1, pieces_needed(w), options["budget"], options["per_module"])


def _plain_demand(w: int, options: Options) -> Demand:
    if w == 0:
        raise UsageError("0 has no graph of its own; with --plain, w starts at 1")
    if options["carrier"] == "branches" or options["as_source"]:
        raise UsageError("the branch mark needs a key; leave out --plain")
    nodes, bundle = 2 * w.bit_length() + 1, copies_beyond_chance(w)
    return Demand(nodes, 1, options["budget"], options["per_module"], live=False, bundle=bundle)


def _warnings_of_marks(build: Build, jobs: int) -> list[str]:
    """Warn of pieces in the input. Without a ledger, nothing can tell a branch mark."""
    release = build.release
    names = [name for name in release.sizes if name.lower().endswith(_MAY_HOLD_BYTECODE)]
    if not build.key:
        return []
    # Source can hold strings, which compiling it has kept.
    sources = [name for name in build.surveyed if name not in names]
    members = chain(
        (found for name in names for found in unpack_member(release, name)),
        (Source(release.location(name), build.surveyed[name].data) for name in sources),
    )
    evidence = Evidence(scan_found(members, Wanted(), jobs if names else 1), build.key)
    marks = map(evidence.blind_mark, evidence.opened)
    return [
        f"{mark.pieces[0].location}: already carries the mark {mark.w}, and so will the output"
        for mark in marks
    ]


def _warnings_on_verify(build: Build, marked: MarkedCopy) -> Iterator[str]:
    """`verify` has no ledger to tell it which sites were set, so the others water its evidence."""
    pattern, needed = marked.payload.pattern, build.threshold.branch_bits
    variants = {}
    for name, (set_ids, fixed) in marked.sites.items():
        variants[name] = [*((site_id, bit_of(pattern, site_id)) for site_id in set_ids), *fixed]
    places = count_places(variants, Selection(), build.threshold)
    bits = strongest(Counts(places, [], len(places)), pattern).bits
    if bits < needed <= marked.site_count:
        yield (
            f"`pywm verify` will find only about {bits:.0f} of the {needed:.0f} bits that the "
            "branch mark needs alone; use `pywm stamp`, whose ledger lets `trace` find all"
        )


def _branch_evidence(build: Build, marked: MarkedCopy, read_back: Scan) -> BranchEvidence | None:
    """Return the whole branch mark's worth, with examples from the part that was read back."""
    if not (marked.sites and build.key):
        return None
    evidence = Evidence(read_back, build.key)
    fixed = frozenset(variant for sites in marked.sites.values() for variant in sites.fixed)
    counts = evidence.sites.counts_for([Selection(frozenset(marked.site_ids), fixed)])
    examples = evidence.mark(marked.payload.w, counts).branches.examples
    sites = marked.site_count
    return BranchEvidence(sites, sites, float(sites), examples=examples)
