"""`pywm.stamp` writes a marked copy of each input for each recipient, and records it.

Each pair of an input and a Python is a `Target`, and gets a `StampJob`. `stamp` takes all the jobs
through one step before it starts the next, so every check has passed before any copy is published.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Unpack

from pywm.base.arguments import Paths, Progress, StrPath, as_key, as_paths, check_jobs, quiet
from pywm.base.errors import UsageError
from pywm.base.key import Key
from pywm.base.text import Remark
from pywm.base.worker import Worker
from pywm.containers.releases.release import python_in_name
from pywm.cpython.interpreters import Interpreters
from pywm.tracing.enrolment import Enrolment
from pywm.tracing.inputs import Target, expand_wheelhouses, merged_notes, output_paths
from pywm.tracing.label import Label
from pywm.tracing.recipients import Recipient, folder_name
from pywm.tracing.stamp_job import Request, StampJob
from pywm.tracing.strength import Strength
from pywm.watermark.options import Options, checked


@dataclass(frozen=True)
class Stamped:
    """A `Stamped` describes one copy that `stamp` wrote.

    Attributes:
        recipient: The name of the copy's recipient.
        w: The recipient's mark.
        output: The path of the copy.
        input: The input that the copy was made from.
        python: The version of Python that the copy is for, such as "3.12".
    """

    recipient: str
    w: int
    output: Path
    input: Path = Path()
    python: str = ""


@dataclass(frozen=True)
class Stamping:
    """A `Stamping` is the result of `stamp`.

    Attributes:
        copies: The copies, one recipient after another. A dry run has none.
        notes: Warnings and remarks for the user.
        new: The names of the recipients whom the ledger did not have.
        known: The names of the recipients whom the ledger had already.
        strength: How much evidence each copy carries. With several inputs or Pythons, this
            describes the weakest copy.
    """

    copies: tuple[Stamped, ...]
    notes: tuple[str, ...]
    new: tuple[str, ...] = ()
    known: tuple[str, ...] = ()
    strength: Strength | None = None


def stamp(
    source: Paths,
    recipients: Iterable[str | Recipient],
    *,
    ledger: StrPath,
    output: StrPath,
    key: Key | str | None = None,
    product: str | None = None,
    version: str | None = None,
    python: Paths = (),
    label: StrPath | None = None,
    detail: str | Sequence[str] = (),
    dry_run: bool = False,
    allow_marked: bool = False,
    force: bool = False,
    jobs: int = 1,
    progress: Progress = quiet,
    tell: Callable[[Sequence[str]], object] | None = None,
    **options: Unpack[Options],
) -> Stamping:
    """Write a marked copy of each input for each recipient, and record each copy in a ledger.

    Every input is checked, and its first copy is searched as a leak, before any copy is published
    or any recipient recorded. If a run is interrupted after that, run it again.

    Args:
        source: One input or several. An input is what `embed` takes, a folder of wheels, or a
            PyInstaller spec file, which is run.
        recipients: Their names, or `Recipient` objects with details for the ledger.
        ledger: The ledger's file. It is made if it does not exist.
        output: The folder that gets a subfolder for each recipient.
        key: A `Key` or the key's text. By default it comes from PYWM_KEY or PYWM_KEY_FILE.
        product: The product's name for the ledger. By default it is the input's name.
        version: The product's version for the ledger. By default it is a wheel's version.
        python: The Pythons to make copies for, each a version such as "3.12" or an interpreter's
            path. By default it is the running one. A wheel that is for one version gets that one.
        label: A JSON file of the release, such as "app/licensee.json". In each copy it is
            replaced with the recipient's name and the details that `detail` names.
        detail: The columns of the recipients' details that the label shows.
        dry_run: Whether to make every check, and leave nothing on disk.
        allow_marked: Whether to accept an input that carries a recipient's mark, as in a resale.
        force: Whether to replace outputs that carry another mark, or are for another Python.
        jobs: How many cores to use.
        progress: Called with the name of a stage, the amount done, and the total or None.
        tell: Called once with the notes, before any copy is published.
        **options: The options of `pywm stamp`, with _ for -, such as `as_source=["*"]`.

    Returns:
        The copies, the notes, and how much evidence each copy carries.

    Raises:
        UsageError: An argument is wrong, a Python is missing, or an output would replace a file
            that is not this recipient's copy.
        InputError: An input cannot be marked, holds a secret, or carries a recipient's mark.
        LedgerError: The ledger is damaged, was edited, or belongs to another key.
        OutputError: A copy could not be written, or its mark did not read back.
    """
    key, settings = as_key(key), checked(options)
    inputs, notes = expand_wheelhouses(map(Path, as_paths(source)), Path(output))
    for path in inputs:
        if Path(ledger).resolve().is_relative_to(path.resolve()):
            raise UsageError(f"{ledger}: inside the input, so it would ship; keep it elsewhere")
    enrolment = Enrolment(recipients, Path(ledger), key, dry_run=dry_run)
    targets = _targets(inputs, Interpreters(as_paths(python)))
    filled = _label(label, detail, enrolment)
    request = Request(
        settings, product, version, filled, dry_run, allow_marked, force, check_jobs(jobs)
    )
    folders = {
        person.name: Path(output, folder_name(person.name)) for person in enrolment.people.values()
    }

    with ExitStack() as cleanup:
        work = []
        for index, target in enumerate(targets):
            report = partial(_report, progress, index, len(targets))
            work.append(_start(target, enrolment, request, report, cleanup))
        paths = output_paths(targets, [job.plan() for job in work])
        for job, path in zip(work, paths, strict=True):
            job.check_destinations({name: folder / path for name, folder in folders.items()})
        releases = [job.check_first_copy() for job in work]
        assessed = [job.assess(releases) for job in work]
        notes = [*enrolment.notes, *notes, *merged_notes(targets, [own for _, own in assessed])]
        if dry_run and len(targets) > 1:
            note = (
                f"each recipient would get {len(targets)} copies; the figures are for the weakest"
            )
            notes.append(Remark(note))
        if tell:
            tell(tuple(notes))
        if not dry_run:
            enrolment.enrol()
            for job in work:
                job.deliver(enrolment.people)

    copies = [
        Stamped(person.name, w, folders[person.name] / path, target.source, _python_of(target))
        for w, person in enrolment.people.items()
        for target, path in zip(targets, paths, strict=True)
        if not dry_run
    ]
    new, known = tuple(enrolment.names.new), tuple(enrolment.names.known)
    weakest = min((strength for strength, _ in assessed), key=_rank)
    return Stamping(tuple(copies), tuple(notes), new, known, weakest)


def _targets(inputs: Iterable[Path], interpreters: Interpreters) -> list[Target]:
    """Pair each input with each interpreter that is to mark it."""
    targets = []
    for path in inputs:
        for interpreter in interpreters.for_input(python_in_name(path)):
            if interpreter.executable and path.suffix == ".spec" and not path.is_dir():
                raise UsageError(
                    f"{path}: PyInstaller freezes the Python that it runs in; leave out --python, "
                    f"and run pywm in your program's environment for Python {interpreter.version}"
                )
            targets.append(Target(path, interpreter))
    return targets


def _label(path: StrPath | None, detail: str | Sequence[str], enrolment: Enrolment) -> Label | None:
    """Return the label that `path` and `detail` ask for, or None if there is no `path`."""
    if path is None:
        if detail:
            raise UsageError("--detail names a column for the label, and needs --label")
        return None
    columns = [detail] if isinstance(detail, str) else list(detail)
    label = Label(Path(os.path.normpath(path)).as_posix(), columns)
    label.check_columns(map(enrolment.with_known_details, enrolment.people.values()))
    return label


def _start(
    target: Target, enrolment: Enrolment, request: Request, progress: Progress, cleanup: ExitStack
) -> StampJob:
    """Return a job that runs in this process, or else in the target's interpreter."""
    arguments = target.source, enrolment, request
    if target.interpreter.executable is None:
        return cleanup.enter_context(closing(StampJob(*arguments, progress)))
    worker = cleanup.enter_context(closing(Worker(target.interpreter.executable, progress)))
    return worker.create(StampJob, *arguments)


def _report(
    progress: Progress, index: int, targets: int, stage: str, done: int, total: int | None
) -> None:
    """Report the progress of target number `index`, counting the copies of all targets together."""
    if stage == "Stamping" and total:
        done, total = index * total + done, targets * total
    progress(stage, done, total)


def _python_of(target: Target) -> str:
    return python_in_name(target.source) or target.interpreter.version


def _rank(strength: Strength) -> tuple[bool, float, int]:
    """Return a sort key that puts the weakest copy first."""
    return strength.is_traceable, strength.modules_alone / max(1, strength.modules), strength.sites
