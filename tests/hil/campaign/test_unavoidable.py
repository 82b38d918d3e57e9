"""Harm that neither frozen setpoints nor the fallback would have prevented."""

from dataclasses import replace

import numpy as np
import pytest

from hil.campaign.cases import Case
from hil.campaign.failures import run_case, unavoidable_from
from hil.report.acceptance import remarks
from hil.run.runner import run_scenario, run_with_fixed_setpoints
from hil.scenario.file import load_scenario, vary
from hil.verdict.outcome import Check

STEP = {"kind": "load-step", "target": "load3", "start_s": 0.7, "p_kw": 60}


def test_setpoints_are_fixed_from_the_instant_and_a_faulty_inverter_still_ignores_them():
    faults = [STEP, {"kind": "inverter-ignores", "target": "DER3", "start_s": 0.9}]
    scenario = vary(load_scenario("four-bus-mix-base"), {"duration_s": 2, "fault": faults})
    run = run_scenario(scenario)
    frozen, dropped = (run_with_fixed_setpoints(scenario, run, 1.0, fallback).p_set_kw for fallback in (False, True))
    assert np.array_equal(frozen[:100], run.p_set_kw[:100]) and np.array_equal(dropped[:100], run.p_set_kw[:100])
    own = run.p_set_kw[0]
    assert np.ptp(frozen[110:], axis=0).max() == 0 and (frozen[-1] > own + 1).all()
    assert dropped[110:, 0] == pytest.approx(own[0], abs=0.01)
    assert dropped[-1, 2] == frozen[-1, 2]


def test_a_watchdog_that_trips_in_a_stall_is_unavoidable_from_the_stall():
    stall = {"kind": "controller-stall", "start_s": 2, "duration_s": 3}
    idle = {"kind": "clock-step", "start_s": 2.2}  # nearer the trip, but not what brings it on
    result = run_case(Case("stall-trips-inverter", {"duration_s": 6, "fault": [stall, idle]}), False).result
    assert (result["verdict"], result["unavoidable"]) == ("fail", {"at_s": 2})
    assert "from the event at 2 s" in " ".join(remarks(result))


def test_harm_is_not_excused_by_a_fault_that_came_after_it_began():
    stall = {"kind": "controller-stall", "start_s": 2, "duration_s": 3}
    scenario = vary(load_scenario("stall-trips-inverter"), {"duration_s": 6, "fault": [stall]})
    run = run_scenario(scenario)
    assert unavoidable_from(scenario, run, scenario.faults) == 2
    earlier = Check("no harm: voltage dip", False, 0.1, None, 0.01, "pu", from_s=1.5)
    assert unavoidable_from(scenario, replace(run, checks=(*run.checks, earlier)), scenario.faults) is None


def test_harm_that_the_fallback_would_have_prevented_is_not_excused():
    scenario = vary(load_scenario("four-bus-mix-base"), {"duration_s": 6, "limits.no_harm": True})
    harm = Check("no harm: voltage dip", False, 0.1, None, 0.01, "pu", from_s=1.5)
    run = replace(run_scenario(scenario), verdict="fail", checks=(harm,))
    assert unavoidable_from(scenario, run, scenario.faults) is None
