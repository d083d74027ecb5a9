"""Every revision in a git repository is searched, and named by its first commit."""

import gzip
import random
import re
import shutil
import sys
import zlib
from pathlib import Path

import click
import pytest

import pywm
from pywm.base import limits
from pywm.carriers.protocol import ScanOptions
from pywm.containers.unpacking import Binary, Commit, Source, Unreadable
from pywm.watermark.scan import contents, scan_found
from tests.helpers import leaks
from tests.helpers.repositories import (
    delta,
    entry,
    git,
    loosen,
    make_repository,
    object_id,
    pack,
)
from tests.helpers.support import KEY, SAMPLES, capped, cli, tar_of, tree, write, zip_of

pytestmark = [
    pytest.mark.on_one_version,
    pytest.mark.skipif(not shutil.which("git"), reason="needs git"),
]

TEXT = (SAMPLES / "invoice.py").read_bytes()
NOISE = random.Random(0).randbytes(60_000)
REVISIONS = [TEXT + b"# %d\n" % index for index in range(6)]
FONTS = {"a.woff2": b"wOF2" + NOISE, "b.woff": b"wOFF" + NOISE, "c.png": b"\x89PNG" + NOISE}
COMMITS = [
    FONTS,
    *({"src/app/core.py": revision} for revision in REVISIONS),
    {"src/app/core.py": None, "moved.py": REVISIONS[0]},
    {"moved.py": None},
]


def problems(path):
    return [each.reason for each in contents(path) if isinstance(each, Unreadable)]


def sources(path):
    return {each.data: each for each in contents(path) if isinstance(each, Source)}


def saved(folder, data):
    return write(folder, {"saved": data}) / "saved"


def loose(folder):
    loosen(folder)
    return folder


def repacked(folder, *settings):
    git(folder, *settings, "repack", "-adfb")
    git(folder, "commit-graph", "write", "--reachable")
    git(folder, "multi-pack-index", "write")
    return folder


def renamed_pack(folder):
    repacked(folder, "-c", "repack.useDeltaBaseOffset=false")
    return saved(folder, next(folder.glob(".git/objects/pack/*.pack")).read_bytes())


def bundle(folder):
    git(folder, "bundle", "create", "../bundle", "--all")
    return folder.parent / "bundle"


def bare(folder):
    git(folder, "clone", "--bare", "--no-local", ".", "../bare")
    return folder.parent / "bare"


def partly_loose(folder):
    """The files are in a pack, and the commits and trees beside it."""
    loosen(folder)
    listing = git(folder, "cat-file", "--batch-all-objects", "--batch-check").splitlines()
    blobs = b"".join(line.split()[0] + b"\n" for line in listing if b" blob " in line)
    git(folder, "pack-objects", ".git/objects/pack/pack", data=blobs)
    git(folder, "prune-packed")
    return folder


FORMS = {
    "loose": loose,
    "packed": repacked,
    "deltas by id": lambda folder: repacked(folder, "-c", "repack.useDeltaBaseOffset=false"),
    "partly loose": partly_loose,
    "bare": bare,
    "bundle": bundle,
    "gzipped bundle": lambda folder: saved(folder, gzip.compress(bundle(folder).read_bytes())),
    "a pack alone": lambda folder: next(repacked(folder).glob(".git/objects/pack/*.pack")),
    "a renamed pack": renamed_pack,
    "loose in a tar file": lambda folder: saved(folder, tar_of(tree(loose(folder)), "w:gz")),
    "bare in a zip file": lambda folder: saved(folder, zip_of(tree(bare(folder)))),
    "in a nested archive": lambda folder: saved(
        folder, tar_of({"a.zip": zip_of(tree(partly_loose(folder)))})
    ),
}


@pytest.mark.parametrize("hash_name", ["sha1", "sha256"])
@pytest.mark.parametrize("form", FORMS)
def test_each_revision_once_with_its_first_commit_and_no_warning(form, hash_name, tmp_path):
    ids = make_repository(tmp_path / "repo", COMMITS, f"--object-format={hash_name}")
    found = list(contents(FORMS[form](tmp_path / "repo")))
    assert [each for each in found if isinstance(each, Unreadable)] == []
    found = [item for item in found if not isinstance(item, Binary)]
    assert sorted(each.data for each in found) == REVISIONS
    found.sort(key=lambda each: each.data)
    assert found[0].commit == Commit(ids[1], "2023-11-14T23:13:20Z", "src/app/core.py", 1)
    for each, commit in zip(found, ids[1:], strict=False):
        assert each.location.endswith(f"!{commit[:12]}/src/app/core.py")


