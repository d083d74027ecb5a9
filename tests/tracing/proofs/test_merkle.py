from hashlib import sha256

import pytest

from pywm.tracing.proofs import merkle

pytestmark = pytest.mark.on_one_version


def test_a_tree_of_three_is_as_rfc_9162_draws_it():
    a, b, c = (sha256(b"\0" + data).digest() for data in (b"a", b"b", b"c"))
    left = sha256(b"\1" + a + b).digest()
    leaves = list(map(merkle.leaf_hash, (b"a", b"b", b"c")))
    assert merkle.root(leaves) == sha256(b"\1" + left + c).digest()
    assert (merkle.path(leaves, 0), merkle.path(leaves, 2)) == ([b, c], [left])


@pytest.mark.parametrize("size", range(1, 19))
def test_a_path_leads_to_the_root_from_its_own_place_only(size):
    leaves = [merkle.leaf_hash(bytes([n])) for n in range(size)]

    def reaches_root(leaf, index, path):
        try:
            return merkle.root_by_path(leaf, index, size, path) == merkle.root(leaves)
        except ValueError:
            return False

    for index, leaf in enumerate(leaves):
        path = merkle.path(leaves, index)
        assert [each for each in range(2 * size) if reaches_root(leaf, each, path)] == [index]
        assert not reaches_root(leaf, index, [*path, leaf])
