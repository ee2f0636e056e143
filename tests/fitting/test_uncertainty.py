import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from numpy.testing import assert_allclose

from adgd_jax import uncertainty
from experiments.benchmarks.least_squares import likelihoods
from tests.fitting.models import T, misfit, noisy, numpy_decay

Y = noisy()
LINE = sm.OLS(Y, np.c_[T, T**0]).fit()


@pytest.mark.parametrize("kind", ["likelihood", "sandwich"])
@pytest.mark.parametrize(
    "name",
    [n if n == "Poisson" else pytest.param(n, marks=pytest.mark.slow) for n in likelihoods.MODELS],
)
def test_errors_equal_those_of_statsmodels(name, kind, x64):
    assert_allclose(*likelihoods.standard_errors(name, kind), 1e-6)


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_residuals_give_scipys_covariance(absolute_sigma, x64):
    popt, pcov = scipy.optimize.curve_fit(numpy_decay, T, Y, absolute_sigma=absolute_sigma)
    found = uncertainty(misfit, popt, args=(Y,), kind="residuals", absolute_sigma=absolute_sigma)
    assert_allclose(found.covariance, pcov, 1e-4)
    errors = np.sqrt(np.diag(pcov))
    assert_allclose(found.correlation, pcov / np.outer(errors, errors), 1e-4)


def test_the_covariance_follows_the_leaves_whatever_their_dtypes_under_jit(x64):
    params = {"a": np.float32([0, 0]), "b": np.float64(0), "c": np.float32(0)}

    def loss(p):
        return (
            (p["a"][0] / 1) ** 2 + (p["a"][1] / 2) ** 2 + (p["b"] / 3) ** 2 + (p["c"] / 4) ** 2
        ) / 2

    found = jax.jit(lambda p: uncertainty(loss, p))(params)
    assert_allclose(found.covariance, np.diag([1, 4, 9, 16]), 1e-6, 1e-6)
    assert [row.split()[0] for row in str(found).splitlines()[1:]] == ["a[0]", "a[1]", "b", "c"]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("kind", ["likelihood", "sandwich"])
def test_a_curved_valley_is_not_determined_even_from_a_rough_fit(kind, dtype):
    def terms(p, units):
        a, b, c = p / units
        return (a * b * T + c - Y) ** 2 / (2 * LINE.scale)

    fun = terms if kind == "sandwich" else lambda *args: terms(*args).sum()
    expected = LINE.HC0_se if kind == "sandwich" else LINE.bse
    rng = np.random.default_rng(0)
    with jax.enable_x64(dtype == "float64"):
        for _ in range(100):
            a, units = rng.uniform(0.2, 5), 10 ** rng.uniform(-6, 6, 3)
            params = np.array([a, LINE.params[0] / a, LINE.params[1]])
            params *= 1 + 10 ** rng.uniform(-16, -5) * rng.normal(size=3)
            found = uncertainty(fun, (params * units).astype(dtype), args=(units,), kind=kind)
            assert_allclose(found.standard_errors / units, [np.inf, np.inf, expected[1]], 1e-3)
            assert found.determined.tolist() == [False, False, True]


def test_a_weight_that_separates_the_classes_is_not_determined(x64):
    def loss(w):
        return jnp.logaddexp(0, -w[0] * jnp.arange(1, 4)).sum() + (w[1] - 1) ** 2 / 8

    assert_allclose(uncertainty(loss, [20.0, 1.0]).standard_errors, [np.inf, 2])


@pytest.mark.parametrize(
    "loss", [lambda p: p[0] ** 2 - p[1] ** 2, jnp.prod, lambda p: jnp.sqrt(p).sum()]
)
def test_a_point_that_is_no_minimum_has_no_errors(loss):
    found = uncertainty(loss, [0.0, 0.0])
    assert np.isnan(found.standard_errors).all()
    assert "no minimum" in str(found)


def test_a_parameter_on_a_bound_is_marked_and_held():
    def loss(p):
        return (p[0] + p[1] - 1) ** 2 / 2 + p[1] + p[1] ** 2

    found = uncertainty(loss, [1.0, 0.0], bounds=(0, None))
    assert found.at_bound.tolist() == [False, True]
    assert_allclose(found.standard_errors, [1, np.nan])


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (jnp.square, {}, 'kind="residuals"'),
        (jnp.sum, {"kind": "sandwich"}, "not their sum"),
        (jnp.sum, {"kind": "hessian"}, "kind must be one of"),
        (jnp.sum, {"absolute_sigma": True}, "absolute_sigma goes with"),
    ],
)
def test_bad_input_is_named(fun, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        uncertainty(fun, [1.0, 2.0], **options)
