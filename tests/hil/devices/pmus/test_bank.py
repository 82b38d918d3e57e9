import cmath
import itertools
import math
import statistics
from types import SimpleNamespace

import pytest

from akooc import bench
from akooc._files.errors import InputError
from firmware_bridge.c37118.envelope import Command
from firmware_bridge.pmu.health import why_unusable
from hil.devices.pmus.settings import Quirk
from hil.run.runner import prepare
from tests.hil.devices.pmus.rig import AMPS, EPOCH, HZ, LAG_RAD, VOLTS, Got, Rig, fault, four_bus

CURRENT = cmath.rect(AMPS, -LAG_RAD)
ENCODINGS = ["float-polar", "float-rectangular", "integer-polar", "integer-rectangular"]
A = cmath.rect(1, math.tau / 3)


def assert_true_values(frames, volts=VOLTS[0]):
    assert frames
    for got in frames:
        assert got["V1"] == pytest.approx(volts, abs=0.04)
        assert got["I1"] == pytest.approx(CURRENT, abs=0.02)
        assert got.data.frequency_hz == pytest.approx(HZ, abs=0.001)


def test_a_client_can_switch_every_stream_on_before_the_plants_time_moves():
    rig = Rig(fault("link-delay", start_s=0), fault("link-disconnect", target="DER2", start_s=0))
    assert not rig.bank.connected
    assert rig.connect().bank.connected


def test_frames_are_stamped_at_the_windows_centre_and_meet_the_p_class_latency():
    rig = Rig()
    frames = rig.lockstep()
    assert [got.stamp_s for got in frames] == pytest.approx([number / 60 for number in range(1, 59)], abs=1e-6)
    assert all(got.at - got.stamp_s == pytest.approx(1 / 60 + 0.005, abs=1e-6) for got in frames)
    for frames, volts in zip(rig.got, VOLTS, strict=True):
        assert_true_values(frames, volts)


def test_the_default_noise_is_the_papers():
    frames = Rig(noise=0.0056, concentrator=True).lockstep(15)
    for name, true in (("V1", VOLTS[-1]), ("I1", CURRENT)):
        assert statistics.pstdev([abs(got[name] / true) for got in frames], 1) == pytest.approx(0.0056, rel=0.08)
        assert statistics.pstdev([cmath.phase(got[name] / true) for got in frames], 0) == pytest.approx(
            0.0056, rel=0.08
        )
    assert statistics.pstdev([got.data.frequency_hz for got in frames], HZ) == pytest.approx(0.0378, rel=0.08)


def test_the_noise_depends_on_the_seed_and_not_on_when_a_client_comes_or_on_other_faults():
    def last(rig):
        return rig.lockstep()[-1].data

    late = Rig(fault("pmu-noise"), noise=0.01, seed=3)
    for _ in range(40):
        late.step()
    assert last(Rig(noise=0.01, seed=3)) == last(late) != last(Rig(noise=0.01, seed=4))


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_three_phases_come_in_order_in_every_encoding(encoding):
    got = Rig(phases=3, encoding=encoding).lockstep(0.2)[-1]
    assert [got["VA"], got["VB"], got["VC"]] == pytest.approx([277, 277 * A * A, 277 * A], abs=0.04)
    assert [got["IA"], got["IB"], got["IC"]] == pytest.approx([CURRENT, CURRENT * A * A, CURRENT * A], abs=0.02)


def test_streams_run_at_mixed_rates_beside_a_concentrator():
    own = {"DER1": {"concentrator": False, "frames_per_s": 120}, "DER2": {"concentrator": False, "frames_per_s": 0.5}}
    rig = Rig(concentrator=True, frames_per_s=10, der=own)
    rig.lockstep(4.05)
    assert [len(frames) for frames in rig.got] == [482, 2, 40]
    assert_true_values([Got(got.at, got.frame, 0) for got in rig.got[2]], VOLTS[2])
    assert [each["pmu"] for each in rig.bank.measurements().values()] == ["DER1", "DER2", *["concentrator"] * 2]


@pytest.mark.parametrize("transport", ["tcp", "udp", "udp-spontaneous", "serial"])
@pytest.mark.parametrize("quirk", Quirk)
def test_no_quirk_changes_what_the_controller_reads(quirk, transport):
    encoding = "integer-polar" if quirk is Quirk.CFG3_ONLY else "float-polar"
    quirks = [quirk, Quirk.CFG3_ONLY] if quirk is Quirk.CFG3_FRAGMENTS else [quirk]
    rig = Rig(quirks=quirks, transport=transport, encoding=encoding, concentrator=True, frames_per_s=20)
    frames = [got for got in rig.lockstep(1.6) if 1.12 < got.stamp_s < 1.52]
    assert len(frames) == 8
    assert_true_values(frames, VOLTS[-1])
    assert frames[-1].data.synchronised == (quirk is not Quirk.CLOCK_FAILED)


