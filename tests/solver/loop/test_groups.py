"""A large vmapped batch is solved in groups, with the answers and the features of a small one."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType

from adgd_jax import minimize

# A prime, so that the last group is not full.
RUNS = 331
TARGETS = np.random.default_rng(0).normal(size=(RUNS + 1, 2)).astype("float32")


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 1)


def nearest(target, **options):
    """A solve that is cheap to compile."""
    fun = lambda x: jnp.sum((x - target) ** 2)  # noqa: E731
    return minimize(fun, jnp.zeros_like(target), optax.sgd(0.5), tol=1e-5, **options)


@pytest.mark.parametrize(("dtype", "accuracy"), [("float32", 1e-3), ("float64", 1e-9)])
@pytest.mark.slow
def test_each_fit_of_a_large_batch_gets_its_own_answer_in_any_units(dtype, accuracy):
    rng = np.random.default_rng(1)
    units = 10.0 ** rng.uniform(-2, 2, (RUNS, 3))
    features = (rng.normal(size=(RUNS, 20, 3)) * units[:, None]).astype(dtype)
    labels = rng.normal(size=20).astype(dtype)
    expected = np.linalg.pinv(features.astype(float)) @ labels
    features[7, 0, 0] = np.nan

    def fit(features):
        fun = lambda w, labels: jnp.mean((features @ w - labels) ** 2)  # noqa: E731
        return minimize(fun, jnp.zeros(3, dtype), args=(labels,))

    with jax.enable_x64(dtype == "float64"):
        runs = jax.device_get(jax.vmap(fit, 2)(np.moveaxis(features, 0, 2)))
    np.testing.assert_array_equal(runs.success, np.arange(RUNS) != 7)
    assert np.max(np.abs((runs.params - expected) * units)[runs.success]) < accuracy


def test_each_run_keeps_its_own_limit_and_counts():
    limits = np.arange(RUNS) % 5 % 2
    runs = jax.vmap(lambda limit: nearest(jnp.full(2, 1e3), max_steps=limit))(limits)
    np.testing.assert_array_equal(runs.steps, limits)
    np.testing.assert_array_equal(runs.grad_evals, limits + 1)


def count_loops(solve, *args):
    return jax.jit(solve).lower(*args).as_text().count("stablehlo.while")


def test_only_a_large_batch_on_a_cpu_has_a_loop_over_groups(monkeypatch):
    small, large = (count_loops(jax.vmap(nearest), TARGETS[:runs]) for runs in (32, RUNS))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert small == count_loops(jax.vmap(nearest), TARGETS[:RUNS]) == large - 1


def test_a_batch_that_shares_a_large_matrix_stays_whole():
    def solve(target, matrix):
        fun = lambda x: jnp.sum((matrix @ x - target[0]) ** 2)  # noqa: E731
        return minimize(fun, jnp.zeros(2), optax.sgd(0.5), tol=1e-5)

    small, large = (
        count_loops(jax.vmap(solve, (0, None)), TARGETS, np.ones((rows, 2), "float32"))
        for rows in (2, 10_000)
    )
    assert large == small - 1


@pytest.mark.slow
def test_groups_compose_with_derivatives_and_with_another_vmap():
    def total(targets):
        return jnp.sum(jax.vmap(lambda target: nearest(target).params)(targets) ** 2)

    targets = TARGETS.reshape(2, -1, 2)
    np.testing.assert_allclose(jax.vmap(jax.grad(total))(targets), 2 * targets, atol=1e-4)


def test_a_loss_may_use_the_name_of_the_vmapped_axis():
    def solve(target):
        fun = lambda x: jnp.sum((x - jax.lax.pmean(target, "runs")) ** 2)  # noqa: E731
        return minimize(fun, jnp.zeros(2), optax.sgd(0.5), tol=1e-5).params

    params = jax.vmap(solve, axis_name="runs")(TARGETS)
    np.testing.assert_allclose(params, np.broadcast_to(TARGETS.mean(0), params.shape), atol=1e-5)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
@pytest.mark.slow
def test_random_numbers_in_the_loss_are_those_of_the_whole_batch(impl):
    def solve(key):
        fun = lambda x: jnp.sum((x - jax.random.normal(key, (2,))) ** 2)  # noqa: E731
        return minimize(fun, jnp.zeros(2), optax.sgd(0.5), tol=1e-5).params

    keys = jax.random.split(jax.random.key(0, impl=impl), RUNS)
    expected = jax.vmap(lambda key: jax.random.normal(key, (2,)))(keys)
    np.testing.assert_allclose(jax.vmap(solve)(keys), expected, atol=1e-5)


def test_a_batch_that_is_spread_over_devices_stays_so():
    with jax.set_mesh(jax.make_mesh((4,), ("runs",), (AxisType.Auto,))):
        params = jax.jit(jax.vmap(nearest))(jax.device_put(TARGETS, jax.P("runs"))).params
    assert params.addressable_shards[0].data.size == params.size // 4
    np.testing.assert_allclose(params, TARGETS, atol=1e-5)


def test_a_batch_of_unknown_size_can_be_exported():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("runs, 2"), "float32")
    solve = jax.jit(jax.vmap(lambda target: nearest(target).params))
    np.testing.assert_allclose(jax.export.export(solve)(shape).call(TARGETS), TARGETS, atol=1e-5)
