"""The core on scripted inputs. The `faults` suite tests it in closed loop."""

import cmath
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from edge.cycle.controller import Controller
from edge.laws.protocol import Proposal
from edge.site.events import Mode
from edge.site.orders import NO_ORDERS, give
from firmware_bridge.modbus.inverters import InverterStatus, Readings, Setpoint
from tests.edge.sites import der_table, inputs, make_site, sample, status


class Constant:
    def __init__(self, p=0.4, q=0.1):
        self.p, self.q = p, q

    def reset(self, observation):
        pass

    def step(self, observation):
        return Proposal(np.full(4, self.p), np.full(4, self.q))


def play(script=inputs, until_s=3.0, law=None, site=None):
    """One second of steady inputs, which is enough to reach control, and then the script."""
    core = Controller(site or make_site(), law or Constant())
    times = [0.06 * i for i in range(round(until_s / 0.06))]
    return [core.step(inputs(time_s) if time_s < 1 else script(time_s)) for time_s in times]


def raised(cycles):
    return {(event.name.value, event.der) for cycle in cycles for event in cycle.raised}


def with_third(**keys):
    return lambda t: inputs(t, [sample(t), sample(t), sample(t, **keys), sample(t)])


def test_power_is_three_times_voltage_by_conjugate_current():
    lagging = with_third(current_a=cmath.rect(50, -math.pi / 6))
    observation = play(lagging)[-1].observation
    assert 100 * observation.p[2] == pytest.approx(30.0, abs=0.01)  # √3 × 400 V × 50 A × cos 30°
    assert 100 * observation.q[2] == pytest.approx(17.32, abs=0.01)


@pytest.mark.parametrize("synchronised", [True, False])
def test_frequency_is_followed_through_the_wrap_of_the_angle(synchronised):
    cycles = play(lambda t: inputs(t, [sample(t, hz=47.0, synchronised=synchronised)] * 4))
    for cycle in cycles[20:]:
        assert cycle.observation.angle_step / cycle.observation.elapsed_s == pytest.approx(-3 * math.tau, abs=1e-3)


def test_a_load_step_is_believed_in_its_first_cycle():
    cycles = play(lambda t: inputs(t, [sample(t, 0.96, 70 + 30j)] * 3 + [sample(t, 0.88, 95 + 40j)]), until_s=1.1)
    assert cycles[-1].observation.measured.all()
    assert cycles[-1].observation.voltage[3] == pytest.approx(0.88, abs=1e-4)


def test_one_pmus_jump_is_replaced_and_marked_as_not_measured():
    cycle = play(with_third(voltage_pu=1.2), until_s=1.1)[-1]
    assert cycle.observation.voltage[2] == pytest.approx(1.0, abs=1e-4)
    assert cycle.observation.measured.tolist() == [True, True, False, True]


@pytest.mark.parametrize(
    ("keys", "event"),
    [
        ({"valid": False}, "pmu-invalid"),
        ({"frequency_hz": math.nan}, "pmu-invalid"),
        ({"voltage_v": 0j, "frequency_hz": 65.536}, "pmu-range"),
        ({"voltage_v": 231 + 0j}, "pmu-frozen"),
        ({"voltage_pu": 1.12}, "pmu-disagrees"),
        ({"time_s": -1}, "pmu-missing"),
    ],
)
def test_a_bad_pmu_is_named_and_control_goes_on_without_it(keys, event):
    def script(t):
        return inputs(t, [sample(t), sample(t), sample(**{"time_s": t} | keys), sample(t)])

    cycles = play(script)
    assert (event, "C") in raised(cycles)
    assert cycles[-1].mode is Mode.DEGRADED
    assert not cycles[-1].observation.measured[2]


@pytest.mark.parametrize("mix", ["mean", "random"])
def test_a_missing_pmu_is_a_mix_of_its_neighbours_with_its_inverters_power(mix):
    def script(t):
        samples = [sample(t, 0.97), sample(t, 1.0), None, sample(t, 1.02)]
        return inputs(t, samples, [status(t, readings=False)] * 2 + [status(t, 41 + 9j), status(t, readings=False)])

    site = make_site(["A", "B", der_table("C", neighbours=["B", "D"]), "D"], safety={"missing_pmu": mix})
    observations = [cycle.observation for cycle in play(script, site=site)[20:]]
    voltages = [observation.voltage[2] for observation in observations]
    assert 1.0 <= min(voltages) <= max(voltages) <= 1.0201
    assert (np.ptp(voltages) > 0.01) == (mix == "random")
    assert observations[-1].p[2] == pytest.approx(0.41)


