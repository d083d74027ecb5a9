"""What the search of a copy confirms, and what it takes for another's.

These tests drive the steps of `embed` and `stamp` one by one, and spoil what a step hands on.
tests/scenarios/test_first_copy.py tests the same promises through the commands.
"""

from dataclasses import replace
from itertools import count

import pytest

import pywm
from pywm.base.arguments import quiet
from pywm.carriers.branches.bits import Bits, bit_of
from pywm.carriers.constants.strings import blanks_for
from pywm.carriers.pieces import GRAPH_BITS
from pywm.carriers.protocol import GraphQuota, Sites
from pywm.containers.releases import open_release
from pywm.containers.unpacking import Unreadable
from pywm.watermark import inspection
from pywm.watermark.build import plan_build
from pywm.watermark.copies import MarkedCopy, mark_copies, write_copy
from pywm.watermark.inspection import CopyLayout, inspect_copy, layout_of
from pywm.watermark.options import checked
from pywm.watermark.read_back import is_readable, read_back, read_sample, search_copy
from pywm.watermark.scan import Scan
from tests.helpers.hiding import ELF, extension
from tests.helpers.programs import module
from tests.helpers.support import KEY, tree, write, zip_of

pytestmark = pytest.mark.on_one_version

BITS = Bits(KEY)
UNSETTABLE = "f = lambda o: o.a if o.x else o.b\n"
SOURCE = {"as_source": ["*"]}


class Copy:
    """A copy that is marked and written, but not yet searched."""

    def __init__(self, source, w=20, *, is_recorded=True, key=KEY, **options):
        quota = (
            GraphQuota(2 * GRAPH_BITS + 1, 5, 0)
            if key
            else GraphQuota(2 * w.bit_length() + 1, 1, 0)
        )
        self.source, self.path = source, source.with_name("copy")
        self.build = plan_build(
            open_release(source), quota, key, checked(options), 1, quiet, is_recorded=is_recorded
        )
        (self.marked,) = mark_copies(self.build, [w], 1, quiet)
        write_copy(self.build, self.marked, self.path)

    def inspect(self, layout=None):
        layout = layout or layout_of(self.build, self.marked)
        return inspect_copy(self.build, self.marked, self.path, layout, 1)

    def search(self, **options):
        return search_copy(self.build, self.marked, self.path, **options)[1]

    def claiming(self, name, **changes):
        """Return the copy as it would be if its writer had reported something else of a file."""
        drafts = self.marked.drafts
        return MarkedCopy(self.marked.payload, drafts | {name: replace(drafts[name], **changes)})


@pytest.fixture
def copy_of(tmp_path):
    folders = (tmp_path / str(number) / "app" for number in count())
    return lambda files, *w, **options: Copy(write(next(folders), files), *w, **options)


@pytest.fixture
def spoil(monkeypatch):
    """Pass what each search of a first copy finds through a function."""

    def spoil(change):
        def search(*arguments, **options):
            root, found = search_copy(*arguments, **options)
            return root, change(found)

        monkeypatch.setattr(inspection, "search_copy", search)

    return spoil


def variants(sites):
    return {(BITS.site_id(site.description), site.bit) for site in sites}


def places(pieces):
    return {piece.location for piece in pieces}


@pytest.mark.parametrize("is_recorded", [True, False])
def test_all_of_a_sound_copy_is_confirmed(is_recorded, copy_of):
    files = {"a.py": module("a", 6) + UNSETTABLE, "core.so": extension("core")}
    copy = copy_of(files, is_recorded=is_recorded)
    result = copy.inspect()
    confirmed, marked = result.confirmed, copy.marked
    assert (confirmed.payload, confirmed.pieces) == (marked.payload, marked.pieces)
    assert (confirmed.graphs, confirmed.sites) == (marked.graphs, marked.sites)
    assert (len(marked.site_ids), len(marked.sites["a.py"].fixed)) == (6, 1)
    assert result.fixed_sites == (marked.sites["a.py"].fixed if is_recorded else set())
    assert (result.inherited.pieces, result.warnings, len(result.tags)) == ([], [], 1)
    assert bool(result.inherited.sites) == is_recorded


