"""`pywm.embed`."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

from pywm.arguments import Progress, StrPath, as_key, check_jobs, quiet
from pywm.artifacts import open_release
from pywm.artifacts.folder import Folder
from pywm.artifacts.release import Release, compiled_name
from pywm.artifacts.staging import staged
from pywm.carriers.graphs.pieces import GRAPH_BITS, check_w, pieces_needed, split
from pywm.carriers.graphs.read import copies_beyond_chance
from pywm.carriers.graphs.write.plan import Demand
from pywm.errors import UsageError
from pywm.key import Key
from pywm.marking.build import Build, modules_to_compile
from pywm.marking.copying import complete_copy
from pywm.marking.options import EmbedOptions, Options


@dataclass(frozen=True)
class Placement:
    """Where one graph went."""

    module: str
    function: str
    form: str
    live: bool


@dataclass(frozen=True)
class Embedding:
    w: int
    output: Path
    graphs: tuple[Placement, ...]
    needed: int
    """How many different pieces it takes to read w."""
    original_bytes: int
    """The size of all the .pyc files without the mark."""
    marked_bytes: int
    notes: tuple[str, ...]
    """Warnings for the user."""


def embed(
    source: StrPath,
    w: int,
    *,
    key: Key | str | None = None,
    output: StrPath | None = None,
    plain: bool = False,
    jobs: int = 1,
    progress: Progress = quiet,
    **options: Unpack[EmbedOptions],
) -> Embedding:
    """Write a copy of a module, folder, wheel or zip file that carries `w`.

    Without `key`, it comes from PYWM_KEY or PYWM_KEY_FILE. With `plain` there is no key, and the
    graph is that of `w` itself, which anyone can read or forge.
    """
    check_w(w)
    settings = Options(**options)
    if plain:
        if w == 0:
            raise UsageError("0 has no graph of its own; with --plain, w starts at 1")
        key, numbers = Key("plain"), [w]
        nodes, bundle = 2 * w.bit_length() + 1, copies_beyond_chance(w)
        demand = Demand(nodes, 1, settings.budget, settings.per_module, live=False, bundle=bundle)
    else:
        key = as_key(key)
        numbers = split(w, key)
        demand = Demand(2 * GRAPH_BITS + 1, pieces_needed(w), settings.budget, settings.per_module)

    with closing(open_release(Path(source))) as release:
        destination = _destination(release, output)
        check_destination(release, destination)
        compiled = set(modules_to_compile(release, settings))
        build = Build(release, demand, key, settings, check_jobs(jobs), progress)
        with staged(destination) as copy, closing(build.make_templates()) as templates:
            started = release.start_copy(copy, compiled)
            complete_copy(release, copy, started, templates, numbers, demand)
    graphs = tuple(
        Placement(compiled_name(name), slot.host, slot.form, slot.live)
        for name, slots in build.slots.items()
        for slot in slots
    )
    sizes = build.original_size, build.marked_size
    return Embedding(w, destination, graphs, demand.needed, *sizes, tuple(build.notes))


def _destination(release: Release, output: StrPath | None) -> Path:
    source = release.path
    if output is None:
        if source.suffix.lower() in (".py", ".pyw") and not isinstance(release, Folder):
            return source.with_name(release.output_name)
        parent = source.resolve().parent if source.name in ("", "..") else source.parent
        return parent / "marked" / release.output_name
    if isinstance(release, Folder):
        # The folder will be replaced, which takes its real name: not ".", and not a link to it.
        path = Path(output)
        return path.resolve() if path.is_symlink() or path.name in ("", "..") else path
    is_folder = source.suffix == ".whl" or Path(output).is_dir() or str(output).endswith("/")
    return Path(output, release.output_name) if is_folder else Path(output)


def check_destination(release: Release, destination: Path) -> None:
    """Refuse to write over the input, or over anything else that is not an earlier output."""
    source, target = release.path.resolve(), destination.resolve()
    if target.is_relative_to(source) or source.is_relative_to(target):
        raise UsageError(
            f"{destination}: the output would overlap the input, {release.path}; "
            "choose another place with -o"
        )
    if destination.suffix == ".py" and not isinstance(release, Folder):
        raise UsageError(f"{destination}: the output is not source; give it a name ending in .pyc")
    if destination.exists() and not (destination.is_file() or destination.is_dir()):
        raise UsageError(f"{destination}: not a regular file; choose another place with -o")
    if isinstance(release, Folder) and (foreign := release.foreign_file(destination)):
        raise UsageError(
            f"{destination}: holds {foreign}, which replacing the folder would lose; "
            "empty it or choose another place with -o"
        )
