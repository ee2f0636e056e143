"""A mask shaped like a model is callable, as the model is, and must still be read as a tree."""

import equinox as eqx
import jax
import numpy as np
import pytest
from flax import nnx

from adgd_jax import prox


def equinox_case():
    model = eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(0))
    mask = jax.tree.map(lambda x: eqx.is_array(x) and x.ndim > 1, model)
    return mask, eqx.filter(model, eqx.is_array)


def nnx_case():
    model = nnx.Linear(2, 3, bias_init=nnx.initializers.ones, rngs=nnx.Rngs(0))
    return jax.tree.map(lambda x: x.ndim > 1, model), model


def nnx_state_case():
    model = nnx.Sequential(nnx_case()[1], nnx.BatchNorm(3, rngs=nnx.Rngs(0)))
    return jax.tree.map(lambda x: x.ndim > 1, model), nnx.state(model, nnx.Param)


@pytest.mark.parametrize("case", [equinox_case, nnx_case, nnx_state_case])
def test_only_the_chosen_leaves_are_shrunk(case):
    mask, params = case()
    assert callable(mask)
    shrunk = jax.jit(lambda operator, x: operator.apply(x))(prox.l1(100.0, mask=mask), params)
    for before, after in zip(jax.tree.leaves(params), jax.tree.leaves(shrunk), strict=True):
        np.testing.assert_array_equal(after, 0 if before.ndim > 1 else before)
