"""What `osgm_adam` does with a rate that was meant for Adam, and with targets far from zero."""

import jax
import jax.numpy as jnp
import optax
import pytest
from flax import linen

import adgd_jax

injected = optax.inject_hyperparams(adgd_jax.osgm_adam)


@pytest.mark.parametrize(
    "build",
    [
        lambda: adgd_jax.osgm_adam(jnp.float32(1e-3)),
        lambda: injected(learning_rate=1e-3),
        lambda: injected(learning_rate=optax.cosine_decay_schedule(1e-3, 100)),
    ],
    ids=["array", "injected", "injected schedule"],
)
def test_an_array_like_adams_rate_gets_one_warning_at_init(build):
    optimizer, x = build(), jnp.ones(3)
    with pytest.warns(UserWarning, match="0.001 will hardly train") as caught:
        optimizer.update(x, optimizer.init(x), x)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_the_threshold_a_traced_rate_and_the_ends_of_an_injected_schedule_get_none():
    x = jnp.ones(3)
    for rate in (0.02, jnp.float32(0.02)):
        adgd_jax.osgm_adam(rate).init(x)
    jax.jit(lambda rate: adgd_jax.osgm_adam(rate).init(x))(1e-3)
    optimizer = injected(optax.warmup_cosine_decay_schedule(0.0, 1.0, 1, 2, 1e-3))
    state = optimizer.init(x)
    for _ in range(3):
        _, state = optimizer.update(x, state, x)
    assert state.hyperparams["learning_rate"] == pytest.approx(1e-3)


@pytest.mark.slow
def test_standardising_the_targets_mends_a_plateau():
    dense = linen.Dense
    model = linen.Sequential([dense(32), linen.relu, dense(32), linen.relu, dense(1)])
    optimizer = adgd_jax.osgm_adam()

    def batch(key, size):
        x = jax.random.normal(key, (size, 4))
        return x, 100 * (jnp.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2]) + 400

    x, y = batch(jax.random.key(0), 2000)

    @jax.jit
    def unexplained(mean, scale):
        def loss(params, x, y):
            return jnp.mean((model.apply(params, x)[:, 0] - (y - mean) / scale) ** 2)

        def step(carry, key):
            params, state = carry
            grads = jax.grad(loss)(params, *batch(key, 32))
            updates, state = optimizer.update(grads, state, params)
            return (optax.apply_updates(params, updates), state), None

        params, keys = model.init(jax.random.key(1), x), jax.random.split(jax.random.key(2), 3000)
        (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), keys)
        return loss(params, x, y) * scale**2 / y.var()

    standardised = unexplained(y.mean(), y.std())
    assert standardised < 0.02
    assert unexplained(jnp.float32(0), jnp.float32(1)) > 3 * standardised


@pytest.mark.parametrize("heads", [2, 5, 8, 10])
@pytest.mark.slow
def test_heads_that_are_trained_in_turn_all_learn(heads):
    truth = jax.random.normal(jax.random.key(0), (heads, 8)) / 8**0.5
    optimizer = adgd_jax.osgm_adam()

    def step(carry, i):
        params, state = carry
        x = jax.random.normal(jax.random.key(i), (32, 8))
        grads = jax.grad(lambda p: jnp.mean((x @ (jnp.stack(p) - truth)[i % heads]) ** 2))(params)
        updates, state = optimizer.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), None

    start = [jnp.zeros(8)] * heads
    (params, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), jnp.arange(5000))
    assert jnp.abs(jnp.stack(params) - truth).max() < 0.05
