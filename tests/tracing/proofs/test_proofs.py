import json
import random
import shutil
from dataclasses import replace
from hashlib import sha256
from html import unescape

import pytest

import pywm
from pywm.base import limits
from pywm.carriers.branches.bits import Bits, bit_of
from pywm.tracing.proofs.checkpoints import OpenSites, canonical, digest_of, open_mark
from pywm.tracing.proofs.proof_file import Inclusion, as_json, parse
from tests.helpers import leaks
from tests.helpers.authority import Authority, serving
from tests.helpers.programs import modules
from tests.helpers.support import (
    FROZEN,
    FROZEN_KEY,
    KEY,
    OTHER_KEY,
    capped,
    cli,
    posix_only,
    sql,
    tree,
    write,
    zip_of,
)

pytestmark = pytest.mark.on_one_version


def prove(leak, ledger, key=KEY):
    return pywm.trace(leak, ledger=ledger, key=key, proof=ledger.with_name("proof.json")).proof


def with_checksum(body):
    body = {name: value for name, value in body.items() if name != "checksum"}
    return json.dumps(body | {"checksum": sha256(canonical(body)).hexdigest()}).encode()


def changes(value):
    """Yield `value` with one part changed, for each of its parts."""
    if isinstance(value, dict):
        yield value | {"more": 1}
        for name, part in value.items():
            yield {other: each for other, each in value.items() if other != name}
            yield from (value | {name: changed} for changed in changes(part))
    elif isinstance(value, list):
        yield [*value, 1 << 34]
        for at, part in enumerate(value):
            yield value[:at] + value[at + 1 :]
            yield from ([*value[:at], changed, *value[at + 1 :]] for changed in changes(part))
    elif isinstance(value, str):
        yield ("1" if value.startswith("0") else "0") + value[1:]
        yield value + " "
    else:
        yield not value if isinstance(value, bool) else value + 1
        yield float(value)
    yield None


def test_check_is_verify_without_the_key(case):
    checked = json.loads(cli("check", case.proof, case.ann.output, "--json", env={}).stdout)
    verified = json.loads(cli("verify", case.ann.output, "--w", case.ann.w, "--json").stdout)
    assert checked.keys() > verified.keys()
    assert (checked["pieces"], checked["matched"]) == (verified["pieces"], True)
    assert (checked["recipient"], checked["checkpoint"]) == ("Ann", case.checkpoint.digest)


def test_the_controls_do_not_match(case):
    for control in (case.source, case.bob.output):
        assert cli("check", case.proof, control, env={}, status=1).stdout.startswith("no match")


def test_each_carrier_is_enough_alone(case, tmp_path):
    cut = leaks.cut_graphs(case.ann.output, tmp_path / "cut")
    by_branches = pywm.check(
        case.proof, write(tmp_path, {"cut.zip": zip_of(tree(cut))}) / "cut.zip"
    )
    assert by_branches.matched and not by_branches.mark.pieces
    graphs = pywm.embed(case.source, case.ann.w, key=KEY, carrier="graphs", output=tmp_path / "g")
    by_graphs = pywm.check(case.proof, graphs.output)
    assert by_graphs.matched and by_graphs.mark.branches.evidence_bits < 20


def test_a_proof_holds_nothing_of_the_others(case):
    text = case.proof.read_text()
    others = open_mark(case.bob.w, KEY)
    secrets = [KEY.digest(use).hex()[:16] for use in ("spelling", "permutation 34", "ledger")]
    for secret in [
        "Cyril",
        "example.com",
        case.bob.w,
        others.pattern.hex()[:16],
        *others.pieces,
        *secrets,
    ]:
        assert str(secret) not in text


def test_any_change_makes_a_proof_fail(case):
    changed = list(changes(json.loads(case.proof.read_text())))
    assert len(changed) > 300
    for body in changed:
        with pytest.raises(pywm.InputError):
            parse(json.dumps(body).encode())


def test_what_the_checkpoint_fixes_cannot_be_changed_with_a_new_checksum(case):
    body = json.loads(case.proof.read_text())
    assert parse(with_checksum(body))
    for field in ("record", "pieces", "pattern", "site_key", "sites", "doubled_sites"):
        for changed in changes(body[field]):
            with pytest.raises(pywm.InputError):
                parse(with_checksum(body | {field: changed}))


def test_leaving_out_the_sites_that_differ_frames_nobody(case, tmp_path):
    bits, found = Bits(KEY), pywm.check(case.proof, case.bob.output).scan
    encoded = {
        bits.site_id(site.description): site.bit for each in found.sites.values() for site in each
    }
    pattern = bits.pattern(case.ann.w)
    differing = sorted(each for each, bit in encoded.items() if bit != bit_of(pattern, each))
    assert len(encoded) - len(differing) > 55
    body = json.loads(case.proof.read_text())
    body["left_out_sites"] = "".join(f"{each:010x}" for each in differing)
    forged = write(tmp_path, {"forged.json": with_checksum(body)}) / "forged.json"
    assert not pywm.check(forged, case.bob.output)


