"""`scipy_method`, through ``scipy.optimize.minimize``."""

import functools
import pickle
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from scipy.optimize import rosen, rosen_der
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import adgd_jax

X0 = np.array([-1.2, 1.0, 0.5])
solve = functools.partial(scipy.optimize.minimize, method=adgd_jax.scipy_method)


def test_the_result_has_lbfgsbs_fields_and_true_counts_and_x_may_be_overwritten():
    points, gradients = [], []

    def fun(x, scale):
        assert (type(x), x.dtype, jnp.zeros(()).dtype) == (np.ndarray, float, "float32")
        points.append(x)
        value, x[:] = scale * rosen(x), np.nan
        return np.array([value])

    def jac(x, scale):
        gradients.append(x)
        return list(scale * rosen_der(x))

    found = pickle.loads(pickle.dumps(solve(fun, X0, args=(3.0,), jac=jac)))
    assert set(found) == set(scipy.optimize.minimize(rosen, X0, method="L-BFGS-B"))
    assert (found.success, found.status) == (True, 0)
    assert (found.nfev, found.njev) == (len(points), len(gradients))
    np.testing.assert_allclose(found.x, 1, rtol=1e-10)
    assert found.fun == 3 * rosen(found.x)
    np.testing.assert_array_equal(found.jac, 3 * rosen_der(found.x))


def test_it_takes_the_steps_of_minimize():
    def fun(x, xp=np):
        return xp.sum(xp.cosh(x - np.arange(3)) + 0.1 * x[0] * x)

    with jax.enable_x64():
        seen, grad = [], jax.jit(jax.grad(lambda x: fun(x, jnp)))
        found = solve(fun, X0, jac=grad, callback=seen.append)
        method = adgd_jax.osgm_lbfgs()
        expected = adgd_jax.minimize(lambda x: fun(x, jnp), X0, method, history=True, max_steps=50)
    values = np.asarray(expected.history.value)[:7]
    np.testing.assert_allclose([fun(x) for x in seen[:5]], np.unique(values)[::-1][1:6], rtol=1e-10)
    # It measures the Hessian twice by differences, where minimize takes one exact pass.
    assert abs(found.nfev - (expected.value_evals - 1 + 2 * len(X0))) <= 2


@pytest.mark.parametrize("jac", [True, None])
def test_random_bounded_fits_in_mixed_units_match_scipy_and_stay_within_the_bounds(jac):
    rng = np.random.default_rng(0)
    lower, upper = np.array([0, -0.1, -np.inf]), np.array([np.inf, 0.1, np.inf])
    for _ in range(100):
        matrix, targets = rng.normal(size=(10, 3)), rng.normal(size=10)
        unit = 2.0 ** rng.integers(-15, 15, 3)

        def fun(x, matrix, targets, unit):
            assert np.all((lower <= x * unit) & (x * unit <= upper))
            residuals = matrix @ (x * unit) - targets
            value = residuals @ residuals / 2
            return (value, unit * (residuals @ matrix)) if jac else value

        bounds = scipy.optimize.Bounds(lower / unit, upper / unit)
        found = solve(fun, 1 / unit, (matrix, targets, unit), jac=jac, bounds=bounds)
        expected = scipy.optimize.lsq_linear(matrix, targets, (lower, upper), "bvls", tol=1e-14).x
        assert found.success, found
        np.testing.assert_allclose(found.x * unit, expected, atol=1e-9 if jac else 1e-6)


@pytest.mark.parametrize(
    ("fun", "x0", "solution"),
    [
        (rosen, X0, 1),
        (lambda x: 1e4 + rosen(x), X0, 1),
        (lambda x: np.sum(np.exp(x) - x), X0, 0),
        (lambda x: np.sum(x**2 * np.exp(-x / 3)), X0, 0),
        (lambda x: np.sum((x - 2) ** 2), np.full(3, 1e-14), 2),
    ],
)
def test_differences_reach_the_minimum_and_the_stop_allows_for_their_error(fun, x0, solution):
    found = solve(fun, x0)
    assert found.success, found
    np.testing.assert_allclose(found.x, solution, atol=2e-5)


