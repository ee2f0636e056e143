"""The methods in an Equinox loop, and in Optimistix, which is built on Equinox."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

from tests.integration.methods import FAMILIES, build, by_name
from tests.integration.regression import BIAS, WEIGHTS, X, Y


@by_name(FAMILIES)
def test_trains_an_equinox_model(recipes, name):
    # Without a hidden layer this is linear, but it still has functions among its leaves.
    model = eqx.nn.MLP(3, "scalar", width_size=1, depth=0, key=jax.random.key(0))
    optimizer = build(name)
    state = optimizer.init(eqx.filter(model, eqx.is_inexact_array))
    for _ in range(400):
        model, state = recipes.equinox_step(model, optimizer, state, X, Y)
    (layer,) = model.layers
    np.testing.assert_allclose([*layer.weight[0], *layer.bias], [*WEIGHTS, BIAS], atol=2e-3)


@by_name(FAMILIES)
def test_solves_in_optimistix(recipes, name):
    def loss(params, data):
        return recipes.squared_error(params, *data)

    solver = optimistix.OptaxMinimiser(build(name), rtol=1e-6, atol=1e-6)
    start = {"weights": jnp.zeros(3), "bias": jnp.zeros(())}
    params = optimistix.minimise(loss, solver, start, (X, Y), max_steps=1000).value
    np.testing.assert_allclose([*params["weights"], params["bias"]], [*WEIGHTS, BIAS], atol=5e-3)
