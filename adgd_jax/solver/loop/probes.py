"""Evaluations near a point without slope, which check its model and measure its noise."""

import math
from typing import Any, NamedTuple

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.methods.newton import _model
from adgd_jax.methods.newton._model import Model, Point
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.loop.evidence import Levels
from adgd_jax.solver.loop.iterate import Iterate
from adgd_jax.solver.loop.ladder import PLAIN, Probe
from adgd_jax.solver.loop.surface import Surface

# A step this many times shorter shows the slope of the values, and no longer their curvature.
_SHORTER = 16
# The evaluations that measure the gradient's noise.
_SAMPLES = 8


class Site(NamedTuple):
    """A point without slope.

    Attributes:
        origin: The iterate.
        model: Its model.
        extent: How large each entry has been, in real coordinates.
        anchor: The point at the last significant decrease.
        levels: What to compare changes of the loss with.
        least: How much lower a better point must be.
    """

    origin: Iterate
    model: Model
    extent: Vec
    anchor: Vec
    levels: Levels
    least: Scalar


class Check(NamedTuple):
    """What the check of the model has shown.

    Attributes:
        holds: The axes along which the slope changed as predicted.
        fault: The `Cause` if the values do not follow from the slopes.
        step: The step to the lowest value.
        is_lower: Whether that is plainly lower, and the gradient is not to blame.
        evals: The evaluations that it took.
    """

    holds: Vec
    fault: Scalar
    step: Vec
    is_lower: Scalar
    evals: Scalar


def check_model(surface: Surface, site: Site, signs: Vec, noise: Vec, is_due: Scalar) -> Check:
    """Steps to where the model rises by the tolerated noise, to see whether it holds.

    If the value does not follow from the slopes, two more steps show why. Noise spoils the
    opposite one too. A wrong gradient spoils a shorter one in proportion.
    """
    xp, model, here = namespace(signs), site.model, surface.point(site.origin)
    rises = 2 * (site.levels.tolerated / len(signs) + PLAIN * noise)
    is_curved = ~model.doubtful & (model.curvatures > 0)
    lengths = xp.where(is_curved, signs * xp.sqrt(rises) / xp.sqrt(model.curvatures), 0)
    step = xp.like(model.step(lengths), here.params)
    rounding = site.levels.rounding
    # A gradient through an adaptive solver is as wrong as its values are noisy. The user's is not.
    allowed = (
        site.levels.tolerated / (PLAIN if surface.problem.has_given_gradient else 1) + rounding
    )
    shares = xp.asarray([1, -1, 1 / _SHORTER], signs.dtype)

    def one_step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, errors, jumps, holds, best = carry
        share = xp.read(shares, count)
        (rise, own, change, *_), there = probe(surface, site, xp.like(share * step, step))
        ratios = model.slopes(there.grad - here.grad) / (model.curvatures * lengths)
        holds |= (count == 0) & (abs(ratios - 1) < 0.5)
        unexplained = abs(rise - change / 2) - abs(change) / 2
        jumps += (count < 2) & (unexplained > site.levels.tolerated + rounding) & (rise < math.inf)
        error = rise - (change + xp.dot(here.grad, there.params - here.params)) / 2
        error = xp.where(abs(error) > own, error / share, 0)
        errors = xp.where(xp.dense.arange(3) == count, error, errors)
        return (
            count + 1,
            errors,
            jumps,
            holds,
            xp.select(rise < best[0], (rise, share), best),
        )

    def goes_on(carry: tuple[Any, ...]) -> Scalar:
        count, errors = carry[:2]
        return is_due & ((count == 0) | ((count < 3) & (abs(errors[0]) > allowed)))

    zero, no = xp.asarray(0, "int32"), xp.asarray(False)
    start = (
        zero,
        0 * shares,
        zero,
        is_curved & no,
        (-site.levels.tolerated - rounding, 0 * rounding),
    )
    count, errors, jumps, holds, (_, share) = xp.while_loop(goes_on, one_step, start)
    odd, even = (errors[0] + errors[1]) / 2, (errors[0] - errors[1]) / 2
    is_wrong = (abs(odd) > allowed) & (abs(errors[2] - even / _SHORTER - odd) < abs(odd) / 4)
    is_wrong &= errors[2] != 0
    fault = xp.where(is_wrong, Cause.GRADIENT.value, Cause.NOISE.value * (jumps == 2))
    return Check(
        holds, xp.like(fault, zero), xp.like(share * step, step), (share != 0) & (fault == 0), count
    )


def decrement_noise(surface: Surface, site: Site, is_due: Scalar) -> tuple[Scalar, Scalar]:
    """What noise makes Newton's step promise along the shallow axes, and the evaluations.

    It is measured at points a few roundings away.
    """
    xp, model = namespace(site.extent), site.model
    here, precision = surface.point(site.origin), surface.precision(site.origin)
    is_shallow = model.cancels(precision) & (model.curvatures > model.error**2 * model.gross)

    def sample(carry: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        total, count = carry
        jitter = (
            _model.ROUNDINGS * precision.params * here.params * xp.random_like(here.params, count)
        )
        change = model.slopes(probe(surface, site, jitter)[1].grad - here.grad)
        promised = xp.total(xp.where(is_shallow, change * (change / model.curvatures), 0))
        return xp.like(total + promised / (4 * _SAMPLES), total), count + 1

    start = 0 * model.error, xp.asarray(0, "int32")
    return xp.while_loop(lambda carry: is_due & (carry[1] < _SAMPLES), sample, start)


def probe(surface: Surface, site: Site, step: Vec) -> tuple[Probe, Point]:
    """What one evaluation shows, a step away and within the bounds; and the point there."""
    xp, origin = namespace(site.extent), site.origin
    here, precision = surface.point(origin), surface.precision(origin)
    new = surface.evaluate(surface.reach(origin, here.clip(here.params + step)))
    there = surface.point(new, origin)
    taken = there.params - here.params
    noise = _model.value_noise(site.model, there._replace(value=here.value), precision, taken)
    rise = xp.where(new.finite, there.value - here.value, math.inf)
    # On a bound, one parameter can switch off another: a height of zero hides a peak's place.
    releases = xp.some(there.free & ~here.free & (there.grad != 0))
    is_blocked = xp.every(taken == 0) & xp.some(here.params + step != here.params)
    errors = _model.ROUNDINGS * precision.params * abs(there.params) * (taken != 0)
    noise = xp.where(new.finite, noise + xp.dot(abs(there.grad), errors), 0)
    return Probe(rise, noise, xp.dot(there.grad, taken), releases, is_blocked), there
