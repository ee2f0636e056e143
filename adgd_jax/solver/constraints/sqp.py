"""Sequential quadratic programming, with a dense BFGS matrix and an L1 merit (Powell, 1978).

Every rule here is covariant: a change of any unit changes the iterates by that unit alone. It gives
up at the first serious trouble, which the augmented Lagrangian then deals with.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.prox import _separable
from adgd_jax.solver.constraints import hessian, quadratic
from adgd_jax.solver.constraints.functions import lagrangian_gradient
from adgd_jax.solver.constraints.scales import Scales, is_no_less_feasible
from adgd_jax.solver.constraints.setting import Position, Report, Setting, Tally

# Armijo's constant, and the range of the factor that shortens a rejected step.
_SUFFICIENT_DECREASE, _LEAST_SHARE, _LARGEST_SHARE = 1e-4, 0.1, 0.5
# The search has failed if no step of this share of the model's own is accepted.
_SHORTEST_STEP = 1e-6
# As in SNOPT, a step is limited: to this many times the largest that each parameter has been.
_STEP_LIMIT = 100.0
# The merit is exact if its weights exceed the multipliers.
_MARGIN = 1.1
# The linearised constraints conflict if a step leaves more than this share of their violation.
_LEFT_SHARE = 0.01
# The step then aims to remove a share of it, which shrinks by this factor, down to this.
_RELAXATION, _LEAST_AIM = 0.25, 0.01
# The merit's noise, in roundings of its terms; and how many steps in a row may show no progress.
_ROUNDINGS, _MOST_IDLE = 8, 4
# An entry that tends to zero counts as this share of its extent, or it would never seem accurate.
_ZERO_SHARE = 0.01

# Jitted, it is traced and batched once, however often the loops around it are.
_solve_jitted = jax.jit(quadratic.solve)


class Search(NamedTuple):
    """The state of the method.

    Attributes:
        position: The iterate, with the multipliers of its quadratic programme.
        anchor: The latest iterate that was about as feasible as any before.
        hessian: B, which estimates the Hessian of the Lagrangian.
        plan: The solution of that programme.
        weights: The merit's weight on each violation.
        aim: The share of the violation that the plan is to remove.
        step_size: The share of the plan's step to try; 0 while there is no plan.
        shortest: The record for ⟨d, Bd⟩, which shows progress where the merit no longer can.
        idle: See `_MOST_IDLE`.
        has_moved: Whether any step was accepted.
        measures: Whether B is to be measured, as the first step found the loss to be quadratic.
        arrived: Whether the iterate seems to be a KKT point.
        failed: Whether the method has given up.
        tally: The counts.
    """

    position: Position
    anchor: Position
    hessian: Vec
    plan: quadratic.Solution
    weights: Vec
    aim: Scalar
    step_size: Scalar
    shortest: Scalar
    idle: Scalar
    has_moved: Scalar
    measures: Scalar
    arrived: Scalar
    failed: Scalar
    tally: Tally


def search(
    setting: Setting, scales: Scales, start: Position, tally: Tally, wanted: Scalar
) -> Search:
    """The state when the method has ended. It takes no step unless it is ``wanted``."""
    x, y = start.params, start.multipliers
    xp, sizes = namespace(x), scales.sizes(start)
    zero, count = xp.zeros_like(start.sample.loss), xp.asarray(0, "int32")
    plan = quadratic.Solution(x, y, xp.dense.concatenate([xp.zeros_like(x), xp.sign(y)]), wanted)
    weights, no = xp.zeros_like(y), count > 0
    guess = hessian.first(start.sample, sizes)
    first = Search(
        start,
        start,
        guess,
        plan,
        weights,
        zero + 1,
        zero,
        zero + math.inf,
        count,
        no,
        no,
        no,
        ~wanted,
        tally,
    )

    def goes_on(now: Search) -> Scalar:
        return ~(now.arrived | now.failed | setting.is_cut_short(now.tally))

    def measure(now: Search) -> Search:
        """On a quadratic, BFGS would take more steps to learn B than it takes probes to measure."""
        found = hessian.measured(setting, now.position, sizes, now.hessian)
        tally = now.tally._replace(evals=now.tally.evals + len(x))
        return now._replace(hessian=found, measures=no, tally=tally)

    def turn(now: Search) -> Search:
        new = xp.branch(now.measures, measure, now) if len(x) <= hessian.MOST_MEASURED else now
        new = xp.when(new.step_size == 0, lambda new: _plan(setting, scales, new), new)
        has_step = goes_on(new) & (new.step_size > 0)
        new = xp.branch(has_step, lambda new: _try(setting, new), new)
        is_anchor = is_no_less_feasible(setting, scales, new.position, new.anchor)
        return xp.like(new._replace(anchor=xp.select(is_anchor, new.position, new.anchor)), now)

    return xp.while_loop(goes_on, turn, xp.batched_with(first, ()))


def _solve_in_float64(programme: quadratic.Programme, sides: Vec) -> quadratic.Solution:
    """NumPy solves in float64 anyway, and within float32's margins many active sets tie."""
    found = quadratic.solve(quadratic.Programme._make(x.astype(float) for x in programme), sides)
    return quadratic.Solution._make([*(x.astype(sides.dtype) for x in found[:3]), found.solved])


