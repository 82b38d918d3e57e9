import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.client import ModbusTcpClient

from firmware_bridge.modbus.messages import Request
from firmware_bridge.modbus.points import INPUT, Flag, Point, Text, first_address, plan_reads, plan_writes

words = st.integers(0, 0xFFFF) | st.sampled_from([0, 0x7F80, 0x7FC0, 0x7FFF, 0x8000, 0xFF80, 0xFFFF])
types = st.sampled_from(["int16", "uint16", "int32", "uint32", "float32"])
points = st.builds(
    Point, st.just(0), types, st.sampled_from([1.0, -0.01, 1e3]), st.just(0.0), st.none() | st.just(2), st.booleans()
)


@pytest.mark.parametrize(
    ("point", "registers", "value"),
    [
        (Point(0, "int16"), [0xFF38], -200),
        (Point(0, "uint16", scale=0.01), [5998], 59.98),
        (Point(0, "int32"), [0xFFFE, 0x7960], -100_000),
        (Point(0, "int32", low_word_first=True), [0x86A0, 0x0001], 100_000),
        (Point(0, "float32"), [0x4270, 0x0000], 60.0),
        (Point(0, "float32", low_word_first=True), [0x0000, 0xC2C8], -100.0),
        (Point(0, "int16", scale_factor=1), [8650, 0xFFFF], 865.0),
        (Point(0, "int16", scale_factor=1), [45, 3], 45_000),
    ],
)
def test_known_registers_decode_and_encode(point, registers, value):
    registers = dict(enumerate(registers))
    assert point.decode(registers) == pytest.approx(value)
    assert point.encode(value, registers) == tuple(registers[i] for i in range(point.size))


@pytest.mark.parametrize(
    ("kind", "registers"),
    [
        ("int16", [0x8000]),
        ("uint16", [0xFFFF]),
        ("int32", [0x8000, 0]),
        ("uint32", [0xFFFF, 0xFFFF]),
        ("float32", [0xFFFF, 0xFFFF]),
        ("float32", [0x7F80, 0]),
    ],
)
def test_not_implemented_never_becomes_a_number(kind, registers):
    assert math.isnan(Point(0, kind).decode(dict(enumerate(registers))))


def test_a_missing_scale_factor_makes_the_value_absent():
    assert math.isnan(Point(0, "int16", scale_factor=1).decode({0: 5, 1: 0x8000}))


def test_an_int16_in_watts_saturates_and_does_not_wrap():
    assert Point(0, "int16").encode(40_000, {}) == (32767,)
    assert Point(0, "int16").encode(-40_000, {}) == (0x8001,)
    assert Point(0, "uint16").encode(-1, {}) == (0,)


@given(points, st.tuples(words, words, words))
def test_arbitrary_registers_decode_to_a_finite_number_or_nan_and_encode_back(point, content):
    registers = dict(enumerate(content))
    value = point.decode(registers)
    assert not math.isinf(value)
    if not math.isnan(value) and value != 0:
        assert point.encode(value, registers) == content[: point.size]


@given(types, st.booleans(), st.tuples(words, words))
def test_pymodbus_reads_the_same_numbers(kind, low_first, content):
    point = Point(0, kind, low_word_first=low_first)
    theirs = ModbusTcpClient.convert_from_registers(
        list(content[: point.size]), ModbusTcpClient.DATATYPE[kind.upper()], "little" if low_first else "big"
    )
    ours = point.decode(dict(enumerate(content)))
    assert ours == theirs or not math.isfinite(theirs) or theirs in (-(2**15), 2**16 - 1, -(2**31), 2**32 - 1)


@given(points, st.floats(allow_nan=False))
def test_any_value_encodes_to_the_nearest_that_fits(point, value):
    registers = {2: 0xFFFE}
    point.store(value, registers)
    low, high = point.span(registers)
    expected = min(max(value, low), high)
    assert point.decode(registers) == pytest.approx(expected, rel=1e-6, abs=abs(point.step(registers)) / 1.99)


@given(st.lists(words, min_size=1, max_size=32))
def test_arbitrary_registers_give_printable_text_and_a_flag(content):
    registers = dict(enumerate(content))
    assert Text(0, len(content)).decode(registers).isprintable()
    assert Flag(Point(0), bit=15).decode(registers) == (content[0] >= 0x8000)


@given(st.sets(st.integers(0, 200) | st.integers(INPUT // 2 - 5, INPUT // 2 + 5), min_size=1), st.integers(0, 123))
def test_reads_cover_every_point_whole_and_fit_a_request(places, gap):
    wanted = [Point(2 * place, "int32") for place in places]
    reads = plan_reads(wanted, gap)
    spans = [range(first_address(read), first_address(read) + read.size) for read in reads]
    assert all(read.size <= 125 and read.address + read.size <= 0x10000 for read in reads)
    assert all(any(p.address in span and p.address + 1 in span for span in spans) for p in wanted)
    assert gap > 1 or sum(map(len, spans)) == 2 * len(wanted)


def test_neighbouring_values_go_in_one_write_unless_the_device_wants_function_6():
    values = [(10, (1,)), (11, (2,)), (20, (3, 4))]
    assert plan_writes(values, 16) == [Request(16, 10, 2, (1, 2)), Request(16, 20, 2, (3, 4))]
    assert plan_writes(values, 6) == [Request(6, 10, 1, (1,)), Request(6, 11, 1, (2,)), Request(16, 20, 2, (3, 4))]
