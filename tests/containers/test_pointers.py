"""Code that a repository only points to makes a search incomplete, until it is fetched."""

import hashlib
import os
import re
import shlex
import shutil
import tarfile

import pytest

import pywm
from tests.helpers.repositories import git, make_repository
from tests.helpers.support import KEY, capped, cli, posix_only, run, tar_of, tree, write, zip_of

pytestmark = [
    pytest.mark.on_one_version,
    pytest.mark.skipif(not shutil.which("git"), reason="needs git"),
]

OWN_CODE = {"main.py": b"def main():\n    return 1\n"}
PICTURE = b"\x89PNG" + bytes(100)


def lfs(name, content):
    oid = hashlib.sha256(content).hexdigest()
    text = f"version https://git-lfs.github.com/spec/v1\noid sha256:{oid}\nsize {len(content)}\n"
    return {name: text.encode()}, f".git/lfs/objects/{oid[:2]}/{oid[2:4]}/{oid}"


def annex(name, content):
    key = f"SHA256-s{len(content)}--{hashlib.sha256(content).hexdigest()}"
    return {name: f"/annex/objects/{key}\n".encode()}, f".git/annex/objects/Ab/Cd/{key}/{key}"


def fat(name, content):
    digest = hashlib.sha1(content).hexdigest()
    text = f"#$# git-fat {digest} {len(content):20}\n"
    return {name: text.encode()}, f".git/fat/objects/{digest}"


def dvc(name, content):
    md5 = hashlib.md5(content).hexdigest()
    text = f"outs:\n- md5: {md5}\n  size: {len(content)}\n  hash: md5\n  path: {name}\n"
    return {f"{name}.dvc": text.encode()}, f".dvc/cache/files/md5/{md5[:2]}/{md5[2:]}"


def dvc_lock(name, content):
    md5 = hashlib.md5(content).hexdigest()
    text = "stages:\n  build:\n    deps:\n    - path: gone.py\n      md5: 00ff\n"
    text += f"    outs:\n    - path: a.png\n      md5: 11ee\n    - path: {name}\n      md5: {md5}\n"
    return {"dvc.lock": text.encode()}, f".dvc/cache/{md5[:2]}/{md5[2:]}"


TOOLS = [lfs, annex, fat, dvc, dvc_lock]


@pytest.fixture
def code(marked_app):
    return zip_of({"app.pyc": marked_app.read_bytes()})


def search(*paths):
    return pywm.verify(paths, 20, key=KEY)


def reasons(*paths):
    return [reason for _, reason in search(*paths).scan.unreadable]


def in_every_wrapping(folder):
    files = tree(folder)
    archives = {"a.zip": zip_of(files), "a.tgz": tar_of(files, "w:gz")}
    return [folder, *(write(folder.parent, archives) / name for name in archives)]


@pytest.mark.parametrize("where", ["working folder", "history"])
@pytest.mark.parametrize("tool", TOOLS)
def test_a_pointer_is_named_until_its_content_is_there(tool, where, code, tmp_path):
    (pointer, stored), leak = tool("app.zip", code), tmp_path / "leak"
    if where == "history":
        make_repository(leak, [OWN_CODE | pointer, dict.fromkeys(pointer)])
    else:
        write(leak, OWN_CODE | pointer)
    for path in in_every_wrapping(leak):
        (reason,) = reasons(path)
        assert "pointer to" in reason
    for path in in_every_wrapping(write(leak, {stored: code})):
        found = search(path)
        assert found.matched and found.scan.complete


@pytest.mark.parametrize("tool", TOOLS)
def test_a_pointer_to_a_picture_or_a_table_raises_no_alarm(tool, tmp_path):
    files = OWN_CODE | tool("logo.PNG", PICTURE)[0] | tool("sales.csv.gz", b"1,2")[0]
    make_repository(tmp_path / "leak", [files])
    assert reasons(tmp_path / "leak") == []


@pytest.mark.parametrize("name", ["core.py", "core.pyc", "program"])
def test_a_pointer_is_not_taken_for_the_file_that_it_stands_for(name, tmp_path):
    ((_, text),) = lfs(name, b"code")[0].items()
    write(tmp_path, {name: text.replace(b"\n", b"\r\n")})
    assert "only a Git LFS pointer" in cli("extract", tmp_path / name, status=2).stderr


def test_code_behind_a_pointer_is_still_searched(app, tmp_path):
    text = lfs("logo.png", PICTURE)[0]["logo.png"] + app.read_bytes()
    assert search(write(tmp_path / "leak", {"logo.png": text})).scan.sources == 1


