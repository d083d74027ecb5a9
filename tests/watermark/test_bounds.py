"""The evidence that pywm states is exactly what docs/format.md derives.

The first functions restate the formulas of "The chance of a false claim", and share no code with
pywm. The searches are made by hand, so that each test knows how many sites agree in each file.
"""

from fractions import Fraction
from itertools import count, islice
from math import comb, log, log2

import pytest
from pytest import approx

import pywm
from pywm.base import limits
from pywm.base.threshold import Threshold
from pywm.carriers.branches.bits import Bits, bit_of, slot
from pywm.carriers.branches.count import Selection
from pywm.carriers.branches.read import Site
from pywm.carriers.branches.score import Example, tail_bits
from pywm.carriers.pieces import Group, Pool, match_bits, split
from pywm.carriers.protocol import Piece
from pywm.containers.unpacking import Commit
from pywm.watermark.evidence import Evidence, Mark, combined_bits, score_mark
from pywm.watermark.scan import Scan
from tests.helpers.support import KEY

pytestmark = pytest.mark.on_one_version

W = 20
BITS = Bits(KEY)
PATTERN = BITS.pattern(W)
PIECES = split(W, KEY)
LINE, ONE_LINE_TABLE = 7, b"\x80\0"
NEEDED = {32: 5, 64: 7, 128: 11, 256: 19}


def bits(chance):
    return max(0, -log2(chance))


def graph_chance(matches, sizes, width=32):
    """The least B(j)."""
    return min(
        sum(comb(m, j) for m in sizes) * (Fraction(1, 64817**j) + Fraction(1, 2 ** (width + 47)))
        for j in range(1, min(matches, NEEDED[width]) + 1)
    ) / (2**10)


def tail_chance(n, m):
    """P(n, m)."""
    return Fraction(comb(n, m), 2**n) / (1 - Fraction(m, n - m + 1)) if m < n / 2 else 1


def set_chance(n, m, chosen, files):
    return 64 * files * comb(files, chosen) * tail_chance(n, m)


def best_test(graphs, branches):
    """The evidence of a mark for one candidate, from the chances of its pieces and its sites."""
    x = graphs * branches
    return max(bits(graphs), bits(branches) - 2, bits(x * (1 - log(x))) - 3)


def descriptions():
    """Yield descriptions of which no two share a slot."""
    taken = set()
    for description in map("site{}".format, count()):
        if (index := slot(BITS.site_id(description))) not in taken:
            taken.add(index)
            yield description


def site(description, agrees=True, kind="arms"):
    bit = bit_of(PATTERN, BITS.site_id(description)) == agrees
    return Site(kind, description, bit, "f", 0, LINE, ONE_LINE_TABLE)


def search(pieces=(), **files):
    """Return a scan with these pieces. Each file is given as (agreeing sites, other sites)."""
    fresh = descriptions()
    sites = {
        name: [site(each, index < hits) for index, each in enumerate(islice(fresh, hits + misses))]
        for name, (hits, misses) in files.items()
    }
    return Scan(graphs=[Piece("graphs", "", "f", number, "f1") for number in pieces], sites=sites)


def mark_in(found, selection=None, **options):
    evidence = Evidence(found, KEY, **options)
    counts = evidence.sites.counts_for([selection or Selection()])
    mark = evidence.mark(W, counts)
    assert max(0, evidence.bits_for(W, counts)) == approx(mark.evidence_bits)
    assert evidence.is_certain(W, counts) == evidence.passes(mark)
    return mark


@pytest.mark.parametrize("width", NEEDED)
def test_the_bound_on_matching_pieces(width):
    for matches in range(1, 22):
        for sizes in [matches], [matches + 3, 1, 40], [200_000], [10**6] * 100:
            expected = bits(graph_chance(matches, sizes, width))
            assert match_bits(matches, sizes, Group(width, 0)) == approx(expected, abs=1e-9)


def test_pieces_pay_for_the_other_groups_of_their_width():
    pool = Pool(PIECES[:3] + split(21, KEY)[:9] + split(2**40, KEY), KEY)
    assert pool.evidence_bits(W) == approx(bits(graph_chance(3, [3, 9])))
    assert pool.evidence_bits(W, {PIECES[0]}) == approx(bits(graph_chance(2, [3, 9])))
    assert pool.evidence_bits(W, set(PIECES)) == pool.evidence_bits(22) == 0


def test_the_bound_on_agreeing_sites():
    for n in [*range(14), 43, 300]:
        for m in range(n + 1):
            assert tail_bits(n, m) == approx(bits(tail_chance(n, m)), abs=1e-9)


