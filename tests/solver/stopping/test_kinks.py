"""On a kink a solve ends at the minimum, or says that it has met one."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from adgd_jax import Cause, minimize


def deviations(w, features, y):
    return abs(features @ w - y).sum()


def curved_valley(x):
    return 1 + 8 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.slow
def test_the_tip_of_an_absolute_value_is_found(dtype, size):
    for start in 3 * np.random.default_rng(0).normal(size=(8, size)).astype(dtype):
        result = minimize(lambda x: abs(x - 1).sum(), start)
        assert result.success, start
        np.testing.assert_allclose(result.params, 1, rtol=10 * np.finfo(dtype).eps)


def check(results, least, gap):
    assert sum(result.success for result in results) >= 0.75 * len(results)
    for result, value in zip(results, least, strict=True):
        assert result.value <= value * (1 + gap) or not result.success
        assert result.cause != Cause.RUN_OFF


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_least_absolute_deviations_match_a_linear_programme(dtype, size):
    results, least = [], []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        features = rng.normal(size=(100, size)).astype(dtype)
        y = (features @ rng.normal(size=size) + rng.standard_t(2, 100)).astype(dtype)
        dual = scipy.optimize.linprog(y, A_eq=features.T, b_eq=np.zeros(size), bounds=(-1, 1))
        least.append(-dual.fun)
        results.append(minimize(deviations, np.zeros(size, dtype), args=(features, y)))
    check(results, least, 1e-4)


@pytest.mark.slow
def test_a_curved_kink_is_followed(dtype):
    starts = 2 * np.random.default_rng(1).normal(size=(12, 2))
    check([minimize(curved_valley, jnp.asarray(x, dtype)) for x in starts], [1] * len(starts), 1e-3)
