import math
import time
from contextlib import closing
from dataclasses import replace

import pytest

from akooc._files.builtin import builtin_files
from akooc._files.errors import InputError, LinkError
from firmware_bridge.modbus.addresses import RegisterBit
from firmware_bridge.modbus.bus import Buses
from firmware_bridge.modbus.device import load_device
from firmware_bridge.modbus.inverters import Setpoint
from firmware_bridge.modbus.links import Links
from firmware_bridge.modbus.probe import WrongDevice, probe
from firmware_bridge.modbus.profile import load_profile
from tests.firmware_bridge.modbus.peers import closed_port, inverter, pymodbus_server

Q = 'q = { address = 2, type = "int32", unit = "var" }'
PLAIN = f'format = 1\nreversion.time_s = 1\nsetpoint.p = {{ address = 0, type = "int32", unit = "W" }}\nsetpoint.{Q}\n'


@pytest.fixture
def profile(tmp_path):
    def save(text):
        (tmp_path / "vendor.toml").write_text(text)
        return str(tmp_path / "vendor.toml")

    return save


def written(profile_path, setpoint, registers=None, count=1):
    """The writes that a stock pymodbus server gets until `count` setpoints have gone through."""
    with (
        pymodbus_server(dict.fromkeys(range(20), 0) | (registers or {})) as (url, writes),
        closing(Links(Buses([inverter(url, profile=profile_path, timeout_s=5)], [], 0.06))) as inverters,
    ):
        deadline = time.monotonic() + 10
        while inverters.status(now := time.monotonic())[0].writes < count and now < deadline:
            inverters.offer([setpoint], now)
            inverters.sleep(0.01)
    return writes


@pytest.mark.parametrize("name", builtin_files("profiles"))
def test_every_built_in_profile_loads_and_reverts_soon_if_it_reverts(name):
    device = load_device(inverter(profile=name), 0.06)
    assert device.reversion_s <= 2 or device.profile.silence != "revert"


@pytest.mark.parametrize(
    ("earlier", "silence", "timer"),
    [("", "revert", True), ("reverts = false", "hold", False), ("reversion.latches = true", "trip", True)],
)
def test_the_released_keys_for_silence_mean_the_same(profile, earlier, silence, timer):
    text = PLAIN if timer else PLAIN.replace("reversion.time_s = 1\n", "")
    old, new = (load_profile(profile(text + key)) for key in (earlier, f'silence = "{silence}"'))
    assert old.model_dump() == new.model_dump()
    assert old.silence == silence


@pytest.mark.parametrize(
    ("top", "p", "words"),
    [
        ("", 'p = { address = 0, type = "int32", unit = "W" }', (0, 20_000)),
        ('word_order = "low-first"', 'p = { address = 0, type = "int32", unit = "W" }', (20_000, 0)),
        ("", 'p = { address = 0, type = "int16", unit = "kW", scale = 0.1 }', (200,)),
        ("", 'p = { address = 0, type = "int16", unit = "kW", invert = true }', (0xFFEC,)),
        ("", 'p = { address = 0, type = "int16", unit = "%", scale = 0.01 }', (4000,)),
        ("", 'p = { address = 0, type = "int16", unit = "W", scale_factor = 9 }', (200,)),
        ("", 'p = { address = 0, type = "float32", unit = "kW" }', (0x41A0, 0)),
        # 10 kW above its own setpoint is a fifth of the 0.5 Hz droop.
        ("", 'frequency = { address = 0, type = "uint16", unit = "Hz", scale = 0.001 }', (50_100,)),
        ("", 'frequency = { address = 0, type = "int16", unit = "Hz", scale = 1e-4, deviation = true }', (1000,)),
    ],
)
def test_20_kw_reaches_the_wire_as_the_profile_says(profile, top, p, words):
    path = profile(f"format = 1\nreverts = false\n{top}\n[setpoint]\n{p}\n{Q}")
    function, address, values = written(path, Setpoint(20_000, 0), {9: 2})[0]
    assert (function, address, values[: len(words)]) == (16, 0, words)


@pytest.mark.parametrize(
    ("voltage", "word"),
    [('unit = "V"', 40_400), ('unit = "%"', 10_100), ('unit = "V", line_to_neutral = true', 23_325)],
)
def test_10_kvar_is_4_volts_more(profile, voltage, word):
    text = PLAIN.replace(Q, f'voltage = {{ address = 2, type = "uint16", scale = 0.01, {voltage} }}')
    assert written(profile(text), Setpoint(0, 10_000))[0] == (16, 0, (0, 0, word))


