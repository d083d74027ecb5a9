"""What can be done to a ledger besides stamping and tracing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from pywm.base.arguments import Paths, StrPath, as_key, as_paths
from pywm.base.errors import LedgerError, UsageError
from pywm.base.key import Key
from pywm.base.text import Remark
from pywm.tracing.ledger import merging, store
from pywm.tracing.ledger.merging import Merged
from pywm.tracing.ledger.records import Entry, new_ledger_id
from pywm.tracing.proofs.checkpoints import next_checkpoint
from pywm.tracing.recipients import Recipient, checked


@dataclass(frozen=True)
class Checkpointing:
    digest: str
    """What to publish, in hexadecimal."""
    copies: int
    timestamp: str | None
    """The authority's time, in ISO 8601, if one was asked."""
    authority: str | None
    notes: tuple[str, ...]


def read_ledger(
    ledger: StrPath,
    *,
    key: Key | str | None = None,
    tell: Callable[[Sequence[str]], object] | None = None,
) -> list[Entry]:
    """Return every recipient with their copies.

    This needs no key. With one it refuses edited rows, and calls `tell` with any deleted ones.
    """
    with _open(ledger, key) as opened:
        contents = opened.read()
    store.refuse_edits(contents, "restore a backup, or leave out the key to see them as they are")
    if tell:
        tell(contents.warnings)
    return list(contents.entries)


def rename_recipient(old: str, new: str, *, ledger: StrPath, key: Key | str | None = None) -> None:
    """Give a recipient another name. They keep their w, and the ledger keeps the former name."""
    (before,), (after,) = (checked([(f'"{name}"', Recipient(name))]) for name in (old, new))
    with _open(ledger, key) as opened:
        opened.rename(before.name, after.name)


def create_ledger(ledger: StrPath, *, key: Key | str | None = None) -> None:
    """Make an empty ledger, so that runs which each start from a copy of it can be merged."""
    if store.exists(Path(ledger)):
        raise LedgerError(f"{ledger}: exists already; choose another name")
    with store.Ledger(Path(ledger), as_key(key), new_id=new_ledger_id()):
        pass


def merge_ledgers(others: Paths, *, ledger: StrPath, key: Key | str | None = None) -> Merged:
    """Add all that `others` hold to `ledger`, in one transaction. It is made if need be."""
    paths = list(map(Path, as_paths(others)))
    if not paths:
        raise UsageError("nothing to merge; give at least one other ledger")
    return merging.merge(Path(ledger), paths, as_key(key))


def checkpoint(
    ledger: StrPath,
    *,
    key: Key | str | None = None,
    tsa: str | None = None,
    tsa_root: StrPath | None = None,
) -> Checkpointing:
    """Commit to every copy so far with one digest.

    `tsa` is the URL of an RFC 3161 authority that is to date it. Nothing else uses the network.
    With `tsa_root`, a PEM file, the authority's certificate has to lead to one in that file.
    """
    if tsa_root and not tsa:
        raise UsageError("--tsa-root needs --tsa URL")
    key = as_key(key)
    with store.Ledger(Path(ledger), key) as opened:
        contents = opened.read()
        store.refuse_edits(contents)
        notes = contents.warnings
        if not contents.is_authenticated:
            notes.append(Remark(f"{ledger}: {store.UNTAGGED}"))
        made, size = next_checkpoint(contents, key)
        if tsa:
            from pywm.tracing.proofs import timestamps

            token, dated = timestamps.fetch(tsa, bytes.fromhex(made.digest), tsa_root)
            made = made._replace(time=dated.time, authority=dated.authority, token=token)
        if made.added or made.token:
            opened.add_checkpoint(made)
    time = made.time if made.token else None
    return Checkpointing(made.digest, size, time, made.authority or None, tuple(notes))


def _open(ledger: StrPath, key: Key | str | None) -> store.Ledger:
    return store.Ledger(Path(ledger), None if key is None else as_key(key))
