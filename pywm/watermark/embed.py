"""`pywm.embed`: one marked copy of a release. `_embed_here` lists the steps."""

import os
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Unpack

from pywm.base.arguments import Progress, StrPath, as_key, as_paths, check_jobs, key_if_any, quiet
from pywm.base.errors import UsageError
from pywm.base.key import Key
from pywm.base.staging import refuse_to_replace_input, staged
from pywm.base.worker import Worker
from pywm.carriers.branches.count import Selection
from pywm.carriers.branches.score import BranchEvidence
from pywm.carriers.graphs.read import SMALLEST_HALF, copies_beyond_chance
from pywm.carriers.pieces import GRAPH_BITS, check_w, pieces_needed
from pywm.carriers.protocol import GraphQuota, Placement
from pywm.codec.forms import node_count
from pywm.containers.releases import open_release
from pywm.containers.releases.release import Release, python_in_name
from pywm.cpython.interpreters import RUNNING, Interpreters
from pywm.watermark.build import Build, plan_build
from pywm.watermark.copies import (
    MarkedCopy,
    mark_copies,
    refuse_untraceable,
    write_copy,
)
from pywm.watermark.destinations import check_destination, check_earlier_output, destination_of
from pywm.watermark.embed_notes import notes_on_embedding, warnings_after_search
from pywm.watermark.evidence import Evidence
from pywm.watermark.inspection import inspect_copy, layout_of
from pywm.watermark.options import Options, checked
from pywm.watermark.read_back import read_sample


@dataclass(frozen=True)
class Embedding:
    """The result of `embed`.

    Attributes:
        w: The number that the copy carries.
        output: The file or folder that was written.
        graphs: The place of each graph that the search of the finished copy found.
        needed: The number of different pieces that it takes to read w.
        original_bytes: The unmarked size of the modules and native files that pywm wrote.
        marked_bytes: The size of the same files with the mark.
        notes: Warnings and remarks for the user.
        branches: The evidence in the sites that were set, or None if there is no branch mark.
        constants: The number of blanks that were filled, by file.
        python: The version of Python that the copy is for, such as "3.12".
    """

    w: int
    output: Path
    graphs: tuple[Placement, ...]
    needed: int
    original_bytes: int
    marked_bytes: int
    notes: tuple[str, ...]
    branches: BranchEvidence | None = None
    constants: Mapping[str, int] = field(default_factory=dict)
    python: str = ""


def embed(
    source: StrPath,
    w: int,
    *,
    key: Key | str | None = None,
    output: StrPath | None = None,
    plain: bool = False,
    python: StrPath | None = None,
    jobs: int = 1,
    progress: Progress = quiet,
    **options: Unpack[Options],
) -> Embedding:
    """Write a copy of a program that carries the number `w`.

    The copy is searched as a leak before it gets its name, and is kept only if its mark reads back.
    No ledger records it. To give each recipient a copy and trace leaks, use `stamp`.

    Args:
        source: A module, folder, wheel, zip file or native program.
        w: The number to embed, from 0 to 2^256 - 1.
        key: A `Key` or the key's text. By default it comes from PYWM_KEY or PYWM_KEY_FILE.
        output: The path of the copy. If the source is a file, this may be the folder to put the
            copy in, and for a wheel it always is. By default app.py becomes app.pyc beside it, and
            any other copy goes into a folder named `marked` beside the source.
        plain: Whether to use no key, and embed the graph of `w` itself. Anyone can read or forge
            such a mark, and `w` must be at least 1.
        python: The Python to make the copy for, as a version such as "3.12" or an interpreter's
            path. By default it is the running one. A wheel that is for one version gets that one.
        jobs: How many cores to use.
        progress: Called with the name of a stage, the amount done, and the total or None.
        **options: The options of `pywm embed`, with _ for -, such as `as_source=["*"]`.

    Returns:
        Where the copy is, what it carries, and notes for the user.

    Raises:
        UsageError: An argument is wrong, the key or the Python is missing, or the output would
            replace the source, a secret, or a folder that pywm did not write.
        InputError: The source cannot be marked, is too small to carry the mark, or holds a secret.
        OutputError: The copy could not be written, or its mark did not read back.
    """
    check_w(w)
    settings, jobs = checked(options), check_jobs(jobs)
    secret = key_if_any(key) if plain else as_key(key)
    wanted = python_in_name(Path(source))
    (interpreter,) = Interpreters(as_paths(python or ())).for_input(wanted)
    # A `Path` would drop a closing slash, which says that the output is a folder.
    place = None if output is None else os.fspath(output)
    arguments = Path(source), w, secret, place, plain, settings, jobs
    if interpreter.executable is None:
        return _embed_here(*arguments, progress)
    with closing(Worker(interpreter.executable, progress)) as worker:
        return worker.call(_embed_here, *arguments)


