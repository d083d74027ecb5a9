"""The part of embedding that depends on w: fill the templates, write them and read them back."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from pywm.artifacts.release import Digests, Release
from pywm.carriers.graphs.read import examine
from pywm.carriers.graphs.write.plan import Demand
from pywm.carriers.graphs.write.template import Template
from pywm.cpython import reader
from pywm.errors import OutputError
from pywm.marking.bootstraps import renew_cache_keys


def complete_copy(
    release: Release,
    copy: Path,
    started: Digests,
    templates: Iterable[tuple[str, Template]],
    numbers: Sequence[int],
    demand: Demand,
) -> None:
    """Complete a copy that `Release.start_copy` began, so that it carries `numbers`."""
    marked: dict[str, bytes] = {}

    def bytecode() -> Iterator[tuple[str, bytes]]:
        for name, template in templates:
            data = template.fill(numbers)
            if template.slots:
                marked[name] = data
            yield name, data

    release.finish_copy(copy, started, bytecode())
    renew_cache_keys(release, copy)
    written = zip(release.read_back(copy, marked), marked.values(), strict=True)
    is_as_meant = all(found == meant for found, meant in written)
    if not (is_as_meant and _hold_whole_mark(marked.values(), set(numbers), demand)):
        raise OutputError(
            f"{release.path}: the mark did not read back, so nothing was written; "
            "please report this"
        )


def _hold_whole_mark(modules: Iterable[bytes], numbers: set[int], demand: Demand) -> bool:
    found: set[int] = set()
    for version, codes in map(reader.read_pyc, modules):
        for code in codes:
            graphs = examine(code, version, demand.nodes // 2).intact
            found |= numbers & {graph.number for graph in graphs}
            if len(found) >= demand.needed:
                return True
    return False
