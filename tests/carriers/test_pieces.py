import random
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

import pywm
from pywm.base import limits
from pywm.base.threshold import DEFAULT_THRESHOLD
from pywm.carriers import pieces
from pywm.carriers.branches.count import Counts
from pywm.carriers.pieces import GRAPH_BITS, MAX_W, Pool, pieces_needed, split, split_all
from pywm.carriers.protocol import Piece
from pywm.watermark.evidence import Evidence
from pywm.watermark.scan import Scan
from tests.helpers.support import KEY, OTHER_KEY

pytestmark = pytest.mark.on_one_version

ws = st.sampled_from([0, 1, 2**32 - 1, 2**32, 2**64, 2**128, MAX_W]) | st.integers(0, MAX_W)


def junk(count, seed=0):
    chooser = random.Random(seed)
    return [chooser.getrandbits(GRAPH_BITS - 1) | 1 << GRAPH_BITS - 1 for _ in range(count)]


@given(ws, st.integers())
def test_any_enough_pieces_give_w_and_fewer_do_not(w, seed):
    pieces = random.Random(seed).sample(split(w, KEY), pieces_needed(w))
    assert {piece.bit_length() for piece in pieces} == {GRAPH_BITS}
    assert Pool(pieces, KEY).open() == [w]
    assert Pool(pieces[1:], KEY).open() == []
    assert Pool(pieces, OTHER_KEY).open() == []


@given(st.integers(2, 303).flatmap(lambda n: st.tuples(st.just(n), st.integers(0, 2**n - 1))))
def test_permutation_inverts(case):
    bits, value = case
    assert KEY.permute(KEY.permute(value, bits), bits, inverse=True) == value


@pytest.mark.parametrize("w", [20, 2**63, MAX_W])
def test_a_mark_among_junk_and_other_marks(w):
    others = [piece for other in range(100, 110) for piece in split(other, KEY)]
    pieces = split(w, KEY)[: pieces_needed(w) + 1] + others + split(7, OTHER_KEY) + junk(5000)
    assert Pool(pieces, KEY).open() == sorted([w, *range(100, 110)])


def test_two_marks_that_share_a_label():
    label = pieces.seal(0, KEY)[0]
    twin = next(w for w in range(1, 50_000) if pieces.seal(w, KEY)[0] == label)
    assert Pool(split(0, KEY) + split(twin, KEY), KEY).open() == [0, twin]


@pytest.mark.slow
def test_a_flood_of_junk_is_given_a_bounded_number_of_tries(monkeypatch):
    tries, unseal = [], pieces.unseal
    monkeypatch.setattr(pieces, "unseal", lambda *args: tries.append(1) or unseal(*args))
    pool = Pool(junk(50_000), KEY)
    assert pool.open() == []
    assert pool.gave_up
    assert limits.COMBINATIONS // 2 < len(tries) <= limits.COMBINATIONS
    assert min(pieces.EXTRACT_BITS, DEFAULT_THRESHOLD.mark_bits) >= 41


def test_evidence_grows_with_pieces_and_shrinks_with_candidates():
    bits = [Pool(split(20, KEY)[:count], KEY).evidence_bits(20) for count in range(5)]
    assert [int(each) for each in bits] == [0, 25, 41, 57, 73]
    found = Scan(graphs=[Piece("", "", "", number, "f1", 0, ()) for number in split(20, KEY)[:2]])
    among_many = Evidence(found, KEY, candidates=1024).mark(20, Counts())
    assert among_many.evidence_bits == pytest.approx(bits[2] - 10)
    assert Pool(split(20, KEY), KEY).evidence_bits(21) == 0


@pytest.mark.parametrize("w", [-1, MAX_W + 1, True, 2.0, "20"])
def test_bad_w_is_refused(w):
    with pytest.raises(pywm.UsageError):
        split(w, KEY)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(("form", "ending"), [("NFC", ""), ("NFD", "\r\n")])
def test_a_key_is_the_same_however_it_was_saved(tmp_path, encoding, form, ending):
    text = unicodedata.normalize(form, "clé secrète du vendeur") + ending
    (tmp_path / "key").write_bytes(text.encode(encoding))
    typed = pywm.Key("clé secrète du vendeur")
    assert pywm.Key.from_file(tmp_path / "key").fingerprint == typed.fingerprint


@pytest.mark.parametrize("content", [b"", b"\xef\xbb\xbf \n", b"caf\xe9 au lait", b"k" * 100_000])
def test_unusable_key_file_is_refused(tmp_path, content):
    (tmp_path / "key").write_bytes(content)
    with pytest.raises(pywm.UsageError):
        pywm.Key.from_file(tmp_path / "key")


@pytest.mark.slow
def test_marks_split_by_the_thousand_have_the_pieces_of_each_alone():
    many = [random.Random(seed).getrandbits(64) for seed in range(2_100)]
    together = list(split_all(many, KEY))
    assert together[::150] == [split(w, KEY) for w in many[::150]]
