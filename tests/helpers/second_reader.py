"""A second reader of graphs and sites, written from docs/format.md with `dis` and without pywm.

It tests that the format's description is complete. If this reader and pywm disagree, correct
docs/format.md first. The names here are that page's terms. Instruction arguments are assumed to fit
in 16 bits.
"""

import dis
import inspect
from fnmatch import fnmatchcase
from functools import cache

BRANCH = ("POP_JUMP_*", "JUMP_IF_*_OR_POP")
GOTO = ("JUMP_FORWARD", "JUMP_BACKWARD")
IDLE = ("CACHE", "EXTENDED_ARG", "NOP", "NOT_TAKEN", "TO_BOOL", "JUMP_BACKWARD_NO_INTERRUPT")
ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "STORE_ATTR", "DELETE_ATTR")
FOR = ("GET_ITER", "FOR_ITER", "GET_AITER", "GET_ANEXT")
RETURN = ("RETURN_VALUE", "RETURN_CONST")
RAISE = ("RAISE_VARARGS", "RERAISE")
ENDING = FOR + RETURN + RAISE
STATEMENT_END = ("POP_TOP", "STORE_FAST", "STORE_DEREF", "STORE_SUBSCR", "STORE_NAME")
EXCEPTION_TEST = ("CHECK_EXC_MATCH", "CHECK_EG_MATCH", "WITH_EXCEPT_START")
COMMON_LITERALS = {7: None, 8: "", 9: True, 10: False, 11: -1}


def numbers_in(code):
    """Yield the number that each graph encodes. The code's only loops must be intact graphs."""
    listing = list(dis.get_instructions(code))
    index = {op.offset: at for at, op in enumerate(listing)}

    def next_branch(at):
        while at < len(listing) and not listing[at].opname.startswith("POP_JUMP"):
            at = index[listing[at].argval] if listing[at].opname.startswith("JUMP") else at + 1
        return at

    graph = {
        at: {next_branch(at + 1), next_branch(index[op.argval])}
        for at, op in enumerate(listing)
        if op.opname.startswith("POP_JUMP")
    }
    for start in (node for node in graph if node in graph[node]):
        path = [start]
        while True:
            (new,) = graph[path[-1]] - set(path)
            if new not in graph or new in graph[new] or not graph[new] & set(path):
                break
            path.append(new)
        assert len(path) in (71, 36)  # A full graph, or a half graph.
        label = {node: 71 - step for step, node in enumerate(path)}
        number, node = 0, path[71 - 36]
        while node != start:
            number += 2 ** (70 - label[node])
            node = max(graph[node] & set(path), key=label.get)
        yield number
    for const in code.co_consts:
        if hasattr(const, "co_code"):
            yield from numbers_in(const)


def sites_in(code):
    """Yield the description and bit of each site of one code object."""
    if not code.co_flags & inspect.CO_OPTIMIZED:
        return
    # `function` maps each place to its instruction, and leaves out the idle instructions.
    function = {place(op): op for op in dis.get_instructions(code) if not is_a(op, IDLE)}
    start = skip_graphs(function)
    for op in function.values():
        if place(op) >= start:
            yield from arms_site(function, op)
            yield from operands_site(function, op)


def place(op):
    """Return the position of an instruction, in code units of two bytes."""
    return op.offset // 2


def target(op):
    return op.argval // 2


def exits(branch):
    """Return the two places at which a branch can go on: the next place, and the jump's target."""
    return place(branch) + 1, target(branch)


def is_a(op, patterns):
    return op is not None and matches(op.opname, patterns)


@cache
def matches(opname, patterns):
    return any(fnmatchcase(opname, pattern) for pattern in patterns)


def first_of(function, places, wanted=("*",)):
    return next((function[at] for at in places if is_a(function.get(at), wanted)), None)


def search(function, start, wanted=("*",)):
    """Return the first instruction in the 400 places from `start` that is `wanted`, or None."""
    return first_of(function, range(start, start + 400), wanted)


def predecessor(function, op):
    return first_of(function, reversed(range(place(op) - 200, place(op))))


def side(function, start):
    """Return the place that an exit leads to after any unconditional jumps, or None."""
    for _ in range(8):
        op = search(function, start)
        if not is_a(op, GOTO):
            return place(op) if op else None
        start = target(op)
    return None


