"""Directions from earlier links of a chain, made safe for a step size that suits the gradient.

A step size that was measured on raw gradients g says nothing of another direction d, which may be
far longer or point uphill. Nothing here changes a step along d = g, or one with no g given.
"""

import jax
import jax.numpy as jnp
from chex import ArrayTree

from adgd_jax import _tree


def descent(direction: ArrayTree, grad: ArrayTree | None) -> tuple[ArrayTree, jax.Array | bool]:
    """clip(⟨g, d⟩/‖d‖², 0, 1) · d, which is never uphill, and whether d differs from g."""
    if grad is None or grad is direction:
        return direction, False
    norm, distance = _tree.distances((direction, None), (direction, grad))
    slope = _tree.vdot(grad, _tree.scale(_tree.divide(1, norm), direction))
    share = jnp.where(distance == 0, 1, jnp.clip(_tree.divide(slope, norm), 0, 1))
    return _tree.scale(share, direction), distance > 0


def restarts(
    altered: jax.Array | bool, grad: ArrayTree, params: ArrayTree, prev_params: ArrayTree
) -> jax.Array | bool:
    """Whether to drop a momentum that leads uphill. Steps along d may never brake it."""
    if altered is False:
        return False
    return altered & (_tree.vdot(grad, _tree.subtract(params, prev_params)) > 0)


def proximal(direction: ArrayTree, grad: ArrayTree | None) -> tuple[ArrayTree, jax.Array | float]:
    """g, without the entries that d zeroes, and a factor of at most ‖d‖/‖g‖ for the step size.

    A proximal step along anything but the gradient would settle at a point that is no minimum.
    """
    if grad is None or grad is direction:
        return direction, 1.0
    grad = _tree.apply(lambda d, g: jnp.where(d == 0, 0, g), direction, grad)
    norm, grad_norm, distance = _tree.distances((direction, None), (grad, None), (direction, grad))
    return grad, jnp.where((distance > 0) & (norm < grad_norm), _tree.divide(norm, grad_norm), 1)
