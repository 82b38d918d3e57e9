"""Cutting a list of faults down, and bracketing a boundary, on problems whose answer is known."""

import json
import shlex

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hil.campaign.boundary import bracket
from hil.campaign.failures import fewest
from tests.cli import akooc_hil


@given(st.integers(0, 40).flatmap(lambda n: st.tuples(st.just(n), st.sets(st.integers(0, n), max_size=3))))
def test_only_the_faults_that_matter_are_left(problem):
    last, culprits = problem
    assert fewest(range(last + 1), lambda part: culprits <= set(part)) == sorted(culprits)


def test_a_usual_mix_takes_one_run_for_each_fault():
    tried = []
    assert fewest("abcde", lambda part: tried.append(part) or {"b", "d"} <= set(part)) == ["b", "d"]
    assert len(tried) == 5


def test_a_huge_list_takes_a_bounded_number_of_runs():
    tried = []
    assert len(fewest(range(20_000), lambda part: tried.append(len(part)))) == 20_000
    assert len(tried) <= 100


@given(st.floats(0.005, 1.99))
def test_the_boundary_is_bracketed_within_a_few_percent(limit):
    good, bad = bracket(lambda value: value <= limit, 0.0, 2.0)
    assert good <= limit < bad <= 1.05 * good


def test_a_lowest_value_that_is_known_to_pass_is_not_tried():
    tried = []
    assert bracket(tried.append, 1.0, 5.0, (1 / 2, 1))[0] == 1 and min(tried) > 1


def test_the_first_failure_counts_even_if_more_stress_passes_again():
    good, bad = bracket(lambda value: not 0.1 < value < 0.4, 0.0, 2.0)
    assert good <= 0.1 < bad < 0.11


def test_a_search_can_go_downwards_or_find_no_boundary():
    assert bracket(lambda rate: rate >= 20, 60, 1) == pytest.approx((20, 20), rel=0.05)
    assert bracket(lambda _: True, 0, 1) == (1, None)
    assert bracket(lambda _: False, 0, 1) == (None, 0)


def test_the_command_finds_the_delay_at_which_the_scenario_stops_passing(tmp_path):
    quick = ("four-bus-load-step", "--set", "duration_s=1.8", "--set", "limits={settling_s=0.4}")
    code, output = akooc_hil("boundary", *quick, "--of", "delay", "--seeds", 1, "--workers", 1, "--json")
    (found,) = json.loads(output)["boundaries"]
    assert code == 0 and 0.02 < found["passes_at"] < found["fails_at"] < 0.4
    assert found["reason"].startswith("settling_s")
    assert akooc_hil(*shlex.split(found["repeat"])[1:], "--out", tmp_path)[0] == 1
    assert akooc_hil("run", *quick, "--set", f"inverters.delay_s={found['passes_at']}", "--out", tmp_path)[0] == 0


def test_the_command_says_when_a_scenario_fails_with_no_stress():
    quick = ("four-bus-load-step", "--set", "duration_s=1.5", "--controller", "none", "--seeds", 1, "--workers", 1)
    code, output = akooc_hil("boundary", *quick, "--of", "loss", "--of", "noise", "--of", "pmu-delay")
    assert code == 1 and "loss: does not pass even at 0 % of frames" in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--of", "dealy"), "did you mean 'delay'"),
        (("--of", "pmus.noise=1,1"), "two different numbers"),
        (("--of", "pmus.nose=0,1"), "did you mean 'noise'"),
        (("--set", "limits={}"), "no [limits] to miss"),
    ],
)
def test_a_search_that_cannot_work_is_refused(arguments, message):
    code, output = akooc_hil("boundary", "four-bus-load-step", *arguments)
    assert code == 2 and message in output
