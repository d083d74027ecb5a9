"""Attacks on graphs that `pywm stress` does not make. The resilience benchmark uses some too."""

import contextlib
import io
import sys
from collections import defaultdict

from pywm import codec
from pywm.carriers.graphs.read import examine_flow, repair
from pywm.carriers.pieces import GRAPH_BITS
from pywm.cpython import code_facts, locations, pyc
from pywm.cpython.assemble import op, operator, to_bool
from pywm.cpython.editable import Block, Routine, Step, jump_if, steps

NODES = 2 * GRAPH_BITS + 1
"""The number of branch nodes in a piece's full graph."""


def random_piece(chooser):
    """Return a random number of exactly `GRAPH_BITS` bits."""
    return chooser.getrandbits(GRAPH_BITS - 1) | 1 << GRAPH_BITS - 1


def survives_damage(kind, edges, chooser):
    """Damage `edges` edges of a random graph, and return whether its number can still be read.

    `kind` says what happens to each edge. It is "lost", or "redirected" to a random node, or has a
    foreign branch "added" on it.
    """
    number = random_piece(chooser)
    targets = codec.back_edges(number, chooser.choice(codec.FORMS))
    graph = [[], *([node, to] for node, to in enumerate(targets)), [NODES], [NODES + 1, 0]]
    every = [(node, side) for node in range(1, NODES + 1) for side in (0, 1)]
    for node, side in chooser.sample(every, edges):
        if kind == "added":
            graph.append([graph[node][side], chooser.randint(0, NODES + 1)])
        lost, elsewhere = None, chooser.randint(1, NODES + 1)
        graph[node][side] = {"lost": lost, "redirected": elsewhere, "added": len(graph) - 1}[kind]
    successors = [[to for to in each if to is not None] for each in graph]
    matches, damaged = examine_flow(successors, GRAPH_BITS)
    matches += [match for graph in damaged for match in repair(graph, GRAPH_BITS, 400 * NODES)]
    return number in {match.number for match in matches}


def force(block, *, jump):
    """Make a block's branch unconditional. It always jumps if `jump`, and otherwise never does."""
    block.steps.append(Step("POP_TOP"))
    block.next = block.target if jump else block.next
    block.branch = block.target = None


def lose_two_edges_of_each_graph(routine, chooser):
    """Force two random branches in each graph of a host, so that each graph loses two edges.

    The graphs must be full and guarded. The host then starts with a guard and `NODES` nodes for
    each graph.
    """
    branches = [block for block in routine.blocks if block.branch]
    for start in range(0, len(branches) - NODES, NODES + 1):
        for block in chooser.sample(branches[start + 1 : start + 1 + NODES], 2):
            force(block, jump=chooser.random() < 0.5)


def remove_untaken_branches(module):
    """Run `module`, and return it without any edge that the run did not take.

    Each code unit is first given a line number of its own, so that line tracing shows every jump.
    """

    def number_every_unit(path, code):
        runs = [(1, (unit + 1, unit + 1, None, None)) for unit in range(len(code.co_code) // 2)]
        table = locations.encode(runs, 1)
        return code.replace(co_linetable=table, co_firstlineno=1, co_filename=f"probe{path}")

    taken = defaultdict(set)

    def on_call(frame, event, arg):
        last = None

        def on_line(frame, event, arg):
            nonlocal last
            taken[frame.f_code.co_filename, last].add(last := frame.f_lineno)
            return on_line

        return on_line if frame.f_code.co_filename.startswith("probe") else None

    def prune(path, code):
        routine = Routine(code)
        extents = {start + 1: end + 1 for start, end, _, _ in code_facts.decode(code)}
        for block in routine.blocks:
            if block.branch and block.branch.condition:
                start = block.branch.position[0]
                own = range(start, extents[start])
                seen = {to for line in own for to in taken[f"probe{path}", line]} - set(own)
                if len(seen) < 2:
                    force(block, jump=own.stop not in seen)
        reachable = routine.reachable()
        routine.blocks = [block for block in routine.blocks if block in reachable]
        return routine.to_code()

    probed, earlier = pyc.transform(module, number_every_unit), sys.gettrace()
    with contextlib.redirect_stdout(io.StringIO()):
        sys.settrace(on_call)
        try:
            exec(probed, {"__name__": "__main__"})
        finally:
            sys.settrace(earlier)
    return pyc.transform(probed, prune)


def flatten_differently(variant):
    """Return a rewrite that flattens control flow, and shares only the idea with pywm's own.

    Flattening sends jumps through a dispatcher, which picks the next block by a state variable.
    `variant` chooses the details:

        "strings": The states are strings, and not integers.
        "xor": The state is tested and updated with XOR.
        "branch-free": A branch becomes a look-up of the next state in a tuple.
        "jumps only": The fall-through of a branch bypasses the dispatcher.
    """

    def rewrite(routine, chooser):
        if not code_facts.is_function(routine.code):
            return
        slot = routine.add_local("state")
        load, store, constant = (
            op("LOAD_FAST", slot),
            op("STORE_FAST", slot),
            routine.constants.load,
        )
        cases = [block for block in routine.blocks[1:] if block.depth == 0]
        states = {block: chooser.getrandbits(40) for block in cases}
        if variant == "strings":
            states = {block: f"state {state}" for block, state in states.items()}
        added = []

        def new(code, following):
            added.append(Block(0, steps(code), following))
            return added[-1]

        dispatcher = cases[-1]
        for case in cases[:-1]:
            test = constant(states[case]) + load + operator("!=")
            if variant == "xor":
                test = load + constant(states[case]) + operator("^") + to_bool()
            dispatcher = new(test, dispatcher)
            dispatcher.branch, dispatcher.target = jump_if("FALSE"), case
        shared_store = new(store, dispatcher)

        def via_dispatcher(source, target):
            if target not in states:
                return target
            if variant == "xor" and source in states:
                delta = constant(states[source] ^ states[target])
                return new(load + delta + operator("^") + store, dispatcher)
            return new(constant(states[target]), shared_store)

        for block in routine.blocks:
            condition = block.branch and block.branch.condition
            if variant == "branch-free" and condition and {block.next, block.target} <= set(states):
                pair = states[block.next], states[block.target]
                is_none = constant(None) + operator("is not")
                false = is_none if "NONE" in condition else to_bool()
                false += op("UNARY_NOT")
                table = pair if condition in ("FALSE", "NONE") else pair[::-1]
                block.steps += steps(false + constant(table) + op("SWAP", 2) + operator("[]"))
                block.next, block.branch, block.target = shared_store, None, None
            else:
                if variant != "jumps only" or not block.branch:
                    block.next = via_dispatcher(block, block.next)
                block.target = via_dispatcher(block, block.target)
        routine.blocks += added

    return rewrite
