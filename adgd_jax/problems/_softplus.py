"""log(1 + eᶻ) in vector instructions.

On a CPU, XLA takes a float64 ``log1p`` one element at a time, which costs as much as a product with
a sparse data matrix. The series here is as accurate, and several times faster.
"""

import math

import jax
import jax.numpy as jnp


@jax.custom_jvp
def softplus(z: jax.Array) -> jax.Array:
    """log(1 + eᶻ) = max(z, 0) + log(1 + e^−|z|), which cannot overflow."""
    excess = _log1p(_decay(z))
    # Not `maximum`: XLA would then move the series into a later sum, and run it op by op.
    return jnp.where(z > 0, z + excess, excess)


@softplus.defjvp
def _softplus_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    (z,), (dz,) = primals, tangents
    decay = _decay(z)
    return softplus(z), jnp.where(z > 0, 1, decay) / (1 + decay) * dz


def _decay(z: jax.Array) -> jax.Array:
    """e^−|z|. It branches as the sigmoid above does, so that higher derivatives hold at z = 0."""
    return jnp.exp(jnp.where(z > 0, -z, z))


def _log1p(u: jax.Array) -> jax.Array:
    """log(1 + u) = 2(s + s³/3 + s⁵/5 + …) with s = u/(2 + u), which is at most ⅓ for u ≤ 1."""
    s = u / (2 + u)
    terms = math.ceil(math.log(jnp.finfo(u.dtype).eps, 1 / 9))
    series = jnp.zeros_like(s)
    for k in reversed(range(terms)):
        series = series * (s * s) + 2 / (2 * k + 1)
    return s * series
