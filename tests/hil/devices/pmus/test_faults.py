import cmath
import itertools
import math
import statistics

import pytest

from hil import faults
from tests.hil.devices.pmus.rig import AMPS, HZ, LAG_RAD, VOLTS, Got, Rig, fault

KINDS = [name for name, kind in faults.KINDS.items() if kind.where in ("pmu", "link")]
CURRENT = cmath.rect(AMPS, -LAG_RAD)
LATENCY_S = 1 / 60 + 0.005
NOMINAL_V, RATED_A = 480 / math.sqrt(3), 45_000 / (480 * math.sqrt(3))


def during(kind, until_s=0.6, **keys):
    frames = Rig(fault(kind, duration_s=until_s - 0.2, **keys)).lockstep(until_s + 0.3)
    return [got for got in frames if 0.201 < got.stamp_s < until_s - 0.02]


def seen(frames):
    """What was read, apart from the epoch."""
    first = frames[0].stamp_s
    return [(round(60 * (got.stamp_s - first)), repr(got.data), got.config) for got in frames]


@pytest.mark.parametrize("kind", KINDS)
def test_a_fault_changes_its_target_only_and_only_while_it_lasts(kind):
    clean, faulty = Rig(noise=0.001), Rig(fault(kind), noise=0.001)
    before, after = clean.lockstep(1.5), faulty.lockstep(1.5)
    assert (seen(after), [got.at for got in after]) != (seen(before), [got.at for got in before])
    assert seen(after)[:9] == seen(before)[:9]
    assert seen(after)[-20:] == seen(before)[-20:]
    assert seen(faulty.got[1]) == seen(clean.got[1])


@pytest.mark.parametrize("kind", KINDS)
def test_a_fault_plays_alike_in_lockstep_and_through_sockets(kind):
    def rig():
        return Rig(fault(kind, start_s=0.1, duration_s=0.2), noise=0.001, seed=5, concentrator=True)

    in_memory, on_the_wire = seen(rig().lockstep(0.6)), seen(rig().through_links(0.6))
    if kind == "link-disconnect":  # a real connection may take a frame or two longer to come back
        in_memory, on_the_wire = (frames[:4] + frames[-4:] for frames in (in_memory, on_the_wire))
    assert on_the_wire == in_memory


def test_a_faults_draws_follow_the_seed_and_ignore_the_other_faults():
    def lost(*others, seed):
        return [got.stamp_s for got in Rig(*others, fault("link-loss"), seed=seed).lockstep()]

    assert lost(seed=1) == lost(fault("pmu-spikes"), fault("link-jitter", target="DER2"), seed=1) != lost(seed=2)


@pytest.mark.parametrize(
    ("kind", "keys", "voltage", "current", "hz"),
    [
        ("pmu-bias", {}, 277 + 0.1 * NOMINAL_V, CURRENT, HZ),
        ("pmu-bias", {"frequency_hz": 0.5}, 277, CURRENT, HZ + 0.5),
        ("pmu-bias", {"current_pu": -0.1}, 277, cmath.rect(AMPS - 0.1 * RATED_A, -LAG_RAD), HZ),
        ("pmu-gain", {"current_gain": 0.96}, 277, 0.96 * CURRENT, HZ),
        ("pmu-gain", {"voltage_gain": 1.1}, 304.7, CURRENT, HZ),
        ("pmu-phase-jump", {"angle_deg": 90}, 277j, 1j * CURRENT, HZ),
        ("pmu-reversed-current", {}, 277, -CURRENT, HZ),
        ("pmu-reconfigure", {}, 277, CURRENT, HZ),
    ],
)
def test_a_steady_fault_has_the_size_that_it_states(kind, keys, voltage, current, hz):
    frames = during(kind, **keys)
    assert len(frames) >= 21
    for got in frames:
        assert (got["V1"], got["I1"], got.data.frequency_hz) == pytest.approx((voltage, current, hz), abs=0.002)
        assert got.data.data_valid and got.data.synchronised


def test_a_dropout_is_silence_from_a_pmu_and_absent_data_from_a_concentrator():
    assert during("pmu-dropout") == []
    frame = Rig(fault("pmu-dropout"), concentrator=True, encoding="integer-polar").lockstep(0.4)[-1].frame
    assert (frame.stations[0].data_valid, cmath.isnan(frame.stations[0].phasors[0])) == (False, True)
    assert Got(0, frame, 1)["V1"] == pytest.approx(VOLTS[1], abs=0.04)


def test_frozen_values_repeat_under_new_stamps():
    frames = during("pmu-frozen")
    assert (len({got.data for got in frames}), len({got.stamp_s for got in frames})) == (1, len(frames))


