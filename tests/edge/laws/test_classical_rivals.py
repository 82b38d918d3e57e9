"""The PI and consensus laws in closed loop. The expected values follow from the droop equation."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from akooc._files.errors import InputError
from edge.benchmark.grid import StarGrid, mixed_site
from edge.laws.registry import make_law

FLEET = mixed_site(4).fleet()


@pytest.fixture(params=["pi", "pi-tracking", "consensus"])
def build(request):
    return partial(make_law, request.param)


@pytest.fixture
def law(build):
    return build(FLEET, {})


def close_loop(law, grid, seconds, *, reset=True, p_max=np.inf, controlled=(True,) * 4, seen=lambda o: o):
    """The DER-mean frequency deviation after each period, in rad/s."""
    frequencies = []
    for step in range(round(seconds / FLEET.period_s)):
        observation = seen(replace(grid.observe(), controlled=np.array(controlled)))
        if reset and step == 0:
            law.reset(observation)
        proposal = law.step(observation)
        grid.run_period(
            np.where(controlled, np.minimum(proposal.p, p_max), grid.p_set),
            np.where(controlled, proposal.q, grid.q_set),
        )
        frequencies.append(grid.frequency.mean())
    return np.array(frequencies)


def loaded_grid():
    grid = StarGrid(FLEET)
    grid.load = grid.load * 2
    for _ in range(30):
        grid.observe()
        grid.run_period(grid.p_set, grid.q_set)
    assert grid.frequency.mean() < -1
    return grid


def test_it_restores_frequency_and_voltage_and_shares_by_the_droops(law):
    grid = loaded_grid()
    close_loop(law, grid, 20)
    assert grid.frequency == pytest.approx(0, abs=1e-3)
    assert grid.voltage.mean() == pytest.approx(1, abs=1e-3)
    assert np.ptp(FLEET.frequency_droop * grid.p) < 1e-3


def test_each_island_is_restored_and_they_share_again_after_joining(law):
    grid = loaded_grid()
    grid.island = np.array([0, 0, 2, 2])
    grid.load = grid.load * [1, 1, 0.3, 0.3]
    close_loop(law, grid, 20)
    assert grid.frequency == pytest.approx(0, abs=1e-3)
    assert grid.p[0] / FLEET.rating[0] > 2.5 * grid.p[3] / FLEET.rating[3]

    grid.island = np.zeros(4, np.intp)
    grid.angle = np.zeros(4)
    grid.observe()
    grid.run_period(grid.p_set, grid.q_set)
    close_loop(law, grid, 20, reset=False)
    assert np.ptp(FLEET.frequency_droop * grid.p) < 1e-2


@pytest.mark.parametrize("hindrance", [{"p_max": [0.4, 9, 9, 9]}, {"controlled": (False, True, True, True)}])
def test_the_others_make_up_for_a_der_that_cannot_follow(law, hindrance):
    grid = loaded_grid()
    close_loop(law, grid, 60, **hindrance)
    assert grid.p[0] < 0.41
    assert grid.frequency == pytest.approx(0, abs=5e-3)


@pytest.mark.parametrize("hindrance", [{"p_max": 0.4}, {"controlled": (False,) * 4}])
def test_time_spent_at_a_limit_causes_no_overshoot(law, hindrance):
    grid = loaded_grid()
    droop_alone = -grid.frequency.mean()
    close_loop(law, grid, 20, **hindrance)
    assert close_loop(law, grid, 3, reset=False).max() < 0.25 * droop_alone


def test_it_takes_over_from_any_setpoints_without_a_bump(law):
    grid = loaded_grid()
    close_loop(law, grid, 3)
    found = replace(grid.observe(), p_set=np.array([0.1, 0.9, -0.2, 0.4]), q_set=np.array([0.3, 0.0, 0.1, -0.2]))
    found = replace(found, angle_step=np.zeros(4), voltage=np.ones(4), elapsed_s=1e-4)
    law.reset(found)
    proposal = law.step(found)
    assert proposal.p == pytest.approx(found.p_set, abs=1e-3)
    assert proposal.q == pytest.approx(found.q_set, abs=1e-3)


def test_stand_ins_are_not_believed(law):
    def wrong_stand_in(o):
        off = np.array([0, 0, 0.05, 0])
        return replace(o, measured=off == 0, angle_step=o.angle_step + off, voltage=o.voltage + off, p=o.p + off)

    grid = loaded_grid()
    close_loop(law, grid, 20, seen=wrong_stand_in)
    assert grid.frequency == pytest.approx(0, abs=1e-3)
    assert grid.voltage[[0, 1, 3]].mean() == pytest.approx(1, abs=1e-3)


def test_pi_gains_are_a_shift_of_the_droop_line():
    law = make_law("pi", FLEET, {"frequency_kp": 0.5, "frequency_ki": 10.0})
    calm = StarGrid(FLEET).observe()
    law.reset(calm)
    proposal = law.step(replace(calm, angle_step=np.full(4, -0.06)))  # 1 rad/s low for 60 ms
    assert (proposal.p - calm.p_set) * FLEET.frequency_droop == pytest.approx(0.5 + 10 * 0.06)


@pytest.mark.parametrize("options", [{"frequency_kj": 1.0}, {"frequency_ki": -1.0}, {"frequency_ki": "fast"}])
def test_a_wrong_option_is_named(build, options):
    with pytest.raises(InputError, match="frequency_k"):
        build(FLEET, options)
