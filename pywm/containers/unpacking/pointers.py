"""Reporting code that a repository points to but does not hold.

Git LFS, git-annex, git-fat and DVC commit a small *pointer* in place of a large file. Git does the
same for a submodule. The content is fetched separately, into the tool's *store*. Content that is
among the files of the same search is searched like any other file. Otherwise the pointer *dangles*,
and is reported because the search is incomplete.
"""

import re
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from pywm.containers.unpacking.found import Unreadable

MOST_BYTES = 1024
"""The largest size that Git LFS allows a pointer. Those of git-annex and git-fat are smaller."""

_LFS = re.compile(
    r"version https://(?:git-lfs|hawser)\.github\.com/spec/v1\n(?:ext-.*\n)*"
    r"oid sha256:(\w{64})\nsize \d+\s*"
)
_ANNEX = re.compile(r"[\w./-]*/annex/objects/(?:[^/\n]+/)*([^/\n]+)\n?")
_FAT = re.compile(r"#\$# git-fat (\w{40})[ \d]*\n")
_DVC_OUTPUTS = re.compile(r"^( *)outs:\n((?:\1[- ].*\n)+)", re.MULTILINE)
"""The `outs:` list in a DVC file. The groups are its indentation and its entries."""
_DVC_FIELD = re.compile(r"^ *(md5|path): ['\"]?(.*?)['\"]?$", re.MULTILINE)
_SUBMODULE_PATH = re.compile(r'^[ \t]*path *= *"?([^"\n]+)', re.MULTILINE)

_LIST = re.compile(r"(?:[^/\\!]\.dvc|(?<![^/\\!])(?:dvc\.lock|\.gitmodules))$")
"""The names of the files that list pointers: NAME.dvc, dvc.lock and .gitmodules."""
_STORE = re.compile(r"(?:lfs|annex|fat)[/\\]objects[/\\]")
_IN_HISTORY = re.compile(r"![0-9a-f]{12}/[^!]*$")
"""The end of the location of a file in a git history: "!", a short commit id and a path."""
_NO_CODE = re.compile(
    # Pictures and 3D models
    r"\.(?:png|jpe?g|gif|bmp|tiff?|webp|avif|heic|ico|icns|svg|psd|xcf|ai|eps|tga|dds|exr|hdr|dcm"
    r"|fbx|glb|gltf|obj|stl|ply"
    # Sound and film
    r"|wav|mp3|ogg|opus|flac|aac|m4a|aiff?|mp4|m4v|mov|avi|mkv|webm|mpe?g|wmv"
    # Fonts, and documents that a search would not open either
    r"|[ot]tf|ttc|woff2?|eot|pdf"
    # Tables, arrays and the weights of models
    r"|[ct]sv|parquet|arrow|feather|np[yz]|h5|hdf5?|mat|nc|nii|fits"
    r"|safetensors|gguf|onnx|tflite|pth?|ckpt"
    r")(?:\.(?:gz|bz2|xz|zst))?$",
    re.IGNORECASE,
)
"""The suffixes of files that hold no code. A pointer to such a file is not reported."""
_SUBMODULE = (
    "a submodule that was not fetched; search a fresh clone made with `git clone "
    "--recurse-submodules`, or add a clone of the repository that .gitmodules names"
)


class _Pointer(NamedTuple):
    """One pointer, and where to look for its content."""

    location: str
    reason: str
    """The message to report if the pointer dangles."""
    stored_as: str = ""
    """The last folder and the name of the content in the tool's store, or a submodule's commit."""
    checked_out_at: str = ""
    """The location of the content in the working folder, if the pointer stays beside it."""


def is_list(location: str) -> bool:
    """Tell whether a file has the name of one that lists pointers, as .gitmodules does."""
    return location.endswith((".dvc", ".lock", ".gitmodules")) and bool(_LIST.search(location))


def has_store(paths: Iterable[str]) -> bool:
    """Tell whether any of these files is content that was fetched for a pointer."""
    return any("objects" in path and _STORE.search(path) for path in paths)


