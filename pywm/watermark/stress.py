"""`pywm.stress`: what is left of a mark after each of the `rewrites`."""

from dataclasses import dataclass
from functools import partial

from pywm.base.arguments import Paths, Progress, as_key, quiet
from pywm.base.errors import InputError
from pywm.base.key import Key
from pywm.base.parallel import parallel_map
from pywm.carriers.protocol import ScanOptions
from pywm.containers.unpacking import Bytecode
from pywm.cpython import pyc
from pywm.watermark import rewrites
from pywm.watermark.evidence import Evidence
from pywm.watermark.scan import Scan, contents, scan, scan_found

_ENOUGH_SITES = 1_000
"""The number of sites at which `_sample` adds no more modules for their sites.

Rewriting is slow, so only a sample of a large program is rewritten.
"""


@dataclass(frozen=True)
class StressResult:
    """The outcome of one rewrite for one mark.

    The figures are for the modules that were rewritten, which in a large program are a sample.

    Attributes:
        rewrite: The name of the rewrite, such as "strip" or "stray jumps 2%".
        w: The mark.
        pieces: The number of the mark's graphs and strings that were found after the rewrite.
        pieces_before: The number that were found in the same modules before the rewrite.
        recovered: True if `extract` still reads w.
        branch_bits: The evidence that the branch mark gives after the rewrite.
        verified: True if `verify` still matches w, by pieces or by sites.
    """

    rewrite: str
    w: int
    pieces: int
    pieces_before: int
    recovered: bool
    branch_bits: float = 0.0
    verified: bool = False


def stress(
    paths: Paths, *, key: Key | str | None = None, jobs: int = 1, progress: Progress = quiet
) -> list[StressResult]:
    """Rewrite marked bytecode in many ways, as an obfuscator might, and report what survives.

    The rewrites happen in memory. None of the code is run, and no file is changed.

    Args:
        paths: One path or several, of a marked copy whose bytecode is for the running Python.
        key: A `Key` or the key's text. By default it comes from PYWM_KEY or PYWM_KEY_FILE.
        jobs: How many cores to use.
        progress: Called with the name of a stage, the amount done, and the total or None.

    Returns:
        A result for each rewrite and each w that `extract` reads from `paths`. The list is empty if
        `extract` reads none, as with a copy that has only a branch mark.

    Raises:
        UsageError: An argument is wrong, or the key is missing.
        InputError: A path does not exist or holds no Python, or a module's bytecode is for another
            Python or is not as CPython writes it.
    """
    key = as_key(key)
    found = scan(paths, ScanOptions(sites=True), jobs, progress)
    before = Evidence(found, key)
    if not before.opened:
        return []
    results, sample = [], _sample(found)
    rewritten_locations = {module.location for module in sample}
    graphs_before = {
        w: sum(piece.location in rewritten_locations for piece in before.extracted_mark(w).pieces)
        for w in before.opened
    }
    scans = parallel_map(partial(rewrite_and_scan, sample), rewrites.REWRITES, jobs)
    for done, (name, rewritten) in enumerate(zip(rewrites.REWRITES, scans, strict=True), start=1):
        after = Evidence(rewritten, key)
        for w in before.opened:
            mark = after.mark(w, after.sites.counts())
            pieces = len(mark.pieces), graphs_before[w]
            outcome = mark.branches.evidence_bits, after.passes(mark)
            results.append(StressResult(name, w, *pieces, w in after.opened, *outcome))
        progress("Rewriting", done, len(rewrites.REWRITES))
    return results


def rewrite_and_scan(modules: list[Bytecode], name: str, seed: int = 0) -> Scan:
    """Apply the rewrite called `name` to each module, and search the results."""
    rewritten = []
    for index, (location, data, _) in enumerate(modules):
        try:
            code = rewrites.apply(rewrites.REWRITES[name], pyc.load_untrusted(data), seed + index)
        except InputError as error:
            raise error.at(location) from None
        except (LookupError, ValueError):
            raise InputError(
                f"{location}: not bytecode as CPython writes it; stress the output of `pywm embed`"
            ) from None
        rewritten.append(Bytecode(f"module {index}", pyc.dump(code)))
    return scan_found(rewritten, ScanOptions(sites=True))


def _sample(found: Scan) -> list[Bytecode]:
    """Return the modules with full graphs, some with half graphs, and those with the most sites."""
    chosen = {piece.location for piece in found.graphs if piece.form != "half"}
    # One module for each number, so that the sample holds every piece of every mark.
    halves = {piece.number: piece.location for piece in found.graphs if piece.form == "half"}
    chosen.update(halves.values())
    sizes = {location: len(sites) for location, sites in found.sites.items()}
    total = sum(sizes.get(location, 0) for location in chosen)
    for location in sorted(sizes.keys() - chosen, key=lambda name: (-sizes[name], name)):
        if total < _ENOUGH_SITES and location.endswith(".pyc") and "__pycache__" not in location:
            chosen.add(location)
            total += sizes[location]
    modules = (item for item in contents(found.inputs) if isinstance(item, Bytecode))
    return [module for module in modules if module.location in chosen]
