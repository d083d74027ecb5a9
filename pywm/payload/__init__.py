"""From w to pieces and back, under a key. docs/format.md is the specification."""

from pywm.payload.combine import Pool
from pywm.payload.key import Key, generate_key
from pywm.payload.pieces import GRAPH_BITS, MAX_W, PIECE_COUNT, check_w, pieces_needed, split

__all__ = [
    "GRAPH_BITS",
    "MAX_W",
    "PIECE_COUNT",
    "Key",
    "Pool",
    "check_w",
    "generate_key",
    "pieces_needed",
    "split",
]
