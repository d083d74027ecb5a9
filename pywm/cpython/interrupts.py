"""The jumps at which CPython mishandles an interrupt, such as Ctrl-C or an alarm.

An interrupt is raised at a call or at a jump back. Calls are sound, but jumps back are not:

- 3.11 gives no line to a jump that ends a loop, if several paths meet there.
- 3.11 and 3.12 take the handler of whatever stands just before the jump's target. In 3.12 that
  includes the jump from the end of an `except` block, which is laid out last.
- From 3.13, a test that leads straight back has no handler (python/cpython#130279).
"""

from collections import Counter
from types import CodeType

from pywm.cpython import code_facts, flow_graph, locations, versions
from pywm.cpython.listing import ExactListing

_VERSION = versions.running()
_LOOKS_BEFORE_TARGET = _VERSION.minor <= 12

HANDLERS_JUMP_BACK = _VERSION.minor == 12
"""Whether the jump from the end of a handler can be interrupted."""


def faults(code: CodeType) -> Counter[str]:
    """Count the jumps back that have no line, and those that lack the handler of their target."""
    found: Counter[str] = Counter()
    listing = ExactListing(code)
    handlers = flow_graph.read_handlers(code.co_exceptiontable)
    for at in listing.find(code_facts.JUMPS_BACK):
        if locations.line_at(code.co_linetable, code.co_firstlineno, at) is None:
            found["line"] += 1
        target = listing.target(at)
        consulted = target - 1 if _LOOKS_BEFORE_TARGET else at
        if _handler_at(handlers, consulted) != _handler_at(handlers, target):
            found["handler"] += 1
    return found


def _handler_at(handlers: list[flow_graph.Handler], offset: int) -> int | None:
    for handler in handlers:
        if handler.start <= offset < handler.start + handler.size:
            return handler.target
    return None
