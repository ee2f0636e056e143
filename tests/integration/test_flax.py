"""The Flax recipes of docs/neural-networks.md."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen, nnx
from flax.training import train_state

from tests.integration.methods import GRADIENT_ONLY, NEED_VALUE_FN, build, by_name
from tests.integration.regression import BIAS, WEIGHTS, X, Y

STEPS = 30
# BatchNorm comes first and sees the same batch each time, so its running mean is known.
RUNNING_MEAN = (1 - 0.9**STEPS) * X.mean(axis=0)


def assert_fitted(kernel, bias):
    np.testing.assert_allclose([*kernel[:, 0], *bias], [*WEIGHTS, BIAS], atol=2e-3)


def watched(optimizer):
    """``optimizer`` behind a link that keeps the step's loss, and what ``value_fn`` makes of it."""

    def update(updates, state, params, *, value, value_fn, **_):
        return updates, {"losses": jnp.stack([value, value_fn(params)])}

    watch = optax.GradientTransformationExtraArgs(lambda _: {"losses": jnp.zeros(2)}, update)
    return optax.chain(watch, optimizer)


def assert_one_mask_a_step_and_progress(losses):
    given, again = np.transpose(losses)
    np.testing.assert_allclose(again, given, rtol=1e-5)
    assert len(set(given)) == STEPS, "Each step should draw a new mask."
    assert np.median(given[-10:]) < given[0] / 2


@by_name(GRADIENT_ONLY)
def test_replaces_adam_in_nnx(recipes, name):
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, build(name), wrt=nnx.Param)
    for _ in range(400):
        recipes.nnx_step(model, optimizer, X, Y)
    assert_fitted(model.kernel[...], model.bias[...])


@by_name(GRADIENT_ONLY)
def test_replaces_adam_in_linen(recipes, name):
    model = linen.Dense(1)
    params = model.init(jax.random.key(0), X)["params"]
    state = train_state.TrainState.create(apply_fn=model.apply, params=params, tx=build(name))
    for _ in range(400):
        state = recipes.linen_step(state, X, Y)
    assert_fitted(**state.params)


@by_name(NEED_VALUE_FN)
def test_nnx_draws_one_mask_and_advances_the_statistics_once(recipes, name):
    rngs = nnx.Rngs(0)
    norm = nnx.BatchNorm(3, momentum=0.9, rngs=rngs)
    model = nnx.Sequential(norm, nnx.Dropout(0.1, rngs=rngs), nnx.Linear(3, 1, rngs=rngs))
    optimizer = nnx.Optimizer(model, watched(build(name)), wrt=nnx.Param)
    losses = []
    for _ in range(STEPS):
        recipes.nnx_step_with_value_fn(model, optimizer, X, Y)
        losses.append(optimizer.opt_state[0]["losses"][...])
    assert_one_mask_a_step_and_progress(losses)
    np.testing.assert_allclose(norm.mean[...], RUNNING_MEAN, rtol=1e-4)


class TrainState(train_state.TrainState):
    batch_stats: dict


@jax.jit
def linen_step_with_value_fn(state, key, x, y):
    rngs = {"dropout": jax.random.fold_in(key, state.step)}

    def loss(params):
        variables = {"params": params, "batch_stats": state.batch_stats}
        output, changed = state.apply_fn(variables, x, rngs=rngs, mutable="batch_stats")
        return jnp.mean((output[:, 0] - y) ** 2), changed

    (value, changed), grads = jax.value_and_grad(loss, has_aux=True)(state.params)
    updates, opt_state = state.tx.update(
        grads, state.opt_state, state.params, value=value, grad=grads, value_fn=lambda p: loss(p)[0]
    )
    params = optax.apply_updates(state.params, updates)
    return state.replace(step=state.step + 1, params=params, opt_state=opt_state, **changed)


@by_name(NEED_VALUE_FN)
def test_linen_draws_one_mask_and_advances_the_statistics_once(name):
    norm = linen.BatchNorm(use_running_average=False, momentum=0.9)
    model = linen.Sequential([norm, linen.Dropout(0.1, deterministic=False), linen.Dense(1)])
    variables = model.init(jax.random.key(0), X)
    state = TrainState.create(apply_fn=model.apply, tx=watched(build(name)), **variables)
    losses = []
    for _ in range(STEPS):
        state = linen_step_with_value_fn(state, jax.random.key(1), X, Y)
        losses.append(state.opt_state[0]["losses"])
    assert_one_mask_a_step_and_progress(losses)
    np.testing.assert_allclose(state.batch_stats["layers_0"]["mean"], RUNNING_MEAN, rtol=1e-4)
