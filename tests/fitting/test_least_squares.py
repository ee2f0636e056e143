import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from adgd_jax import Cause, Status, least_squares
from tests.fitting.models import TRUTH, T, misfit, noisy

START = np.ones(3)


def reference(y, start=START, **options):
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "cs"}
    return scipy.optimize.least_squares(misfit, start, args=(y, np), **tight, **options)


def rosenbrock(x):
    return 10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_the_answer_and_the_cost_do_not_depend_on_units(dtype):
    rng = np.random.default_rng(0)
    with jax.enable_x64(dtype == "float64"):
        for y in noisy(shape=(100,)):
            units, unit = 10 ** rng.uniform(-6, 6, 3), 10 ** rng.uniform(-6, 6)
            start = TRUTH * np.exp(0.5 * rng.normal(size=3))
            result = least_squares(
                lambda p, y, units, unit: unit * misfit(p / units, y),
                start * units,
                args=(y, units, unit),
            )
            assert result.success
            assert result.grad_evals < 60
            rtol = 1e-4 if dtype == "float32" else 1e-7
            assert_allclose(np.array(result.params) / units, reference(y, TRUTH).x, rtol)


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_each_loss_has_scipys_minimum_and_cost(loss, x64):
    y = noisy()
    y[::7] += 2
    expected = reference(y, TRUTH, loss=loss, f_scale=0.1)
    result = least_squares(misfit, [2.5, 0.6, 1.1], args=(y,), loss=loss, f_scale=0.1)
    assert result.success
    assert_allclose(result.params, expected.x, 1e-6)
    assert_allclose(result.value, expected.cost, 1e-10)


def test_random_boxes_give_the_answer_of_bounded_linear_least_squares(x64):
    rng = np.random.default_rng(0)
    for _ in range(100):
        matrix = rng.normal(size=(12, 6)) @ rng.normal(size=(6, 6)) * 10 ** rng.uniform(-3, 3, 6)
        target, size = 5 * rng.normal(size=12), 1 / np.linalg.norm(matrix, axis=0)
        lower, upper = -size * rng.uniform(0, 9, 6), size * rng.uniform(0, 9, 6)
        expected = scipy.optimize.lsq_linear(
            matrix, target, (lower, upper), "bvls", 1e-14, max_iter=99
        )
        result = least_squares(
            lambda x, a, b: a @ x - b, np.zeros(6), args=(matrix, target), bounds=(lower, upper)
        )
        assert result.success
        assert_allclose(result.value, expected.cost, 1e-10)
        assert np.array_equal(np.array(result.params) == upper, expected.active_mask == 1)


def test_no_point_outside_the_bounds_is_evaluated():
    seen = []

    def residuals(p):
        jax.debug.callback(lambda p: seen.append(np.array(p)), p)
        return misfit(p, noisy())

    result = least_squares(residuals, START, bounds=([0, 0.75, 0], [2.5, 2, 2]))
    jax.effects_barrier()
    assert result.success
    assert len(seen) == result.value_evals
    assert np.all((np.array(seen) >= [0, 0.75, 0]) & (np.array(seen) <= [2.5, 2, 2]))


def test_a_curved_valley_takes_fewer_evaluations_than_scipys_trust_region(x64):
    def residuals(x, xp=jnp):
        return xp.stack([1e3 * (x[1] - x[0] ** 2), 1 - x[0]])

    result = least_squares(residuals, [-1.2, 1.0])
    peer = scipy.optimize.least_squares(residuals, [-1.2, 1.0], args=(np,), x_scale="jac")
    assert_allclose(result.params, 1, 1e-12)
    assert result.value_evals < peer.nfev / 2


@pytest.mark.slow
def test_trees_of_parameters_and_of_complex_residuals():
    z = (2 - 1j) * np.exp(-0.5 * T)

    def residuals(p):
        return {"data": p["z"] * jnp.exp(-p["rate"] * T) - z, "prior": [p["other"] - 3]}

    result = least_squares(residuals, {"z": 1 + 0j, "rate": 1.0, "other": jnp.zeros((2, 2))})
    assert result.success
    assert_allclose([result.params["z"], result.params["rate"]], [2 - 1j, 0.5], 1e-5)
    assert_allclose(result.params["other"], 3, 1e-6)


def jacobian(p, y):
    fall = jnp.exp(-p[1] * T)
    return jnp.stack([fall, -p[0] * T * fall, jnp.ones_like(fall)], axis=1)


@pytest.mark.parametrize("jac", ["forward", "reverse", jacobian])
def test_each_source_of_the_jacobian(jac, x64):
    result = least_squares(misfit, START, args=(noisy(),), jac=jac)
    assert result.success
    assert_allclose(result.params, reference(noisy()).x, 1e-8)


def test_a_wrong_jacobian_is_no_success(x64):
    wrong = lambda p, y: jacobian(p, y).at[:20, 1].multiply(2)  # noqa: E731
    result = least_squares(misfit, START, args=(noisy(),), jac=wrong)
    assert not result.success
    assert result.cause == Cause.GRADIENT


def test_the_mode_that_the_residuals_allow_is_found():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))
    assert_allclose(least_squares(lambda x: cube(x) - 8, [1.0]).params, 2, 1e-6)

    def looped(x):
        return jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1]

    result = least_squares(lambda x: looped(x).sum() - 8, [1.0, 2.0])
    assert result.success
    assert_allclose(result.params.sum(), 1, 1e-6)


