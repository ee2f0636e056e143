"""What the solver reads from the state of an optax transformation."""

import jax
import jax.numpy as jnp
import optax
import pytest

import adgd_jax
from adgd_jax.solver.loop import introspect

X = jax.ShapeDtypeStruct((2,), "float32")


@pytest.mark.parametrize(
    ("method", "has_cache", "is_exact"),
    [
        (optax.adam(0.1), False, True),
        (adgd_jax.armijo(), True, True),
        (adgd_jax.osgm(), True, True),
        (adgd_jax.armijo()._replace(update=optax.lbfgs().update), True, False),
        (optax.lbfgs(), True, False),
        (optax.chain(optax.clip(1.0), adgd_jax.armijo()), True, False),
        (optax.chain(adgd_jax.armijo(), optax.scale(0.5)), False, True),
        (optax.inject_hyperparams(adgd_jax.armijo)(), True, False),
    ],
)
def test_a_cached_gradient_is_used_only_if_last_and_trusted_only_if_ours(
    method, has_cache, is_exact
):
    state = jax.eval_shape(method.init, X)
    assert (introspect.cache(state) is not None) == has_cache
    assert introspect.has_exact_cache(method, state, X) == is_exact


def test_each_traced_call_of_value_fn_counts_once():
    calls = introspect.Calls(jnp.sum)
    jax.eval_shape(lambda x: (calls(x), jax.grad(calls)(x), calls(2 * x)), X)
    assert calls.made((), ()) == (3, 1)
