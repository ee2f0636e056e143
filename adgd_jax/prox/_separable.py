"""Operators that act on each entry alone: bounds, an L1 and an L2 penalty, and their sum.

Such an h is smooth between its bounds and its kink at zero, where a quasi-Newton method can work.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric

from adgd_jax import _tree
from adgd_jax.prox import _constraints, _operator, _penalties
from adgd_jax.prox._operator import Operator, Rules, spread


class Terms(NamedTuple):
    """h(x) = Σ l1·|x| + ½ l2·x² on lower ≤ x ≤ upper. Each field is a tree like the params."""

    lower: ArrayTree
    upper: ArrayTree
    l1: ArrayTree
    l2: ArrayTree


class Face(NamedTuple):
    """The box around a point on which f + h is smooth, on the side that descent leads to.

    Attributes:
        lower: Its lower corner: a bound or a kink.
        upper: Its upper corner.
        l1_slope: The derivative of the L1 term in that box.
        residual: The element of least norm in ∇f + ∂h.
        active: Whether an entry lies on a bound or a kink with a residual of zero.
    """

    lower: ArrayTree
    upper: ArrayTree
    l1_slope: ArrayTree
    residual: ArrayTree
    active: ArrayTree


def is_separable(operator: Operator, params: ArrayTree | None = None) -> bool:
    """Whether `terms` can describe ``operator``. The modulus of a complex entry couples two."""
    real = not any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(params))
    return real and operator._rules.prox in _TERMS


def terms(operator: Operator, params: ArrayTree) -> Terms:
    """The bounds and strengths of a separable operator for each entry, in at least float32."""
    chosen, unbounded = operator._select(params), _constant(params, -jnp.inf, jnp.inf, 0, 0)
    found = _TERMS[operator._rules.prox](chosen, *operator._parameters)
    lower, upper, l1, l2 = map(_operator.merge, found, unbounded)
    # A bound must be a number that its leaf can hold.
    lower, upper = (_tree.widen(_tree.cast_like(bound, params)) for bound in (lower, upper))
    return Terms(lower, upper, l1, l2)


def from_terms(h: Terms) -> Operator:
    """The operator with these terms."""
    return Operator(tuple(h), _SUM, None)


def with_bounds(operator: Operator | None, lower: ArrayTree, upper: ArrayTree) -> Operator:
    """``operator``, restricted to lower ≤ x ≤ upper."""
    if operator is None:
        return _constraints.box(lower, upper)
    if not is_separable(operator):
        raise ValueError(
            f"bounds combine with box, nonnegative, l1 and elastic_net, but not with {operator}. "
            "Give one operator for both, with adgd_jax.prox.custom."
        )
    return Operator((operator, lower, upper), _BOUNDED, None)


def clip(h: Terms | Face, params: ArrayTree) -> ArrayTree:
    """The nearest point between the corners. It is NaN where they cross."""

    def of_leaf(x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        return jnp.where(lower <= upper, jnp.clip(x, lower, upper), jnp.nan)

    return _tree.cast_like(_tree.apply(of_leaf, params, h.lower, h.upper), params)


def penalty(h: Terms, params: ArrayTree) -> jax.Array:
    """h(params). It is NaN if a strength is negative, which cannot be refused while traced."""

    def per_unit(x: jax.Array, l1: jax.Array, l2: jax.Array) -> jax.Array:
        return jnp.where((l1 >= 0) & (l2 >= 0), l1 * jnp.sign(x) + l2 / 2 * x, jnp.nan)

    return _tree.vdot(_tree.apply(per_unit, params, h.l1, h.l2), params)


def face(h: Terms, params: ArrayTree, grad: ArrayTree) -> Face:
    """The face that a feasible point with the gradient ``grad`` of f lies on."""

    def of_leaf(x: jax.Array, g: jax.Array, *term: jax.Array) -> Face:
        lower, upper, l1, l2 = term
        g = g + l2 * x
        at_zero = jnp.where(lower >= 0, 1, jnp.where((upper <= 0) | (g > 0), -1, 1))
        side = jnp.where(x == 0, at_zero, jnp.sign(x)).astype(x.dtype)
        lower = jnp.where((l1 > 0) & (side > 0), jnp.maximum(lower, 0), lower)
        upper = jnp.where((l1 > 0) & (side < 0), jnp.minimum(upper, 0), upper)
        slope = g + l1 * side
        active = ((x <= lower) & (slope >= 0)) | ((x >= upper) & (slope <= 0))
        return Face(lower, upper, l1 * side, jnp.where(active, 0, slope), active)

    return _tree.unzip(Face, _tree.apply(of_leaf, params, grad, *h))


def project(operator: Operator, params: ArrayTree) -> ArrayTree:
    """The nearest point where h is finite, for any operator."""
    if operator._rules.prox in (_sum, _bounded):
        return clip(terms(operator, params), params)
    return operator.apply(params) if _operator.is_constraint(operator) else params


def _constant(params: ArrayTree, *values: float) -> tuple[ArrayTree, ...]:
    return tuple(_tree.apply(lambda x, c=c: jnp.full_like(x, c, x.dtype), params) for c in values)


def _box_terms(params: ArrayTree, lower: ArrayTree, upper: ArrayTree) -> Terms:
    return Terms(spread(lower, params), spread(upper, params), *_constant(params, 0, 0))


def _elastic_net_terms(params: ArrayTree, strength: ArrayTree, ratio: Numeric) -> Terms:
    weights = spread(strength, params)
    l1, l2 = (_tree.cast_like(_tree.scale(r, weights), weights) for r in (ratio, 1 - ratio))
    lower, upper = _constant(params, -jnp.inf, jnp.inf)
    return Terms(lower, upper, l1, l2)


def _bounded_terms(
    params: ArrayTree, operator: Operator, lower: ArrayTree, upper: ArrayTree
) -> Terms:
    inner, box = terms(operator, params), _box_terms(params, lower, upper)
    return inner._replace(
        lower=jax.tree.map(jnp.maximum, inner.lower, box.lower),
        upper=jax.tree.map(jnp.minimum, inner.upper, box.upper),
    )


def _sum(params: ArrayTree, step_size: Numeric, *fields: ArrayTree) -> ArrayTree:
    def shrunk(x: jax.Array, l1: jax.Array, l2: jax.Array) -> jax.Array:
        return (x - jnp.clip(x, -step_size * l1, step_size * l1)) / (1 + step_size * l2)

    h = Terms(*fields)
    return clip(h, _tree.apply(shrunk, params, h.l1, h.l2))


def _sum_penalty(params: ArrayTree, *fields: ArrayTree) -> jax.Array:
    return penalty(Terms(*fields), params)


def _sum_stationarity(params: ArrayTree, grad: ArrayTree, *fields: ArrayTree) -> ArrayTree:
    return face(Terms(*fields), params, grad).residual


def _bounded(params: ArrayTree, step_size: Numeric, *parts: ArrayTree) -> ArrayTree:
    return _sum(params, step_size, *_bounded_terms(params, *parts))


def _bounded_penalty(params: ArrayTree, *parts: ArrayTree) -> jax.Array:
    return penalty(_bounded_terms(params, *parts), params)


def _bounded_stationarity(params: ArrayTree, grad: ArrayTree, *parts: ArrayTree) -> ArrayTree:
    return face(_bounded_terms(params, *parts), params, grad).residual


_SUM = Rules(_sum, _sum_penalty, _sum_stationarity, signed=True)
_BOUNDED = Rules(_bounded, _bounded_penalty, _bounded_stationarity, signed=True)
# Keyed by the proximal function, which an operator keeps when it is pickled.
_TERMS: dict[object, Callable[..., Terms]] = {
    _constraints._box: _box_terms,
    _penalties._elastic_net: _elastic_net_terms,
    _bounded: _bounded_terms,
    _sum: lambda params, *fields: Terms(*fields),
}
