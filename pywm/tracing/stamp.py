"""`pywm.stamp`: a marked copy for each recipient, recorded in a ledger."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

from pywm.base.arguments import Progress, StrPath, as_key, check_jobs, quiet
from pywm.base.errors import UsageError
from pywm.base.key import Key
from pywm.tracing.enrolment import Enrolment
from pywm.tracing.recipients import Recipient, folder_name
from pywm.tracing.stamp_job import Request, StampJob
from pywm.tracing.strength import Strength
from pywm.watermark.options import Options, checked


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
    request = Request(settings, product, version, dry_run, allow_marked, force, jobs)
    with closing(StampJob(progress, Path(source), enrolment, request)) as job:
        file_name = job.plan()
        names = [person.name for person in enrolment.people.values()]
        paths = {name: Path(output, folder_name(name), file_name) for name in names}
        job.check(paths)
        strength, job_notes = job.assess()
        notes = (*enrolment.notes, *job_notes)
        if tell:
            tell(notes)
        copies = []
        if not dry_run:
            enrolment.enrol()
            job.deliver(enrolment.people)
            copies = [Stamped(p.name, w, paths[p.name]) for w, p in enrolment.people.items()]
    new, known = tuple(enrolment.names.new), tuple(enrolment.names.known)
    return Stamping(tuple(copies), notes, new, known, strength)
