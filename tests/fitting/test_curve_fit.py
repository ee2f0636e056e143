import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from adgd_jax import curve_fit, plot
from tests.fitting.models import TRUTH, T, decay, noisy, numpy_decay

Y, SIGMA = noisy(), np.linspace(0.03, 0.09, len(T))
COVARIANCE = 0.01 * 0.5 ** abs(np.subtract.outer(range(len(T)), range(len(T))))


def line(x, slope, offset):
    return slope * x + offset


def decay_jacobian(t, height, rate, floor):
    fall = jnp.exp(-rate * t)
    return jnp.stack([fall, -height * t * fall, jnp.ones_like(fall)], axis=1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p0": (2, 1, 0), "maxfev": 5000, "method": "lm"},
        {"sigma": SIGMA},
        {"sigma": 0.3, "absolute_sigma": True},
        {"sigma": COVARIANCE, "absolute_sigma": True},
        {"sigma": COVARIANCE, "jac": decay_jacobian},
        {"bounds": (0, [10, 2, np.inf]), "jac": "3-point"},
        {"bounds": [(0, 0, 0), (10, 10, 10)]},
        {"bounds": scipy.optimize.Bounds([0] * 3, [10] * 3)},
    ],
)
def test_scipys_calls_give_scipys_answers(options, x64):
    popt, pcov = curve_fit(decay, T, Y, **options)
    expected = scipy.optimize.curve_fit(numpy_decay, T, Y, **options, ftol=1e-14, xtol=1e-14)
    assert type(popt) is type(pcov) is np.ndarray
    assert_allclose(popt, expected[0], 1e-6)
    assert_allclose(pcov, expected[1], 1e-4)


def test_scipys_other_habits(x64):
    gappy = np.where(np.arange(len(T)) == 3, np.nan, Y)
    popt, _, info, _, flag = curve_fit(decay, T, gappy, nan_policy="omit", full_output=True)
    assert_allclose(popt, curve_fit(decay, np.delete(T, 3), np.delete(Y, 3))[0])
    assert_allclose(info["fvec"], np.delete(numpy_decay(T, *popt) - Y, 3), atol=1e-14)
    assert flag == 1
    plane = curve_fit(lambda x, a, b: a * x[0] + b * x[1], (T, T**2), 2 * T - T**2)
    assert_allclose(pickle.loads(pickle.dumps(plane))[0], [2, -1])
    assert_allclose(curve_fit(lambda x, level: level, T, Y, 5)[0], [Y.mean()])


@pytest.mark.parametrize("kind", [list, np.array, jnp.array, pd.Series])
def test_integers_in_any_container(kind):
    fit = curve_fit(line, kind([-1, 0, 1, 2]), kind([0, 3, 4, 7]), kind([1, 1]), kind([2] * 4))
    assert_allclose(fit.params, [2.2, 2.4], 1e-6)
    assert_allclose(fit.standard_errors, np.sqrt([0.08, 0.12]), 1e-5)


def test_named_parameters_with_bounds_and_their_table(x64):
    start = {"height": 1, "rate": 1, "floor": 0}
    fit = curve_fit(decay, T, Y, start, bounds={"floor": (None, 0.9), "rate": (0, None)})
    popt, pcov = scipy.optimize.curve_fit(lambda t, a, b: numpy_decay(t, a, b, 0.9), T, Y)
    assert fit.names == ("floor", "height", "rate")
    assert_allclose(list(fit.params.values()), [0.9, *popt], 1e-5)
    assert_allclose(fit.covariance[1:, 1:], pcov, 1e-4)
    assert fit.at_bound == {"floor": True, "height": False, "rate": False}
    assert str(fit).splitlines()[1].split() == ["floor", "0.9", "-", "on", "a", "bound"]
    assert "with 38 degrees of freedom" in str(fit)
    assert "slope, offset: -0.9997" in str(curve_fit(line, T + 100, Y))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("slope", [jnp.add, jnp.multiply])
@pytest.mark.slow
def test_redundant_parameters_are_named_and_the_others_keep_their_errors(dtype, slope):
    def redundant(x, a, b, c):
        return slope(a, b) * x + c

    with jax.enable_x64(dtype == "float64"):
        for seed in range(50):
            rng = np.random.default_rng(seed)
            y = 2 * T + 1 + rng.normal(size=len(T))
            fit, expected = (
                curve_fit(redundant, T, y, rng.uniform(0.2, 3, 3).astype(dtype)),
                scipy.stats.linregress(T, y),
            )
            assert_allclose(fit.params[2], expected.intercept, atol=1e-4)
            assert_allclose(fit.standard_errors, [np.inf, np.inf, expected.intercept_stderr], 1e-4)
    assert ["not determined" in row for row in str(fit).splitlines()[1:4]] == [True, True, False]


