"""Sequential quadratic programming, with a dense BFGS matrix and an L1 merit (Powell, 1978).

No rule here depends on the units. It gives up at the first serious trouble, which the augmented
Lagrangian then deals with.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.solver.constraints import hessian, quadratic
from adgd_jax.solver.constraints.quadratic import Programme, Solution
from adgd_jax.solver.constraints.scales import Scales, is_no_less_feasible
from adgd_jax.solver.constraints.setting import Position, Setting
from adgd_jax.solver.loop.iterate import Evaluation, Iterate, describe
from adgd_jax.solver.loop.state import Run

# Armijo's constant, and the range of the factor that shortens a rejected step.
_SUFFICIENT_DECREASE, _LEAST_SHARE, _LARGEST_SHARE = 1e-4, 0.1, 0.5
# The line search has failed if it accepts no step size above this.
_SHORTEST_STEP = 1e-6
# As in SNOPT, a step is limited: to this many times the largest that each parameter has been.
_STEP_LIMIT = 100.0
# The merit is exact if its weights exceed the multipliers.
_MARGIN = 1.1
# The linearised constraints are inconsistent if a step leaves this share of their violation.
_LEFT_SHARE = 0.01
# They are then relaxed: the step must remove only a share, which shrinks by this, down to this.
_RELAXATION, _LEAST_CORRECTION = 0.25, 0.01
# The merit's noise, in roundings of its terms.
_ROUNDINGS = 8
# After so many steps without progress a feasible point counts as stationary; after twice as many,
# the method gives up.
_MOST_IDLE = 4
# An entry that tends to zero counts as this share of its extent, or it would never seem accurate.
_ZERO_SHARE = 0.01

# Jitted, it is traced and batched once, however often the loops around it are.
_solve_jitted = jax.jit(quadratic.solve)


class Search(NamedTuple):
    """The state of the method.

    Attributes:
        position: The iterate, with the multipliers of its quadratic programme.
        fallback: The latest iterate that was about as feasible as any before.
        hessian: B, which estimates the Hessian of the Lagrangian.
        solution: That of the quadratic programme, whose step is d.
        weights: The merit's weight on each violation.
        correction: The share of the violation that d is to remove.
        step_size: The share of d to try; 0 if the programme must be solved first.
        shortest: The least ⟨d, Bd⟩ so far, which shows progress where the merit no longer can.
        idle: The steps since the last progress.
        has_moved: Whether any step was accepted since B was last reset.
        is_quadratic: Whether the first step found the loss quadratic, so B is to be measured.
        converged: Whether the iterate seems to be a KKT point.
        failed: Whether the method has given up.
        run: The solve as the user sees it.
    """

    position: Position
    fallback: Position
    hessian: Vec
    solution: Solution
    weights: Vec
    correction: Scalar
    step_size: Scalar
    shortest: Scalar
    idle: Scalar
    has_moved: Scalar
    is_quadratic: Scalar
    converged: Scalar
    failed: Scalar
    run: Run


def search(setting: Setting, scales: Scales, start: Position, run: Run, is_due: Scalar) -> Search:
    """The state when the method has ended. It takes no step unless it ``is_due``."""
    x, sample, y, *_ = start
    xp, sizes, zero = namespace(x), scales.sizes(start), namespace(x).zeros_like(sample.loss)
    solution = Solution(x, y, xp.dense.concatenate([xp.zeros_like(x), xp.sign(y)]), is_due)
    model, no = (hessian.first(sample, sizes), solution, xp.zeros_like(y)), zero > 0
    numbers = zero + 1, zero, zero + math.inf, xp.asarray(0, "int32")
    first = Search(start, start, *model, *numbers, no, no, no, ~is_due, run)

    def goes_on(now: Search) -> Scalar:
        return ~(now.converged | now.failed | setting.is_cut_short(now.run))

    def measure(now: Search) -> Search:
        """On a quadratic, BFGS would take more steps to learn B than differences to measure it."""
        found = hessian.measured(setting, now.position, sizes, now.hessian)
        terms = setting.problem.terms
        evals = len(x) if terms is None else xp.total(terms.lower < terms.upper)
        return now._replace(hessian=found, is_quadratic=no, run=now.run.counted(evals))

    def turn(now: Search) -> Search:
        new = xp.branch(now.is_quadratic, measure, now) if len(x) <= hessian.MOST_MEASURED else now
        new = xp.when(new.step_size == 0, lambda new: _find_direction(setting, scales, new), new)
        new = xp.branch(goes_on(new) & (new.step_size > 0), lambda new: _try(setting, new), new)
        as_feasible = is_no_less_feasible(setting, scales, new.position, new.fallback)
        fallback = xp.select(as_feasible, new.position, new.fallback)
        return xp.like(new._replace(fallback=fallback), now)

    return xp.while_loop(goes_on, turn, xp.batched_with(first, ()))


def iterate(setting: Setting, position: Position) -> Iterate:
    """The iterate with the gradient of the Lagrangian."""
    x, sample, y, *_ = position
    evaluation = Evaluation(sample.loss, sample.lagrangian_gradient(y), extra=sample)
    return describe(x, evaluation, setting.problem.terms)


def _solve_in_float64(programme: Programme, sides: Vec) -> Solution:
    """NumPy factorises in float64 anyway, and float32's margins confuse nearby active sets."""
    found = quadratic.solve(Programme._make(x.astype(float) for x in programme), sides)
    return Solution._make([*(x.astype(sides.dtype) for x in found[:3]), found.solved])


