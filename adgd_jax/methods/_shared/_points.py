"""Evaluated points, and how much the loss changed between two."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.prox import _separable
from adgd_jax.prox._separable import Face, Terms


class Point(NamedTuple):
    """A point with its value and its gradient, conjugated so that −grad points downhill."""

    params: Vec
    value: Scalar
    grad: Vec


def on_face(point: Point, terms: Terms | None, face: Face | None) -> Point:
    """A point of ``face``, with the value and the gradient of f + h in place of those of f."""
    if terms is None or face is None or terms.l1 is None:
        return point
    x, value, grad = point
    return Point(x, value + _separable.penalty(terms, x), grad + terms.l2 * x + face.l1_slope)


def change(start: Point, end: Point, eps: float, slopes: Sequence[Scalar] = ()) -> Scalar:
    """f(end) − f(start), from the gradients as far as rounding hides it in the values.

    The trapezoid rule on the two slopes is exact for a quadratic and suffers no cancellation.
    It is clipped to the values' difference give or take their rounding, unless that
    difference is plainly noise: zero, or beyond both slopes over a very short step.

    A step that is short beside x can still leap out of a narrow well far from zero. So a rise
    is noise only if it is slight beside f; or, as where the terms of f cancel to zero, if it
    is orders of magnitude beyond the slopes. The change to a non-finite point is +∞.

    A caller that has the two ``slopes`` along the step saves a pass by giving them.
    """
    xp = namespace(start.params)
    x, first, second = xp.widen((start.params, start.grad, end.grad))
    s = xp.widen(end.params) - x
    slopes = slopes or xp.dots((first, s), (second, s))
    trapezoid = slopes[0] / 2 + slopes[1] / 2
    difference = end.value - start.value
    rounding = _tree.rounding(eps) * abs(start.value)

    def unless_noise(clipped: Scalar) -> Scalar:
        # Weighted by the gradients, "short" does not depend on the units of the coordinates.
        weights = abs(first) + abs(second)
        sizes = (xp.epsilons(x) / xp.epsilon(x)) ** 0.5 * abs(x)
        moved, size = xp.dots((weights, abs(s)), (weights, sizes))
        slight = difference <= _tree.largest_noise(eps) * abs(start.value)
        beyond_slopes = eps**0.25 * difference > xp.maximum(abs(slopes[0]), abs(slopes[1]))
        return xp.where((moved < eps**0.5 * size) & (slight | beyond_slopes), trapezoid, clipped)

    unexplained = (difference < xp.minimum(*slopes)) | (difference > xp.maximum(*slopes))
    clipped = xp.clip(trapezoid, difference - rounding, difference + rounding)
    found = xp.where(difference == 0, trapezoid, xp.when(unexplained, unless_noise, clipped))
    # A non-finite entry of the end point or of its gradient makes its slope non-finite.
    return xp.where(xp.isfinite(end.value) & xp.isfinite(trapezoid), found, math.inf)