@pytest.mark.parametrize("seconds_apart", [0, -60])
def test_parents_come_first_whatever_the_dates(seconds_apart, tmp_path):
    ids = make_repository(tmp_path / "repo", COMMITS, seconds_apart=seconds_apart)
    found = sources(tmp_path / "repo")
    commits = [found[revision].commit for revision in REVISIONS]
    assert [(each.id, each.order) for each in commits] == [(ids[n], n) for n in range(1, 7)]


def test_a_file_that_was_never_committed_or_whose_commit_was_dropped(tmp_path):
    folder = tmp_path / "repo"
    ids = make_repository(folder, COMMITS)
    git(folder, "reset", "--hard", ids[0])
    name = git(folder, "hash-object", "-w", "--stdin", data=TEXT).decode().strip()
    found = sources(folder)
    assert found[TEXT] == Source(f"{folder / '.git'}!{name}", TEXT, is_document=True)
    assert found[REVISIONS[0]].commit.id == ids[1]


def test_a_module_in_an_archive_in_history(marked_app, tmp_path):
    commits = [{"dist/app.zip": zip_of({"app.pyc": marked_app.read_bytes()})}, {"dist": None}]
    ids = make_repository(tmp_path / "repo", commits)
    found = pywm.extract(tmp_path / "repo", key=KEY, jobs=2)
    commit = found.scan.commits[found.scan.graphs[0].location]
    assert (found.values, commit.id, commit.path) == ([20], ids[0], "dist/app.zip")


def test_each_revision_has_its_own_sites_and_lines(tmp_path):
    module = Path(click.__file__).with_name("types.py").read_bytes()
    revisions = [module, b"\n\n" + module, module.replace(b" is None", b" is False")]
    make_repository(tmp_path / "repo", [{"a.py": each} for each in revisions])
    found = scan_found(contents(bundle(tmp_path / "repo")), ScanOptions(sites=True))
    assert len(found.sites) == len(revisions)
    for location, commit in found.commits.items():
        alone = scan_found([Source("a.py", revisions[commit.order])], ScanOptions(sites=True))
        expected = [(*site[:4], site.line) for site in alone.sites["a.py"]]
        assert [(*site[:4], site.line) for site in found.sites[location]] == expected