def test_without_pmu_or_readings_the_power_comes_from_the_droop_law():
    observation = play(lambda t: inputs(t, [sample(t, hz=49.9)] * 3 + [None]))[-1].observation
    assert observation.p[3] == pytest.approx(observation.p_set[3] + 0.1 / 2, abs=1e-3)  # the droop is 2 Hz a rating


def test_data_that_arrives_steadily_but_late_is_stale():
    cycles = play(lambda t: inputs(t, [sample(max(t - 0.6, 0.96), arrived_at=t)] * 4))
    assert cycles[-1].mode is Mode.FALLBACK


def test_a_leap_second_does_not_interrupt_control():
    cycles = play(lambda t: inputs(t, [sample(t - 1, arrived_at=t)] * 4))
    assert {cycle.mode for cycle in cycles[10:]} == {Mode.CONTROL}


def test_stale_data_repeats_the_last_setpoint_then_ramps_to_droop_alone_and_stops_writing():
    cycles = play(lambda t: inputs(t, [sample(0.96)] * 4), until_s=4, law=Constant(0.5))
    held = {cycle.setpoints[0] for cycle in cycles[16:] if cycle.mode is not Mode.FALLBACK}
    ramp = [cycle.setpoints[0].p_w for cycle in cycles if cycle.mode is Mode.FALLBACK and cycle.sent]
    assert held == {Setpoint(50_000, 10_000)}
    assert ramp[-1] == 0
    assert max(abs(np.diff([50_000, *ramp]))) <= 3001  # half the rating a second
    assert not cycles[-1].sent


@pytest.mark.parametrize("bad", [math.nan, math.inf, "not a number"])
def test_a_law_that_fails_never_reaches_an_inverter(bad):
    law = Constant()

    def script(t):
        law.p = bad
        return inputs(t)

    cycles = play(script, law=law)
    assert ("law-failed", "") in raised(cycles)
    assert all(0 <= setpoint.p_w <= 40_000 for cycle in cycles for setpoint in cycle.setpoints if setpoint)
    assert cycles[-1].mode is Mode.FALLBACK


@pytest.mark.parametrize("read_back", [True, False])
def test_control_starts_from_the_setpoint_in_force(read_back):
    core = Controller(make_site(), Constant(0.9))
    inverter = InverterStatus(online=True, setpoint=Setpoint(20_000, 10_000) if read_back else None)
    cycles = [core.step(inputs(t, [sample(t, hz=49.6)] * 4, [inverter] * 4)) for t in np.arange(0, 1, 0.06)]
    first = next(cycle.setpoints[0] for cycle in cycles if cycle.sent)
    assert first.p_w == pytest.approx(20_000 + 3000, abs=200)  # 40 kW at 0.4 Hz low, and one step of the ramp


def test_shadow_mode_computes_and_sends_nothing():
    cycles = play(site=make_site(control={"mode": "shadow"}), law=Constant(0.7))
    assert cycles[-1].setpoints[0] == pytest.approx(Setpoint(70_000, 10_000))
    assert not any(cycle.sent for cycle in cycles)


def test_breaker_status_splits_a_ring_only_when_both_breakers_are_open():
    ders = [der_table(name, zone="east" if name in "AB" else "west") for name in "ABCD"]
    breakers = [{"name": name, "zones": ["east", "west"], "digital": {"channel": name}} for name in ("CB1", "CB2")]
    core = Controller(make_site(ders, breaker=breakers), Constant())
    states = [(True, True), (False, True), (False, False), (False, None), (True, False)]
    labels = [core.step(inputs(0.06 * i, signals=state)).observation.island.tolist() for i, state in enumerate(states)]
    assert labels == [[0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 1, 1], [0, 0, 1, 1], [0, 0, 0, 0]]


ANY = st.floats(width=32)
GARBAGE = st.tuples(
    st.integers(0, 3),
    st.fixed_dictionaries(
        {},
        optional={
            "voltage_v": st.builds(complex, ANY, ANY),
            "current_a": st.builds(complex, ANY, ANY),
            "frequency_hz": ANY,
            "time_s": st.floats(0, 2**32),
            "synchronised": st.booleans(),
        },
    ),
    st.builds(Readings, st.just(1.0), ANY, ANY, ANY, ANY, st.booleans()),
    st.builds(Setpoint, ANY, ANY),
    st.booleans(),
)

SILENT = Readings(1.0, 0.0, 0.0, 0.0, 0.0, True), Setpoint(0.0, 0.0), False
SHORTED = 0, {"voltage_v": 0j, "current_a": 145j}, *SILENT


