"""This module implements the Merkle tree of RFC 9162, section 2.1, with SHA-256.

The tree hashes a list of leaves into one root. A few hashes, the *path*, then show that a leaf is
in the list without revealing the others. The functions here take leaves that `leaf_hash` has
hashed.
"""

from collections.abc import Sequence
from hashlib import sha256


def leaf_hash(data: bytes) -> bytes:
    return sha256(b"\0" + data).digest()


def root(leaves: Sequence[bytes]) -> bytes:
    """Return the hash at the top of the tree. There must be at least one leaf."""
    if len(leaves) == 1:
        return leaves[0]
    split = _left_size(len(leaves))
    return _node(root(leaves[:split]), root(leaves[split:]))


def path(leaves: Sequence[bytes], index: int) -> list[bytes]:
    """Return the hashes that lead from one leaf to the root, the lowest first."""
    if len(leaves) == 1:
        return []
    split = _left_size(len(leaves))
    if index < split:
        return [*path(leaves[:split], index), root(leaves[split:])]
    return [*path(leaves[split:], index - split), root(leaves[:split])]


def root_by_path(leaf: bytes, index: int, size: int, hashes: Sequence[bytes]) -> bytes:
    """Return the root to which `hashes`, a result of `path`, lead from leaf number `index`.

    Raise ValueError if the path does not fit that leaf of a tree with `size` leaves.
    """
    if size == 1 and index == 0 and not hashes:
        return leaf
    if size <= 1 or not hashes:
        raise ValueError("the path does not fit the tree")
    split, (*lower, top) = _left_size(size), hashes
    if index < split:
        return _node(root_by_path(leaf, index, split, lower), top)
    return _node(top, root_by_path(leaf, index - split, size - split, lower))


def _left_size(size: int) -> int:
    """Return the number of leaves in the left subtree: the largest power of two below `size`."""
    return 1 << (size - 1).bit_length() - 1


def _node(left: bytes, right: bytes) -> bytes:
    return sha256(b"\1" + left + right).digest()
