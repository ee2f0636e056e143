"""The quadratic model of the loss: its principal axes, their curvatures, and the noise in both.

The Hessian is measured along the axes of the last model, and not entry by entry. Its entries hold
curvatures down to ε of the largest. Its products with a shallow axis hold them down to ε².
"""

import math
from typing import NamedTuple

import numpy as np

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.methods.newton import _eigen
from adgd_jax.prox import _separable
from adgd_jax.prox._separable import Terms

# A computed number is within this many times the estimate of its rounding.
ROUNDINGS = 4
# The scale follows the Hessian once an entry is off by this factor. Until then the axes stay valid.
_SCALE_SLACK = 3.0
# A step that gains the whole loss moves no entry by more than its extent over this.
_LEAST_SCALE = 0.02


class Point(NamedTuple):
    """A point in real coordinates, and the box around it in which the objective is smooth.

    Attributes:
        params: x.
        value: The objective.
        grad: Its gradient within the box.
        lower: The lower corner of the box, or ``None`` if there is none.
        upper: Its upper corner.
        grad_error: A bound on the error of each entry of the gradient, if more than its rounding.
    """

    params: Vec
    value: Scalar
    grad: Vec
    lower: Vec = None
    upper: Vec = None
    grad_error: Vec = None

    @property
    def free(self) -> Vec:
        """The entries that the gradient does not press against the box."""
        x, _, grad, lower, upper, _ = self
        if lower is None:
            return x == x
        return ~(((x <= lower) & (grad > 0)) | ((x >= upper) & (grad < 0)) | (lower == upper))

    def clip(self, x: Vec) -> Vec:
        """The nearest point of the box."""
        return x if self.lower is None else namespace(x).clip(x, self.lower, self.upper)


def on_face(point: Point, origin: Point, terms: Terms | None) -> Point:
    """``point``, with the gradient of f + h on the face that descent from ``origin`` leads to."""
    if terms is None:
        return point
    if terms.l1 is None:
        return point._replace(lower=terms.lower, upper=terms.upper)
    face = _separable.face(terms, origin.params, origin.grad)
    grad = point.grad + terms.l2 * point.params + face.l1_slope
    return point._replace(grad=grad, lower=face.lower, upper=face.upper)


class Precision(NamedTuple):
    """The relative errors of each parameter, of the value and of the gradient."""

    params: Vec
    value: float
    grad: float


class Model(NamedTuple):
    """The Hessian on the free entries, as far as it is known.

    Attributes:
        scale: The factor that takes away each parameter's unit. It is about `roots`.
        axes: Orthonormal rows, in scaled parameters, that are conjugate to each other.
        curvatures: The second derivative along each axis.
        gross: What that would be if no terms cancelled: its part from the Hessian's diagonal.
        roots: The square roots of the sizes of that diagonal.
        free: The entries that the axes span.
        error: The relative error of a product with the Hessian.
        is_rough: Whether it was measured in another scale, and so not along its own axes.
    """

    scale: Vec
    axes: Vec
    curvatures: Vec
    gross: Vec
    roots: Vec
    free: Vec
    error: Scalar
    is_rough: Scalar

    @property
    def doubtful(self) -> Vec:
        """The axes whose curvature may be rounding."""
        return abs(self.curvatures) <= self.error * self.gross

    @property
    def is_faint(self) -> Vec:
        """The axes of entries that hardly matter, and whose scale is therefore held up."""
        return self.gross < _SCALE_SLACK**-2

    def cancels(self, precision: Precision) -> Vec:
        """The axes whose curvature has lost half of its digits. In a curved valley it is noise."""
        return abs(self.curvatures) <= precision.grad**0.5 * self.gross

    def slopes(self, grad: Vec) -> Vec:
        """The derivative along each axis."""
        return namespace(grad).project(self.axes, grad / self.scale)

    def lengths(self, step: Vec) -> Vec:
        """The part of ``step`` along each axis."""
        return namespace(step).project(self.axes, step * self.scale)

    def step(self, lengths: Vec) -> Vec:
        """The inverse of `lengths`."""
        return namespace(lengths).combine(lengths, self.axes) / self.scale

    def along_axes(self, sizes: Vec) -> Vec:
        """For each axis, the most that scaled entries of these ``sizes`` can add up to."""
        return namespace(sizes).project(abs(self.axes), sizes)


def empty(x: Vec, count: int) -> Model:
    """The model before the first measurement, with room for ``count`` axes."""
    xp = namespace(x)
    zeros, each = xp.zeros_like(x), xp.dense.zeros(count, xp.scalar_dtype(x))
    error, yes = xp.asarray(0, each.dtype), xp.asarray(True)
    return Model(zeros, xp.zero_rows(x, count), each, each, zeros, x != x, error, yes)


def first_scale(here: Point, extent: Vec) -> Vec:
    """A guess at the scale: moving any parameter by its ``extent`` changes the loss by its size."""
    xp, size = namespace(extent), abs(here.value)
    return xp.sqrt(xp.where(size > 0, size, 1)) / xp.where(extent > 0, extent, 1)


def frame(old: Model, here: Point, extent: Vec) -> Model:
    """The axes along which to measure at ``here``. ``extent`` is how large each entry has been."""
    xp, free = namespace(extent), here.free
    scale = xp.where(old.scale == 0, first_scale(here, extent), old.scale)
    keeps = xp.every((free == old.free) & (old.scale > 0))
    guess = (old.roots / scale) ** 2
    axes, curvatures, gross = xp.select(
        keeps, (old.axes, old.curvatures, old.gross), (_unit_axes(free, scale), guess, guess)
    )
    return Model(
        scale, axes, curvatures, gross, old.roots, free, old.error, xp.some(old.scale == 0)
    )