def _plan(setting: Setting, scales: Scales, now: Search) -> Search:
    """Solves the quadratic programme, and judges the iterate by its answer."""
    x, sample, y, _ = position = now.position
    xp, limits, terms = namespace(x), setting.limits, setting.problem.terms
    excess = limits.excess(sample.values)
    values = sample.values - (1 - now.aim) * excess
    box = (x - math.inf, x + math.inf) if terms is None else terms[:2]
    lower, upper = (
        xp.dense.concatenate([bound - x, limit - values])
        for bound, limit in zip(box, limits, strict=True)
    )
    programme = quadratic.Programme(now.hessian, sample.grad, sample.jacobian, y, lower, upper)
    plan = (_solve_in_float64 if xp.dense is np else _solve_jitted)(programme, now.plan.sides)

    tolerance, excess = setting.tolerance(position), abs(excess)
    left = abs(limits.excess(values + xp.times(sample.jacobian, plan.step)))
    # The programme errs in proportion to its step, and to the step that the constraints prevent.
    prevented = xp.minimum(abs(sample.grad) / xp.dense.diagonal(now.hessian), position.extent)
    reach = xp.times(abs(sample.jacobian), abs(plan.step) + prevented)
    noise = xp.epsilon(x) ** 0.5 * reach + tolerance
    force = abs(plan.multipliers)
    usable = plan.solved & (
        xp.dot(force, left) <= xp.dot(force, _LEFT_SHARE * now.aim * excess + noise)
    )
    position = position._replace(multipliers=xp.select(usable, plan.multipliers, y))

    if setting.problem.tol is None:
        # From √ε the finish's Newton step gives every digit, if it probes every direction.
        error = xp.epsilon(x) ** 0.5 if setting.problem.is_dense else _tree.rounding(xp.epsilon(x))
        error = error * (abs(x) + _ZERO_SHARE * position.extent)
        is_stationary = xp.every(abs(plan.step) <= error) | (now.idle >= _MOST_IDLE)
    else:
        is_stationary = report(setting, position).residual <= setting.problem.tol
    arrived = usable & is_stationary & xp.every(excess <= tolerance)
    weights = xp.maximum(_MARGIN * force, (now.weights + force) / 2)
    length = xp.largest(abs(plan.step) / xp.maximum(scales.params, position.extent))
    hopeless = ~plan.solved | (_RELAXATION * now.aim < _LEAST_AIM)
    return now._replace(
        position=position,
        plan=xp.select(usable, plan, now.plan),
        weights=xp.select(usable, weights, now.weights),
        aim=xp.where(usable, 1, _RELAXATION * now.aim),
        step_size=xp.where(usable, xp.minimum(_STEP_LIMIT / length, 1), 0),
        arrived=arrived,
        failed=~arrived & ((~usable & hopeless) | (now.idle >= 2 * _MOST_IDLE)),
    )


def _try(setting: Setting, now: Search) -> Search:
    """Evaluates a step of the plan, and takes it if the merit falls."""
    x, here, y, extent = now.position
    xp, limits, terms, t = namespace(x), setting.limits, setting.problem.terms, now.step_size
    trial = x + t * now.plan.step
    if terms is not None:
        sides = now.plan.sides[: len(x)] * (t == 1)
        trial = xp.where(sides == 0, trial, xp.where(sides < 0, terms.lower, terms.upper))
        trial = setting.clip(trial)
    there = setting.sample(trial)

    def violation(values: Vec) -> Scalar:
        return xp.dot(now.weights, abs(limits.excess(values)))

    s, before = trial - x, violation(here.values)
    slope = xp.dot(here.grad, s) + violation(here.values + xp.times(here.jacobian, s)) - before
    change = there.loss - here.loss + violation(there.values) - before
    terms_of_sum = abs(here.grad) + xp.times(abs(here.jacobian).T, now.weights)
    noise = _ROUNDINGS * xp.epsilon(x) * (abs(here.loss) + xp.dot(terms_of_sum, abs(x)))
    finite = xp.isfinite(change) & xp.all_finite(there.grad) & xp.all_finite(there.jacobian.ravel())
    accept = finite & (change <= _SUFFICIENT_DECREASE * slope + noise)

    length = xp.dot(now.plan.step, xp.times(now.hessian, now.plan.step))
    is_record = length < now.shortest / 2

    def moved(now: Search) -> Search:
        return now._replace(
            position=Position(trial, there, y, xp.maximum(extent, abs(trial))),
            hessian=hessian.updated(now.hessian, s, here, there, y),
            measures=~now.has_moved & hessian.is_quadratic(s, here, there),
            step_size=0 * t,
            has_moved=accept,
            idle=xp.where((change < -noise) | is_record, 0, now.idle + 1),
            shortest=xp.where(is_record, length, now.shortest),
        )

    share = xp.where(finite & (slope < 0), slope / (2 * (slope - change)), _LEAST_SHARE)
    shorter = t * xp.clip(share, _LEAST_SHARE, _LARGEST_SHARE)
    failed = ~accept & (shorter < _SHORTEST_STEP)
    now = xp.when(accept, moved, now._replace(step_size=shorter, failed=failed))
    yes = xp.asarray(True)
    return now._replace(
        tally=setting.counted(now.tally, report(setting, now.position), yes, yes, t)
    )


def report(setting: Setting, position: Position) -> Report:
    """The report on a position whose sample has its derivatives."""
    x, sample, y, _ = position
    slope, terms = lagrangian_gradient(sample, y), setting.problem.terms
    slope = slope if terms is None else _separable.face(terms, x, slope).residual
    return Report(x, sample.loss, namespace(x).norm(slope))