@pytest.mark.parametrize(
    "quirk", [quirk for quirk in Quirk if quirk is not Quirk.RARE_CONFIGURATION]
)  # it begins at 5 s
def test_every_quirk_shows_on_the_wire(quirk):
    def wire(quirks):
        rig, seen = Rig(quirks=quirks).connect(), []
        rig.sources[0].tap = seen.append
        stream = rig.bank.streams[0]
        stream.attach(idle := SimpleNamespace(send=seen.append, streaming=False, asked_for_data=False, reset=None))
        rig.lockstep(0.3)
        return seen, idle.streaming, [stream.framer.answer(command) for command in Command]

    assert wire([quirk]) != wire([])


@pytest.mark.parametrize("concentrator", [False, True])
@pytest.mark.parametrize("ratio", [1.02, 1e300])
def test_the_quick_way_to_a_plain_frame_gives_the_codecs_bytes(concentrator, ratio):
    wiring = {"voltage_ratio": ratio, "current_shift_deg": 3}
    rig = Rig(noise=0.01, wiring=wiring, concentrator=concentrator, clock_offset_s=0.7, time_base=0xFFFFFF)
    framer, truth = rig.bank.streams[0].framer, [(277j, 12 - 16j, 59.8), (0j, 0j, 0.0)] * 2
    for number in range(0, 600, 7):
        values = [station.read(number, number / 60, truth, (5,)) for station in framer.stations]
        assert framer.data(number, truth, (5,))[0] == framer.codec.encode(EPOCH, 0.7 + number / 60, values)


def test_a_dead_input_has_a_good_stat_and_is_unusable():
    for got in (
        Got(0, Rig(quirks=["dead-station"]).lockstep(0.1)[-1].frame, 0),
        Rig(wiring={"dead_input": True}).lockstep(0.1)[-1],
    ):
        assert (got.data.stat, got.data.frequency_hz) == (0, pytest.approx(65.536))
        assert why_unusable(got.config, got.data) == "dead input"


def test_a_leap_second_repeats_a_soc():
    stamps = [got.stamp_s for got in Rig(leap_second_at_s=0.5, frames_per_s=2).lockstep(2.1)]
    assert stamps == [0.5, 0.0, 0.5, 1.0]


def test_a_wrong_clock_shifts_the_stamps_and_claims_sync():
    got = Rig(clock_offset_s=-3600.25, time_base=0xFFFFFF).lockstep(0.05)[0]
    assert (got.stamp_s, got.data.synchronised) == (pytest.approx(1 / 60 - 3600.25, abs=1e-6), True)


@pytest.mark.parametrize(
    ("wiring", "channel", "expected"),
    [
        ({"measures": "DER3"}, "VA", VOLTS[2]),
        ({"voltage_ratio": 0.25}, "VA", 277 / 4),
        ({"current_ratio": 2}, "IA", 2 * CURRENT),
        ({"reversed_current": True}, "IA", -CURRENT),
        ({"swapped_phases": "voltage"}, "VB", 277 * A),
        ({"swapped_phases": "voltage"}, "IB", CURRENT * A * A),
        ({"swapped_phases": "both"}, "IB", CURRENT * A),
        ({"current_shift_deg": 120}, "IB", CURRENT),
        ({"voltage_shift_deg": 30}, "VA", cmath.rect(277, math.pi / 6)),
    ],
)
def test_wiring_mistakes_reach_the_wire_of_one_pmu_only(wiring, channel, expected):
    rig = Rig(phases=3, der={"DER1": {"wiring": wiring}})
    assert rig.lockstep(0.1)[-1][channel] == pytest.approx(expected, abs=0.01)
    assert rig.got[1][-1]["VA"] == pytest.approx(VOLTS[1], abs=0.01)


def test_digital_channels_follow_the_grid_tie_and_breakers_with_names_too_long_for_cfg2():
    breakers = tuple(f"breaker of feeder number {number}" for number in range(20))
    rig = Rig(spec=SimpleNamespace(**dict(four_bus()) | {"names": four_bus().names, "breakers": breakers}))

    def zeros(got):
        bits = (word >> bit & 1 for word, bit in itertools.product(got.data.digitals, range(16)))
        return [name for name, bit in zip(got.config.digital_names, bits, strict=True) if name and not bit]

    assert zeros(rig.lockstep(0.1)[-1]) == []
    rig.plant.grid_tied, rig.plant.open = True, {breakers[17]}
    assert zeros(rig.lockstep(0.2)[-1]) == ["ISLANDED", breakers[17]]


def test_a_serial_line_adds_its_wire_time():
    got = Rig(transport="serial", baud=38400).lockstep(0.5)[-1]
    assert got.at - got.stamp_s == pytest.approx(1 / 60 + 0.005 + 44 * 10 / 38400, abs=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"der": {"der2": {}}}, "pmus.der.der2: the plant has no such DER; did you mean 'DER2'"),
        ({"wiring": {"measures": "PV"}}, "pmus.wiring.measures: the plant has no DER 'PV'"),
        ({"concentrator": True, "der": {"DER1": {"frames_per_s": 10}}}, "DER1.frames_per_s: the concentrator sets"),
        ({"transport": "serial", "baud": 19200}, "44 bytes × 10 bits × 60 frames/s = 26400 bit/s"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        prepare(bench.scenario(plant="four-bus", duration_s=1, pmus=settings), None, None, 0)