def test_eps_is_the_absolute_step_and_equal_bounds_fix_an_entry():
    points = []
    bounds = [(None, None), (0.5, 0.5), (None, 0.5)]
    options = {"eps": 1e-3, "maxiter": 0}
    solve(lambda x: points.append(x) or rosen(x), X0, bounds=bounds, options=options)
    expected = [[0, 0, 0], [-1, 0, 0], [0, 0, -1], [1, 0, 0], [0, 0, -2]]
    np.testing.assert_allclose((points - np.array([-1.2, 0.5, 0.5])) / 1e-3, expected, atol=1e-9)


def test_both_styles_of_callback_see_each_iteration_and_can_stop():
    points, results = [], []
    found = solve(rosen, X0, jac=rosen_der, callback=points.append)
    assert len(points) == found.nit

    def callback(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 3:
            raise StopIteration

    stopped = solve(rosen, X0, jac=rosen_der, callback=callback)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 3)
    np.testing.assert_array_equal([r.x for r in results], points[:3])
    assert stopped.fun == results[-1].fun == rosen(stopped.x)


def test_the_options_mean_what_they_do_for_lbfgsb():
    def run(fun=rosen, **options):
        return solve(fun, X0, jac=rosen_der, options=options)

    limited = run(maxiter=4)
    assert (limited.status, limited.nit, limited.success) == (1, 4, False)
    assert (run(maxfun=7).status, run(maxfun=7).nfev) == (1, 7)
    for gtol in (1e-2, 1e-12):
        found = run(gtol=gtol)
        assert found.success
        assert np.abs(rosen_der(found.x)).max() <= gtol
    assert run(gtol=1e-2).nfev < run(gtol=1e-12).nfev
    loose = run(lambda x: 1e6 + rosen(x), ftol=1e-7)
    assert loose.success
    assert "ftol" in loose.message
    assert solve(rosen, X0, jac=rosen_der, tol=1e-3).nfev < run().nfev


def test_hess_inv_is_the_inverse_hessian_of_a_quadratic_and_has_the_rank_of_maxcor():
    hessian = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 20]])

    def run(**options):
        options |= {"gtol": 1e-8}
        return solve(lambda x: (x @ hessian @ x / 2, hessian @ x), X0, jac=True, options=options)

    np.testing.assert_allclose(run().hess_inv @ hessian, np.eye(3), atol=1e-6)
    assert np.abs(run(maxcor=1).hess_inv.todense() @ hessian - np.eye(3)).max() > 1e-2


def test_failures_are_reported_and_exceptions_come_out_unchanged():
    assert solve(lambda x: np.nan, X0).status == 2
    assert not solve(lambda x: (x.sum(), np.ones(3)), X0, jac=True).success
    error = KeyError("mine")

    def fun(x):
        if x[0] != X0[0]:
            raise error
        return rosen(x)

    with pytest.raises(KeyError) as caught:
        solve(fun, X0, jac=rosen_der)
    assert caught.value is error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"constraints": {"type": "equal", "fun": np.sum}}, "must be .eq. or"),
        ({"bounds": [(np.inf, np.inf)] * 3}, "leave no value"),
        ({"bounds": [(0, 1)] * 2}, "each of the 3"),
        ({"bounds": [(0, 1), (2, 1), (0, 1)]}, r"x\[1\]"),
        ({"fun": np.square}, "sum of their squares"),
        ({"fun": lambda x: (rosen(x), x)}, "jac=True"),
        ({"jac": lambda x: x[:2]}, r"shape \(2,\)"),
        ({"options": {"eps": 0}}, "eps"),
        ({"options": {"gtol": -1}}, "gtol"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve(**{"fun": rosen, "x0": X0} | arguments)


def test_unknown_options_warn():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="Unknown solver options: maxls"):
        solve(rosen, X0, options={"maxls": 5, "maxiter": 0})


