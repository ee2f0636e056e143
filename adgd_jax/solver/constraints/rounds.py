"""What follows from a subproblem: a verdict, or the multipliers and penalties of the next."""

import math
from typing import Any, NamedTuple

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.solver.constraints import scales as scaling
from adgd_jax.solver.constraints.penalty import Penalty
from adgd_jax.solver.constraints.scales import Scales
from adgd_jax.solver.constraints.setting import Position, Setting
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.loop.state import OPEN, Outcome, Run
from adgd_jax.solver.result import Status

# The penalties grow by this factor, unless a round has cut the error to the share that follows.
# Both are ALGENCAN's.
_GROWTH, _PROGRESS = 10.0, 0.5
# Penalties that already dominate the curvature of the loss grow only if more than this is left.
_SLOW_PROGRESS = 0.9
# Where the constraints can be met, that growth divides the error by √10 at least. A round that
# leaves more than this share of it is stuck.
_STUCK = 0.7
# Penalties with this many times the curvature of the loss may hide its slope in their rounding.
_SAFE_STIFFNESS = 1e4


class Rounds(NamedTuple):
    """The state between two subproblems.

    Attributes:
        position: The point, with the next multipliers.
        weights: The penalty parameters ρ.
        method: The state of the subproblems' method.
        fallback: The latest point that was about as feasible as any before.
        fallback_weights: The penalties at the last restart from such a point.
        error: The norm of the scaled errors of `Penalty.at`.
        count: The rounds so far.
        setbacks: Those that made too little progress.
        seems_infeasible: If so, the next subproblem is solved in full, to confirm it.
        violated: Which constraints the point does not meet.
        run: The solve as the user sees it, with its counts, history and status.
    """

    position: Position
    weights: Vec
    method: Any
    fallback: Position
    fallback_weights: Vec
    error: Scalar
    count: Scalar
    setbacks: Scalar
    seems_infeasible: Scalar
    violated: Vec
    run: Run


def start(setting: Setting, position: Position, weights: Vec, run: Run) -> Rounds:
    """The state before the first round, or after a restart."""
    xp, method = namespace(weights), setting.problem.method
    assert method is not None
    zero, error = xp.asarray(0, "int32"), xp.asarray(math.inf, weights.dtype)
    state = method.init(position.params, None)
    return Rounds(
        position, weights, state, position, weights, error, zero, zero, zero > 0, weights < 0, run
    )


def has_diverged(scales: Scales, errors: Vec, tolerance: Vec) -> Scalar:
    """Whether a constraint is 1/√ε times further from its limit than any was at the start."""
    xp = namespace(errors)
    least = xp.maximum(scales.distance * scales.rows, tolerance)
    return xp.some(xp.epsilon(errors) ** 0.5 * abs(errors) > least)


