"""What Newton's trials show of the loss: progress, noise, or a fault."""

from typing import NamedTuple

from adgd_jax._arrays import Scalar, namespace
from adgd_jax.methods.newton import _model, _step
from adgd_jax.methods.newton._model import Model, Point, Precision
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.loop.state import Problem, Run
from adgd_jax.solver.loop.watch import NEGLIGIBLE, TOLERATED


class Levels(NamedTuple):
    """The amounts that a change of the loss is compared with.

    Attributes:
        scale: The size of the loss, without any constant that it carries.
        last_digit: The rounding of that.
        rounding: The most that rounding the params and the loss can change it.
        negligible: What noise may leave to be gained.
        tolerated: The noise in the values that is no failure.
    """

    scale: Scalar
    last_digit: Scalar
    rounding: Scalar
    negligible: Scalar
    tolerated: Scalar


def levels_at(
    problem: Problem, run: Run, model: Model, here: Point, precision: Precision
) -> Levels:
    """The levels at ``here``, the run's point."""
    xp, lengths = namespace(run.steps), model.lengths(here.params)
    fall = xp.like(xp.maximum(run.path.start_value - here.value, 0), here.value)
    varies = xp.maximum(fall, xp.dot(lengths, model.curvatures * lengths))
    scale = xp.minimum(varies, abs(here.value))
    last_digit = _model.noise_from(0 * scale, here._replace(value=scale), precision)
    share = max(TOLERATED, TOLERATED / NEGLIGIBLE * problem.negligible)
    # Terms that cancel at the minimum keep the rounding that they had at the start.
    tolerated = share * scale + _model.ROUNDINGS * precision.value * fall
    slopes = xp.where(model.free, abs(here.grad), 0)  # They vanish, except on a kink.
    rounding = _model.value_noise(model, here, precision)
    rounding += _model.ROUNDINGS * xp.dot(slopes, precision.params * abs(here.params))
    return xp.fused(Levels(scale, last_digit, rounding, problem.negligible * scale, tolerated))


class Trial(NamedTuple):
    """A step from ``here`` to ``there``.

    Attributes:
        plan: The step.
        verdict: How it went.
        decrement: The decrease that Newton's own step promised.
        is_short: Whether it changed every entry by little.
        jump: If so, the change of the value that neither the slopes nor rounding explain.
        is_smooth: Whether there was none, and no earlier noise can explain it.
    """

    here: Point
    there: Point
    plan: _step.Plan
    verdict: _step.Verdict
    decrement: Scalar
    is_short: Scalar
    jump: Scalar
    is_smooth: Scalar


class Evidence(NamedTuple):
    """What the trials have shown since the last progress.

    Attributes:
        record: The decrement then: the decrease that Newton's step promises.
        idle: How many there were. One that only fits the radius to a smooth loss does not count.
        fault: `Cause.GRADIENT` if the values contradicted the slopes alike at two lengths; else
            `Cause.DOMAIN` if a short one was not finite, or `Cause.NOISE` if its value jumped.
    """

    record: Scalar
    idle: Scalar
    fault: Scalar


def renewed(evidence: Evidence, has_progressed: Scalar, decrement: Scalar) -> Evidence:
    """No evidence, if there was progress."""
    zero = 0 * evidence.idle
    return namespace(zero).select(has_progressed, Evidence(decrement, zero, zero), evidence)


def weigh(
    evidence: Evidence, trial: Trial, levels: Levels, last_mismatch: Scalar, adapts: Scalar
) -> Evidence:
    """The evidence after a trial. One that only ``adapts`` the model or its radius is not idle."""
    xp, verdict = namespace(trial.jump), trial.verdict
    fault = xp.where(trial.jump > levels.tolerated + levels.rounding, Cause.NOISE.value, 0)
    is_finite = xp.isfinite(trial.there.value) & xp.all_finite(trial.there.grad)
    fault = xp.where(trial.is_short & ~is_finite, Cause.DOMAIN.value, fault)
    is_plain = abs(trial.there.value - trial.here.value) > levels.rounding
    contradicts = is_plain & (abs(verdict.mismatch - last_mismatch) < 0.1)
    fault = xp.where(contradicts, Cause.GRADIENT.value, fault)
    record, idle, worst = evidence
    after = Evidence(record, idle + ~adapts, xp.like(xp.maximum(worst, fault), worst))
    gains = verdict.gain > TOLERATED * xp.minimum(trial.decrement, TOLERATED * levels.scale)
    return renewed(after, gains, trial.decrement)
