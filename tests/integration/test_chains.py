"""The methods as links of a chain: after clipping, decay or scaling, and before a schedule."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training import train_state

import adgd_jax
from adgd_jax import chain
from tests.integration.methods import FAMILIES, GRADIENT_ONLY, build, by_name
from tests.registry import trajectory

STEPS = 3000
CENTRE = np.float32([3.0, -4.0])


def bowl(x):
    return jnp.sum((x - CENTRE) ** 2) / 2


@functools.partial(jax.jit, static_argnames=("name", "raw"))
def _descend(name, raw, x0, clip, decay, factors):
    optimizer = optax.chain(
        optax.clip_by_global_norm(clip),
        optax.add_decayed_weights(decay),
        build(name),
        optax.scale_by_schedule(lambda count: factors[count]),
    )

    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(bowl)(x)
        extra = {"grad": grad} if raw else {}
        updates, state = optimizer.update(grad, state, x, value=value, value_fn=bowl, **extra)
        x = optax.apply_updates(x, updates)
        return (x, state), (x, optax.tree.get(state, "step_size", 0.0))

    return jax.lax.scan(step, (x0, optimizer.init(x0)), length=STEPS)


def descend(name, *, raw=True, x0=(0, 0), clip=np.inf, decay=0.0, schedule=np.ones_like):
    """Every iterate and step size. The cases share one chain, so that they share a compilation."""
    factors = np.asarray(schedule(np.arange(STEPS)), np.float32)
    (_, state), path = _descend(name, raw, np.float32(x0), clip, decay, factors)
    # Some methods cache an infinite value to mean none, but only before their first step.
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state, path)))
    return path


FAR = CENTRE + np.float32([600, 800])
# Like Adam, osgm_adam settles only under a schedule. Its own tests clip it and decay its weights.
SETTLING = [name for name in FAMILIES if name != "osgm_adam"]
WITHOUT_RAW = [name for name in SETTLING if name in [*GRADIENT_ONLY, "adsgd"]]


@by_name(SETTLING)
def test_converges_from_far_away_on_clipped_gradients(name):
    for raw in {True, name not in WITHOUT_RAW}:
        iterates, _ = descend(name, raw=raw, x0=FAR, clip=1.0)
        np.testing.assert_allclose(iterates[-1], CENTRE, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "raw", "expected"),
    [("adgd", True, 0.5), ("barzilai_borwein", True, 1), ("adsgd", True, 1), ("adsgd", False, 1)],
)
def test_clipping_does_not_hide_the_curvature(name, raw, expected):
    _, step_sizes = descend(name, raw=raw, x0=FAR, clip=1.0)
    np.testing.assert_allclose(step_sizes[200:900], expected, rtol=0.01)


@pytest.mark.parametrize(
    "schedule",
    [optax.linear_schedule(0.0, 1.0, 100), optax.cosine_decay_schedule(1.0, 300)],
    ids=["warm-up from 0", "cosine decay"],
)
@by_name(FAMILIES)
def test_converges_under_a_schedule(name, schedule):
    iterates, _ = descend(name, x0=(1, 1), schedule=schedule)
    np.testing.assert_allclose(iterates[-1], CENTRE, atol=1e-3)


@by_name(FAMILIES)
def test_does_not_make_up_for_a_small_factor(name):
    iterates, _ = descend(name, schedule=lambda count: np.full(count.shape, 1e-3))
    # Twenty steps of a thousandth of 1/L cover 2% of the way; momentum may add to that.
    assert 0 < np.linalg.norm(iterates[20]) < 0.25 * np.linalg.norm(CENTRE)


@by_name(WITHOUT_RAW)
def test_decayed_weights_give_the_ridge_solution(name):
    iterates, _ = descend(name, raw=False, x0=(1, 1), decay=0.25)
    np.testing.assert_allclose(iterates[-1], CENTRE / 1.25, atol=1e-3)


LINKS = {
    "trace": optax.trace(0.9),
    "rprop": optax.scale_by_rprop(0.1),
    **{
        name: getattr(optax, f"scale_by_{name}")()
        for name in (
            *("adam", "rms", "lion", "adadelta", "adamax", "adan", "amsgrad", "belief", "lbfgs"),
            *("distance_over_gradients", "factored_rms", "novograd", "optimistic_gradient", "rss"),
            *("param_block_norm", "param_block_rms", "radam", "sign", "sm3", "stddev", "yogi"),
            "trust_ratio",
        )
    },
}


def logistic(w, x, y):
    return jnp.mean(jax.nn.softplus(-y * (x @ w))) + 0.02 * w @ w


def assert_converges_without_a_spike(optimizer, steps=1500):
    """On 100 logistic fits, whose features differ in scale."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(100, 30, 4)) * 10 ** rng.uniform(-0.5, 0.5, (100, 1, 4))
    y = np.sign(np.sum(x * rng.normal(size=(100, 1, 4)), axis=2) + 2 * rng.normal(size=(100, 30)))

    @jax.jit
    @jax.vmap
    def run(x, y):
        loss = functools.partial(logistic, x=x, y=y)
        path = trajectory(optimizer, loss, jnp.zeros(4), steps)[0]
        return jax.vmap(loss)(path).max(), jax.grad(loss)(path[-1])

    highest, gradient = run(x.astype("float32"), y.astype("float32"))
    assert highest.max() <= np.log(2) + 1e-6
    assert np.abs(gradient).max() < 1e-3


