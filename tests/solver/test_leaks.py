"""No cache keeps a tracer of the caller's."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from adgd_jax import minimize
from tests.registry import each


@pytest.fixture(autouse=True)
def _checking_leaks():
    # The leak checker collects garbage often, which takes minutes with all that other tests left.
    gc.freeze()
    with jax.checking_leaks():
        yield
    gc.unfreeze()


def bowl(x, target):
    return jnp.sum((x - target) ** 2)


@pytest.mark.slow
def test_a_traced_hyperparameter_is_not_kept():
    solve = jax.vmap(lambda rate: minimize(bowl, 1.0, optax.sgd(rate), args=(0.0,), max_steps=1))
    np.testing.assert_allclose(solve(jnp.array([0.1, 0.2])).params, [0.8, 0.6])


@each()
def test_no_method_leaks_a_tracer(factory):
    def solve(target):
        return minimize(bowl, jnp.ones(2), factory(), args=(target,)).params

    assert jax.eval_shape(solve, jnp.zeros(2)).shape == (2,)
