"""Taking over inverters that are on their way back to their own setpoints, at half their rating a second."""

import numpy as np
import pytest

from akooc import bench

RATING_KVA = [45, 45, 34, 34]
LOAD = {"kind": "load-step", "target": "load3", "start_s": 0.6, "p_kw": 60, "q_kvar": 30}


@pytest.mark.parametrize(
    ("kind", "duration_s", "profile"),
    [
        ("controller-kill", 0.6, "akooc"),  # the ramp begins about when control does
        ("controller-kill", 0.75, "akooc"),
        ("controller-kill", 0.9, "akooc"),
        ("controller-stall", 0.95, "akooc"),
        ("controller-kill", 1.8, "sunspec"),  # which reads back its fallback from the start of the ramp
        ("controller-stall", 2.1, "sunspec"),
    ],
)
def test_the_first_setpoint_continues_from_where_the_ramp_has_got_to(kind, duration_s, profile):
    faults = [LOAD, {"kind": kind, "start_s": 3.0, "duration_s": duration_s}]
    keys = {"control_start_s": 0.5, "fault": faults, "inverters": {"profile": profile}}
    outcome = bench.run(bench.scenario(plant="four-bus", duration_s=5.5 + duration_s, **keys))
    moves = np.diff([outcome.p_set_kw, outcome.q_set_kvar], axis=1)[:, outcome.trace.time_s[1:] > 3.1]
    sizes = np.abs(moves).max(axis=0) / RATING_KVA
    first = sizes[(sizes > 0.011).argmax(axis=0), range(4)]  # the ramp's own steps are 0.01
    assert (first > 0.011).all()
    assert first.max() < 0.055  # one period of the gentle start is 0.03, and the inverter's delay adds 0.01
    assert outcome.trace.frequency_hz[-1] == pytest.approx(60, abs=0.05)


@pytest.mark.parametrize("start_s", [1.5, 1.57])  # the second comes after a poll that no cycle has seen
def test_control_resumes_as_soon_after_a_long_stall_whenever_the_last_poll_was(start_s):
    stall = {"kind": "controller-stall", "start_s": start_s, "duration_s": 3.0}
    outcome = bench.run(bench.scenario("four-bus-load-step", duration_s=6.2, control_start_s=0.4, fault=[stall]))
    assert 3.0 < [change.time_s for change in outcome.changes if change.name == "control"][-1] - start_s < 3.7


@pytest.mark.parametrize("duration_s", [0.7, 0.85])
def test_all_join_together_although_their_ramps_are_read_less_often_than_the_cycle_runs(duration_s):
    faults = [LOAD, {"kind": "controller-kill", "start_s": 3.0, "duration_s": duration_s}]
    outcome = bench.run(bench.scenario(plant="four-bus", duration_s=6.5, control_start_s=0.5, fault=faults))
    rises = np.diff(outcome.p_set_kw, axis=0)[outcome.trace.time_s[1:] > 3.1] / RATING_KVA > 0.011
    assert rises.any(axis=0).all()
    assert np.ptp(outcome.trace.time_s[rises.argmax(axis=0)]) < 0.15  # one poll
