"""The built-in meter profiles against a stock pymodbus server. Registers are laid out by hand, from the sources."""

import math
import struct
import time
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from akooc._files.builtin import builtin_files
from akooc._files.errors import InputError, LinkError
from firmware_bridge.modbus.addresses import RegisterBit
from firmware_bridge.modbus.bus import Buses
from firmware_bridge.modbus.links import Links
from firmware_bridge.modbus.messages import Failure, converse
from firmware_bridge.modbus.meter_probe import identify_meter, probe_meter
from firmware_bridge.modbus.meter_profile import load_meter_profile
from firmware_bridge.modbus.meter_session import MeterSession
from firmware_bridge.modbus.meters import MeterSettings
from firmware_bridge.modbus.probe import WrongDevice
from tests.firmware_bridge.modbus.peers import closed_port, inverter, pymodbus_server

ROOT_3 = math.sqrt(3)
LINE_V = 231 * ROOT_3  # each device has 231 V to neutral, 49.9 Hz, 42 kW and -7 kvar


def laid(first, last, *values, fill=0):
    """Each value is an address, a struct code and a number. A code that ends in "~" has its low word first."""
    registers = dict.fromkeys(range(first, last + 1), fill)
    for address, code, value in values:
        data = struct.pack(">" + code.rstrip("~"), value)
        words = struct.unpack(f">{len(data) // 2}H", data)
        registers.update(enumerate(words[::-1] if code.endswith("~") else words, address))
    return registers


def floats(first, last, values):
    return laid(first, last, *((address, "f", value) for address, value in values.items()))


def sunspec(model, length, *values, fill):
    head = laid(40000, 40069, (40000, "4s", b"SunS"), (40002, "H", 1), (40003, "H", 66))
    body = [(0, "H", model), (1, "H", length), *values, (length + 2, "H", 0xFFFF), (length + 3, "H", 0)]
    return head | laid(40070, 40073 + length, *((40070 + at, code, value) for at, code, value in body), fill=fill)


INTEGERS = [(7, "h", 2310), (15, "h", -1), (16, "h", 4990), (17, "h", -2), (18, "h", 4200), (22, "h", 1)]
INTEGERS += [(28, "h", -7000), (32, "h", 0)]
FLOATS = [(10, "f", 231), (18, "f", LINE_V), (26, "f", 49.9), (28, "f", 42e3), (44, "f", -7e3)]
GAVAZZI = [
    (0, "i~", 2310),
    (36, "i~", 2310),
    (38, "i~", 4001),
    (40, "i~", 420_000),
    (44, "i~", -70_000),
    (51, "h", 499),
]
ABB = [(0x5B00, "I", 2310), (0x5B14, "i", 4_200_000), (0x5B1C, "i", -700_000), (0x5B2C, "H", 4990)]
DEIF = laid(500, 530, (504, "h", 231), (507, "h", 4990), (519, "h", 42), (523, "h", -7))
DEIF |= laid(770, 775, (770, "12s", b"AGC150GEN"))
DEEP_SEA = laid(768, 769, (768, "H", 1)) | laid(1024, 1040, (1030, "H", 1497), (1031, "H", 499), (1032, "I", 2310))
DEEP_SEA |= laid(1536, 1553, (1536, "i", 42_000), (1552, "i", -7000))
COMAP = {1020: 42, 1036: 499, 1037: 231, 1298: 8} | laid(1307, 1322, (1307, "32s", b"InteliLite4-AMF25"))

