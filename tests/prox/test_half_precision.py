"""Derivatives of solves whose params are in bfloat16."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adgd_jax


@pytest.mark.slow
def test_the_derivative_of_a_large_group_lasso_matches_the_optimality_condition():
    rng, strength = np.random.default_rng(0), 0.05
    x, weights = jnp.asarray(rng.normal(size=(1200, 600)) / 35, "bfloat16"), rng.normal(size=600)
    y = jnp.asarray(np.asarray(x, float) @ weights + rng.normal(size=1200), "bfloat16")

    def score(strength):
        params = adgd_jax.minimize(
            lambda w, x, y: jnp.sum((x @ w.ravel() - y) ** 2) / 2,
            jnp.zeros((200, 3), "bfloat16"),
            args=(x, y),
            prox=adgd_jax.prox.group_l2(strength, axis=1),
        ).params
        return params.astype("float32").ravel() @ weights, params

    derivative, params = jax.jit(jax.grad(score, has_aux=True))(strength)

    x, params = np.asarray(x, float), np.asarray(params, float)
    lengths = np.linalg.norm(params, axis=1)
    units, hessian = params / lengths[:, None], x.T @ x
    for k, (unit, length) in enumerate(zip(units, lengths, strict=True)):
        group = slice(3 * k, 3 * k + 3)
        hessian[group, group] += strength * (np.eye(3) - np.outer(unit, unit)) / length
    expected = -weights @ np.linalg.solve(hessian, units.ravel())
    np.testing.assert_allclose(derivative, expected, rtol=0.03)
