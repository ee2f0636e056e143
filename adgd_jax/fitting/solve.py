"""From traced residuals to a `Result`."""

from typing import Any

import jax
import numpy as np
from chex import ArrayTree, Numeric

from adgd_jax._arrays import Vec, namespace
from adgd_jax.fitting import flat, inexact, jacobian, oracle, robust, sparsity
from adgd_jax.fitting.jacobian import Jac
from adgd_jax.fitting.levenberg_marquardt import LevenbergMarquardt
from adgd_jax.prox._operator import Operator
from adgd_jax.solver.derivatives import implicit
from adgd_jax.solver.inputs import call, gradients, mistakes, tracing
from adgd_jax.solver.inputs.programs import Staged
from adgd_jax.solver.inputs.space import Space
from adgd_jax.solver.loop import drivers, solve, surface
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.loop.objective import Objective, stage_curvature
from adgd_jax.solver.loop.state import Oracle, Outcome
from adgd_jax.solver.result import Result, Status

# A Jacobian is formed up to this many entries (128 MB in float64) and this many parameters, for
# which a step takes about a second.
_MOST_ENTRIES, _MOST_PARAMS = 2**24, 1000
# With this few parameters it is formed at any size, since it is a small multiple of the data.
_FEW_PARAMS = 32
# Noise may leave this much of χ² to be gained, which is a fifth of an error bar. Fewer points than
# this do not make the verdict any laxer.
_NEGLIGIBLE_CHI2, _FEW_POINTS = 0.05, 50


def fit(
    residuals: Staged,
    jac: Jac,
    params: ArrayTree,
    box: Operator | None,
    loss: str,
    f_scale: Numeric,
    options: call.Options,
    jac_sparsity: Any = None,
) -> Result:
    """`least_squares`, for residuals that have been traced."""
    count, size = residuals.shapes.size, flat.size(params)
    flags = None if jac_sparsity is None else sparsity.read(jac_sparsity, (count, size))
    is_large = size > _MOST_PARAMS or (size > _FEW_PARAMS and count * size > _MOST_ENTRIES)
    if is_large and not callable(jac):
        objective = _objective(residuals, params, box, loss, f_scale)
        method: Any = inexact.make(residuals, params, box is not None, loss, f_scale, jac, flags)
        return solve.solve(objective, params, method, None, False, options)

    inputs = residuals, box, f_scale
    is_traced = drivers.is_tracing(params, inputs, options[:2])
    constant, fixed_box, scale = jax.lax.stop_gradient(inputs) if is_traced else inputs
    space = Space(params, not is_traced)
    x0, terms = space.pack(space.arrays(params)), space.terms(fixed_box)
    evaluate = oracle.make(jacobian.stage(constant, jac, space, x0), terms, loss, scale, x0)
    objective = _objective(residuals, params, box, loss, f_scale, differentiable=not callable(jac))
    curvature = None
    if options.tol is None and not callable(jac):
        fun = jax.lax.stop_gradient(objective.fun) if is_traced else objective.fun
        curvature = stage_curvature(fun, space, x0)
    is_dense = surface.is_dense(x0, curvature is not None)
    method = LevenbergMarquardt(count)
    problem = solve.make_problem(
        space,
        x0,
        method,
        options,
        terms=terms,
        is_dense=is_dense,
        has_given_gradient=callable(jac),
        negligible=_NEGLIGIBLE_CHI2 / max(count, _FEW_POINTS),
    )
    outcome = solve.drive(
        problem, Oracle(evaluate, curvature), drivers.Start(), space, options, is_traced
    )
    result = solve.make_result(_at_zero_cost(outcome, x0), space, None)
    if not is_traced:
        return result
    found, value = implicit.attach(objective, result.params, result.value, result.success)
    return result._replace(params=found, value=value)


def _objective(
    residuals: Staged,
    params: ArrayTree,
    box: Operator | None,
    loss: str,
    f_scale: Numeric,
    differentiable: bool = True,
) -> Objective:
    """The cost as a loss like any other, with its gradient in the mode that the residuals allow."""

    def cost(params: ArrayTree) -> jax.Array:
        values = residuals.inline(params)
        return robust.cost(loss, jax.numpy.asarray(f_scale, values.dtype), values)

    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), x.dtype), params)
    only_forward = differentiable and not mistakes.is_differentiable(cost, like, reverse=True)
    function = gradients.with_jac(cost, "forward" if only_forward else None, False)
    return Objective(tracing.trace(lambda x: (function(x), None), params, "fun"), box)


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