def judge(setting: Setting, scales: Scales, now: Rounds, outcome: Outcome, ended: Scalar) -> Rounds:
    """The state after a subproblem, which the loop has ``ended`` or which was left before that."""
    point, limits, has_tol = outcome.point, setting.limits, setting.problem.tol is not None
    x, sample, xp = point.params, point.extra, namespace(point.params)
    _, y, errors = Penalty(limits, now.position.multipliers, now.weights).at(sample.values)
    position = setting.position(x, sample, y, now.position.extent)
    tolerance, eps, sizes = setting.tolerance(position), xp.epsilon(x), scales.sizes(position)
    error = xp.norm(errors / scales.rows)
    # An error near the tolerance is noise if a whole round cannot reduce it, or if the Hessian is
    # too large to do better. But not while the multipliers drift, as under too weak a penalty.
    new_y, old_y = (z * position.magnitudes for z in (y, now.position.multipliers))
    drifts = (xp.norm(new_y - old_y) > eps**0.25 * xp.norm(old_y)) & (xp.dot(new_y, old_y) > 0)
    is_noise = ended & ~drifts & ((error > _PROGRESS * now.error) | (not setting.problem.is_dense))
    allowed = tolerance if has_tol else eps ** xp.where(is_noise, -0.125, 0.125) * tolerance
    feasible = xp.every(abs(errors) <= allowed)
    violated = ~feasible & (abs(limits.excess(sample.values)) > tolerance)
    loss_change = scaling.loss_change(setting, position, sizes)

    # Farkas's lemma: where ∇f + Jᵀy = 0, any z that meets the linearised constraints has
    # ⟨∇f, z − x⟩ ≥ ⟨y, errors⟩. So this shows that none lies within 1/√ε times the first distance.
    out_of_reach = eps**0.5 * xp.dot(y, errors) > scales.distance * loss_change
    # A constraint whose gradient has vanished cannot pull the point back, whatever its penalty.
    out_of_reach |= xp.some(violated & (setting.sensitivity(x, sample, sizes) == 0))
    stuck = xp.some(violated) & (error > _STUCK * now.error) & out_of_reach
    is_huge = eps**0.5 * abs(x) > scales.distance * scales.params

    # Too stiff a penalty hides the loss in its rounding, unless the gradient is clearly small.
    loss_range, magnitudes = scales.loss + loss_change, position.magnitudes
    stiffness = xp.dot(xp.where(y == 0, 0, now.weights) * magnitudes, magnitudes) / loss_range
    # The curvature of the loss loses half of its digits where this is 1. If the penalties have
    # grown to near that, a flat direction or a wrong gradient is their artefact.
    dominance = eps**0.5 * stiffness
    is_artefact = (outcome.cause == Cause.FLAT.value) | (outcome.cause == Cause.GRADIENT.value)
    is_artefact &= (now.setbacks > 0) & (_GROWTH * dominance > 1)
    found = xp.where(is_artefact, Cause.NONE.value, outcome.cause)
    stationary = xp.dot(abs(point.slope), sizes) <= _GROWTH * eps**0.5 * loss_range
    stalled = outcome.status == Status.STALLED.value
    too_stiff = (stalled & (stiffness > _GROWTH)) | ((stiffness > _SAFE_STIFFNESS) & ~stationary)
    too_stiff &= ended & feasible & ~xp.some(is_huge) & (not has_tol)
    diverged = has_diverged(scales, errors, tolerance)
    diverged |= ended & ~too_stiff & (outcome.cause == Cause.RUN_OFF.value)
    # Too weak a penalty lets the loss fall without limit, or into an infeasible local minimum.
    as_feasible = ~diverged & scaling.is_no_less_feasible(setting, scales, position, now.fallback)
    too_weak, seems_infeasible = diverged | (stuck & ~as_feasible), stuck & as_feasible
    unbounded = xp.some(is_huge) & ended & feasible & ~stationary & (not has_tol)
    unbounded |= diverged & xp.every(eps**0.5 * abs(errors) <= tolerance)

    has_shrunk = error < xp.where(dominance > 1, _SLOW_PROGRESS, _PROGRESS) * now.error
    progress = ~too_weak & ~too_stiff & (has_shrunk | feasible)
    setbacks = now.setbacks + ~progress
    exhausted = ~(setbacks * math.log(_GROWTH) <= 2 * xp.log(scales.distance / eps))
    # The loop's verdict is final at a feasible point, or if new multipliers could not change it.
    cut_short = setting.is_cut_short(now.run) & (outcome.status != Status.CONVERGED.value)
    is_broken = ~point.finite | (found == Cause.GRADIENT.value)
    is_final = ended & ((feasible & ~too_stiff & ~unbounded) | cut_short | is_broken)
    infeasible = seems_infeasible & (ended | exhausted)
    status = xp.where(infeasible | unbounded | exhausted, Status.STALLED.value, OPEN)
    status = xp.where(is_final, outcome.status, status)
    cause = xp.where(unbounded | diverged, Cause.RUN_OFF.value, Cause.PRECISION.value)
    cause = xp.where(is_final, found, xp.where(infeasible, Cause.INFEASIBLE.value, cause))
    run = setting.record(now.run, point, 0)._replace(
        status=status,
        cause=cause,
        concerned=xp.select(is_final, outcome.concerned, is_huge | ~xp.some(is_huge)),
        tol=xp.where((status == Status.CONVERGED.value) | has_tol, outcome.tol, 0),
    )

    def restart(_: Rounds) -> Rounds:
        return start(setting, now.fallback, _GROWTH**2 * now.fallback_weights, run)

    new = now._replace(
        position=position,
        weights=now.weights * xp.where(progress, 1.0, xp.where(too_stiff, 1 / _GROWTH, _GROWTH)),
        fallback=xp.select(as_feasible, position, now.fallback),
        error=error,
        seems_infeasible=seems_infeasible,
        violated=violated,
        run=run,
    )
    new = xp.when(too_weak & (status == OPEN), restart, new)
    return new._replace(count=now.count + 1, setbacks=setbacks)
