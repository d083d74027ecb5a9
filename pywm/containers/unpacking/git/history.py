"""Searching each distinct file in a repository's history.

A file's content is searched once, however many commits hold it. Its location names the first commit
that does. In git's terms, a *blob* is the content of a file, and a *tree* is a folder.
"""

import hashlib
import heapq
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from graphlib import TopologicalSorter
from typing import NamedTuple

from dulwich.errors import ObjectFormatException
from dulwich.objects import parse_commit_broken, parse_tree

from pywm.base import limits
from pywm.base.errors import LimitExceeded
from pywm.containers.unpacking import git
from pywm.containers.unpacking.blob import HEAD_BYTES, FileSlice, Search, SetAside, explain
from pywm.containers.unpacking.found import Binary, Bytecode, Commit, Found, Source, Unreadable
from pywm.containers.unpacking.git.objects import ObjectStore

_TreeEntry = tuple[bytes, int, bytes]
"""One entry of a tree: a name, a mode and an object's id."""

_SUBMODULE = 0o160000
"""The mode of an entry that names a commit of another repository."""
_EMPTY_TREES = {hashlib.new(name, b"tree 0\0").hexdigest().encode() for name in ("sha1", "sha256")}
"""The ids of the empty tree under each hash function. Git knows it without storing it."""
_OBJECT_BYTES = 300
"""The rough cost in memory of a commit, a tree, or an entry that no other tree has."""
_PARSING_COST = 10
"""The most bytes of memory that parsing takes for each byte of an object."""
_LAST_SECOND = 253_402_300_799
"""The last second of the year 9999, which is the latest time that `datetime` can hold."""


def search_repositories(files: list[SetAside], search: Search) -> Iterator[Found]:
    """Group the files that were set aside by repository, and search each repository.

    The path in a link is never opened. If the repository that it names is not among `files`, the
    link is reported.
    """
    search.allow_for_history()
    repositories: dict[str, list[SetAside]] = {}
    links = []
    for location, file in files:
        own_files = repositories.setdefault(git.repository_of(location) or location, [])
        if git.is_link(location, head := file.read_at(0, HEAD_BYTES)):
            links.append((location, head))
        else:
            own_files.append(SetAside(location, file))

    known = {git.comparable_path(root): root for root in repositories}
    # git writes real paths, and an input may have been given through a symbolic link.
    for root in filter(os.path.isdir, repositories):
        known[git.comparable_path(os.path.realpath(root))] = root
    lenders, borrowers = set(), set()
    for location, content in links:
        borrowers.add(git.repository_of(location))
        for target in git.link_targets(location, content):
            if target not in known:
                reason = f"its git history is in {target}; search that repository along with it"
                yield Unreadable(location, reason)
                break
            lenders.add(known[target])

    # The ids of the objects that clones with alternates can borrow. Those clones are searched last,
    # so that this set is filled by then.
    lent: set[bytes] = set()
    for root in sorted(repositories, key=lambda root: root in borrowers):
        store = ObjectStore(search)
        borrowed = lent if root in borrowers else set()
        reading = _search_repository(root, repositories[root], store, borrowed, search)
        yield from search.level(root, reading)
        if root in lenders:
            lent |= store.ids


def _search_repository(
    root: str, files: list[SetAside], store: ObjectStore, borrowed: set[bytes], search: Search
) -> Iterator[Found]:
    """Search every blob of one repository, and report any objects that are damaged or missing.

    A blob's location is `root!commit/path`, or `root!id` if no commit holds it. The ids in
    `borrowed` are in another repository of this search, and so are not missing.
    """
    history = _History()
    for location, file in files:
        yield from search.contained(location, store.add(location, file))
    is_cut_short = False
    try:
        history.read(store)
    except LimitExceeded as error:
        is_cut_short = True
        yield explain(root, error)
    search.pointers.commits.update(history.commit_ids())
    for path, commit_id in history.submodules():
        search.pointers.add_submodule(f"{root}!{path}", commit_id)
    for blob_id, data in store.objects(b"blob"):
        commit = history.first_commits.get(blob_id)
        name = commit.name if commit else blob_id.decode()
        for found in search.member(f"{root}!{name}", partial(FileSlice.of, data)):
            if isinstance(found, Binary | Bytecode | Source) and not found.commit:
                yield found._replace(commit=commit)
            else:
                yield found
    for _ in store.objects(b"tag"):
        pass  # Build the tags too, or their deltas would be reported as lacking a base.
    yield from store.damage()
    if is_cut_short:
        return
    orphans = list(store.orphans())
    yield from orphans
    absent = history.references() - store.ids - borrowed - _EMPTY_TREES
    if absent and not (orphans or store.damage()):
        yield Unreadable(
            root,
            f"lacks {len(absent):,} of the commits, folders and files in its git history; "
            "search a full clone, made without --depth, --filter or --shared",
        )