@pytest.mark.parametrize("options", [{}, SOURCE], ids=["bytecode", "source"])
def test_a_single_file_is_searched_under_the_name_that_it_will_get(options, tmp_path):
    copy = Copy(write(tmp_path, {"app.py": module("app", 50)}) / "app.py", **options)
    confirmed = copy.inspect().confirmed
    assert (confirmed.pieces, confirmed.site_ids) == (
        list(copy.marked.pieces),
        copy.marked.site_ids,
    )
    assert list(copy.search().sites) == (["app.py"] if options else [])
    assert list(read_sample(copy.build, copy.marked).sites) == ["app.py" if options else "app.pyc"]


def test_what_a_writer_only_claims_is_not_confirmed(copy_of):
    copy = copy_of({"a.py": module("a", 6)})
    real = copy.marked.drafts["a.py"]
    absent = next(piece for piece in copy.marked.payload.pieces if piece not in real.pieces)
    copy.marked = copy.claiming(
        "a.py",
        pieces=[absent, *real.pieces],
        graphs=[replace(real.graphs[0], function="absent"), *real.graphs],
        sites=Sites(real.sites.set_ids | {1234}, frozenset({(5678, True)})),
    )
    result = copy.inspect()
    assert result.confirmed.pieces == list(real.pieces)
    assert result.confirmed.graphs == list(real.graphs)
    assert result.confirmed.site_ids == real.sites.set_ids
    assert result.fixed_sites == {(5678, True)}


def test_a_site_in_the_wrong_variant_is_fixed_and_not_confirmed(copy_of, spoil):
    def flip_one(found):
        (sites,) = [sites for at, sites in found.sites.items() if at.endswith("a.pyc")]
        sites[0] = sites[0]._replace(bit=not sites[0].bit)
        return found

    copy = copy_of({"a.py": module("a", 6), "b.py": module("b", 3)})
    spoil(flip_one)
    result = copy.inspect()
    ((site_id, bit),) = result.fixed_sites
    assert bit != bit_of(copy.marked.payload.pattern, site_id)
    assert result.confirmed.site_ids == copy.marked.site_ids - {site_id}


def test_all_that_came_with_the_input_is_inherited_from_its_input_file(copy_of):
    old = copy_of({"old.py": module("old", 3), "core.so": extension("core")}, 21)
    hers = old.search(with_sites=True)
    files = {"a.py": module("a", 4), "kept.py": module("kept", 2), "b.zip": zip_of(tree(old.path))}
    copy = copy_of(files, keep_source=["kept.py"])
    result = copy.inspect()
    inherited, source = result.inherited, copy.source
    assert {piece.number for piece in inherited.pieces} == set(old.marked.pieces)
    assert places(inherited.graphs) == {f"{source / 'b.zip'}!old.pyc"}
    assert places(inherited.constants) == {f"{source / 'b.zip'}!core.so"}
    sizes = {str(source / "a.py"): 4, str(source / "kept.py"): 2, f"{source / 'b.zip'}!old.pyc": 3}
    assert {at: len(sites) for at, sites in inherited.sites.items()} == sizes
    kept = variants(inherited.sites[str(source / "kept.py")])
    assert result.fixed_sites == kept.union(*map(variants, hers.sites.values()))


@pytest.mark.parametrize("name", ["old.pyc", "both.so", "both.py"])
def test_an_earlier_copy_for_the_same_w_is_inherited_all_the_same(name, copy_of):
    old = tree(copy_of({"old.py": module("old", 3), "core.so": extension("core")}).path)
    strings, blanks = old["core.so"].split(b"\0")[-2], blanks_for("core", b"").encode()
    files = {
        "old.pyc": old["old.pyc"],
        "both.so": old["core.so"] + extension("core"),
        "both.py": b"OLD = %a\nNEW = %a\n" % (strings, blanks),
    }
    copy = copy_of({"a.py": module("a", 3), name: files[name]}, as_source=["a.py"])
    assert places(copy.inspect().inherited.pieces) == {str(copy.source / name)}


