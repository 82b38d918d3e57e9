"""The monitors against the bench's plants: what must be noticed, and what must not."""

import math

import numpy as np
import pytest

from akooc import Proposal, bench
from hil.campaign.suite import load_suite

HARM = {case.name: case for case in load_suite("harm").cases}
WRONG_SCALE = pytest.mark.xfail(strict=True, reason="the frequency passes 61.2 Hz before a wrong scale is found")
SLOW = {
    "shore bank": {"delay_s": 0.16, "lags_s": [0.8, 0.08]},
    "hatchery bank": {"delay_s": 0.04, "lags_s": [0.2]},
    "pier bank": {"delay_s": 0.1, "lags_s": [0.5, 0.2]},
}


def farm(duration_s, controller=None, **keys):
    return bench.run(bench.scenario(plant="fish-farm", duration_s=duration_s, **keys), controller=controller)


def raised(outcome):
    return [change for change in outcome.changes if change.kind == "raised"]


@pytest.mark.parametrize(
    ("name", "word"),
    [
        ("wrong-sign", "sign"),
        pytest.param("wrong-scale", "scale", marks=WRONG_SCALE),
        ("isochronous", "holds the frequency"),
    ],
)
def test_it_does_no_harm_and_names_the_cause(name, word):
    case = HARM[f"harm-{name}"]
    outcome = case.run(case.scenario())
    assert outcome.verdict == "pass", outcome.failures
    assert any(word in change.detail for change in raised(outcome))


@pytest.mark.parametrize(("law", "offset_hz"), [("pi", -0.04), ("tracking", -0.04), ("akooc", -0.04), ("akooc", 0.1)])
def test_any_law_gives_back_what_it_moved_against_the_grid(law, offset_hz):
    tie = {"kind": "grid-tie", "start_s": 2, "offset_hz": offset_hz}
    outcome = farm(8, law, fault=[tie], site={"permissive": False})
    assert outcome.p_set_kw[-1] == pytest.approx(outcome.p_set_kw[0], abs=0.5)
    assert outcome.trace.voltage_pu[-1].mean() == pytest.approx(1, abs=0.006)  # the other axis is still served


@pytest.mark.parametrize(
    "equipment",
    [
        {"inverters": {"refresh_s": 1.3}},
        {"inverters": {"der": SLOW}},
        {"inverters": {"ramp_pct_per_s": 5}},
        {"inverters": {"delay_s": 0.8, "lags_s": [1.5]}},
        {"inverters": {"der": SLOW, "refresh_s": 1.0}, "pmus": {"filter": "M", "frames_per_s": 10}},
    ],
    ids=["slow-readings", "lags", "ramp", "dead-time", "m-class"],
)
def test_slow_equipment_raises_no_event(equipment):
    step = {"kind": "load-step", "target": "houses", "start_s": 3, "duration_s": 4, "p_kw": 180, "q_kvar": 60}
    assert raised(farm(11, fault=[step], **equipment)) == []


def test_a_load_that_grows_is_not_taken_for_a_governor():
    outcome = farm(16, fault=[{"kind": "load-ramp", "target": "houses", "start_s": 2, "p_kw": 150, "ramp_s": 12}])
    assert {change.name for change in raised(outcome)} == {"trial"}
    assert np.abs(outcome.trace.frequency_hz.mean(axis=1) - 60).max() < 0.05


@pytest.mark.parametrize(("axis", "size", "hz"), [("q", 0.3, 2.5), ("p", 0.1, 0.8)])
def test_a_small_swing_that_the_law_sustains_ends_control(axis, size, hz):
    """At this plant's droops, these are 1.5 % and 0.06 Hz at most."""

    class Swinging:
        def __init__(self, fleet):
            self.rating, self.time_s = fleet.rating, 0.0

        def reset(self, observation):
            self.first = {"p": observation.p_set, "q": observation.q_set}

        def step(self, observation):
            self.time_s += observation.elapsed_s
            swing = size * self.rating * math.sin(math.tau * hz * self.time_s) * (self.time_s > 0.5)
            return Proposal(**self.first | {axis: self.first[axis] + swing})

    outcome = farm(9, Swinging)
    assert [change.name for change in raised(outcome)][:1] == ["oscillation"]


def test_a_law_that_runs_away_is_stopped_once_the_frequency_is_far_off():
    class Rising:
        def __init__(self, fleet):
            self.step_pu = 0.02 * fleet.rating

        def reset(self, observation):
            pass

        def step(self, observation):
            return Proposal(observation.p_set + self.step_pu, observation.q_set)

    assert 60.25 < farm(4, Rising).trace.frequency_hz.max() < 60.35  # at the rating it would be 0.46 Hz high


def test_a_pulsing_load_is_borne_once_it_has_gone_on_without_the_controller():
    pulse = {"kind": "load-pulse", "target": "houses", "start_s": 1, "p_kw": 80, "period_s": 0.8}
    outcome = farm(24, fault=[pulse])
    assert len([change for change in raised(outcome) if change.name == "oscillation"]) <= 1
    assert np.mean(outcome.trace.frequency_hz[-160:]) == pytest.approx(60, abs=0.01)


@pytest.mark.parametrize(("scale", "start_s"), [(8, 1.9), (8, 2.1), (4, 2.5)])
def test_a_wrong_scale_does_no_harm_when_control_starts_in_a_load_step(scale, start_s):
    outcome = bench.run(bench.scenario("harm-wrong-scale", control_start_s=start_s, inverters={"p_scale": scale}))
    assert not [check for check in outcome.failures if check.name.startswith("no harm")]


def test_a_model_that_learned_from_a_wrong_current_does_not_slow_the_next_load_step():
    outcome = bench.run("pmu-current-gain")  # the current halves at 2 s, and the load steps at 3 s
    assert np.abs(outcome.trace.frequency_hz[325:].mean(axis=1) - 60).max() < 0.05


def test_a_trial_is_logged_and_moves_the_frequency_by_30_millihertz_at_most():
    ramp = {"kind": "load-ramp", "target": "houses", "start_s": 1, "p_kw": 100, "ramp_s": 8}
    keys = {"fault": [ramp], "pmus": {"noise": 0.0001}}
    tried, plain = farm(9, **keys), farm(9, **keys, site={"safety": {"disabled_guards": ["authority"]}})
    began, ended, *_ = (change.time_s for change in tried.changes if change.name == "trial")
    apart_hz = np.abs(tried.trace.frequency_hz - plain.trace.frequency_hz).mean(axis=1)
    nudged_s = tried.trace.time_s[apart_hz > 0.015]
    assert (nudged_s[0], nudged_s[-1]) == pytest.approx((began, ended), abs=0.3)
    assert np.median(apart_hz[apart_hz > 0.015]) == pytest.approx(0.03, abs=0.002)