def test_a_vendor_map_gets_its_start_up_writes_in_order_with_function_6(profile):
    text = """
        format = 1
        address_base = 40001
        write_function = 6
        setpoint.p = { address = 40001, type = "int16", unit = "kW" }
        setpoint.q = { address = 40002, type = "int16", unit = "kvar" }
        startup = [{ address = 40004, value = 1, after_setpoint = true }, { address = 40005, value = 7 }]
        heartbeat = { address = 40006, values = [0x55AA] }
        reversion = { time_s = 3, timer = { address = 40007, scale = 0.1 } }
    """
    expected = [(6, 30), (4, 7), (0, 20), (1, 5), (3, 1), (5, 0x55AA)]
    assert written(profile(text), Setpoint(20_000, 5000))[:6] == [(6, address, (word,)) for address, word in expected]


def test_a_sequence_number_just_before_the_setpoints_is_written_last_and_budgeted_as_a_request_of_its_own(profile):
    path = profile(
        PLAIN.replace("address = 2", "address = 3").replace("address = 0", "address = 1") + "sequence.address = 0"
    )
    assert written(path, Setpoint(20_000, 5000))[:2] == [(16, 1, (0, 20_000, 0, 5000)), (16, 0, (1,))]
    with pytest.raises(InputError, match="D1 setpoint: 44 bytes in 2 requests"):
        Buses(on_one_line(9600, 1, profile=path), [], 0.06)


