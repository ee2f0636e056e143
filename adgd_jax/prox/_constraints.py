"""Constraints. Their proximal operators are projections, which come from optax."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _checks, _sharding, _tree
from adgd_jax.prox._operator import Mask, Operator, Rules, as_arrays, make, spread


def box(lower: ArrayTree | None, upper: ArrayTree | None, *, mask: Mask = None) -> Operator:
    """The constraint lower ≤ x ≤ upper.

    Args:
        lower: A number, an array, or a tree of them; −∞ or ``None`` for no bound.
        upper: Likewise.
        mask: The leaves it applies to.
    """
    lower = -np.inf if lower is None else as_arrays(lower)
    upper = np.inf if upper is None else as_arrays(upper)
    if not _checks.is_traced((lower, upper)):
        _check_order(lower, upper)
    return make(_BOX, (lower, upper), mask)


def nonnegative(*, mask: Mask = None) -> Operator:
    """The constraint x ≥ 0.

    Args:
        mask: The leaves it applies to.
    """
    return box(0.0, None, mask=mask)


def l2_ball(radius: Numeric = 1.0, *, mask: Mask = None) -> Operator:
    """The constraint ‖x‖₂ ≤ radius, over all the chosen leaves together.

    Args:
        radius: A positive number.
        mask: The leaves it applies to.
    """
    _checks.in_range("radius", radius)
    return make(_BALL, (radius,), mask)


def simplex(total: Numeric = 1.0, *, mask: Mask = None) -> Operator:
    """The constraint x ≥ 0 and Σx = total, over all the chosen leaves together.

    Args:
        total: A positive number.
        mask: The leaves it applies to.
    """
    _checks.in_range("total", total)
    return make(_SIMPLEX, (total,), mask)


def _check_order(lower: ArrayTree, upper: ArrayTree) -> None:
    """Checks lower ≤ upper, where either may hold one bound for a whole subtree of the other."""
    if not jax.tree_util.all_leaves([lower]) and not jax.tree_util.all_leaves([upper]):
        jax.tree.map(_check_order, lower, upper)
        return
    for low, high in itertools.product(jax.tree.leaves(lower), jax.tree.leaves(upper)):
        if not np.all(np.asarray(low) <= np.asarray(high)):
            raise ValueError(f"The lower bound {low} must not be above the upper bound {high}.")


def _real(params: ArrayTree) -> ArrayTree:
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(params)):
        raise TypeError("Complex numbers have no order: leave such leaves out with mask=.")
    return params


def _box(params: ArrayTree, step_size: Numeric, lower: ArrayTree, upper: ArrayTree) -> ArrayTree:
    lower, upper = spread(lower, _real(params)), spread(upper, params)
    inside = optax.projections.projection_box(params, lower, upper)
    # Traced bounds that cross cannot raise an error: the projection onto an empty box is NaN.
    return jax.tree.map(lambda x, lo, hi: jnp.where(lo <= hi, x, jnp.nan), inside, lower, upper)


def _box_stationarity(
    params: ArrayTree, grad: ArrayTree, lower: ArrayTree, upper: ArrayTree
) -> ArrayTree:
    def of_leaf(x: jax.Array, g: jax.Array, lo: jax.Array, hi: jax.Array) -> jax.Array:
        return jnp.where(((x <= lo) & (g > 0)) | ((x >= hi) & (g < 0)), 0, g)

    return jax.tree.map(of_leaf, params, grad, spread(lower, params), spread(upper, params))


def _l2_ball(params: ArrayTree, step_size: Numeric, radius: Numeric) -> ArrayTree:
    # optax's projection squares the entries, which overflows after a long step.
    length = _tree.norm(params)
    return _tree.scale(jnp.where(length > radius, _tree.divide(radius, length), 1), params)


def _l2_ball_stationarity(params: ArrayTree, grad: ArrayTree, radius: Numeric) -> ArrayTree:
    length = _tree.norm(params)
    normal = _tree.scale(_tree.divide(1, length), params)
    on_sphere = length >= (1 - _tree.rounding(_tree.epsilon(params))) * radius
    outward = jnp.where(on_sphere, jnp.maximum(-_tree.vdot(normal, grad), 0), 0)
    return _tree.add_scaled(grad, outward, normal)


def _simplex(params: ArrayTree, step_size: Numeric, total: Numeric) -> ArrayTree:
    # A common shift leaves the projection as it is, and this one avoids cancellation.
    top = jax.lax.stop_gradient(optax.tree.max(_real(params)))
    shifted = _sharding.gather(jax.tree.map(lambda x: x - top, params))
    return _sharding.scatter(optax.projections.projection_simplex(shifted, total), params)


def _simplex_stationarity(params: ArrayTree, grad: ArrayTree, total: Numeric) -> ArrayTree:
    """g − ν on the free entries and zero elsewhere, for the Lagrange multiplier ν of the sum.

    An entry is free if it is positive, or if g < ν so that descent raises it. ν is the mean of g
    over the free entries. Starting with all of them free, it falls to that value in a few rounds.
    """

    # The projection leaves a rounding of the largest entry where it means zero.
    least = _tree.epsilon(params) * _tree.largest(params)

    def free(multiplier: jax.Array) -> ArrayTree:
        return jax.tree.map(
            lambda x, g: ((x > least) | (g < multiplier)).astype(g.dtype), params, grad
        )

    def mean(multiplier: jax.Array) -> jax.Array:
        return _tree.vdot(free(multiplier), grad) / optax.tree.sum(free(multiplier))

    top = _tree.scalar_zero(params) + jnp.inf
    _, multiplier = _sharding.while_loop(
        lambda pair: pair[1] < pair[0],
        lambda pair: (pair[1], mean(pair[1])),
        (top, mean(top)),
    )
    return jax.tree.map(lambda g, is_free: is_free * (g - multiplier), grad, free(multiplier))


_BOX = Rules(_box, stationarity=_box_stationarity, signed=True)
_BALL = Rules(_l2_ball, stationarity=_l2_ball_stationarity)
_SIMPLEX = Rules(_simplex, stationarity=_simplex_stationarity)