def test_what_dvc_checked_out_needs_no_cache(code, tmp_path):
    files = dvc("app.zip", code)[0] | dvc("tool", b"")[0] | {"app.zip": code, "tool/a/b.py": b"1"}
    for path in in_every_wrapping(write(tmp_path / "leak", files)):
        assert reasons(path) == []


@posix_only
@pytest.mark.slow
@pytest.mark.parametrize("what", ["pointers", "members"])
def test_many_names_below_a_long_one_do_not_exhaust_memory(what, tmp_path):
    members = {f"{number}.txt": "" for number in range(30_000)}
    if what == "pointers":
        members = {".gitmodules": "".join(f"path = {name}\n" for name in members)}
    write(tmp_path, {"a.zip": zip_of({"x" * 60_000: zip_of(members)})})
    assert "far more than its size" in capped("extract", tmp_path / "a.zip", status=2).stderr


def advised(reason, tool):
    return shlex.split(re.search(f"`{tool} (.*?)`", reason)[1])


@pytest.mark.parametrize("is_removed", [False, True])
def test_a_submodule_is_named_until_the_advice_is_followed(is_removed, code, tmp_path):
    make_repository(tmp_path / "inner", [{"dist/app.zip": code}])
    make_repository(outer := tmp_path / "outer", [OWN_CODE])
    local = ["-c", "protocol.file.allow=always"]
    git(outer, *local, "submodule", "add", tmp_path / "inner", "vendor/lib")
    git(outer, "commit", "-m", "Add a library")
    if is_removed:
        git(outer, "rm", "vendor/lib")
        git(outer, "commit", "-m", "Remove it")
    git(tmp_path, "clone", outer, "leak")
    reason, *_ = reasons(tmp_path / "leak")
    git(tmp_path, *local, *advised(reason, "git"), outer, "fresh")
    found = search(tmp_path / "fresh", *[tmp_path / "inner"] * is_removed)
    assert found.matched and found.scan.complete
    for kind in ("zip", "tar.gz"):  # As a forge offers for download, with an empty folder.
        git(outer, "archive", "--prefix=top/", "-o", tmp_path / f"a.{kind}", "HEAD")
        assert reasons(tmp_path / f"a.{kind}") == [reason] * (not is_removed)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("git-lfs"), reason="needs Git LFS")
def test_following_the_advice_with_git_lfs(code, tmp_path):
    make_repository(origin := tmp_path / "origin", [OWN_CODE])
    git(origin, "lfs", "install", "--local")
    git(origin, "lfs", "track", "*.zip", "*.png")
    for files in ({"app.zip": code, "logo.png": PICTURE}, {"app.zip": zip_of(OWN_CODE)}):
        git(write(origin, files), "add", ".")
        git(origin, "commit", "-m", "Edit")
    git(tmp_path, "clone", origin.as_uri(), "leak")
    (reason,) = set(reasons(tmp_path / "leak"))
    git(tmp_path / "leak", *advised(reason, "git"))
    found = search(tmp_path / "leak")
    assert found.matched and found.scan.complete


@posix_only
@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("git-annex"), reason="needs git-annex")
def test_following_the_advice_with_git_annex(code, tmp_path):
    make_repository(origin := tmp_path / "origin", [OWN_CODE])
    git(origin, "annex", "init")
    git(write(origin, {"dist/app.zip": code, "logo.png": PICTURE}), "annex", "add", ".")
    git(origin, "commit", "-m", "Add")
    git(tmp_path, "clone", origin, leak := tmp_path / "leak")
    (reason,) = set(reasons(leak))
    git(leak, "annex", "init")
    git(leak, *advised(reason, "git"))
    found = search(leak)
    assert found.matched and found.scan.complete


@posix_only
def test_a_link_of_git_annex_without_its_history(tmp_path):
    leak = write(tmp_path / "leak", OWN_CODE)
    os.symlink(".git/annex/objects/Ab/Cd/MD5E-s1--00.zip/MD5E-s1--00.zip", leak / "app.zip")
    os.symlink("nowhere", leak / "other.zip")
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.add(leak, "leak")
    paths = [leak, tmp_path / "a.tar"]
    if shutil.which("bsdtar"):
        run("bsdtar", "-acf", "a.7z", "leak", cwd=tmp_path)
        paths.append(tmp_path / "a.7z")
    for path in paths:
        (reason,) = reasons(path)
        assert "git annex get" in reason
