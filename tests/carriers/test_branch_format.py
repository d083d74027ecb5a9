"""The branch mark and ledger schema 2 are frozen, and docs/format.md is enough to read them."""

import hashlib
import marshal
import shutil
from collections import Counter

import pytest

import pywm
from pywm.carriers.branches.read import find_sites
from pywm.cpython import pyc, versions
from tests.helpers.frozen import digest
from tests.helpers.second_reader import sites_in
from tests.helpers.support import FROZEN, FROZEN_KEY, KEY, TAG, installed
from tests.helpers.verifier import code_objects


@pytest.mark.parametrize("version", versions.SUPPORTED.values())
def test_branch_marks_of_every_version(version):
    path = FROZEN / f"branches-cp{version.replace('.', '')}.pyc"
    branches = pywm.verify(path, 20, key=FROZEN_KEY).mark.branches
    assert branches.agreeing == branches.sites == 120


def test_marked_source_and_ledger_schema_2(tmp_path):
    ledger = shutil.copy(FROZEN / "ledger-2.db", tmp_path)
    leak = tmp_path / "leak.py"
    leak.write_bytes((FROZEN / "stamped-source.py.txt").read_bytes() + b"# Not an exact copy.\n")
    (suspect,) = pywm.trace(leak, ledger=ledger, key=FROZEN_KEY).suspects
    assert (suspect.entry.recipient, suspect.entry.former_names) == (
        "Example Group",
        ["Example Ltd"],
    )
    assert (suspect.releases, suspect.is_exact) == ([("rules", "1.0")], False)
    assert [copy.details for copy in suspect.entry.copies] == [{"Contract": "1"}, {"Contract": "2"}]
    assert suspect.mark.branches.agreeing == suspect.mark.branches.sites > 90


def test_the_specification_is_enough_to_read_a_mark():
    module = marshal.loads((FROZEN / f"branches-{TAG}.pyc").read_bytes()[16:])
    pattern = int.from_bytes(hashlib.shake_128(digest("spelling") + (20).to_bytes(32)).digest(1024))
    agreement = Counter()
    for function in (const for const in module.co_consts if hasattr(const, "co_code")):
        for description, bit in sites_in(function):
            site = hashlib.blake2b(description.encode(), key=digest("site"), digest_size=5)
            agreement[pattern >> int.from_bytes(site.digest()) % 8192 & 1 == bit] += 1
    assert agreement == {True: 120}


def agreed_sites(module):
    """Return a module's sites, having checked that both readers find the same in each function."""
    agreed = []
    for code in code_objects(module):
        found = find_sites(pyc.as_read(code), versions.running())
        sites = [(site.description, site.bit) for site in found]
        assert list(sites_in(code)) == sites, f"{code.co_filename}: {code.co_qualname}"
        agreed += sites
    return agreed


@pytest.mark.parametrize("name", ["click", "jinja2"])
def test_the_specification_gives_the_same_sites_in_a_real_package(name, tmp_path):
    source = installed(name, tmp_path / "source")
    output = pywm.embed(source, 20, key=KEY, output=tmp_path / "marked").output
    unmarked, marked = [], []
    for path in source.rglob("*.py"):
        unmarked += agreed_sites(compile(path.read_bytes(), path, "exec"))
    for path in output.rglob("*.pyc"):
        marked += agreed_sites(marshal.loads(path.read_bytes()[16:]))
    assert min(len(unmarked), len(marked)) > 500
    assert (Counter(marked) - Counter(unmarked)).total() > 100


def padding(units):
    """Return an expression of this many units, with no cache or landmark in any version."""
    return "~" * (units - 1) + "g"


def nested_ifs(depth):
    """Return statements whose innermost arm leaves through a chain of gotos."""
    body = ["if a: a.inner", "else: pass"]
    for _ in range(depth):
        body = ["if b:", *(f" {line}" for line in body), " pass", "else: b.other"]
    return [*body, "for _ in a.last: pass"]


LIMITS = {
    "search": [[f"if a: return ({padding(n)}).far", "a.near"] for n in range(390, 410)],
    "left operand": [[f"return 1 == {padding(n)}"] for n in range(190, 210)],
    "gotos": [nested_ifs(depth) for depth in range(12)],
    "stack depth": [["return 1 == b"], ["return 1, a == b"]],  # 3.13 loads both in one step.
    "name": [[f"if a: return a.{'n' * length}"] for length in range(38, 43)],
}


@pytest.mark.parametrize("limit", LIMITS)
def test_the_specification_gives_the_same_sites_around_each_limit(limit):
    results = set()
    for lines in LIMITS[limit]:
        source = "\n ".join(["def f(a, b, g):", *lines])
        results.add(frozenset(agreed_sites(compile(source, limit, "exec"))))
    assert len(results) > 1
