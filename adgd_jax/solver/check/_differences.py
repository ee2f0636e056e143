"""The finite-difference steps of the gradient test: their sizes, and their random signs."""

import operator

import jax
import jax.numpy as jnp
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax.solver.check._site import Site

# The shortest step, in units of ε|x|. A shorter one would be mostly rounding.
_SHORTEST_STEP = 4


def shortest_step(site: Site, size: jax.Array) -> jax.Array:
    """The shortest step in a leaf of this typical size: a few roundings."""
    return _SHORTEST_STEP * site.eps * size


def initial_step_sizes(site: Site) -> ArrayTree:
    """√ε|x|. An entry at zero takes its scale from its residual, else from its past, else 1."""

    def of_leaf(
        size: jax.Array, residual: jax.Array, noise_step: jax.Array, extent: jax.Array
    ) -> jax.Array:
        guess = jnp.where(residual == 0, site.relative_step * extent, noise_step)
        at_zero = jnp.where(guess > 0, guess, site.relative_step)
        return jnp.where(size != 0, site.relative_step * size, at_zero)

    extent = jax.tree.map(operator.mul, site.precision_ratios, site.extent)
    return jax.tree.map(of_leaf, site.typical, site.residual, _steps_from_noise(site), extent)


def next_step_sizes(
    site: Site,
    step_sizes: ArrayTree,
    inconclusive: ArrayTree,
    too_short: ArrayTree,
    least: ArrayTree,
) -> ArrayTree:
    """The sizes for the next round: longer where they were ``too_short`` to rise above noise.

    Those become no shorter than ``least``. If an entry was ``inconclusive`` for another reason, its
    gradient was not linear over the step. Any entry's step may have caused that, so all the others
    shrink.
    """
    factor = site.eps**0.25  # Two rounds lead from the usual step to a rounding of x, or to |x|.
    shrinks = ~_tree.every(jnp.equal, inconclusive, too_short)

    def of_leaf(
        step: jax.Array, size: jax.Array, noise_step: jax.Array, grows: jax.Array
    ) -> jax.Array:
        longer = jnp.maximum(step / factor, noise_step)
        shorter = jnp.maximum(step * factor, shortest_step(site, size))
        return jnp.where(grows, longer, jnp.where(shrinks, shorter, step)).astype(step.dtype)

    noise_steps = jax.tree.map(jnp.maximum, _steps_from_noise(site), least)
    return jax.tree.map(of_leaf, step_sizes, site.typical, noise_steps, too_short)


def _steps_from_noise(site: Site) -> ArrayTree:
    """The step √ε·ℓ, where ℓ is the distance over which f changes by its own size.

    A residual that is all noise is about ε|f|/ℓ, which gives ℓ. For any other residual the result
    is merely too short. Here ε is each leaf's own.
    """

    def of_leaf(x: jax.Array, residual: jax.Array, ratio: float) -> jax.Array:
        step = site.eps**1.5 * ratio**2 * _tree.divide(site.abs_value, jnp.abs(residual))
        return jnp.where(jnp.isfinite(step), step, 0).astype(x.dtype)

    return jax.tree.map(of_leaf, site.x, site.residual, site.precision_ratios)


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
