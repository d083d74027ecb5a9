"""`read_contents` reads a whole ledger into a `Contents`.

With the key, each row is checked against its tag. A row that was edited is reported and left out.
"""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterable

from pywm.base.key import Key
from pywm.tracing.ledger import schema, tags
from pywm.tracing.ledger.database import Database
from pywm.tracing.ledger.records import Checkpoint, Contents, Copy, Entry, ReleaseDigests


def read_contents(database: Database, key: Key | None) -> Contents:
    """Read a ledger of the newest schema, in the caller's transaction."""
    schema.refuse_orphans(database)
    return _Reader(database, key).contents()


class _Reader:
    """A `_Reader` reads one ledger once, and collects the edits that it finds on the way."""

    def __init__(self, database: Database, key: Key | None) -> None:
        self._database = database
        self._tagger = tags.Tagger(key) if key else None
        self._checker = self._tagger if tags.has_tags(database) else None
        """The tagger that checks the rows. It is None if there is no key, or there are no tags."""
        self._edits: list[str] = []
        self._edited_names: set[str] = set()
        self._edited_ws: set[int] = set()
        self._fingerprint, self._id, self._authenticated_since, self._tag = database.execute(
            "SELECT key_fingerprint, id, vouched, tag FROM ledger"
        ).fetchone()

    def contents(self) -> Contents:
        if self._checker and self._checker.ledger(self._database) != self._tag:
            self._edited("the ledger's own row, or its list of checkpoints,")
            self._edited_names.add("")
        releases = self._releases()
        entries = self._recipients()
        self._add_copies(entries)
        checkpoints = self._checkpoints()
        return Contents(
            path=self._database.path,
            fingerprint=self._fingerprint,
            id=self._id,
            entries=list(entries.values()),
            releases=releases,
            checkpoints=checkpoints,
            is_authenticated=self._checker is not None,
            edits=self._edits,
            edited_names=frozenset(self._edited_names),
            edited_ws=frozenset(self._edited_ws),
            losses=_losses(checkpoints, entries, has_edits=bool(self._edits))
            if self._checker
            else (),
        )

    def _edited(self, what: str) -> None:
        self._edits.append(f"{what} was edited without the key, and is not trusted")

    def _releases(self) -> dict[str, ReleaseDigests | None]:
        """Return the releases by SHA-256, with None for each whose row was edited or deleted."""
        releases: dict[str, ReleaseDigests | None] = {}
        query = "SELECT id, sha256, sites, traits, fixed_sites, fixed_pieces FROM releases"
        for number, sha256, *columns in self._database.execute(query):
            digests = ReleaseDigests._make(columns)
            is_well_formed = all(isinstance(column, bytes | None) for column in columns)
            if is_well_formed and digests.sha256() == sha256:
                releases[sha256] = digests
            else:
                releases[sha256] = None
                self._edited(f"release {number}")
        stored = self._database.value("SELECT releases_tag FROM ledger")
        if self._checker and self._checker.releases(self._database) != stored:
            self._edited("the list of releases")
            self._edited_names.add("")
            # Treat a deleted release like an edited one, since nobody knows what it shipped.
            releases["lost"] = None
        return releases

    def _recipients(self) -> dict[str, Entry]:
        """Return the recipients' entries, still without copies, by their w as the ledger's text."""
        former: dict[str, list[str]] = defaultdict(list)
        query = "SELECT recipient, name FROM former_names ORDER BY rowid"
        for present, name in self._database.execute(query):
            former[present].append(name)
        claims = Counter(name for present, names in former.items() for name in {*names} - {present})
        claims.update(name for (name,) in self._database.execute("SELECT name FROM recipients"))

        entries = {}
        for name, tag, row in tags.recipient_rows(self._database):
            names = [name, *former.get(name, ())]
            _require_text(names if self._checker else [*names, *row])
            # No tag covers the present name. But a real rename keeps the first name among the
            # former ones, and never takes a name that another recipient has or had.
            is_renamed_fairly = (
                row.enrolled_as in names and max(map(claims.__getitem__, names)) == 1
            )
            if self._checker and not (is_renamed_fairly and self._checker.recipient(row) == tag):
                self._edited(f'the row of the recipient "{name}"')
                self._edited_names.update([*names, row.enrolled_as])
                if re.fullmatch("[0-9]{1,20}", str(row.w)):
                    self._edited_ws.add(int(row.w))
                continue
            enrolled_as = row.enrolled_as if self._checker else ""
            details = dict(json.loads(row.details))
            entries[row.w] = Entry(
                name, int(row.w), details, [], self._fingerprint, names[1:], enrolled_as
            )
        return entries

    def _add_copies(self, entries: dict[str, Entry]) -> None:
        """Add each copy to its recipient's entry, unless its row was edited or repeats another."""
        seen = set()
        for rowid, release, stored_tag, row in tags.copy_rows(self._database):
            tag = since = ""
            if self._checker:
                tag = self._checker.copy(row)
                since = self._authenticated_since if row.is_vouched else row.time
                if tag != stored_tag or tag in seen:
                    self._edited(f"row {rowid} of the table copies")
                    continue
                seen.add(tag)
            else:
                _require_text(row[:-1])
                if self._tagger:  # This is the tag that `tags.authenticate` will give the row.
                    tag = self._tagger.copy(row._replace(is_vouched=1))
            if entry := entries.get(row.w):
                copy = _as_copy(row, release, since, tag)
                entry.copies.append(copy)
                entry.details.update(copy.details)

    def _checkpoints(self) -> list[Checkpoint]:
        checkpoints = []
        query = f"SELECT tag, {', '.join(Checkpoint._fields)} FROM checkpoints ORDER BY time, rowid"
        for tag, *columns in self._database.execute(query):
            checkpoint = Checkpoint._make(columns)
            if self._checker and self._checker.checkpoint(checkpoint) != tag:
                self._edited(f"the checkpoint of {checkpoint.time}")
            else:
                checkpoints.append(checkpoint)
        return checkpoints


def _as_copy(row: tags.CopyRow, release: int | None, since: str, tag: str) -> Copy:
    """Return the `Copy` for a row. `since` is the time from which the row is authenticated."""
    fields = row._asdict()
    del fields["w"], fields["is_vouched"]
    fields["details"] = dict(json.loads(row.details))
    fields["made_from"] = tuple(map(int, json.loads(row.made_from)))
    return Copy(**fields, release=release, authenticated_since=since, tag=tag)


def _losses(
    checkpoints: list[Checkpoint], entries: dict[str, Entry], *, has_edits: bool
) -> list[str]:
    """Return a warning for each checkpoint that covers copies which the ledger no longer has."""
    if not checkpoints:
        return []
    advice = "`pywm ledger merge` brings deleted rows back from a backup"
    if has_edits:  # `merge` refuses such a ledger.
        advice = "restore a backup"
    seen = {copy.tag for entry in entries.values() for copy in entry.copies}
    losses = []
    for checkpoint in checkpoints:
        if missing := checkpoint.leaves().keys() - seen:
            seen |= missing
            losses.append(
                f"of the copies that the checkpoint of {checkpoint.time} covered, {len(missing):,} "
                f"{'was' if len(missing) == 1 else 'were'} deleted or edited; {advice}"
            )
    return losses


def _require_text(values: Iterable[object]) -> None:
    """Raise TypeError unless all `values` are strings, since SQLite lets any column hold anything.

    `Database` turns the error into a `LedgerError`.
    """
    if not all(isinstance(value, str) for value in values):
        raise TypeError("a row was edited, and holds something else in place of text")
