"""Curvature that stands for a jump of the gradient, so that Newton's steps follow a kink.

The Hessian on either side knows nothing of the kink, and each step is thrown back by it. The
symmetric rank-one update from such a step makes the model steep across the kink alone.
"""

from typing import NamedTuple

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.methods.newton import _model, _step
from adgd_jax.methods.newton._model import Model, Point, Precision

# A jump is this many times the noise in the slopes.
_PLAIN = 100
# The curvature shrinks by this factor when it makes a step too short, and is dropped below this
# share of the model's.
_FADING, _LEAST = 16, 1e-3


class Trial(NamedTuple):
    """A step from ``here`` to ``there``. It ``is_local`` if it is short and its value is smooth."""

    here: Point
    there: Point
    plan: _step.Plan
    verdict: _step.Verdict
    is_local: Scalar


def update(kinks: Vec, model: Model, precision: Precision, trial: Trial) -> tuple[Vec, Scalar]:
    """The matrix to add to the Hessian after a trial, and whether it differs from ``kinks``."""
    xp, (here, there, plan, verdict, is_local) = namespace(kinks), trial
    # A step at most half as long as Newton's is never thrown back by a smooth loss.
    is_thrown_back = is_local & (verdict.left < 0) & (~verdict.accept | (plan.step_size < 0.5))
    was_short = verdict.accept & (plan.step_size >= 1) & (verdict.left > 0.25)

    def fade(kinks: Vec) -> Vec:
        matters = xp.largest(kinks.diagonal() / model.scale**2) > _FADING * _LEAST
        return kinks * xp.like(xp.where(matters, 1 / _FADING, 0), kinks)

    def add(kinks: Vec) -> Vec:
        step = there.params - here.params
        expected = model.scale * xp.combine(model.curvatures * model.lengths(step), model.axes)
        jump = xp.where(model.free, there.grad - here.grad - expected, 0)
        along, noise = xp.dot(jump, step), _model.slope_noise(model, here, precision)
        is_kink = (along > 0) & xp.some(abs(model.slopes(jump)) > _PLAIN * noise)
        return xp.select(is_kink, kinks + xp.outer(jump, jump / along), kinks)

    updated = xp.when(is_thrown_back, add, xp.when(was_short, fade, kinks))
    return updated, xp.some(updated != kinks)
