"""Penalties and constraints h, for ``minimize(..., prox=...)`` and `adproxgd`.

Strengths and bounds may be traced, so a solve can be vmapped over them and differentiated with
respect to them. Each factory takes a ``mask``, as optax's do: a tree of booleans, or a function
from the params to one, that says which leaves h applies to.

Examples:
    >>> import jax.numpy as jnp, adgd_jax
    >>> loss = lambda x: 0.5 * jnp.sum((x - jnp.array([3.0, 0.5])) ** 2)
    >>> result = adgd_jax.minimize(loss, jnp.ones(2), prox=adgd_jax.prox.l1(1.0))
    >>> print(result.params.round(3))
    [2. 0.]
"""

from adgd_jax.prox._constraints import box, l2_ball, nonnegative, simplex
from adgd_jax.prox._operator import Operator, custom
from adgd_jax.prox._penalties import elastic_net, group_l2, l1, nuclear

__all__ = [
    "Operator",
    "box",
    "custom",
    "elastic_net",
    "group_l2",
    "l1",
    "l2_ball",
    "nonnegative",
    "nuclear",
    "simplex",
]