# By profile: the holding registers, the other tables by function, and the steps in Hz, V and VA.
DEVICES = {
    "janitza-umg": (
        floats(19000, 19051, {19000: 231, 19006: LINE_V, 19026: 42e3, 19042: -7e3, 19050: 49.9}),
        {},
        (0, 0, 0),
    ),
    "eastron-sdm630": ({}, {4: floats(0, 207, {0: 231, 52: 42e3, 60: -7e3, 70: 49.9, 206: LINE_V})}, (0, 0, 0)),
    "carlo-gavazzi-em340": ({}, {4: laid(0, 51, *GAVAZZI)}, (0.1, 0.1, 0.1)),
    "abb-b23": (laid(0x5B00, 0x5B2C, *ABB), {}, (0.01, 0.1 * ROOT_3, 0.01)),
    "siemens-pac": (floats(1, 68, {1: 231, 55: 49.9, 65: 42e3, 67: -7e3}), {}, (0, 0, 0)),
    "accuenergy-acuvim-ii": (
        floats(0x4000, 0x402B, {0x4000: 49.9, 0x4008: 231, 0x4010: LINE_V, 0x4022: 42e3, 0x402A: -7e3}),
        {},
        (0, 0, 0),
    ),
    "schneider-iem3000": (floats(3027, 3110, {3027: 231, 3035: 231, 3059: 42, 3067: -7, 3109: 49.9}), {}, (0, 0, 0)),
    "sunspec-meter": (sunspec(203, 105, *INTEGERS, (11, "h", 4001), fill=0x8000), {}, (0.01, 0.1, 10)),
    "deif-agc-150": ({}, {4: DEIF, 2: [True, False, False, True] + [False] * 12}, (0.01, ROOT_3, 1000)),
    "deep-sea-gencomm": (DEEP_SEA, {}, (0.1, 0.1 * ROOT_3, 1)),
    "comap-template": (COMAP, {}, (0.1, ROOT_3, 1000)),
}


def meter(profile, url="tcp://127.0.0.1", **keys):
    return MeterSettings(**{"name": "M", "url": url, "profile": profile} | keys)


def read(profile, holding, tables=None, **keys):
    with pymodbus_server(holding, tables=tables or {}) as (url, _):
        return probe_meter(meter(profile, url, **keys)).readings


def values(readings):
    return readings.p_w, readings.q_var, readings.frequency_hz, readings.voltage_v


@pytest.mark.parametrize("name", builtin_files("meters"))
def test_each_profile_alone_fits_its_device_and_reads_it_without_a_write(name):
    holding, tables, steps = DEVICES[name]
    with pymodbus_server(holding, tables=tables) as (url, writes):
        (found,) = identify_meter(url)
    q_var = math.nan if name == "comap-template" else -7e3
    assert (found.name, writes, found.readings.running) == (name, [], True)
    assert values(found.readings) == pytest.approx((42e3, q_var, 49.9, LINE_V), rel=1e-4, nan_ok=True)
    resolution = found.readings.resolution
    assert (resolution.step_hz, resolution.step_v, resolution.step_va) == pytest.approx(steps)
    assert found.profile.source and not found.profile.tried


@pytest.mark.parametrize(
    ("registers", "volts"),
    [
        (sunspec(213, 124, *FLOATS, fill=0x7FC0), LINE_V),
        (sunspec(203, 105, *INTEGERS, fill=0x8000), LINE_V),
        (sunspec(202, 105, *INTEGERS, fill=0x8000), 462),
        (sunspec(201, 105, *INTEGERS, (11, "h", 0), fill=0x8000), 231),
    ],
    ids=["floats", "only to neutral", "split phase", "one phase"],
)
def test_sunspec_meter_models(registers, volts):
    assert values(read("sunspec-meter", registers)) == pytest.approx((42e3, -7e3, 49.9, volts))


@pytest.mark.parametrize(
    ("name", "change", "absent"),
    [
        ("abb-b23", laid(0, -1, (0x5B14, "i", 0x7FFFFFFF), (0x5B2C, "H", 0xFFFF)), [0, 2]),
        ("deep-sea-gencomm", laid(0, -1, (1031, "H", 0xFFF8), (1552, "i", 0x7FFFFFFA)), [1, 2]),
        ("deep-sea-gencomm", laid(0, -1, (1031, "H", 0xFFF7), (1536, "i", -1)), []),
        ("comap-template", {1037: 0x8000}, [1, 3]),
        ("janitza-umg", floats(0, -1, {19026: math.inf}), [0]),
    ],
)
def test_no_value_is_absent(name, change, absent):
    assert [i for i, x in enumerate(values(read(name, DEVICES[name][0] | change))) if math.isnan(x)] == absent


def test_the_site_corrects_ratios_sign_and_refresh():
    own = read("abb-b23", DEVICES["abb-b23"][0], voltage_ratio=100, current_ratio=2, reverse_current=True, refresh_s=3)
    assert values(own) == pytest.approx((-8.4e6, 1.4e6, 49.9, 100 * LINE_V))
    assert (own.resolution.refresh_s, own.resolution.step_va) == (3, pytest.approx(2))


