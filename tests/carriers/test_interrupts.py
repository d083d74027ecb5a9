"""Wherever a function can be interrupted, its marked copy reaches the same handlers."""

import sys

import pytest

from pywm.carriers.branches.bits import Bits, bit_of
from pywm.carriers.branches.jumps_back import JumpsBack
from pywm.cpython import interrupts, pyc
from tests.helpers import generated, jumps
from tests.helpers.support import KEY, PYTHONS, run, write
from tests.helpers.swapping import encoder_of, sites_of, swapped_text

LOOPS = 70
LOOP = """
        for item in o.items:
            if o.ready:
                o.last = item
                if o.verbose: o.show(item)
            else:
                o.idle = item
"""
HEAD = "def f(log, o) -> None:\n    log(o.first is None)\n"
LOCKED = f"{HEAD}    with o.lock:{LOOP}"
CLEANED = f"{HEAD}    try:{LOOP}    finally:\n        o.close()\n"
NESTED = f"""{HEAD}
    for item in o.items:
        if o.ready:
            if o.sound:
                o.last.item
            else:
                raise KeyError(o.why)
"""
ENDLESS = f"""{HEAD}
    with o.lock:
        if o.ready:
            o.last.item
        else:
            with o.file:
                while True:
                    o.poll
        if o.verbose:
            o.show(o.last)
        o.close(o.file)
"""
"""3.12 mishandles this as it is written, and would not once it is swapped."""
FAULTY = {(3, 11): NESTED, (3, 13): LOCKED, (3, 14): LOCKED}.get(sys.version_info[:2])
"""What this Python would mishandle once it is swapped."""

both_ways = pytest.mark.parametrize("as_source", [False, True], ids=["bytecode", "source"])


@pytest.fixture
def careless(monkeypatch):
    """Have the rules for choices overlook jumps back."""
    monkeypatch.setattr(JumpsBack, "allow", lambda *_: True)


@both_ways
@pytest.mark.parametrize("source", [LOCKED, CLEANED, NESTED], ids=["with", "finally", "nested"])
def test_the_end_of_a_loop_keeps_its_handler_and_line(source, as_source):
    for seed in range(20):
        assert generated.compare(seed, as_source=as_source, source=source) > 0


@pytest.mark.parametrize("rules", ["careful", "careless"])
def test_a_fault_of_the_original_is_kept_too(rules, request):
    if rules == "careless":
        request.getfixturevalue("careless")
    encoder = encoder_of(f"{ENDLESS}def g(o):\n    return o.a is None, o.b\n")
    before, after = encoder.swap([]), encoder.swap(encoder.switches)
    assert after.code != before.code
    for (_, old), (_, new) in zip(pyc.walk(before.code), pyc.walk(after.code), strict=True):
        assert jumps.faults(new) == jumps.faults(old)
    # Without the rule, the check after compiling has to leave the whole function as it is.
    assert bool(after.notes) == (rules == "careless" and interrupts.HANDLERS_JUMP_BACK)


@pytest.mark.slow
@both_ways
def test_generated_loops_are_interrupted_as_before(as_source):
    swapped = sum(generated.compare_loop(seed, as_source=as_source) for seed in range(LOOPS))
    assert swapped > LOOPS


@pytest.mark.skipif(not FAULTY, reason="this Python handles these loops well")
@pytest.mark.usefixtures("careless")
def test_generated_loops_show_the_fault_when_nothing_prevents_it(monkeypatch):
    monkeypatch.setattr(interrupts, "faults", lambda _: None)
    with pytest.raises(AssertionError):
        for seed in range(LOOPS):
            generated.compare_loop(seed)


@pytest.mark.skipif(not FAULTY, reason="this Python handles these loops well")
@pytest.mark.usefixtures("careless")
def test_both_checks_see_the_fault_when_nothing_prevents_it(monkeypatch):
    monkeypatch.setattr(interrupts, "faults", lambda _: None)
    encoder = encoder_of(FAULTY, as_source=True)
    assert list(jumps.made_worse(encoder.swap([]).code, encoder.swap(encoder.switches).code))
    with pytest.raises(AssertionError):
        for seed in range(20):
            generated.compare(seed, as_source=True, source=FAULTY)


@pytest.mark.skipif(not FAULTY, reason="this Python handles these loops well")
@pytest.mark.usefixtures("careless")
def test_a_function_that_must_stay_costs_no_other_its_mark():
    encoder = encoder_of(f"{FAULTY}def g(o):\n    return o.a is None, o.b\n", as_source=True)
    variant = encoder.swap(encoder.switches)
    assert variant.text.decode() == f"{FAULTY}def g(o):\n    return None is o.a, o.b\n"
    (note,) = variant.notes
    assert "f (line 1)" in note
    (set_id,) = variant.set_ids
    assert variant.fixed == sites_of(variant.code) - {(set_id, True)} != sites_of(variant.code)


@both_ways
def test_the_sites_reported_are_those_that_read_back(as_source):
    for seed in range(60):
        encoder = encoder_of(generated.Writer(seed).function(), as_source=as_source)
        pattern = Bits(KEY).pattern(seed)
        variant = encoder.encode(pattern)
        as_set = {(each, bit_of(pattern, each)) for each in variant.set_ids}
        assert as_set | variant.fixed == sites_of(variant.code), seed


@pytest.fixture(scope="module")
def generated_source(tmp_path_factory):
    before = {f"m{seed}.py": generated.Writer(seed).function() for seed in range(300)}
    before |= {f"loop{seed}.py": generated.LoopWriter(seed).function() for seed in range(300)}
    after = {name: swapped_text(text) for name, text in before.items()}
    assert sum(after[name] != text.encode() for name, text in before.items()) > 350
    return [write(tmp_path_factory.mktemp("source"), files) for files in (before, after)]


@pytest.mark.slow
@pytest.mark.parametrize("interpreter", PYTHONS, ids=range(len(PYTHONS)))
@pytest.mark.on_one_version
def test_marked_source_is_no_worse_when_compiled_by(interpreter, generated_source):
    done = run(interpreter, "-I", jumps.__file__, *generated_source)
    assert done.stdout + done.stderr == ""


def test_pywm_counts_the_faults_that_dis_shows():
    total = 0
    for seed in range(300):
        module = pyc.compile_source(generated.Writer(seed).function().encode(), "m.py", 0)
        for _, code in pyc.walk(module):
            assert interrupts.faults(code) == jumps.faults(code), seed
            total += jumps.faults(code).total()
    assert total or not FAULTY
