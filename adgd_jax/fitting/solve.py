"""From a fit's problem to a `Result`."""

from typing import Any

from chex import ArrayTree

from adgd_jax._arrays import Vec, flat, namespace
from adgd_jax.fitting import compression, inexact, jacobian, oracle, sparsity
from adgd_jax.fitting.levenberg_marquardt import LevenbergMarquardt
from adgd_jax.fitting.problem import Problem
from adgd_jax.solver.constraints import solve as constrained
from adgd_jax.solver.derivatives import implicit
from adgd_jax.solver.inputs import call
from adgd_jax.solver.inputs.space import Space
from adgd_jax.solver.loop import drivers, solve, surface
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.loop.objective import stage_curvature
from adgd_jax.solver.loop.state import Oracle, Outcome
from adgd_jax.solver.result import Result, Status

# A Jacobian is formed up to this many parameters, for which a step takes about a second. Unlike
# conjugate gradients, it solves a badly conditioned fit as fast as any other.
_MOST_PARAMS = 1000
# Noise may leave this much of χ² to be gained, which is a fifth of an error bar. Fewer points than
# this do not make the verdict any laxer.
_NEGLIGIBLE_CHI2, _FEW_POINTS = 0.05, 50


def fit(problem: Problem, start: ArrayTree, options: call.Options) -> Result:
    """The minimum. Levenberg-Marquardt finds it, if there are residuals and only bounds."""
    if problem.is_constrained:
        given, forward = problem.given._replace(params=start), problem.jac == "forward"
        arguments = problem.constraints, given, None, None, False, forward, options
        return constrained.solve(problem.objective(), *arguments)
    if problem.loss is None:
        return solve.solve(problem.objective(), start, None, None, False, options)
    count, size, pattern = problem.function.shapes.size, flat.size(start), problem.sparsity
    flags = None if pattern is None else sparsity.read(pattern, (count, size))
    is_large = size > _MOST_PARAMS or compression.is_too_large(count, size)
    if is_large and not callable(problem.jac):
        method: Any = inexact.make(problem, flags)
        return solve.solve(problem.objective(), start, method, None, False, options)
    return _dense(problem, start, options)


def _dense(problem: Problem, start: ArrayTree, options: call.Options) -> Result:
    """`fit`, with the whole Jacobian at each point."""
    objective, has_jac = problem._replace(jac=None).objective(), callable(problem.jac)
    inputs, count = (problem.function, objective, problem.scale), problem.function.shapes.size
    may_differentiate = drivers.is_tracing(start, inputs, options[:2])
    start, (residuals, (cost, box), scale) = constants = drivers.constant((start, inputs))
    is_traced = drivers.is_tracing(constants, options[:2])
    space = Space(start, not is_traced)
    x0, terms = space.pack(space.arrays(start)), space.terms(box)
    linearise = jacobian.stage(residuals, problem.jac, space, x0)
    evaluate = oracle.make(linearise, terms, problem.loss, scale, x0)
    curvature = stage_curvature(cost, space, x0) if options.tol is None and not has_jac else None
    setting = solve.make_problem(
        space,
        x0,
        LevenbergMarquardt(count),
        options,
        terms=terms,
        is_dense=surface.is_dense(x0, curvature is not None),
        has_given_gradient=has_jac,
        negligible=_NEGLIGIBLE_CHI2 / max(count, _FEW_POINTS),
    )
    outcome = solve.drive(
        setting, Oracle(evaluate, curvature), drivers.Start(), space, options, is_traced
    )
    result = solve.make_result(_at_zero_cost(outcome, x0), space, None)
    if not may_differentiate:
        return result
    found, value = implicit.attach(objective, result.params, result.value, result.success)
    return result._replace(params=found, value=value)


def _at_zero_cost(outcome: Outcome, x0: Vec) -> Outcome:
    """``outcome``, with what the residuals show of a cost of zero.

    If they are zero, no point is better, however flat this one is. If only their squares have
    underflowed, it is no success.
    """
    point, x = outcome.point, flat.ravel(outcome.point.params)
    xp, here = namespace(x), point.extra
    size = xp.largest(here.norms * xp.maximum(abs(x), abs(flat.ravel(x0))))
    is_lost = (point.value < xp.tinies(point.value)) & (here.length > point.value_eps**0.5 * size)
    is_lost &= outcome.status == Status.CONVERGED.value
    is_exact = (here.length == 0) & (size > 0) & (outcome.status == Status.STALLED.value)
    status = xp.where(is_exact, Status.CONVERGED.value, outcome.status)
    cause = xp.where(is_exact, Cause.FLAT.value, outcome.cause)
    return outcome._replace(
        status=xp.where(is_lost, Status.STALLED.value, status),
        cause=xp.where(is_lost, Cause.PRECISION.value, cause),
    )
