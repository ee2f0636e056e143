"""Operators that act on each entry alone: bounds, an L1 and an L2 penalty, and their sum.

Such an h is smooth between its bounds and its kink at zero, where a quasi-Newton method can work.
"""

import math
from collections.abc import Callable
from operator import mul
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric

from adgd_jax import _sharding, _tree
from adgd_jax._arrays import Scalar, Vec, Vector, as_tree, as_vector, namespace
from adgd_jax.prox import _constraints, _operator, _penalties
from adgd_jax.prox._operator import Operator, Rules, spread


class Terms(NamedTuple):
    """h(x) = Σ l1·|x| + ½ l2·x² on lower ≤ x ≤ upper. Each field is like the params.

    `terms` gives trees; `clip`, `penalty` and `face` take vectors. For bounds alone, ``l1`` and
    ``l2`` may be ``None``.
    """

    lower: ArrayTree
    upper: ArrayTree
    l1: ArrayTree
    l2: ArrayTree


class Face(NamedTuple):
    """The box around a point on which f + h is smooth, on the side that descent leads to.

    Attributes:
        lower: Its lower corner: a bound or a kink.
        upper: Its upper corner.
        l1_slope: The derivative of the L1 term in that box, if there is such a term.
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


def check_separable(method: str, operator: Operator, params: ArrayTree) -> None:
    """Checks that a method that needs `terms` can honour ``operator``."""
    if not is_separable(operator, params):
        raise ValueError(
            f"{method} cannot honour prox unless it is box, nonnegative, l1 or elastic_net, on "
            "real parameters. For any other, use adgd_jax.adproxgd_accel(prox)."
        )


def terms(operator: Operator, params: ArrayTree) -> Terms:
    """The bounds and strengths of a separable operator for each entry, in at least float32.

    They are NumPy's arrays if ``params`` are.
    """
    chosen, unbounded = operator._choose(params), _constant(params, -math.inf, math.inf, 0, 0)
    found = _TERMS[operator._rules.prox](chosen, *operator._parameters)
    # `spread` has rounded each bound to a number that its leaf can hold.
    whole = list(map(_operator.merge, found, unbounded))
    if _sharding.is_distributed(params):  # A sum is sharded as its terms are, on any kind of mesh.
        whole = [jax.tree.map(jnp.add, tree, unbounded[-1]) for tree in whole]
    return Terms(*(jax.tree.map(lambda x: namespace(x).widen(x), tree) for tree in whole))


def lean_terms(operator: Operator, params: ArrayTree) -> Terms:
    """`terms`, without the strengths if the operator is bounds alone."""
    found = terms(operator, params)
    return found._replace(l1=None, l2=None) if _operator.is_constraint(operator) else found


def as_vectors(h: Terms) -> Terms:
    """Terms of trees as terms of vectors."""
    return Terms(*map(as_vector, h))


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


def clip(h: Terms | Face, x: Vec) -> Vec:
    """The nearest point between the corners. It is NaN where they cross."""
    xp = namespace(x)
    return xp.like(xp.where(h.lower <= h.upper, xp.clip(x, h.lower, h.upper), math.nan), x)


def penalty(h: Terms, x: Vec) -> Scalar:
    """h(x). It is NaN if a strength is negative, which cannot be refused while traced."""
    xp = namespace(x)
    if h.l1 is None:
        return 0.0
    per_unit = xp.where((h.l1 >= 0) & (h.l2 >= 0), h.l1 * xp.sign(x) + h.l2 / 2 * x, math.nan)
    return xp.dot(per_unit, x)


def face(h: Terms, x: Vec, grad: Vec) -> Face:
    """The face that a feasible point with the gradient ``grad`` of f lies on."""
    xp = namespace(x)
    (lower, upper, l1, l2), slope, l1_slope = h, xp.widen(grad), None
    if l1 is not None:
        slope = slope + l2 * x
        is_positive = xp.where(x == 0, (lower >= 0) | ((upper > 0) & (slope <= 0)), x > 0)
        lower = xp.where((l1 > 0) & is_positive, xp.maximum(lower, 0), lower)
        upper = xp.where((l1 > 0) & ~is_positive, xp.minimum(upper, 0), upper)
        l1_slope = xp.where(is_positive, l1, -l1)
        slope = slope + l1_slope
    active = ((x <= lower) & (slope >= 0)) | ((x >= upper) & (slope <= 0))
    return Face(lower, upper, l1_slope, xp.where(active, 0, slope), active)


def face_of_trees(h: Terms, params: ArrayTree, grad: ArrayTree) -> Face:
    """`face`, for trees."""
    return Face(*map(as_tree, face(as_vectors(h), Vector(params), Vector(grad))))


def project(operator: Operator, params: ArrayTree) -> ArrayTree:
    """The nearest point where h is finite, for any operator."""
    if operator._rules.prox in (_sum, _bounded):
        return clip(as_vectors(terms(operator, params)), Vector(params)).tree
    return operator.apply(params) if _operator.is_constraint(operator) else params


def _constant(params: ArrayTree, *values: float) -> tuple[ArrayTree, ...]:
    def full(value: float) -> ArrayTree:
        return jax.tree.map(lambda x: namespace(x).dense.full_like(x, value, x.dtype), params)

    return tuple(map(full, values))


def _box_terms(params: ArrayTree, lower: ArrayTree, upper: ArrayTree) -> Terms:
    return Terms(spread(lower, params), spread(upper, params), *_constant(params, 0, 0))


def _elastic_net_terms(params: ArrayTree, strength: ArrayTree, ratio: Numeric) -> Terms:
    wide = jax.tree.map(lambda x: namespace(x).widen(x), params)
    weights = spread(strength, wide)
    l1, l2 = (jax.tree.map(mul, spread(r, wide), weights) for r in (ratio, 1 - ratio))
    lower, upper = _constant(params, -math.inf, math.inf)
    return Terms(lower, upper, l1, l2)


def _bounded_terms(
    params: ArrayTree, operator: Operator, lower: ArrayTree, upper: ArrayTree
) -> Terms:
    inner, box = terms(operator, params), _box_terms(params, lower, upper)
    return inner._replace(
        lower=jax.tree.map(lambda a, b: namespace(a).maximum(a, b), inner.lower, box.lower),
        upper=jax.tree.map(lambda a, b: namespace(a).minimum(a, b), inner.upper, box.upper),
    )


def _sum(params: ArrayTree, step_size: Numeric, *fields: ArrayTree) -> ArrayTree:
    def shrunk(x: jax.Array, l1: jax.Array, l2: jax.Array) -> jax.Array:
        return (x - jnp.clip(x, -step_size * l1, step_size * l1)) / (1 + step_size * l2)

    h = Terms(*fields)
    return clip(as_vectors(h), Vector(_tree.apply(shrunk, params, h.l1, h.l2))).tree


def _sum_penalty(params: ArrayTree, *fields: ArrayTree) -> jax.Array:
    return penalty(as_vectors(Terms(*fields)), Vector(params))


def _sum_stationarity(params: ArrayTree, grad: ArrayTree, *fields: ArrayTree) -> ArrayTree:
    return face_of_trees(Terms(*fields), params, grad).residual


def _bounded(params: ArrayTree, step_size: Numeric, *parts: ArrayTree) -> ArrayTree:
    return _sum(params, step_size, *_bounded_terms(params, *parts))


def _bounded_penalty(params: ArrayTree, *parts: ArrayTree) -> jax.Array:
    return _sum_penalty(params, *_bounded_terms(params, *parts))


def _bounded_stationarity(params: ArrayTree, grad: ArrayTree, *parts: ArrayTree) -> ArrayTree:
    return _sum_stationarity(params, grad, *_bounded_terms(params, *parts))


_SUM = Rules(_sum, _sum_penalty, _sum_stationarity, signed=True)
_BOUNDED = Rules(_bounded, _bounded_penalty, _bounded_stationarity, signed=True)
# Keyed by the proximal function, which an operator keeps when it is pickled.
_TERMS: dict[object, Callable[..., Terms]] = {
    _constraints._box: _box_terms,
    _penalties._elastic_net: _elastic_net_terms,
    _bounded: _bounded_terms,
    _sum: lambda params, *fields: Terms(*fields),
}
