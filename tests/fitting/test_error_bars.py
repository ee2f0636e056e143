"""Error bars that are right with all defaults, and with x64 off."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose

from adgd_jax import Cause, Constraint, curve_fit, least_squares, uncertainty
from experiments.benchmarks.least_squares import coverage, offsets
from tests.fitting.models import T, decay, misfit, noisy, numpy_decay

Y = noisy()
ORBITS = np.arange(0, 400, 10)
ECLIPSES = 2459000.123 + 3.52474859 * ORBITS + 1e-3 * np.random.default_rng(0).normal(size=40)
COUNTS = np.array([900.0, 70, 30])


def line(x, slope, offset):
    return slope * x + offset


def multinomial(p):
    return -COUNTS @ jnp.log(p)


def test_eclipse_times_keep_their_digits_or_are_refused():
    fit, expected = curve_fit(line, ORBITS, ECLIPSES), sm.OLS(ECLIPSES, np.vander(ORBITS, 2)).fit()
    assert_allclose((fit.params - expected.params) / expected.bse, 0, atol=1e-3)
    assert_allclose(fit.standard_errors, expected.bse, 1e-5)
    curve, error = fit.predict(line, [0])
    assert_allclose([curve[0], error[0]], [fit.params[1], expected.bse[1]], 1e-5)
    assert f"{fit.params[1]:.4f}"[:-1] in str(fit)
    with pytest.raises(ValueError, match=r"ydata .* float32"):
        curve_fit(line, ORBITS, ECLIPSES, np.float32([3.5, 2459000]))


def test_errors_in_float32_cover_what_rounding_has_done():
    for origin in 10 ** np.random.default_rng(0).uniform(0, 6, 100):
        fit = curve_fit(line, np.float32(ORBITS), np.float32(origin + 3.52474859 * ORBITS))
        assert np.all(abs(fit.params - np.array([3.52474859, origin])) < 2 * fit.standard_errors)


@pytest.mark.slow
def test_a_traced_fit_of_data_that_float32_has_spoilt_fails():
    ys = np.stack([ECLIPSES, 1013 + Y, 1e9 + Y, 1 + 0.3 * ORBITS])
    fits = jax.jit(jax.vmap(lambda y: curve_fit(line, ORBITS, y)))(ys)
    assert fits.success.tolist() == [False, True, False, True]
    assert fits.result.cause[0] == Cause.PRECISION
    assert np.isnan(fits.standard_errors[::2]).all()


@pytest.mark.slow
def test_robust_intervals_cover_at_any_noise(x64):
    assert_allclose(coverage.standard("cauchy", 300).mean(axis=0), 0.95, atol=0.02)


@pytest.mark.parametrize("kind", ["likelihood", "sandwich", "residuals"])
def test_what_float32_hides_shrinks_no_other_error(kind):
    table = sm.datasets.macrodata.load_pandas().data
    names = ["realgdp", "realinv", "realgovt", "realdpi", "cpi", "m1", "unemp", "infl"]

    def fun(w, x, y):
        terms = x @ w - y if kind == "residuals" else (x @ w - y) ** 2 / 2
        return terms.sum() if kind == "likelihood" else terms

    rng, finite = np.random.default_rng(0), 0
    for power in [1, 2, 3] * 20:
        years = np.vander(table.year + table.quarter / 4 - rng.uniform(0, 1900), power + 1)
        x = np.c_[years, table[["pop", *rng.permutation(names)[: 5 - power]]]]
        x = x / abs(x).max(axis=0)
        peer = sm.OLS(table.realcons.values, x).fit()
        expected = {"sandwich": peer.HC0_se, "residuals": peer.bse}.get(kind)
        expected = peer.bse / peer.scale**0.5 if expected is None else expected
        args = np.float32(x), np.float32(table.realcons)
        errors = np.array(uncertainty(fun, peer.params, args=args, kind=kind).standard_errors)
        assert np.all(errors > 0.8 * expected), (power, errors / expected)
        if power == 1:
            assert_allclose(errors, expected, 1e-2)
        finite += np.isfinite(errors).sum()
    assert finite >= 200


@pytest.mark.parametrize("noise", [1e-3, 10, 1e3])
def test_a_robust_fit_finds_the_scale_of_statsmodels(noise):
    for seed in range(5):
        y = noise * (2 * T + np.random.default_rng(seed).standard_t(2, len(T)))
        expected = sm.RLM(y, np.c_[T, T**0]).fit(tol=1e-14, maxiter=999, conv="coefs")
        fit = curve_fit(line, T, y, loss="huber")
        assert_allclose((fit.params - expected.params) / expected.bse, 0, atol=1e-3)
        assert_allclose(fit.standard_errors, expected.bse, 1e-3)


@pytest.mark.parametrize("loss", ["linear", "cauchy"])
def test_points_of_no_weight_are_as_if_left_out(loss):
    odd = np.arange(len(T)) % 2 == 1
    expected = curve_fit(decay, T[~odd], Y[~odd], [3, 1, 1], loss=loss)
    for y, sigma in (Y, np.where(odd, np.inf, 1)), (np.ma.masked_array(Y, odd), None):
        fit = curve_fit(decay, T, y, [3, 1, 1], sigma, loss=loss)
        assert_allclose(fit.covariance, expected.covariance, 1e-3)
        assert fit.degrees_of_freedom == 17


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_proportions_have_the_errors_of_a_multinomial_in_any_units(dtype):
    rng, p = np.random.default_rng(0), COUNTS / 1000
    with jax.enable_x64(dtype == "float64"):
        for units in 10 ** rng.uniform(-6, 6, (30, 3)):
            total = Constraint(lambda x, units: jnp.sum(x / units), 1, 1)
            slack = Constraint(lambda x, units: x[0] / units[0], upper=2)
            found = uncertainty(
                lambda x, units: multinomial(x / units),
                p * units,
                args=(units,),
                constraints=[total, total, slack],
            )
            assert_allclose(found.standard_errors / units, np.sqrt(p * (1 - p) / 1000), 1e-4)


def test_a_curved_constraint_adds_its_curvature():
    """On the unit circle, −κ cos θ has a variance of 1/κ in θ."""
    circle = Constraint(lambda x: x @ x, upper=1)
    found = uncertainty(lambda x: -25 * x[0], [1.0, 0.0], constraints=circle)
    assert_allclose(found.standard_errors, [0, 0.2], atol=1e-12)


@pytest.mark.parametrize(
    ("fun", "params", "options"),
    [
        (multinomial, COUNTS / 1000, {}),
        (multinomial, [0.8, 0.1, 0.1], {"constraints": Constraint(jnp.sum, 1, 1)}),
        (multinomial, COUNTS / 900, {"constraints": Constraint(jnp.sum, 1, 1)}),
        (multinomial, COUNTS / 1000, {"constraints": Constraint(jnp.sum, lower=1)}),
        (lambda x: (x - 1) ** 2, 0.0, {"bounds": (0, None)}),
        (lambda x: x[0] ** 2 + x[1], [0.0, 0.0], {}),
        (misfit, [3, 0.8, 1], {"args": (Y,), "kind": "residuals"}),
        (lambda m: 1e-9 * (m - Y) ** 2, Y.mean() + 0.1, {"kind": "sandwich"}),
    ],
)
def test_a_point_that_is_not_stationary_is_refused(fun, params, options):
    with pytest.raises(ValueError, match="not stationary"):
        uncertainty(fun, params, **options)


def test_when_traced_such_a_point_has_no_errors():
    found = jax.jit(jax.vmap(lambda x: uncertainty(lambda x: 2 * x**2, x)))(jnp.array([0.0, 1]))
    assert_allclose(found.standard_errors, [0.5, np.nan])


@pytest.mark.parametrize("unit", [1, 1e-7])
def test_a_constrained_fit_has_the_errors_of_the_model_without_that_parameter(unit):
    tie = Constraint(lambda p: p["height"] + p["floor"], 4 * unit, 4 * unit)
    start = {"height": unit, "rate": 1, "floor": unit}
    fit = curve_fit(decay, T, unit * Y, start, constraints=(one for one in [tie]))
    popt, pcov = scipy.optimize.curve_fit(lambda t, a, k: numpy_decay(t, a, k, 4 - a), T, Y)
    found = fit.params["height"] / unit, fit.params["rate"], fit.standard_errors["floor"] / unit
    assert_allclose(found, [*popt, pcov[0, 0] ** 0.5], 1e-5)
    assert fit.degrees_of_freedom == 38
    tie = Constraint(lambda p, y: p[0] + p[2], upper=3.9)
    result = least_squares(misfit, [1, 1, 1], args=(Y,), constraints={"tie": tie}.values())
    popt, _ = scipy.optimize.curve_fit(lambda t, a, k: numpy_decay(t, a, k, 3.9 - a), T, Y)
    assert_allclose(result.params[:2], popt, 1e-5)


def test_derived_errors_follow_the_formula_for_any_tree():
    fit = pickle.loads(pickle.dumps(curve_fit(decay, T, Y)))
    (a, k, _), covariance = fit
    value, error = fit.derived(lambda p: {"area": p[0] / p[1], "all": [p]})
    slopes = np.array([1 / k, -a / k**2, 0])
    assert_allclose(
        [value["area"], error["area"] ** 2], [a / k, slopes @ covariance @ slopes], 1e-12
    )
    assert_allclose(error["all"][0], fit.standard_errors, 1e-12)
    assert np.shape(value["area"]) == ()


@pytest.mark.parametrize("slope", [jnp.add, jnp.multiply])
def test_a_quantity_is_determined_even_if_its_parameters_are_not(slope):
    expected = scipy.stats.linregress(T, Y)
    fit = curve_fit(lambda x, a, b, c: slope(a, b) * x + c, T, Y, [1, -2, 0])
    noise = fit.reduced_chi_square
    likelihood = uncertainty(
        lambda p: jnp.sum((slope(p[0], p[1]) * T + p[2] - Y) ** 2) / (2 * noise), fit.params
    )
    for found in fit, likelihood:
        errors = found.derived(lambda p: (slope(p[0], p[1]), p[0] - 2 * p[1])).standard_error
        assert_allclose(errors, [expected.stderr, np.inf], 1e-8)


def test_derived_errors_of_a_batch():
    def of_rate(counts):
        found = uncertainty(lambda rate: rate - counts * jnp.log(rate), counts)
        return found.derived(jnp.log).standard_error

    assert_allclose(jax.jit(jax.vmap(of_rate))(jnp.array([4.0, 25])), [0.5, 0.2], 1e-5)


@pytest.mark.parametrize("link", ["Log", "Identity"])
@pytest.mark.filterwarnings("ignore:The Identity link")
def test_poisson_fits_are_those_of_statsmodels(link):
    mean = jnp.exp if link == "Log" else jnp.asarray
    family = sm.families.Poisson(getattr(sm.families.links, link)())
    for seed, level in enumerate([1.5, 3, 12] * 5):
        y = np.random.default_rng(seed).poisson(mean(level + 0.1 * T))
        peer = sm.GLM(y, np.c_[T, T**0], family).fit(tol=1e-13, tol_criterion="params")
        fit = curve_fit(lambda x, a, b: mean(a * x + b), T, y, [0, level], loss="poisson")
        assert_allclose(fit.params, peer.params, 1e-8)
        assert_allclose(fit.standard_errors, peer.bse, 1e-8)
        assert_allclose(fit.deviance, peer.deviance, 1e-8)
    assert f"Deviance: {peer.deviance:.4g}, with 38" in str(fit)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_a_background_falls_until_the_mean_of_an_empty_bin_is_zero(dtype):
    x, on_edge = np.linspace(0, 10, 40), 0

    def least(y, rate):
        """The mean is a·u + b(1 − u), with a and b ≥ 0 at the ends. EM finds them."""
        u = np.expm1(rate * (10 - x)) / np.expm1(10 * rate)
        shapes, ends = np.array([u, 1 - u]), np.ones(2)
        for _ in range(300):
            ends *= shapes @ (y / (ends @ shapes + 1e-300)) / shapes.sum(axis=1)
        return 2 * scipy.special.kl_div(y, ends @ shapes).sum()

    for seed in range(20):
        y = np.random.default_rng(seed).poisson(16 * np.exp(-0.7 * x) + 0.02)
        with jax.enable_x64(dtype == "float64"):
            fit = curve_fit(decay, x, y, [10, 1, 1], loss="poisson")
        peer = scipy.optimize.minimize_scalar(functools.partial(least, y), bounds=(0.3, 2))
        assert_allclose([fit.params[1], fit.deviance], [peer.x, peer.fun], 1e-3)
        assert np.isfinite(fit.standard_errors).all()
        on_edge += abs(decay(10, *fit.params)) < 1e-3
    assert on_edge >= 5


def test_a_peak_among_empty_bins_has_the_moments_of_its_counts():
    x = np.arange(-100.0, 101)
    y = np.bincount(np.random.default_rng(0).normal(100.5, 2, 30).astype(int), minlength=len(x))

    def peak(x, area, centre, width):
        return area * jax.scipy.stats.norm.pdf(x, centre, width)

    fit, events = curve_fit(peak, x, y, [10, 1, 3], loss="poisson"), np.repeat(x, y)
    assert_allclose(fit.params, [30, events.mean(), events.std()], 1e-8, 1e-8)
    assert_allclose(fit.standard_errors[:2], [30**0.5, events.std() / 30**0.5], 1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"ydata": -Y}, r"ydata\[0\] is -4.*counts"), ({"sigma": 1}, "takes no sigma")],
)
def test_what_is_no_count_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        curve_fit(**{"f": decay, "xdata": T, "ydata": Y, "loss": "poisson"} | options)


@pytest.mark.parametrize("kind", [dict, pd.DataFrame])
def test_a_table_reaches_the_model_as_it_is(kind):
    group = np.arange(len(T)) % 2
    columns = {"t": T, "group": group, "late": T > 4, "name": np.array(["u", "v"])[group]}
    x = kind(columns | {"unused": np.full(len(T), np.nan)})

    def model(x, slope, first, second, step, extra):
        levels = jnp.stack([first, second])[np.asarray(x["group"])] + step * ~x["late"]
        return slope * x["t"] + levels + extra * x["t"] * (x["name"] == "u")

    features = np.c_[T, 1 - group, group, T <= 4, T * (1 - group)]
    assert_allclose(curve_fit(model, x, Y).params, np.linalg.lstsq(features, Y)[0], 1e-8)


@pytest.mark.parametrize("mask", [lambda image: image, np.ma.masked_invalid])
def test_the_gaps_of_an_image_are_left_out(mask):
    grid, image = np.mgrid[:5, :8], np.where(T < 1, np.nan, Y).reshape(5, 8)
    options = {"nan_policy": "omit", "maxfev": np.inf}
    fit = curve_fit(lambda x, a, b: a * x[0] + b * x[1], grid, mask(image), **options)
    expected = sm.OLS(Y[5:], grid.reshape(2, -1).T[5:]).fit()
    assert_allclose([fit.params, fit.standard_errors], [expected.params, expected.bse], 1e-8)


def test_scipys_rarer_arguments():
    def cauchy(z):
        rho = np.empty((3, z.size))
        rho[:] = np.log1p(z), 1 / (1 + z), -((1 + z) ** -2)
        return rho

    tight = {"method": "trf", "ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
    expected, _ = scipy.optimize.curve_fit(numpy_decay, T, 9 * Y, loss=cauchy, **tight)
    assert_allclose(curve_fit(decay, T, 9 * Y, loss=cauchy).params, expected, 1e-6)
    assert_allclose(curve_fit(jnp.multiply, T, Y, 1, jac=lambda x, a: x).params, T @ Y / (T @ T))
    assert least_squares(lambda x: 2 * x - 1, 0.0, jac=lambda x: 2.0).params == pytest.approx(0.5)
    assert_allclose(curve_fit(lambda x, a: a * x - Y, T, 0).params, T @ Y / (T @ T))
    one = curve_fit(lambda x, a: a * x, [2.0], [1.0], sigma=[[0.25]], absolute_sigma=True)
    assert_allclose(one.standard_errors, 0.25)


def test_a_complex_fit_predicts_both_parts():
    def model(x, real, imaginary):
        return (real + 1j * imaginary) * x

    fit = curve_fit(model, T, (2 - 1j) * T + Y + 1j * noisy(1))
    curve, error = fit.predict(model, [3.0])
    assert_allclose([curve[0], error[0]], np.array([fit.params, fit.standard_errors]) @ [3, 3j])


def test_the_advice_of_a_fit_names_only_what_it_takes():
    result = least_squares(misfit, [1, 1, 1], args=(Y,), max_steps=1)
    assert "state" not in result.message
    with pytest.raises(RuntimeError) as caught:
        curve_fit(lambda t, a: jnp.log(-a) * t, T, Y)
    assert not {"tol", "prox", "x0"} & set(str(caught.value).replace(",", " ").split())


@pytest.mark.slow
def test_peaks_with_offsets_are_right_or_in_float32_are_refused():
    plain, *narrow = offsets.rows(200)
    assert plain["refused or failed"] == 0
    assert max(plain["largest shift, σ"], plain["largest change of an error"]) < 0.01
    for row in narrow:
        assert row["largest shift, σ"] < 0.3
        assert row["refused or failed"] < 140


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
@pytest.mark.slow
def test_a_robust_scale_does_not_vanish_on_rounded_readings(loss):
    x = np.linspace(0, 5, 40)
    for seed in range(50):
        y = 0.25 * np.round(0.1 * x + 0.3 * np.random.default_rng(seed).normal(size=40))
        fit, plain = curve_fit(line, x, y, loss=loss), scipy.stats.linregress(x, y)
        assert 0.3 < fit.standard_errors[0] / plain.stderr < 2, seed
        assert abs(fit.params[0] - plain.slope) < 2 * plain.stderr, seed


def test_a_masked_sigma_leaves_its_point_out():
    fit = curve_fit(decay, T, Y, sigma=np.ma.array(np.ones(40), mask=np.arange(40) < 5))
    for ours, theirs in zip(fit, scipy.optimize.curve_fit(numpy_decay, T[5:], Y[5:]), strict=True):
        assert_allclose(ours, theirs, 1e-4)