def test_an_exact_fit_has_no_error_and_one_through_each_point_has_unknown_ones():
    assert_allclose(curve_fit(line, [0, 1, 2], [1, 3, 5], [3, 3]).standard_errors, 0, atol=1e-6)
    fit = curve_fit(line, [0, 1], [1, 3])
    assert np.isinf(fit.standard_errors).all()
    assert "unknown" in str(fit)
    known = curve_fit(line, [0, 1], [1, 3], sigma=0.5, absolute_sigma=True)
    assert_allclose(known.standard_errors, [0.5**0.5, 0.5], 1e-6)


def test_the_scale_of_sigma_does_not_matter():
    fits = [curve_fit(decay, T, Y, sigma=factor * SIGMA) for factor in (1, 1000)]
    assert_allclose(fits[0].params, fits[1].params, 1e-5)
    assert_allclose(fits[0].standard_errors, fits[1].standard_errors, 1e-4)


def test_nanoseconds_since_1970_neither_wrap_nor_blur():
    origin = 1_700_000_000 * 10**9
    stamps, y = origin + np.arange(40) * 10**9, noisy()
    expected = scipy.stats.linregress(np.arange(40), y)
    fit = curve_fit(lambda t, a, b: a * ((t - origin) / 1e9) + b, stamps, y)
    assert_allclose(fit.params, [expected.slope, expected.intercept], 1e-5)
    with pytest.raises(ValueError, match="Subtract an origin"):
        curve_fit(line, stamps, np.float32(y))
    assert_allclose(curve_fit(line, stamps, y).params[0], expected.slope / 1e9, 1e-6)


def test_a_power_of_zero_does_not_spoil_the_jacobian(x64):
    def hill(dose, top, half, power, floor):
        return floor + top * (1 - 1 / (1 + (dose / half) ** power))

    y = hill(T, 5, 2, 0.7, 1) + Y - numpy_decay(T, *TRUTH)
    fit = curve_fit(hill, T, y, [4, 1, 0.5, 0.5])
    popt, pcov = scipy.optimize.curve_fit(hill, T, y, fit.params)
    assert_allclose(fit.params, popt, 1e-5)
    assert_allclose(fit.covariance, pcov, 1e-3)


def test_a_robust_fit_has_the_errors_of_statsmodels(x64):
    y = 2 * T + np.random.default_rng(0).standard_t(2, len(T))
    expected = sm.RLM(y, np.c_[T, T**0], sm.robust.norms.HuberT(1.345)).fit(tol=1e-14, maxiter=999)
    fit = curve_fit(line, T, y, loss="huber", f_scale=1.345 * expected.scale)
    assert_allclose(fit.params, expected.params, 1e-6)
    assert_allclose(fit.standard_errors, expected.bse, 1e-6)


def test_a_failure_raises_with_the_names():
    def peak(t, height, centre):
        return height * jnp.exp(-((t - centre) ** 2))

    with pytest.raises(RuntimeError, match=r"Optimal parameters not found.*centre = 1000"):
        curve_fit(peak, T + 100, Y, [1, 1000])


@pytest.mark.slow
def test_intervals_of_vmapped_fits_cover_the_truth():
    ys = noisy(shape=(4000,))
    ys[0, 0] = np.nan
    fits = jax.jit(jax.vmap(lambda y: curve_fit(decay, T, y)))(ys)
    assert not fits.success[0]
    assert np.isnan(fits.standard_errors[0]).all()
    assert fits.success[1:].all()
    assert_allclose(fits.covariance[1], curve_fit(decay, T, ys[1]).covariance, 1e-3)
    width = scipy.stats.t.ppf(0.975, len(T) - 3) * np.array(fits.standard_errors[1:])
    assert_allclose(np.mean(abs(np.array(fits.params[1:]) - TRUTH) < width, 0), 0.95, atol=0.01)


@pytest.mark.slow
def test_values_and_errors_have_derivatives(x64):
    def outputs(x):
        fit = curve_fit(line, x, Y)
        return jnp.stack([fit.params[0], fit.standard_errors[0]])

    step = 1e-6 * np.cos(T)
    ahead, behind = (scipy.stats.linregress(T + s, Y) for s in (step, -step))
    expected = [ahead.slope - behind.slope, ahead.stderr - behind.stderr]
    assert_allclose(jax.jacrev(outputs)(T) @ step, np.divide(expected, 2), 1e-5)


