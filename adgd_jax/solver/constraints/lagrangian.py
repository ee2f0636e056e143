"""The method of multipliers (Birgin and Martínez, 2014), with the loop for its subproblems."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.solver.constraints import rounds, sqp
from adgd_jax.solver.constraints import scales as scaling
from adgd_jax.solver.constraints.functions import LARGEST_DENSE, Matrices, Penalty, Products, Sample
from adgd_jax.solver.constraints.rounds import Rounds
from adgd_jax.solver.constraints.scales import Scales
from adgd_jax.solver.constraints.setting import Position, Setting, Tally
from adgd_jax.solver.loop import descend
from adgd_jax.solver.loop import rounds as loop
from adgd_jax.solver.loop.drivers import Direct
from adgd_jax.solver.loop.iterate import Evaluation, describe
from adgd_jax.solver.loop.state import OPEN, Oracle, Outcome, Run
from adgd_jax.solver.loop.surface import Surface
from adgd_jax.solver.loop.watch import PATIENCE
from adgd_jax.solver.result import Status

# SQP has a turn before so many of the first rounds.
_MOST_TURNS = 4
# An error in y moves c by that error over ρ. So once SQP has arrived, the penalties are made this
# many times stiffer than the loss, and Newton's steps keep the point feasible.
_FINAL_STIFFNESS = 100.0
# A subproblem is left when its gradient is down to the first share, and its next step promises no
# more than the second share of what new multipliers would gain. Neither has a unit.
_REDUCTION, _INEXACTNESS = 0.1, 0.01


@np.errstate(all="ignore")
def solve(setting: Setting, multipliers: Vec) -> Rounds:
    """The state at the end of a solve that starts from these multipliers."""
    problem, functions, limits = setting[:3]
    xp, terms, tally = namespace(multipliers), problem.terms, setting.start_tally()
    x, sample, is_moved = _finite_start(setting, multipliers)
    start, tally = (
        Position(x, sample, multipliers, abs(x)),
        tally._replace(evals=tally.evals + is_moved),
    )
    if isinstance(functions, Matrices):
        no = xp.asarray(False)
        tally = setting.counted(tally, sqp.report(setting, start), no, no, start.sample.loss)
    scales = scaling.measure(setting, start)
    has_sqp = len(x) + len(multipliers) <= LARGEST_DENSE and (terms is None or terms.l1 is None)

    def one_round(old: Rounds) -> Rounds:
        now, arrived = _accelerate(setting, scales, old) if has_sqp else (old, xp.asarray(False))
        now, outcome, ended = _subproblem(setting, scales, now, arrived)
        return xp.like(rounds.judge(setting, scales, now, outcome, ended), old)

    first = xp.batched_with(rounds.start(setting, scales, start, tally), (problem, limits))
    return xp.while_loop(lambda now: now.status == OPEN, one_round, first)


def _finite_start(setting: Setting, y: Vec) -> tuple[Vec, Sample, Scalar]:
    """The start, its sample, and whether it was not finite on a bound and so has moved inside."""
    xp, terms, x = namespace(y), setting.problem.terms, setting.clip(setting.problem.x0)

    def at(x: Vec) -> tuple[Vec, Evaluation]:
        return x, setting.functions.augmented(Penalty(setting.limits, y, y * 0 + 1), x)

    (x, first), is_moved = at(x), xp.asarray(False)
    if terms is not None:
        inside = loop.inside(terms, x)
        is_moved = ~describe(x, first, terms).finite & xp.some(inside != x)
        x, first = xp.branch(is_moved, lambda _: at(inside), (x, first))
    return x, first.extra, is_moved


def _accelerate(setting: Setting, scales: Scales, now: Rounds) -> tuple[Rounds, Scalar]:
    """The state after SQP has had its turn, and whether that seems to have found a KKT point."""
    xp, start = namespace(scales.params), now.position
    wanted = (now.count < _MOST_TURNS) & ~now.doubtful
    end = sqp.search(setting, scales, start, now.tally, wanted)
    (x, sample, y, _), sizes = end.position, scales.sizes(end.position)

    # Constraints that depend on each other can get huge multipliers that cancel.
    forces = xp.dot(xp.times(abs(sample.jacobian).T, abs(y)), sizes)
    arrived = end.arrived & (
        forces * xp.epsilon(x) ** 0.5 <= scales.loss + xp.dot(abs(sample.grad), sizes)
    )
    compliance = xp.times(sample.jacobian**2, 1 / xp.dense.diagonal(end.hessian))
    reach = setting.functions.reach(x, sample, sizes)
    weights = _FINAL_STIFFNESS * xp.maximum(1 / compliance, abs(y) / reach)
    # A slack constraint keeps its penalty. If SQP has not really arrived, a stiff one is a wall.
    binds = (y != 0) | (setting.limits.gap(sample.values) <= setting.tolerance(end.position))
    weights = xp.where(binds & (weights > 0) & xp.isfinite(weights), weights, now.weights)

    trusted = arrived | setting.is_cut_short(end.tally)
    position = xp.select(trusted, end.position, end.anchor._replace(multipliers=start.multipliers))
    is_anchor = scaling.is_no_less_feasible(setting, scales, position, now.anchor)
    now = now._replace(
        position=position,
        anchor=xp.select(is_anchor, position._replace(multipliers=start.multipliers), now.anchor),
        weights=xp.select(arrived, weights, now.weights),
        tally=end.tally,
    )
    return now, arrived


class _Inner(NamedTuple):
    """The loop's run, the counts, and whether new multipliers are due."""

    run: Run
    tally: Tally
    due: Scalar