def test_noise_and_spikes_have_their_stated_statistics():
    assert statistics.pstdev([abs(got["V1"]) / 277 for got in during("pmu-noise", 8)], 1) == pytest.approx(
        0.03, rel=0.1
    )
    errors = [round(got.data.frequency_hz - HZ, 3) for got in during("pmu-spikes", 8)]
    assert set(errors) == {-3, 0, 3}
    assert errors.count(0) / len(errors) == pytest.approx(0.9, abs=0.04)


def test_nan_keeps_a_good_stat_and_an_invalid_stat_keeps_plausible_values():
    got = during("pmu-nan", channel="current")[0]
    assert (got.data.stat, cmath.isnan(got["I1"]), got["V1"]) == (0, True, pytest.approx(277, abs=0.01))
    got = during("pmu-invalid")[0]
    assert (got.data.data_valid, got.data.frequency_hz) == (False, pytest.approx(HZ + 0.5))


@pytest.mark.parametrize(
    ("kind", "keys", "synchronised"),
    [("pmu-sync-drift", {}, True), ("pmu-sync-drift", {"flagged": True}, False), ("pmu-sync-lost", {}, False)],
)
def test_a_clock_that_is_46_microseconds_off_turns_the_angle_by_a_degree(kind, keys, synchronised):
    got = next(got for got in during(kind, drift_us_per_s=463, **keys) if got.stamp_s > 0.299)
    assert math.degrees(cmath.phase(got["V1"])) == pytest.approx(-1, abs=0.001)
    assert got.data.synchronised == synchronised


@pytest.mark.parametrize("transport", ["tcp", "udp", "udp-spontaneous", "serial"])
@pytest.mark.parametrize("trouble", ["link-duplicate", "link-delay", "link-jitter", "link-loss", "link-reorder"])
def test_no_frame_is_misread_across_a_reconfiguration(transport, trouble):
    changes = [fault("pmu-reconfigure", start_s=start_s, duration_s=0.31) for start_s in (0.3, 0.9, 1.5, 2.1)]
    rig = Rig(
        *changes, fault(trouble, duration_s=None), transport=transport, encoding="integer-polar", concentrator=True
    )
    frames = [Got(got.at, got.frame, 0) for got in rig.lockstep(3.5)]
    assert {got.config.phasors[0].name for got in frames} == {"V1", "I1"}
    assert [got.stamp_s for got in frames if abs(got["V1"] - 277) > 0.1] == []


def test_an_unflagged_reconfiguration_is_misread():
    assert abs(during("pmu-reconfigure", flagged=False)[0]["V1"]) < 30


def test_delay_and_jitter_keep_the_order():
    assert all(got.at - got.stamp_s == pytest.approx(LATENCY_S + 0.1, abs=1e-6) for got in during("link-delay"))
    frames = during("link-jitter", 4, jitter_s=0.05)
    extra = [got.at - got.stamp_s - LATENCY_S for got in frames]
    assert -1e-6 < min(extra) < 0.005 < 0.045 < max(extra) < 0.05
    assert [got.stamp_s for got in frames] == sorted(got.stamp_s for got in frames)


@pytest.mark.parametrize(("kind", "share"), [("link-loss", 0.7), ("link-corrupt", 0.7), ("link-duplicate", 1.3)])
def test_frames_go_missing_or_double_at_the_stated_rate_and_none_is_misread(kind, share):
    frames = during(kind, 8.2, probability=0.3)
    assert len(frames) / 480 == pytest.approx(share, abs=0.06)
    assert all(got["V1"] == pytest.approx(277, abs=0.01) for got in frames)


def test_reordering_loses_nothing():
    stamps = [got.stamp_s for got in during("link-reorder", 2.2)]
    assert len(set(stamps)) == 118
    assert sum(a > b for a, b in itertools.pairwise(stamps)) > 10


@pytest.mark.parametrize("transport", ["tcp", "udp", "udp-spontaneous", "serial"])
def test_data_is_back_within_a_second_of_a_long_outage(transport):
    rig = Rig(fault("link-disconnect", duration_s=5), transport=transport)
    assert rig.lockstep(5)[-1].stamp_s < 0.2
    assert rig.sources[0].problem.startswith(transport[:3])
    assert rig.lockstep(6.2)[-1].stamp_s > 6.1
    assert rig.sources[0].problem is None


def test_a_spontaneous_stream_that_warns_of_a_change_between_rare_configurations_loses_no_frame():
    frames = Rig(transport="udp-spontaneous", quirks=["rare-configuration"], frames_per_s=10, noise=0.0056).lockstep(67)
    assert [round(10 * got.stamp_s) for got in frames[-650:]] == list(range(20, 670))
    assert sum(got.data.stat == 0x0400 for got in frames) == 600
