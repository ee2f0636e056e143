"""`profile`: asymmetric intervals, as MINUIT's MINOS gives them."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy  # Which loads scipy.special at its first use.
from chex import ArrayTree

from adgd_jax import _checks
from adgd_jax._arrays import Scalar, Vec, flat, namespace
from adgd_jax.fitting import ends, errors, robust, solve, uncertainty
from adgd_jax.fitting.curve_fit import CurveFit
from adgd_jax.fitting.ends import End, Setting, Solution, Walk
from adgd_jax.fitting.factorisations import column_norms
from adgd_jax.fitting.intervals import Profile
from adgd_jax.fitting.point import Point, Reading
from adgd_jax.prox import _separable
from adgd_jax.solver.inputs import call, precision
from adgd_jax.solver.inputs.programs import Staged
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.result import Status

# The most steps of a solve, which starts beside its answer.
_OPTIONS = call.Options(None, 1000, False, False, None)


def profile(
    fun: Callable[..., ArrayTree] | CurveFit,
    params: ArrayTree = None,
    *,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    constraints: Any = (),
    kind: str = "likelihood",
    level: float = 0.6827,
    absolute_sigma: bool = False,
) -> Profile:
    """The interval of each parameter, from the profile likelihood.

    At its ends the loss, minimised over the other parameters, has risen by half the χ² quantile.
    Where the noise is estimated from the residuals, Student's t takes the place of the normal
    distribution. It composes with ``jit`` and ``vmap``.

    Args:
        fun: As for `uncertainty`. Or a `CurveFit`, and then only ``level`` may be given.
        params: The minimiser.
        args: The data for ``fun``.
        bounds: Those of the fit.
        constraints: Those of the fit.
        kind: ``"likelihood"`` or ``"residuals"``, as for `uncertainty`.
        level: The share of such intervals that should hold the truth.
        absolute_sigma: As for `uncertainty`.

    Returns:
        A `Profile`.

    Examples:
        >>> import jax.numpy as jnp, adgd_jax
        >>> adgd_jax.profile(lambda p: p["rate"] - 3 * jnp.log(p["rate"]), {"rate": 3.0})
              value  minus   plus    lower    upper
        rate      3  -1.42  +2.08  1.58395  5.08029
        Profile intervals at 68.27%
    """
    if level is None or _checks.is_traced(level):
        raise TypeError("level must be a number that is not traced, such as 0.95.")
    _checks.in_range("level", level, 0, 1)
    if not isinstance(fun, CurveFit):
        if params is None:
            raise TypeError("profile needs the minimiser: call profile(fun, result.params).")
        options = {"args": args, "bounds": bounds, "constraints": constraints, "kind": kind}
        return _of_function(fun, params, level, absolute_sigma=absolute_sigma, **options)
    others = params, bounds, args or None, constraints or None, absolute_sigma or None
    if any(other is not None for other in others) or kind != "likelihood":
        raise TypeError("A CurveFit knows its model and data: call profile(fit, level=...).")
    if (source := vars(fun).get("_source")) is None:
        raise ValueError(
            "This CurveFit has lost its model, as one does in a pickle or as an output of jit or "
            "vmap. Call profile beside curve_fit, within the same function."
        )
    point, reading = source
    # A plain fit has a plain profile, even under jit.
    with jax.core.eval_context() if point.space.on_host else contextlib.nullcontext():
        return precision.run(lambda: _profile(point, reading, level, fun.names), fun.params, {})


@precision.as_given("params", "args")
def _of_function(fun: Any, params: ArrayTree, level: float, **options: Any) -> Profile:
    point, reading = uncertainty.read(fun, params, **options, kinds=("likelihood", "residuals"))
    return _profile(point, reading, level, tuple(errors.names(point.params)))


@np.errstate(all="ignore")
def _profile(point: Point, reading: Reading, level: float, names: tuple[str, ...]) -> Profile:
    xp, x, setting = point.xp, point.x, _setting(point, reading, level)
    if point.space.on_host and np.isnan(reading.spread.variance):
        raise ValueError("params is no minimum: the loss curves down there, or is not finite.")
    chosen, signs = np.tile(np.eye(len(x), dtype=bool), (2, 1)), np.repeat([-1, 1], len(x))
    sides = chosen, signs.astype(x.dtype)
    search = functools.partial(ends.search, functools.partial(_solve, point), setting)
    if point.space.on_host:
        walks = _search_on_host(point, reading, setting, search, sides)
    else:
        walks = jax.lax.map(lambda side: search(*side), sides)

    if reading.rounding is not None:
        # Rounding may hide the rise of a fit that is exact to half of its digits. Over so short an
        # interval the model is linear, and the profile is the parabola.
        is_exact = reading.spread.variance * xp.epsilon(x) <= xp.largest(reading.rounding) ** 2
        is_parabola = is_exact & xp.dense.tile(reading.spread.determined & ~point.held, 2)
        is_parabola &= walks.end == End.FAILED.value
        half_widths = xp.dense.tile(setting.quantile * setting.errors, 2)
        walks = walks._replace(
            end=xp.where(is_parabola, End.CLOSED.value, walks.end),
            distance=xp.where(is_parabola, half_widths, walks.distance),
        )
    is_lower = walks.end == End.LOWER.value
    kinds = xp.where(xp.some(is_lower), End.LOWER.value, walks.end).reshape(2, -1)
    distances = xp.where(kinds == End.OPEN.value, math.inf, walks.distance.reshape(2, -1))
    distances = xp.where(kinds >= End.LOWER.value, math.nan, distances)
    lower = xp.where(distances[0] >= x - point.lower, point.lower, x - distances[0])
    upper = xp.where(distances[1] >= point.upper - x, point.upper, x + distances[1])
    better = xp.where(xp.some(is_lower), walks.x[xp.dense.argmax(is_lower)], x)
    left, right = walks.visited.reshape(2, len(x), -1, 2)
    return Profile(
        point.params,
        *(flat.split(vector, point.params) for vector in (lower, upper, *kinds)),
        errors.from_spread(point.params, reading.spread, point.held).standard_errors,
        flat.unravel(better, point.params),
        x[:, None] + xp.dense.hstack([-left[..., 0], right[..., 0]]),
        xp.dense.hstack([left[..., 1], right[..., 1]]) ** 2 / 2,
        setting.quantile**2 / 2,
        float(level),
        names,
    )  # type: ignore[call-arg]


def _setting(point: Point, reading: Reading, level: float) -> Setting:
    xp, x, problem, spread = point.xp, point.x, point.problem, reading.spread
    unit, values, deviation = spread.variance, reading.values, xp.sqrt(spread.variance)
    cost = problem.cost(values)
    noise = xp.epsilon(x) * abs(cost)
    if problem.loss is not None:
        slope, curvature = robust.weights(problem.loss, problem.scale, values)
        noise += xp.norm((abs(slope * values) + reading.rounding) * reading.rounding)
        # So that the parabolas of a robust loss have the standard errors.
        unit *= xp.total(xp.where(reading.counted, curvature, 0)) / xp.total(reading.counted)
    is_regular = spread.determined & ~point.held
    alone = xp.maximum(deviation * spread.units, xp.where(point.held, 0, abs(x)))
    sizes = xp.where(is_regular, deviation * column_norms(spread.rows), alone)
    is_fixed = sizes < xp.epsilon(x) ** 0.75 * deviation * spread.units  # By a constraint.
    setting = Setting(
        *(x, point.lower, point.upper, deviation * xp.where(is_regular[None], spread.rows, 0)),
        xp.where(is_fixed, 0, sizes),
        cost - unit * reading.distance**2 / 2,
        unit,
        xp.divide(noise, unit),
        _quantile(level, reading.freedom),
    )
    return Setting(*(xp.asarray(field, x.dtype) for field in setting))


def _quantile(level: float, freedom: Scalar) -> Scalar:
    """Student's, from a table, since the degrees of freedom may be traced. It is linear in 1/ν."""
    degrees = np.concatenate([[np.inf], np.geomspace(1e4, 101, 50), np.arange(100, 0, -1)])
    table = scipy.special.stdtrit(degrees, (1 + level) / 2)
    return namespace(freedom).dense.interp(1 / freedom, 1 / degrees, table)