def _embed_here(
    source: Path,
    w: int,
    secret: Key | None,
    output: str | None,
    plain: bool,
    settings: Options,
    jobs: int,
    progress: Progress,
) -> Embedding:
    """Do the work of `embed` in this process, which runs the Python that the copy is for."""
    with closing(open_release(source)) as release:
        # A folder's destination can be checked at once. The name of a file's output depends on how
        # the file ships, so that check waits for the plan.
        if release.path.is_dir():
            check_destination(release, destination_of(release, output), secret)
        build, marked = mark_release(release, w, secret, settings, plain, jobs, progress)
        destination = destination_of(build.release, output)
        if settings["profile"]:
            refuse_to_replace_input(destination, "output", [Path(settings["profile"])])
        if not release.path.is_dir():
            check_destination(build.release, destination, secret)
        check_earlier_output(build, marked, destination, jobs)
        with staged(destination) as copy:
            write_copy(build, marked, copy)
            inspection = inspect_copy(build, marked, copy, layout_of(build, marked), jobs)
            branches = _branch_evidence(build, marked)
    notes = [*notes_on_embedding(build, marked), *warnings_after_search(build, inspection)]
    found = inspection.confirmed
    return Embedding(
        w=w,
        output=destination,
        graphs=tuple(found.graphs),
        needed=build.quota.needed,
        original_bytes=build.original_size,
        marked_bytes=marked.size + build.native_size,
        notes=tuple(notes),
        branches=branches,
        constants={build.release.shipped_name(name): n for name, n in found.constants.items()},
        python=python_in_name(source) or RUNNING.version,
    )


def mark_release(
    release: Release,
    w: int,
    secret: Key | None,
    options: Options,
    plain: bool,
    jobs: int,
    progress: Progress = quiet,
) -> tuple[Build, MarkedCopy]:
    """Plan a release, and mark one copy in memory.

    `secret` is the key. A `plain` mark does not use it, but still refuses a release that holds it.
    """
    quota = _plain_quota(w, options) if plain else _quota(w, options)
    key = None if plain else secret
    build = plan_build(release, quota, key, options, jobs, progress, secret=secret)
    (marked,) = mark_copies(build, [w], jobs, progress)
    refuse_untraceable(build, marked, recipients=1)
    return build, marked


def _quota(w: int, options: Options) -> GraphQuota:
    return GraphQuota(
        node_count(GRAPH_BITS, "f1"), pieces_needed(w), options["budget"], options["per_module"]
    )


def _plain_quota(w: int, options: Options) -> GraphQuota:
    if w == 0:
        raise UsageError("0 has no graph of its own; with --plain, w starts at 1")
    if options["carrier"] == "branches" or options["as_source"]:
        raise UsageError("the branch mark needs a key; leave out --plain")
    form = "f1" if options["form"] == "auto" else options["form"]
    if form == "half" and w < SMALLEST_HALF:
        raise UsageError(
            f"the half graph of {w} cannot be told from ordinary loops; "
            "leave out --form half, or use a key"
        )
    nodes, bundle = node_count(w.bit_length(), "f1"), copies_beyond_chance(w, form)
    return GraphQuota(nodes, 1, options["budget"], options["per_module"], live=False, bundle=bundle)


def _branch_evidence(build: Build, marked: MarkedCopy) -> BranchEvidence | None:
    """Return the evidence in all the sites that were set, with examples from a sample read back."""
    if not (marked.sites and build.key):
        return None
    evidence = Evidence(read_sample(build, marked), build.key)
    fixed = frozenset(variant for sites in marked.sites.values() for variant in sites.fixed)
    counts = evidence.sites.counts_for([Selection(frozenset(marked.site_ids), fixed)])
    examples = evidence.mark(marked.payload.w, counts).branches.examples
    sites = marked.site_count
    return BranchEvidence(sites, sites, float(sites), examples=examples)