def sides(function, branch):
    return [side(function, start) for start in exits(branch)]


def literal_type(op):
    """Return the type of the literal that an instruction loads, or None."""
    if is_a(op, ("LOAD_CONST", "LOAD_SMALL_INT")):
        return type(op.argval)
    if is_a(op, ("LOAD_COMMON_CONSTANT",)) and op.arg in COMMON_LITERALS:
        return type(COMMON_LITERALS[op.arg])
    return None


def skip_graphs(function):
    """Return the first place after the guarded graphs at the start of a function."""
    start = 0
    while guard := search(function, start, BRANCH):
        node = search(function, place(guard) + 1, BRANCH)
        top, _ = sides(function, guard)
        if node is None or top is None or top not in sides(function, node):
            break
        if not place(guard) < top <= place(node) < target(guard):
            break
        start = target(guard)
    return start


def opening(function, start, forks):
    """Return the words that describe how the code at `start` begins.

    The words are up to two attribute names, or a token such as <return>. `forks` is how many levels
    of branches may still be described by their own two openings.
    """
    words = []
    for _ in range(8):
        op = search(function, start, GOTO + ATTRIBUTE + ENDING + BRANCH)
        if is_a(op, GOTO):
            start = target(op)
        elif is_a(op, ATTRIBUTE):
            words.append(op.argval[:40])
            if len(words) == 2:
                break
            start = place(op) + 1
        elif is_a(op, BRANCH) and forks and not words:
            return [f"({either(opening(function, at, forks - 1) for at in exits(op))})"]
        else:
            return [*words, last_word(op)]
    return words


def last_word(op):
    words = {BRANCH: "<if>", FOR: "<for>", RETURN: "<return>", RAISE: "<raise>"}
    return next((word for patterns, word in words.items() if is_a(op, patterns)), "<more>")


def either(openings):
    """Join openings in sorted order, so that the text is the same for both variants of a site."""
    return " | ".join(" ".join(words) for words in sorted(openings))


def arms_site(function, op):
    """Yield the description and bit of `op`, if it is a branch whose two arms open differently."""
    if is_a(op, BRANCH) and not is_left_out(function, op):
        first, second = (opening(function, at, 1) for at in sides(function, op))
        if first != second:
            yield either([first, second]), first > second


def is_left_out(function, branch):
    """Return whether the format says that a branch is not a site."""
    if is_a(branch, ("JUMP_IF_*_OR_POP",)):
        return True
    if is_a(predecessor(function, branch), ("COPY", *EXCEPTION_TEST)):
        return True
    first, second = sides(function, branch)
    if any(at is None or at <= place(branch) for at in (first, second)):
        return True
    if is_a(function[first], ("LOAD_ASSERTION_ERROR",)):
        return True
    if is_a(function[first], ("LOAD_COMMON_CONSTANT",)) and not literal_type(function[first]):
        return True
    following = search(function, first, BRANCH + GOTO + ENDING + STATEMENT_END)
    return is_a(following, BRANCH) and second in sides(function, following)


def operands_site(function, op):
    """Yield the description and bit of `op`, if it compares something with a literal."""
    if is_a(op, ("POP_JUMP_*_NONE",)):
        word, bit = "is", False
    elif op.opname == "IS_OP":
        word, bit = "is", operands_bit(function, op, (type(None), bool))
    elif op.opname == "COMPARE_OP" and op.argval in ("==", "!="):
        word, bit = "==", operands_bit(function, op, (str, int))
    else:
        return
    if bit is not None:
        yield " ".join([word, *opening(function, place(op), 2)]), bit


def operands_bit(function, test, types):
    """Return whether the literal is the left operand, or None if neither operand is a literal."""
    if literal_type(predecessor(function, test)) in types:
        return False
    op, total = test, 0
    while total <= 0:
        op = predecessor(function, op)
        if op is None or is_a(op, BRANCH + GOTO + FOR) or place(test) - place(op) >= 200:
            return None
        total += dis.stack_effect(op.opcode, op.arg, jump=False)
    if total == 1 and literal_type(predecessor(function, op)) in types:
        return True
    return None
