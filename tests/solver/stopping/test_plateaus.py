"""Parameters that the loss ignores: on a plateau that is no success, and elsewhere it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from adgd_jax import Cause, least_squares, minimize

GRID = np.logspace(-1, 1, 16)


def rise(p, t):
    return p[0] * (1 - jnp.exp(-t / p[1]))


def growth(p, t):
    return p[0] * jax.nn.sigmoid(p[1] * (t - p[2]))


def peak(p, t):
    return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]


TRUTHS = {
    rise: lambda height, unit: [height, 2 * unit],
    growth: lambda height, unit: [height, 1 / unit, 3 * unit],
    peak: lambda height, unit: [height, 3 * unit, 1.5 * unit, height / 10],
}


def by_minimize(residuals, start):
    return minimize(lambda p: jnp.sum(residuals(p) ** 2), start)


@pytest.mark.parametrize("solve", [by_minimize, least_squares])
@pytest.mark.parametrize("model", TRUTHS)
@pytest.mark.slow
def test_a_curve_that_starts_saturated_is_never_a_success_as_a_constant(dtype, model, solve):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        height, unit = 10 ** rng.uniform([-2, 3.2], [2, 5])
        t, truth = unit * GRID, np.array(TRUTHS[model](height, unit))
        y = model(truth, t) * (1 + 0.03 * rng.normal(size=len(t)))
        t, y = t.astype(dtype), np.asarray(y, dtype)
        result = solve(lambda p, t=t, y=y: model(p, t) - y, np.ones(len(truth), dtype))
        misfit = np.mean((model(result.params, t) - y) ** 2)
        assert not result.success or misfit < 0.999 * np.var(y), seed


def test_a_peak_beside_the_data_is_named_and_its_baseline_is_not(dtype):
    t = np.linspace(400, 700, 50).astype(dtype)
    y = peak([1, 550, 20, 0.0], t)
    result = least_squares(lambda p: peak(p, t) - y, np.ones(4, dtype))
    assert (result.success, result.cause) == (False, Cause.FLAT)
    assert "(see params[0], params[1], params[2])" in result.message


def test_a_time_constant_that_is_far_too_short_is_found(dtype):
    t = (1e4 * GRID).astype(dtype)
    y = rise([5, 2e4], t)
    result = least_squares(lambda p: rise(p, t) - y, np.ones(2, dtype))
    assert result.success
    np.testing.assert_allclose(result.params, [5, 2e4], rtol=1e-4)


@pytest.mark.parametrize(
    ("term", "start"),
    [
        (lambda b: 0.0, 3.0),
        (lambda b: 0 * jnp.exp(b), 3.0),
        (lambda b: jnp.maximum(abs(b) - 1, 0) ** 2, 5.0),
        (lambda b: jnp.maximum(b - 1, 0) ** 2, 0.7),
        (lambda b: jnp.maximum(b - 40, 0) ** 2, 0.0),
        (lambda b: jnp.maximum(b**2 - 1e4, 0), 1.0),
    ],
    ids=["unused", "times zero", "within two hinges", "beside a hinge", "far", "far, linear"],
)
def test_a_true_minimum_that_ignores_a_parameter_is_a_success(dtype, term, start):
    result = minimize(lambda p: (p[0] - 2) ** 2 + 1 + term(p[1]), np.array([0, start], dtype))
    assert result.success
    assert result.value == pytest.approx(1)


def test_a_peak_whose_height_rests_at_zero_is_a_success(dtype):
    t = np.linspace(0, 4, 30).astype(dtype)
    y = peak([-1, 2, 1, 3], t)
    bounds = [(0, None), (1, 3), (0.5, 2), (None, None)]
    result = least_squares(lambda p: peak(p, t) - y, np.array([1, 2, 1, 0], dtype), bounds=bounds)
    assert result.success
    assert result.value <= len(t) * np.var(y) / 2 * (1 + 1e-5)


def test_an_exact_fit_on_a_plateau_is_a_success(dtype):
    result = minimize(
        lambda p: (p[0] - 5) ** 2 + jnp.tanh(jnp.maximum(p[1] - 100, 0)) ** 2, np.ones(2, dtype)
    )
    assert result.message == "Converged, but the loss does not determine params[1]."


def test_a_parameter_with_no_slope_on_its_bound_does_not_hide_a_plateau(dtype):
    t = (1e4 * GRID).astype(dtype)
    y = rise([5, 2e4], t)
    result = minimize(
        lambda p: jnp.sum((rise(p, t) - y) ** 2) + p[2] ** 2,
        np.array([1, 1, 0], dtype),
        bounds=[(None, None), (None, None), (0, None)],
    )
    assert not result.success or result.value < 1e-6


def test_a_start_far_out_on_a_tail_is_no_success(dtype):
    start = np.array([0, {"float32": 100, "float64": 800}[dtype.name]], dtype)
    assert not minimize(lambda p: (p[0] - 1) ** 2 + 1 + jnp.exp(-p[1]), start).success
