"""A robust fit that finds its own ``f_scale``, as statsmodels' RLM does.

The scale is the median absolute residual over 0.6745, times a constant of the loss. Fits and
estimates alternate until they agree.
"""

from typing import Any

import jax
from chex import ArrayTree

from adgd_jax._arrays import Scalar, Vec
from adgd_jax.fitting import robust, solve
from adgd_jax.fitting.observations import Observations
from adgd_jax.fitting.point import Point
from adgd_jax.fitting.problem import Problem
from adgd_jax.solver.inputs import call
from adgd_jax.solver.result import Result

_NORMAL_QUARTILE = 0.6744897501960817
# The scale has settled if it changes by less than this share. Most fits take under ten rounds.
_SETTLED, _MOST_ROUNDS = 1e-4, 50


def fit(
    problem: Problem, counted: Vec, data: Observations, options: call.Options
) -> tuple[Problem, Result]:
    """The problem with its scale, and the fit. Only the ``counted`` residuals give the scale."""
    start = Point(problem, problem.given.params)
    xp, function, tuning = start.xp, problem.function, robust.TUNING[problem.loss]
    count, quiet = xp.total(counted), options._replace(history=False, callback=None)
    # If most points fit exactly, the scale stays above their rounding, by the dtype or before it.
    least = xp.epsilon(start.x) ** 0.75 * xp.dense.mean(abs(data.levels))
    least += tuning * xp.total(data.resolutions) / xp.total(data.counted) / 12**0.5

    def sizes(params: ArrayTree) -> Vec:
        values = function(params) if start.space.on_host else function.inline(params)
        return abs(xp.dense.asarray(values))

    def kept(scale: Scalar) -> Scalar:
        scale = xp.maximum(scale, least)
        return xp.where(scale > 0, scale, 1).astype(function.shapes.dtype)

    def estimate(params: ArrayTree) -> Scalar:
        ranked = xp.dense.sort(xp.where(counted, sizes(params), float("inf")))
        # A fit can pass through as many points as it has parameters, whatever the noise.
        middle = xp.dense.stack([(count - 1) // 2, count // 2])
        middle = xp.dense.minimum(xp.dense.maximum(middle, len(start.x)), count - 1)
        return kept(tuning * ranked[middle].mean() / _NORMAL_QUARTILE)

    def at_scale(params: ArrayTree, scale: Scalar, options: call.Options = quiet) -> Result:
        return solve.fit(problem._replace(scale=scale), params, options)

    def counts(result: Result) -> Vec:
        return xp.dense.stack([result.steps, result.value_evals, result.grad_evals])

    def one_round(state: tuple[Any, ...]) -> tuple[Any, ...]:
        params, scale, _, turn, spent = state
        result = at_scale(params, scale)
        params = start.space.arrays(result.params)
        found = params, estimate(params), scale, turn + 1, spent + counts(result)
        return found if start.space.on_host else jax.lax.stop_gradient(found)

    def goes_on(state: tuple[Any, ...]) -> Scalar:
        _, scale, last, turn, _ = state
        return (abs(scale - last) > _SETTLED * scale) & (turn < _MOST_ROUNDS)

    # The mean is far above the median at a poor start, so the first fit discards little.
    first = kept(tuning * xp.total(sizes(start.params)) / count)
    state = start.params, first, 0 * first, xp.asarray(0, "int32"), xp.dense.zeros(3, "int32")
    state = state if start.space.on_host else jax.lax.stop_gradient(state)
    params, scale, _, _, spent = xp.while_loop(goes_on, one_round, state)
    if not start.space.on_host:  # The derivative of the scale is that of a fixed point.
        scale = jax.lax.custom_root(
            lambda scale: scale - estimate(at_scale(params, scale).params),
            scale,
            lambda _, scale: scale,
            lambda linear, right: right / linear(xp.zeros_like(right) + 1),
        )
    result = at_scale(params, scale, options)
    steps, values, grads = counts(result) + spent
    result = result._replace(steps=steps, value_evals=values, grad_evals=grads)
    return problem._replace(scale=scale), result
