"""`pywm.stamp`."""

import platform
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

from pywm.api.embedding import check_destination
from pywm.arguments import Progress, StrPath, as_key, check_jobs, quiet
from pywm.artifacts import open_release
from pywm.artifacts.digest import sha256
from pywm.artifacts.staging import staged
from pywm.carriers.graphs.pieces import GRAPH_BITS, pieces_needed, split
from pywm.carriers.graphs.write.plan import Demand
from pywm.errors import UsageError
from pywm.key import Key
from pywm.ledger import Copy, Ledger, Recipient
from pywm.ledger.recipients import checked, folder_name
from pywm.ledger.store import W_BITS, now
from pywm.marking.build import Build
from pywm.marking.copying import complete_copy
from pywm.marking.options import EmbedOptions, Options

_FEWEST_GRAPHS = 16
"""However five recipients share these out, one keeps four, which is enough to name them."""


@dataclass(frozen=True)
class Stamped:
    recipient: str
    w: int
    output: Path


@dataclass(frozen=True)
class Stamping:
    copies: tuple[Stamped, ...]
    notes: tuple[str, ...]


def stamp_demand(options: Options) -> Demand:
    nodes, needed = 2 * GRAPH_BITS + 1, pieces_needed((1 << W_BITS) - 1)
    return Demand(nodes, needed, options.budget, options.per_module, at_least=_FEWEST_GRAPHS)


def stamp(
    source: StrPath,
    recipients: Iterable[str | Recipient],
    *,
    ledger: StrPath,
    output: StrPath,
    key: Key | str | None = None,
    product: str | None = None,
    version: str | None = None,
    jobs: int = 1,
    progress: Progress = quiet,
    **options: Unpack[EmbedOptions],
) -> Stamping:
    """Write one marked copy for each recipient below `output`, and record each in `ledger`."""
    key, settings, ledger = as_key(key), Options(**options), Path(ledger)
    given = [recipients] if isinstance(recipients, str) else recipients
    people = checked(
        (f"recipient {index}", Recipient(each) if isinstance(each, str) else each)
        for index, each in enumerate(given, start=1)
    )
    with closing(open_release(Path(source))) as release:
        if ledger.resolve().is_relative_to(release.path.resolve()):
            raise UsageError(f"{ledger}: inside the input, so it would ship; keep it elsewhere")
        paths = {name: Path(output, folder_name(name), release.output_name) for name, _ in people}
        for path in paths.values():
            check_destination(release, path)
        if ledger.exists() and ledger.stat().st_size:
            Ledger(ledger, key.fingerprint, create=True).close()  # Fail before the long work.
        demand = stamp_demand(settings)
        build = Build(release, demand, key, settings, check_jobs(jobs), progress)
        templates = dict(build.make_templates())
        with closing(Ledger(ledger, key.fingerprint, create=True)) as book:
            ws = book.enrol(people)
        origin = product or release.product, version or release.version, sha256(release.path)

        def make_copy(name: str) -> Stamped:
            with staged(paths[name]) as unpublished, closing(Ledger(ledger)) as book:
                started = release.start_copy(unpublished, templates.keys())
                numbers = split(ws[name], key)
                complete_copy(release, unpublished, started, templates.items(), numbers, demand)
                copy = Copy(*origin, sha256(unpublished), platform.python_version(), now())
                book.record(name, copy)
            return Stamped(name, ws[name], paths[name])

        # What is left is compression, hashing and file writes, all of which release the GIL.
        copies = []
        pool = ThreadPoolExecutor(jobs)
        try:
            for stamped in pool.map(make_copy, ws):
                copies.append(stamped)
                progress("Stamping", len(copies), len(ws))
        finally:
            pool.shutdown(cancel_futures=True)
    return Stamping(tuple(copies), tuple(build.notes))
