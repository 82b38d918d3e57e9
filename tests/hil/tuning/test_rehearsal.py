import numpy as np
import pytest

from edge.allocation.limits import Limits
from edge.sensing.measured import Measured
from edge.sensing.nameplate import Nameplate
from edge.sensing.stale import Stale
from hil.run.runner import prepare, run_scenario
from hil.scenario.file import load_scenario, vary
from hil.tuning.devices import unshown_fall
from hil.tuning.rehearsal import Rehearsal, limited
from hil.tuning.search import stretch
from hil.tuning.trial import trial

GAINS = {"frequency_kp": 0.4, "frequency_ki": 2.0, "voltage_kp": 0.3, "voltage_ki": 2.0}


@pytest.mark.parametrize(
    ("name", "meters", "law", "more"),
    [
        ("field-quarry", {}, "pi", {}),
        ("field-mine", {}, "pi-tracking", {"frequency_ki": 0.3, "active_sharing": 1.0, "reactive_sharing": 0.5}),
        ("field-quarry", {"by": "janitza-umg"}, "pi", {"frequency_ki": 1.3, "voltage_ki": 1.3}),
        ("field-quarry", {"by": "inverter", "refresh_s": 1}, "pi", {"frequency_ki": 0.7, "voltage_ki": 0.7}),
    ],
)
def test_the_rehearsal_foretells_the_bench_whatever_other_gains_it_tries_at_once(name, meters, law, more):
    scenario = trial(vary(load_scenario(name), {"meters": meters}))
    gains = {**GAINS, "voltage_local": 0.2, "voltage_leak_per_s": 2.0, **more}
    wild = {**gains, "frequency_ki": 200.0}
    rehearsal = Rehearsal(scenario, law, 0)
    foretold = rehearsal.metrics({key: np.array([wild[key], gains[key]]) for key in gains})
    true = run_scenario(scenario, controller=law, options=gains).metrics
    for metric in ("settling_s", "frequency_rms_hz", "voltage_rms_pu", "peak_loading_pu"):
        assert foretold[metric][1] == pytest.approx(true[metric], rel=0.1), metric
    assert foretold["steady_frequency_rms_hz"][0] > 0.1


def test_a_step_is_carried_between_meters_as_the_controller_carries_it():
    dice, droop = np.random.default_rng(0), np.array([2.0, 5.0, 9.0])
    stale = Stale([Nameplate("", 1, (each, 1), 0j, False) for each in droop])
    last, fall, carried = np.zeros((4, 3, 1)), np.zeros((3, 1)), 0
    for cycle in range(200):
        fresh = (dice.random(3) < 0.4) | (cycle == 0)
        now = np.where(fresh[:, None], dice.normal(0, 0.3, last.shape), last)
        ders = [Measured(f, v, complex(p, q), fresh=new) for f, v, p, q, new in zip(*now[..., 0], fresh, strict=True)]
        stale.update(ders, [0, 0, 0])
        fall, last = unshown_fall(fall, last, now, fresh[:, None], droop[:, None]), now
        assert (now[0] - fall)[:, 0] == pytest.approx([der.frequency for der in ders])
        carried += fall.any()
    assert carried > 20


def test_setpoints_are_limited_as_the_controller_limits_them():
    site = prepare(load_scenario("field-quarry"), "pi", None, 0)[2]
    fleet, dice = site.fleet(), np.random.default_rng(0)
    wanted, last = fleet.rating * (dice.uniform(-1.2, 1.2, (2, 100, len(site.ders), 2)) @ (1, 1j))
    slew = 0.5 * fleet.rating * (np.arange(len(site.ders)) > 0)  # the first is not running
    for new, old, found in zip(wanted, last, limited(wanted, last, slew, fleet), strict=True):
        moves = {i: (new[i], old[i], slew[i] * (1 + 1j)) for i in np.flatnonzero(slew)}
        assert found[1:] == pytest.approx(Limits(site).apply(moves), abs=1e-6)


def test_a_swing_that_is_timed_to_cancel_the_step_does_not_pay_among_calm_loops():
    names = (*GAINS, "voltage_local", "voltage_leak_per_s")
    swinging, damped = (0.134, 11.1, 1.8, 2.82, 0.477, 4.8), (2.36, 3.46, 3.65, 22.7, 0.0421, 16.3)
    gains = dict(zip(names, np.array([swinging, damped]).T, strict=True))
    rehearsal = Rehearsal(trial(load_scenario("field-quarry")), "pi", 0)
    plain, calm = (rehearsal.metrics(gains, calm=calm)["frequency_rms_hz"] for calm in (False, True))
    assert plain[0] < plain[1] < calm[0] and calm[1] == pytest.approx(plain[1], rel=0.02)


def test_slower_readings_make_the_same_gains_unstable_in_the_rehearsal():
    gains = {key: np.array([0.2 * value, 2 * value]) for key, value in GAINS.items()}
    gains |= {"voltage_local": np.full(2, 0.2), "voltage_leak_per_s": np.full(2, 2.0)}
    swing_hz = {}
    for refresh_s in (0.2, 1.0):
        scenario = trial(vary(load_scenario("field-quarry"), {"meters": {"by": "abb-b23", "refresh_s": refresh_s}}))
        rehearsal = Rehearsal(scenario, "pi", 0)
        swing_hz[refresh_s] = rehearsal.metrics(gains)["steady_frequency_rms_hz"]
    assert swing_hz[1.0][0] < 0.1 and swing_hz[1.0][1] > 3 * swing_hz[0.2][1]


def test_a_shortened_trial_gives_the_figures_of_the_whole_run():
    whole = load_scenario("field-waterworks")
    short = trial(whole)
    assert short.duration_s < 0.6 * whole.duration_s
    gains = {"frequency_kp": 0.2, "frequency_ki": 0.8, "voltage_kp": 0.2, "voltage_ki": 0.7}
    one, other = (run_scenario(each, controller="pi", options=gains).metrics for each in (whole, short))
    for metric in ("settling_s", "frequency_rms_hz", "voltage_rms_pu"):
        assert one[metric] == pytest.approx(other[metric], rel=0.1)


@pytest.mark.parametrize("name", ["field-quarry-update", "fault-free", "feeder-34-fault"])
def test_a_run_with_more_than_a_long_wait_is_not_shortened(name):
    assert trial(load_scenario(name)).faults == load_scenario(name).faults


def test_stretching_follows_the_axis_that_pays():
    tried = []

    def cost(options):
        tried.append((abs(options["voltage_ki"] - 1) + abs(options["frequency_kp"] - 0.4), options))
        return tried[-1][0]

    stretch(cost, GAINS, 12)
    best = min(tried, key=lambda each: each[0])[1]
    assert len(tried) <= 12 and best["voltage_ki"] == pytest.approx(1, abs=0.2) and best["frequency_ki"] == 2
