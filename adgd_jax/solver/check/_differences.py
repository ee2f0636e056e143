"""The finite-difference steps of the gradient test: their sizes, and their random signs."""

import jax
import jax.numpy as jnp
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax.solver.check._site import Site

# The shortest step, in units of ε|x|. A shorter one would be mostly rounding.
_SHORTEST_STEP = 4


def shortest_step(site: Site, x: jax.Array) -> jax.Array:
    """The shortest step from the leaf ``x``: a few floating-point numbers away."""
    return _SHORTEST_STEP * site.eps * jnp.abs(x)


def initial_step_sizes(site: Site) -> ArrayTree:
    """√ε|x|. An entry at zero takes its scale from its residual, else from its past, else 1."""

    def of_leaf(x: jax.Array, residual: jax.Array, extent: jax.Array) -> jax.Array:
        from_noise = _step_from_noise(site, residual, x.dtype)
        guess = jnp.where(residual == 0, site.relative_step * extent, from_noise)
        at_zero = jnp.where(guess > 0, guess, site.relative_step)
        return jnp.where(x != 0, site.relative_step * jnp.abs(x), at_zero)

    return jax.tree.map(of_leaf, site.x, site.residual, site.extent)


def next_step_sizes(
    site: Site, step_sizes: ArrayTree, inconclusive: ArrayTree, too_short: ArrayTree
) -> ArrayTree:
    """The sizes for the next round: longer where they were ``too_short`` to rise above noise.

    If an entry was ``inconclusive`` for another reason, its gradient was not linear over the step.
    Any entry's step may have caused that, so all the others shrink.
    """
    factor = site.eps**0.25  # Two rounds lead from the usual step to a rounding of x, or to |x|.
    shrinks = ~_tree.every(jnp.equal, inconclusive, too_short)

    def of_leaf(step: jax.Array, x: jax.Array, residual: jax.Array, grows: jax.Array) -> jax.Array:
        longer = jnp.maximum(step / factor, _step_from_noise(site, residual, step.dtype))
        shorter = jnp.maximum(step * factor, shortest_step(site, x))
        return jnp.where(grows, longer, jnp.where(shrinks, shorter, step)).astype(step.dtype)

    return jax.tree.map(of_leaf, step_sizes, site.x, site.residual, too_short)


def _step_from_noise(site: Site, residual: jax.Array, dtype: jnp.dtype) -> jax.Array:
    """The step √ε·ℓ, where ℓ is the distance over which f changes by its own size.

    A residual that is all noise is about ε|f|/ℓ, which gives ℓ. For any other residual the result
    is merely too short.
    """
    step = site.eps**1.5 * _tree.divide(site.abs_value, jnp.abs(residual))
    return jnp.where(jnp.isfinite(step), step, 0).astype(dtype)


def random_step(site: Site, step_sizes: ArrayTree, seed: jax.Array) -> ArrayTree:
    """A random s of about these sizes, zero on the active set, with x + 2s within the bounds."""

    def of_leaf(
        random: jax.Array, size: jax.Array, below: jax.Array, above: jax.Array, active: jax.Array
    ) -> jax.Array:
        fits = 2 * size <= jnp.where(random > 0, above, below)
        sign = jnp.where(fits, jnp.sign(random), jnp.where(above > below, 1, -1))
        room = jnp.maximum(below, above)
        return jnp.where(active, 0, sign * jnp.abs(random) * jnp.minimum(size, room / 2))

    room_below = jax.tree.map(lambda x, lower: x - lower, site.x, site.lower)
    room_above = jax.tree.map(lambda x, upper: upper - x, site.x, site.upper)
    return jax.tree.map(of_leaf, site.random(seed), step_sizes, room_below, room_above, site.active)
