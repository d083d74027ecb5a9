"""The graph carrier: each piece of w becomes a flow-graph, in a function or a module's body.

`write.planner` picks the functions, and `write.inject` puts the graphs in. `read` finds the graphs
again, by their shape alone. docs/format.md is the specification.
"""

from collections.abc import Mapping

from pywm.base.errors import InputError
from pywm.carriers.graphs.read import examine
from pywm.carriers.protocol import (
    Damaged,
    Findings,
    Piece,
    Program,
    ScannedFile,
    ScanOptions,
    Writer,
)


def plan(program: Program) -> Mapping[str, Writer]:
    # Imported here, so that a search starts sooner.
    from pywm.carriers.graphs.write.inject import plan_graphs

    return plan_graphs(program)


def scan(scanned: ScannedFile, wanted: ScanOptions, findings: Findings) -> None:
    """Add a module's intact graphs to `findings`, and the control flow that repair should try."""
    if not (wanted.pieces and scanned.is_bytecode):
        return
    # Marshal data can give one body to any number of functions. Examine each body only once.
    for code in {id(code.bytecode): code for code in scanned.codes}.values():
        try:
            found = examine(code, scanned.version, wanted.graph_bits)
        except InputError as error:  # One bad function must not hide the rest of the module.
            findings.gaps.append(f"in {code.qualname}: {error}")
            continue
        location, function = scanned.location, code.qualname
        if found.gave_up:
            findings.gaps.append(
                f"in {function}: flattened control flow with too many states to follow; "
                "undo the flattening with a deobfuscator, and search again"
            )
        for match in found.intact:
            findings.pieces.append(Piece(location, scanned.sha256, function, *match))
        for graph in found.damaged:
            findings.damaged.append(Damaged(location, scanned.sha256, function, graph))