def test_a_setpoint_that_is_not_finite_is_never_sent(profile):
    buses = Buses([inverter(profile=profile(PLAIN))], [], 0.06)
    (bus,) = buses.buses
    while exchange := bus.next_exchange(0.0):
        bus.finish((0,) * exchange.request.size, 0.0)
    for bad in (Setpoint(math.nan, 0), Setpoint(0, math.inf)):
        buses.offer([bad], 0.01)
        assert bus.next_exchange(0.01) is None
    buses.offer([Setpoint(1, 2)], 0.02)
    assert bus.next_exchange(0.02).request.values == (0, 1, 0, 2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('unit = "W"', 'unit = "W", flash = true', r"setpoint\.p\.flash: the cycle refuses"),
        ("format = 1", "format = 1\nheartbeat = { address = 9, interval_s = 0.2, flash = true }", r"heartbeat\.flash"),
        ("format = 1", "format = 1\nheartbeat = { address = 9 }", "at most half of reversion"),
        ("format = 1", "format = 1\naddress_base = 1", "check address_base"),
        ("format = 1", "format = 1\nword_ordre = 'low-first'", "word_order"),
        ("format = 1", "format = 1\nsunspec = {}", "setpoint: a SunSpec device's registers are discovered"),
        ("address = 2", "address = 1", r"register 1 is also written as setpoint\.p"),
        ("reversion.time_s = 1", "", 'accept that with silence = "hold"'),
        ("reversion.time_s = 1", 'silence = "trip"', "reversion: give the time"),
        ("format = 1", 'format = 1\nsilence = "hold"', "reversion: a device that holds"),
        ("format = 1", 'format = 1\nsilence = "revert"\nreversion.latches = true', "contradicts"),
        ('unit = "W"', 'unit = "W", table = "input"', "input registers cannot be written"),
        ('unit = "var"', 'unit = "kW"', r"setpoint\.q\.unit"),
        (f"setpoint.{Q}", "", "one of q and voltage"),
    ],
)
def test_a_bad_profile_names_its_file_and_key(profile, old, new, message):
    with pytest.raises(InputError, match=rf"vendor\.toml: .*{message}"):
        load_profile(profile(PLAIN.replace(old, new)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_profile_from_a_windows_editor_is_the_same(tmp_path, encoding):
    path = tmp_path / "saved.toml"
    path.write_bytes((PLAIN + "# ±100 %\n").replace("\n", "\r\n").encode(encoding))
    assert load_profile(str(path)).setpoint.q.address == 2


def test_an_int16_in_watts_is_refused_for_a_larger_inverter(profile):
    with pytest.raises(InputError, match=r"der\[A\].*rating of 50 kVA: its int16 at register 0 ends at 32\.77 kW"):
        load_device(inverter(profile=profile(PLAIN.replace("int32", "int16", 1))), 0.06)


@pytest.mark.parametrize(("axis", "key"), [(0, "p_min_kw"), (1, "q_min_kvar")])
def test_an_unsigned_setpoint_is_refused_unless_the_site_never_asks_for_less_than_zero(profile, axis, key):
    parts = PLAIN.split('"int32"')
    path = profile('"int32"'.join(parts[: axis + 1]) + '"uint16"' + '"int32"'.join(parts[axis + 1 :]))
    assert load_device(inverter(profile=path), 0.06)
    with pytest.raises(InputError, match=f"reaches down to {key} = -20: its uint16 at register . ends at 0 k"):
        load_device(replace(inverter(profile=path), lowest=Setpoint(-20_000, -20_000)), 0.06)


def test_a_long_period_stretches_a_timer_or_is_refused(profile):
    assert load_device(inverter(), 2.0).reversion_s == 6
    assert load_device(inverter(profile="sunspec", reversion_s=2.5), 0.06).reversion_s == 3
    with pytest.raises(InputError, match="reverts after 1 s, which must be at least twice the 2 s"):
        load_device(inverter(profile=profile(PLAIN)), 2.0)
    with pytest.raises(InputError, match="cannot be set to 100"):
        load_device(inverter(reversion_s=100), 0.06)


def on_one_line(baud, count=4, **settings):
    url = f"serial:///dev/no-such-port?baud={baud}&parity=E"
    return [inverter(url, f"D{unit}", unit=unit, **settings) for unit in range(1, count + 1)]


def test_a_bus_that_cannot_carry_its_traffic_is_refused_with_the_arithmetic(profile):
    with pytest.raises(InputError) as refused:
        Buses(on_one_line(19200, profile=profile(PLAIN)), [], 0.06)
    message = str(refused.value)
    assert "serial:///dev/no-such-port cannot carry its traffic at 19200 baud" in message
    assert "D4 setpoint: 25 bytes in 1 request = 23.3 ms every 60 ms = 39 %" in message
    assert "That is 164 % of the line" in message  # 4 × 23.3 / 60, and 4 × 21 ms of reads a second


def test_a_faster_line_a_longer_period_or_a_slower_pace_fits():
    assert 0.25 < Buses(on_one_line(115200), [], 0.06).buses[0].units[0].poll_s < 0.35
    assert Buses(on_one_line(19200), [], 0.2).buses
    assert Buses(on_one_line(19200, min_interval_s=0.2), [], 0.06).buses
    with pytest.raises(InputError, match="in 2 requests"):
        Buses(on_one_line(115200, profile="sunspec"), [], 0.06)


@pytest.mark.parametrize(
    ("inverters", "message"),
    [
        ([inverter(), inverter(name="B")], r"der\[B\].inverter: unit 1 at tcp://127.0.0.1:502 is also der\[A\]"),
        ([*on_one_line(115200, 1), *on_one_line(9600, 2)[1:]], "other line settings"),
        ([inverter("serial:///dev/no-such-port?baud=115200", unit=0)], "broadcast"),
    ],
)
def test_devices_that_clash_are_refused(inverters, message):
    with pytest.raises(InputError, match=message):
        Buses(inverters, [], 0.06)


def test_a_bit_is_read_from_a_device_that_is_no_inverter():
    with pymodbus_server({7: 0b100}, unit=9) as (url, writes):
        bits = [RegisterBit(url=url, unit=9, address=a, bit=bit, timeout_s=5) for a, bit in ((8, 0), (7, 2), (7, 1))]
        with closing(Links(Buses([], bits, 0.06))) as inverters:
            deadline = time.monotonic() + 10
            while (found := inverters.bits(now := time.monotonic()))[1] is None and now < deadline:
                inverters.sleep(0.01)
    assert found == (None, True, False)
    assert not writes


def test_a_probe_tells_a_wrong_map_from_an_absent_device():
    wrong = pytest.raises(WrongDevice, match="not the device that the profile describes: register 0 holds 0")
    with pymodbus_server(dict.fromkeys(range(200), 0)) as (url, _), wrong:
        probe(inverter(url))
    with closed_port() as url, pytest.raises(LinkError, match="Connection refused"):
        probe(inverter(url))
