"""`splice` adds instructions, and every other instruction keeps its handler and its position."""

import dis

import pytest

from pywm.cpython import code_facts
from pywm.cpython.assemble import Constants, can_splice, op, splice

NOP = op("NOP")


def guarded(text):
    number = None
    try:
        try:
            number = int(text)
        finally:
            text = None
    except ValueError:
        number = -1
    return number


CODE = guarded.__code__
STARTS = [instruction.offset // 2 for instruction in dis.get_instructions(CODE)]


def spliced(start, end, new, code=CODE, stack=0, traced=True):
    return splice(code, (start, end), new, Constants(code.co_consts), stack=stack, traced=traced)


def handler_of_each_unit(code):
    handlers = [None] * (len(code.co_code) // 2)
    for entry in dis._parse_exception_table(code):
        for unit in range(entry.start // 2, entry.end // 2):
            handlers[unit] = entry
    return handlers


def test_every_instruction_keeps_its_handler():
    before = handler_of_each_unit(CODE)
    for start in STARTS[1:]:
        expected = [
            entry and (entry.target + 6 * (entry.target >= 2 * start), entry.depth, entry.lasti)
            for entry in before
        ]
        # The new instructions have a handler only where they stand in the middle of its range.
        expected[start:start] = [
            expected[start] if before[start - 1] == before[start] else None
        ] * 3
        after = handler_of_each_unit(spliced(start, start, NOP * 3))
        assert [each and (each.target, each.depth, each.lasti) for each in after] == expected


@pytest.mark.parametrize("traced", [True, False])
def test_every_instruction_keeps_its_position(traced):
    for start in STARTS[1:]:
        expected = list(CODE.co_positions())
        line = expected[start][0] if traced else None
        expected[start:start] = [(line, line, None, None)] * 3
        assert list(spliced(start, start, NOP * 3, traced=traced).co_positions()) == expected


def test_new_instructions_take_the_first_line_of_a_long_expression():
    code = compile("x = 1\ny = [\n]", "", "exec")
    (start,) = [each.offset // 2 for each in dis.get_instructions(code) if "LIST" in each.opname]
    assert list(spliced(start, start, NOP, code).co_positions())[start] == (2, 2, None, None)


def test_lines_stay_right_where_no_instruction_before_has_one():
    code = (lambda cell: lambda: cell).__code__
    before = list(code.co_positions())
    assert before[0][0] is None
    assert list(spliced(1, 1, NOP, code).co_positions())[2:] == before[1:]


def test_an_instruction_can_be_replaced():
    code = compile("x = 'old'\ny = 2", "", "exec")
    start = code_facts.entry_offset(code)
    constants = Constants(code.co_consts)
    new = constants.load(7) + constants.load("new") + op("BUILD_TUPLE", 2)
    result = splice(code, (start, start + 1), new, constants, stack=1, traced=True)
    names = {}
    exec(result, names)
    assert (names["x"], names["y"]) == ((7, "new"), 2)
    assert result.co_stacksize == code.co_stacksize + 1
    assert list(result.co_positions())[start + 2 :] == list(code.co_positions())[start:]


def test_nothing_goes_before_the_first_instruction_or_after_the_last():
    end = len(CODE.co_code) // 2
    assert spliced(0, 0, NOP) is None
    assert spliced(end, end, NOP) is None


def test_only_code_with_a_line_table_can_be_spliced():
    assert can_splice(CODE)
    assert not can_splice(CODE.replace(co_linetable=b""))


def test_a_constant_is_never_taken_for_an_equal_one_of_another_type():
    code = compile("x = 'old'", "", "exec")
    start = code_facts.entry_offset(code)
    table = (*code.co_consts, True, 1000.0, 2000)
    values = [1, 1000, 2000, 1000, 0, 255, 256, -1, False, 2000.0]
    constants = Constants(table)
    new = b"".join(map(constants.load, values)) + op("BUILD_TUPLE", len(values))
    result = splice(code, (start, start + 1), new, constants, stack=len(values), traced=True)
    names = {}
    exec(result, names)
    assert repr(names["x"]) == repr(tuple(values))
    assert repr(result.co_consts[: len(table)]) == repr(table)
    added = [repr(value) for value in result.co_consts[len(table) :]]
    assert (added.count("1000"), added.count("2000")) == (1, 0)


def test_a_line_table_that_would_be_garbled_is_refused():
    """CPython reads columns of over 127 in the one-line form, but it never writes them."""
    code = compile("x = 1\n" * 100, "", "exec")
    one_line_entry = bytes([0x80 | 10 << 3, 136, 136])
    foreign = code.replace(co_linetable=one_line_entry * (len(code.co_code) // 2))
    assert set(foreign.co_positions()) == {(1, 1, 136, 136)}
    assert not can_splice(foreign)
