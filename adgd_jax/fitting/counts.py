"""The Poisson likelihood, as residuals whose sum of squares is the deviance."""

import jax
import jax.numpy as jnp

# Below this relative difference, eight terms of a series give every digit that logarithms lose.
_NEAR, _TERMS = 0.1, 8


def deviance_residuals(mean: jax.Array, counts: jax.Array) -> jax.Array:
    """±√(2(μ − y + y log(y/μ))), with the sign of μ − y. A negative mean gives NaN."""
    is_void = (mean == 0) & (counts == 0)
    mean = jnp.where(is_void, 1, jnp.where(mean < 0, jnp.nan, mean))
    total, difference = mean + counts, mean - counts
    is_near = abs(difference) < _NEAR * total
    v = jnp.where(is_near, difference / total, 0)
    series = sum(v ** (2 * k + 1) / (2 * k + 3) for k in range(_TERMS))  # (artanh v − v) / v²
    near = v * jnp.sqrt(2 * total * (1 - (1 - v) * series))
    logarithm = jnp.log(jnp.where(counts > 0, counts, 1)) - jnp.log(jnp.where(counts > 0, mean, 1))
    half = jnp.where(is_near, 1, difference + counts * logarithm)
    far = jnp.sign(difference) * jnp.sqrt(2 * half)
    return jnp.where(is_void, 0, jnp.where(is_near, near, far))


def stabilised(mean: jax.Array) -> jax.Array:
    """2√μ, whose Jacobian J gives the Fisher information as JᵀJ."""
    return jnp.where(mean == 0, 0, 2 * jnp.sqrt(jnp.where(mean == 0, 1, mean)))