@pytest.mark.slow
def test_many_larger_revisions_do_not_drown_the_marked_one(package, tmp_path):
    ledger, (copy,) = leaks.sell(package, tmp_path, KEY, as_source=["*"])
    original = (package / "click/core.py").read_bytes()
    marked = (copy / "click/core.py").read_bytes()
    # Each revision has other sites, so none can be passed over as a repeat.
    commits = [{"core.py": original.replace(b"if ", b"if a and ", n)} for n in range(0, 160, 4)]
    commits.insert(20, {"core.py": marked[: len(marked) * 3 // 4]})
    ids = make_repository(tmp_path / "repo", commits)
    found = pywm.trace(bundle(tmp_path / "repo"), ledger=ledger, key=KEY)
    (suspect,) = found.suspects
    assert suspect.entry.recipient == "Leaker"
    assert ids[20][:12] in suspect.mark.branches.place


def test_nothing_is_run_and_nothing_outside_the_input_is_read(tmp_path, monkeypatch):
    make_repository(tmp_path / "other", [{"a.py": TEXT}])
    make_repository(tmp_path / "repo", COMMITS)
    alternates = str(tmp_path / "other/.git/objects")
    write(tmp_path / "repo/.git", {"objects/info/alternates": alternates, "config": "[unclosed"})
    monkeypatch.delattr("subprocess.Popen")
    assert sorted(sources(tmp_path / "repo")) == REVISIONS


def worktree(folder):
    git(folder, "worktree", "add", "../linked")
    return folder.parent / "linked"


def clone(folder, *options):
    git(folder, "config", "uploadpack.allowFilter", "true")
    git(folder, "clone", *options, folder.as_uri(), "../clone")
    return folder.parent / "clone"


def borrower(folder):
    """A clone with one commit of its own."""
    linked = clone(folder, "--reference", folder)
    git(linked, "commit", "--allow-empty", "-m", "Later")
    return linked


def submodule(folder):
    outer = folder.parent / "outer"
    make_repository(outer, [{"README": b"Hello"}])
    git(outer, "-c", "protocol.file.allow=always", "submodule", "add", folder, "lib")
    git(outer, "commit", "-m", "Add a library")
    return outer / "lib"


@pytest.mark.parametrize(
    ("link", "home"),
    [(worktree, "repo/.git"), (borrower, "repo/.git"), (submodule, "outer/.git/modules/lib")],
)
def test_history_that_lies_elsewhere_is_named_unless_it_is_searched_too(link, home, tmp_path):
    make_repository(tmp_path / "repo", COMMITS)
    linked, home = link(tmp_path / "repo"), tmp_path / home
    assert f"its git history is in {home}; search that" in problems(linked)[0]
    assert sources(linked) == {}
    for inputs in ([linked, home], tmp_path):
        assert (sorted(sources(inputs)), problems(inputs)) == (REVISIONS, [])


def test_a_submodule_in_an_archive(tmp_path):
    make_repository(tmp_path / "repo", COMMITS)
    inner = submodule(tmp_path / "repo")
    whole = saved(tmp_path, tar_of(tree(inner.parent), "w:gz"))
    assert (sorted(sources(whole)), problems(whole)) == (REVISIONS, [])
    assert "its git history is in" in problems(saved(tmp_path, zip_of(tree(inner))))[0]


@pytest.mark.parametrize("option", ["--depth=1", "--filter=blob:none", "--filter=tree:0"])
def test_a_shallow_or_partial_clone_is_an_incomplete_search(option, tmp_path):
    make_repository(tmp_path / "repo", [*COMMITS, {"kept.py": TEXT}])
    partial = clone(tmp_path / "repo", option)
    for path in (partial, saved(tmp_path, zip_of(tree(partial)))):
        found = pywm.verify(path, 20, key=KEY).scan
        ((_, reason),) = found.unreadable
        assert ("search a full clone" in reason, found.complete) == (True, False)


def test_an_empty_first_commit_lacks_nothing(tmp_path):
    git(tmp_path, "init")
    empty = git(tmp_path, "hash-object", "-t", "tree", "--stdin").decode().strip()
    git(tmp_path, "commit-tree", empty, "-m", "Start")
    assert problems(tmp_path) == []


@pytest.mark.parametrize("seconds_apart", [0, -60])
def test_the_first_commit_goes_by_ancestry_and_between_repositories_by_date(
    seconds_apart, tmp_path
):
    ids = make_repository(tmp_path / "repo", COMMITS, seconds_apart=seconds_apart)
    make_repository(tmp_path / "later", [{"a.py": TEXT}])
    git(tmp_path / "later", "commit", "--amend", "-m", "Today")
    git(tmp_path / "later", "reflog", "expire", "--expire=now", "--all")
    git(tmp_path / "later", "gc", "--prune=now")
    found = scan_found(contents(tmp_path), ScanOptions(sites=True))
    assert found.first_commit(found.commits).id == ids[1]


def test_a_bundle_that_needs_earlier_commits_says_so(tmp_path):
    ids = make_repository(tmp_path / "repo", COMMITS)
    # From loose objects, git stores each new revision as a change to one that it leaves out.
    git(loose(tmp_path / "repo"), "bundle", "create", "../thin", f"{ids[2]}..main")
    (reason,) = problems(tmp_path / "thin")
    assert "has the earlier commits" in reason


def test_damage_is_named_and_hides_nothing_before_it(tmp_path):
    path = saved(tmp_path, pack([entry(TEXT), entry(NOISE)])[:-500])
    assert (list(sources(path)), "damaged" in problems(path)[0]) == ([TEXT], True)
    path = saved(tmp_path, pack([entry(TEXT), delta(TEXT, 1, b"#", size=5), entry(REVISIONS[0])]))
    assert (len(sources(path)), "damaged" in problems(path)[0]) == (2, True)
    assert "damaged" in problems(saved(tmp_path, zlib.compress(b"blob 9\0cut")))[0]


def test_what_follows_a_pack_is_searched(tmp_path):
    assert list(sources(saved(tmp_path, pack([entry(b"a")]) + zip_of({"a.py": TEXT})))) == [TEXT]


def test_a_chain_of_deltas_may_be_of_any_length(tmp_path):
    entries = [delta(TEXT[:200] + b"#" * index, 1, b"#") for index in range(5000)]
    entries += [entry(TEXT[:200]), delta(TEXT[:200] + b"#" * 5000, 1, b"\ndef last(): pass\n")]
    path = saved(tmp_path, pack(entries))
    assert (any(b"def last" in data for data in sources(path)), problems(path)) == (True, [])


def test_an_object_past_the_limit_is_named_and_the_rest_searched(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "GIT_OBJECT_BYTES", len(NOISE) - 1)
    path = saved(tmp_path, pack([entry(NOISE), entry(TEXT)]))
    assert (list(sources(path)), "git object larger" in problems(path)[0]) == ([TEXT], True)


@pytest.mark.parametrize(
    ("limit", "value", "words"),
    [("GIT_OBJECTS", 20, "more than 20 git"), ("GIT_HISTORY_BYTES", 5000, "too much history")],
)
def test_other_limits_are_named(limit, value, words, tmp_path, monkeypatch):
    make_repository(tmp_path / "repo", COMMITS)
    monkeypatch.setattr(limits, limit, value)
    assert words in problems(tmp_path / "repo")[0]
    assert REVISIONS[0] in sources(tmp_path / "repo")


def branching_deltas():
    """Each link of a chain also has a leaf, which keeps it in memory."""
    base = bytes(15 << 20)
    entries = [entry(base)]
    for _ in range(20):
        entries += [delta(base, 0, b"leaf"), delta(base, 1, b"\0")]
        base += b"\0"
    return pack([*entries, entry(b"\x89PNG" + NOISE * 9)])


def nested_packs():
    data = b""
    for _ in range(30):
        data = pack([entry(data)])
    return data


def folders_of_folders():
    """Checked out, this would be 10**30 files."""
    data = b"100644 a\0" + object_id(b"")
    entries = [entry(b""), entry(data, 2)]
    for _ in range(30):
        data = b"".join(b"40000 %d\0%s" % (n, object_id(data, b"tree")) for n in range(10))
        entries.append(entry(data, 2))
    commit = b"tree %s\ncommitter A <a> 1 +0000\n\n" % object_id(data, b"tree").hex().encode()
    return pack([*entries, entry(commit, 1)])


MEGABYTE = bytes(1 << 20)
BOMBS = {
    "one delta": (lambda: pack([entry(MEGABYTE), delta(MEGABYTE, 9000, b"a")]), "larger than"),
    "lying delta": (lambda: pack([entry(MEGABYTE), delta(MEGABYTE, 9000, b"a", 9)]), "damaged"),
    "many deltas": (
        lambda: pack([entry(MEGABYTE), *(delta(MEGABYTE, 99, b"%d" % n) for n in range(99))]),
        "far more",
    ),
    "branching deltas": (branching_deltas, "too much memory"),
    "lying entry": (lambda: pack([entry(MEGABYTE * 50, size=1)]), "damaged"),
    "loose": (lambda: zlib.compress(b"blob %d\0" % 2**40), "larger than"),
    "delta of itself": (lambda: pack([delta(b"a", 1, b"b")]), "missing"),
    "nested packs": (nested_packs, "nested too deeply"),
    "folders of folders": (folders_of_folders, "no Python found"),
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux limits")
@pytest.mark.parametrize("name", BOMBS)
def test_bombs(name, tmp_path):
    make, words = BOMBS[name]
    assert words in capped("extract", saved(tmp_path, make()), status=2).stderr


@pytest.mark.slow
def test_every_command_names_the_commit_where_the_mark_first_appears(package, place, tmp_path):
    original = package / "click/core.py"
    (copy,) = pywm.stamp(original, ["Ann"], as_source=["*"], **place).copies
    marked = copy.output.read_bytes()
    revisions = [original.read_bytes(), marked, marked + b"# Later.\n", None]
    repository = tmp_path / "repository"
    _, first, *_ = make_repository(repository, [{"lib/core.py": each} for each in revisions])
    proof = tmp_path / "proof.json"
    for words in (
        ["trace", repository, "--ledger", place["ledger"], "--proof", proof],
        ["verify", repository, "--w", copy.w],
        ["check", proof, repository],
    ):
        assert re.search(
            rf"first appears in commit {first} of 20.*Z, in lib/core.py", cli(*words).stderr
        )
