"""A step of the model within a trust region and a box, and the verdict on its trial."""

import math
from typing import NamedTuple

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.methods.newton import _model
from adgd_jax.methods.newton._model import Model, Point, Precision

# A trial must gain this share of the predicted decrease. If it fails, the radius shrinks to that.
_SUFFICIENT, _SHRINKAGE = 0.2, 0.25
# The radius grows by at most this factor, where the model was exact.
_LARGEST_GROWTH = 30
# Newton's step contracts if it leaves at most this share of the decrement.
_CONTRACTION = 0.25


class Trust(NamedTuple):
    """How far to follow the model.

    Attributes:
        radius: The longest step along any axis; 0 until it is chosen.
        stretch: The factor on the step. It grows on a tail such as that of eˣ or x⁴, where Newton's
            steps are too short. It shrinks if the radius is below the rounding of x.
    """

    radius: Scalar
    stretch: Scalar


class Plan(NamedTuple):
    """A trial.

    Attributes:
        params: Its point.
        length: Its longest part along any axis, before the stretch.
        predicted: The decrease that the model predicts, likewise.
        step_size: Its share of Newton's step.
    """

    params: Vec
    length: Scalar
    predicted: Scalar
    step_size: Scalar


class Newton(NamedTuple):
    """What a step is made from.

    Attributes:
        slopes: The slope along each axis, or 0 if that is noise.
        curvatures: The size of its curvature.
        floor: The least decrease that stands out from the rounding of x along those with a slope.
    """

    slopes: Vec
    curvatures: Vec
    floor: Scalar


def newton_terms(model: Model, here: Point, precision: Precision) -> Newton:
    """A slope counts if its step exceeds the rounding of x.

    Along a flat axis noise would make a long step. So there it must exceed what the gradient's sum
    may lose; and where the curvature is not resolved at all, any noise that it could have.
    """
    xp, slopes, size = namespace(here.params), model.slopes(here.grad), abs(model.curvatures)
    rounding = model.along_axes(model.scale * precision.params * abs(here.params))
    noise = size * rounding / 2
    if here.grad_error is not None:
        noise = noise + model.along_axes(here.grad_error / model.scale) / 2
    of_sum = precision.value * xp.sqrt(model.gross) * xp.sqrt(abs(here.value))
    noise = xp.where(model.cancels(precision), noise + of_sum / _model.ROUNDINGS, noise)
    is_unresolved = (
        size
        <= xp.where(model.is_rough, model.error, _model.exact_error(precision) ** 2) * model.gross
    )
    most = _model.ROUNDINGS * _model.slope_noise(model, here, precision)
    noise = xp.where(is_unresolved, most, noise)
    curvatures = size + precision.grad**2 * xp.where(model.gross > 0, model.gross, 1)
    # Entries that hardly matter are not sent beyond their own size for a gain that cannot be seen.
    is_far = abs(slopes) > 2 * size * model.along_axes(model.scale * abs(here.params))
    is_unseen = abs(slopes) < xp.sqrt(size * _model.noise_from(0 * size, here, precision))
    is_noise = (abs(slopes) <= noise) | (model.is_faint & is_far & is_unseen)
    costs = model.along_axes(model.roots * precision.params * abs(here.params))
    floor = (_model.ROUNDINGS * xp.largest(xp.where(is_noise, 0, costs))) ** 2
    floor += precision.value**2 * abs(here.value)
    return Newton(xp.where(is_noise, 0, slopes), curvatures, floor)


def propose(model: Model, here: Point, newton: Newton, trust: Trust, damping: float = 1) -> Plan:
    """Levenberg's step, with the least damping that keeps it within the radius along each axis.

    The first radius comes from ``damping`` times the Hessian's own diagonal. From a poor start,
    less than 1 often leads onto a plateau.
    """
    xp, x, (slopes, curvatures, floor) = namespace(here.params), here.params, newton
    first = xp.largest(abs(slopes) / (curvatures + damping))
    radius = xp.where(trust.radius > 0, trust.radius, first)
    radii = xp.maximum(radius, xp.divide(floor, abs(slopes)))
    shift = xp.largest(xp.divide(abs(slopes), radii) - curvatures)
    weights = xp.divide(1.0, xp.sqrt(curvatures + shift))
    if here.lower is None or len(slopes) != xp.size(x):
        step = model.step(-weights * (weights * slopes))
    else:
        rows = weights[:, None] * model.axes / model.scale[None]
        step = _within_box(rows, weights * slopes, here)
    lengths = model.lengths(step)
    predicted = -xp.dot(lengths, slopes + curvatures * lengths / 2)
    params = x + trust.stretch * step
    if here.lower is not None:  # x + (bound − x) may miss the bound by a rounding.
        params = xp.where(step <= here.lower - x, here.lower, here.clip(params))
        params = xp.where(step >= here.upper - x, here.upper, params)
    length = xp.largest(abs(lengths))
    share = xp.divide(length, xp.largest(xp.divide(abs(slopes), curvatures)))
    return Plan(params, length, predicted, xp.where(shift > 0, share, trust.stretch))


