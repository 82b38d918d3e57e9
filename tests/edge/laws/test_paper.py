"""The printed method on linear systems whose answer is known, and the repaired one on a small grid."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

from akooc._files.errors import InputError
from edge.benchmark.grid import StarGrid, mixed_site
from edge.laws.margins import margins
from edge.laws.paper import bases, droop
from edge.laws.paper import law as paper
from edge.laws.paper.settings import ALL_REPAIRS, PaperSettings, paper_settings
from edge.laws.registry import make_law
from edge.site.fleet import Fleet

A = np.array([[0.9, 0.2], [-0.1, 0.5]])
B = np.diag([0.6, 0.1])
ONE_DER = Fleet(0.06, np.ones(1), np.array([10.0]), np.array([0.1]), np.array([math.inf]), np.zeros(1))  # has that B
FLEET, PMU_NOISE = mixed_site(3).fleet(), 0.0056
BUILDERS = [paper.build, paper.build_linear, paper.build_full]


def samples(count, b):
    """Independent samples of x′ = Ax + bu, with a z that is a linear function of x."""
    x, u = np.random.default_rng(0).standard_normal((2, 2, count))
    lift = np.array([[1.0, 0.0], [0.5, 2.0], [-1.0, 1.0]])
    x_next = A @ x + b @ u
    return bases.Window(x, x_next, lift @ x, lift @ x_next, u)


def predicted(a, b, data):
    return (a @ np.vstack([data.x, data.z])[: len(a)] + b @ data.u)[:2]


def run_linear(law, steps, start=(0.05, 0.03)):
    """Close the loop round x′ = Ax + Bu, with x = [Δθ, ΔV]. Returns the states and the proposals."""
    x, last_angle, u = np.array(start), 0.0, np.zeros(2)
    calm = replace(StarGrid(ONE_DER).observe(), p=np.zeros(1), q=np.zeros(1), p_set=np.zeros(1))
    law.reset(calm)
    states, proposals = [], []
    for _ in range(steps):
        proposal = law.step(replace(calm, angle_step=x[:1] - last_angle, voltage=1 + x[1:], p_set=u[:1], q_set=u[1:]))
        states.append(x)
        proposals.append(proposal)
        u = np.concatenate([proposal.p, proposal.q])
        last_angle, x = x[0], A @ x + B @ u
    return np.array(states), proposals


def test_the_linear_basis_recovers_the_system():
    a, _ = bases.fit_linear(samples(10, B), B)
    assert a == pytest.approx(A)


def test_the_full_basis_predicts_fresh_samples_exactly():
    a, b = bases.fit_full(samples(10, B), B)
    fresh = samples(25, B)
    assert predicted(a, b, fresh) == pytest.approx(fresh.x_next)


def test_the_ensemble_counts_b_twice_and_predicts_a_system_with_that_input():
    ensemble = bases.Ensemble(PaperSettings())
    a, b = ensemble.fit(samples(10, 2 * B), B)
    fresh = samples(25, 2 * B)
    assert b[:2] == pytest.approx(2 * B)
    assert predicted(a, b, fresh) == pytest.approx(fresh.x_next)
    assert ensemble.passes_run < 150


def test_with_fewer_samples_than_regressors_the_ensemble_has_no_fixed_point():
    x, x_next, u = np.random.default_rng(1).standard_normal((3, 8, 10))
    z, z_next = np.random.default_rng(2).standard_normal((2, 12, 10))
    ensemble, data = bases.Ensemble(PaperSettings()), bases.Window(x, x_next, z, z_next, u)
    sizes = [np.linalg.norm(ensemble.fit(data, np.eye(8))[0]) for _ in range(20)]
    assert sizes[19] == pytest.approx(2 * sizes[9], rel=0.1)


def test_the_gain_is_the_optimal_one_of_the_true_system():
    law = paper.build_linear(ONE_DER, {"base": 1.0, "q_angle": 2.0, "q_voltage": 30.0})
    _, proposals = run_linear(law, 8)
    s = q = np.diag([2.0, 30.0])
    for _ in range(500):  # the Bellman recursion
        gain = np.linalg.inv(np.eye(2) + B.T @ s @ B) @ B.T @ s @ A
        s = q + A.T @ s @ (A - B @ gain)
    assert law.design.gain == pytest.approx(gain, abs=1e-6)
    assert proposals[-1].prediction_error < 1e-9 < proposals[-1].no_change_error
    assert proposals[-1].spectral_radius == pytest.approx(max(abs(np.linalg.eigvals(A - B @ gain))), abs=1e-6)


@pytest.mark.parametrize("build", BUILDERS)
def test_inputs_saturate_at_two_kilowatts_of_the_four_bus_plant(build):
    _, proposals = run_linear(build(ONE_DER, {"q_angle": 100.0}), 30, start=(1.0, 0.1))
    assert 39.5 * max(abs(proposal.p[0]) for proposal in proposals) == pytest.approx(30 / 15)


@pytest.mark.parametrize("angle", ["nominal", "relative", "window", "leaky", "step"])
@pytest.mark.parametrize("build", BUILDERS)
def test_setpoints_stay_near_the_power_even_on_data_that_never_change(build, angle):
    law = build(mixed_site(2).fleet(), {"angle": angle, "passes": 5})
    calm = StarGrid(mixed_site(2).fleet()).observe()
    law.reset(calm)
    for _ in range(12):
        assert law.step(calm).p == pytest.approx(calm.p, abs=0.051)


def test_an_inverter_that_adds_its_own_power_is_sent_the_input_alone():
    law, calm = paper.build(ONE_DER, {"baseline": "inverter"}), StarGrid(ONE_DER).observe()
    law.reset(calm)
    assert law.step(replace(calm, p=calm.p + 0.5)).p == pytest.approx(calm.p_set)


def test_droop_four_takes_table_three():
    feeder = Fleet(0.06, np.ones(1), np.array([2 / 8]), np.array([2.0]), np.array([8.0]), np.array([4.0]))
    assert (paper_settings(feeder, {}).passes, paper_settings(ONE_DER, {}).passes) == (250, 150)
    assert np.diag(droop.input_matrix(feeder)) == pytest.approx([0.06 * 2 / 8, 0.06 * 2 / 4])


def run_on_grid(law, grid, steps, alter=lambda seen: seen):
    """The load doubles after ten steps. Returns the setpoints of each step."""
    law.reset(alter(grid.observe()))
    sent = []
    for step in range(steps):
        grid.load = grid.load * (2 if step == 10 else 1)
        proposal = law.step(alter(grid.observe()))
        grid.run_period(proposal.p, proposal.q)
        sent.append([proposal.p, proposal.q])
    return np.array(sent)


def test_with_every_repair_off_it_is_the_printed_method():
    laws = make_law("koopman-ensemble", FLEET, dict.fromkeys(ALL_REPAIRS, False)), make_law("akooc-paper", FLEET)
    ours, printed = (run_on_grid(law, StarGrid(FLEET, PMU_NOISE), 15) for law in laws)
    assert np.array_equal(ours, printed)


@pytest.mark.parametrize("repair", ALL_REPAIRS)
def test_each_switch_acts(repair):
    laws = (make_law("koopman-ensemble", FLEET, options) for options in ({}, {repair: False}))
    on, off = (run_on_grid(law, StarGrid(FLEET, PMU_NOISE), 15) for law in laws)
    assert np.abs(on - off).max() > 1e-5


@pytest.mark.parametrize("current_gain", [1.0, 0.95])
def test_repaired_it_restores_and_shares_even_if_the_currents_read_low(current_gain):
    grid = StarGrid(FLEET, current_gain=current_gain)
    run_on_grid(make_law("koopman-ensemble", FLEET), grid, 150)
    assert grid.frequency / math.tau == pytest.approx(0, abs=0.005)  # (5) alone leaves 29 mHz at a gain of 0.95
    assert grid.voltage == pytest.approx(1, abs=0.001)
    assert grid.p / FLEET.rating == pytest.approx(grid.p.sum() / FLEET.rating.sum(), rel=0.01)


def test_repaired_it_learns_nothing_from_a_stand_in():
    law, wrong, seen = make_law("koopman-ensemble", FLEET), np.array([0.0, 0.0, -0.1]), np.array([True, True, False])
    grid = StarGrid(FLEET)
    run_on_grid(law, grid, 80, lambda true: replace(true, voltage=true.voltage + wrong, measured=seen))
    assert grid.voltage == pytest.approx(1, abs=0.001)
    assert not law.model.offset[2::3].any()


def test_repaired_it_has_a_fixed_size():
    law, sizes = make_law("koopman-ensemble", FLEET), []
    for steps in (70, 140):
        run_on_grid(law, StarGrid(FLEET, PMU_NOISE), steps)
        sizes.append(len(pickle.dumps(law)))
    assert sizes[1] == pytest.approx(sizes[0], rel=0.01)


def test_a_wrong_option_is_named():
    with pytest.raises(InputError, match="window"):
        paper.build(ONE_DER, {"window": 0})


def test_the_margins_of_a_scalar_system_are_as_worked_by_hand():
    golden = (1 + math.sqrt(5)) / 2  # S for A = B = Q = R = 1; then K = 1/S, μ = S and ρ = S²
    one = np.ones((1, 1))
    found = margins(one, one, one, one, one / golden, one * golden)
    assert (found.centre[0], found.radius[0]) == pytest.approx((golden, golden))
    assert (found.gain_low, found.gain_high) == pytest.approx((0, 2 * golden), abs=1e-9)  # the true limits too
    assert found.phase_deg == pytest.approx(72)


def test_the_model_is_stable_for_any_factors_inside_the_discs():
    law = paper.build_linear(ONE_DER, {"base": 1.0, "q_angle": 2.0, "q_voltage": 30.0})
    run_linear(law, 8)
    d = law.design
    found = margins(d.a, d.b, d.q, d.r, d.gain, d.s)
    assert found.gain_low < 1 < found.gain_high
    for turns in np.random.default_rng(0).random((200, 2)):
        factors = found.centre + 0.999 * found.radius * np.exp(1j * math.tau * turns)
        assert max(abs(np.linalg.eigvals(d.a - d.b @ np.diag(factors) @ d.gain))) < 1


@pytest.mark.parametrize("gain", [0.0, 0.1, math.nan])
def test_a_gain_that_does_not_stabilise_has_no_margins(gain):
    one = np.ones((1, 1))
    assert margins(2 * one, one, one, one, gain * one, one) is None
