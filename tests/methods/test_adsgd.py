import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adgd_jax

rng = np.random.default_rng(0)
BATCHES = rng.normal(size=(25, 6, 4))
SECOND_BATCHES = rng.normal(size=(25, 6, 4))
X0 = rng.normal(size=4)


def loss(x, batch):
    return jnp.mean(jax.nn.softplus(batch @ x)) + 0.05 * x @ x


def gradient(x, batch):
    return batch.T @ (1 / (1 + np.exp(-batch @ x))) / len(batch) + 0.1 * x


def algorithm_3(step_size, curvature_batches, alpha=1.0, growth=0.02, momentum=0.0, nesterov=False):
    """The paper's algorithm, with momentum. Gives every iterate and step size."""
    x_prev, m, theta = X0, gradient(X0, BATCHES[0]), np.inf
    x = X0 - step_size * (1 + nesterov * momentum) * m
    iterates, step_sizes = [x], [step_size]
    for batch, other in zip(BATCHES[1:], curvature_batches[1:], strict=True):
        y = gradient(x, other) - gradient(x_prev, other)
        smoothness = np.linalg.norm(y) / np.linalg.norm(x - x_prev)
        new = min(np.sqrt(1 + growth * theta) * step_size, alpha / smoothness)
        theta, step_size = new / step_size, new
        m = momentum * m + gradient(x, batch)
        x_prev, x = x, x - step_size * (momentum * m + gradient(x, batch) if nesterov else m)
        iterates.append(x)
        step_sizes.append(step_size)
    return np.array(iterates), np.array(step_sizes)


def run(optimizer, keywords=lambda k, g: {}, *, fun=loss, given=lambda k, g: g, batches=BATCHES):
    """Every iterate and step size, and the last state. ``given`` may tamper with a gradient."""
    batches, x0 = jnp.asarray(batches), jnp.asarray(X0)

    def step(carry, k):
        x, state = carry
        g = jax.grad(loss)(x, batches[k])
        extra = {"value_fn": fun, "batch": batches[k], **keywords(k, g)}
        updates, state = optimizer.update(given(k, g), state, x, **extra)
        x = optax.apply_updates(x, updates)
        return (x, state), (x, optax.tree.get(state, "step_size"))

    (_, state), path = jax.lax.scan(step, (x0, optimizer.init(x0)), jnp.arange(len(batches)))
    return *path, state


def option_2(k, g):
    return {"curvature_fn": lambda x, other: loss(x, other), "other": jnp.array(SECOND_BATCHES)[k]}


def raw(k, g):
    return {"grad": g}


@pytest.mark.parametrize(
    ("option", "settings"),
    [
        (1, {}),
        (2, {}),
        (1, {"alpha": 0.5, "growth": 1.0}),
        (2, {"alpha": 0.3, "momentum": 0.8}),
        (1, {"alpha": 0.5, "momentum": 0.9, "nesterov": True}),
    ],
    ids=str,
)
def test_follows_algorithm_3(x64, option, settings):
    expected = algorithm_3(1e-3, BATCHES if option == 1 else SECOND_BATCHES, **settings)
    optimizer = adgd_jax.adsgd(1e-3, **settings)
    iterates, step_sizes, _ = run(optimizer) if option == 1 else run(optimizer, option_2)
    np.testing.assert_allclose(iterates, expected[0], rtol=1e-9)
    np.testing.assert_allclose(step_sizes, expected[1], rtol=1e-9)


def test_is_adgd_on_a_full_batch(x64):
    full = np.broadcast_to(BATCHES[0], BATCHES.shape)
    ours, _, _ = run(adgd_jax.adsgd(alpha=0.5, growth=1.0), batches=full)
    np.testing.assert_allclose(ours, run(adgd_jax.adgd(), batches=full)[0], rtol=1e-6)


def test_rounding_at_a_point_that_did_not_move_is_not_curvature():
    still = optax.scale_by_schedule(lambda k: jnp.where(k < 5, 0.0, 1.0))
    optimizer = optax.chain(adgd_jax.adsgd(0.1), still)
    iterates, step_sizes, state = run(optimizer, given=lambda k, g: g * (1 + 3e-7))
    np.testing.assert_array_equal(step_sizes[:6], np.float32(0.1))
    assert np.isfinite(iterates).all()
    assert step_sizes.min() >= np.float32(0.1)
    assert not optax.tree.get(state, "mismatch")


