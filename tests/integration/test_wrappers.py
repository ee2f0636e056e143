"""The methods inside optax's wrappers, and the recipes that stand in for those."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adgd_jax
from tests.integration.methods import (
    FAMILIES,
    GRADIENT_ONLY,
    NEED_VALUE_FN,
    build,
    by_name,
    injected,
)
from tests.integration.regression import BIAS, WEIGHTS, X, Y, ridge

START = {"weights": np.zeros(3, np.float32), "bias": np.float32(0.25)}


def frozen_bias(optimizer):
    labels = {"weights": "train", "bias": "freeze"}
    return optax.partition({"train": optimizer, "freeze": optax.set_to_zero()}, labels)


def with_weight_decay(loss, strength):
    def penalised(params, x, y):
        return loss(params, x, y) + strength / 2 * optax.tree.norm(params, squared=True)

    return penalised


def in_pieces(loss, count):
    def mean_loss(params, x, y):
        pieces = jax.tree.map(lambda a: a.reshape(count, -1, *a.shape[1:]), (x, y))
        return jax.lax.map(jax.checkpoint(lambda piece: loss(params, *piece)), pieces).mean()

    return mean_loss


def scan(optimizer, gradients, steps):
    """The last params and state. ``gradients(params, k)`` gives those of step k, and keywords."""

    def step(carry, k):
        params, state = carry
        grads, keywords = gradients(params, k)
        updates, state = optimizer.update(grads, state, params, **keywords)
        return (optax.apply_updates(params, updates), state), None

    start = jax.tree.map(jnp.asarray, START)
    return jax.lax.scan(step, (start, optimizer.init(start)), jnp.arange(steps))[0]


@by_name(GRADIENT_ONLY)
def test_gradient_only_methods_run_under_partition_and_multi_steps(recipes, name):
    def of_a_quarter(params, k):
        x, y = jnp.array(X).reshape(4, 4, 3)[k % 4], jnp.array(Y).reshape(4, 4)[k % 4]
        return jax.grad(recipes.squared_error)(params, x, y), {}

    params, _ = scan(optax.MultiSteps(frozen_bias(build(name)), 4), of_a_quarter, 4 * 300)
    assert params["bias"] == 0.25
    np.testing.assert_allclose(params["weights"], ridge(0, bias=0.25), atol=2e-3)


@by_name(NEED_VALUE_FN)
def test_the_others_refuse_partition_and_name_the_recipe(name):
    with pytest.raises(ValueError, match=r"'Freezing parameters' in docs/neural-networks\.md"):
        frozen_bias(build(name)).init(START)


@by_name(NEED_VALUE_FN)
def test_the_recipes_for_freezing_decay_and_accumulation(recipes, name):
    loss = recipes.with_frozen(recipes.squared_error, {"bias": 0.25})
    loss = with_weight_decay(in_pieces(loss, 4), 0.1)
    params, _ = recipes.fit(build(name), loss, {"weights": jnp.zeros(3)}, X, Y, steps=300)
    np.testing.assert_allclose(params["weights"], ridge(0.1, bias=0.25), atol=2e-3)


@by_name(FAMILIES)
def test_runs_under_apply_if_finite_and_inject_hyperparams(recipes, name):
    def loss(params):
        return recipes.squared_error(params, X, Y)

    def sometimes_nan(params, k):
        value, grads = jax.value_and_grad(loss)(params)
        grads = optax.tree.scale(jnp.where(k % 100 == 3, jnp.nan, 1), grads)
        return grads, {"value": value, "value_fn": loss}

    params, state = scan(optax.apply_if_finite(injected(name), 1), sometimes_nan, 300)
    assert state.total_notfinite == 3
    np.testing.assert_allclose([*params["weights"], params["bias"]], [*WEIGHTS, BIAS], atol=2e-3)


def test_momentum_that_is_injected_as_zero_can_be_turned_on():
    optimizer = optax.inject_hyperparams(adgd_jax.adsgd)(max_step_size=0.1, init_step_size=0.1)
    x = jnp.ones(())
    update = jax.jit(lambda state, x: optimizer.update(x, state, x, value_fn=lambda x: x**2 / 2))
    step, state = update(optimizer.init(x), x)
    state.hyperparams["momentum"] = jnp.asarray(0.5)
    step, _ = update(state, x + step)
    np.testing.assert_allclose(step, -0.1 * (0.5 * 1.0 + 0.9), rtol=1e-6)
