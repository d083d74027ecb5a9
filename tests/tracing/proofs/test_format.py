"""docs/format.md is enough to check a proof, and the frozen proof and ledger always read."""

import hashlib
import json
import marshal
import math
import shutil

import pytest

import pywm
from tests.helpers.second_reader import numbers_in, sites_in
from tests.helpers.support import FROZEN, FROZEN_KEY, sql

pytestmark = pytest.mark.on_one_version


def test_the_frozen_proof():
    proof, root = FROZEN / "proof.json", FROZEN / "authority.pem"
    checked = pywm.check(proof, FROZEN / "stamped-3.pyc", tsa_root=root)
    assert (checked.matched, checked.recipient, checked.copies) == (True, "Example Ltd", 4)
    assert checked.timestamp.startswith("2026-12-24T")
    mark = checked.mark
    assert (len(mark.pieces), mark.branches.agreeing, mark.branches.sites) == (16, 120, 120)
    assert int(mark.evidence_bits) == 216


def test_ledger_schema_3(tmp_path):
    ledger, leak = (
        shutil.copy(FROZEN / "ledger-3.db", tmp_path / "ledger.db"),
        FROZEN / "stamped-3.pyc",
    )
    found = pywm.trace(leak, ledger=ledger, key=FROZEN_KEY, proof=tmp_path / "proof.json")
    (suspect,) = found.suspects
    assert (found.names, suspect.entry.enrolled_as, found.notes) == (
        ["Example Group"],
        "Example Ltd",
        (),
    )
    assert [(copy.form, copy.details) for copy in suspect.copies] == [
        ("bytecode", {"Contract": "1"})
    ]
    made, frozen = (json.loads(path.read_text()) for path in (found.proof, FROZEN / "proof.json"))
    # What is left out follows today's rule for shared evidence, and no checkpoint fixes it.
    assert made == frozen | {name: made[name] for name in ("left_out_sites", "checksum")}
    assert pywm.check(found.proof, leak)
    last = sql(ledger, "SELECT digest FROM checkpoints")[-1]
    assert (pywm.checkpoint(ledger, key=FROZEN_KEY).digest,) == last
    (new,) = pywm.stamp(
        FROZEN / "program.py", ["New"], ledger=ledger, output=tmp_path, key=FROZEN_KEY
    ).copies
    assert new.w == 10259528453659449918


# What follows is a second checker. It uses docs/format.md and nothing of pywm.


def sha256(data):
    return hashlib.sha256(data).digest()


def canonical(value):
    return json.dumps(value, sort_keys=True, separators=(",", ":")).encode()


def root_of(leaf, index, size, path):
    """RFC 9162, section 2.1.3.2."""
    last, node = size - 1, leaf
    for sibling in map(bytes.fromhex, path):
        assert last
        if index % 2 or index == last:
            node = sha256(b"\1" + sibling + node)
            while index and index % 2 == 0:
                index, last = index // 2, last // 2
        else:
            node = sha256(b"\1" + node + sibling)
        index, last = index // 2, last // 2
    assert last == 0
    return node


def digests_in(proof):
    body = {name: value for name, value in proof.items() if name != "checksum"}
    assert (proof["format"], proof["checksum"]) == ("pywm proof 1", sha256(canonical(body)).hex())
    record = proof["record"]
    mark = b"".join(number.to_bytes(8) for number in proof["pieces"])
    mark += bytes.fromhex(proof["pattern"] + proof["site_key"])
    assert sha256(mark).hex() == record["mark_sha256"]
    sites = (len(proof["sites"]) // 10).to_bytes(8) + bytes.fromhex(
        proof["sites"] + proof["doubled_sites"]
    )
    assert sha256(sites).hex() == record["sites_sha256"]
    for each in proof["checkpoints"]:
        root = root_of(sha256(b"\0" + canonical(record)), each["index"], each["size"], each["path"])
        yield sha256(b"pywm checkpoint 1\0" + each["size"].to_bytes(8) + root).hex()


def evidence_in(module, proof):
    """Return the bits by graphs, and how many slots agree of how many."""
    code = marshal.loads(module.read_bytes()[16:])
    numbers = set(numbers_in(code))
    matches = min(7, len(numbers & set(proof["pieces"])))
    bounds = [
        2**-10 * math.comb(len(numbers), j) * (64817**-j + 2**-111) for j in range(1, matches + 1)
    ]

    ids = {proof["sites"][at : at + 10] for at in range(0, len(proof["sites"]), 10)}
    pattern, key, slots = int(proof["pattern"], 16), bytes.fromhex(proof["site_key"]), {}
    for function in (const for const in code.co_consts if hasattr(const, "co_code")):
        if not any(numbers_in(function)):
            for description, bit in sites_in(function):
                site = hashlib.blake2b(description.encode(), key=key, digest_size=5).hexdigest()
                if site in ids:
                    slots[int(site, 16) % 8192] = bit
    agreeing = sum(pattern >> slot & 1 == bit for slot, bit in slots.items())
    return -math.log2(min(bounds, default=1)), agreeing, len(slots)


def test_the_specification_is_enough(case):
    proof = json.loads(case.proof.read_text())
    assert list(digests_in(proof)) == [case.checkpoint.digest]
    frozen = json.loads((FROZEN / "proof.json").read_text())
    assert list(digests_in(frozen)) == [each["digest"] for each in frozen["checkpoints"]]

    own, other = (copy.output / "m0.pyc" for copy in (case.ann, case.bob))
    bits, agreeing, slots = evidence_in(own, proof)
    assert bits == pytest.approx(pywm.check(case.proof, own).mark.graph_bits)
    assert bits > 41 and agreeing == slots > 43
    bits, agreeing, slots = evidence_in(other, proof)
    assert bits == 0 and agreeing < 0.8 * slots