def _solve(point: Point, x: Vec, chosen: Vec, _: None) -> Solution:
    """The minimum from ``x`` with the ``chosen`` parameter held, by the solver of the fit."""
    xp, like = point.xp, point.params
    sides = (flat.split(xp.where(chosen, x, side), like) for side in (point.lower, point.upper))
    problem = point.problem._replace(box=_separable.with_bounds(None, *sides))
    result = solve.fit(problem, flat.unravel(x, like), _OPTIONS)
    value, status, cause = map(xp.asarray, (result.value, result.status, result.cause))
    is_outside = (cause == Cause.INFEASIBLE.value) | ~xp.isfinite(value)
    # Where the others run off or rounding stops them, the value is as good as the least.
    has_failed = (status == Status.MAX_STEPS.value) | (status == Status.NON_FINITE.value)
    has_failed |= cause == Cause.GRADIENT.value
    return Solution(
        flat.ravel(result.params, xp.dense).astype(x.dtype),
        xp.where(is_outside, math.inf, value).astype(x.dtype),
        has_failed & ~is_outside,
        status == Status.CONVERGED.value,
    )


def _search_on_host(
    point: Point, reading: Reading, setting: Setting, search: Callable[..., Walk], sides: Any
) -> Walk:
    """All ends. Those of a regular minimum are first tried in one compiled call."""
    problem, compiled = point.problem, None

    def evaluate(cost: Staged, x: Vec) -> tuple[Scalar, Vec]:
        return jax.value_and_grad(lambda x: cost.inline(flat.unravel(x, point.params))[0])(x)

    def all_inside(evaluate: Staged, setting: Setting, sides: Any) -> Walk:
        with jax.default_matmul_precision("highest"):
            walks = jax.lax.map(lambda s: ends.search_inside(evaluate.inline, setting, *s), sides)
        return walks._replace(memory=None)

    is_regular = reading.spread.determined.all() and not point.held.any()
    if is_regular and not (problem.is_constrained or callable(problem.jac)):
        # The gradient's program has no custom rules left, so it is the same at every call.
        gradient = problem.objective().fun.attempt("flat gradient", evaluate, point.x)
        compiled = gradient and gradient.derive("profile", all_inside, setting, sides)
    if compiled is None:
        return jax.tree.map(lambda *fields: np.stack(fields), *map(search, *sides))
    walks = jax.tree.map(np.array, compiled(setting, sides))
    for row in np.flatnonzero(walks.end > End.BOUND):
        walk = search(sides[0][row], sides[1][row])
        for field, value in zip(jax.tree.leaves(walks), jax.tree.leaves(walk), strict=True):
            field[row] = value
    return walks