@pytest.mark.parametrize("graphs", [0, 0.5, 25, 60])
@pytest.mark.parametrize("branches", [0, 0.5, 3, 25, 60])
def test_the_bound_on_both_together(graphs, branches):
    assert combined_bits(graphs, branches) == approx(best_test(2**-graphs, 2**-branches))


@pytest.mark.parametrize("candidates", [0, 1, 1000, 2**200])
def test_a_mark_pays_for_every_candidate(candidates):
    mark = mark_in(search(PIECES[:2], app=(50, 4)), candidates=candidates)
    graphs, branches, tries = graph_chance(2, [2]), tail_chance(54, 4), max(1, candidates)
    assert mark.graph_bits == approx(bits(tries * graphs))
    assert mark.branches.evidence_bits == approx(bits(tries * branches))
    assert mark.evidence_bits == approx(max(0, best_test(graphs, branches) - log2(tries)))
    assert (mark.w, mark.distinct, mark.needed) == (W, 2, 5)


def test_the_best_place_pays_for_every_place():
    """The places are all the input and two of the files. The third is too small to pass."""
    branches = mark_in(search(other=(30, 30), app=(60, 2), small=(20, 20))).branches
    assert branches.evidence_bits == approx(bits(3 * tail_chance(62, 2)))
    assert (branches.place, branches.files) == ("app", ())
    assert (branches.agreeing, branches.sites) == (60, 62)


@pytest.mark.parametrize(("hits", "misses"), [(1, 0), (3, 2), (5, 5), (0, 60)])
def test_weak_sites_are_reported_for_no_more_than_they_are(hits, misses):
    branches = mark_in(search(app=(hits, misses))).branches
    assert branches.evidence_bits == approx(bits(tail_chance(hits + misses, misses)))
    assert (branches.agreeing, branches.sites) == (hits, hits + misses)


def test_a_search_without_evidence_states_none():
    assert mark_in(search()) == Mark(W, (), 5, 0, 0)
    assert mark_in(search(a=(30, 30), b=(30, 30))).branches.evidence_bits == 0


OTHER_CODE = {f"other{n}": (15, 15) for n in range(6)}


def test_a_set_of_files_pays_for_every_set():
    """The file of two sites is too small to be one of the ten that a set is chosen from."""
    found = search(**OTHER_CODE, tiny=(2, 0), d=(3, 0), c=(14, 1), b=(20, 0), a=(30, 1))
    branches = mark_in(found).branches
    assert branches.files == ("a", "b", "c", "d")
    assert branches.evidence_bits == approx(bits(set_chance(69, 2, chosen=4, files=10)))
    assert (branches.place, branches.agreeing, branches.sites) == ("", 67, 69)


def test_a_site_in_several_files_of_a_set_counts_once_or_not_at_all():
    found = search(**OTHER_CODE, a=(40, 0), b=(20, 0), c=(8, 0))
    first = found.sites["a"]
    found.sites["copy"] = [*first[:35], site("one more")]
    found.sites["b"] += [*first[:5], *(site(each.description, False) for each in first[5:7])]
    mark = mark_in(found)
    assert mark.branches.files == ("a", "b", "c")
    assert mark.branches.evidence_bits == approx(bits(set_chance(66, 0, chosen=3, files=10)))
    assert [each.agrees for each in mark.weighed] == [True] * 66


def test_the_sites_shown_are_those_that_were_counted():
    found = search(app=(50, 3))
    sites = found.sites["app"]
    ids = [BITS.site_id(each.description) for each in sites]
    outvoted = site(sites[2].description, False)
    found.sites["app"] = [outvoted, *sites, sites[2]]
    selection = Selection(frozenset(ids[1:]), frozenset({(ids[1], sites[1].bit)}))
    mark = mark_in(found, selection)
    assert mark.branches.evidence_bits == approx(bits(tail_chance(51, 3)))
    expected = [("app", sites[n], ids[n], n < 50) for n in range(2, 53)]
    assert list(mark.weighed) == expected


@pytest.mark.parametrize("kind", ["fixed", "doubled"])
def test_a_slot_is_shown_by_the_site_that_decided_it_and_not_by_one_that_may_be_fixed(kind):
    suspect = BITS.site_id("suspect")
    twin = next(each for each in descriptions() if slot(BITS.site_id(each)) == slot(suspect))
    sites = [site("suspect"), site(twin), site("suspect", agrees=False)]
    given = {"fixed": (suspect, sites[2].bit), "doubled": suspect}[kind]
    mark = mark_in(Scan(sites={"app": sites}), Selection(**{kind: frozenset({given})}))
    assert [each.site for each in mark.weighed] == [site(twin)]