class Pointers:
    """The pointers that one search has met, and the files and commits that they could point to."""

    def __init__(self, locations: Iterable[str] = ()) -> None:
        self.locations = list(locations)
        """The location of every file and member."""
        self.commits: set[bytes] = set()
        """The id of every commit."""
        self._pointers: list[_Pointer] = []

    def add_file(self, location: str, content: bytes) -> bool:
        """Remember a file if it is a pointer and nothing else, and tell whether it is.

        The content of a symbolic link is its target, as in a git history or a zip file.
        """
        if len(content) > MOST_BYTES:
            return False
        text = _as_text(content)
        if match := _LFS.fullmatch(text):
            oid = match[1]
            reason = _reason("Git LFS", "git lfs fetch --all")
            pointer = _Pointer(location, reason, f"{oid[2:4]}/{oid}")
        elif match := _ANNEX.fullmatch(text):
            reason = _reason("git-annex", "git annex get --all")
            pointer = _Pointer(location, reason, f"{match[1]}/{match[1]}")
        elif match := _FAT.fullmatch(text):
            reason = _reason("git-fat", "git fat pull --all")
            pointer = _Pointer(location, reason, f"objects/{match[1]}")
        else:
            return False
        if not _NO_CODE.search(location):
            self._pointers.append(pointer)
        return True

    def add_list(self, location: str, content: bytes) -> None:
        """Remember the pointers in a file for which `is_list` holds."""
        text = _as_text(content) + "\n"
        folder = location[: max(map(location.rfind, "/\\!")) + 1]
        if not location.endswith(".gitmodules"):
            for path, md5 in _dvc_outputs(text):
                if not _NO_CODE.search(path):
                    reason = _reason("DVC", "dvc fetch --all-commits", path)
                    stored_as = f"{md5[:2]}/{md5[2:]}"
                    self._pointers.append(_Pointer(location, reason, stored_as, folder + path))
        # In a git history, `add_submodule` is given the exact commits instead.
        elif not _IN_HISTORY.search(location):
            for path in _SUBMODULE_PATH.findall(text):
                place = folder + path.strip().rstrip("/")
                self._pointers.append(_Pointer(place, _SUBMODULE, checked_out_at=place))

    def add_submodule(self, location: str, commit_id: bytes) -> None:
        """Remember that a history needs the commit `commit_id` of the submodule at `location`."""
        self._pointers.append(_Pointer(location, _SUBMODULE, commit_id.decode()))

    def dangling(self) -> Iterator[Unreadable]:
        """Yield the pointers whose content was not among the files."""
        if not self._pointers:
            return
        paths = (location.replace("\\", "/") for location in self.locations)
        files = sorted(path for path in paths if not path.endswith("/"))
        stored = {"/".join(file.replace("!", "/").split("/")[-2:]) for file in files}
        stored.update(commit_id.decode() for commit_id in self.commits)
        yield from dict.fromkeys(
            Unreadable(location, reason)
            for location, reason, stored_as, place in self._pointers
            if stored_as not in stored and not (place and _holds(files, place.replace("\\", "/")))
        )


def _reason(tool: str, command: str, what: str = "its content") -> str:
    """Return the message for a dangling pointer.

    It advises a fresh clone, since the configuration of a stranger's clone can name programs to
    run.
    """
    return f"only a {tool} pointer to {what}; run `{command}` in a fresh clone, and search that"


def _as_text(content: bytes) -> str:
    return content.decode(errors="replace").replace("\r\n", "\n")


def _dvc_outputs(text: str) -> Iterator[tuple[str, str]]:
    """Yield the path and the hash of each entry under `outs` in a DVC file.

    DVC writes all its YAML in one style, so regular expressions are enough.
    """
    for indent, entries in _DVC_OUTPUTS.findall(text):
        for entry in f"\n{entries}".split(f"\n{indent}- "):
            fields = dict(_DVC_FIELD.findall(entry))
            if "path" in fields:
                yield fields["path"], fields.get("md5", "")


def _holds(files: list[str], place: str) -> bool:
    """Tell whether any of the sorted paths in `files` is `place`, or lies below it."""
    at, below = bisect_left(files, place), bisect_left(files, f"{place}/")
    return place in files[at : at + 1] or "".join(files[below : below + 1]).startswith(f"{place}/")