def _subproblem(
    setting: Setting, scales: Scales, now: Rounds, arrived: Scalar
) -> tuple[Rounds, Outcome, Scalar]:
    """Minimises the augmented Lagrangian, with the memory of the earlier rounds.

    It gives the state with the new memory and counts, the outcome, and whether the run has ended.
    """
    x, sample, y, extent = now.position
    xp, functions, method = namespace(x), setting.functions, setting.method
    penalty, tolerance = Penalty(setting.limits, y, now.weights), setting.tolerance(now.position)
    steps_left, sizes = setting.problem.max_steps - now.tally.steps, scales.sizes(now.position)
    problem = dataclasses.replace(setting.problem, x0=x, max_steps=steps_left, history_size=0)
    curvature = setting.curvature and functools.partial(setting.curvature, penalty)
    surface = Surface(problem, Oracle(functools.partial(functions.augmented, penalty), curvature))

    first = functions.known(penalty, x, sample)
    run = loop.start(surface, first, method.moved(now.method))
    run = loop.at(run, describe(x, first, problem.terms)).counted(
        int(isinstance(functions, Products))
    )
    assert run.watch is not None
    # The finish must know how large the entries have been, and if SQP has arrived start at once.
    watch = run.watch._replace(error=xp.where(arrived, 0, run.watch.error))
    run = run._replace(watch=watch, path=run.path._replace(extent=extent))
    target = _REDUCTION * xp.norm(run.point.slope * sizes)

    def counted(inner: _Inner, run: Run, stepped: Scalar) -> _Inner:
        evals = now.tally.evals + run.value_evals - inner.tally.evals
        report, step_size = rounds.report(setting, run.point), method.step_size(run.method)
        tally = setting.counted(inner.tally, report, evals, stepped, step_size)
        status = xp.where(tally.stopped, Status.STOPPED.value, run.status)
        return _Inner(run._replace(status=status), tally, inner.due)

    def step(old: _Inner) -> _Inner:
        inner = counted(old, descend.step(surface, old.run), xp.asarray(True))
        run, point = inner.run, inner.run.point
        errors = penalty.at(point.extra.values)[2]
        promised = xp.dot(point.slope, method.precondition(run.method, point.slope))
        due = xp.norm(point.slope * sizes) <= target
        due &= promised <= _INEXACTNESS * xp.dot(now.weights * errors, errors)
        due |= rounds.has_escaped(scales, errors, tolerance)
        due &= xp.some(point.params != old.run.point.params) & xp.some(abs(errors) > tolerance)
        # If SQP had not arrived after all, it does better than L-BFGS under such stiff penalties.
        due |= arrived & (run.steps >= PATIENCE)
        return inner._replace(due=due & ~now.doubtful & descend.goes_on(surface, run))

    def one_round(inner: _Inner) -> _Inner:
        inner = inner._replace(run=loop.arrive(surface, inner.run))
        inner = xp.while_loop(lambda at: descend.goes_on(surface, at.run) & ~at.due, step, inner)
        return counted(inner, loop.conclude(Direct(surface), inner.run), xp.asarray(False))

    start = counted(_Inner(run, now.tally, xp.asarray(False)), run, xp.asarray(False))
    start = xp.batched_with(start, ())
    end = xp.while_loop(lambda at: (at.run.status == OPEN) & ~at.due, one_round, start)
    now = now._replace(method=end.run.method, tally=end.tally)
    return now, loop.outcome(surface, end.run), ~end.due
