"""The learner and the smoother, on data whose truth is known."""

import numpy as np
import pytest

from edge.laws.learning import Window, learn
from edge.laws.model import COSINE, FREQUENCY, VOLTAGE, Model
from edge.laws.settings import Settings
from edge.laws.smoothing import Smoother

DERS, SAMPLES, NOISE = 3, 200, 0.005
PRIOR = Model(np.zeros((DERS, 4, 5)), np.zeros((DERS, 4, 2)))


def window_of(a, *, size=NOISE, samples=SAMPLES, valid=(True,) * DERS, window=None, miss=1.0):
    """Random states of the given size, and residuals of `a` times them, plus noise."""
    random, window = np.random.default_rng(1), window or Window(DERS, SAMPLES)
    for _ in range(samples):
        chi = np.column_stack([size * random.standard_normal((DERS, 4)), np.ones(DERS)])
        residual = chi @ a.T + NOISE * random.standard_normal((DERS, 4))
        window.append(chi, residual, miss * residual[:, :2], np.array(valid))
    return window


def matrix(*entries):
    a = np.zeros((4, 5))
    for row, column, value in entries:
        a[row, column] = value
    return a


def learned(window, **options):
    return learn(window, PRIOR, Settings(**options))[0].a


@pytest.mark.parametrize("ensemble", [True, False])
def test_dynamics_that_stand_clear_of_the_noise_are_found_in_both_bases(ensemble):
    a = matrix((VOLTAGE, VOLTAGE, 0.1), (FREQUENCY, FREQUENCY, -0.2))
    assert learned(window_of(a, size=0.1), ensemble=ensemble) == pytest.approx(np.tile(a, (DERS, 1, 1)), abs=0.04)


def test_the_ridge_keeps_noise_from_being_learned_as_dynamics():
    window = window_of(matrix(), size=NOISE / 10)
    assert np.abs(learned(window)).max() < 0.01 < 0.5 < np.abs(learned(window, ridge=False)).max()


def test_an_offset_is_found_in_its_own_row_alone():
    offsets = learned(window_of(matrix((VOLTAGE, COSINE, 0.004))))[..., COSINE]
    assert offsets == pytest.approx(np.tile([0, 0.004, 0, 0], (DERS, 1)), abs=6e-4)


def test_a_load_step_is_not_learned():
    window = window_of(matrix())
    window.residual[:, 98:102] = 0.1
    window.chi[:, 98:102, :4] = 0.1
    assert np.abs(learned(window)).max() < 0.1 < np.abs(learned(window, weighting=False)).max()


def test_nothing_is_learned_from_invalid_samples():
    a = learned(window_of(matrix((VOLTAGE, COSINE, 0.02)), valid=(True, False, True)))
    assert a[0, VOLTAGE, COSINE] == pytest.approx(0.02, rel=0.1)
    assert not a[1].any()


def test_what_has_left_the_window_is_forgotten():
    window = window_of(matrix((VOLTAGE, COSINE, 0.02)))
    assert learned(window_of(matrix(), window=window)) == pytest.approx(learned(window_of(matrix())))


@pytest.mark.parametrize(("miss", "better"), [(0.9, True), (1.1, False)])
def test_the_guard_compares_past_predictions_with_the_priors(miss, better):
    assert learn(window_of(matrix(), miss=miss), PRIOR, Settings())[1] is better


@pytest.mark.parametrize("noise", [0.0005, 0.02])
def test_the_smoother_measures_the_noise_removes_most_of_it_and_follows_a_step_at_once(noise):
    random, smoother = np.random.default_rng(0), Smoother(np.ones(50), 0.06, 0.3)
    for _ in range(300):
        value = smoother.update(noise * random.standard_normal(50))
    assert np.median(smoother.noise) == pytest.approx(noise, rel=0.15)
    assert value.std() < 0.5 * noise
    assert smoother.update(np.full(50, 40 * noise)) == pytest.approx(40 * noise, rel=0.01)


def test_the_smoother_does_not_take_a_ramp_for_noise():
    random, smoother = np.random.default_rng(0), Smoother(np.ones(50), 0.06, 0.3)
    for step in range(300):
        value = smoother.update(0.02 * step + 0.001 * random.standard_normal(50))
    assert value == pytest.approx(0.02 * 299, abs=0.005)
