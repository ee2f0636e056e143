"""What follows from a subproblem: a verdict, or the multipliers and penalties of the next."""

import math
from typing import Any, NamedTuple

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.prox import _separable
from adgd_jax.solver.constraints import scales as scaling
from adgd_jax.solver.constraints.functions import Penalty
from adgd_jax.solver.constraints.scales import Scales
from adgd_jax.solver.constraints.setting import Position, Report, Setting, Tally
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.loop.iterate import Iterate
from adgd_jax.solver.loop.state import OPEN, Outcome
from adgd_jax.solver.result import Status

# The penalties grow by this factor, unless a round has cut the error to the share that follows.
# Both are ALGENCAN's.
GROWTH, _PROGRESS = 10.0, 0.5
# Where the constraints can be met, that growth divides the error by √10 at least. A round that
# leaves more than this share of it is stuck.
_STUCK = 0.7
# How many times stiffer than the loss the penalties are at first; and beyond how many times their
# rounding could hide a slope from Newton's method.
_FIRST_STIFFNESS, _SAFE_STIFFNESS = 1.0, 1e4


class Rounds(NamedTuple):
    """The state between two subproblems, and the outcome after the last.

    Attributes:
        position: The point, with the next multipliers.
        weights: The penalties ρ.
        method: The state of the loop's method.
        anchor: The latest point that was about as feasible as any before.
        anchor_weights: The penalties with which the solve last set out from an anchor.
        error: The norm of the scaled errors of `Penalty.at`.
        count: The rounds so far.
        setbacks: Those that made too little progress.
        doubtful: Whether the constraints seem impossible, so the next round must run to its end.
        report: The point's objective and residual.
        violated: Which constraints it does not meet.
        status: A `Status`, or `OPEN`.
        cause: A `Cause`.
        concerned: The parameters that it concerns.
        tol: The tolerance on the residual.
        tally: The counts.
    """

    position: Position
    weights: Vec
    method: Any
    anchor: Position
    anchor_weights: Vec
    error: Scalar
    count: Scalar
    setbacks: Scalar
    doubtful: Scalar
    report: Report
    violated: Vec
    status: Scalar
    cause: Scalar
    concerned: Vec
    tol: Scalar
    tally: Tally


def start(setting: Setting, scales: Scales, position: Position, tally: Tally) -> Rounds:
    """The state before the first round."""
    x, y, xp = position.params, position.multipliers, namespace(position.params)
    zero, endless = xp.asarray(0, "int32"), xp.asarray(math.inf, x.dtype)
    weights = _FIRST_STIFFNESS * scales.loss / len(x) / scales.rows / scales.rows
    return Rounds(
        position=position,
        weights=weights,
        method=setting.method.init(x, None),
        anchor=position,
        anchor_weights=weights,
        error=endless,
        count=zero,
        setbacks=zero,
        doubtful=zero > 0,
        report=Report(x, endless, endless),
        violated=y > endless,
        status=zero + OPEN,
        cause=zero,
        concerned=x > endless,
        tol=xp.zeros_like(endless),
        tally=tally,
    )


def report(setting: Setting, point: Iterate) -> Report:
    """The report on an iterate of a subproblem."""
    terms, loss = setting.problem.terms, point.extra.loss
    value = loss if terms is None else loss + _separable.penalty(terms, point.params)
    return Report(point.params, value, point.residual)


def has_escaped(scales: Scales, errors: Vec, tolerance: Vec) -> Scalar:
    """Whether a constraint is 1/√ε times further from its limit than any was at the start."""
    xp = namespace(errors)
    least = xp.maximum(scales.distance * scales.rows, tolerance)
    return xp.some(xp.epsilon(errors) ** 0.5 * abs(errors) > least)


