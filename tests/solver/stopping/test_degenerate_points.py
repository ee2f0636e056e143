"""Points where the gradient vanishes for another reason than a plain minimum."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from adgd_jax import Cause, adproxgd, minimize, prox


def random_effects(p, y, variances, xp=jnp):
    """The slope in each standard deviation is zero at zero, where the loss may be greatest."""
    totals = variances + p[:, None] ** 2
    return xp.sum(xp.log(totals) + y**2 / totals) / 2


def least_squares(w, features, targets):
    return jnp.mean((features @ w - targets) ** 2)


def logistic(w, features, labels):
    return jnp.mean(jnp.logaddexp(0, features @ w) - labels * (features @ w))


def test_a_standard_deviation_leaves_zero_only_where_that_is_a_maximum(dtype):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        unit = 10 ** rng.uniform(-2, 1)
        variances = unit**2 * rng.uniform(0.5, 2, (2, 30))
        y = np.sqrt(variances * [[0.3], [4]]) * rng.normal(size=(2, 30))
        args = y.astype(dtype), variances.astype(dtype)
        result = minimize(random_effects, np.zeros(2, dtype), args=args, bounds=(0, None))
        best = scipy.optimize.minimize(random_effects, [unit] * 2, (*args, np), "Nelder-Mead").fun
        assert result.success, seed
        assert random_effects(np.asarray(result.params, float), *args, np) <= best + 1e-3, seed


def test_a_parameter_that_is_ignored_does_not_hide_the_way_out_of_a_corner(dtype):
    def loss(x):
        return -x[0] * x[1] * x[2]

    for start in [0.5, 0, 0], [0, 0.1, 0]:
        result = minimize(loss, np.array(start, dtype), bounds=(0, 1))
        assert (result.success, result.params.tolist()) == (True, [1, 1, 1])


def test_a_saddle_in_a_corner_is_left(dtype):
    result = minimize(lambda x: -x[0] * x[1], np.zeros(2, dtype), bounds=(0, 1))
    assert (result.success, result.params.tolist()) == (True, [1, 1])


@pytest.mark.parametrize("size", [24, 40])
@pytest.mark.slow
def test_a_rare_feature_that_separates_its_rows_runs_off(x64, size):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        rows = 3 * size + 100
        features, labels = rng.normal(size=(rows, size)), 1.0 * (rng.random(rows) < 0.5)
        features[:, 0], labels[:5] = np.arange(rows) < 5, 1
        result = minimize(logistic, np.zeros(size), args=(features, labels))
        assert (result.success, result.cause) == (False, Cause.RUN_OFF), seed


def test_beyond_128_parameters_one_that_the_loss_has_come_to_ignore_is_named(x64):
    def hinge(w, features, labels):
        return jnp.mean(jnp.maximum(0, 1 + (1 - 2 * labels) * (features @ w)) ** 2)

    for seed in range(6):
        rng = np.random.default_rng(seed)
        features, labels = rng.normal(size=(1500, 150)), 1.0 * (rng.random(1500) < 0.5)
        features[:, 7] = labels * (rng.random(1500) < 0.02)
        for loss in logistic, hinge:
            result = minimize(loss, np.zeros(150), args=(features, labels))
            assert result.success == (loss is hinge), seed
            assert "params[7]" in result.message, seed


def test_an_unused_parameter_is_named_among_many(dtype):
    rng = np.random.default_rng(0)
    features = (rng.normal(size=(200, 40)) * (np.arange(40) != 7)).astype(dtype)
    args = features, rng.normal(size=200).astype(dtype)
    result = minimize(least_squares, np.zeros(40, dtype), args=args)
    assert result.message == "Converged, but the loss does not determine params[7]."


def test_the_zero_weights_of_an_exact_fit_are_determined(dtype):
    for seed in range(50):
        rng = np.random.default_rng(seed)
        units = 10 ** rng.uniform(-2, 2, 10)
        features = (rng.normal(size=(100, 10)) * units).astype(dtype)
        truth = (rng.normal(size=10) * (np.arange(10) % 2) / units).astype(dtype)
        result = minimize(least_squares, np.zeros(10, dtype), args=(features, features @ truth))
        assert (result.success, result.cause) == (True, Cause.NONE), seed
        np.testing.assert_allclose(result.params * units, truth * units, atol=1e-5)


def test_a_slope_away_from_a_bound_counts_though_the_values_cannot_show_it(dtype):
    box, offset = prox.box(1.0, 5.0), 100 / float(np.finfo(dtype).eps)
    method = adproxgd(box, max_step_size=1e-30)
    result = minimize(lambda x: offset + (x[0] - 2) ** 2, np.ones(1, dtype), method, prox=box)
    assert not result.success or abs(result.params[0] - 2) < 1e-3
