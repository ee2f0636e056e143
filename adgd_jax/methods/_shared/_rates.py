"""OSGM's default learner: AdaGrad, at a given rate or at one measured from the problem."""

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _tree
from adgd_jax.methods._shared import _steps

# As AdGD's step does, λ keeps below the inverse curvature and grows by a bounded factor. It also
# falls by a bounded factor, since the curvature out to a distant trial is not the local one.
_FRACTION, _GROWTH, _SHRINK = 0.25, 1.5, 1 / 16
# An ordinary step gives a hypergradient of about 1. One of 1e10 would stop AdaGrad for good.
_LARGEST_HYPERGRADIENT = 10.0


def next_scale(
    scale: jax.Array, calibrated: jax.Array, s_norm: jax.Array, y_norm: jax.Array
) -> jax.Array:
    """λ after a trial that moved by ‖s‖ and changed the gradient by ‖y‖."""
    limit = _FRACTION * _tree.divide(s_norm, y_norm)
    tracked = jnp.where(
        y_norm > 0, jnp.clip(limit, _SHRINK * scale, _GROWTH * scale), _GROWTH * scale
    )
    first = jnp.where(y_norm > 0, limit, _steps.EXPANSION_FACTOR * scale)
    return _steps.positive(
        jnp.where(calibrated, jnp.where(s_norm > 0, tracked, scale), first), scale
    )


def adagrad(rates: ArrayTree, unit: Numeric | None = None) -> optax.GradientTransformation:
    """AdaGrad from a zero accumulator, which makes it free of scale.

    Args:
        rates: The learning rate: a number, or a tree of them for each entry.
        unit: If given, gradients are multiplied by it to make them dimensionless, then clipped.
    """

    def update(
        gradient: ArrayTree, state: optax.ScaleByRssState, params: ArrayTree | None = None
    ) -> tuple[ArrayTree, optax.ScaleByRssState]:
        if unit is not None:
            size = unit * _tree.norm(gradient)
            factor = unit * _LARGEST_HYPERGRADIENT / jnp.maximum(size, _LARGEST_HYPERGRADIENT)
            gradient = _tree.cast_like(_tree.scale(factor, gradient), gradient)
        # Just enough to keep the derivative of 1/√0 finite, in the narrowest leaf.
        tiny = max((float(jnp.finfo(x.dtype).tiny) for x in jax.tree.leaves(gradient)), default=0)
        direction, state = optax.scale_by_rss(0.0, eps=tiny**0.6).update(gradient, state)
        entry_rates = jax.tree.broadcast(rates, direction)
        return jax.tree.map(lambda r, d: -r * d, entry_rates, direction), state

    return optax.GradientTransformation(optax.scale_by_rss(0.0).init, update)
