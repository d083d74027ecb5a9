"""These functions list the inputs of a `stamp` run, place their copies and merge their notes.

A *wheelhouse* is a folder of wheels, such as dist/, which stands for the wheels in it.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from pywm.base.errors import UsageError
from pywm.base.text import Remark, listed, reworded
from pywm.containers import native
from pywm.containers.releases.folder import Folder
from pywm.cpython.interpreters import Interpreter

_ABI_IN_NAME = re.compile(r"\.(?:cpython-\d+t?|cp\d+t?)-[\w-]+\.(?:so|pyd)\b")
"""Matches the ending of an extension's file name, such as ".cpython-312-x86_64-linux-gnu.so"."""


class Target(NamedTuple):
    """A `Target` is an input together with one of the interpreters that mark it."""

    source: Path
    interpreter: Interpreter


def expand_wheelhouses(sources: Iterable[Path], output: Path) -> tuple[list[Path], list[str]]:
    """Return the inputs, with each wheelhouse replaced by its wheels, and notes for the user."""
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
    """Return a folder's wheels, and the names of its other files. Ignore whatever is in `output`.

    Both lists are empty if the folder has no wheels, or has code of its own and so is a program.
    """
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
    """Return where each target's copy goes within a recipient's folder.

    `names` are the file names of the copies. Copies with the same name go into a subfolder for each
    Python, such as python3.12/app.
    """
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
    """Yield the notes of all targets without repeats. `notes` has a list for each target.

    A note that holds for only some of the targets names them. Two notes count as the same if they
    differ only in the input's path and in the platform tags of native files.
    """
    if len(targets) == 1:
        yield from notes[0]
        return
    holders: dict[str, dict[Target, str]] = defaultdict(dict)
    for target, own in zip(targets, notes, strict=True):
        for note in own:
            path = re.escape(str(target.source))
            # Drop the path from "app.whl: ..." and from a location such as "app.whl!core.py".
            general = _ABI_IN_NAME.sub(".*", re.sub(rf"^{path}: |(?<![\w/.-]){path}!", "", note))
            holders[general][target] = note
    for general, by_target in holders.items():
        note, *others = by_target.values()
        text = general if others else note
        if len(by_target) < len(targets) and not text.startswith(str(next(iter(by_target)).source)):
            text = f"{listed([_title(target, targets) for target in by_target], 3)}: {text}"
        yield reworded(note, text)


def _title(target: Target, targets: Sequence[Target]) -> str:
    """Return the name of a target for a note, with its Python only if the path is ambiguous."""
    has_twin = sum(other.source == target.source for other in targets) > 1
    return (
        f"{target.source} for Python {target.interpreter.version}"
        if has_twin
        else str(target.source)
    )