class _Revision(NamedTuple):
    """The parts of a commit that are needed to order it and to walk its files."""

    time: int
    tree: bytes
    parents: list[bytes]


class _History:
    """The commits and trees of one repository, from which each blob gets a commit and a path."""

    def __init__(self) -> None:
        self.first_commits: dict[bytes, Commit] = {}
        """The first commit that holds each blob, by the blob's id."""
        self._commits: dict[bytes, _Revision] = {}
        self._trees: dict[bytes, tuple[_TreeEntry, ...]] = {}
        self._entries: dict[_TreeEntry, _TreeEntry] = {}
        """Each distinct tree entry, mapped to itself, so that trees can share one tuple."""
        self._free_memory = limits.GIT_HISTORY_BYTES

    def read(self, store: ObjectStore) -> None:
        """Parse all commits and trees in `store`, and fill in `first_commits`."""
        # Skip a malformed commit or tree. Its files lose their names, but are still searched.
        for commit_id, data in store.objects(b"commit"):
            with suppress(ObjectFormatException, ValueError, IndexError):
                self._add_commit(commit_id, data)
        for tree_id, data in store.objects(b"tree"):
            with suppress(ObjectFormatException, ValueError):
                self._add_tree(tree_id, data)
        for order, commit_id in enumerate(self._oldest_first()):
            self._name_new_files(commit_id, order)

    def references(self) -> set[bytes]:
        """Return the id of each object that a commit or a tree names."""
        ids = {object_id for _, mode, object_id in self._entries if mode != _SUBMODULE}
        for commit in self._commits.values():
            ids.update([commit.tree, *commit.parents])
        return ids

    def commit_ids(self) -> Iterable[bytes]:
        return self._commits.keys()

    def submodules(self) -> Iterator[tuple[str, bytes]]:
        """Yield the path of each submodule, with each commit of it that this history names."""
        for name, mode, object_id in self._entries:
            if mode == _SUBMODULE:
                commit = self.first_commits.get(object_id)
                yield commit.path if commit else name.decode(errors="replace"), object_id

    def _add_commit(self, commit_id: bytes, data: bytes) -> None:
        self._check_room(_PARSING_COST * len(data))
        commit = parse_commit_broken(data)
        time = min(max(commit.commit_time or 0, 0), _LAST_SECOND)
        self._remember(_OBJECT_BYTES * (1 + len(commit.parents)))
        self._commits[commit_id] = _Revision(time, commit.tree, list(commit.parents))

    def _add_tree(self, tree_id: bytes, data: bytes) -> None:
        """Parse and keep a tree, sharing the entries that it has in common with other trees."""
        self._check_room(_PARSING_COST * len(data))
        entries = list(parse_tree(data, len(tree_id) // 2))
        known = len(self._entries)
        self._trees[tree_id] = tuple(map(self._entries.setdefault, entries, entries))
        new = len(self._entries) - known
        names = len(data) * new // max(len(entries), 1)
        self._remember(_OBJECT_BYTES * (1 + new) + names + 8 * len(entries))

    def _oldest_first(self) -> Iterator[bytes]:
        """Yield the ids of the commits by date, but never a commit before its parent.

        Dates alone would not do, since clocks can be wrong and dates can tie.
        """
        sorter: TopologicalSorter[bytes] = TopologicalSorter()
        for commit_id, commit in self._commits.items():
            parents = [parent for parent in commit.parents if parent in self._commits]
            sorter.add(commit_id, *parents)
        sorter.prepare()
        ready: list[tuple[int, bytes]] = []
        while sorter.is_active():
            for commit_id in sorter.get_ready():
                heapq.heappush(ready, (self._commits[commit_id].time, commit_id))
            _, commit_id = heapq.heappop(ready)
            yield commit_id
            sorter.done(commit_id)

    def _name_new_files(self, commit_id: bytes, order: int) -> None:
        """Add to `first_commits` each file of this commit that no earlier commit holds."""
        commit = self._commits[commit_id]
        date = datetime.fromtimestamp(commit.time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        pending = [(commit.tree, "")]
        while pending:
            tree_id, folder = pending.pop()
            # A tree that was walked once has nothing new in it.
            for name, mode, object_id in self._trees.pop(tree_id, ()):
                is_new_folder = stat.S_ISDIR(mode) and object_id in self._trees
                if not is_new_folder and (stat.S_ISDIR(mode) or object_id in self.first_commits):
                    continue
                path = folder + name.decode(errors="replace")
                self._remember(len(path))
                if is_new_folder:
                    pending.append((object_id, f"{path}/"))
                else:
                    self.first_commits[object_id] = Commit(commit_id.decode(), date, path, order)

    def _remember(self, size: int) -> None:
        """Count `size` bytes against the limit on the memory for a history."""
        self._check_room(size)
        self._free_memory -= size

    def _check_room(self, size: int) -> None:
        if size > self._free_memory:
            raise LimitExceeded(
                "too much history to name each file's commit; search a shallow clone"
            )
