"""A verifier of marked code that uses the `bytecode` library's flow graph, and nothing of pywm.

CPython runs whatever bytecode it is given. A stack that is too small, or a handler in the wrong
place, corrupts memory without an error, so running a marked program proves too little.
"""

import dis
import marshal
from collections import defaultdict
from types import CodeType

from bytecode import Bytecode, ControlFlowGraph

# The instructions that an exception handler may start with. Each opens an `except`, `finally` or
# `with` block, or cleans up after such a block.
HANDLER_OPENINGS = {
    *("PUSH_EXC_INFO", "COPY", "SWAP", "LIST_APPEND", "LOAD_CONST"),
    *("LOAD_COMMON_CONSTANT", "CALL_INTRINSIC_1", "CLEANUP_THROW", "END_ASYNC_FOR"),
}


def check_hosts(embedding):
    """Verify every code object that `pywm.embed` gave a graph.

    The embedding's output must be a .pyc file or a folder.
    """
    hosts = defaultdict(set)
    for graph in embedding.graphs:
        hosts[graph.module].add(graph.function)
    for module, names in hosts.items():
        path = embedding.output / module if embedding.output.is_dir() else embedding.output
        codes = list(code_objects(marshal.loads(path.read_bytes()[16:])))
        assert names <= {code.co_qualname for code in codes}
        for code in codes:
            if code.co_qualname in names:
                check_code(code)


def code_objects(code):
    yield code
    for const in code.co_consts:
        if isinstance(const, CodeType):
            yield from code_objects(const)


def check_code(code):
    """Raise an error unless the jumps, handlers, stack size and line table fit the instructions."""
    name = code.co_qualname
    units = len(code.co_code) // 2
    assert sum(1 for _ in code.co_positions()) == units, f"{name}: the line table has another size"
    for entry in dis._parse_exception_table(code):
        opening = dis.opname[code.co_code[entry.target]]
        assert opening in HANDLER_OPENINGS, f"{name}: a handler starts with {opening}"
    # The library fails on a name that is both local and free, as an inlined comprehension can be.
    code = code.replace(co_freevars=tuple(f"free {variable}" for variable in code.co_freevars))
    needed = ControlFlowGraph.from_bytecode(Bytecode.from_code(code)).compute_stacksize()
    assert needed <= code.co_stacksize, f"{name}: the stack needs {needed} slots"
