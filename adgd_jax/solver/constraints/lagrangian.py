"""The method of multipliers (Birgin and Martínez, 2014), with the loop for its subproblems."""

import dataclasses
import functools
from typing import NamedTuple

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.methods.osgm_lbfgs._halves import Halves
from adgd_jax.solver.constraints import rounds, sqp
from adgd_jax.solver.constraints import scales as scaling
from adgd_jax.solver.constraints.penalty import Penalty
from adgd_jax.solver.constraints.rounds import Rounds
from adgd_jax.solver.constraints.scales import Scales
from adgd_jax.solver.constraints.setting import Position, Setting
from adgd_jax.solver.loop import descend
from adgd_jax.solver.loop import rounds as loop
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.loop.drivers import Direct
from adgd_jax.solver.loop.iterate import describe
from adgd_jax.solver.loop.state import OPEN, Oracle, Outcome, Run
from adgd_jax.solver.loop.surface import Surface
from adgd_jax.solver.loop.watch import PATIENCE
from adgd_jax.solver.result import Status

# SQP runs before each of the first so many rounds.
_ROUNDS_WITH_SQP = 4
# An error in y moves c by that error over ρ. So once SQP has converged, the penalties get this many
# times the curvature of the loss, and Newton's steps keep the point feasible.
_FINAL_STIFFNESS = 100.0
# A subproblem is left early when its gradient is down to the first share, and its next step
# predicts a decrease of at most the second share of what new multipliers would gain.
_REDUCTION, _INEXACTNESS = 0.1, 0.01
# The most steps that L-BFGS takes in a large subproblem after the values have stopped falling.
_LONGEST_WAIT = 500


class Duals(NamedTuple):
    """The ``method`` of the outcome. Each field has an entry for each constraint.

    Attributes:
        multipliers: y; zeros if the constraints cannot be met.
        weights: The last penalty parameters.
        values: c.
        violated: Whether it is violated by more than its tolerance.
    """

    multipliers: Vec
    weights: Vec
    values: Vec
    violated: Vec


def solve(driver: Direct, first: Penalty) -> Outcome:
    """A `Problem.outer_loop`, which starts from the multipliers of ``first``."""
    setting, xp = Setting(driver, first.limits), namespace(first.multipliers)
    (start, run), terms = _begin(setting, first), setting.problem.terms
    scales = scaling.measure(setting, start)
    has_sqp = setting.is_small and (terms is None or terms.l1 is None)

    def one_round(old: Rounds) -> Rounds:
        now, converged = _run_sqp(setting, scales, old) if has_sqp else (old, xp.asarray(False))
        now, outcome, ended = _subproblem(setting, scales, now, converged)
        return xp.like(rounds.judge(setting, scales, now, outcome, ended), old)

    weights = scales.loss / len(start.params) / scales.rows / scales.rows
    now = xp.batched_with(rounds.start(setting, start, weights, run), (setting.problem, first))
    end = xp.while_loop(lambda now: now.run.status == OPEN, one_round, now)

    run, (x, sample, y, *_) = end.run, end.position
    y = xp.where(run.cause == Cause.INFEASIBLE.value, 0, y)
    duals, counts = Duals(y, end.weights, sample.values, end.violated), run.value_evals
    verdict = run.status, run.cause, run.concerned, run.tol
    return Outcome(run.point, x, *verdict, duals, run.steps, counts, counts, run.history)


def _begin(setting: Setting, first: Penalty) -> tuple[Position, Run]:
    """The start, and the user's run. A start that is not finite on a bound moves inside."""
    (problem, oracle), y = setting.driver.surface, first.multipliers
    xp, x, terms = namespace(y), setting.clip(problem.x0), problem.terms
    evaluation, is_moved = oracle.evaluate(first, x), xp.asarray(False)
    if terms is not None:
        inside = loop.inside(terms, x)
        is_moved = ~describe(x, evaluation, terms).finite & xp.some(inside != x)
        x, evaluation = xp.branch(
            is_moved, lambda _: (inside, oracle.evaluate(first, inside)), (x, evaluation)
        )
    start = setting.position(x, evaluation.extra, y, abs(x))
    point = sqp.iterate(setting, start) if setting.is_small else describe(x, evaluation, terms)
    run = loop.start(setting.driver.surface, evaluation, None)._replace(watch=None)
    return start, setting.record(run, point, run.steps + 1 + is_moved)


