"""pywm puts watermarks into Python programs, and traces a leaked copy to its recipient.

A mark is a number, called w, that is hidden in a program under a secret key. `embed` marks a
program with a number that you choose, and `extract` reads the number back:

    >>> import pywm
    >>> key = pywm.generate_key()
    >>> pywm.embed("app.py", 20, key=key).output
    PosixPath('app.pyc')
    >>> pywm.extract("app.pyc", key=key).values
    [20]

`stamp` gives each recipient a copy with a w of their own, and records the copies in a ledger.
`trace` names the recipient whose copy a leak came from. With `check`, somebody who has neither the
key nor the ledger can test that claim.

Every error that pywm raises on purpose is a `PywmError`. The public API is what this module,
`pywm.codec` and `pywm.pyinstaller` export. All other modules may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from pywm.base.errors import (
    InputError,
    InvalidEncoding,
    LedgerError,
    LimitExceeded,
    OutputError,
    PywmError,
    TimestampError,
    UsageError,
)

if TYPE_CHECKING:
    from pywm.base.key import Key, generate_key
    from pywm.carriers.branches.score import BranchEvidence
    from pywm.carriers.protocol import Piece
    from pywm.report.function import show
    from pywm.tracing.check import Check, check
    from pywm.tracing.ledger.merging import Merged
    from pywm.tracing.recipients import Recipient, read_recipients
    from pywm.tracing.stamp import Stamping, stamp
    from pywm.tracing.strength import Strength
    from pywm.tracing.suspects import Suspect
    from pywm.tracing.trace import Tracing, trace
    from pywm.tracing.upkeep import (
        Checkpointing,
        checkpoint,
        create_ledger,
        merge_ledgers,
        read_ledger,
        rename_recipient,
    )
    from pywm.watermark.embed import Embedding, embed
    from pywm.watermark.evidence import Mark
    from pywm.watermark.extract import Extraction, Verification, extract, verify
    from pywm.watermark.flow_graphs import FlowGraph, GraphMark, flow_graphs
    from pywm.watermark.prepare import Preparation, prepare
    from pywm.watermark.scan import Scan
    from pywm.watermark.stress import StressResult, stress

__version__ = "1.4.0"

__all__ = [
    "BranchEvidence",
    "Check",
    "Checkpointing",
    "Embedding",
    "Extraction",
    "FlowGraph",
    "GraphMark",
    "InputError",
    "InvalidEncoding",
    "Key",
    "LedgerError",
    "LimitExceeded",
    "Mark",
    "Merged",
    "OutputError",
    "Piece",
    "Preparation",
    "PywmError",
    "Recipient",
    "Scan",
    "Stamping",
    "Strength",
    "StressResult",
    "Suspect",
    "TimestampError",
    "Tracing",
    "UsageError",
    "Verification",
    "check",
    "checkpoint",
    "create_ledger",
    "embed",
    "extract",
    "flow_graphs",
    "generate_key",
    "merge_ledgers",
    "prepare",
    "read_ledger",
    "read_recipients",
    "rename_recipient",
    "show",
    "stamp",
    "stress",
    "trace",
    "verify",
]

# The public names that each module defines. `__getattr__` imports a module when one of its names
# is first used, so that a command loads only the modules that it needs.
_HOMES = {
    "base.key": ("Key", "generate_key"),
    "carriers.branches.score": ("BranchEvidence",),
    "watermark.embed": ("Embedding", "embed"),
    "watermark.evidence": ("Mark",),
    "watermark.extract": ("Extraction", "Verification", "extract", "verify"),
    "watermark.flow_graphs": ("FlowGraph", "GraphMark", "flow_graphs"),
    "carriers.protocol": ("Piece",),
    "watermark.prepare": ("Preparation", "prepare"),
    "watermark.scan": ("Scan",),
    "watermark.stress": ("StressResult", "stress"),
    "report.function": ("show",),
    "tracing.check": ("Check", "check"),
    "tracing.ledger.merging": ("Merged",),
    "tracing.recipients": ("Recipient", "read_recipients"),
    "tracing.stamp": ("Stamping", "stamp"),
    "tracing.strength": ("Strength",),
    "tracing.suspects": ("Suspect",),
    "tracing.trace": ("Tracing", "trace"),
    "tracing.upkeep": (
        "Checkpointing",
        "checkpoint",
        "create_ledger",
        "merge_ledgers",
        "read_ledger",
        "rename_recipient",
    ),
}

# Type checkers must not see `__getattr__`, or they would accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"pywm.{module}"), name)
        raise AttributeError(f"module 'pywm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