def test_it_compiles_nothing(compilations):
    assert solve(rosen, np.zeros(7), bounds=[(-2, 2)] * 7).success
    assert not compilations


def test_basinhopping_finds_the_global_minimum():
    def fun(x):
        return np.sum(x**2 + 2 * (1 - np.cos(4 * x))), 2 * x + 8 * np.sin(4 * x)

    options = {"method": adgd_jax.scipy_method, "jac": True}
    found = scipy.optimize.basinhopping(fun, 3 * X0, 60, 1, 1.5, options, seed=0)
    np.testing.assert_allclose(found.x, 0, atol=1e-8)


def test_a_gaussian_process_is_fitted_as_well_as_by_scikit_learn():
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 5, (30, 1))
    y = np.sin(t[:, 0]) + 0.1 * rng.normal(size=30)

    def optimizer(objective, theta, bounds):
        found = solve(objective, theta, jac=True, bounds=bounds)
        assert found.success
        return found.x, found.fun

    kernel = kernels.ConstantKernel() * kernels.RBF() + kernels.WhiteKernel()
    ours = GaussianProcessRegressor(kernel, optimizer=optimizer).fit(t, y)
    theirs = GaussianProcessRegressor(kernel).fit(t, y)
    np.testing.assert_allclose(ours.kernel_.theta, theirs.kernel_.theta, atol=1e-3)
    assert ours.log_marginal_likelihood_value_ >= theirs.log_marginal_likelihood_value_ - 1e-9


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_differences_find_the_scale_of_a_parameter_that_starts_far_from_it(unit):
    t = np.linspace(0, unit, 40)
    for seed in range(10):
        y = 3 * np.exp(-5 * t / unit) + 0.5 + 0.05 * np.random.default_rng(seed).normal(size=40)

        def residuals(p, y=y):
            return p[0] * np.exp(-t / p[1]) + p[2] - y

        scale, tight = np.array([3, 0.2 * unit, 0.5]), {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
        expected = scipy.optimize.least_squares(residuals, scale, "cs", x_scale=scale, **tight).x
        bounds = [(0, None), (1e-9, None), (None, None)]
        found = solve(lambda p: np.sum(residuals(p) ** 2), [1, unit, 0], bounds=bounds)
        assert found.success, seed
        np.testing.assert_allclose(found.x, expected, rtol=1e-6)


def test_differences_solve_rosenbrocks_function_from_random_starts():
    for x0 in np.random.default_rng(0).normal(size=(40, 3)):
        found = solve(rosen, x0)
        assert found.success, x0
        np.testing.assert_allclose(found.x, 1, atol=1e-5)


def test_a_gtol_that_rounding_forbids_only_adds_a_way_to_stop():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        matrix, targets = 1e3 * rng.normal(size=(200, 3)), 1e3 * rng.normal(size=200)

        def fun(x, matrix, targets):
            residuals = matrix @ x - targets
            return residuals @ residuals, 2 * residuals @ matrix

        found = solve(fun, X0, (matrix, targets), jac=True, options={"gtol": 1e-12})
        assert found.success, seed
        np.testing.assert_allclose(found.x, np.linalg.lstsq(matrix, targets)[0], atol=1e-10)


def test_differences_suit_a_float32_function():
    t = np.linspace(0, 4, 40)
    loss = jax.jit(lambda p, y: jnp.sum((p[0] * jnp.exp(-p[1] * t) - y) ** 2))
    for seed in range(30):
        y = 2.5 * np.exp(-0.7 * t) + 0.05 * np.random.default_rng(seed).normal(size=40)
        expected = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y)[0]
        found = solve(loss, [1, 1], (y,))
        assert found.success, seed
        np.testing.assert_allclose(found.x, expected, rtol=1e-3)


