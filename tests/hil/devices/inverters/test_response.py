"""Expected values are closed forms, and the figures of the four-bus plant's DER1: 45 kVA, 0.054113 Hz/kW."""

import math

import pytest

from firmware_bridge.modbus.inverters import Setpoint
from tests.hil.devices.inverters.harness import WANTED, Bench, fault, near

IN_HZ = "example-frequency-voltage"
HZ_PER_W, V_PER_VAR = 0.054113e-3, 1.2247e-3


class Watched(Bench):
    """`given` holds (time, setpoint) of DER1's droop for every 10 ms, and `first_s` is when it was first told one."""

    def __init__(self, *faults, **inverters):
        super().__init__(*faults, **{"delay_sigma_s": 0} | inverters)
        self.given, self.first_s, command = [], math.inf, self.plant.command

        def watched(der, setpoint, course):
            if der == 0:
                self.first_s = min(self.first_s, self.plant.time_s)
            command(der, setpoint, course)

        self.plant.command = watched
        self._sample(0.0)

    def _sample(self, now):
        der, base_w = self.plant.circuit.inverters[0], 1000 * self.plant.circuit.base_kva
        self.given.append((now, Setpoint(der["p_set"] * base_w, der["q_set"] * base_w)))
        self.rig.timeline.schedule(now + 0.01, self._sample)

    def shares(self, axis="p_w"):
        """(Time since the first command, share of the way to WANTED)."""
        own = getattr(self.own[0], axis)
        return [
            (at - self.first_s, (getattr(setpoint, axis) - own) / (getattr(WANTED, axis) - own))
            for at, setpoint in self.given
            if at > self.first_s
        ]


@pytest.mark.parametrize(
    ("lags_s", "closed_form"),
    [
        ([0.3], lambda t: 1 - math.exp(-t / 0.3)),
        ([0.3, 0.3], lambda t: 1 - (1 + t / 0.3) * math.exp(-t / 0.3)),
        ([0.5, 0.1], lambda t: 1 - (0.5 * math.exp(-t / 0.5) - 0.1 * math.exp(-t / 0.1)) / 0.4),
    ],
)
def test_lags_follow_their_step_response_after_the_delay(lags_s, closed_form):
    bench = Watched(lags_s=lags_s, delay_s=0.15).run(0.3).run(1.5, WANTED)
    assert bench.first_s == pytest.approx(bench.writes(address=100)[0][0] + 0.15, abs=0.001)
    for axis in ("p_w", "q_var"):
        shares = bench.shares(axis)
        assert len(shares) > 60 and all(share == pytest.approx(closed_form(t), abs=0.002) for t, share in shares)


def test_a_lag_acts_in_real_time_too():
    with Watched(lags_s=[0.3]).on("realtime") as bench:
        bench.run(0.7, WANTED)
    shares = bench.shares()
    assert len(shares) > 10 and all(share == pytest.approx(1 - math.exp(-t / 0.3), abs=0.01) for t, share in shares)


@pytest.mark.parametrize(
    ("keys", "axis", "per_s"),
    [
        ({"ramp_pct_per_s": 4}, "q_var", 1800),
        ({"ramp_hz_per_s": 0.05, "profile": IN_HZ}, "p_w", 0.05 / HZ_PER_W),
        ({"ramp_v_per_s": 2, "ramp_pct_per_s": 50, "profile": IN_HZ}, "q_var", 2 / V_PER_VAR),
    ],
)
def test_a_ramp_moves_at_its_rate_and_stops_at_the_setpoint(keys, axis, per_s):
    bench = Watched(**keys).run(4, WANTED)
    span = abs(getattr(WANTED, axis) - getattr(bench.own[0], axis))
    assert all(share == pytest.approx(min(1, per_s * t / span), abs=0.002) for t, share in bench.shares(axis))
    assert bench.shares(axis)[5][1] < 0.2 and near(bench.given[-1][1], WANTED)


def test_a_lag_behind_a_ramp_trails_it_by_its_time_constant():
    bench = Watched(ramp_pct_per_s=4, lags_s=[0.1]).run(1.2, WANTED)
    t, share = bench.shares("q_var")[-1]
    assert share * (WANTED.q_var - bench.own[0].q_var) == pytest.approx(1800 * (t - 0.1), rel=0.002)


def test_a_coarse_step_rounds_in_its_own_unit():
    bench = Bench(profile=IN_HZ, step_hz=0.1, step_v=1)
    own = bench.own[0]
    bench.run(0.3, Setpoint(own.p_w + 0.26 / HZ_PER_W, own.q_var - 2.4 / V_PER_VAR))
    assert near(bench.bank.in_force[0], Setpoint(own.p_w + 0.3 / HZ_PER_W, own.q_var - 2 / V_PER_VAR), 0.1)
    assert near(Bench(step_pct=10).run(0.3, WANTED).bank.in_force[0], Setpoint(13_500, 4500), 0.1)


@pytest.mark.parametrize("profile", ["akooc", "sunspec"])
def test_a_wrong_scale_and_sign_act_unseen_and_end_with_the_commands(profile):
    bench = Bench(profile=profile, der={"DER1": {"p_scale": -1, "q_scale": 2}}).run(0.5, WANTED)
    assert near(bench.bank.in_force[0], Setpoint(-12_000, 6000)) and near(bench.bank.in_force[1], WANTED)
    assert near(bench.status().setpoint, WANTED)
    assert near(bench.run(4).bank.in_force[0], bench.own[0])


def test_a_wrong_sign_of_frequency_mirrors_it_about_nominal():
    bench = Bench(profile=IN_HZ, p_scale=-1).run(0.3, WANTED)
    assert bench.bank.in_force[0].p_w == pytest.approx(2 * bench.own[0].p_w - WANTED.p_w, abs=1)


def test_slow_readings_change_once_in_each_period():
    ramp = fault("load-ramp", 0, target="load3", p_kw=30, ramp_s=4)
    bench = Bench(ramp, measuring=True, der={"DER1": {"refresh_s": 0.5}, "DER2": {"reading_scale": -1}}).run(3)
    seen = [(at, statuses[0].readings.p_w) for at, statuses, _ in bench.history if statuses[0].readings]
    changes = [at for (at, p), (_, before) in zip(seen[1:], seen, strict=False) if p != before]
    assert 5 <= len(changes) <= 6 and (changes[-1] - changes[0]) / (len(changes) - 1) == pytest.approx(0.5, abs=0.06)
    assert bench.status(1).readings.p_w < -10_000


def test_a_latched_watchdog_refuses_setpoints_until_a_reboot():
    bench = Bench(fault("inverter-reboot", 3.5, 0.2), on_timeout="latch").run(0.5, WANTED).run(1.2).run(1.4, WANTED)
    assert near(bench.bank.in_force[0], WANTED)  # a pause within the timeout is harmless
    bench.run(2.6).run(3.4, WANTED)
    assert bench.bank.in_force[0] == bench.own[0] and not bench.status().online and bench.plant.running.all()
    bench.run(6, WANTED)
    assert near(bench.bank.in_force[0], WANTED) and bench.bank.in_force[1] == bench.own[1]


def test_a_watchdog_can_stop_the_inverter_until_its_fault_is_cleared():
    bench = Bench(der={"DER1": {"on_timeout": "trip", "latch_s": 1}}).run(0.5, WANTED).run(2)
    assert bench.plant.running.tolist() == [False, True, True, True] and not bench.status().readings.running
    assert bench.run(2.7).plant.running.all() and near(bench.run(3.5, WANTED).bank.in_force[0], WANTED)
