"""`pywm.stress`."""

from dataclasses import dataclass
from functools import partial

from pywm import rewrite
from pywm.api.extraction import pool_of
from pywm.arguments import Paths, Progress, as_key, quiet
from pywm.artifacts.unpack import Bytecode
from pywm.carriers.graphs.pieces import GRAPH_BITS
from pywm.cpython import pyc
from pywm.errors import InputError
from pywm.key import Key
from pywm.parallel import parallel_map
from pywm.searching.scanning import Scan, contents, scan, scan_found


@dataclass(frozen=True)
class StressResult:
    rewrite: str
    w: int
    pieces: int
    """How many of the mark's graphs were found after the rewrite."""
    pieces_before: int
    recovered: bool
    """Whether a blind extraction still gives w."""


def stress(
    paths: Paths, *, key: Key | str | None = None, jobs: int = 1, progress: Progress = quiet
) -> list[StressResult]:
    """Rewrite a marked release in memory, in many ways, and see what survives. Runs none of it.

    The result has a row for each rewrite and mark, and so none if there is no mark.
    """
    key = as_key(key)
    before = scan(paths, GRAPH_BITS, jobs, progress)
    pool = pool_of(before, key)
    marks = {w: pool.matching(w) for w in pool.open()}
    if not marks:
        return []
    # A module without graphs has nothing to lose.
    hosts = {piece.location for piece in before.graphs}
    found = contents(before.inputs)
    modules = [each for each in found if isinstance(each, Bytecode) and each.location in hosts]
    results = []
    scans = parallel_map(partial(rewrite_and_scan, modules), rewrite.REWRITES, jobs)
    for done, (name, after) in enumerate(zip(rewrite.REWRITES, scans, strict=True), start=1):
        recovered = pool_of(after, key).open()
        for w, numbers in marks.items():
            pieces = _count(after, numbers), _count(before, numbers)
            results.append(StressResult(name, w, *pieces, w in recovered))
        progress("Rewriting", done, len(rewrite.REWRITES))
    return results


def rewrite_and_scan(modules: list[Bytecode], name: str, seed: int = 0) -> Scan:
    rewritten = []
    for index, (location, data) in enumerate(modules):
        try:
            code = rewrite.apply(rewrite.REWRITES[name], pyc.load_untrusted(data), seed + index)
        except InputError as error:
            raise error.at(location) from None
        except (LookupError, ValueError):
            raise InputError(
                f"{location}: not bytecode as CPython writes it; stress the output of `pywm embed`"
            ) from None
        rewritten.append(Bytecode(f"module {index}", pyc.dump(code)))
    return scan_found(rewritten, GRAPH_BITS)


def _count(found: Scan, numbers: set[int]) -> int:
    return sum(piece.number in numbers for piece in found.graphs)
