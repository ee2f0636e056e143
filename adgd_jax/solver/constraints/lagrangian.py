"""The method of multipliers (Birgin and Martínez, 2014), with the core for its subproblems."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.solver.constraints import rounds, sqp
from adgd_jax.solver.constraints import scales as scaling
from adgd_jax.solver.constraints.functions import LARGEST_DENSE, Matrices, Penalty
from adgd_jax.solver.constraints.rounds import Rounds
from adgd_jax.solver.constraints.scales import Scales
from adgd_jax.solver.constraints.setting import Position, Setting, Tally
from adgd_jax.solver.loop import core
from adgd_jax.solver.loop.iterate import Evaluation
from adgd_jax.solver.loop.state import OPEN, Outcome, Run, Task
from adgd_jax.solver.stopping.watch import PATIENCE

# SQP has a turn before so many of the first rounds.
_MOST_TURNS = 4
# An error in y moves c by that error over ρ. So once SQP has arrived, the penalties are made this
# many times stiffer than the loss, and the stop's own steps keep the point feasible.
_FINAL_STIFFNESS = 100.0
# A subproblem is left when its gradient is down to the first share, and its next step promises no
# more than the second share of what new multipliers would gain. Neither has a unit.
_REDUCTION, _INEXACTNESS = 0.1, 0.01
# Jitted, the core is traced and batched once, however often the loops around it are.
_JITTED = jax.jit(core.tell), jax.jit(core.ask)


@np.errstate(all="ignore")
def solve(setting: Setting, multipliers: Vec) -> Rounds:
    """The state at the end of a solve that starts from these multipliers."""
    problem, functions, limits = setting[:3]
    xp, terms, tally = namespace(multipliers), problem.terms, setting.start_tally()
    x = setting.clip(problem.x0)
    if isinstance(functions, Matrices):
        start = Position(x, functions.sample(x), multipliers, abs(x))
        no = xp.asarray(False)
        tally = setting.counted(tally, sqp.report(setting, start), no, no, start.sample.loss)
    else:
        sample = functions.evaluate(x, Penalty(limits, multipliers, multipliers * 0 + 1)).extra
        start = Position(x, sample, multipliers, abs(x))
    scales = scaling.measure(setting, start)
    has_sqp = len(x) + len(multipliers) <= LARGEST_DENSE and (terms is None or terms.l1 is None)

    def one_round(old: Rounds) -> Rounds:
        now, arrived = _accelerate(setting, scales, old) if has_sqp else (old, xp.asarray(False))
        now, outcome, ended = _subproblem(setting, scales, now, arrived)
        return xp.like(rounds.judge(setting, scales, now, outcome, ended), old)

    first = xp.batched_with(rounds.start(setting, scales, start, tally), (problem, limits))
    return xp.while_loop(lambda now: now.status == OPEN, one_round, first)


def _accelerate(setting: Setting, scales: Scales, now: Rounds) -> tuple[Rounds, Scalar]:
    """The state after SQP has had its turn, and whether that seems to have found a KKT point."""
    xp, start = namespace(scales.params), now.position
    wanted = (now.count < _MOST_TURNS) & ~now.doubtful
    end = sqp.search(setting, scales, start, now.tally, wanted)
    x, sample, y, _ = end.position

    compliance = xp.times(sample.jacobian**2, 1 / xp.dense.diagonal(end.hessian))
    reach = setting.functions.reach(x, sample, scales.sizes(end.position))
    weights = _FINAL_STIFFNESS * xp.maximum(1 / compliance, abs(y) / reach)
    # A slack constraint keeps its penalty. If SQP has not really arrived, a stiff one is a wall.
    binds = (y != 0) | (setting.limits.gap(sample.values) <= setting.tolerance(end.position))
    weights = xp.where(binds & (weights > 0) & xp.isfinite(weights), weights, now.weights)

    trusted = end.arrived | setting.is_cut_short(end.tally)
    position = xp.select(trusted, end.position, end.anchor._replace(multipliers=start.multipliers))
    is_anchor = scaling.is_no_less_feasible(setting, scales, position, now.anchor)
    now = now._replace(
        position=position,
        anchor=xp.select(is_anchor, position._replace(multipliers=start.multipliers), now.anchor),
        weights=xp.select(end.arrived, weights, now.weights),
        tally=end.tally,
    )
    return now, end.arrived


class _Inner(NamedTuple):
    """The core's run, the counts, the gradient to reach, and whether new multipliers are due."""

    run: Run
    tally: Tally
    target: Scalar
    due: Scalar


def _subproblem(
    setting: Setting, scales: Scales, now: Rounds, arrived: Scalar
) -> tuple[Rounds, Outcome, Scalar]:
    """Runs the core on the augmented Lagrangian, with the memory of the earlier rounds.

    It gives the state with the new memory and counts, the outcome, and whether the core has ended.
    """
    x, sample, y, extent = now.position
    xp, functions, method = namespace(x), setting.functions, setting.method
    penalty, tolerance = Penalty(setting.limits, y, now.weights), setting.tolerance(now.position)
    steps_left, sizes = setting.problem.max_steps - now.tally.steps, scales.sizes(now.position)
    problem = dataclasses.replace(setting.problem, x0=x, max_steps=steps_left, history_size=0)
    tell, ask = (core.tell, core.ask) if xp.dense is np else _JITTED

    def with_path(run: Run) -> Run:
        """The stop must know how large the entries have been, and if SQP has arrived start now."""
        assert run.stop is not None
        error = xp.where(arrived, 0, run.stop.path.error)
        path = run.stop.path._replace(extent=extent, error=error, gained=now.tally.steps > 0)
        return run._replace(stop=run.stop._replace(path=path))

    def turn(old: _Inner) -> _Inner:
        run, task = old.run, old.run.task
        is_new, stepped = task != Task.START, task == Task.STEP
        run = tell(problem, run, functions.augmented(run.asked, penalty, sample, is_new))
        if run.stop is not None:
            run = xp.when(~is_new, with_path, run)
        point, evals = run.point, is_new | (not isinstance(functions, Matrices))
        report, step_size = rounds.report(setting, point), method.step_size(run.method)
        tally = setting.counted(old.tally, report, evals, stepped, step_size)
        run = ask(problem, core.stop(run, tally.stopped))

        errors, slope = penalty.at(point.extra.values)[2], xp.norm(point.slope * sizes)
        target = xp.where(is_new, old.target, _REDUCTION * slope)
        promised = xp.dot(point.slope, point.params - run.asked)
        due = (slope <= target) & (promised <= _INEXACTNESS * xp.dot(now.weights * errors, errors))
        due |= rounds.has_escaped(scales, errors, tolerance)
        due &= stepped & (run.task == Task.STEP) & xp.some(point.params != old.run.point.params)
        due &= xp.some(abs(errors) > tolerance)
        # If SQP had not arrived after all, it does better than the core under such stiff penalties.
        due |= arrived & (run.task == Task.STEP) & (run.steps >= PATIENCE)
        return _Inner(run, tally, target, due & ~now.doubtful)

    errors = sample.errors and sample.errors[0]
    run = core.start(problem, Evaluation(sample.loss, x, grad_error=errors, extra=sample))
    run = run._replace(method=method.moved(now.method))
    start = _Inner(run, now.tally, xp.zeros_like(sample.loss), xp.asarray(False))
    start = xp.batched_with(start, ())
    end = xp.while_loop(lambda inner: (inner.run.task != Task.DONE) & ~inner.due, turn, start)
    now = now._replace(method=end.run.method, tally=end.tally)
    return now, core.finish(problem, end.run), ~end.due
