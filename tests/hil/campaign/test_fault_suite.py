"""The built-in suite `faults`: it passes, it covers every kind of fault, and it can fail."""

import pytest

from edge.site.guards import Guard
from hil.campaign.guards import find_failure
from hil.campaign.suite import load_suite
from hil.faults import KINDS
from hil.run.runner import run_scenario
from hil.scenario.file import load_scenario

SUITE = load_suite("faults")
CASES = SUITE.cases


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_the_scenario_passes_or_fails_as_listed(case):
    outcome, known = case.run(case.scenario()), SUITE.known_failures.get(case.name)
    assert outcome.verdict == ("fail" if known else "pass"), (outcome.error, outcome.failures)
    assert all(check.name.startswith(known.checks) for check in outcome.failures)


def test_every_kind_of_fault_has_a_scenario():
    assert {fault.kind for case in CASES for fault in case.scenario().faults} == set(KINDS)


def test_every_scenario_states_a_mode_and_electrical_limits():
    for scenario in (case.scenario() for case in CASES):
        assert any(expect.mode for expect in scenario.expectations), scenario.name
        assert scenario.limits.bands or scenario.limits.no_worse_than_droop, scenario.name


@pytest.mark.parametrize("guard", Guard)
def test_a_scenario_fails_without_the_guard(guard):
    passing = [case for case in CASES if case.name not in SUITE.known_failures]
    assert find_failure(guard, passing).result["verdict"] == "pass"


def test_the_feeders_two_islands_are_found_from_the_pmus_alone():
    changes = run_scenario(load_scenario("feeder-34-fault")).changes
    (split,) = [change for change in changes if change.name == "islands-split"]
    assert 16.3 < split.time_s < 21
    assert "DER26" in split.detail.split(" | ")