@example([(0, {}, *SILENT)] * 9 + [(0, {"voltage_v": 1j, "current_a": complex(0, -math.inf)}, *SILENT), SHORTED])
@given(st.lists(GARBAGE, min_size=1, max_size=12))
def test_no_input_gives_a_setpoint_that_is_not_finite_or_is_above_the_rating(garbage):
    core = Controller(make_site(control={"mode": "control", "start_after_s": 0.0}))
    for step in range(25):
        time_s = 0.06 * step
        index, keys, readings, setpoint, online = garbage[step % len(garbage)]
        samples, inverters = [sample(time_s)] * 4, [status(time_s)] * 4
        samples[index] = replace(samples[index], **keys)
        inverters[index] = InverterStatus(online, None, setpoint, readings=readings)
        cycle = core.step(inputs(time_s, samples, inverters))
        for sent in filter(None, cycle.setpoints):
            assert math.hypot(sent.p_w, sent.q_var) <= 100_000.001
        assert cycle.observation is None or np.isfinite(cycle.observation.model.settled).all()


def test_a_read_back_beyond_the_rating_is_not_sent_again_in_a_hold():
    core = Controller(make_site(control={"mode": "control", "start_after_s": 0.0}))
    for step in range(14):
        time_s, samples = 0.06 * step, [sample(0.06 * min(step, 9))] * 4
        inverters = [status(time_s)] * 4
        if step > 9:
            inverters[0] = InverterStatus(False, "no reply", Setpoint(150_000.0, 0.0), written_at=0.5)
        sent = core.step(inputs(time_s, samples, inverters)).setpoints[0]
    assert sent and math.hypot(sent.p_w, sent.q_var) == pytest.approx(100_000)


def test_a_stall_shorter_than_a_long_period_is_still_a_stall():
    site = make_site(control={"mode": "control", "law": "tracking", "period_s": 1.0})
    cycles = play(lambda t: replace(inputs(t), late_s=0.5), until_s=1.1, site=site)
    assert "cycle-stalled" in {event.name for event in cycles[-1].events}


@pytest.mark.parametrize("behind_s", [0.2, 0.4, 37.0])
def test_pmus_that_return_with_their_clocks_behind_are_used_again(behind_s):
    def script(t):
        if t < 44:
            return inputs(t, [sample(0.96)] * 4)
        return inputs(t, [replace(sample(t), time_s=sample(t).time_s - behind_s)] * 4)

    assert play(script, until_s=47.5)[-1].mode is Mode.CONTROL


def test_frames_that_all_come_seconds_late_are_never_used():
    def script(t):
        return inputs(t, [replace(sample(t - 2), arrived_at=t) if t >= 3 else sample(0.96)] * 4)

    assert play(script, until_s=16)[-1].mode is Mode.FALLBACK


@pytest.mark.parametrize("period_s", [1.0, 2.0])
def test_at_a_long_period_it_takes_over_and_its_target_does_not_overshoot(period_s):
    site = make_site(control={"mode": "control", "period_s": period_s}, safety={"stale_s": 5.0})
    core, orders = Controller(site, Constant()), give(site, NO_ORDERS, {"frequency_hz": 50.05}, "test")
    cycles = [core.step(replace(inputs(period_s * k), orders=orders)) for k in range(12)]
    # 50 mHz on a droop of 2 Hz for 100 kW is 2.5 kW.
    assert [cycle.setpoints[0].p_w for cycle in cycles[-4:]] == pytest.approx([42_500] * 4, abs=10)


def test_a_reading_that_comes_back_from_no_value_is_compared():
    def script(t):
        own = Readings(t, 40_000, 10_000, 50.0, math.nan if t < 2 else 440.0, True)
        return inputs(t, inverters=[replace(status(t), readings=own)] + [status(t)] * 3)

    assert ("pmu-disagrees", "A") in raised(play(script, until_s=4))


def test_what_a_law_proposes_for_an_inverter_out_of_service_reaches_no_other():
    site, law = make_site(), Constant(q=np.array([math.nan, 0.1, 0.1, 0.1]))
    core, orders = Controller(site, law), give(site, NO_ORDERS, {"der.A.in_service": False}, "test")
    last = [core.step(replace(inputs(0.06 * k), orders=orders)) for k in range(30)][-1]
    assert last.mode is Mode.CONTROL
    assert all(math.isfinite(each.p_w + each.q_var) for each in last.setpoints)


def test_brief_disturbances_that_are_far_apart_are_each_ridden_through():
    def script(t):
        return inputs(t, [sample(t, 0.7 if t % 20 < 0.1 else 1.0)] * 4)

    assert Mode.FALLBACK not in {cycle.mode for cycle in play(script, until_s=43)}