def test_damaged_proofs_only_ever_raise_an_input_error(case):
    data, chooser = case.proof.read_bytes(), random.Random(0)
    junk = [
        b"",
        b"[" * 5000,
        b"9" * 5000,
        b"1e999",
        b"NaN",
        b'"\\ud800"',
        b"{}",
        b"\xff",
        b"-1",
        b"null",
    ]
    for _ in range(2000):
        start = chooser.choice([at for at in chooser.sample(range(len(data)), 99) if data[at] > 32])
        damaged = data[:start] + chooser.choice(junk) + data[start + chooser.randint(1, 20) :]
        with pytest.raises(pywm.InputError):
            parse(damaged)
    with pytest.raises(pywm.InputError):
        parse(data.replace(b'"recipient"', b'"recipient": "Bob", "recipient"'))


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("kind", ["long", "wide", "most sites"])
def test_a_huge_proof_stays_within_bounds(kind, case, tmp_path):
    body = json.loads(case.proof.read_text())
    data = {
        "long": lambda: b" " * (limits.PROOF_BYTES + 1),
        "wide": lambda: b"[" + b"[]," * (limits.PROOF_BYTES // 4) + b"0]",
        "most sites": lambda: with_checksum(
            body | {"sites": random.randbytes(limits.PROOF_BYTES // 2 - 9000).hex()}
        ),
    }[kind]()
    capped("check", write(tmp_path, {"huge": data}) / "huge", case.ann.output, status=2)


def test_without_a_checkpoint_the_match_is_undated(app, place):
    (copy,) = pywm.stamp(app, ["Ann"], **place).copies
    proof = app.with_name("proof.json")
    assert (
        "undated" in cli("trace", copy.output, "--ledger", place["ledger"], "--proof", proof).stderr
    )
    done = cli("check", proof, copy.output, "--json", env={})
    assert (json.loads(done.stdout)["checkpoint"], "undated" in done.stderr) == (None, True)


def test_no_proof_is_written_for_nobody_or_over_a_ledger(case, ledger, tmp_path):
    cli("trace", case.source, "--ledger", ledger, "--proof", tmp_path / "p.json", status=1)
    assert not (tmp_path / "p.json").exists()
    cli("trace", case.ann.output, "--ledger", case.ledger, "--proof", ledger, status=2)


def test_a_proof_uses_the_earliest_checkpoint_and_the_earliest_timestamp(authority, app, place):
    ledger = place["ledger"]
    (ann,) = pywm.stamp(app, ["Ann"], **place).copies
    first = pywm.checkpoint(ledger, key=KEY)
    (bob,) = pywm.stamp(app, ["Bob"], **place).copies
    with serving(authority.reply) as url:
        second = pywm.checkpoint(ledger, key=KEY, tsa=url)
    pywm.stamp(app, ["Cy"], **place)
    assert pywm.checkpoint(ledger, key=KEY).copies == 3
    pywm.rename_recipient("Ann", "Anne", ledger=ledger)

    proof = prove(ann.output, ledger)
    undated, dated = (
        pywm.check(proof, ann.output, tsa_root=root) for root in (None, authority.root)
    )
    assert (undated.checkpoint, undated.recipient) == (first.digest, "Ann")
    assert (dated.checkpoint, dated.timestamp) == (second.digest, second.timestamp)
    assert pywm.check(prove(bob.output, ledger), bob.output).checkpoint == second.digest


@pytest.mark.parametrize(
    ("old", "leak"), [("ledger.db", "stamped.pyc"), ("ledger-2.db", "stamped-source.py.txt")]
)
def test_recipients_of_older_versions_are_dated_from_their_first_checkpoint(old, leak, tmp_path):
    ledger = shutil.copy(FROZEN / old, tmp_path / "ledger.db")
    undated = pywm.check(prove(FROZEN / leak, ledger, FROZEN_KEY), FROZEN / leak)
    assert (undated.matched, undated.checkpoint, sql(ledger, "PRAGMA user_version") < [(3,)]) == (
        True,
        None,
        True,
    )
    digest = pywm.checkpoint(ledger, key=FROZEN_KEY).digest
    dated = pywm.check(prove(FROZEN / leak, ledger, FROZEN_KEY), FROZEN / leak)
    assert (dated.matched, dated.checkpoint) == (True, digest)


@pytest.mark.parametrize("key", [KEY, OTHER_KEY], ids=["one key", "two keys"])
@pytest.mark.parametrize("own_sites", [30, 70])
def test_a_proof_leaves_out_sites_that_others_have(own_sites, key, place, tmp_path):
    project = modules("own", 1, own_sites) | modules("patched", 2, 35)
    (ann,) = pywm.stamp(write(tmp_path / "1", project), ["Ann"], as_source=["*"], **place).copies
    returned = {name: data for name, data in tree(ann.output).items() if name.startswith("patched")}
    second = place | {"ledger": tmp_path / "second.db", "key": key}
    (bob,) = pywm.stamp(
        write(tmp_path / "2", project | returned), ["Bob"], keep_source=["patched*"], **second
    ).copies
    assert pywm.verify(bob.output, ann.w, key=KEY)

    both = {
        "ledger": [place["ledger"], second["ledger"]],
        "key": [KEY, key],
        "proof": tmp_path / "proof.json",
    }
    if own_sites == 30:  # Too few are left to name her.
        found = pywm.trace(ann.output, **both)
        assert (found.finding, found.proof) == ("shared", None)
        return
    for leak in (ann.output, ann.output / "own0.py"):
        found = pywm.trace(leak, **both)
        assert found.names == ["Ann"] and pywm.check(found.proof, leak)
        assert not pywm.check(found.proof, bob.output)


def test_a_proof_leaves_out_pieces_that_others_have(place, tmp_path):
    source = write(tmp_path / "1", modules("m", 8, 5))
    (ann,) = pywm.stamp(source, ["Ann"], carrier="graphs", per_module=True, **place).copies
    returned = write(
        tmp_path / "2", {"m0.pyc": (ann.output / "m0.pyc").read_bytes(), "new.py": "x = 1"}
    )
    second = place | {"ledger": tmp_path / "second.db", "key": OTHER_KEY}
    (bob,) = pywm.stamp(returned, ["Bob"], **second).copies
    leak, ledgers = ann.output / "m1.pyc", [place["ledger"], second["ledger"]]
    proof = pywm.trace(
        leak, ledger=ledgers, key=[KEY, OTHER_KEY], proof=tmp_path / "proof.json"
    ).proof
    assert pywm.verify(bob.output, ann.w, key=KEY) and pywm.check(proof, leak)
    assert not pywm.check(proof, bob.output)


def test_no_proof_opens_an_edited_release(app, place):
    (ann,) = pywm.stamp(app, ["Ann"], **place).copies
    sql(place["ledger"], "UPDATE releases SET traits = x''")
    assert prove(ann.output, place["ledger"]) is None


def said_by_check(proof, leak, folder, status=0):
    """Return the JSON, and the two texts that an outsider may read: the output and the report."""
    done = cli("check", proof, leak, "--json", "--report", folder / "r.html", env={}, status=status)
    return json.loads(done.stdout), [done.stderr, unescape((folder / "r.html").read_text("utf-8"))]


def test_check_says_what_is_fixed_and_what_is_the_vendors_word(case, tmp_path):
    body = json.loads(case.proof.read_text())
    body |= {"left_out_sites": body["sites"][:30], "left_out_pieces": [1], "is_passed_on": True}
    changed = write(tmp_path, {"changed.json": with_checksum(body)}) / "changed.json"
    for proof, claims, left_out in [
        (case.proof, "not passed on to other recipients.", (0, 0)),
        (changed, "would show the same evidence; and that 3 sites and 1 piece must", (3, 1)),
    ]:
        found, texts = said_by_check(proof, case.ann.output, tmp_path)
        assert (found["left_out_sites"], found["left_out_pieces"]) == left_out
        for text in (*texts, " ".join(found["basis"])):
            assert "A checkpoint covers" in text and "vendor's word" in text and claims in text
            assert "timestamp is unverified" in text


@pytest.mark.parametrize("victim", ["Bob's copy", "the original"])
def test_the_control_shows_up_sites_that_were_picked_to_fit(victim, case, tmp_path):
    files = case.bob.output if victim == "Bob's copy" else case.source
    bits, honest = Bits(KEY), pywm.check(case.proof, files)
    found = [site for file in honest.scan.sites.values() for site in file]
    ids = {bits.site_id(site.description): site.bit for site in found}
    pattern = bits.pattern(case.ann.w)
    picked = OpenSites(frozenset(site for site, bit in ids.items() if bit == bit_of(pattern, site)))
    record = honest.proof.record._replace(sites_sha256=picked.sha256())
    digest = digest_of(1, record.leaf())
    checkpoints = (Inclusion(digest, 1, 0, (), b""),)
    forged = replace(honest.proof, record=record, sites=picked, checkpoints=checkpoints)
    proof = write(tmp_path, {"forged.json": as_json(forged)}) / "forged.json"

    checked = pywm.check(proof, files)
    assert checked.matched and checked.control.evidence_bits < 20
    assert checked.control == honest.control
    assert checked.control.agreeing < 0.8 * checked.control_expected
    assert pywm.check(case.proof, case.ann.output).control.evidence_bits > 100
    found, texts = said_by_check(proof, files, tmp_path)
    assert found["control"]["agreeing"] == checked.control.agreeing
    for text in texts:
        assert "assumes an honest record" in text
        assert f"{checked.control.agreeing} of {checked.control.sites} agree" in text


@pytest.mark.on_one_version
def test_check_says_how_many_sites_the_control_should_find(package, place, tmp_path):
    source = write(tmp_path, {"core.py": (package / "click/core.py").read_bytes()}) / "core.py"
    (copy,) = pywm.stamp(source, ["Ann"], **place).copies
    proof = tmp_path / "proof.json"
    pywm.trace(copy.output, ledger=place["ledger"], key=KEY, proof=proof)
    found, texts = said_by_check(proof, copy.output, tmp_path)
    control, expected = found["control"], found["control_expected"]
    unmarked = control["sites"] - found["control_marked"]
    assert unmarked > 25
    assert abs(control["agreeing"] - expected) < 3 * unmarked**0.5  # Six standard deviations.
    for text in texts:
        assert f"an untouched copy should give about {expected}," in text


@pytest.mark.on_one_version
def test_check_prints_only_ascii(case, authority):
    done = cli("check", case.proof, case.ann.output, "--tsa-root", authority.root, env={})
    assert 'the recipient "Ann"' in done.stderr
    assert (done.stdout + done.stderr).isascii()


def test_a_proof_matches_the_recipient_and_not_the_release(case, ledger, tmp_path):
    source = write(tmp_path / "tool", tree(case.source) | modules("new", 1, 60))
    place = {"ledger": ledger, "output": tmp_path / "copies", "key": KEY}
    (later,) = pywm.stamp(source, ["Ann"], version="1.1", **place).copies
    _, texts = said_by_check(prove(later.output, ledger), case.ann.output, tmp_path)
    for text in texts:
        assert (
            "not a release. It holds the record of tool 1.1" in text and "copy of tool" not in text
        )
        assert "all of it is the vendor's word" in text


def test_a_trusted_timestamp_counts_beside_an_untrusted_one(case, authority, tmp_path):
    other, proof = Authority(tmp_path / "other"), parse(case.proof.read_bytes())
    (trusted,) = proof.checkpoints
    query = other.openssl("ts", "-query", "-cert", "-sha256", "-digest", trusted.digest)
    both = replace(proof, checkpoints=(trusted._replace(token=other.reply(query)), trusted))
    path = write(tmp_path, {"both.json": as_json(both)}) / "both.json"
    checked = pywm.check(path, case.ann.output, tsa_root=authority.root)
    assert checked.timestamp == case.checkpoint.timestamp
    assert pywm.check(path, case.ann.output, tsa_root=other.root).timestamp


@pytest.mark.parametrize("name", ["Example Time Authority", "Another Authority"])
def test_a_proof_has_the_trusted_timestamp_that_came_later(name, case, ledger, tmp_path):
    trusted = Authority(tmp_path / "trusted", name)
    with serving(trusted.reply) as url:
        later = pywm.checkpoint(ledger, key=KEY, tsa=url)
    checked = pywm.check(prove(case.ann.output, ledger), case.ann.output, tsa_root=trusted.root)
    assert (checked.timestamp, checked.authority) == (later.timestamp, name)


def test_trace_says_which_name_went_into_the_proof(case, ledger, tmp_path):
    sql(ledger, "DELETE FROM checkpoints")
    for table in ("ledger", "recipients", "copies"):
        sql(ledger, f"UPDATE {table} SET tag = NULL")
    sql(ledger, "UPDATE copies SET made_for = 'Innocent' WHERE recipient = 'Ann'")
    said = cli("trace", case.ann.output, "--ledger", ledger, "--proof", tmp_path / "p.json").stderr
    name = pywm.check(tmp_path / "p.json", case.ann.output).recipient
    assert f"the proof for {name}, an unauthenticated name" in said


@pytest.mark.slow
def test_a_proof_takes_the_record_of_the_form_that_leaked(package, place, tmp_path):
    """Ann has one version as bytecode and as source. The two copies mark different sites."""
    source = write(tmp_path / "app", {"core.py": (package / "click/core.py").read_bytes()})
    pywm.stamp(source, ["Ann"], **place)
    place |= {"output": tmp_path / "as-source"}
    (copy,) = pywm.stamp(source, ["Ann"], as_source=["*"], **place).copies
    leak = copy.output / "core.py"
    pywm.trace(leak, ledger=place["ledger"], key=KEY, proof=tmp_path / "proof.json")
    checked = pywm.check(tmp_path / "proof.json", leak)
    assert checked.proof.record.form == "source"
    assert checked.mark.branches.agreeing == checked.mark.branches.sites > 43
