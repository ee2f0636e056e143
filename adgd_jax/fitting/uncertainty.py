"""`uncertainty`: standard errors for any fit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from adgd_jax import _checks
from adgd_jax.fitting import errors, jacobian
from adgd_jax.fitting.errors import Uncertainty
from adgd_jax.fitting.point import Point, Reading
from adgd_jax.fitting.problem import Problem
from adgd_jax.solver.inputs import call, precision
from adgd_jax.solver.result import Result

_KINDS = "likelihood", "residuals", "sandwich"
# A point is stationary if the Newton step is at most this many standard errors.
_STATIONARY = 0.1


@precision.as_given("params", "args")
def uncertainty(
    fun: Callable[..., ArrayTree],
    params: ArrayTree,
    *,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    constraints: Any = (),
    kind: str = "likelihood",
    absolute_sigma: bool = False,
) -> Uncertainty:
    """The standard errors of ``params``, which minimise a loss.

    A parameter that the data do not determine, to the precision of its dtype, gets an infinite
    error, and the others keep theirs. It composes with ``jit`` and ``vmap``.

    Args:
        fun: ``fun(params, *args)``, which gives what ``kind`` says.
        params: The minimiser, such as ``result.params``: any pytree of real arrays, or a model.
        args: The data for ``fun``.
        bounds: Those of the fit. A parameter that rests on one is marked, and held there.
        constraints: Those of the fit. The errors are those along the ones that are active.
        kind: ``"likelihood"`` if ``fun`` is a negative log-likelihood, summed and not averaged: the
            covariance is the inverse Hessian H⁻¹. ``"residuals"`` if it gives residuals, as for
            `least_squares`: s²(JᵀJ)⁻¹. ``"sandwich"`` if it gives a term of the loss for each
            independent observation, with gradients G: H⁻¹GᵀGH⁻¹, which holds for any loss.
        absolute_sigma: Whether residuals are in units of their known standard deviation, so that
            s² is 1. By default it is their sum of squares over the degrees of freedom.

    Returns:
        An `Uncertainty`.

    Raises:
        ValueError: If ``params`` is not stationary. When traced, the errors are then NaN.

    Examples:
        >>> import jax.numpy as jnp, adgd_jax
        >>> def loss(p, counts):
        ...     return jnp.sum(p["rate"] - counts * jnp.log(p["rate"]))
        >>> adgd_jax.uncertainty(loss, {"rate": 4.0}, args=([2, 3, 5, 6],))
              value  std. error
        rate      4           1
    """
    point, reading = read(fun, params, args, bounds, constraints, kind, absolute_sigma, _KINDS)
    with np.errstate(all="ignore"):
        found = errors.from_spread(point.problem.given.params, reading.spread, point.held)
    return precision.from_host(found) if point.space.on_host else found


def read(
    fun: Callable[..., ArrayTree],
    params: ArrayTree,
    args: tuple[Any, ...],
    bounds: Any,
    constraints: Any,
    kind: str,
    absolute_sigma: bool,
    kinds: tuple[str, ...],
) -> tuple[Point, Reading]:
    """The arguments of `uncertainty`, checked, as a point and what its derivatives show."""
    _checks.one_of("kind", kind, kinds)
    _checks.flags(absolute_sigma=absolute_sigma)
    if absolute_sigma and kind != "residuals":
        raise ValueError(f'absolute_sigma goes with kind="residuals", not with {kind!r}.')
    if isinstance(params, Result):
        raise TypeError("params is a Result: pass result.params.")
    given = call.read(fun, params, args)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(given.params))):
        raise TypeError("Error bars need real parameters: fit the two parts of a complex one.")
    terms = jacobian.trace(given.bind(fun), given.params, "fun")
    count = terms.shapes.size
    if kind == "likelihood" and count > 1:
        raise TypeError(
            f'With kind="likelihood", fun must return a scalar, got {count} numbers. Sum them; or '
            'pass kind="residuals" for residuals, or kind="sandwich" for the terms of a loss.'
        )
    if kind != "likelihood" and count == 1 and (kind == "sandwich" or not absolute_sigma):
        wanted = "the terms of the loss" if kind == "sandwich" else "the residuals"
        raise TypeError(f'With kind="{kind}", fun must return {wanted}, not their sum.')

    box, loss = given.with_bounds(None, bounds), "linear" if kind == "residuals" else None
    with np.errstate(all="ignore"):
        point = Point(Problem(terms, given, box, constraints, loss), given.params)
        reading = (
            point.of_residuals(absolute_sigma) if loss else point.of_likelihood(kind == "sandwich")
        )
    spread, is_far = reading.spread, reading.distance > _STATIONARY
    if not _checks.is_traced(is_far) and is_far:
        raise ValueError(
            f"params is not stationary: a Newton step is about {reading.distance:.2g} standard "
            "errors long. Pass the params of a fit that converged, with the same function, args, "
            "bounds and constraints."
        )
    variance = point.xp.where(is_far, np.nan, spread.variance)
    return point, reading._replace(spread=spread._replace(variance=variance))