@pytest.mark.slow
def test_a_jacobian_too_large_to_form_is_used_through_products():
    def residuals(x):  # Broyden's tridiagonal system, whose Jacobian would take 40 GB.
        padded = jnp.pad(x, 1)
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    result = least_squares(residuals, -np.ones(100_000))
    assert result.success
    assert_allclose(result.params[50_000], -np.sqrt(0.5), 1e-5)


def test_a_peak_outside_the_data_is_no_success():
    y = np.exp(-((T - 4) ** 2))
    for centre in 14.0, 30.0, 1000.0:
        result = least_squares(lambda p: p[0] * jnp.exp(-((T - p[1]) ** 2)) - y, [1.0, centre])
        assert not result.success or result.value < 1e-9


def test_a_saddle_between_two_peaks_is_left(x64):
    t = np.linspace(-6, 6, 61)
    y = np.exp(-((t - 2) ** 2)) + np.exp(-((t + 2) ** 2))
    result = least_squares(lambda p: p[0] * jnp.exp(-((t - p[1]) ** 2)) - y, [1.0, 0.0])
    assert result.success
    assert_allclose(abs(result.params[1]), 2, 1e-2)


def test_a_heavy_residual_does_not_hide_the_others():
    for weight in 10.0 ** np.arange(0, 12):
        result = least_squares(
            lambda p, w: (w * (3 * p[0] - 1), p[1] ** 3 - 8), [1, 9], args=(weight,)
        )
        assert result.success
        assert_allclose(result.params, [1 / 3, 2], 1e-5)


def test_a_minimum_where_the_jacobian_is_singular(x64):
    def freudenstein_roth(p):
        x, y = p
        return x - 13 + ((5 - y) * y - 2) * y, x - 29 + ((y + 1) * y - 14) * y

    result = least_squares(freudenstein_roth, [15.0, -2.0])
    assert result.success
    assert_allclose(result.params[1], (2 - 22**0.5) / 3, 1e-9)


def test_an_infinite_jacobian_on_a_bound_is_left():
    result = least_squares(
        lambda p: jnp.sqrt(p[0]) * T + p[1] - (2 * T + 1), [0.0, 0.0], bounds=(0, None)
    )
    assert result.success
    assert_allclose(result.params, [4, 1], 1e-5)


def test_residuals_that_are_not_finite_fail_without_raising():
    result = least_squares(misfit, START, args=(noisy() * np.nan,))
    assert (result.status, result.value_evals) == (Status.NON_FINITE, 1)


def test_the_options_of_the_loop(x64):
    seen = []
    result = least_squares(rosenbrock, [-1.2, 1.0], max_steps=3, history=True, callback=seen.append)
    assert (result.status, len(seen)) == (Status.MAX_STEPS, 3)
    assert_allclose(result.history.value[::3], [12.1, result.value])
    loose = least_squares(misfit, START, args=(noisy(),), tol=1e-2)
    assert loose.success
    assert 1e-10 < loose.residual <= 1e-2


@pytest.mark.slow
def test_vmapped_fits_and_their_derivatives_in_the_data(x64):
    def solve(y):
        result = least_squares(misfit, START, args=(y,), bounds=(0, [2.9, 9, 9]))
        return result.params[1], result

    ys = noisy(shape=(20,))
    ys[0, 0] = np.nan
    slopes, results = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(ys)
    assert results.success.tolist() == [False] + [True] * 19
    for y, params in zip(ys[1:], results.params[1:], strict=True):
        assert_allclose(params, reference(y, bounds=(0, [2.9, 9, 9])).x, 1e-6)
    step = 1e-5 * np.cos(T)
    difference = (solve(ys[1] + step)[0] - solve(ys[1] - step)[0]) / 2
    assert_allclose(slopes[1] @ step, difference, 1e-6)


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (rosenbrock, {"loss": "l2"}, "loss must be one of"),
        (rosenbrock, {"f_scale": 0}, "f_scale"),
        (rosenbrock, {"jac": "central"}, "jac must be None"),
        (rosenbrock, {"jac": lambda x: jnp.ones((3, 2))}, r"a row for each residual.*\(2, 2\)"),
        (lambda x: None, {}, "no residuals"),
        (lambda x: x > 0, {}, "floating-point"),
        (np.exp, {}, "jax.numpy"),
    ],
)
def test_bad_input_is_named(fun, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        least_squares(fun, [1.0, 2.0], **options)


@pytest.mark.parametrize("unit", [1e-21, 1e-22, 1e-23])
def test_a_cost_that_underflows_is_no_success(unit):
    for seed in range(5):
        y = unit * (noisy() + 0.01 * np.random.default_rng(seed).normal(size=len(T)))
        assert not least_squares(misfit, np.float32([unit, 1, unit]), args=(y,)).success


def test_scipys_name_for_differences_gets_the_exact_jacobian():
    named, default = (
        least_squares(misfit, [1, 1, 1], args=(noisy(),), jac=jac) for jac in ("2-point", None)
    )
    np.testing.assert_array_equal(named.params, default.params)


def test_masked_data_and_a_sparse_jacobian_are_named():
    y = np.ma.array(np.ones(3), mask=[True, False, False])
    with pytest.raises(ValueError, match="Leave the masked points out"):
        least_squares(lambda p, y: p - y, np.zeros(3), args=(y,))
    with pytest.raises(TypeError, match="jac must return a dense array"):
        least_squares(lambda p: p - 1, np.zeros(3), jac=lambda p: scipy.sparse.eye_array(3))
