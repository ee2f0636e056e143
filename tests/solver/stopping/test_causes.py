"""A solve names the one cause that it ended for, and the parameters concerned."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from adgd_jax import Cause, Status, minimize
from adgd_jax.solver.loop import causes

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(40, 3)), RNG.normal(size=40)
TIMES = np.linspace(0, 4, 40)


def regression(p):
    return jnp.mean((X.astype(p.dtype) @ p - Y.astype(p.dtype)) ** 2)


def test_a_plain_minimum_has_no_cause(dtype):
    result = minimize(regression, np.ones(3, dtype))
    assert (result.success, result.cause, result.message) == (True, Cause.NONE, "Converged.")


def test_a_flat_direction_is_a_success_that_names_its_parameters_and_no_others(dtype):
    x, y = X[:, 0].astype(dtype), Y.astype(dtype)
    start = dict(zip("abc", np.array([1, 2, 3], dtype), strict=True))
    result = minimize(lambda p: jnp.mean(((p["a"] + p["b"]) * x + p["c"] - y) ** 2), start)
    slope, intercept = np.polyfit(X[:, 0], Y, 1)
    assert (result.success, result.cause) == (True, Cause.FLAT)
    assert result.message.endswith("does not determine params['a'], params['b'].")
    assert result.params["a"] + result.params["b"] == pytest.approx(slope, abs=1e-5)
    assert result.params["c"] == pytest.approx(intercept, abs=1e-5)


def test_a_threshold_with_no_gradient_is_moved_to_its_best_or_named(dtype):
    t, y = TIMES.astype(dtype), (1.0 * (TIMES > 2.5) + 0.05 * Y).astype(dtype)
    result = minimize(
        lambda p: jnp.mean((jnp.where(t > p[0], p[1], p[2]) - y) ** 2), np.ones(3, dtype)
    )
    assert "params[0]" in result.message
    assert "params[1]" not in result.message


@pytest.mark.usefixtures("x64")
def test_two_rates_that_merge_are_never_a_plain_success():
    y = np.array([0.1, 0.9, 1.6]) @ np.exp(-np.outer([1, 3, 5], TIMES / 3.5))

    def misfit(p):
        return jnp.sum((p[:3] @ jnp.exp(-jnp.outer(p[3:], TIMES / 3.5)) - y) ** 2)

    for seed in range(4):
        start = np.array([1.2, 5.6, 6.5, 0.3, 5.5, 7.6]) * np.random.default_rng(seed).uniform(
            0.8, 1.2, 6
        )
        result = minimize(misfit, start)
        assert result.value < 1e-20 or result.cause != Cause.NONE, seed


@pytest.mark.parametrize(
    ("loss", "bounds"),
    [
        (lambda p: (p[0] - p[1]) ** 2 - (p[0] + p[1]), None),
        (lambda p: (p[0] - p[1]) ** 2 - (p[0] + p[1]), (0, None)),
        (lambda p: -jnp.sum(jnp.log1p(p**2)), None),
    ],
)
def test_a_loss_that_is_unbounded_below_runs_off(dtype, loss, bounds):
    for start in np.random.default_rng(0).uniform(0, 5, (20 if dtype == "float32" else 2, 2)):
        result = minimize(loss, start.astype(dtype), bounds=bounds)
        assert (result.success, result.cause) == (False, Cause.RUN_OFF), start


def test_a_maximum_is_left(dtype):
    result = minimize(lambda p: -p @ p, np.zeros(3, dtype))
    assert (result.success, result.cause) == (False, Cause.RUN_OFF)


def test_a_saddle_is_left_though_the_gradient_never_leaves_its_axis(dtype):
    result = minimize(lambda p: p[0] ** 2 - p[1] ** 2 + p[1] ** 4, np.array([1, 0], dtype))
    assert result.success
    np.testing.assert_allclose(abs(result.params), [0, 0.5**0.5], atol=1e-6)


@pytest.mark.parametrize("factor", [-1, 2])
def test_a_wrong_gradient_is_blamed_unless_it_led_to_the_minimum(dtype, factor):
    def jac(p):
        return jax.grad(regression)(p).at[1].multiply(factor)

    for start in np.random.default_rng(0).normal(size=(10, 3)):
        result = minimize(regression, start.astype(dtype), jac=jac)
        if result.success:
            np.testing.assert_allclose(result.params, np.linalg.lstsq(X, Y)[0], atol=1e-5)
        else:
            assert result.cause == Cause.GRADIENT, start


def test_the_edge_of_the_domain_is_named():
    result = minimize(lambda p: p[0] ** 1.5 + p[0] + (p[1] - 1) ** 2, jnp.array([2.0, 3.0]))
    assert (result.status, result.cause) == (Status.NON_FINITE, Cause.DOMAIN)


def test_a_tolerance_below_rounding_blames_the_dtype(dtype):
    result = minimize(regression, np.ones(3, dtype), tol=1e-30)
    assert (result.status, result.cause) == (Status.STALLED, Cause.PRECISION)
    assert ("float64" in result.message) == (dtype == "float32")


def test_a_loss_that_changes_at_random_is_called_noisy(dtype):
    def noisy(p):
        seed = jnp.sum(jax.lax.bitcast_convert_type(jax.lax.stop_gradient(p), "uint32"))
        return regression(p + 0.1 * jax.random.normal(jax.random.key(seed), (3,), dtype))

    starts = np.random.default_rng(0).normal(size=(20, 3)).astype(dtype)
    results = [minimize(noisy, start) for start in starts]
    assert not any(result.success for result in results)
    assert sum(result.cause == Cause.NOISE for result in results) >= 17


@pytest.mark.slow
def test_each_run_of_a_batch_has_its_own_cause():
    def solve(curvature, slope):
        return minimize(
            lambda p: (p[0] - 1) ** 2 + curvature * p[1] ** 2 + slope * p[1], jnp.ones(2)
        )

    def inside(*args):
        result = solve(*args)
        return result, result.cause

    results, found = jax.vmap(inside)(jnp.array([1.0, 0, 0]), jnp.array([1.0, 0, 1]))
    assert found.tolist() == results.cause.tolist() == [Cause.NONE, Cause.FLAT, Cause.RUN_OFF]


@pytest.mark.parametrize("cause", list(Cause)[1:])
def test_a_cause_is_read_back_from_the_last_bits_of_the_entries_concerned(cause):
    params = {"w": jnp.array([0.0, -3.5, 1e30]), "z": jnp.array(1 + 2j)}
    concerned = {"w": jnp.array([False, True, True]), "z": jnp.array(False)}
    marked = causes.mark(params, concerned, jnp.int32(cause))
    found, flags = causes.read(params, marked, 0)
    assert found == cause
    assert causes.names(flags) == ["params['w'][1]", "params['w'][2]"]
    np.testing.assert_allclose(marked["w"], params["w"], rtol=2e-6)
