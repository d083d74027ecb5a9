"""The inputs of one `stamp` run: which they are, where their copies go, and their joint notes."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from pywm.base.errors import UsageError
from pywm.base.text import Remark, listed
from pywm.containers import native
from pywm.containers.releases.folder import Folder
from pywm.cpython.interpreters import Interpreter

_ABI_IN_NAME = re.compile(r"\.(?:cpython-\d+t?|cp\d+t?)-[\w-]+\.(?:so|pyd)\b")


class Target(NamedTuple):
    """An input, with one of the interpreters that mark it."""

    source: Path
    interpreter: Interpreter


def expand_wheelhouses(sources: Iterable[Path], output: Path) -> tuple[list[Path], list[str]]:
    """Replace each folder that holds wheels and no code with those wheels. Also return notes."""
    inputs: dict[Path, Path] = {}
    notes: list[str] = []
    for source in sources:
        wheels, others = _wheelhouse(source, output.resolve()) if source.is_dir() else ([], [])
        for path in wheels or [source]:
            inputs.setdefault(path.resolve(), path)
        if wheels and others:
            notes.append(Remark(f"{source}: only its wheels are stamped, not {listed(others, 3)}"))
    if not inputs:
        raise UsageError("nothing to stamp; give at least one input")
    return list(inputs.values()), notes


def _wheelhouse(path: Path, output: Path) -> tuple[list[Path], list[str]]:
    """Return a folder's wheels and its other files, unless it is a program in its own right."""
    if not any(path.rglob("*.whl")):
        return [], []
    folder = Folder(path)
    names = [name for name in folder.sizes if output not in (path / name).resolve().parents]
    others = [name for name in names if not name.endswith(".whl")]
    if not set(others).isdisjoint(folder.modules()):
        return [], []
    for name in others:
        with folder.open(name) as file:
            if name.endswith(".pyx") or native.is_native(file.read(native.HEAD_BYTES)):
                return [], []
    return [path / name for name in names if name not in others], others


def output_paths(targets: Sequence[Target], names: Sequence[str]) -> list[Path]:
    """Return where each target's copy goes in a recipient's folder, given the copies' `names`."""
    uses = Counter(name.casefold() for name in names)  # Some file systems ignore case.
    paths, owners = [], dict[str, Target]()
    for target, name in zip(targets, names, strict=True):
        folder = f"python{target.interpreter.version}" if uses[name.casefold()] > 1 else ""
        paths.append(Path(folder, name))
        if (other := owners.setdefault(str(paths[-1]).casefold(), target)) is not target:
            raise UsageError(
                f"{other.source} and {target.source} would both be written as {name}; stamp only "
                "one of them, or each into a folder of its own"
            )
    return paths


def merged_notes(targets: Sequence[Target], notes: Sequence[Sequence[str]]) -> Iterator[str]:
    """Yield each note once. One that holds for only some of the targets says for which.

    Two notes are the same if they differ only in the input's path, and in the tags of native files.
    """
    if len(targets) == 1:
        yield from notes[0]
        return
    holders: dict[str, dict[Target, str]] = defaultdict(dict)
    for target, own in zip(targets, notes, strict=True):
        for note in own:
            path = re.escape(str(target.source))
            general = _ABI_IN_NAME.sub(".*", re.sub(rf"^{path}: |(?<![\w/.-]){path}!", "", note))
            holders[general][target] = note
    for general, by_target in holders.items():
        note, *others = by_target.values()
        text = general if others else note
        if len(by_target) < len(targets) and not text.startswith(str(next(iter(by_target)).source)):
            text = f"{listed([_title(target, targets) for target in by_target], 3)}: {text}"
        yield type(note)(text)  # A remark stays a remark.


def _title(target: Target, targets: Sequence[Target]) -> str:
    has_twin = sum(other.source == target.source for other in targets) > 1
    return (
        f"{target.source} for Python {target.interpreter.version}"
        if has_twin
        else str(target.source)
    )