def judge(setting: Setting, scales: Scales, now: Rounds, outcome: Outcome, ended: Scalar) -> Rounds:
    """The state after a subproblem, which the loop has ``ended`` or which was left before that."""
    point, limits, has_tol = outcome.point, setting.limits, setting.problem.tol is not None
    x, sample, xp = point.params, point.extra, namespace(point.params)
    _, y, errors = Penalty(limits, now.position.multipliers, now.weights).at(sample.values)
    position = Position(x, sample, y, xp.maximum(now.position.extent, abs(x)))
    tolerance, eps, sizes = setting.tolerance(position), xp.epsilon(x), scales.sizes(position)
    error = xp.norm(errors / scales.rows)
    # An error near the tolerance is noise if a whole round cannot reduce it, or if the Hessian is
    # not dense, for then it leaves that much in the parameters.
    is_noise = (
        ended & ((error > _PROGRESS * now.error) | (not setting.problem.is_dense)) & (not has_tol)
    )
    feasible = xp.every(abs(errors) <= xp.where(is_noise, eps**-0.125, 1.0) * tolerance)
    violated = ~feasible & (abs(limits.excess(sample.values)) > tolerance)
    loss_change = scaling.loss_change(setting, position, sizes)

    # Where ∇f + Jᵀy = 0, any z that meets the linearised constraints has ⟨∇f, z − x⟩ ≥ ⟨y, errors⟩,
    # as in Farkas's lemma. So this shows that there is none within 1/√ε times the way there.
    out_of_reach = eps**0.5 * xp.dot(y, errors) > scales.distance * loss_change
    # A constraint whose gradient has vanished cannot pull the point back, whatever its penalty.
    reach = setting.functions.reach(x, sample, sizes)
    out_of_reach |= xp.some(violated & (reach == 0))
    trapped = xp.some(violated) & (error > _STUCK * now.error) & out_of_reach
    far = eps**0.5 * abs(x) > scales.distance * scales.params
    ran_off = has_escaped(scales, errors, tolerance) | (
        ended & (outcome.cause == Cause.RUN_OFF.value)
    )
    # Too weak a penalty lets the loss fall without limit, or into a trap away from feasible points.
    as_feasible = ~ran_off & scaling.is_no_less_feasible(setting, scales, position, now.anchor)
    strayed, doubtful = ran_off | (trapped & ~as_feasible), trapped & as_feasible

    # Too strong a penalty drowns the loss in its rounding, unless the gradient is plainly small.
    loss_range, reach = scales.loss + loss_change, setting.functions.reach(x, sample, abs(x))
    stiffness = xp.dot(xp.where(y == 0, 0, now.weights) * reach, reach) / loss_range
    plain = xp.dot(abs(point.slope), sizes) <= GROWTH * eps**0.5 * loss_range
    blurred = (outcome.cause == Cause.PRECISION.value) | (outcome.cause == Cause.NOISE.value)
    drowned = (blurred & (stiffness > GROWTH)) | ((stiffness > _SAFE_STIFFNESS) & ~plain)
    drowned &= ended & feasible & ~xp.some(far) & (not has_tol)
    unbounded = xp.some(far) & ended & feasible & ~plain & (not has_tol)
    unbounded |= ran_off & xp.every(eps**0.5 * abs(errors) <= tolerance)

    progress = ~strayed & ~drowned & ((error < _PROGRESS * now.error) | feasible)
    setbacks = now.setbacks + ~progress
    exhausted = ~(setbacks * math.log(GROWTH) <= 2 * xp.log(scales.distance / eps))
    # The loop's verdict stands at a feasible point, or if new multipliers could not change it.
    cut_short = setting.is_cut_short(now.tally) & (outcome.status != Status.CONVERGED.value)
    hopeless = ~point.finite | (outcome.cause == Cause.GRADIENT.value)
    stands = ended & ((feasible & ~drowned & ~unbounded) | cut_short | hopeless)
    infeasible = doubtful & (ended | exhausted)
    status = xp.where(infeasible | unbounded | exhausted, Status.STALLED.value, OPEN)
    status = xp.where(stands, outcome.status, status)
    cause = xp.where(unbounded | ran_off, Cause.RUN_OFF.value, Cause.PRECISION.value)
    cause = xp.where(stands, outcome.cause, xp.where(infeasible, Cause.INFEASIBLE.value, cause))

    new = now._replace(
        position=position,
        weights=now.weights * xp.where(progress, 1.0, xp.where(drowned, 1 / GROWTH, GROWTH)),
        anchor=xp.select(as_feasible, position, now.anchor),
        error=error,
        count=now.count + 1,
        setbacks=setbacks,
        doubtful=doubtful,
        report=report(setting, point),
        violated=violated,
        status=status,
        cause=cause,
        concerned=xp.select(stands, outcome.concerned, far | ~xp.some(far)),
        tol=xp.where((status == Status.CONVERGED.value) | has_tol, outcome.tol, 0),
    )

    def retreat(new: Rounds) -> Rounds:
        stronger = GROWTH**2 * now.anchor_weights
        fresh = start(setting, scales, now.anchor, now.tally)
        return fresh._replace(
            weights=stronger, anchor_weights=stronger, count=new.count, setbacks=setbacks
        )

    return xp.when(strayed & (status == OPEN), retreat, new)
