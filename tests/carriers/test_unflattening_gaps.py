"""A search is complete only if every dispatcher was followed to its end."""

import pytest

import pywm
from pywm.cpython import pyc
from pywm.watermark import rewrites
from pywm.watermark.rewrites import passes
from tests.helpers.support import KEY, SAMPLES, mark

CASES = 80


def dispatcher(tested):
    """Return a loop over many cases, with a counter that never lets a state come round again."""
    lines = ["def run(data):", "    state = count = 0", "    while True:", "        item = data()"]
    for case in range(CASES):
        lines += [
            f"        if {tested} == {case}:",
            "            count += 1",
            f"            state = {(case + 1) % CASES} if data() else {case * 7 % CASES}",
        ]
        if case % 10 == 0:
            lines += ["            if count < 0:", "                return count"]
        lines += ["            continue"]
    return pyc.compile_source("\n".join(lines).encode(), "app.py", 0)


def search(code, folder):
    path = folder / "suspect.pyc"
    path.write_bytes(pyc.dump(code))
    return pywm.extract(path, key=KEY)


def test_a_dispatcher_with_too_many_states_is_named(tmp_path):
    found = search(dispatcher("state"), tmp_path)
    assert not found.scan.complete
    (gap,) = found.scan.unreadable
    assert gap.location.endswith("suspect.pyc")
    assert gap.reason.startswith("in run: flattened") and "undo the flattening" in gap.reason


def test_a_long_loop_over_data_with_a_counter_is_no_dispatcher(tmp_path):
    assert search(dispatcher("item"), tmp_path).scan.complete


@pytest.mark.parametrize("flattener", [passes.flatten_with_local, passes.flatten_with_stack])
def test_a_dispatcher_that_was_followed_leaves_no_gap(flattener, tmp_path):
    code = rewrites.apply([flattener], mark(SAMPLES / "calculator.py", tmp_path))
    found = search(code, tmp_path)
    assert found.values == [20] and found.scan.complete
