"""`pywm.flow_graphs`: each function's control flow, and where the graphs lie in it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import networkx

from pywm.base import limits
from pywm.base.arguments import StrPath, as_key
from pywm.base.errors import InputError, InvalidEncoding, LimitExceeded
from pywm.base.key import Key
from pywm.carriers.graphs.read import beyond_chance
from pywm.carriers.graphs.read.hamiltonian import Match, intact_graphs
from pywm.carriers.graphs.read.normalise import normalise
from pywm.carriers.pieces import Pool, split
from pywm.codec import Form, decode_graph
from pywm.cpython import locations, pyc, reader, untrusted_source, versions
from pywm.cpython.control_flow import Flow, build_flow

# A block costs a kilobyte in networkx, so these are lower than the limits of a search.
_MOST_CODE_BYTES = 4 * limits.MIB
_MOST_BLOCKS = 200_000
_LONGEST_EDGE = 32
"""The most blocks that are followed along one edge. Only rewritten code has more than a few."""


@dataclass(frozen=True)
class GraphMark:
    """One intact graph, and the blocks of a `FlowGraph` that it consists of.

    Attributes:
        number: The number that the graph encodes. That is a piece, or w itself in a plain mark.
        form: The graph's shape: "f1", "f2" or "half".
        path: The blocks of the nodes s, N, ..., 1, t. The program goes on at t. If s has no block
            of its own, the block of N stands for it too.
        blocks: The blocks of `path` other than t, and the blocks that only lead on to one of them.
        guard: The block that ends with a jump over the graph, or None for a live graph.
        w: The mark that `number` is a piece of. It is None unless a key was given and the file
            holds enough pieces to read w.
        piece: The index of `number` among w's pieces, from 0. It is None whenever `w` is.
    """

    number: int
    form: Form
    path: tuple[int, ...]
    blocks: frozenset[int]
    guard: int | None
    w: int | None = None
    piece: int | None = None


@dataclass(frozen=True)
class FlowGraph:
    """The control flow of one code object, such as a function or a module's body.

    Attributes:
        function: The qualified name of the code object.
        graph: The basic blocks, numbered in the order of the code. Raising an exception is not an
            edge. Each node has the attributes `offset` (in bytes), `lines`, `last_opcode` and
            `is_handler`.
        marks: The intact graphs that lie in it.
    """

    function: str
    graph: "networkx.DiGraph[int]"
    marks: tuple[GraphMark, ...]


def flow_graphs(path: StrPath, *, key: Key | str | None = None) -> Iterator[FlowGraph]:
    """Return the control flow of each code object in a module, with the intact graphs in it.

    The module is not run. Damaged and flattened graphs are not reported, but `extract` reads them.

    Args:
        path: One .py or .pyc file.
        key: A `Key` or the key's text, to tell which w each graph is a piece of. PYWM_KEY and
            PYWM_KEY_FILE are ignored.

    Returns:
        An iterator with a `FlowGraph` for the module's body, and then one for each other code
        object, in the order of their first lines.

    Raises:
        UsageError: The key is not valid.
        InputError: The file is missing or damaged, or is source that does not compile.
        LimitExceeded: The module is too large to show.
    """
    try:
        flows = _read_flows(Path(path))
    except InputError as error:
        raise error.at(path) from None
    return iter(flows if key is None else _with_pieces(flows, as_key(key)))


def _read_flows(path: Path) -> list[FlowGraph]:
    version, codes = _read_module(path)
    size = 0
    for code in codes:  # Marshal can give one body to any number of functions.
        size += sum(map(len, (code.qualname, code.bytecode, code.line_table, code.exception_table)))
    if size > _MOST_CODE_BYTES:
        raise _too_large(f"{_MOST_CODE_BYTES // limits.MIB} MiB of code")
    flows, blocks = [], 0
    for code in sorted(codes, key=lambda code: (code.qualname != "<module>", code.first_line)):
        flow = build_flow(code, version)
        if not flow.blocks:
            raise InputError(f"damaged bytecode ({code.qualname} is empty); get an intact copy")
        blocks += len(flow.blocks)
        if blocks > _MOST_BLOCKS:
            raise _too_large(f"{_MOST_BLOCKS:,} blocks")
        graph = _as_digraph(flow, code)
        marks = tuple(_decoded(mark, graph) for mark in _marks(flow.successors))
        flows.append(FlowGraph(code.qualname, graph, marks))
    return flows


def _read_module(path: Path) -> reader.Module:
    if not path.is_file():
        raise InputError("not a file; name one .py or .pyc file")
    if path.stat().st_size > limits.MODULE_BYTES:
        most = limits.MODULE_BYTES // limits.MIB
        raise LimitExceeded(f"more than {most} MiB, too much to show; name a smaller module")
    if pyc.is_bytecode(path.name):
        return reader.read_pyc(path.read_bytes())
    version = versions.running()
    codes = untrusted_source.read_module(untrusted_source.decode(path.read_bytes()))
    if not codes:
        raise InputError(f"not source that Python {version.name} compiles; name a .py or .pyc file")
    return reader.Module(version, codes)


def _too_large(most: str) -> LimitExceeded:
    return LimitExceeded(f"more than {most}, too much to show; try `pywm extract`")


def _as_digraph(flow: Flow, code: reader.Code) -> "networkx.DiGraph[int]":
    graph: networkx.DiGraph[int] = networkx.DiGraph()
    handlers = set(flow.handlers)
    for index, block in enumerate(flow.blocks):
        lines = {locations.line_at(code.line_table, code.first_line, at) for at, *_ in block}
        graph.add_node(
            index,
            offset=2 * block[0][0],
            lines=sorted(filter(None, lines)),
            last_opcode=block[-1][2].name,
            is_handler=index in handlers,
        )
    for index, successors in enumerate(flow.successors):
        graph.add_edges_from((index, successor) for successor in successors)
    return graph


def _marks(successors: Sequence[Sequence[int]]) -> list[GraphMark]:
    """Find the graphs with the reader that every search uses."""
    found = list(intact_graphs(normalise(successors)))
    counted = set(beyond_chance([match for match, _ in found]))
    arrivals = Counter(successor for ahead in successors for successor in ahead)
    marks = [
        _locate(match, branches, successors, arrivals)
        for match, branches in found
        if match in counted
    ]
    return sorted(marks, key=lambda mark: mark.path)


def _decoded(mark: GraphMark, flow: "networkx.DiGraph[int]") -> GraphMark:
    """Return `mark` with the number that the paper's decoders read from its blocks.

    The decoders need the graph exactly as it was embedded. If a rewrite has added branches to it,
    or has merged s into N, the mark keeps the number that the search's own reader found.
    """
    graph: networkx.DiGraph[int] = networkx.DiGraph(flow.out_edges(mark.blocks))
    for block in mark.blocks.difference(mark.path):  # These only lie on an edge.
        graph.add_edges_from(list(product(graph.predecessors(block), graph.successors(block))))
        graph.remove_node(block)
    try:
        return replace(mark, number=decode_graph(graph, "half" if mark.form == "half" else None))
    except InvalidEncoding:
        return mark


def _locate(
    match: Match, branches: list[int], successors: Sequence[Sequence[int]], arrivals: Counter[int]
) -> GraphMark:
    """Return a match as a `GraphMark`, with the blocks that normalising merged away.

    Those blocks are s, t, the guard, and any that lie on an edge.
    """
    nodes = set(branches)
    blocks = set(branches)
    s, t = branches[0], max(successors[branches[-1]])
    for branch in branches:
        for successor in successors[branch]:
            *between, end = _straight_line(successor, successors)
            if end in nodes:
                blocks.update(between)
                if branch == end == branches[0]:
                    # s is where N's back edge joins the path that enters the graph.
                    s = next((block for block in between if arrivals[block] > 1), end)
            elif branch == branches[-1]:
                t = successor
    guard = None
    for block in range(max(0, s - 2), s):  # Some versions put a no-op block after a branch.
        if successors[block] == (block + 1, t):
            *between, end = _straight_line(block + 1, successors)
            if end == branches[0]:
                guard = block
                blocks.update(between)
    return GraphMark(match.number, match.form, (s, *branches, t), frozenset(blocks), guard)


def _straight_line(block: int, successors: Sequence[Sequence[int]]) -> list[int]:
    """Return the blocks from this one to the next that branches or leaves the function."""
    line = [block]
    while len(successors[line[-1]]) == 1 and len(line) < _LONGEST_EDGE:
        line += successors[line[-1]]
    return line


def _with_pieces(flows: list[FlowGraph], key: Key) -> list[FlowGraph]:
    """Fill in `w` and `piece` for each graph that belongs to a w that the key authenticates.

    Deciphering a single graph would prove nothing: under a wrong key, nearly any number looks like
    a piece.
    """
    pool = Pool((mark.number for flow in flows for mark in flow.marks), key)
    pieces = {number: (w, i) for w in pool.open() for i, number in enumerate(split(w, key))}

    def named(mark: GraphMark) -> GraphMark:
        w, piece = pieces.get(mark.number, (None, None))
        return replace(mark, w=w, piece=piece)

    return [replace(flow, marks=tuple(map(named, flow.marks))) for flow in flows]
