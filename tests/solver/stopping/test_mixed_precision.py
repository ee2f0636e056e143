"""The default stop where float32 leaves stand beside float64 ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from adgd_jax import minimize

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]
RUNS = 300


def peak(params, times, observed, width):
    height, centre = params
    return jnp.mean((height * jnp.exp(-(((times - centre) / width) ** 2) / 2) - observed) ** 2)


def test_a_peak_is_located_on_a_float64_clock_of_any_offset():
    rng, around = np.random.default_rng(0), np.linspace(-5, 5, 101)
    centres, heights = 10 ** rng.uniform(0, 9, RUNS), rng.uniform(1, 3, RUNS)
    widths, observed = 10 ** rng.uniform(-1, 3, RUNS), np.outer(heights, np.exp(-(around**2) / 2))
    centres *= widths
    starts = centres + widths * rng.uniform(-1, 1, RUNS)

    def fit(start, *data):
        return minimize(peak, (jnp.float32(1), start), args=data)

    runs = jax.vmap(fit)(starts, centres[:, None] + np.outer(widths, around), observed, widths)
    assert runs.success.mean() > 0.98
    np.testing.assert_allclose(runs.params[0], heights, rtol=1e-4)
    np.testing.assert_allclose((runs.params[1] - centres) / widths, 0, atol=1e-4)


@jax.jit
@jax.vmap
def fit_lines(features, targets, unrelated):
    """The product is in float32, though the loss is in float64. A third leaf has its own term."""

    def loss(params):
        weights, intercept, other = params
        return jnp.mean((features @ weights + intercept - targets) ** 2) + (other - unrelated) ** 2

    return minimize(loss, (jnp.zeros(4, "float32"), 0.0, jnp.float32(unrelated)))


@pytest.mark.parametrize(("offset", "unrelated"), [(1, 1), (1e6, 1), (1.7e9, 1), (1.7e9, 1e6)])
def test_a_large_float64_intercept_does_not_loosen_the_float32_slopes(offset, unrelated):
    rng = np.random.default_rng(0)
    units = 10 ** (rng.uniform(-1, 1, (RUNS, 1, 4)) * np.resize([0, 3], (RUNS, 1, 1)))
    features = np.float32(rng.normal(size=(RUNS, 80, 4)) * units)
    design = np.concatenate([features / units, np.ones((RUNS, 80, 1))], axis=-1)
    signal = (design @ rng.normal(size=(RUNS, 5, 1)))[..., 0] + rng.normal(size=(RUNS, 80))
    expected = (np.linalg.pinv(design) @ signal[..., None])[..., 0]

    runs = fit_lines(features, offset + signal, np.full(RUNS, float(unrelated)))
    found = np.c_[runs.params[0] * units[:, 0], runs.params[1] - offset]
    assert runs.success.mean() > 0.95
    errors = np.abs(found - expected)[runs.success].max(axis=1)
    assert np.median(errors) < 1e-5
    assert errors.max() < 1e-4


def test_bounds_hold_and_each_leaf_keeps_its_dtype():
    def fun(p):
        return jnp.sum(jnp.cosh(p["narrow"] - jnp.array([1.0, 3.0]))) + (p["wide"] - 0.1) ** 2

    result = minimize(fun, {"narrow": jnp.zeros(2, "float32"), "wide": 1.5}, bounds=(None, 2.0))
    assert result.success
    assert result.params["narrow"].dtype == "float32"
    np.testing.assert_allclose(result.params["narrow"], [1, 2], rtol=1e-5)
    np.testing.assert_allclose(result.params["wide"], 0.1, rtol=1e-10)
