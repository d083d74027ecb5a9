"""Facts about code objects of the running version, found without running them."""

from collections.abc import Iterator
from types import CodeType

from pywm.cpython import control_flow, versions
from pywm.cpython.listing import ExactListing
from pywm.cpython.reader import CO_OPTIMIZED

_VERSION = versions.running()
JUMPS_BACK = "JUMP_BACKWARD POP_JUMP_BACKWARD_*"
"""The backward jumps at which an interrupt can be raised. The loop of an `await` uses another."""
_NAME_LOADS = "LOAD_GLOBAL LOAD_NAME LOAD_ATTR LOAD_METHOD"


def is_function(code: CodeType) -> bool:
    """Tell whether `code` is a function, and not the body of a module or class."""
    return bool(code.co_flags & CO_OPTIMIZED)


def decode(code: CodeType) -> Iterator[control_flow.Instruction]:
    return control_flow.instructions(code.co_code, _VERSION)


def entry_offset(code: CodeType) -> int:
    """Return the first offset at which instructions may be inserted, after the first RESUME."""
    return next((end for _, end, op, _ in decode(code) if op.name == "RESUME"), 0)


def count_parameters(code: CodeType) -> int:
    stars = (code.co_flags & 0b1100).bit_count()  # One flag each for *args and **kwargs.
    return code.co_argcount + code.co_kwonlyargcount + stars


def bound_parameters(code: CodeType) -> list[int]:
    """Return the indices of the parameters that LOAD_FAST can load on entry, with no prefix.

    Parameters that an inner function uses are left out, since they are held in cells.
    """
    names = code.co_varnames[: min(count_parameters(code), 256)]
    return [index for index, name in enumerate(names) if name not in code.co_cellvars]


def _straight_start(code: CodeType) -> list[control_flow.Instruction]:
    """Return the opening instructions that run exactly once and that no jump spans."""
    decoded = list(decode(code))
    stops = [handler.start for handler in control_flow.read_handlers(code.co_exceptiontable)]
    stops += [start for start, _, op, _ in decoded if op.direction]
    stop = min(stops + control_flow.jump_targets(decoded), default=len(code.co_code))
    return [(start, end, op, arg) for start, end, op, arg in decoded if end <= stop]


def certain_imports(code: CodeType) -> set[str]:
    """Return the top-level packages and modules that a module imports before its first jump."""
    listing = ExactListing(code)
    first_jump = min(listing.find("JUMP_* POP_JUMP_* FOR_ITER"), default=len(listing.units))
    names = set()
    for at in listing.find("IMPORT_NAME", 0, first_jump):
        is_lazy = _VERSION.minor >= 15 and listing.argument(at) & 1  # `lazy import`, PEP 810
        if not is_lazy:
            names.add(listing.name(at).partition(".")[0])
    return names


def replaceable_constants(code: CodeType) -> list[tuple[control_flow.Instruction, object]]:
    """Return each load of a str or int that could be replaced with a computation, and its value.

    Only the opening instructions count, which run exactly once and which no jump crosses.
    """
    start = _straight_start(code)
    found: list[tuple[control_flow.Instruction, object]] = []
    for index, instruction in enumerate(start):
        _, _, op, arg = instruction
        # Freezers find a module's imports by the two constants in front of each IMPORT_NAME.
        if any(later.name == "IMPORT_NAME" for _, _, later, _ in start[index + 1 : index + 3]):
            continue
        if op.name == "LOAD_SMALL_INT":
            found.append((instruction, arg))
        elif op.name == "LOAD_CONST" and arg < len(code.co_consts):
            value = code.co_consts[arg]
            if type(value) in (str, int):
                found.append((instruction, value))
    return found


def names_used_in_loops(code: CodeType) -> set[str]:
    """Return the globals and attributes that `code` loads in a loop or a comprehension."""
    if code.co_name.endswith(("comp>", "<genexpr>")):
        return set(code.co_names)
    listing, names, covered = ExactListing(code), set[str](), len(code.co_code)
    # Outer loops come first, and `covered` keeps the loops inside them from being read again.
    for start, end in reversed(_loops(listing)):
        names.update(listing.names(_NAME_LOADS, start, min(end, covered)))
        covered = min(covered, start)
    return names


def loops(code: CodeType) -> list[tuple[int, int]]:
    """Return the first and last offset of each loop in `code`.

    The jumps back of an `await`, and those from the end of a handler, do not count as loops.
    """
    return _loops(ExactListing(code))


def _loops(listing: ExactListing) -> list[tuple[int, int]]:
    spans = [(listing.target(jump), jump) for jump in listing.find(JUMPS_BACK)]
    if not spans or _VERSION.minor < 12:
        return spans
    # From 3.12, handlers stand after all the other code.
    handlers = min(listing.find("PUSH_EXC_INFO CLEANUP_THROW END_ASYNC_FOR"), default=-1)
    return [(start, end) for start, end in spans if not start <= handlers < end]


def jumps_on_none(code: CodeType, offset: int) -> bool:
    """Tell whether the instruction at `offset` is a jump on `is None` or `is not None`."""
    return _VERSION.by_number[code.co_code[2 * offset]].name.endswith("_NONE")


def has_hub(decoded: list[control_flow.Instruction]) -> bool:
    """Tell whether two or more of these instructions jump to the same place."""
    targets = control_flow.jump_targets(decoded)
    return len(set(targets)) < len(targets)