def _within_box(rows: Vec, slopes: Vec, here: Point) -> Vec:
    """The step −rowsᵀ·slopes. Each entry that meets the box stops there, and the others go on."""
    xp, below, above = namespace(rows), here.lower - here.params, here.upper - here.params

    def to_next_bound(carry: tuple[Scalar, Vec, Vec, Vec]) -> tuple[Scalar, Vec, Vec, Vec]:
        _, step, rows, slopes = carry
        way = -xp.combine(slopes, rows)
        end = xp.where(way < 0, below, above)
        shares = xp.divide(end - step, way, math.inf)
        share = xp.minimum(shares.min(), 1)
        stops = xp.dense.arange(len(way)) == xp.where(share < 1, shares.argmin(), -1)
        normal = xp.times(rows, stops * xp.dense.ones_like(way))
        normal = xp.divide(normal, xp.norm(normal))
        rows = xp.where(stops[None], 0, rows - xp.outer(normal, xp.combine(normal, rows)))
        slopes = (1 - share) * (slopes - normal * xp.dot(normal, slopes))
        return share < 1, xp.where(stops, end, step + share * way), rows, slopes

    start = xp.asarray(True), xp.zeros_like(below), rows, slopes
    return xp.while_loop(lambda carry: carry[0], to_next_bound, start)[1]


class Verdict(NamedTuple):
    """What a trial has shown.

    Attributes:
        accept: Whether to move there.
        gain: The decrease that both the values and the slopes show, beyond their noise.
        left: The share of the slope along the step that is left at its end.
        mismatch: For a rejected trial with one slope at both ends, the values' slope over that.
        jump: How far the value lies outside of what the slopes at the two ends allow.
        trust: The trust for the next step.
    """

    accept: Scalar
    gain: Scalar
    left: Scalar
    mismatch: Scalar
    jump: Scalar
    trust: Trust


def judge(
    model: Model,
    here: Point,
    there: Point,
    precision: Precision,
    plan: Plan,
    trust: Trust,
    tolerated: Scalar,
) -> Verdict:
    """Compares the decrease with the prediction. ``there`` is on the face of ``here``.

    Where noise hides the decrease in the values, the slopes give it. The noise is what rounding
    explains; or up to ``tolerated``, if the gradient behaves as the model says.
    """
    xp, step = namespace(here.params), there.params - here.params
    before, after = xp.dots((here.grad, step), (there.grad, step))
    rise, noise = there.value - here.value, _model.value_noise(model, here, precision, step)
    follows_model = abs(after + before + 2 * plan.predicted) <= -_CONTRACTION * before
    is_noise = (abs(rise) <= noise) | (follows_model & (abs(rise) <= tolerated))
    ratio = -xp.where(is_noise, (before + after) / 2, rise) / plan.predicted
    accept = xp.isfinite(rise) & xp.isfinite(after) & (ratio > _SUFFICIENT) & (before < 0)

    left = xp.divide(after, before)
    mismatch = xp.where(
        (abs(left - 1) < _CONTRACTION) & ~accept & ~is_noise, rise / before, math.nan
    )
    growth = xp.clip(0.5 / abs(1 - xp.minimum(ratio, 1)), 1, _LARGEST_GROWTH)
    shorter = xp.where(trust.stretch > 1, trust.radius, _SHRINKAGE * plan.length)
    radius = xp.where(accept, growth * plan.length, shorter)
    # A rough model hides shallow slopes, and a step that is short for that says nothing of them.
    is_hidden = model.is_rough & (accept | (plan.length == 0))
    radius = xp.maximum(radius, xp.where(is_hidden, trust.radius, 0))
    stretches = accept & (plan.step_size >= 1) & (left > _CONTRACTION)
    is_at_floor = (
        ~accept & (trust.radius > 0) & (2 * trust.radius < plan.length) & (trust.stretch <= 1)
    )
    stretch = xp.where(stretches, 2 * trust.stretch, xp.where(is_at_floor, trust.stretch / 2, 1))
    new = xp.like(Trust(radius, stretch), trust)
    gain = xp.where(accept, -rise - 2 * abs(rise - (before + after) / 2) - noise, 0)
    jump = abs(rise - (before + after) / 2) - abs(after - before) / 2
    return Verdict(accept, gain, left, mismatch, jump, new)