@pytest.mark.parametrize(("name", "is_own"), [("core.so", True), ("a.py", False)])
def test_only_a_native_program_owns_the_pieces_of_what_it_stores(name, is_own, tmp_path, spoil):
    archive = zip_of({"a.py": "", "core.so": extension("core")})
    copy = Copy(write(tmp_path, {"app.zip": archive}) / "app.zip")
    shipped = copy.build.release.shipped_name(name)

    def nested(pieces):
        return [
            replace(
                each, location=each.location + "!payload!inner" * each.location.endswith(shipped)
            )
            for each in pieces
        ]

    spoil(lambda found: Scan(graphs=nested(found.graphs), constants=nested(found.constants)))
    result = copy.inspect()
    assert bool(result.confirmed.drafts[name].pieces) == is_own
    assert bool(result.inherited.pieces) != is_own


def test_a_file_that_the_layout_does_not_have_is_a_strangers(copy_of):
    copy = copy_of({"a.py": module("a", 3)})
    result = copy.inspect(CopyLayout({}, lambda place: "elsewhere"))
    assert (result.confirmed.pieces, result.confirmed.site_ids) == ([], set())
    assert places(result.inherited.pieces) == set(result.inherited.sites) == {"elsewhere"}
    assert {site_id for site_id, _ in result.fixed_sites} == copy.marked.site_ids


def test_each_gap_in_the_search_is_a_warning(copy_of, spoil):
    copy = copy_of({"a.py": "", "b.bin": ELF})
    gap = Unreadable(str(copy.path / "b.bin"), "encrypted")
    spoil(lambda found: replace(found, unreadable=[gap], unrepaired=2, blanks=[gap[0]] * 2))
    blanks, gaps = copy.inspect().warnings
    name = copy.source / "b.bin"
    assert blanks.startswith(f"{name}: will ship with blanks")
    assert f"search {name} (encrypted); 2 functions that may hold damaged graphs;" in gaps


@pytest.mark.parametrize(
    ("options", "written", "error", "message"),
    [
        ({}, 5, pywm.OutputError, "the mark did not read back"),
        ({"is_recorded": False}, 5, pywm.OutputError, "the mark did not read back"),
        ({}, 4, pywm.InputError, "has room for only 4 different pieces of the 5"),
        (SOURCE, 0, pywm.OutputError, "the mark did not read back"),
        (SOURCE | {"is_recorded": False}, 0, pywm.InputError, "`pywm verify` would not find"),
    ],
)
def test_a_mark_that_cannot_be_read_is_refused_with_its_causes(
    options, written, error, message, copy_of, spoil
):
    copy = copy_of({"a.py": module("a", 3)}, **options)
    pieces = copy.marked.payload.pieces[:written]
    copy.marked = copy.claiming("a.py", pieces=pieces, notes=["a host failed"])
    spoil(lambda _: Scan(unreadable=[Unreadable(str(copy.path / "b.zip"), "encrypted")]))
    with pytest.raises(error) as raised:
        copy.inspect()
    said = str(raised.value)
    assert said.startswith(f"{copy.source}: {message}")
    assert "a host failed" in said and "b.zip: encrypted" in said


def test_readable_means_that_extract_gives_this_w(copy_of):
    copy = copy_of({"a.py": module("a", 50)})
    found = copy.search(with_sites=True)
    distinct = list({piece.number: piece for piece in found.graphs}.values())
    assert is_readable(replace(found, graphs=distinct[:5]), copy.build, copy.marked)
    assert not is_readable(replace(found, graphs=distinct[:4]), copy.build, copy.marked)
    assert not is_readable(copy_of({"a.py": ""}, 21).search(), copy.build, copy.marked)
    without_pieces = copy.claiming("a.py", pieces=[])
    assert not is_readable(replace(found, graphs=[]), copy.build, without_pieces)


