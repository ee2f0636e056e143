"""The step that lowers a linear model of the residuals most, within a radius and the bounds."""

import math
from typing import NamedTuple

from adgd_jax._arrays import Scalar, Vec, flat, namespace
from adgd_jax.fitting import factorisations
from adgd_jax.prox import _separable
from adgd_jax.prox._separable import Terms

# A singular value under this many roundings of the largest is rounding itself.
ROUNDINGS = 8
# A step may exceed the radius by this factor, as in SciPy.
_SLACK = 1.01
# Newton's method finds the damping in a few iterations. This only ends it on bad numbers.
_MOST_ITERATIONS = 30


class Model(NamedTuple):
    """The residuals r + Js after a step s, rotated so that only ``offset + factor @ s`` varies.

    Attributes:
        factor: R of J = QR.
        offset: Qᵀr.
    """

    factor: Vec
    offset: Vec

    def decrease(self, step: Vec) -> Scalar:
        """What ``step`` takes off half the sum of squares."""
        xp = namespace(step)
        change = xp.times(self.factor, step)
        return -xp.dot(change, self.offset + change / 2)

    def after(self, step: Vec) -> "Model":
        """The same model, with its origin moved by ``step``."""
        return Model(self.factor, self.offset + namespace(step).times(self.factor, step))


class Box(NamedTuple):
    """The bounds on a step, and the entries that it may move."""

    lower: Vec
    upper: Vec
    free: Vec


def box_around(params: Vec, grad: Vec, terms: Terms | None) -> Box | None:
    """The bounds, seen from ``params``. An entry that the gradient presses on one is not free."""
    if terms is None:
        return None
    x, grad, lower, upper = map(flat.ravel, (params, grad, terms.lower, terms.upper))
    held = ((x <= lower) & (grad >= 0)) | ((x >= upper) & (grad <= 0))
    return Box(lower - x, upper - x, ~held)


def moved(params: Vec, step: Vec, box: Box | None, terms: Terms | None) -> Vec:
    """``params + step``, exactly on any bound that it reaches: x + (bound − x) may miss that."""
    xp, trial = namespace(step), flat.ravel(params) + step
    if box is None or terms is None:
        return flat.unravel(trial, params)
    trial = xp.where(step >= box.upper, math.inf, xp.where(step <= box.lower, -math.inf, trial))
    return _separable.clip(terms, flat.unravel(trial, params))


def step(model: Model, scale: Vec, radius: Scalar, box: Box | None) -> Vec:
    """The s with ‖scale · s‖ ≤ radius.

    Entries that would cross a bound stop on it, and the others are then solved for again.
    """
    xp = namespace(scale)
    units = xp.divide(1, scale)
    if box is None:
        return _damped(model, units, radius)

    def solve(carry: tuple[Scalar, Vec, Vec]) -> tuple[Scalar, Vec, Vec]:
        _, free, old = carry
        held = xp.where(free, 0, old)
        new = held + _damped(model.after(held), units * free, radius)
        clipped = xp.clip(new, box.lower, box.upper)
        crossed = free & (clipped != new)
        return xp.some(crossed), free & ~crossed, clipped

    start = xp.asarray(True), box.free, xp.zeros_like(scale)
    return xp.while_loop(lambda carry: carry[0], solve, start)[2]


def _damped(model: Model, units: Vec, radius: Scalar) -> Vec:
    """Moré's iteration for the damping, on the singular values of the scaled Jacobian."""
    xp = namespace(units)
    matrix = model.factor * units[None]
    matrix = xp.where(xp.isfinite(matrix), matrix, 0)
    values, right, offset = factorisations.orthogonal_rows(matrix, model.offset)
    kept = values > ROUNDINGS * xp.epsilon(values) * xp.largest(values)
    values = xp.where(kept, values, 1)
    target = xp.where(kept, xp.divide(offset, radius), 0)

    def shrink(carry: tuple[Vec, Scalar, Scalar, Scalar]) -> tuple[Vec, Scalar, Scalar, Scalar]:
        weights, length, damping, count = carry
        damping += (length - 1) / xp.total((weights / length) ** 2 / (values**2 + damping))
        weights = target / (values + damping / values)
        return weights, xp.norm(weights), damping, count + 1

    start = target / values, xp.norm(target / values), radius * 0, xp.asarray(0, "int32")
    weights = xp.while_loop(lambda c: (c[1] > _SLACK) & (c[3] < _MOST_ITERATIONS), shrink, start)[0]
    return -radius * units * xp.times(right.T, weights)