def test_a_wrong_or_absent_device_is_named():
    with pytest.raises(WrongDevice, match="register 768 holds 2 and not 1"):
        read("deep-sea-gencomm", DEEP_SEA | {768: 2})
    with pytest.raises(WrongDevice, match="none of SunSpec's meter models"):
        read("sunspec-meter", sunspec(160, 48, fill=0))
    with closed_port() as url, pytest.raises(LinkError, match="cannot connect"):
        identify_meter(url)


def test_a_stopped_genset_is_known_by_its_signature():
    with pymodbus_server(DEEP_SEA | dict.fromkeys(range(1030, 1034), 0), tables={}) as (url, _):
        (found,) = identify_meter(url)
    assert (found.name, found.live, found.readings.running) == ("deep-sea-gencomm", False, False)


def edited(tmp_path, old, new, name="janitza-umg"):
    (tmp_path / "mine.toml").write_text(builtin_files("meters")[name].read_text().replace(old, new))
    return str(tmp_path / "mine.toml")


def test_no_read_is_longer_than_the_device_gives(tmp_path):
    reads, profile = [], edited(tmp_path, "read_gap = 18", "read_gap = 100\nlargest_read = 25")
    with pymodbus_server(DEVICES["janitza-umg"][0], reads=reads) as (url, _):
        probe_meter(meter(profile, url))
    assert reads == [(3, 19006, 22), (3, 19042, 10)]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('unit = "W"', 'unit = "%"', "readings.p: a meter has no rating"),
        ("frequency = {", "#", "readings.frequency: missing"),
        ("19050", "419051", "on the wire"),
        ("read_gap = 18", "running = { address = 3 }", 'for kind = "genset"'),
        ("read_gap = 18", "signature = [{ address = 3 }]", "one of value and text"),
        ("format = 1", "format = 2", "upgrade akooc"),
    ],
)
def test_a_mistake_in_a_profile_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load_meter_profile(edited(tmp_path, old, new))


@given(st.sampled_from(list(DEVICES)), st.randoms(use_true_random=True))
def test_any_registers_give_numbers_or_a_refusal(name, dice):
    session = MeterSession(meter(name))
    try:
        converse(session.poll(), lambda r: tuple(dice.choice((0, 1, 0x7F80, 0x8000, 0xFFFF)) for _ in range(r.size)))
    except Failure as failure:
        assert failure.kind == "refused"
    else:
        assert not any(map(math.isinf, values(session.readings)))


def test_bits_of_every_table_are_polled_beside_a_meter():
    tables = {1: [False] * 9 + [True] + [False] * 6, 2: [False, True] + [False] * 14, 4: {7: 0b100}}
    wanted = [
        ({"table": "coil", "address": 9}, True),
        ({"table": "coil", "address": 8}, False),
        ({"table": "discrete", "address": 1}, True),
        ({"table": "input", "address": 7, "bit": 2}, True),
        ({"address": 769, "bit": 2}, False),
        ({"address": 1030, "values": [0]}, None),  # an error code says nothing of the engine
        ({"address": 5}, None),
    ]
    with pymodbus_server(DEEP_SEA | {1030: 0xFFFC}, tables=tables) as (url, writes):
        bits = [RegisterBit(url=url, **keys) for keys, _ in wanted]
        with closing(Links(Buses([], bits, 0.06, [meter("deep-sea-gencomm", url, timeout_s=5)]))) as links:
            deadline = time.monotonic() + 20
            while links.meter_status(time.monotonic())[0].problem and time.monotonic() < deadline:
                links.sleep(0.01)
            ((status,), states) = links.meter_status(time.monotonic()), links.bits(-1.0)
    assert (list(states), status.readings.p_w, writes) == ([state for _, state in wanted], 42e3, [])


def test_meters_count_in_a_lines_budget_and_have_units_of_their_own():
    url = "serial:///dev/absent?baud=9600"
    meters = [meter("janitza-umg", url, unit=unit) for unit in range(2, 10)]
    # A poll is 8 + 97 bytes of 10 bits, two pauses of 3.5 bytes and a turnaround of 5 ms.
    assert Buses([], [], 0.06, meters[:3]).meters[0].poll_s == pytest.approx(3 * (112 / 960 + 0.005) / 0.9)
    with pytest.raises(InputError, match="readings: 840 bytes in 8 requests"):
        Buses([], [], 0.06, meters)
    with pytest.raises(InputError, match="is also an inverter"):
        Buses([inverter(url, unit=2)], [], 0.5, meters[:1])
