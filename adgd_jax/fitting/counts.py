"""The Poisson likelihood, as residuals whose sum of squares is the deviance."""

import jax
import jax.numpy as jnp

# Below this relative difference, eight terms of a series give every digit that logarithms lose.
_NEAR, _TERMS = 0.1, 8


def deviance_residuals(mean: jax.Array, counts: jax.Array) -> jax.Array:
    """±√(2(μ − y + y log(y/μ))), with the sign of μ − y. With counts, a mean ≤ 0 is not finite."""
    empty = _root(mean) * 2**0.5
    mean = jnp.where(counts > 0, jnp.where(mean < 0, jnp.nan, mean), 1)
    total, difference = mean + counts, mean - counts
    is_near = abs(difference) < _NEAR * total
    v = jnp.where(is_near, difference / total, 0)
    series = sum(v ** (2 * k + 1) / (2 * k + 3) for k in range(_TERMS))  # (artanh v − v) / v²
    near = v * jnp.sqrt(2 * total * (1 - (1 - v) * series))
    logarithm = jnp.log(jnp.where(counts > 0, counts, 1)) - jnp.log(mean)
    half = jnp.where(is_near, 1, difference + counts * logarithm)
    far = jnp.sign(difference) * jnp.sqrt(2 * half)
    return jnp.where(counts == 0, empty, jnp.where(is_near, near, far))


def stabilised(mean: jax.Array) -> jax.Array:
    """2√μ, whose Jacobian J gives the Fisher information as JᵀJ."""
    return 2 * _root(mean)


def _root(mean: jax.Array) -> jax.Array:
    """√μ, which goes on through zero as a steep line.

    The best mean of an empty bin may be zero, with the likelihood still rising below it. The square
    of this line is a penalty that holds it there.
    """
    return mean / jnp.sqrt(jnp.maximum(mean, 0) + jnp.finfo(mean.dtype).eps ** (2 / 3))