def test_files_that_are_too_small_to_be_chosen_still_count_together():
    mark = mark_in(search(**{f"tiny{n}": (2, 0) for n in range(25)}))
    assert mark.evidence_bits == approx(48)


def test_check_tries_one_candidate():
    evidence = Evidence(search(app=(50, 0)), KEY)
    mark = score_mark(W, (), 0.0, evidence.sites, evidence.sites.counts(), PATTERN)
    assert (mark.branches.evidence_bits, mark.evidence_bits) == (50, 48)


def test_the_examples_are_the_plainest_sites_whether_they_agree_or_not():
    arms = [site("a b"), site("a b c d", False), site("((x) | y) a b c"), site("a b c")]
    operands = site("is a", kind="operands")
    examples = mark_in(Scan(sites={"app": [operands, *arms]})).branches.examples
    assert examples == tuple(
        Example("app", "f", each.kind, each.description, each.bit, each is not arms[1], LINE)
        for each in (arms[1], arms[3], arms[0], operands)
    )


@pytest.mark.parametrize(("max_error", "sites"), [(2.0**-40, 43), (2.0**-20, 23), (2.0**-50, 53)])
@pytest.mark.parametrize("doublings", [0, 10])
def test_the_fewest_sites_that_name_a_recipient(max_error, sites, doublings):
    threshold, candidates, needed = Threshold(max_error), 2**doublings, sites + doublings
    assert threshold.sites_needed(candidates) == needed
    assert threshold.sites_needed(candidates + 1) == needed + 1
    for agreeing in needed - 1, needed:
        found = search(app=(agreeing, 0), **OTHER_CODE)
        evidence = Evidence(found, KEY, candidates, threshold=threshold)
        counts = evidence.sites.counts({BITS.site_id(s.description) for s in found.sites["app"]})
        assert evidence.is_certain(W, counts) == (agreeing == needed)
        assert evidence.passes(evidence.mark(W, counts)) == (agreeing == needed)


def test_a_lower_threshold_tries_smaller_places():
    branches = mark_in(search(app=(25, 0), **OTHER_CODE), threshold=Threshold(2.0**-20)).branches
    assert branches.evidence_bits == approx(bits(8 * tail_chance(25, 0)))


@pytest.mark.parametrize("max_error", [0.0, -1e-6, 1.001e-3, float("nan"), 0, "1e-6", None])
def test_a_threshold_that_is_no_small_chance_is_refused(max_error):
    with pytest.raises(pywm.UsageError, match="at most 1e-3"):
        Threshold(max_error)
    assert Threshold(1e-3).sites_needed(0) == 13


def test_a_mark_that_is_read_blind_need_not_pay_for_the_candidates():
    evidence = Evidence(search(PIECES[:5]), KEY, candidates=2**70)
    counts = evidence.sites.counts()
    blind = Mark(W, tuple(evidence.found.pieces), 5, 41, 41)
    assert evidence.extracted_mark(W) == evidence.best_mark(W, counts) == blind
    assert evidence.bits_for(W, counts) == approx(bits(2**70 * graph_chance(5, [5])))
    assert evidence.best_mark(21, counts).evidence_bits == 0
    shared = evidence.best_mark(W, counts, left_out={PIECES[0]})
    assert shared.distinct == 4
    assert shared.evidence_bits == approx(bits(2**70 * graph_chance(4, [5])))


@pytest.mark.parametrize("keys", [None, 3])
def test_the_keys_of_a_run_share_its_tries(keys, monkeypatch):
    monkeypatch.setattr(limits, "COMBINATIONS", 6)
    found = search(piece for w in range(10) for piece in split(w, KEY)[:5])
    evidence = Evidence(found, KEY, keys=keys) if keys else Evidence(found, KEY)
    assert len(evidence.opened) == (2 if keys else 6)


@pytest.mark.parametrize(
    ("pieces", "files", "first"),
    [
        (0, {"weak": (15, 0), "enough": (16, 0), "strong": (60, 0)}, "enough"),
        (0, {"mixed": (20, 5), "strong": (60, 0)}, "strong"),
        (0, {"weaker": (5, 0), "best": (6, 0)}, "best"),
        (0, {"only": (1, 0)}, "only"),
        (0, {"unmarked": (5, 5)}, None),
        (0, {}, None),
        (1, {"weak": (15, 0)}, "graphs"),
    ],
)
def test_the_first_commit_is_that_of_a_file_that_shows_the_mark(pieces, files, first):
    found = search(PIECES[:pieces], **files)
    for order, name in enumerate(["empty", *files, "graphs"]):
        found.commits[name] = Commit(f"{order}" * 40, f"202{order}", name, order)
    assert Evidence(found, KEY).first_commit(mark_in(found)) == found.commits.get(first)
