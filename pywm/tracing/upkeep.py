"""This module has the public functions that maintain a ledger, such as merging and renaming."""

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
    """A `Checkpointing` is the result of `checkpoint`.

    Attributes:
        digest: The digest to publish, in hexadecimal.
        copies: The number of copies that the digest covers.
        timestamp: The time that the timestamp authority signed, in ISO 8601, or None if no
            authority was asked.
        authority: The name of that authority, or None.
        notes: Warnings and remarks about the ledger.
    """

    digest: str
    copies: int
    timestamp: str | None
    authority: str | None
    notes: tuple[str, ...]


def read_ledger(
    ledger: StrPath,
    *,
    key: Key | str | None = None,
    tell: Callable[[Sequence[str]], object] | None = None,
) -> list[Entry]:
    """Return every recipient in a ledger, with their copies.

    Args:
        ledger: The ledger's file. It is only read.
        key: A `Key` or the key's text, to check that no row was edited. By default no key is used,
            not even PYWM_KEY, and the rows are returned as they stand.
        tell: Called once with a list of warnings. With a key, they report deleted copies that a
            checkpoint covered.

    Returns:
        An entry for each recipient, in the order in which they were added.

    Raises:
        UsageError: The key is not usable.
        LedgerError: The ledger is missing or damaged, belongs to another key, or has edited rows.
    """
    with _open(ledger, key) as opened:
        contents = opened.read()
    store.refuse_edits(contents, "restore a backup, or leave out the key to see them as they are")
    if tell:
        tell(contents.warnings)
    return list(contents.entries)


def rename_recipient(old: str, new: str, *, ledger: StrPath, key: Key | str | None = None) -> None:
    """Give a recipient another name. They keep their w, and the ledger keeps the former name.

    Args:
        old: The recipient's present name.
        new: The name to give them.
        ledger: The ledger's file.
        key: A `Key` or the key's text. A rename needs no key, but one that is given must be the
            ledger's.

    Raises:
        UsageError: The ledger has nobody called `old`, or `new` is in use or was another
            recipient's name.
        InputError: A name is empty, or is not valid text.
        LedgerError: The ledger is missing or damaged, cannot be written, or belongs to another key.
    """
    (before,), (after,) = (checked([(f'"{name}"', Recipient(name))]) for name in (old, new))
    with _open(ledger, key) as opened:
        opened.rename(before.name, after.name)


def create_ledger(ledger: StrPath, *, key: Key | str | None = None) -> None:
    """Make an empty ledger.

    `stamp` makes a ledger by itself. Use this function for runs that each work on their own copy of
    a ledger. Copies of one ledger give a new recipient the same w, so they can be merged
    afterwards.

    Args:
        ledger: The file to make.
        key: A `Key` or the key's text. By default it comes from PYWM_KEY or PYWM_KEY_FILE.

    Raises:
        UsageError: There is no usable key.
        LedgerError: The file exists already, or cannot be written.
    """
    if store.exists(Path(ledger)):
        raise LedgerError(f"{ledger}: exists already; choose another name")
    with store.Ledger(Path(ledger), as_key(key), new_id=new_ledger_id()):
        pass


def merge_ledgers(others: Paths, *, ledger: StrPath, key: Key | str | None = None) -> Merged:
    """Add the recipients, copies and checkpoints of other ledgers to a ledger.

    The merge is one transaction, so an error leaves the ledger as it was.

    Args:
        others: One ledger or several to take from. They are only read.
        ledger: The ledger to add to. It is made if it does not exist.
        key: The key of all the ledgers, as a `Key` or its text. By default it comes from PYWM_KEY
            or PYWM_KEY_FILE.

    Returns:
        How many recipients, copies and checkpoints the ledger gained.

    Raises:
        UsageError: `others` is empty, or there is no usable key.
        LedgerError: A ledger is missing, damaged or edited, or belongs to another key, or two
            ledgers give one name different marks.
        OutputError: The new ledger could not be written.
    """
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
    """Compute one digest of the records of all copies so far, and store it in the ledger.

    Publish the digest, or have an authority date it. A later proof can then show that a recipient's
    mark was on record before the leak, and was not made up to fit it.

    Args:
        ledger: The ledger's file.
        key: A `Key` or the key's text. By default it comes from PYWM_KEY or PYWM_KEY_FILE.
        tsa: The URL of an RFC 3161 timestamp authority that is to date the digest. Nothing else in
            pywm uses the network.
        tsa_root: A PEM file of root certificates. If it is given, the authority's certificate must
            lead to one of them.

    Returns:
        The digest, the number of copies that it covers, and the timestamp if there is one.

    Raises:
        UsageError: There is no usable key, `tsa_root` is given without `tsa`, or `tsa` is given and
            the extra `pywm[timestamps]` is not installed.
        InputError: `tsa_root` cannot be read, or holds no certificate.
        LedgerError: The ledger is missing, damaged or edited, belongs to another key, or has no
            copies.
        TimestampError: The authority gave no valid timestamp. No checkpoint is then stored.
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
    """Open a ledger with `key`, or with no key if that is None. The environment is not asked."""
    return store.Ledger(Path(ledger), None if key is None else as_key(key))
