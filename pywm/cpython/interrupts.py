"""Finding the jumps at which CPython mishandles an interrupt, such as Ctrl-C or an alarm.

CPython raises an interrupt at a call or at a jump back. It handles calls correctly. But a jump back
can have one of these *faults*:

- 3.11 gives no line number to a jump that ends a loop, if several paths meet at that jump.
- 3.11 and 3.12 use the exception handler of the instruction just before the jump's target. In 3.12
  that also goes for the jump back from an `except` block, since such blocks are laid out last.
- From 3.13, a test that leads straight to a jump back has no handler (python/cpython#130279).

A marked function must have the same faults as the original, or it would behave differently.
"""

from collections import Counter
from types import CodeType

from pywm.cpython import code_facts, control_flow, locations, versions
from pywm.cpython.listing import ExactListing

_VERSION = versions.running()
_LOOKS_BEFORE_TARGET = _VERSION.minor <= 12

HANDLERS_JUMP_BACK = _VERSION.minor == 12
"""True if the running version can be interrupted at the jump back from the end of a handler."""


def faults(code: CodeType) -> Counter[str]:
    """Count the faults of the jumps back in `code`.

    The key "line" counts the jumps with no line number. The key "handler" counts the jumps at which
    an interrupt gets a different handler from that of the jump's target.
    """
    found: Counter[str] = Counter()
    listing = ExactListing(code)
    handlers = control_flow.read_handlers(code.co_exceptiontable)
    for at in listing.find(code_facts.JUMPS_BACK):
        if locations.line_at(code.co_linetable, code.co_firstlineno, at) is None:
            found["line"] += 1
        target = listing.target(at)
        consulted = target - 1 if _LOOKS_BEFORE_TARGET else at
        if _handler_at(handlers, consulted) != _handler_at(handlers, target):
            found["handler"] += 1
    return found


def _handler_at(handlers: list[control_flow.Handler], offset: int) -> int | None:
    """Return the offset of the handler that covers `offset`, or None if there is none."""
    for handler in handlers:
        if handler.start <= offset < handler.start + handler.size:
            return handler.target
    return None