def test_the_figure_has_the_band_and_the_residuals_of_statsmodels(x64):
    ax = Figure().subplots()
    fit = curve_fit(line, T, Y, sigma=SIGMA)
    for _ in range(2):
        plot.fit(fit, line, T, Y, SIGMA, ax)
    expected = sm.WLS(Y, np.c_[T, T**0], SIGMA**-2).fit()
    at_zero = ax.collections[0].get_paths()[0].vertices
    at_zero = at_zero[at_zero[:, 0] == 0, 1]
    assert_allclose(np.ptp(at_zero), 2 * 1.96 * expected.bse[1])
    _, panel = ax.figure.axes
    assert_allclose(panel.lines[1].get_ydata(), expected.wresid)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ydata": np.where(T > 7.5, np.nan, Y)}, r"ydata\[37\] is NaN, and 2 more"),
        ({"xdata": np.where(T == 0, np.inf, T)}, r"xdata\[0\] is inf"),
        ({"ydata": pd.Series([1, None] * 20, dtype="Int64")}, r"ydata\[1\] is NaN"),
        ({"sigma": T}, r"sigma\[0\] is 0. A standard deviation must be positive"),
        ({"sigma": -1}, "must be positive"),
        ({"sigma": SIGMA[:, None]}, r"ydata's shape \(40,\).*got shape \(40, 1\)"),
        ({"sigma": -COVARIANCE}, "positive definite"),
        ({"ydata": Y[:, None]}, r"returns shape \(40,\), but ydata has shape \(40, 1\)"),
        ({"xdata": T[:2], "ydata": Y[:2]}, r"fewer points \(2\) than parameters \(3\)"),
        ({"xdata": [], "ydata": []}, "ydata is empty"),
        ({"ydata": ["a"] * 40}, "ydata must hold numbers"),
        ({"xdata": pd.date_range("2020", periods=40)}, "dates or times"),
        ({"p0": [1, np.nan, 1]}, "p0 must hold finite"),
        ({"f": lambda t, *p: p[0] * t}, "pass p0"),
        ({"f": numpy_decay}, "jax.numpy"),
        ({"bounds": [(0, 1)] * 3}, r"As \(lower, upper\), they have 3 entries"),
        ({"bounds": ([0, 0], 5)}, r"shape \(2,\) does not fit p0 of shape \(3,\)"),
        ({"p0": {"height": 1, "rate": 1, "floor": 1}, "bounds": {"rat": (0, 1)}}, "'rat'"),
        ({"p0": {"height": 1, "rate": 1, "floor": 1}, "bounds": ([0, 1, 2], 9)}, "by name"),
        ({"p0": [1, 1]}, "p0 has no start for floor"),
        ({"ydata": np.ma.array(Y, mask=True)}, "Every point of ydata is masked"),
        (
            {
                "p0": {"rate": 1, "height": 1, "floor": 1},
                "constraints": scipy.optimize.LinearConstraint([[1, 0, 0]], 1, 1),
            },
            "constrain by name",
        ),
        ({"sigmas": 1}, "unexpected keyword argument 'sigmas'"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        curve_fit(**{"f": decay, "xdata": T, "ydata": Y} | change)


def test_an_infinite_sigma_leaves_its_point_out_even_with_a_jacobian_by_columns(x64):
    options = {"sigma": np.where(T < 1, np.inf, SIGMA), "col_deriv": True}
    found = curve_fit(decay, T, Y, jac=lambda *a: jnp.asarray(decay_jacobian(*a)).T, **options)
    expected = scipy.optimize.curve_fit(numpy_decay, T[5:], Y[5:], sigma=SIGMA[5:])
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, 1e-4)


@pytest.mark.parametrize("unit", [1e-23, 1e20])
def test_data_whose_squares_leave_float32_need_a_sigma_of_their_size(unit):
    with pytest.raises(ValueError, match="float32 cannot hold its square"):
        curve_fit(decay, T, unit * Y, np.float32([unit, 1, unit]))

    def scaled(t, *p):
        return unit * decay(t, *p)

    expected = scipy.optimize.curve_fit(numpy_decay, T, Y)[0]
    assert_allclose(curve_fit(scaled, T, unit * Y, jnp.ones(3), unit).params, expected, 1e-4)


def test_a_cubic_that_float32_loses_in_cancellation_is_no_success():
    years = np.arange(1990, 2021.0)
    for seed in range(10):
        y = 0.01 * (years - 2005) ** 2 + np.random.default_rng(seed).normal(size=len(years))
        with pytest.raises(RuntimeError, match="float64"):
            curve_fit(lambda t, a, b, c, d: a * t**3 + b * t**2 + c * t + d, years, y, jnp.ones(4))


@pytest.mark.parametrize("in_float64", [False, True])
def test_constant_data_leave_the_rate_of_a_decay_in_doubt(in_float64):
    with jax.enable_x64(in_float64):
        for level in 255, 2, 0.1, -3.3, 1e-5, 0:
            fit = curve_fit(decay, T, np.full(len(T), level), jnp.ones(3))
            assert fit.standard_errors[1] > abs(fit.params[1]), level
            assert fit.params[2] == pytest.approx(level, rel=1e-5), level


def test_a_robust_fit_with_no_more_inliers_than_parameters_has_unknown_errors():
    y = T + np.where(np.arange(len(T)) % 2, 50, -50) * np.linspace(1, 2, len(T))
    y[[5, 30]] = T[[5, 30]]
    fit = curve_fit(line, T, y, [1, 0], loss="arctan", f_scale=1)
    np.testing.assert_array_equal(fit.standard_errors, np.inf)


def test_xdata_may_be_a_range():
    np.testing.assert_allclose(curve_fit(line, range(4), [1, 3, 5, 7]).params, [2, 1], rtol=1e-6)
