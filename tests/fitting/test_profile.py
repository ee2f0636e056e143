import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from adgd_jax import Constraint, End, curve_fit, plot, profile
from tests.fitting.models import T, noisy

Y = noisy()


def roots(rise, value, low, high, level=0.6827):
    """Where ``rise`` meets half the χ² quantile on each side of ``value``."""
    height = scipy.stats.chi2.ppf(level, 1) / 2
    ends = (low, high)
    return [scipy.optimize.brentq(lambda t: rise(t) - height, value, end) for end in ends]


def normal(p, y, units):
    mean, width = p["mean"] / units[0], p["width"] / units[1]
    return jnp.sum(jnp.log(width) + ((y - mean) / width) ** 2 / 2)


def normal_ends(y, level):
    """The intervals of the mean and of the width, as rows."""
    count, width = len(y), y.std()
    half = width * np.sqrt(np.expm1(scipy.stats.chi2.ppf(level, 1) / count))
    ratios = roots(lambda r: count * (np.log(r) + (r**-2 - 1) / 2), 1, 1e-3, 1e3, level)
    return np.array([[y.mean() - half, y.mean() + half], np.multiply(width, ratios)])


def as_rows(found):
    return np.array([jax.tree.leaves(found.lower), jax.tree.leaves(found.upper)]).T


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_normal_sample_in_any_units(dtype):
    rng = np.random.default_rng(0)
    with jax.enable_x64(dtype == "float64"):
        for level in [0.6827, 0.95] * 50:
            y, units = rng.normal(3, 2, 5), 10 ** rng.uniform(-6, 6, 2)
            params = {"mean": y.mean() * units[0], "width": y.std() * units[1]}
            found, expected = (
                profile(normal, params, args=(y, units), level=level),
                normal_ends(y, level),
            )
            gaps = as_rows(found) / units[:, None] - expected
            assert_allclose(gaps / np.diff(expected), 0, atol=1e-3)


@pytest.mark.slow
def test_a_vmapped_batch_in_float32():
    ys = np.random.default_rng(0).normal(3, 2, (200, 5))

    def one(y):
        return profile(normal, {"mean": y.mean(), "width": y.std()}, args=(y, [1, 1]), level=0.95)

    expected = np.array([normal_ends(y, 0.95) for y in ys])
    gaps = as_rows(jax.jit(jax.vmap(one))(ys)) - expected
    assert_allclose(gaps / np.diff(expected), 0, atol=1e-3)


def test_a_line_has_students_intervals_and_its_figure_a_parabola():
    fit = curve_fit(lambda x, slope, offset: slope * x + offset, T[:6], Y[:6])
    found, peer = profile(fit, level=0.95), sm.OLS(Y[:6], np.vander(T[:6], 2)).fit()
    assert_allclose(np.c_[found.lower, found.upper], peer.conf_int(0.05), 1e-5)
    assert [row.split()[0] for row in str(found).splitlines()[1:3]] == ["slope", "offset"]
    for ax in plot.profile(pickle.loads(pickle.dumps(found)), Figure().subplots(2)):
        assert_allclose(ax.lines[0].get_ydata(), ax.lines[1].get_ydata(), atol=1e-5)
    with pytest.raises(ValueError, match="lost its model"):
        profile(pickle.loads(pickle.dumps(fit)))


@pytest.mark.parametrize(("loss", "outlier"), [("linear", 0), ("huber", 31), ("cauchy", 1e6)])
def test_an_exact_fit_has_the_intervals_of_its_rounding(loss, outlier):
    x = np.arange(10.0)
    fit = curve_fit(lambda x, a, b: a + b * x, x, 1 + 2 * x + outlier * (x == 9), loss=loss)
    found = profile(fit, level=0.95)
    assert not np.any([found.lower_end, found.upper_end])
    assert np.all((found.lower <= [1, 2]) & (found.upper >= [1, 2]))
    widths = 2 * scipy.stats.t.ppf(0.975, 8) * fit.standard_errors
    assert_allclose(found.upper - found.lower, widths, 0.3)