def _run_sqp(setting: Setting, scales: Scales, now: Rounds) -> tuple[Rounds, Scalar]:
    """The state after SQP, and whether that seems to have found a KKT point."""
    xp, start = namespace(scales.params), now.position
    is_due = (now.count < _ROUNDS_WITH_SQP) & ~now.seems_infeasible
    end = sqp.search(setting, scales, start, now.run, is_due)
    (x, sample, y, *_), sizes = end.position, scales.sizes(end.position)

    # Constraints that depend on each other can get huge multipliers that cancel.
    sensitivity = setting.sensitivity(x, sample, sizes)
    loss_range = scales.loss + scaling.loss_change(setting, end.position, sizes)
    converged = end.converged & (xp.epsilon(x) ** 0.5 * xp.dot(abs(y), sensitivity) <= loss_range)
    # The curvature of the loss across each constraint, by the diagonal of SQP's Hessian.
    curvatures = 1 / xp.times(sample.jacobian**2, 1 / xp.dense.diagonal(end.hessian))
    weights = _FINAL_STIFFNESS * xp.maximum(curvatures, abs(y) / sensitivity)
    # An inactive constraint keeps its penalty: a stiff one would block the way if SQP was wrong.
    active = (y != 0) | (setting.limits.gap(sample.values) <= setting.tolerance(end.position))
    is_usable = converged & active & (weights > 0) & xp.isfinite(weights)

    old_multipliers, is_kept = start.multipliers, converged | setting.is_cut_short(end.run)
    position = xp.select(is_kept, end.position, end.fallback._replace(multipliers=old_multipliers))
    as_feasible = scaling.is_no_less_feasible(setting, scales, position, now.fallback)
    fallback = xp.select(as_feasible, position._replace(multipliers=old_multipliers), now.fallback)
    weights = xp.where(is_usable, weights, now.weights)
    now = now._replace(position=position, fallback=fallback, weights=weights, run=end.run)
    return now, converged


class _Subproblem(NamedTuple):
    """The subproblem's own run, the user's, and whether to leave early for new multipliers."""

    inner: Run
    outer: Run
    leaves: Scalar


def _subproblem(
    setting: Setting, scales: Scales, now: Rounds, sqp_converged: Scalar
) -> tuple[Rounds, Outcome, Scalar]:
    """Minimises the augmented Lagrangian, with the L-BFGS memory of the earlier rounds.

    It gives the state with the new memory and counts, the outcome, and whether the run has ended.
    """
    (x, sample, y, extent, _), (problem, oracle) = now.position, setting.driver.surface
    xp, method, penalty = namespace(x), problem.method, Penalty(setting.limits, y, now.weights)
    assert isinstance(method, Halves)
    tolerance, sizes = setting.tolerance(now.position), scales.sizes(now.position)
    problem, steps = dataclasses.replace(problem, x0=x, history_size=0), now.run.steps
    surface = Surface(problem, Oracle(*(f and functools.partial(f, penalty) for f in oracle[:2])))

    is_known = sample.jacobian is not None
    first = penalty.evaluation(sample) if is_known else surface.oracle.evaluate(x)
    run = loop.start(surface, first, method.moved(now.method))
    run = loop.at(run, describe(x, first, problem.terms)).counted(int(not is_known))
    assert run.watch is not None
    # The finish must know how large the entries have been, and after SQP it starts at once.
    watch = run.watch._replace(error=xp.where(sqp_converged, 0, run.watch.error))
    run = run._replace(watch=watch, path=run.path._replace(extent=extent))
    # Conjugate gradients cannot see a constraint that is about to become active, but L-BFGS learns
    # it. So before they get a turn, it has steps in proportion to those that the solve has needed.
    wait = 0 if problem.is_dense else xp.minimum(steps // 2, _LONGEST_WAIT)
    evals = now.run.value_evals + run.value_evals
    run = run._replace(steps=steps, wait_until=steps + wait, value_evals=evals)
    target = _REDUCTION * xp.norm(run.point.slope * sizes)

    def recorded(old: _Subproblem, inner: Run, step_size: Scalar = None) -> _Subproblem:
        evals = inner.value_evals - old.outer.value_evals
        outer = setting.record(old.outer, inner.point, evals, step_size)
        status = xp.where(outer.status == Status.STOPPED.value, outer.status, inner.status)
        return _Subproblem(inner._replace(status=status), outer, old.leaves)

    def step(old: _Subproblem) -> _Subproblem:
        run = descend.step(surface, old.inner)
        new, point = recorded(old, run, method.step_size(run.method)), run.point
        errors = penalty.at(point.extra.values)[2]
        predicted = xp.dot(point.slope, method.precondition(run.method, point.slope))
        leaves = xp.norm(point.slope * sizes) <= target
        leaves &= predicted <= _INEXACTNESS * xp.dot(now.weights * errors, errors)
        leaves |= rounds.has_diverged(scales, errors, tolerance)
        leaves &= xp.some(point.params != old.inner.point.params) & xp.some(abs(errors) > tolerance)
        # If SQP had not converged after all, it does better than L-BFGS under such stiff penalties.
        leaves |= sqp_converged & (run.steps >= steps + PATIENCE)
        leaves &= ~now.seems_infeasible & descend.goes_on(surface, new.inner)
        return new._replace(leaves=leaves)

    def one_round(at: _Subproblem) -> _Subproblem:
        at = at._replace(inner=loop.arrive(surface, at.inner))
        at = xp.while_loop(lambda at: descend.goes_on(surface, at.inner) & ~at.leaves, step, at)
        return recorded(at, loop.conclude(Direct(surface), at.inner))

    start = xp.batched_with(recorded(_Subproblem(run, now.run, xp.asarray(False)), run), ())
    end = xp.while_loop(lambda at: (at.inner.status == OPEN) & ~at.leaves, one_round, start)
    now = now._replace(method=end.inner.method, run=end.outer)
    return now, loop.outcome(surface, end.inner), ~end.leaves