@pytest.mark.parametrize("offset", [1e8, 1e10, 1e12, 1e14, 1e17])
def test_a_constant_that_swamps_the_differences_is_no_success(offset):
    found = solve(lambda x: rosen(x) + offset, [-1.2, 1.0])
    assert not found.success or np.allclose(found.x, 1, atol=1e-2)


def test_statsmodels_fits_with_it_and_does_not_warn():
    data = sm.datasets.spector.load()
    model = sm.Logit(data.endog, sm.add_constant(data.exog))
    fit = model.fit(method="minimize", min_method=adgd_jax.scipy_method, disp=0)
    np.testing.assert_allclose(fit.params, model.fit(disp=0).params, rtol=1e-6)


def test_empty_constraints_and_a_fraction_are_accepted():
    found = solve(lambda x: Fraction((x[0] - 1) ** 2), [0.0], constraints={})
    assert found.success
    assert found.x == pytest.approx(1)


def test_a_float32_function_with_its_gradient_converges():
    evaluate = jax.jit(jax.value_and_grad(lambda w, x: jnp.mean(jax.nn.softplus(x @ w))))

    def widened(w, x):
        value, grad = evaluate(w, x)
        return float(value), np.asarray(grad, float)

    for seed in range(20):
        x = np.random.default_rng(seed).normal(0.3, 1, (200, 4))
        expected = scipy.optimize.minimize(
            lambda w, x: np.mean(np.logaddexp(0, x @ w)), np.zeros(4), (x,), tol=1e-8
        )
        found = solve(widened, np.zeros(4), (x,), jac=True)
        assert found.success, seed
        np.testing.assert_allclose(found.x, expected.x, atol=1e-5)


@np.errstate(over="ignore", invalid="ignore")
def test_a_huge_value_at_a_trial_raises_nothing():
    t = np.linspace(0, 500, 40)
    for seed in range(20):
        y = 3 * np.exp(-t / 100) + 1 + 0.05 * np.random.default_rng(seed).normal(size=40)

        def misfit(p, y=y):
            return np.sum((p[0] * np.exp(-p[1] * t) + p[2] - y) ** 2)

        assert solve(misfit, [1, 1, 0]).fun < misfit([1, 1, 0])


@pytest.mark.parametrize(("dtype", "centre", "rtol"), [(float, 656, 1e-7), (np.float32, 5, 1e-3)])
def test_differences_find_a_line_that_is_narrow_beside_its_position(dtype, centre, rtol):
    t = np.linspace(centre - 2, centre + 2, 60)

    def line(t, height, position, width):
        return height * np.exp(-(((t - position) / width) ** 2) / 2)

    for seed in range(12):
        y = line(t, 100, centre, 0.3) + np.random.default_rng(seed).normal(size=60) / 10

        def misfit(p, y=y):
            return np.sum((line(t.astype(dtype), *p.astype(dtype)) - y.astype(dtype)) ** 2)

        start = [80, centre + 0.1, 0.4]
        found = scipy.optimize.minimize(misfit, start, method=adgd_jax.scipy_method)
        expected = scipy.optimize.curve_fit(line, t, y, start, xtol=1e-14, ftol=1e-14)[0]
        assert found.success, seed
        np.testing.assert_allclose(found.x, expected, rtol=rtol)


@pytest.mark.parametrize("collect", [iter, lambda items: dict(enumerate(items)).values()])
def test_constraints_may_be_any_iterable_and_a_callback_may_take_the_state(collect):
    def at_least_one():
        return collect([{"type": "ineq", "fun": lambda x: x[0] - 1}])

    found = solve(scipy.optimize.rosen, X0, constraints=at_least_one())
    np.testing.assert_allclose(found.x, 1, atol=1e-5)
    stopped = solve(
        scipy.optimize.rosen,
        X0,
        constraints=at_least_one(),
        callback=lambda x, state: state.nit == 2,
    )
    assert (stopped.success, stopped.nit) == (False, 2)
