"""The methods as links of a chain: after clipping or weight decay, and before a schedule."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from tests.integration.methods import FAMILIES, GRADIENT_ONLY, build, by_name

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