def test_a_plain_mark_is_readable_only_as_itself(copy_of):
    copy, other = (copy_of({"a.py": ""}, w, key=None, is_recorded=False) for w in (20, 21))
    assert copy.inspect().confirmed.graphs == copy.marked.graphs != []
    assert not is_readable(other.search(), copy.build, copy.marked)


@pytest.mark.parametrize(
    ("sites", "options", "expected"),
    [
        (43, {}, True),
        (42, {}, False),
        (43, {"is_recorded": False}, False),  # Without a ledger, the lambdas count too.
        (23, {"max_error": 2.0**-20}, True),
    ],
)
def test_source_is_readable_when_its_sites_reach_the_threshold(sites, options, expected, copy_of):
    lambdas = "".join(f"f{n} = lambda o: o.a{n} if o.x else o.b{n}\n" for n in range(10))
    copy = copy_of({"a.py": module("app", sites) + lambdas}, **SOURCE, **options)
    assert copy.marked.site_count == sites
    assert is_readable(copy.search(), copy.build, copy.marked) == expected


@pytest.mark.parametrize("options", [{}, {"carrier": "branches"}], ids=["graphs", "branches"])
def test_a_further_copy_is_searched_whole_where_its_files_cannot_be_compared(options, copy_of):
    copy = copy_of({"a.py": module("app", 43)}, **options)
    copy.build.release.keeps_bytes = False  # As when PyInstaller writes the copy.
    read_back(copy.build, copy.marked, copy.path)
    (copy.path / "a.pyc").unlink()
    with pytest.raises(pywm.OutputError, match="app: the mark did not read back, so"):
        read_back(copy.build, copy.marked, copy.path)


@pytest.mark.parametrize("name", ["a.py", "core.so"])
def test_each_carrier_of_a_further_copy_has_to_give_enough_pieces(name, copy_of):
    copy = copy_of({"a.py": "", "core.so": extension("core")})
    read_back(copy.build, copy.marked, copy.path)
    real = list(dict.fromkeys(copy.marked.drafts[name].pieces))
    read_sample(copy.build, copy.claiming(name, pieces=[*real[:5], 1, 2]))
    for claimed in [*real[:4], 1, 2], [1]:
        with pytest.raises(pywm.OutputError, match="app: the mark did not read back, so"):
            read_back(copy.build, copy.claiming(name, pieces=claimed), copy.path)


@pytest.mark.parametrize(("real", "absent"), [(5, 4), (20, 30)])
def test_half_the_sites_of_a_further_copy_have_to_read_back_or_else_twenty(real, absent, copy_of):
    copy = copy_of({"a.py": module("a", real)}, **SOURCE)
    ids = sorted(copy.marked.site_ids)
    enough = copy.claiming("a.py", sites=Sites(frozenset([*ids, *range(absent)])))
    assert len(read_sample(copy.build, enough).sites["a.py"]) == real
    too_few = copy.claiming("a.py", sites=Sites(frozenset([*ids[1:], *range(absent + 1)])))
    opposite = replace(copy.marked, payload=copy.marked.payload._replace(pattern=~BITS.pattern(20)))
    for spoiled in too_few, opposite:
        with pytest.raises(pywm.OutputError, match="the mark did not read back"):
            read_sample(copy.build, spoiled)


def test_a_further_copy_is_read_from_its_smallest_files_and_no_further(copy_of):
    files = {"a.py": module("a", 30), "b.py": module("b", 20), "c.py": "X = 1"}
    copy = copy_of(files, **SOURCE)
    sample = read_sample(copy.build, copy.marked)
    assert (list(sample.sites), sample.sources) == (["b.py"], 1)
    copy = copy_of({"a.so": extension("a"), "b.so": extension("b")})
    assert len(places(read_sample(copy.build, copy.marked).pieces)) == 1
