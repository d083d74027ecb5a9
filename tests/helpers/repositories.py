"""Git data for tests: real repositories made with `git`, and packs that no git would write."""

import hashlib
import os
import subprocess
import zlib

FIRST_SECOND = 1_700_000_000


def git(folder, *words, data=b""):
    settings = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
    command = ["git", "-C", folder, "-c", "user.name=Ann", "-c", "user.email=a@example.com", *words]
    done = subprocess.run(command, input=data, env=os.environ | settings, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def make_repository(folder, commits, *options, seconds_apart=3600):
    """Make a packed repository with the given commits, and return their ids, oldest first.

    Each commit maps paths to their new content, or to None to delete the file.
    """
    folder.mkdir(parents=True)
    git(folder, "init", "-b", "main", *options)
    script = []
    for index, files in enumerate(commits):
        time = FIRST_SECOND + index * seconds_apart
        script.append(b"commit refs/heads/main\ncommitter Ann <a@example.com> %d +0200\n" % time)
        script.append(b"data 5\nEdit\n")
        for path, content in files.items():
            if content is None:
                script.append(b"D %s\n" % path.encode())
            else:
                script.append(b"M 644 inline %s\ndata %d\n" % (path.encode(), len(content)))
                script.append(content + b"\n")
    git(folder, "-c", "fastimport.unpackLimit=0", "fast-import", data=b"".join(script))
    git(folder, "reset", "--hard")
    return git(folder, "rev-list", "--reverse", "main").decode().split()


def loosen(folder):
    """Replace a repository's packs with loose objects."""
    for pack in list(folder.glob(".git/objects/pack/*.pack")):
        data = pack.read_bytes()
        for path in pack.parent.glob(f"{pack.stem}.*"):
            path.chmod(0o644)
            path.unlink()
        git(folder, "unpack-objects", data=data)


def number(value):
    """Return an integer in git's variable-length encoding: seven bits a byte, lowest first."""
    low, rest = value & 127, value >> 7
    return bytes([low | 128]) + number(rest) if rest else bytes([low])


def object_id(data, kind=b"blob"):
    return hashlib.sha1(b"%s %d\0%s" % (kind, len(data), data)).digest()


def entry(data, kind=3, base=b"", size=None):
    """Return one object of a pack. A test can pass `size` to make the entry lie about its size.

    `kind` is 1 for a commit, 2 for a tree and 3 for a blob. The kinds 6 and 7 are deltas, and
    `base` then gives the offset or the id of their base object.
    """
    size = len(data) if size is None else size
    return number(size >> 4 << 7 | kind << 4 | size & 15) + base + zlib.compress(data)


def delta(base, copies, added, size=None):
    """Return a delta entry whose object is `base` repeated `copies` times, and then `added`."""
    size = copies * len(base) + len(added) if size is None else size
    copy = b"\xf0" + len(base).to_bytes(3, "little")
    edits = number(len(base)) + number(size) + copy * copies + bytes([len(added)]) + added
    return entry(edits, 7, object_id(base))


def pack(entries):
    data = b"PACK\0\0\0\2" + len(entries).to_bytes(4) + b"".join(entries)
    return data + hashlib.sha1(data).digest()


def pack_of_text(text):
    """Turn a fuzzer's input into a pack.

    `||` separates the objects, and the first byte of each object gives its kind.
    """
    entries = []
    for each in filter(None, text.split(b"||")):
        kind, data = each[0] % 8, each[1:]
        base = {6: number(len(entries[-1]) % 128 if entries else 0), 7: object_id(_FILE)}
        entries.append(entry(data, kind, base.get(kind, b"")))
    return pack(entries)


_FILE = b"def f(a):\n    return a is None\n"
_TREE = b"100644 a.py\0" + object_id(_FILE)
_ROOT = b"40000 src\0" + object_id(_TREE, b"tree")
_TREE_LINE = b"tree %s\n" % object_id(_ROOT, b"tree").hex().encode()
_MESSAGE = b"author A <a> 1 +0000\ncommitter A <a> 1 +0000\n\nEdit\n"
_PARENT = _TREE_LINE + _MESSAGE
_COMMIT = _TREE_LINE + b"parent %s\n" % object_id(_PARENT, b"commit").hex().encode() + _MESSAGE
_EDITS = number(len(_FILE)) + number(len(_FILE) + 1) + b"\x90%c\1#" % len(_FILE)
# A seed for `pack_of_text`: two commits, two trees, a file, and a delta of each kind.
OBJECTS_AS_TEXT = b"\1%s||\1%s||\2%s||\2%s||\3%s||\6%s||\7%s" % (
    _PARENT,
    _COMMIT,
    _ROOT,
    _TREE,
    _FILE,
    _EDITS,
    _EDITS,
)
