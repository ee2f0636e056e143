"""Right answers are successes: under negligible noise, on a kink, or where they are not unique."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special
from sklearn.isotonic import isotonic_regression

import adgd_jax
from adgd_jax import Cause, Constraint, curve_fit, least_squares, minimize


def line(x, a, b):
    return a * x + b


@pytest.mark.parametrize("y", [[101, 100, 101], [20.013, 19.987, 20.064, 20.010, 19.946]])
def test_a_level_line_through_a_few_points(y):
    x = np.arange(len(y), dtype="f") - len(y) // 2
    fit = curve_fit(line, x, np.float32(y))
    np.testing.assert_allclose(fit.params, np.polyfit(x, y, 1), atol=2e-5)


@pytest.mark.parametrize("driver", ["eager", pytest.param("vmap", marks=pytest.mark.slow)])
def test_level_lines_near_1013_are_all_fitted_in_float32(driver):
    x, rng = np.arange(50, dtype="f"), np.random.default_rng(0)
    ys = np.float32(1013 + 0.1 * rng.normal(size=(200, 50)))

    def fit(y):
        first = least_squares(lambda p, y: line(x, *p) - y, np.ones(2, "f"), args=(y,))
        second = minimize(lambda p, y: jnp.sum((line(x, *p) - y) ** 2), np.ones(2, "f"), args=(y,))
        return jnp.stack([first.params, second.params]), first.success & second.success

    params, success = jax.vmap(fit)(ys) if driver == "vmap" else zip(*map(fit, ys), strict=True)
    assert np.all(success)
    errors = np.array(params) - np.polyfit(x, ys.T.astype(float), 1).T[:, None]
    assert np.all(abs(errors) < [2e-5, 5e-4])  # A fiftieth of the error bars.


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_a_fit_through_an_adaptive_solver_has_scipys_values_and_errors(x64, rtol):
    diffrax = pytest.importorskip("diffrax")
    times, truth = np.linspace(0, 10, 30), np.array([1.5, 1.0, 3.0, 1.0])

    def rates(_, y, p):
        return p[0] * y[0] - p[1] * y[0] * y[1], p[3] * y[0] * y[1] - p[2] * y[1]

    def model(t, *p):
        control = diffrax.PIDController(rtol=rtol, atol=rtol * 1e-3)
        term, saved = diffrax.ODETerm(rates), diffrax.SaveAt(ts=t)
        path = diffrax.diffeqsolve(
            term,
            diffrax.Tsit5(),
            0,
            10,
            None,
            (1.0, 1.0),
            p,
            saveat=saved,
            stepsize_controller=control,
            throw=False,
        )
        return jnp.concatenate(path.ys)

    def exact(t, *p):
        tight = {"rtol": 1e-11, "atol": 1e-11, "tfirst": True}
        return scipy.integrate.odeint(rates, [1, 1], t, (p,), **tight).T.ravel()

    for seed in range(8):
        y = exact(times, *truth) + 0.3 * np.random.default_rng(seed).normal(size=60)
        expected, covariance = scipy.optimize.curve_fit(exact, times, y, truth)
        fit, errors = curve_fit(model, times, y, 1.02 * truth), np.diag(covariance) ** 0.5
        assert np.all(abs(np.array(fit.params) - expected) < 0.5 * errors), seed
        np.testing.assert_allclose(fit.standard_errors, errors, rtol=0.1)


@pytest.mark.parametrize("solver", ["least_squares", "minimize"])
def test_a_knee_that_lies_on_a_point_is_found(dtype, solver):
    x, y = np.arange(7, dtype=dtype), np.array([0, 1, 2, 3.4, 2, 1, 0], dtype)

    def misfit(p):
        return p[0] + p[1] * x + p[2] * jnp.maximum(x - p[3], 0) - y

    expected = np.linalg.lstsq(np.c_[np.ones(7), x, np.maximum(x - 3, 0)], y)[0]
    for knee in 2.3, 2.7, 3.2, 3.5:
        start = np.array([0, 1, -1, knee], dtype)
        if solver == "minimize":
            result = minimize(lambda p: jnp.sum(misfit(p) ** 2), start)
        else:
            result = least_squares(misfit, start)
        assert result.success, knee
        np.testing.assert_allclose(result.params, [*expected, 3], atol=2e-3)


def without_jac(fun, x0, **options):
    return scipy.optimize.minimize(fun, x0, method=adgd_jax.scipy_method, **options)


def test_differences_succeed_at_a_minimum_that_is_not_unique():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        features, y, labels = (
            rng.normal(size=(40, 3)),
            rng.normal(size=40),
            rng.integers(3, size=40),
        )
        repeated = features[:, [0, 1, 2, 1]]
        found = without_jac(lambda w, a=repeated, y=y: np.sum((a @ w - y) ** 2), np.zeros(4))
        assert found.success, seed
        assert found.fun == pytest.approx(np.linalg.lstsq(features, y)[1][0], rel=1e-9)

        def softmax(w, a=features, labels=labels):
            return -scipy.special.log_softmax(a @ w.reshape(3, 3), 1)[np.arange(40), labels].sum()

        found = without_jac(softmax, np.zeros(9))
        assert found.success, seed
        assert found.fun <= scipy.optimize.minimize(softmax, np.zeros(9)).fun + 1e-9


def test_differences_succeed_on_a_flat_face_of_the_constraints():
    limit = {"type": "ineq", "fun": lambda x: 5 - x[1] - x[2]}
    for start in np.random.default_rng(0).uniform(0.5, 2, (10, 3)):
        found = without_jac(
            lambda x: -x[0] * (x[1] + x[2]),
            start,
            bounds=[(0.5, 2), (0, 5), (0, 5)],
            constraints=limit,
        )
        assert found.success, start
        assert found.fun == pytest.approx(-10)


def test_a_start_that_is_not_finite_on_a_bound_moves_inside(dtype):
    result = minimize(
        lambda p: jnp.sum(p * jnp.log(p)),
        np.array([1, 0], dtype),
        bounds=(0, 1),
        constraints=Constraint(jnp.sum, 1, 1),
    )
    assert result.success
    np.testing.assert_allclose(result.params, 0.5, rtol=1e-4)
    x = np.linspace(0, 5, 20, dtype=dtype)
    fit = curve_fit(lambda x, tau: jnp.exp(-x / tau), x, np.exp(-x / 2), [0], bounds=(0, np.inf))
    np.testing.assert_allclose(fit.params, 2, rtol=1e-5)


@pytest.mark.parametrize("size", [150, 151, 200, 290, 310, 1000, 3000])
@pytest.mark.slow
def test_isotonic_regression_in_float32_has_scikit_learns_answer(size):
    y = np.float32(np.linspace(0, 3, size) + np.random.default_rng(0).normal(size=size))
    result = minimize(lambda x: jnp.sum((x - y) ** 2), y, constraints=Constraint(jnp.diff, 0))
    assert result.message == "Converged."
    np.testing.assert_allclose(result.params, isotonic_regression(y), atol=2e-3)


@pytest.mark.parametrize(("size", "bounds"), [(150, None), (1, (0, None))])
def test_a_constraint_without_slope_at_the_start_is_not_called_infeasible(dtype, size, bounds):
    outside = Constraint(lambda x: x @ x, 1)
    result = minimize(lambda x: x @ x, np.zeros(size, dtype), bounds=bounds, constraints=outside)
    assert result.success
    assert result.value == pytest.approx(1, rel=1e-4)


REDUNDANT = {
    "sum": lambda p, x: (p[0] + p[1]) * x + p[2],
    "product": lambda p, x: p[0] * p[1] * x + p[2],
    "exponent": lambda p, x: p[0] * jnp.exp(p[1] - p[2] * x),
}


@pytest.mark.parametrize("solver", ["least_squares", "minimize"])
@pytest.mark.parametrize("name", REDUNDANT)
@pytest.mark.slow
def test_a_redundant_pair_is_a_success_that_names_it(dtype, name, solver):
    x, model = np.linspace(0, 4, 30, dtype=dtype), REDUNDANT[name]
    for seed in range(30):
        rng = np.random.default_rng(seed)
        y = np.asarray(model(rng.uniform(0.5, 3, 3), x) + 0.05 * rng.normal(size=30), dtype)
        start = np.array([[1, 1, 1], [1, 2, 0]][seed % 2], dtype)
        if solver == "minimize":
            result = minimize(lambda p, y: jnp.sum((model(p, x) - y) ** 2), start, args=(y,))
        else:
            result = least_squares(lambda p, y: model(p, x) - y, start, args=(y,))
        assert result.message.endswith("does not determine params[0], params[1]."), seed


def test_a_logit_on_raw_survey_data_is_determined_in_float32():
    data = pytest.importorskip("statsmodels.datasets.fair").load_pandas()
    features, labels = np.float32(data.exog.assign(one=1)), np.float32(data.endog > 0)

    def loss(w):
        return jnp.sum(jnp.logaddexp(0, features @ w) - labels * (features @ w))

    result = minimize(loss, np.zeros(9, "f"))
    assert (result.success, result.cause) == (True, Cause.NONE)


def test_acceleration_comes_back_from_far_out_on_a_straight_slope():
    centre = np.arange(7, dtype="f")
    result = minimize(
        lambda x: jnp.sum(jnp.sqrt(1 + (x - centre) ** 2)), centre + 30_000, adgd_jax.adgd_accel()
    )
    assert result.success
    np.testing.assert_allclose(result.params, centre, atol=1e-4)


def test_a_huge_value_at_invalid_points_costs_little_more_than_infinity():
    def calls(invalid):
        def loss(p, y):
            return (
                len(y) * np.log(p[1]) + np.sum((y - p[0]) ** 2) / 2 / p[1] ** 2
                if p[1] > 0
                else invalid
            )

        samples = np.random.default_rng(0).normal(3, 0.05, (20, 50))
        found = [without_jac(loss, [1.0, 1.0], args=(y,)) for y in samples]
        assert all(each.success for each in found)
        return sum(each.nfev for each in found)

    assert calls(1e12) <= 2 * calls(np.inf)


@pytest.mark.parametrize("origin", [1e3, 1e5, 2459000.0, 1.7e9])
def test_a_well_far_from_zero_is_not_called_flat(origin):
    found = scipy.optimize.minimize(
        lambda x: (x[0] - origin - 0.5) ** 2 + 1, [origin], method=adgd_jax.scipy_method
    )
    assert found.message == "Converged."
    assert found.x - origin == pytest.approx(0.5, abs=1e-5)
