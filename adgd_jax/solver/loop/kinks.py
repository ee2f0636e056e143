"""Curvature that stands for a jump of the gradient, so that Newton's steps follow a kink.

The Hessian on either side knows nothing of the kink, and each step is thrown back by it. The
symmetric rank-one update from such a step makes the model steep across the kink alone.
"""

from typing import NamedTuple

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.methods.newton import _model
from adgd_jax.methods.newton._model import Model, Precision
from adgd_jax.solver.loop.evidence import Trial

# A jump is this many times the noise in the slopes.
_PLAIN = 100
# The curvature shrinks by this factor when it makes a step too short, and is dropped below this
# share of the model's.
_FADING, _LEAST = 16, 1e-3


class Kinks(NamedTuple):
    """The ``matrix`` to add to the Hessian, and the ``first_value`` at which it met a kink."""

    matrix: Vec
    first_value: Scalar


def resolution(precision: Precision) -> float:
    """The share of the loss to which a kink is resolved. A steeper one would drown the Hessian."""
    return precision.grad ** (2 / 3)


def update(kinks: Kinks, model: Model, precision: Precision, trial: Trial, scale: Scalar) -> Kinks:
    """The kinks after a trial, on a loss of this ``scale``."""
    xp, (here, there, plan, verdict, *_) = namespace(scale), trial
    step = there.params - here.params
    # Over a short step, the slope of a smooth loss changes as the model says.
    expected = -2 * plan.predicted / xp.dot(here.grad, step) - 1
    is_thrown_back = trial.is_short & trial.is_smooth & (verdict.left < expected - 0.5)
    is_thrown_back &= ~verdict.accept | (plan.step_size < 0.5)
    was_short = verdict.accept & (plan.step_size >= 1) & (verdict.left > 0.25)

    def fade(matrix: Vec) -> Vec:
        matters = xp.largest(matrix.diagonal() / model.scale**2) > _FADING * _LEAST
        return matrix * xp.like(xp.where(matters, 1 / _FADING, 0), matrix)

    def add(matrix: Vec) -> Vec:
        smooth = model.scale * xp.combine(model.curvatures * model.lengths(step), model.axes)
        jump = xp.where(model.free, there.grad - here.grad - smooth, 0)
        along, noise = xp.dot(jump, step), _model.slope_noise(model, here, precision)
        is_kink = (along > 0) & xp.some(abs(model.slopes(jump)) > _PLAIN * noise)
        along = xp.maximum(along, resolution(precision) * scale)
        return xp.select(is_kink, matrix + xp.outer(jump, jump / along), matrix)

    matrix = xp.branch(is_thrown_back, add, xp.when(was_short, fade, kinks.matrix))
    return Kinks(matrix, xp.select(xp.some(kinks.matrix != 0), kinks.first_value, here.value))