def test_counts_have_the_interval_of_their_total():
    y = np.array([0, 2, 0, 0, 1])
    found = profile(curve_fit(lambda x, rate: rate, range(5), y, loss="poisson"))
    expected = roots(lambda total: total - 3 - 3 * np.log(total / 3), 3, 0.1, 20)
    assert_allclose([5 * found.lower[0], 5 * found.upper[0]], expected, 1e-4)


def test_constrained_proportions_have_binomial_intervals():
    counts, log = np.array([9.0, 4, 1]), scipy.stats.binom.logpmf
    options = {"constraints": Constraint(jnp.sum, 1, 1), "bounds": (0, 1)}
    found = profile(lambda p: -counts @ jnp.log(p), counts / 14, **options)
    for k, *ends in zip(counts, found.lower, found.upper, strict=True):
        expected = roots(lambda p, k=k: log(k, 14, k / 14) - log(k, 14, p), k / 14, 1e-6, 0.999)
        assert_allclose(ends, expected, atol=1e-4)


def test_a_parameter_on_a_bound_has_an_upper_limit_and_may_leave_it_for_another():
    def loss(p):
        return (p[0] + p[1]) ** 2 / 2 + p[1] / 10 + p[1] ** 2 / 2

    def rise(t):
        return float(loss([t, max(-(t + 0.1) / 2, 0)]))

    found = profile(loss, [0.0, 0.0], bounds=([None, 0], None))
    assert_allclose([found.lower[0], found.upper[0]], roots(rise, 0, -9, 9), 1e-4)
    assert_allclose([found.lower[1], found.upper[1]], [0, 1.01**0.5 - 0.1], 1e-4)
    assert "lower end meets a bound" in str(found)


@pytest.mark.parametrize(
    ("loss", "options", "ends", "kinds"),
    [
        (lambda x: x**2 / 2, {"bounds": (-0.5, None)}, [-0.5, 1], [End.BOUND, End.CLOSED]),
        (lambda x: x**2 / 2 + 0 * jnp.sqrt(0.7 - x), {}, [-1, 0.7], [End.CLOSED, End.BOUND]),
        (lambda x: jnp.expm1(-x) ** 2 / 8, {}, [-np.log(3), np.inf], [End.CLOSED, End.OPEN]),
    ],
)
def test_an_end_that_does_not_close_says_so(loss, options, ends, kinds):
    found = profile(loss, 0.0, **options)
    assert_allclose([found.lower, found.upper], ends, 1e-3)
    assert [found.lower_end, found.upper_end] == kinds


def test_a_weight_that_separates_the_classes_has_only_a_lower_limit():
    found = profile(lambda w: jnp.logaddexp(0, -w[0]) + (w[1] - 1) ** 2 / 8, [20.0, 1.0])
    assert_allclose([found.lower, found.upper], [[-np.log(np.expm1(0.5)), -1], [np.inf, 3]], 1e-3)
    assert "upper end never closes" in str(found)


def test_a_plain_fit_serves_under_jit():
    def line(x, slope, offset):
        return slope * x + offset

    fit, peer = curve_fit(line, T, Y), sm.OLS(Y, np.vander(T, 2)).fit()
    error, lower = jax.jit(lambda x: (fit.predict(line, x)[1], profile(fit, level=0.95).lower))(0.0)
    assert_allclose([error, *lower], [peer.bse[1], *peer.conf_int(0.05)[:, 0]], 1e-5)


def test_a_lower_minimum_takes_the_place_of_the_intervals():
    def loss(p):
        return p @ p / 2 - 2 * jnp.exp(-50 * (p[0] - 1) ** 2)

    found = profile(loss, [0.0, 0.0])
    assert np.isnan([found.lower, found.upper]).all()
    assert loss(found.better_params) < -1
    assert "the loss is lower at params[0] = 1" in str(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, r"level must be in \(0, 1\)"),
        ({"kind": "sandwich"}, "kind must be one of"),
        ({"params": None}, "needs the minimiser"),
        ({"params": 1.0}, "not stationary"),
        ({"fun": lambda x: -(x**2)}, "no minimum"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        profile(**{"fun": jnp.square, "params": 0.0} | options)
