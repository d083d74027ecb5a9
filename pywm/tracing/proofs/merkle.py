"""The Merkle tree of RFC 9162, section 2.1, with SHA-256."""

from collections.abc import Sequence
from hashlib import sha256


def leaf_hash(data: bytes) -> bytes:
    return sha256(b"\0" + data).digest()


def root(leaves: Sequence[bytes]) -> bytes:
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
    """Follow a `path`. Raise ValueError if it does not fit that leaf of a tree of that size."""
    if size == 1 and index == 0 and not hashes:
        return leaf
    if size <= 1 or not hashes:
        raise ValueError("the path does not fit the tree")
    split, (*lower, top) = _left_size(size), hashes
    if index < split:
        return _node(root_by_path(leaf, index, split, lower), top)
    return _node(top, root_by_path(leaf, index - split, size - split, lower))


def _left_size(size: int) -> int:
    """Return the largest power of two below `size`."""
    return 1 << (size - 1).bit_length() - 1


def _node(left: bytes, right: bytes) -> bytes:
    return sha256(b"\1" + left + right).digest()