@pytest.mark.parametrize(
    ("keywords", "factor", "expected"),
    [(raw, 0.1, 25), (lambda k, g: {}, 1.0, 25), (lambda k, g: {}, 0.1, 49), (option_2, 1.0, 50)],
    ids=["raw gradient", "option I", "changed gradient", "option II"],
)
def test_counts_are_true(keywords, factor, expected):
    calls = []

    def counted(fun):
        def call(x, batch, other=None):
            jax.debug.callback(lambda x: calls.append(x), x)
            return fun(x, batch if other is None else other)

        return call

    def watched(k, g):
        extra = keywords(k, g)
        return {name: counted(v) if callable(v) else v for name, v in extra.items()}

    *_, state = run(adgd_jax.adsgd(), watched, fun=counted(loss), given=lambda k, g: factor * g)
    jax.effects_barrier()
    assert len(calls) == state.value_evals == state.grad_evals == expected
    assert all(np.any(x != 0) for x in calls), "The empty history was read as a point."


def test_a_changed_gradient_is_not_read_as_curvature(x64):
    optimizer = optax.chain(optax.clip_by_global_norm(0.01), adgd_jax.adsgd(1e-3))
    np.testing.assert_allclose(run(optimizer)[0], run(optimizer, raw)[0], rtol=1e-9)


def test_recovers_when_the_gradient_starts_to_be_changed_later():
    def given(k, g):
        return jnp.where(k < 3, g, 0.01 * g)

    _, step_sizes, state = run(adgd_jax.adsgd(), given=given)
    assert state.mismatch
    # The loss's curvature is below 2 on every batch.
    assert step_sizes[-1] > 0.1


def test_keeps_its_step_size_where_the_curvature_is_not_finite():
    def keywords(k, g):
        return {"curvature_fn": lambda x, batch: loss(x, batch) * jnp.where(k == 5, jnp.nan, 1)}

    iterates, step_sizes, _ = run(adgd_jax.adsgd(), keywords)
    assert step_sizes[5] == step_sizes[4]
    expected = iterates[4] - step_sizes[4] * gradient(np.array(iterates[4]), BATCHES[5])
    np.testing.assert_allclose(iterates[5], expected, rtol=1e-4)


def test_a_non_finite_gradient_clears_the_momentum():
    optimizer = adgd_jax.adsgd(alpha=0.3, momentum=0.9)
    iterates, step_sizes, _ = run(optimizer, given=lambda k, g: jnp.where(k == 5, jnp.nan, g))
    expected = iterates[5] - step_sizes[6] * gradient(np.array(iterates[5]), BATCHES[6])
    np.testing.assert_allclose(iterates[6], expected, rtol=1e-4)


def test_keeps_one_copy_of_the_parameters_and_one_more_for_momentum():
    def copies(optimizer):
        return sum(leaf.shape == (4,) for leaf in jax.tree.leaves(optimizer.init(jnp.zeros(4))))

    assert copies(adgd_jax.adsgd()) == 1
    assert copies(adgd_jax.adsgd(momentum=0.9)) == 2


def test_without_value_fn_the_error_shows_the_call():
    optimizer, x = adgd_jax.adsgd(), jnp.ones(2)
    with pytest.raises(ValueError, match=r"update\(grads, state, params, value_fn=loss_fn\)"):
        optimizer.update(x, optimizer.init(x), x)


@pytest.mark.parametrize("momentum", [0.0, 0.5])
def test_runs_in_minimize_at_two_gradients_a_step(momentum):
    def bowl(x):
        return jnp.sum(jnp.array([1.0, 10.0]) * (x - 3) ** 2)

    result = adgd_jax.minimize(bowl, jnp.zeros(2), adgd_jax.adsgd(momentum=momentum), tol=1e-4)
    assert result.success
    np.testing.assert_allclose(result.params, 3, atol=1e-4)
    assert result.grad_evals == 1 + 2 * result.steps
