"""The doubling solver against scipy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are

from edge.laws.lqr import design_lqr


def random_system(seed, states, inputs):
    random = np.random.default_rng(seed)
    a = random.standard_normal((states, states))
    a *= random.uniform(0.2, 1.2) / np.abs(np.linalg.eigvals(a)).max()
    b = random.standard_normal((states, inputs))
    return a, b, np.diag(random.uniform(0.1, 10, states)), np.diag(random.uniform(0.1, 10, inputs))


@given(st.integers(0, 10_000), st.integers(1, 8), st.integers(2, 4))
def test_the_design_agrees_with_scipy_on_stable_and_unstable_systems(seed, states, inputs):
    a, b, q, r = random_system(seed, states, inputs)
    s = solve_discrete_are(a, b, q, r)
    design = design_lqr(a, b, q, r)
    assert design.s == pytest.approx(s, rel=1e-6, abs=1e-6)
    assert design.gain == pytest.approx(np.linalg.solve(b.T @ s @ b + r, b.T @ s @ a), abs=1e-6)
    assert design.spectral_radius < 1


def test_a_stack_is_solved_model_by_model():
    systems = [random_system(seed, 4, 2) for seed in range(5)]
    design = design_lqr(*map(np.array, zip(*systems, strict=True)))
    assert design.s == pytest.approx(np.array([solve_discrete_are(*system) for system in systems]))


def test_an_integrator_with_unit_costs_has_the_golden_ratio():
    design = design_lqr(*[np.ones((1, 1))] * 4)
    golden = (1 + 5**0.5) / 2
    assert (design.s.item(), design.spectral_radius) == pytest.approx((golden, 1 - 1 / golden))


def test_a_mode_that_no_input_moves_shows_in_the_spectral_radius():
    design = design_lqr(np.diag([1.1, 0.5]), np.array([[0.0], [1.0]]), np.eye(2), np.eye(1))
    assert design.spectral_radius == pytest.approx(1.1)