def _find_direction(setting: Setting, scales: Scales, now: Search) -> Search:
    """Solves the quadratic programme, and judges the iterate by its answer."""
    x, sample, y, extent, magnitudes = position = now.position
    xp, limits, terms = namespace(x), setting.limits, setting.problem.terms
    eps, excess = xp.epsilon(x), limits.excess(sample.values)
    values = sample.values - (1 - now.correction) * excess
    box = (x - math.inf, x + math.inf) if terms is None else terms[:2]
    lower, upper = (
        xp.dense.concatenate([bound - x, limit - values])
        for bound, limit in zip(box, limits, strict=True)
    )
    programme = Programme(now.hessian, sample.grad, sample.jacobian, y, lower, upper)
    found = (_solve_in_float64 if xp.dense is np else _solve_jitted)(programme, now.solution.sides)

    tolerance, excess, duals = setting.tolerance(position), abs(excess), abs(found.multipliers)
    left = abs(limits.excess(values + xp.times(sample.jacobian, found.step)))
    # The programme's rounding grows with its step, and with the step it would take unconstrained.
    free_step = xp.minimum(abs(sample.grad) / xp.dense.diagonal(now.hessian), extent)
    noise = eps**0.5 * setting.sensitivity(x, sample, abs(found.step) + free_step)
    allowed = _LEFT_SHARE * now.correction * excess + noise + tolerance
    usable = found.solved & (xp.dot(duals, left) <= xp.dot(duals, allowed))
    position = position._replace(multipliers=xp.select(usable, found.multipliers, y))

    point, restarts = iterate(setting, position), xp.asarray(False)
    if setting.problem.tol is None:
        # From an error of √ε, one step with the dense Hessian gives every digit.
        error = eps**0.5 if setting.problem.is_dense else _tree.rounding(eps)
        is_short = xp.every(abs(found.step) <= error * (abs(x) + _ZERO_SHARE * extent))
        # At a minimum the slope is far below the Lagrangian's terms, or they vanish faster than it.
        # If neither holds, the step is short only because B has grown too large.
        ratio = xp.dot(abs(point.slope), abs(x)) / (abs(sample.loss) + xp.dot(duals, magnitudes))
        restarts = is_short & now.has_moved & (abs(xp.log(ratio)) < -math.log(eps) / 4)
        is_stationary = is_short | (now.idle >= _MOST_IDLE)
    else:
        is_stationary = point.residual <= setting.problem.tol
    converged = usable & is_stationary & ~restarts & xp.every(excess <= tolerance)
    weights = xp.maximum(_MARGIN * duals, (now.weights + duals) / 2)
    length = xp.largest(abs(found.step) / xp.maximum(scales.params, extent))
    cannot_relax = _RELAXATION * now.correction < _LEAST_CORRECTION
    return now._replace(
        position=position,
        hessian=xp.select(restarts, hessian.first(sample, scales.sizes(position)), now.hessian),
        has_moved=now.has_moved & ~restarts,
        solution=xp.select(usable, found, now.solution),
        weights=xp.select(usable, weights, now.weights),
        correction=xp.where(usable, 1, _RELAXATION * now.correction),
        step_size=xp.where(usable & ~restarts, xp.minimum(_STEP_LIMIT / length, 1), 0),
        converged=converged,
        failed=~converged & ((~usable & cannot_relax) | (now.idle >= 2 * _MOST_IDLE)),
    )


def _try(setting: Setting, now: Search) -> Search:
    """One trial of the line search. It is accepted if the merit falls."""
    (x, here, y, extent, _), d, t = now.position, now.solution.step, now.step_size
    xp, limits, terms, trial = namespace(x), setting.limits, setting.problem.terms, x + t * d
    if terms is not None:  # A full step lands on its bounds exactly.
        sides = now.solution.sides[: len(x)] * (t == 1)
        trial = xp.where(sides == 0, trial, xp.where(sides < 0, terms.lower, terms.upper))
        trial = setting.clip(trial)
    there = setting.sample(trial)

    def violation(values: Vec) -> Scalar:
        return xp.dot(now.weights, abs(limits.excess(values)))

    s, before = trial - x, violation(here.values)
    slope = xp.dot(here.grad, s) + violation(here.values + xp.times(here.jacobian, s)) - before
    change = there.loss - here.loss + violation(there.values) - before
    size = abs(here.loss) + xp.dot(abs(here.grad), abs(x))
    noise = _ROUNDINGS * xp.epsilon(x) * (size + xp.dot(now.weights, now.position.magnitudes))
    finite = xp.isfinite(change) & xp.all_finite(there.grad) & xp.all_finite(there.jacobian.ravel())
    accept = finite & (change <= _SUFFICIENT_DECREASE * slope + noise)

    length = xp.dot(d, xp.times(now.hessian, d))
    is_record = length < now.shortest / 2

    def moved(now: Search) -> Search:
        return now._replace(
            position=setting.position(trial, there, y, extent),
            hessian=hessian.updated(now.hessian, s, here, there, y),
            is_quadratic=~now.has_moved & hessian.is_quadratic(s, here, there),
            step_size=0 * t,
            has_moved=accept,
            idle=xp.where((change < -noise) | is_record, 0, now.idle + 1),
            shortest=xp.where(is_record, length, now.shortest),
        )

    share = xp.where(finite & (slope < 0), slope / (2 * (slope - change)), _LEAST_SHARE)
    shorter = t * xp.clip(share, _LEAST_SHARE, _LARGEST_SHARE)
    failed = ~accept & (shorter < _SHORTEST_STEP)
    now = xp.when(accept, moved, now._replace(step_size=shorter, failed=failed))
    return now._replace(run=setting.record(now.run, iterate(setting, now.position), 1, t))
