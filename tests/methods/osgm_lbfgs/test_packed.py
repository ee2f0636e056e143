"""`osgm_lbfgs` on many small leaves, in a loop of the user's own."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import adgd_jax
from tests.registry import last, step, trajectory

SHAPES = {"a": (), "b": (2, 3), "c": (0,), "d": (4,), "e": (1, 2), "f": (3,), "g": (2,)}
SIZE = 18


def tree_of(value):
    return {name: jnp.full(shape, value, float) for name, shape in SHAPES.items()} | {"h": None}


def bowl(params, weights, centre):
    return jnp.sum(weights * (ravel_pytree(params)[0] - centre) ** 2)


@pytest.mark.slow
def test_the_steps_and_the_state_are_those_of_one_vector(x64):
    rng = np.random.default_rng(0)
    data = {"weights": 10 ** rng.uniform(-2, 2, SIZE), "centre": rng.normal(size=SIZE)}
    fun, method, x0 = functools.partial(bowl, **data), adgd_jax.osgm_lbfgs(5), tree_of(1.0)
    flat, unravel = ravel_pytree(x0)
    (params, state), (vector, expected) = (last(trajectory(method, fun, x, 8)) for x in (x0, flat))
    chex.assert_trees_all_equal_shapes_and_dtypes(state, method.init(x0))
    chex.assert_trees_all_close(
        (params, state.preconditioner, state.memory.prev_steps),
        (
            unravel(vector),
            unravel(expected.preconditioner),
            jax.vmap(unravel)(expected.memory.prev_steps),
        ),
        rtol=1e-8,
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_hundreds_of_bounded_fits_in_mixed_units_reach_the_clipped_centre(dtype):
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-2, 2, (200, SIZE))
    centre = rng.normal(size=units.shape) * units

    def fit(units, centre):
        flat, unravel = ravel_pytree(tree_of(0.0))
        method = adgd_jax.osgm_lbfgs(4, prox=adgd_jax.prox.box(unravel(-units), unravel(units)))
        data = {"weights": units**-2, "centre": centre}

        def body(_, carry):
            params, state = carry
            value, grad = jax.value_and_grad(bowl)(params, **data)
            updates, state = method.update(grad, state, params, value=value, value_fn=bowl, **data)
            return optax.apply_updates(params, updates), state

        x0 = unravel(flat + units / 2)
        return ravel_pytree(jax.lax.fori_loop(0, 80, body, (x0, method.init(x0)))[0])[0]

    with jax.enable_x64(dtype == "float64"):
        found = np.asarray(jax.jit(jax.vmap(fit))(units, centre))
    atol = 1e-4 if dtype == "float32" else 1e-8
    np.testing.assert_allclose(found / units, np.clip(centre / units, -1, 1), atol=atol)


@pytest.mark.slow
def test_leaves_of_any_kind_keep_their_types_and_converge():
    x0 = tree_of(0.0) | {"large": jnp.zeros(2**13), "complex": [jnp.zeros(2, "complex64")] * 2}
    x0["half"] = [jnp.zeros(2, "bfloat16")] * 2

    def fun(params):
        return sum(jnp.sum(jnp.abs(x * jnp.float32(1) - 2) ** 2) for x in jax.tree.leaves(params))

    params, _ = last(trajectory(adgd_jax.osgm_lbfgs(2), fun, x0, 10))
    chex.assert_trees_all_equal_shapes_and_dtypes(params, x0)
    chex.assert_trees_all_close(params, optax.tree.full_like(x0, 2), atol=0.02)


def test_a_leaf_adds_few_operations():
    def operations(leaves):
        params, method = [jnp.ones(3)] * leaves, adgd_jax.osgm_lbfgs()
        fun = functools.partial(bowl, weights=1.0, centre=0.0)
        return len(jax.make_jaxpr(lambda x: step(method, fun, x, method.init(x)))(params).eqns)

    assert operations(40) < 3 * operations(8)


def test_a_missing_argument_is_named():
    method, params = adgd_jax.osgm_lbfgs(), tree_of(1.0)
    with pytest.raises((TypeError, ValueError), match=r"osgm_lbfgs.*value_fn"):
        method.update(params, method.init(params), params, value=1.0)
