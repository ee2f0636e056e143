"""Fits with no residual, such as to data that were generated without noise.

The gradient test compares a change of f with |f|, to tell whether a step is too short. The loss of
an exact fit is all rounding, so an entry near zero would never get a step that rises above its
gradient's noise. The rise of f over the other entries' steps then stands in for |f|.
"""

import jax
import jax.numpy as jnp
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax.solver.check._site import Site
from adgd_jax.solver.check._state import GradientState


def rise(site: Site, state: GradientState) -> jax.Array:
    """⟨s, y⟩, if |f| is no more than an error of ε^¾ in the params would leave; else zero."""
    curvature = _tree.vdot(state.s, state.y)
    is_exact = site.abs_value <= site.usual_fraction**2 * curvature
    return jnp.where(is_exact & (curvature < jnp.inf), curvature, 0)


def step_from_noise(site: Site, rise: jax.Array, noise: jax.Array) -> jax.Array:
    """The step ε^¾ℓ, for an entry whose gradient is all ``noise``.

    Here ℓ is the length over which f changes by ``rise``/ε, so that the noise is about ``rise``/ℓ.
    """
    step = site.rounding * rise / noise
    return jnp.where(jnp.isfinite(step), step, 0)


def without_short_steps(move: ArrayTree, rise: jax.Array, too_short: ArrayTree) -> ArrayTree:
    """``move``, less the entries of an exact fit that a longer step can judge where they are.

    Rounding may put the value after the move above the best, and that point is never checked.
    """
    return jax.tree.map(lambda step, short: jnp.where(short & (rise > 0), 0, step), move, too_short)
