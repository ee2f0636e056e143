"""Starts that nobody has thought about, and parameters that hide among others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.special import expit

from adgd_jax import Cause, least_squares, minimize
from tests.solver.stopping.test_regressions import logistic, logistic_loss, newtons_logits


def by_minimize(residuals, x0, args=(), **options):
    return minimize(lambda *a: jnp.sum(residuals(*a) ** 2) / 2, x0, args=args, **options)


def sigmoid(p, x, y, expit=jax.nn.sigmoid):
    return p[0] * expit(p[1] * (x - p[2])) - y


@pytest.mark.parametrize("solve", [by_minimize, least_squares])
@pytest.mark.parametrize("end", [100, 1000])
@pytest.mark.slow
def test_a_sigmoid_from_ones_is_the_best_fit_or_no_success(dtype, solve, end):
    x = np.linspace(0, end, 40).astype(dtype)
    for seed in range(30):
        rng = np.random.default_rng(seed)
        truth = rng.uniform([1, 8 / end, 0.3 * end], [100, 30 / end, 0.7 * end])
        y = (sigmoid(truth, x, 0, expit) + 0.02 * truth[0] * rng.normal(size=40)).astype(dtype)
        least = scipy.optimize.least_squares(sigmoid, truth, args=(x, y, expit)).cost
        result = solve(sigmoid, np.ones(3, dtype), args=(x, y))
        assert not result.success or result.value < 1.001 * least, seed


@pytest.mark.parametrize("solve", [by_minimize, least_squares])
def test_a_height_of_zero_does_not_switch_off_the_phase(dtype, solve):
    x = np.linspace(0, 10, 50).astype(dtype)
    start, bounds = np.array([1, 0], dtype), [(0, 5), (0, 6.3)]
    result = solve(lambda p: p[0] * jnp.sin(x + p[1]) - 2 * np.sin(x + 3), start, bounds=bounds)
    assert result.success
    np.testing.assert_allclose(result.params, [2, 3], rtol=1e-4)


@pytest.mark.parametrize("size", [40, 200, 600])
@pytest.mark.slow
def test_a_dummy_that_separates_four_rows_runs_off_in_float32(size):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        features, labels = rng.normal(size=(6 * size, size)), 1.0 * (rng.random(6 * size) < 0.5)
        features[:, 7], labels[:4] = np.arange(6 * size) < 4, 1
        result = minimize(
            logistic, np.zeros(size, "f"), args=(np.float32(features), np.float32(labels))
        )
        assert (result.success, result.cause) == (False, Cause.RUN_OFF), seed
        assert "(see params[7])" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("size", [129, 400, 600])
def test_raw_places_and_years_among_many_features_hide_no_gain_in_float32(size):
    solved = 0
    for seed in range(3):
        rng, rows = np.random.default_rng(seed), 5 * size
        place, years = rng.normal([40.7, -74], 0.05, (rows, 2)), rng.integers(2010, 2021, rows)
        rest = rng.normal(size=(rows, size - 4))
        features = np.float32(np.c_[np.ones(rows), place, years, rest])
        logits = 20 * (place[:, 0] - 40.7) + 0.2 * (years - 2015) + rest.sum(1) / size**0.5
        labels = np.float32(logits + rng.logistic(size=rows) > 0)
        least = logistic_loss(
            newtons_logits(np.linalg.qr(features.astype(float))[0], labels), labels
        )
        result = minimize(logistic, np.zeros(size, "f"), args=(features, labels))
        found = logistic_loss(features @ np.asarray(result.params, float), labels)
        assert not result.success or found < least + 1e-3, seed
        solved += found < least + 1e-3
    assert solved >= 2


@pytest.mark.parametrize("unrelated", [1e6, 1e8, 1e9])
@pytest.mark.parametrize(("spare", "share"), [(0, 0.9), (8, 1)])
@pytest.mark.slow
def test_a_huge_unrelated_parameter_costs_a_decay_no_digits(unrelated, spare, share):
    t = np.linspace(0, 4, 40, dtype="f")

    def misfit(p, y, exp=jnp.exp):
        return p[0] * exp(-p[1] * t) + p[2] - y

    def loss(p, y):
        return jnp.sum(misfit(p, y) ** 2) + (p[3] - unrelated) ** 2 + jnp.sum((p[4:] - 1) ** 2)

    for seed in range(20):
        y = np.float32(
            misfit([3, 0.7, 1], 0, np.exp) + 0.05 * np.random.default_rng(seed).normal(size=40)
        )
        expected = scipy.optimize.least_squares(misfit, [3, 0.7, 1], args=(y, np.exp), xtol=1e-12).x
        result = minimize(loss, np.float32([1, 1, 1, share * unrelated, *[0] * spare]), args=(y,))
        assert (result.success, result.cause) == (True, Cause.NONE), seed
        np.testing.assert_allclose(result.params[:3], expected, rtol=1e-4)