@pytest.mark.parametrize(
    "link", [pytest.param(name, marks=[pytest.mark.slow] * (name != "trace")) for name in LINKS]
)
def test_adgd_is_safe_after_any_link(link):
    # That link has a tiny first step size of its own, and AdGD never lengthens a direction.
    steps = 15_000 if link == "distance_over_gradients" else 1500
    assert_converges_without_a_spike(chain(LINKS[link], adgd_jax.adgd()), steps)


@by_name([name for name in WITHOUT_RAW if name != "adgd"])
def test_so_are_the_other_methods_after_momentum(name):
    assert_converges_without_a_spike(chain(LINKS["adam"], build(name)))


@pytest.mark.parametrize(
    ("direction", "expected"),
    [([4, 4], [1.5, 1.5]), ([0.2, 0.4], [0.2, 0.4]), ([-1, 0], [0, 0]), ([0, 0], [0, 0])],
    ids=["too long", "clipped", "uphill", "zero"],
)
def test_the_step_is_at_most_the_gradients_projection_on_the_direction(direction, expected):
    method, x, grad = adgd_jax.adgd(0.5), jnp.zeros(2), jnp.array([1.0, 2.0])
    updates, _ = method.update(jnp.float32(direction), method.init(x), x, grad=grad)
    np.testing.assert_allclose(updates, -0.5 * np.array(expected), rtol=1e-6)


@by_name(WITHOUT_RAW)
def test_a_copy_of_the_gradient_as_grad_changes_no_iterate(name):
    method, x0 = build(name), jnp.array([1.0, 7.0])
    copied = chain(optax.stateless(lambda g, _: jax.lax.optimization_barrier(g)), method)
    paths = (trajectory(m, lambda x: bowl(x * x), x0 / 4, 8)[0] for m in (method, copied))
    np.testing.assert_allclose(*paths, rtol=1e-5)


@pytest.mark.parametrize("link", ["trace", "lion"])
def test_minimize_passes_the_raw_gradient_to_a_chain_of_optax(link):
    result = adgd_jax.minimize(bowl, jnp.zeros(2), optax.chain(LINKS[link], adgd_jax.adgd()))
    assert result.success
    np.testing.assert_allclose(result.params, CENTRE, atol=1e-3)


@pytest.mark.parametrize("factory", [adgd_jax.adproxgd, adgd_jax.adproxgd_accel])
@pytest.mark.parametrize("link", [LINKS["adam"], optax.clip(0.1)], ids=["adam", "clip"])
def test_an_earlier_link_does_not_move_the_answer_of_a_proximal_method(link, factory):
    optimizer = chain(link, factory(adgd_jax.prox.l1(2.0)))
    path, _ = trajectory(optimizer, bowl, jnp.zeros(2), 1000)
    np.testing.assert_allclose(path[-1], [1, -2], atol=1e-3)


def test_our_chain_needs_no_keyword_in_a_train_state_or_a_partition():
    parts = {"free": chain(LINKS["trace"], adgd_jax.adgd()), "frozen": optax.set_to_zero()}
    state = train_state.TrainState.create(
        apply_fn=None,
        params={name: jnp.zeros(2) for name in parts},
        tx=optax.partition(parts, {name: name for name in parts}),
    )

    def step(_, state):
        return state.apply_gradients(grads=jax.tree.map(jax.grad(bowl), state.params))

    params = jax.lax.fori_loop(0, 100, step, state).params
    np.testing.assert_allclose([params["free"], params["frozen"]], [CENTRE, [0, 0]], atol=1e-4)
