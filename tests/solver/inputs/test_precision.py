"""A plain call computes in the precision that it was given. JAX's default here is float32."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import adgd_jax

SECONDS = 1.7e9 + np.arange(100.0)
HALVING = {"method": optax.sgd(0.5), "tol": 0.0, "max_steps": 1}


def distance(x, *ys):
    return jnp.sum((x - sum(map(jnp.sum, ys))) ** 2)


@pytest.mark.parametrize(
    ("x0", "args", "expected"),
    [
        (0.0, (), "float64"),
        ([0, 0], (np.ones(2),), "float64"),
        (np.zeros(2), (jnp.arange(2),), "float64"),
        (0.0, (jnp.ones(2), pd.Series([1.0])), "float64"),
        (0.0, (jnp.ones(2), [1.0, 2.0]), "float64"),
        (np.zeros(2), (jnp.ones(2), np.arange(2), 0.5, np.float64(2)), "float32"),
        (0.0, (pd.Series([1.0], dtype="float32"),), "float32"),
        (jnp.zeros(2), (np.ones(2),), "float32"),
        (np.float32(0), (), "float32"),
    ],
)
def test_the_dtype_follows_the_start_and_the_data(x0, args, expected):
    result = adgd_jax.minimize(distance, x0, args=args, **HALVING)
    assert result.params.dtype == expected
    kind = np.ndarray | np.generic if expected == "float64" else jax.Array
    assert all(isinstance(x, kind) for x in jax.tree.leaves((result, result.cause)))
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: lambda y: jax.vmap(f)(y[None])])
def test_a_traced_call_keeps_the_dtype_of_jax_even_if_only_a_closure_is_traced(transform):
    def answer(y):
        found = adgd_jax.minimize(lambda x: distance(x, y), 0.0, **HALVING).params
        assert found.dtype == "float32"
        return found

    assert_allclose(transform(answer)(jnp.ones(())), 1)


def line(p, t, y):
    return p[0] * (jnp.asarray(t) - t[0]) + p[1] - y


def test_unix_times_give_the_exact_line_or_are_refused_by_name():
    args = SECONDS, 2 * np.arange(100.0) + 1
    assert_allclose(adgd_jax.least_squares(line, [1, 0], args=args).params, [2, 1], 1e-12)
    runs = adgd_jax.multistart(line, [[1, 0], [5, 5]], solver=adgd_jax.least_squares, args=args)
    assert_allclose(runs.best().params, [2, 1], 1e-12)
    with pytest.raises(ValueError, match=r"args\[0\] .* told apart in float32"):
        adgd_jax.least_squares(line, jnp.ones(2), args=args)
    with pytest.raises(ValueError, match=r"args\[0\] .* told apart in float32"):
        jax.jit(lambda p: adgd_jax.least_squares(line, p, args=args))(jnp.ones(2))


def test_the_squares_of_integers_do_not_wrap():
    n = np.arange(0, 100_001, 1000)
    for fun, args in (lambda p: p * n**2 - 2.0 * n**2, ()), (lambda p, n: (p - 2) * n**2, (n,)):
        assert adgd_jax.least_squares(fun, 1.0, args=args).params == pytest.approx(2)
        with pytest.raises(OverflowError, match="int32"):
            adgd_jax.least_squares(fun, jnp.ones(()), args=args)


@pytest.mark.parametrize("x0", [0.0, np.float32(0)])
def test_the_copy_that_a_jitted_helper_holds_is_not_used(x0):
    y = np.array([1.0])
    helper = jax.jit(lambda x: distance(x, y))
    assert helper(0.0) == 1
    y[:] = 0.1
    assert adgd_jax.minimize(lambda x: distance(x, y), x0, **HALVING).params == type(x0)(0.1)
    assert helper(0.0) == 1


def test_a_solve_leaves_no_float64_copy_for_the_users_own_code():
    y = np.array([0.1])

    def body(x):
        return x - y

    def fun(x):
        return jnp.sum(jax.lax.map(body, x) ** 2)

    assert adgd_jax.minimize(fun, [0.0], **HALVING).params == 0.1
    assert jax.make_jaxpr(body)(0.0).consts[0].dtype == "float32"


def test_a_callback_and_another_thread_keep_their_own_configuration():
    seen = []

    def look():
        seen.append(jnp.ones(1).dtype)

    def fun(x):
        thread = threading.Thread(target=look)
        thread.start()
        thread.join()
        return (x - 0.1) ** 2

    def callback(now):
        look()
        seen.append(now.params)

    adgd_jax.minimize(fun, 0.0, callback=callback, **HALVING)
    assert seen == ["float32", "float32", 0.1]


def test_a_loss_that_calls_the_host_runs_in_the_dtype_that_its_threads_have():
    def fun(x):
        return jax.pure_callback(lambda x: (np.asarray(x) - 3) ** 2, jax.typeof(x), x)

    result = adgd_jax.minimize(fun, 0.0, jac=lambda x: 2 * (x - 3), **HALVING)
    assert (result.params, result.params.dtype) == (3, "float32")


def test_a_loss_that_is_tied_to_float32_says_what_to_pass():
    weights = jnp.ones(2)
    with pytest.raises(TypeError, match="pass a float32 start"):
        adgd_jax.minimize(lambda x: jax.lax.mul(x, weights).sum(), np.ones(2))


@pytest.mark.parametrize("kind", [np.asarray, pd.Series, pd.Index])
@pytest.mark.parametrize("x0", [0.0, np.float32(0)])
def test_dates_are_refused_by_name(kind, x0):
    dates = kind(pd.date_range("2020", periods=3))
    with pytest.raises(TypeError, match=r"^args\[1\] holds dates or times"):
        adgd_jax.minimize(lambda x, y, t: jnp.sum(x * t - y), x0, args=(1.0, dates))