def fit(
    frame: Model, here: Point, products: Vec, error: Scalar, extent: Vec, added: Vec = None
) -> Model:
    """The model from the Hessian's ``products`` with the frame's axes, and their relative error.

    A matrix that is ``added`` to the Hessian changes the curvatures, but not the units or noise.
    """
    xp, scale, axes, free = namespace(extent), frame.scale, frame.axes, frame.free
    products = xp.where(free[None] & xp.isfinite(products), products / scale[None], 0)
    roots = scale * xp.sqrt(abs((axes * products).sum(axis=0)))
    if added is not None:
        products += xp.where(free[None], xp.product(axes / scale[None], added) / scale[None], 0)

    wanted = _wanted_scale(frame, here, roots, extent)
    rescales = frame.is_rough | xp.some(_differ(wanted, scale))
    wanted = xp.where(rescales, wanted, scale)
    left, right = xp.select(rescales, (axes.T, products), (axes, products.T))
    ratio = scale / wanted
    matrix = xp.product(left * ratio[:, None], right * ratio[None])
    matrix = xp.where(xp.isfinite(matrix), matrix, 0)
    axes = xp.select(rescales, _unit_axes(free, scale), axes)
    curvatures, axes = _eigen.diagonalise((matrix + matrix.T) / 2, axes)
    gross = xp.times(axes**2, (roots / wanted) ** 2)
    return Model(wanted, axes, curvatures, gross, roots, free, error, rescales)


def _wanted_scale(frame: Model, here: Point, roots: Vec, extent: Vec) -> Vec:
    """The ``roots``; or where the loss is nearly straight, the unit that its slope shows.

    An entry that hardly matters gets more. With a scaled curvature of 1 it would mix with all
    others, and a short step along any axis would throw it far away.
    """
    xp = namespace(extent)
    slopes = xp.where(frame.free, abs(here.grad), 0)
    own = xp.maximum(roots, xp.divide(slopes, xp.sqrt(abs(here.value) + xp.dot(slopes, extent))))
    # Nor is an entry let loose at once while its curvature is changing.
    held = xp.where(_differ(roots, frame.roots) & ~frame.is_rough, frame.scale / _SCALE_SLACK, 0)
    least = xp.maximum(_LEAST_SCALE * first_scale(here, extent), held)
    # With a tiny extent, more than this would hide a slope in the rounding of the loss.
    most = xp.maximum(own / xp.epsilon(extent) ** 1.25, xp.where(slopes > 0, 0, frame.scale))
    return xp.where(own > 0, xp.clip(least, own, most), frame.scale)


def _differ(a: Vec, b: Vec) -> Vec:
    return (a > _SCALE_SLACK * b) | (b > _SCALE_SLACK * a)


def _unit_axes(free: Vec, like: Vec) -> Vec:
    return namespace(like).dense.eye(len(like), dtype=like.dtype) * free[None]


def exact_error(precision: Precision) -> float:
    """The relative error of a product with the Hessian that comes from automatic derivatives."""
    return 2 * ROUNDINGS * precision.grad


def probe_lengths(
    model: Model, here: Point, precision: Precision, extent: Vec, noise: Scalar
) -> Vec:
    """For each axis, a length over which the slope and the value change beyond their noise."""
    xp, size, curvatures = namespace(model.curvatures), abs(here.value), abs(model.curvatures)
    spans = model.along_axes(model.scale * typical_sizes(here, precision, extent))
    error = precision.grad + xp.minimum(xp.divide(noise, size), 1)
    change = xp.maximum(
        xp.sqrt(error * size * curvatures), 100 * slope_noise(model, here, precision)
    )
    shortest, longest = 30 * precision.grad * spans, error ** (1 / 6) * spans
    return xp.clip(xp.divide(change, curvatures, math.inf), shortest, longest)


def typical_sizes(here: Point, precision: Precision, extent: Vec) -> Vec:
    """|x|; but for an entry that has come to zero a share of its extent, and without any, 1."""
    xp = namespace(extent)
    return xp.where(extent > 0, xp.maximum(abs(here.params), precision.grad**0.25 * extent), 1)


def rounding_cost(model: Model, errors: Vec) -> Scalar:
    """What such ``errors`` of the parameters add to the loss at its minimum."""
    scaled = model.roots * errors
    return namespace(scaled).dot(scaled, scaled)


def value_noise(model: Model, here: Point, precision: Precision, step: Vec = None) -> Scalar:
    """The rounding in the change of the value over ``step``, by default over any.

    A parameter that the step leaves alone is rounded alike at both ends.
    """
    xp, errors = namespace(here.params), precision.params * abs(here.params)
    if step is not None:
        errors = xp.minimum(errors, abs(step) / precision.value**0.5)
    return noise_from(rounding_cost(model, errors), here, precision)


def noise_from(cost: Vec, here: Point, precision: Precision) -> Vec:
    """In a sum of squares f, residuals that are off by √q change it by √(fq) + q."""
    xp, size = namespace(here.params), abs(here.value)
    noise = precision.value * size + xp.sqrt(size) * xp.sqrt(cost) + cost
    return ROUNDINGS * noise + float(np.finfo(size.dtype).tiny) / precision.value


def slope_noise(model: Model, here: Point, precision: Precision) -> Vec:
    """A bound on the noise in the slope along each axis, if the loss is a sum of squares."""
    xp = namespace(here.params)
    errors = model.along_axes(model.roots * precision.params * abs(here.params))
    of_sum = precision.value * xp.sqrt(model.gross) * xp.sqrt(abs(here.value))
    noise = xp.sqrt(abs(model.curvatures)) * errors + of_sum
    if here.grad_error is None:
        return noise
    return noise + model.along_axes(here.grad_error / model.scale)
